"""Finding out which derivatives of a problem work."""

from collections.abc import Callable

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.linearisation import Linearisation
from ..problem.ranks import Array
from ..problem.scaling import rough_length

#: A Hessian is wrong if it is off a difference by this part, beyond the gradient's noise.
_DISAGREEMENT, _NOISE = 0.3, 1e-2
#: Entries that differ by this factor may have units of their own.
_UNEVEN = 1e4


def examine_derivatives(start: Linearisation, method: str) -> str:
    """Tell the oracle which derivatives it has. Returns why there is no Hessian, if so."""
    oracle, x, gradient = start.oracle, start.point.x, start.gradient
    oracle.length = rough_length(oracle, start.point, gradient)
    geometry, idle = oracle.geometry, BlockDiagonal.zero(len(start.point.c))
    probe = geometry.primal(gradient) if geometry.ranks.any(gradient) else np.ones_like(x)
    actions: list[Array] = []

    def failure(attempt: Callable[[], object]) -> str:
        reason = ""
        try:
            attempt()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # UFL's refusals are not even Exceptions
            reason = f"{type(error).__name__}: {error}"
        failed = oracle.barrier.ranks.any(bool(reason))
        return (reason or "it failed on another rank") if failed else ""

    def exact(direction: Array) -> str:
        return failure(lambda: actions.append(start.problem.hessian(direction, idle)[0]))

    def disagrees(direction: Array) -> bool:
        if failure(lambda: actions.append(start.hessian_by_differences(direction, idle)[0])):
            return False
        noise = _NOISE * geometry.dual_norm(gradient) * geometry.norm(direction) / oracle.length
        allowed = _DISAGREEMENT * geometry.dual_norm(actions[-1]) + noise
        return not geometry.dual_norm(actions[-2] - actions[-1]) <= allowed

    wanted = method in ("auto", "newton")
    if oracle.problem.trusted:  # what is left to fail is the compiling of a second derivative
        oracle.has_hessian = not (reason := exact(probe))
        return reason * wanted
    oracle.has_hessian = False
    oracle.has_tangent = method != "proxgrad" and not failure(lambda: start.problem.tangent(probe))
    if not wanted:
        return ""
    if not (reason := exact(probe)) and disagrees(probe):
        # A step of the control's whole size is too long for its small entries.
        sizes = np.abs(x)
        uneven = geometry.ranks.max(sizes) > _UNEVEN * geometry.ranks.min(sizes[sizes > 0])
        if not uneven or exact(sizes * np.sign(probe)) or disagrees(sizes * np.sign(probe)):
            reason = "it disagrees with differences of the gradient"
    oracle.has_hessian = not reason
    return reason
