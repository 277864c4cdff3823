"""The primal-dual method: its parts are chosen, and its iteration is started and watched."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from ..linear.krylov import Krylov
from ..linear.proximal import ProximalSolver
from ..linear.reduced import ReducedSolver
from ..options import Options
from ..problem.iterate import Iterate, Method, Stalled
from ..problem.kernels import LogKernel
from ..problem.linearisation import Linearisation
from ..problem.oracle import Point
from ..problem.progress import MAX_STALLS, Progress
from ..problem.scaling import Accuracy
from ..start.first_barrier import FirstBarrier
from ..start.interior import free_entries, pull_on_idle, push_inside
from ..terms.collection import Terms
from ..terms.term import Term
from .active_set import active_set_steps
from .barrier_rule import Adaptive, BarrierRule, Monotone, Safeguarded
from .hessian_choice import HessianChoice
from .iteration import Iteration
from .newton_system import NewtonSystem

#: By whether the Hessian is exact: the default limit on steps, and that on those without progress.
_LIMITS = {True: (3000, 15), False: (10_000, 60)}
#: A concave start has no central path nearby, and gets this part of the usual first nu.
_FAINT = 1e-6
#: So many steps at one nu may be lost in noise.
_MAX_NULL_STEPS = 4
#: Steps between two measurements of the equalities' units.
_RESCALING = 4
#: An idle entry is freed when its pull exceeds this part of the tolerance.
_FELT = 0.1


class PrimalDual(Method):
    """From the objective's linearisation at a strictly feasible ``start``."""

    def __init__(
        self,
        start: Linearisation,
        accuracy: Accuracy,
        options: Options,
        first: FirstBarrier,
        name: str,
    ) -> None:
        self.start, self.accuracy, self.options, self.first = start, accuracy, options, first
        self.oracle, self.free = start.oracle, free_entries(start)
        self.hessians = HessianChoice(start, accuracy.scales, name, options.lbfgs_memory, self.free)
        self.maxiter, self._patience = _LIMITS[self.hessians.main.is_exact]
        self.progress = Progress(accuracy, _MAX_NULL_STEPS)
        self.iteration: Iteration | None = None
        #: Whether steps meet R by its prox, and not as barrier terms.
        self.by_prox = self.oracle.regularization.entrywise is None or self._model_is_free()

    def _model_is_free(self) -> bool:
        """Whether a step's model can be minimised exactly, as its actions cost no solves."""
        return not self.hessians.main.is_exact and not (
            self.oracle.constrained or self.oracle.geometry.riesz
        )

    def _rule(self, system: NewtonSystem) -> BarrierRule:
        options, barrier, terms = self.options, self.oracle.barrier, system.terms
        first = bool(options.nu_initial and barrier.mass)
        adaptive, monotone = (
            Adaptive(terms, lambda: system.is_exact, first),
            Monotone(terms, options),
        )
        adapts = options.nu_decrease is None and isinstance(barrier.kernel, LogKernel)
        scheduled = bool(barrier.mass) and not adapts
        if options.barrier_rule == "monotone" or self.by_prox:
            return monotone
        if options.barrier_rule == "adaptive" and not scheduled:
            return adaptive
        return Safeguarded(adaptive, monotone, scheduled, self.oracle.log)

    def _begin(self, here: Linearisation, constraints: list[Term], nu: float) -> Point:
        """Set up the iteration at ``nu``, and return the point near ``here`` to start it from."""
        regularization, curvature = self.oracle.regularization, self.accuracy.scales.curvature
        reduced: ReducedSolver
        if self.by_prox:
            reduced = ProximalSolver(self.oracle)
            own: list[Term] = [reduced.term]
        else:
            reduced = Krylov(self.free)
            own = regularization.terms(
                self.free,
                here.point.x,
                here.gradient,
                curvature,
                nu,
                self.accuracy.scales.length / self.oracle.geometry.norm(1 + 0 * here.point.x),
            )
        point = push_inside(self.oracle, here.point, own)
        terms = Terms(constraints + own, point, nu)
        system = NewtonSystem(terms, self.hessians.model, reduced, self.accuracy, self.free)
        rule = self._rule(system)
        self.oracle.log(
            f"Starting with the {type(rule).__name__.lower()} rule for nu, and with the "
            f"regularizer {'met by its prox' if self.by_prox else 'on the central path'}."
        )
        self.iteration = Iteration(terms, self.hessians, system, rule, self.progress, here)
        return point

    def iterates(self) -> Iterator[Iterate]:
        here, nu, constraints = self.start, self.first.nu, self.first.terms()
        if self.hessians.model.is_exact:
            here = yield from active_set_steps(here, self.hessians.model, self.free, self.progress)
        if self.hessians.model is not self.hessians.main and not self.options.nu_initial:
            nu = min(nu, _FAINT * self.accuracy.scales.gap)
        while True:
            for iterate in self._guarded(self._begin(here, constraints, nu)):
                yield iterate
                assert self.iteration is not None
                here = self.iteration.here
                pull = pull_on_idle(here, self.free)
                size = self.oracle.geometry.dual_norm(pull) if pull is not None else 0.0
                if size > _FELT * self.accuracy.at(here.point).stationarity:
                    self.oracle.log("Freeing entries of the control that have begun to matter.")
                    self.free = np.logical_or(self.free, pull != 0)
                    nu = max(self.iteration.terms.nu, size * self.accuracy.length(here.point))
                    break

    def _guarded(self, point: Point) -> Iterator[Iterate]:
        """The iterates after ``point``. A stall is raised unless a smaller nu may still help."""
        iteration, accuracy = self.iteration, self.accuracy
        assert iteration is not None
        for stalls in count(1):
            try:
                for steps, iterate in enumerate(islice(iteration.iterates(point), 1, None), 1):
                    point = iterate.point
                    if steps % _RESCALING == 0:
                        accuracy.rescale_equalities(iteration.here)
                    yield iterate
                    near = iterate.crossover and iterate.excess(accuracy.at(point)) <= 1
                    if (
                        near
                        and (exact := iterate.crossover())
                        and exact.meets(accuracy.at(exact.point))
                    ):
                        yield exact
                    self.progress.watch(iterate, self._patience, self.options.nu_decrease)
            except Stalled as stall:
                if self.hessians.retreat(str(stall)):
                    self.progress.noise = 0.0
                elif iteration.terms.all_held or stalls > MAX_STALLS:
                    raise
                else:
                    self.oracle.log(f"Leaving the subproblem, as {stall}.")
                    iteration.rule.abandon()
                self.progress.reset()
