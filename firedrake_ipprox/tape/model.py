"""The wiring from a reduced functional and its constraints to a problem for the core."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.barrier import Barrier
from firedrake_ipprox.core.problem.kernels import Kernel
from firedrake_ipprox.core.problem.protocol import StartError
from firedrake_ipprox.core.regularizers.all_controls import Regularization
from firedrake_ipprox.core.terms.risk import Risk
from firedrake_ipprox.regularizers import Regularizer

from .evaluation.graph.memory import opened
from .evaluation.graph.node import Node, State
from .evaluation.graph.problem import Graph, GraphProblem
from .evaluation.graph.variables import Variable
from .kkt.choice import AssembledProblem
from .reading.constraints.mesh_quality import LeastQuality
from .reading.constraints.quantities import Bounded, integral_node
from .reading.controls.callbacks import Listener
from .reading.publishing import publish
from .reading.samples.draws import Draws
from .reading.samples.members import as_one, join_members, require_same_penalty
from .reading.samples.risks import Risks
from .reading.script.errors import ReplayError
from .reading.script.shapes import Coordinates
from .reading.script.transcript import Version
from .reading.scripts import Scripts
from .reading.survey import Survey
from .subsamples import DrawnProblem
from .upstream.internals import stored


class Model:
    """``sign * functional`` with ``constraints`` and each control's ``terms`` of R, checked."""

    def __init__(
        self,
        functional: AbstractReducedFunctional,
        constraints: Any,
        options: Options,
        sign: float = 1.0,
        terms: Sequence[list[Regularizer]] = (),
    ):
        self.options, self.sign = options, sign
        self._survey = survey = Survey(functional, constraints, terms)
        self.team, self.controls, self.norms = survey.team, survey.controls, survey.norms
        self.shapes = survey.shapes
        self.scripts = Scripts(survey, options)
        self.bounded: list[Bounded] = []
        self.risks, self._common = Risks(self.team), set[Variable]()
        self._smooth: list[tuple[Any, Any, Variable]] = []

    def protect_cells(self) -> None:
        """Keep moved cells from going flat, by further constraints. Call it before ``problem``."""
        self._survey.quantities.protect_cells()

    @property
    def asked(self) -> list[Bounded]:
        """The user's own constraints, which come first among those that are ``bounded``."""
        return [each for each in self.bounded if not isinstance(each.constraint, LeastQuality)]

    def penalty(self, nodal: bool = False) -> Regularization:
        """The terms of R that have a prox. Call it before ``problem``.

        ``nodal`` ignores the controls' Riesz maps.
        """
        with self.shapes.at_first():
            penalty, self._smooth, notes = self.controls.penalty(
                self._survey.terms,
                self.team.controls,
                self.options.options_prefix,
                nodal,
                bool(self.norms),
            )
        self._survey.notes += notes
        if self.team.shares_control:
            require_same_penalty(self.team, penalty, self.controls)
        return penalty

    def barrier(self, problem: GraphProblem, kernel: Kernel) -> Barrier:
        """The inequalities, with the bounds as they are now."""
        with self.shapes.at_first():
            self.bounded = self.team.agreed(
                lambda: self._survey.quantities.bound(problem.quantities)
            )
        self.bounded = as_one(self.bounded, self._common, self.team)
        self.limits = [(b.lower, b.upper, b.weights) for b in self.bounded]
        unbounded = np.full(size := self.risks.size + self.norms.size, np.inf)
        self.limits.append((-unbounded, unbounded, np.zeros(size)))
        return Barrier.between(self.team.everyone, kernel, self.limits)

    def risk_terms(self, size: int) -> list[Risk]:
        """Those on the ``size`` quantities of the ``barrier``."""
        factor = self.sign * self.team.part * float(getattr(self._survey.functional, "scale", 1))
        return self.risks.terms(self.bounded, factor, size)

    @PETSc.Log.EventDecorator("ipprox reading the tape")
    def problem(self, by_cones: bool = False) -> AssembledProblem:
        """Read the tape, check it against the script, and build the problem on it.

        If risks are to be met ``by_cones``, it has only their samples, and the smooth rest.
        """
        graph, whole = self.team.agreed(partial(self._graph, by_cones), ReplayError, StartError)
        problem = DrawnProblem(graph)
        problem.whole = whole
        problem.storage = self.scripts.storage
        problem.configure(self.options)
        if self._survey.plain:
            publisher = partial(publish, self.scripts.main)
            problem.listener = Listener(self._survey.functional, self.controls, publisher)
            # The user's callbacks expect the whole objective.
            if not self.team.everyone.any(problem.listener.has_callbacks):
                problem.offer_subsamples(self._draws, self.options)
        self.name = self.scripts.report_obstacles()
        return problem

    def _graph(self, by_cones: bool) -> tuple[Graph, tuple[Variable, float]]:
        survey = self._survey
        controls = self.controls.variables
        script = self.scripts.read(survey.activity, controls, survey.quantities.snapshots)
        exact = map(script.variable, (*survey.observed, *script.shapes.used))
        self._draws = Draws(script.nodes, exact, self.team, self.options.seed)
        nodes = self.scripts.fitted(script, self._draws)
        if survey.plain:
            objective = (script.variable(survey.objective[0]), float(survey.functional.scale))
        else:
            own, output = self.scripts.other_functional(survey.functional, controls, True)
            nodes, objective = own + nodes, (output, 1.0)
        graph = self._extended(nodes, objective, script.variable, script.activity.needed)
        self._common = join_members(opened(graph.nodes), self.team)
        return self._without_risks(graph) if by_cones else graph, objective

    def _without_risks(self, graph: Graph) -> Graph:
        quantities, (objective, factor) = self._survey.quantities, graph.objective
        count, norms = len(quantities.constraints), self.norms.variables
        names = ["the objective", *quantities.names[:count], *["a regularizer"] * len(norms)]
        objective, *smooth = self.risks.take_out(
            graph.nodes, [objective, *graph.quantities], names, count
        )
        self._common.update(
            new for old, new in zip(graph.quantities, smooth, strict=True) if old in self._common
        )
        samples = smooth[:count] + self.risks.variables + norms
        return graph._replace(objective=(objective, factor), quantities=samples)

    def coordinates(self, state: State) -> list[Coordinates]:
        """Those of each mesh that the controls move, at first and in ``state``."""
        moved = {mesh: self.scripts.main.variable(v) for mesh, v in self.shapes.last.items()}
        return [
            Coordinates(variable.primal(self.shapes.first[mesh]), variable.primal(state[variable]))
            for mesh, variable in moved.items()
        ]

    def observed(self) -> GraphProblem:
        """The problem with the script's own values, at the control that it has just run with."""
        survey = self._survey
        ranks, tape = self.controls.ranks, survey.quantities.tape

        def as_computed(version: Version) -> Variable:
            holder, variable = version.output, Variable.like(ranks, version.output)
            variable.constant = variable.flatten(stored(tape, version) if variable.mesh else holder)
            return variable

        objective = as_computed(survey.objective[0]), float(survey.functional.scale)
        return GraphProblem(self._extended([], objective, as_computed, ()))

    def _extended(
        self,
        nodes: list[Node],
        objective: tuple[Variable, float],
        variable: Callable[[Version], Variable],
        modelled: Container[Version],
    ) -> Graph:
        """``nodes``, and those of the constraints and of R."""
        survey = self._survey
        controls, count = self.controls, len(survey.quantities.constraints)
        extras = [integral_node(survey.library, form, {u: v}) for form, u, v in self._smooth]
        with self.shapes.at_first():
            observers, quantities = survey.quantities.build(
                variable, modelled, self.scripts.other_functional
            )
            observers += self.norms.build(
                controls, self.team, quantities[count:], survey.quantities.changing
            )
        foreign = self.scripts.foreign()
        for node in (*extras, *observers):
            node.keeps = node.keeps or node not in foreign
        return Graph(
            [*nodes, *extras, *observers],
            controls.variables,
            objective,
            self.sign,
            [node.output for node in extras],
            quantities[:count] + self.norms.variables,
            self.team,
        )
