"""Terms of R that are differentiable sums over the entries, and so need no slacks."""

from collections.abc import Callable

from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import Array
from ..regularizers.nodes import Nodes
from .term import Step, Term

#: Maps entries to the values, the derivatives and the second derivatives of convex functions.
Integrand = Callable[[Array], tuple[Array, Array, Array]]


class Smooth(Term):
    """The integral of ``integrand`` over the entries from ``start`` on, which are ``nodes``."""

    on_control = True

    def __init__(self, nodes: Nodes, start: int, integrand: Integrand) -> None:
        self.nodes, self._integrand = nodes, integrand
        self.split_among = nodes.ranks
        self._own = slice(start, start + len(nodes.weights))

    def _derivative(self, order: int) -> Array:
        whole = 0 * self.v
        whole[self._own] = self.nodes.weights * self._integrand(self.v[self._own])[order]
        return whole

    def multiplier(self) -> Array:
        return self._derivative(1)

    def sigma(self) -> BlockDiagonal:
        return BlockDiagonal(self._derivative(2))

    def merit(self, v: Array, move: Step, nu: float) -> float:
        return float(self.nodes.weights @ self._integrand(v[self._own])[0])

    def slope(self, step: Step, nu: float) -> float:
        return float(self.multiplier() @ step.dv)
