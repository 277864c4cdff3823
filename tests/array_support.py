"""The parts of the primal-dual method, for a function of an array."""

import numpy as np

from firedrake_ipprox import Box, LogKernel, Nodes
from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.primal_dual.method import PrimalDual
from firedrake_ipprox.core.problem.barrier import Barrier
from firedrake_ipprox.core.problem.geometry import Geometry
from firedrake_ipprox.core.problem.linearisation import Linearisation
from firedrake_ipprox.core.problem.oracle import Oracle
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.core.problem.scaling import Accuracy
from firedrake_ipprox.core.regularizers.all_controls import Regularization
from firedrake_ipprox.core.start.first_barrier import FirstBarrier
from firedrake_ipprox.core.terms.equalities import Equalities
from firedrake_ipprox.interface.array_problem import ArrayProblem
from firedrake_ipprox.regularizers import resolve


def oracle_of(f, gradient, hessian, x, constraints=(), bounds=(None, None)):
    limits = [c.limits(x, "") for c in constraints]
    geometry = Geometry(Ranks(), np.ones(len(x)), "l2")
    shape = list(constraints), [1] * len(limits), (-np.inf, np.inf), lambda *_: None
    return Oracle(
        ArrayProblem(f, gradient, lambda x: hessian(x).__matmul__, *shape),
        geometry,
        Regularization([resolve([Box(*bounds)], Nodes(geometry.weights))], geometry),
        Barrier.between(Ranks(), LogKernel(), limits),
        Equalities.between(Ranks(), limits),
    )


def begun(oracle, x, name="newton", nu=None):
    """The iteration of the method ``name``, after it has linearised at ``x``."""
    start = Linearisation.of_objective(oracle, oracle.point(oracle.values(x)))
    accuracy = Accuracy(start, "newton", None)
    first = FirstBarrier(start, accuracy, nu)
    iteration, point = PrimalDual(start, accuracy, Options(), first, name)._begin(
        first.terms(), first.nu
    )
    next(iteration.iterates(point))
    return iteration
