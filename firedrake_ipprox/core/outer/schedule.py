r"""Barrier parameters and subproblem tolerances that follow the run, where none are given.

The solver may choose :math:`\nu_k`. A subproblem is solved as accurately as its
complementarity :math:`c_k` deserves, :math:`\varepsilon_k = c_k / \|u\|`. Once that meets
its tolerance, :math:`\nu` stays and the subproblem is solved to :math:`\varepsilon`.
"""

from __future__ import annotations

from ..inner.base import InnerSolver


def adapt(solver: InnerSolver, k: int, nu: float, epsilon: float | None) -> tuple[float, float]:
    """The parameter and tolerance of subproblem ``k``, from those of a geometric schedule."""
    if k > 1 or solver.options.nu_initial is None:
        nu = solver.choose_nu() or nu
    current, accuracy = solver.current, solver.accuracy
    if not solver.oracle.barrier.mass:
        epsilon = 0.0
    elif epsilon is None:
        epsilon = current.complementarity * nu / current.nu / accuracy.length(current.point)
    return nu, max(epsilon, accuracy.at(current.point).stationarity)


def is_last(solver: InnerSolver) -> bool:
    """Whether the complementarity needs no smaller ``nu``."""
    current = solver.current
    return current.complementarity <= solver.accuracy.at(current.point).complementarity
