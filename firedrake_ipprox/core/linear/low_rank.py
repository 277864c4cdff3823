r"""The part of a step's matrix that its cheap preconditioner lacks, kept from step to step.

That preconditioner inverts the control's own curvature :math:`P`. What comes through the states,
such as a misfit's Hessian, has few large eigenvalues beside :math:`P`, and changes slowly. So the
matrix is modelled as :math:`P + U^T U`. After each step, the model gets the BFGS update for all
directions of the conjugate gradients, and keeps the eigenvectors that matter. That needs no
further Hessian action.
"""

import numpy as np
from scipy.linalg import block_diag

from ..problem.ranks import Array, Operator, Ranks

#: An eigenvalue matters if it is this part of P's.
_MATTERS = 0.3
#: Limits on the number of eigenvectors, and on their part of the memory budget.
_MOST, _SHARE = 200, 0.02
#: A combination of unit vectors with a squared norm below this is round-off.
_DEPENDENT = 1e-9


class LowRank:
    """For vectors of which this rank has ``size`` entries, and a ``budget`` in bytes."""

    def __init__(self, ranks: Ranks, size: int, budget: float) -> None:
        self.ranks, self._most = ranks, int(min(_MOST, _SHARE * budget / (8 * ranks.max(size, 1))))
        self._rows = np.empty((0, size))
        self._base: Operator | None = None

    def _products(self, duals: Array, primals: Array) -> Array:
        products = self.ranks.add(duals @ primals.T)
        return 0.5 * (products + products.T)

    def _images(self, duals: Array) -> Array:
        assert self._base is not None
        return np.reshape([self._base(row) for row in duals], duals.shape)

    def inverse(self, base: Operator) -> Operator:
        """That of the model, if ``base`` is that of P."""
        self._base = base
        images = self._images(self._rows)
        values, vectors = np.linalg.eigh(self._products(self._rows, images))
        kept = values > _MATTERS
        self._values, change = values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T
        self._duals, self._primals = duals, primals = change @ self._rows, change @ images
        factors = 1 / (1 + self._values)

        def inverse(dual: Array) -> Array:
            # Woodbury's formula would lose the large eigenvalues to cancellation.
            weights = self.ranks.add(primals @ dual)
            rest = base(dual - weights @ duals)
            return rest + (factors * weights - self.ranks.add(duals @ rest)) @ primals

        return inverse if len(duals) else base

    def learn(self, directions: Array, images: Array) -> None:
        """Take in conjugate ``directions`` of unit curvature, for the last inverse's matrix."""
        directions, images = directions[: self._most], images[: self._most]
        if self._base is None or not len(directions):
            return
        # The basis is the eigenvectors, and what the images have beyond them.
        old, along = len(self._duals), self.ranks.add(images @ self._primals.T)
        beyond = images - along @ self._duals
        basis, gram = np.vstack([self._duals, beyond]), self._products(beyond, self._images(beyond))
        # These are the forms of three inverses on it: P's, the model's and the updated one.
        plain, model = (
            block_diag(np.diag(v), gram) for v in (np.ones(old), 1 / (1 + self._values))
        )
        overlaps = self.ranks.add(basis @ directions.T)
        rest = np.eye(len(basis)) - overlaps @ np.hstack([along, np.eye(len(images))])
        updated = overlaps @ overlaps.T + rest @ model @ rest.T
        self._base, squares = None, np.diag(plain)
        if not (np.all(squares > 0) and np.all(np.isfinite(updated))):
            return
        values, vectors = np.linalg.eigh(plain / np.sqrt(np.outer(squares, squares)))
        kept = values > _DEPENDENT
        units = vectors[:, kept] / np.sqrt(np.outer(squares, values[kept]))
        inverses, vectors = np.linalg.eigh(units.T @ updated @ units)
        large = np.flatnonzero((inverses > 0) & (inverses < 1 / (1 + _MATTERS)))[: self._most]
        self._rows = (units @ vectors[:, large] * np.sqrt(1 / inverses[large] - 1)).T @ basis
