"""The primal-dual method: its parts are chosen, and its iteration is started and watched."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..linear.krylov import Krylov
from ..linear.proximal import ProximalSolver
from ..options import Options
from ..problem.iterate import Iterate, Method, Stalled
from ..problem.kernels import LogKernel
from ..problem.linearisation import Linearisation
from ..problem.oracle import Point
from ..problem.progress import Progress
from ..problem.scaling import Accuracy
from ..start.first_barrier import FirstBarrier
from ..start.interior import free_entries, pull_on_idle, push_inside
from ..terms.collection import Terms
from ..terms.term import Term
from .active_set import active_set_steps
from .barrier_rule import Adaptive, BarrierRule, Monotone, Safeguarded, Scheduled
from .hessian_choice import HessianChoice
from .iteration import Iteration
from .newton_system import NewtonSystem

#: By whether the Hessian is exact: the default limit on steps, and that on those without progress.
_LIMITS = {True: (3000, 15), False: (10_000, 60)}
#: So many steps at one nu may be lost in noise.
_MAX_NULL_STEPS = 4
#: Steps between two measurements of the equalities' units.
_RESCALING = 4
#: A change of the gradient calls for this part of it as nu, if nu is below this part of that.
_SURPRISE = 0.1
#: An idle entry is freed when its pull exceeds this part of the tolerance.
_FELT = 0.1


class PrimalDual(Method):
    """From the objective's linearisation ``here``, at a strictly feasible point.

    Steps meet R ``by_prox``, and not as barrier terms, if asked to or if it has no such terms.
    So they do if their model can be minimised exactly, as its actions cost no solves.
    """

    def __init__(
        self,
        here: Linearisation,
        accuracy: Accuracy,
        options: Options,
        first: FirstBarrier,
        name: str,
        by_prox: bool = False,
    ) -> None:
        self.here, self.accuracy, self.options, self.first = here, accuracy, options, first
        self.oracle, self.free = here.oracle, free_entries(here)
        self.hessians = HessianChoice(here, accuracy.scales, name, options.lbfgs_memory, self.free)
        self.maxiter, self._patience = _LIMITS[self.hessians.main.is_exact]
        self.progress = Progress(accuracy, _MAX_NULL_STEPS)
        self.by_prox = by_prox or not self.oracle.regularization.entrywise or self._model_is_free()
        self._iteration: Iteration | None = None
        self._constraints = first.terms()
        self._krylov = Krylov(self.free)

    def _model_is_free(self) -> bool:
        oracle = self.oracle
        return not (self.hessians.main.is_exact or oracle.constrained or oracle.geometry.riesz)

    def _rule(self, system: NewtonSystem) -> BarrierRule:
        options, barrier, terms = self.options, self.oracle.barrier, system.terms
        monotone = Monotone(terms, options)
        if options.barrier_rule == "monotone" or self.by_prox:
            return monotone
        is_log = isinstance(barrier.kernel, LogKernel)
        scheduled = barrier.mass and (options.nu_decrease or not is_log)
        given = terms.nu if options.nu_initial and barrier.mass and not scheduled else None
        rule: BarrierRule
        rule = adaptive = Adaptive(lambda: system.is_exact, given)
        if options.barrier_rule != "adaptive":
            rule = Safeguarded(adaptive, monotone, self.oracle.log)
        return Scheduled(terms, options, rule) if scheduled else rule

    def _begin(self, constraints: list[Term], nu: float) -> tuple[Iteration, Point]:
        """The iteration at ``nu``, and the point near ``here`` to start it from."""
        here, self._krylov = self.here, Krylov(self.free)
        solver = ProximalSolver(self.oracle) if self.by_prox else self._krylov
        if isinstance(solver, ProximalSolver):
            own: list[Term] = [solver.term]
        else:
            scales = self.accuracy.scales.curvature, self.accuracy.scales.length
            own = self.oracle.regularization.terms(
                self.free, here.point.x, here.gradient, *scales, nu
            )
        point = push_inside(self.oracle, here.point, own)
        system = NewtonSystem(Terms(constraints + own, point, nu), solver, self.accuracy, self.free)
        rule = self._rule(system)
        self.oracle.log(
            f"Starting with the {type(rule).__name__.lower()} rule for nu, and with the "
            f"regularizer {'met by its prox' if self.by_prox else 'on the central path'}."
        )
        return Iteration(system.terms, self.hessians, system, rule, self.progress, here), point

    def go_on_from(self, point: Point) -> None:
        """The Hessian's model stays. So do the slacks and duals, unless nu is now too small."""
        before = (self._iteration or self).here
        self.here = Linearisation(self.oracle, point, before.multiplier)
        self.progress.reset()
        change = self.oracle.geometry.dual_norm(self.here.gradient - before.gradient)
        self._least_nu = min(self.first.nu, _SURPRISE * change * self.accuracy.length(point))

    def iterates(self) -> Iterator[Iterate]:
        if self._iteration and self._iteration.terms.complementarity() < _SURPRISE * self._least_nu:
            self.oracle.log("Raising nu, as the gradient has changed with the samples.")
            iteration, point = self._begin(self._constraints, self._least_nu)
        elif self._iteration:
            iteration, point = self._iteration, self.here.point
            iteration.here = self.here
        else:
            if (model := self.hessians.model).is_exact:
                steps = active_set_steps(self.here, model, self.free, self.progress, self._krylov)
                self.here = yield from steps
            iteration, point = self._begin(self._constraints, self.first.nu)
        while True:
            self._iteration = iteration
            has_idle = self.oracle.geometry.ranks.any(~self.free)
            for iterate in self._past_stalls(iteration, point):
                yield iterate
                self.here = here = iteration.here
                pull = pull_on_idle(here, self.free) if has_idle else None
                size = self.oracle.geometry.dual_norm(pull) if pull is not None else 0.0
                if size > _FELT * self.accuracy.at(here.point).stationarity:
                    self.oracle.log("Freeing entries of the control that have begun to matter.")
                    self.free = np.logical_or(self.free, pull != 0)
                    nu = max(iteration.terms.nu, size * self.accuracy.length(here.point))
                    iteration, point = self._begin(self._constraints, nu)
                    break

    def _past_stalls(self, iteration: Iteration, point: Point) -> Iterator[Iterate]:
        """The iterates after ``point``. A stall is raised unless the main Hessian may help."""
        try:
            yield from self._watched(iteration, point)
        except Stalled as stall:
            if not self.hessians.retreat(str(stall)):
                raise
            self.progress = iteration.progress = Progress(self.accuracy, _MAX_NULL_STEPS)
            yield from self._watched(iteration, iteration.here.point)

    def _watched(self, iteration: Iteration, point: Point) -> Iterator[Iterate]:
        """Each iterate, and after it the result of its crossover, if that meets the tolerance."""
        accuracy = self.accuracy
        for steps, iterate in enumerate(islice(iteration.iterates(point), 1, None), 1):
            if steps % _RESCALING == 0:
                accuracy.rescale_equalities(iteration.here)
            yield iterate
            if iterate.crossover and iterate.excess(accuracy.at(iterate.point)) <= 1:
                exact = iterate.crossover()
                if exact and exact.meets(accuracy.at(exact.point)):
                    yield exact
            self.progress.watch(iterate, self._patience, self.options.nu_decrease)
