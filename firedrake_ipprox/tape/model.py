"""A reduced functional and its constraints, as a problem on the tape or on assembled operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import EnsembleReducedFunctional
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import ReducedFunctional, get_working_tape
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from ..core.barrier import Barrier
from ..core.geometry import Ranks
from ..core.kernels import Kernel
from ..core.options import Options
from ..core.penalty import Penalty
from ..core.regularizers import Regularizer
from .activity import Activity
from .arrays import Variable
from .assembled import AssembledProblem
from .callbacks import Listener
from .controls import Controls, communicator
from .graph import Node, State
from .opaque import FunctionalNode
from .problem import GraphProblem, split
from .quantities import Bounded, Quantities, integral_node
from .reader import Reader, wanted_values
from .replay import TapeNode
from .team import Team
from .templates import Library, Unreadable

#: What a time loop's assembled model may take on a rank, without and with a schedule.
_BYTES = {False: 2**31, True: 2**28}


def unwrap(functional: Any) -> Any:
    """The reduced functional itself, if it is one."""
    if isinstance(functional, ReducedFunctionalNumPy):
        return functional.rf
    if not isinstance(functional, AbstractReducedFunctional):
        raise TypeError(
            f"Expected a ReducedFunctional, but got {type(functional).__name__}. Build one with "
            "ReducedFunctional(J, Control(u))."
        )
    return functional


class Model:
    """``sign * functional`` with ``constraints``, checked and ready to be made a problem."""

    def __init__(self, functional: Any, constraints: Any, sign: float = 1.0) -> None:
        if fd.utils.complex_mode:
            raise NotImplementedError(
                "Firedrake is in complex mode, where inequalities have no meaning. Use a real "
                "build, with the real and imaginary parts as two components."
            )
        functional, self.sign = unwrap(functional), sign
        ensemble = functional if type(functional) is EnsembleReducedFunctional else None
        self.functional = ensemble.local_reduced_functional if ensemble else functional
        self.plain = _is_plain(self.functional)
        tape = getattr(self.functional, "tape", None)
        ranks = Ranks(communicator(functional.controls, tape or get_working_tape()))
        self.team, self.library = Team(ranks, ensemble), Library()
        moving = getattr(self.functional, "derivative_components", None)
        frozen = set(range(len(functional.controls))).difference(moving) if moving else set()
        self.controls = Controls(functional.controls, ranks, frozen)
        self.quantities = Quantities(constraints, self.controls, tape, self.library)
        self.notes: list[str] = []
        self._smooth: list[tuple[Any, Any, Variable]] = []
        self._objective = [self.functional.functional.block_variable] if self.plain else []
        if self.plain and not isinstance(self.functional.functional, float):
            raise TypeError(
                "The objective must be a scalar, such as assemble(form), not a Function."
            )
        outputs = self._objective + self.quantities.taped
        self.activity = Activity(
            self.quantities.tape or get_working_tape(), self.controls.taped, outputs
        )
        self.notes += self.quantities.check(self.activity)
        self._check_controls()
        self.bounded: list[Bounded] = []

    def _check_controls(self) -> None:
        if not (self.plain and self.quantities.all_taped):
            return
        for k, taped in enumerate(self.controls.taped):
            used = taped in self.activity.needed or k in self.controls.frozen
            if not self.team.everyone.any(used):
                raise ValueError(
                    f"The functional does not depend on control {k} on the tape, and no constraint "
                    "does. Call continue_annotation() before the model runs, and build Control(u) "
                    "for the value of u that the model used."
                )

    def penalty(
        self, terms: Sequence[list[Regularizer]], prefix: str, nodal: bool = False
    ) -> Penalty:
        """R for these terms of each control. Call it before making a problem.

        ``nodal`` ignores the controls' Riesz maps.
        """
        penalty, self._smooth, notes = self.controls.penalty(
            terms, self.team.controls, prefix, nodal
        )
        self.notes += notes
        return penalty

    def barrier(self, problem: GraphProblem, kernel: Kernel) -> Barrier:
        """The inequalities, with the bounds as they are now."""
        self.bounded = self.quantities.bound(problem.quantities)
        return Barrier.between(
            self.team.everyone, kernel, [(b.lower, b.upper, b.weights) for b in self.bounded]
        )

    def _problem(self, kind: type[Any], nodes: list[Node], lookup: Any) -> Any:
        controls = self.controls
        if self.plain:
            objective = (lookup(self._objective[0]), float(self.functional.scale))
        else:
            objective = (Variable(controls.ranks), 1.0)
            nodes = [
                FunctionalNode(self.functional, controls.variables, objective[0], True),
                *nodes,
            ]
        extras = [integral_node(self.library, *term) for term in self._smooth]
        observers, quantities = self.quantities.build(lookup, self.activity)
        return kind(
            [*nodes, *extras, *observers],
            controls.variables,
            objective,
            self.sign,
            [node.output for node in extras],
            quantities,
            self.team,
        )

    def _lookup(self, known: dict[Any, Variable]) -> Any:
        ranks = self.controls.ranks
        return lambda taped: (
            known.get(taped) or Variable.like(ranks, taped.saved_output, constant=True)
        )

    def on_tape(self, warm: bool) -> GraphProblem:
        """The problem as pyadjoint evaluates it; ``warm`` starts solves from the last state."""
        controls, activity = self.controls, self.activity
        known = dict(zip(controls.taped, controls.variables, strict=True))
        outputs = {
            taped: Variable.like(controls.ranks, taped.output)
            for taped in activity.outputs
            if taped in activity.active and taped not in known
        }
        self.tape_node = TapeNode(activity, controls.variables, outputs, warm)
        if not (activity.computed - activity.active).isdisjoint(self.quantities.taped):
            starts = split(controls.variables, controls.start)
            self.refresh(State(zip(controls.variables, starts, strict=True)))
        nodes: list[Node] = [self.tape_node] if self.plain or outputs else []
        problem: GraphProblem = self._problem(GraphProblem, nodes, self._lookup(known | outputs))
        if self.plain:
            problem.listener = Listener(self.functional, controls, lambda state: None)
        return problem

    def refresh(self, state: State, wanted: Any = ()) -> dict[Any, Any]:
        """Recompute what does not depend on the controls, as a replay would."""
        activity = self.activity
        passive = [
            b for b in activity.blocks if activity.is_needed(b) and not activity.is_active(b)
        ]
        if activity.scheduled and not wanted or not activity.outputs:
            return {}
        return self.tape_node.replay(state, passive, wanted)

    def assembled(self, state: State, options: Options) -> tuple[AssembledProblem, Reader]:
        """The problem on cached operators, or :class:`Unreadable`. ``on_tape`` comes first."""
        activity, ranks, prefix = self.activity, self.controls.ranks, options.options_prefix
        if not self.plain:
            raise Unreadable(f"the objective is a {type(self.functional).__name__}")
        solves = [b for b in activity.relevant if isinstance(b, GenericSolveBlock)]
        unlimited = options.model == "assembled" or len(solves) <= 4
        budget = np.inf if unlimited else _BYTES[activity.scheduled] * ranks.size
        too_large = Unreadable(
            "the time loop is too long to keep in memory; options['model'] overrides this"
        )
        if 100 * sum(block.function_space.dim() for block in solves) > budget:
            raise too_large
        taped = self.refresh(state, wanted_values(activity))
        reader = Reader(activity, self.controls.variables, taped, self.library, prefix)
        problem: AssembledProblem = self._problem(
            AssembledProblem, reader.nodes, self._lookup(reader.variables)
        )
        problem.configure(prefix, options.kkt == "always")
        varying = [
            n for n in problem.solves if not all(j.constant for j in n.equation.jacobians.values())
        ]
        if 3000 * sum(node.output.space.dim() for node in varying) > budget:
            raise too_large

        def publish(state: State) -> None:
            for taped, variable in reader.variables.items():
                if variable.active and not isinstance(taped.output, fd.DirichletBC):
                    taped.checkpoint = variable.primal(state[variable])

        problem.listener = Listener(self.functional, self.controls, publish)
        return problem, reader


def _is_plain(functional: Any) -> bool:
    """Whether a functional evaluates and differentiates as ``ReducedFunctional`` does."""
    methods = ("__call__", "derivative", "tlm", "hessian")
    return isinstance(functional, ReducedFunctional) and all(
        getattr(type(functional), name) is getattr(ReducedFunctional, name)
        and name not in vars(functional)
        for name in methods
    )
