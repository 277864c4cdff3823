"""From the constraints that a user passes to variables with bounds and weights."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import UFLEqualityConstraint, UFLInequalityConstraint
from pyadjoint import AdjFloat, Tape, get_working_tape
from pyadjoint.optimization.constraints import (
    Constraint,
    EqualityConstraint,
    InequalityConstraint,
    MergedConstraints,
)
from pyadjoint.reduced_functional import AbstractReducedFunctional
from ufl.algorithms import extract_coefficients

from firedrake_ipprox.core.problem.barrier import check_bounds
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.regularizers import Box

from ...evaluation.forms.shape_derivatives import NoShapeDerivative, follows_mesh
from ...evaluation.forms.templates import Library
from ...evaluation.graph.node import Node, State
from ...evaluation.graph.operators import Selection
from ...evaluation.graph.problem import split
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.explicit import AffineNode, Integral, TemplateNode
from ...evaluation.nodes.user_objects import ConstraintNode, is_plain
from ...evaluation.spaces.nodal_weights import measure_key, restricted_weights, sample
from ...upstream.types import Holder, Symbolic
from ..controls.vector import Controls
from ..script.activity import Activity
from ..script.errors import ReplayError
from ..script.recording_tape import RecordingTape
from ..script.shapes import Shapes
from ..script.transcript import Transcript, Version
from .mesh_quality import LeastQuality, MeshQuality
from .pointwise import Pointwise
from .state_constraint import StateConstraint
from .taped_quantity import TapedQuantity

_FORMS = (UFLInequalityConstraint, UFLEqualityConstraint)


def flatten_constraints(constraints: Any) -> Iterator[Any]:
    if isinstance(constraints, list | tuple | MergedConstraints):
        for each in constraints:
            yield from flatten_constraints(each)
    elif isinstance(constraints, StateConstraint | InequalityConstraint | EqualityConstraint):
        yield constraints
    elif constraints is not None:
        raise TypeError(
            "constraints must be a StateConstraint, a pyadjoint InequalityConstraint or "
            f"EqualityConstraint, or a list of them, but got {constraints!r}."
        )


def integral_node(library: Library, form: Symbolic, known: dict[Holder, Variable]) -> TemplateNode:
    """``form`` with the ``known`` variables, and its other Functions as they are now."""
    inputs = library.inputs(form, known)
    template = library.get(Integral, form, inputs)
    return TemplateNode(template, list(inputs.values()), Variable(library.ranks))


@dataclass(frozen=True)
class Bounded:
    """One constraint's name, and its bounds and weight at each entry of its quantity."""

    name: str
    variable: Variable
    lower: Array
    upper: Array
    weights: Array
    constraint: Constraint
    #: This member's part of it, which is less than one if all members have the same.
    share: float = 1.0


class Quantities:
    """The constraints of one problem, and then its ``norms``. ``tape`` is where they point."""

    def __init__(
        self,
        constraints: Any,
        norms: Sequence[TapedQuantity],
        controls: Controls,
        tape: Tape,
        library: Library,
    ) -> None:
        self.constraints = list(flatten_constraints(constraints))
        self.controls, self.library, self._norms = controls, library, norms
        states = [c for c in self._all if isinstance(c, TapedQuantity)]
        self.tape = tape or next((c.tape for c in states), get_working_tape())
        self.transcript = Transcript(self.tape, controls.taped)
        #: The Functions and Constants that had different values for different quantities.
        self.changing = _changing(states)

    @property
    def _all(self) -> list[Any]:
        return [*self.constraints, *self._norms]

    @property
    def names(self) -> list[str]:
        constraints = (
            f"constraint {k}" + (f" ({name})" if (name := _name(c)) else "")
            for k, c in enumerate(self.constraints)
        )
        return [*constraints, *(f"regularizer {each.owner}(of=...)" for each in self._norms)]

    def protect_cells(self) -> None:
        """After ``check``, add a constraint for each moved mesh that has no ``MeshQuality``."""
        asked = {self._versions(c).get(c.mesh) for c in self._all if isinstance(c, MeshQuality)}
        for version in (each for each in self._shapes.used if each not in asked):
            since, _ = self.transcript.history[id(version.output)][self.transcript.places[version]]
            self.constraints.append(LeastQuality(version.output, since))

    def _on_tape(self, functional: AbstractReducedFunctional) -> bool:
        return (
            is_plain(functional)
            and functional.tape is self.tape
            and {c.block_variable for c in functional.controls} <= self.transcript.control_set
        )

    def _sources(self, constraint: Constraint) -> list[Any]:
        if not isinstance(constraint, TapedQuantity):
            return []
        if self._on_tape(constraint.quantity):
            return [constraint.quantity.functional.block_variable]
        return list(self._versions(constraint).values())

    def _versions(self, constraint: TapedQuantity) -> dict[Any, Version]:
        """The version of each Function and moving mesh in a quantity, or of its scalar."""
        transcript, position = self.transcript, constraint.position
        versions = {key: transcript.resolve(v, position) for key, v in constraint.sources.items()}
        for mesh in transcript.moving if constraint.expression is not None else ():
            versions[mesh] = (
                transcript.version_at(mesh, position) or transcript.history[id(mesh)][0][1]
            )
        return versions

    def taped(self, model: Container[Version]) -> list[Version]:
        """The versions that the constraints take from the tape, whose ``model`` reads some.

        Other data in a quantity is as it was when the constraint was built.
        """
        made = {v for s in self.transcript.statements for v in s.outputs} | set(self.controls.taped)
        wanted = []
        for constraint in self._all:
            kept = set()
            for key, source in getattr(constraint, "sources", {}).items():
                if isinstance(key, fd.Function) and not constraint.is_updated(key):
                    kept.add(source)
            wanted += [
                v for v in self._sources(constraint) if v in made or v in model or v not in kept
            ]
        return wanted

    @property
    def snapshots(self) -> dict[Version, Array]:
        """The script's values of the Functions in the quantities."""
        return {
            version: constraint.snapshot[key]
            for constraint in self._all
            if isinstance(constraint, TapedQuantity)
            for key, version in self._versions(constraint).items()
            if key in constraint.snapshot
        }

    @property
    def all_taped(self) -> bool:
        """Whether the tape shows every dependence of the constraints on the controls."""
        return all(map(self._sources, self._all))

    def check(self, activity: Activity, shapes: Shapes) -> list[str]:
        """Refuse constraints that cannot mean what they say; return notes on doubtful ones."""
        self._shapes = shapes
        known = {key for key, versions in self.transcript.history.items() if versions}
        moved = {id(c): c for c in self._all if not activity.active.isdisjoint(self._sources(c))}
        solves = (s for s in self.transcript.statements if s.solved and activity.is_active(s))
        # An initial condition is the one reason to bound a state before its solve.
        unwatched = {id(statement.outputs[0].output) for statement in solves}
        unwatched -= {id(source.output) for c in moved.values() for source in self._sources(c)}
        notes = []
        for constraint, name in zip(self._all, self.names, strict=True):
            sources = self._sources(constraint)
            is_geometric = (
                getattr(constraint, "expression", None) is not None and not constraint.sources
            )
            if is_geometric and id(constraint) not in moved:
                raise ReplayError(
                    f"The quantity of {name} depends on the mesh alone, and the control has not "
                    "moved that. Build it after the ShapeControl, or after mesh.coordinates.assign."
                )
            if sources and id(constraint) not in moved:
                if not any(id(source.output) in known for source in sources):
                    remedy = "Compute it after continue_annotation(), on the functional's tape."
                    if isinstance(self.tape, RecordingTape):
                        remedy = "If it was built outside the script, build and return it there."
                    raise ReplayError(
                        f"The quantity of {name} was never taped, so the control cannot change it. "
                        + remedy
                    )
                if not moved or any(id(source.output) in unwatched for source in sources):
                    raise ReplayError(
                        f"The quantity of {name} does not depend on the control on the tape. "
                        "Like a Control, it refers to the value at the moment it is built: "
                        f"build it after the solve{', and after the mesh moves' * bool(shapes)}."
                    )
                notes.append(f"The quantity of {name} does not depend on the control.")
            data = constraint.given if isinstance(constraint, TapedQuantity) else []
            follows = any(follows_mesh(each, mesh) for each in data for mesh in shapes.first)
            if follows or any(g.block_variable in activity.active for g in _given(constraint)):
                if constraint not in self.constraints:
                    raise ValueError(
                        f"The weight of {name} depends on the control, but is taken as given. "
                        "Make it part of the quantity, as in L1Norm(1, of=w * q)."
                    )
                raise ValueError(
                    f"A bound or coefficient of {name} depends on the control, but the constraint "
                    "takes it as given. Make it part of the quantity, as in StateConstraint(y - z, "
                    "upper=0); if z is a scalar and y is not, z must be a Function on 'R'. For "
                    "the value that a scalar has now, give float(z)."
                )
        return notes

    def build(
        self,
        variable: Callable[[Version], Variable],
        modelled: Container[Version],
        read: Callable[[Any, list[Variable]], tuple[list[Node], Variable]],
    ) -> tuple[list[Node], list[Variable]]:
        """Nodes that compute the quantities from the ``variable`` of each version, and outputs.

        A Function that is not ``modelled`` has the value that it had in the script. ``read``
        gives the nodes and output of a functional with a tape or controls of its own.
        """
        self._variable, self._modelled, self._read = variable, modelled, read
        nodes: list[Node] = []
        outputs = []
        for constraint, name in zip(self._all, self.names, strict=True):
            if isinstance(constraint, TapedQuantity):
                try:
                    outputs.append(self._state(constraint, name, nodes))
                except NoShapeDerivative as error:
                    text = f"The quantity of {name} has no shape derivative, as {error}."
                    raise ReplayError(text) from error
                continue
            node: Any
            if isinstance(constraint, _FORMS):
                matching = [v for v in self.controls.variables if v.space == constraint.V]
                if len(matching) != 1:
                    raise ValueError(
                        f"Cannot tell which control {name} is about: {len(matching)} are in its "
                        "space. Use StateConstraint(assemble(form), lower=0)."
                    )
                meshes = {mesh: variable(last) for mesh, last in self._shapes.last.items()}
                node = integral_node(
                    self.library, constraint.form, meshes | {constraint.u: matching[0]}
                )
            else:
                variables = self.controls.variables
                start = State(zip(variables, split(variables, self.controls.start), strict=True))
                node = ConstraintNode(constraint, variables, start)
            nodes.append(node)
            outputs.append(node.output)
        return nodes, outputs

    def _state(self, constraint: TapedQuantity, name: str, nodes: list[Node]) -> Variable:
        ranks, quantity = self.controls.ranks, constraint.quantity
        expression = constraint.as_built(constraint.expression, self.changing)
        if isinstance(constraint, MeshQuality):
            expression = constraint.ratio()
        if expression is not None:
            known = {
                key: self._variable(version)
                if version in self._modelled or key not in constraint.snapshot
                else Variable(ranks, key.function_space(), constraint.snapshot[key])
                for key, version in self._versions(constraint).items()
            }
        else:
            if isinstance(quantity, AbstractReducedFunctional):
                variable = self._functional(quantity, name, nodes)
            else:
                variable = self._variable(*constraint.sources.values())
            if variable.space is None:
                if constraint.measure is not None or constraint.space is not None:
                    raise ValueError(
                        f"The quantity of {name} is a scalar, so measure= and space= do not apply."
                    )
                return variable
            expression = fd.Function(variable.space)
            known = {expression: variable}
        pointwise = Pointwise(nodes, self.library)
        return pointwise.evaluate(expression, known, constraint.space, constraint.between_nodes)

    def _functional(
        self, functional: AbstractReducedFunctional, name: str, nodes: list[Node]
    ) -> Variable:
        ranks = self.controls.ranks
        if self._on_tape(functional):
            source = self._variable(functional.functional.block_variable)
        else:
            own = {
                id(c.control): v
                for c, v in zip(self.controls.controls, self.controls.variables, strict=True)
            }
            if any(id(c.control) not in own for c in functional.controls):
                raise ValueError(
                    f"The ReducedFunctional of {name} has a control that the objective lacks. "
                    "Build both with the same controls."
                )
            more, source = self._read(functional, [own[id(c.control)] for c in functional.controls])
            nodes += more
        if not is_plain(functional) or functional.scale == 1:
            return source
        scaled = Variable(ranks, source.space)
        nodes.append(
            AffineNode([(source, Selection.identity(ranks, source.size, functional.scale))], scaled)
        )
        return scaled

    def bound(self, variables: Sequence[Variable]) -> list[Bounded]:
        """Read every constraint's bounds and weights at its variable."""
        bounded, weights = [], {}
        for constraint, name, variable in zip(
            self.constraints, self.names, variables, strict=False
        ):
            lower, upper, measure = np.zeros(variable.size), np.full(variable.size, np.inf), None
            if isinstance(constraint, EqualityConstraint):
                upper = lower
            elif isinstance(constraint, StateConstraint):
                measure = constraint.measure
                box = Box(
                    *(
                        constraint.as_built(end, self.changing)
                        for end in (constraint.lower, constraint.upper)
                    )
                )
                lower = sample(variable, box.lower, f"the lower bound of {name}")
                upper = sample(variable, box.upper, f"the upper bound of {name}", upper=True)
            key = (variable.space, measure_key(measure), variable.count)
            if key not in weights:
                weights[key] = (
                    np.ones(variable.size)
                    if variable.scalar
                    else restricted_weights(variable, measure)
                )
            inside = weights[key] > 0
            check_bounds(variable.ranks, lower[inside], upper[inside], name)
            bounded.append(Bounded(name, variable, lower, upper, weights[key], constraint))
        return bounded


def _name(constraint: Constraint) -> str:
    if not isinstance(constraint, StateConstraint):
        return type(constraint).__name__
    own = constraint.quantity.name() if isinstance(constraint.quantity, fd.Function) else ""
    return constraint.name or ("" if own.startswith("function_") else own)


def _given(constraint: Constraint) -> list[Any]:
    """The Functions and taped scalars that a constraint treats as data."""
    if isinstance(constraint, _FORMS):
        return [c for c in extract_coefficients(constraint.form) if c is not constraint.u]
    ends = constraint.given if isinstance(constraint, TapedQuantity) else []
    scalars = [end for end in ends if isinstance(end, AdjFloat)]
    return scalars + [c for e in ends if hasattr(e, "ufl_shape") for c in extract_coefficients(e)]


def _changing(constraints: list[TapedQuantity]) -> set[Any]:
    first: dict[Any, Array] = {}
    differs: dict[Any, bool] = {}
    for constraint in constraints:
        for terminal, values in constraint.snapshot.items():
            same = np.array_equal(first.setdefault(terminal, values), values, equal_nan=True)
            differs[terminal] = differs.get(terminal, False) or not same
    return {
        terminal
        for terminal, flag in differs.items()
        if (terminal.comm.allreduce(flag) if isinstance(terminal, fd.Function) else flag)
    }
