"""``ScriptFunctional``: a reduced functional that is a Python function."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
from firedrake.adjoint import stop_disk_checkpointing
from firedrake.petsc import PETSc
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    no_annotations,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.tape.evaluation.graph.variables import read, same, write
from firedrake_ipprox.tape.reading.constraints.quantities import flatten_constraints
from firedrake_ipprox.tape.reading.controls.shape_control import ShapeControl
from firedrake_ipprox.tape.reading.controls.vector import Controls, communicator
from firedrake_ipprox.tape.reading.script.errors import ReplayError
from firedrake_ipprox.tape.reading.script.measure_block import spanning_blocks
from firedrake_ipprox.tape.reading.script.recording_tape import RecordingTape
from firedrake_ipprox.tape.upstream.types import Field

from .barrier_functional import BarrierReducedFunctional


@dataclass(frozen=True)
class Recording:
    """One run of a script: the ``functional`` on its tape, and what else it returned."""

    functional: ReducedFunctional
    constraints: list[Any]
    regularizer: Any

    @property
    def course(self) -> tuple[str, ...]:
        """Equal for runs that went through the same kinds of statement."""
        return tuple(type(block).__name__ for block in self.functional.tape.get_blocks())


@ReducedFunctional.register  # pyadjoint.minimize asks for that class, but needs only its methods
class ScriptFunctional(AbstractReducedFunctional):
    """A reduced functional whose value is that of a Python function.

    ``minimize`` tapes the function, runs it again to confirm the result, and tapes it anew where
    its course depends on the control, as that of a loop until convergence does. Each run has a
    tape of its own, with annotation on, so you never switch annotation yourself.

    Calling it runs the function, and its derivatives are those that ``minimize`` uses. So
    ``taylor_test`` tests the function itself.

    Parameters
    ----------
    script
        Called with a copy of each control. It runs the model, and returns the objective ``J``,
        ``(J, constraints)`` or ``(J, constraints, regularizer)``, which are as in
        :func:`minimize`. It must give the same result each time for the same controls.
    controls
        A Function, a float, a ``Control``, or a list of them. Their present values are the start,
        and the script is run there at once. A ``Control`` can name a Riesz map. A
        :class:`ShapeControl` moves its mesh before each run. After a run, a mesh is as it was.

    Attributes
    ----------
    scale
        A factor on the objective, as in ``ReducedFunctional``.
    """

    def __init__(self, script: Callable[..., Any], controls: Any) -> None:
        if not callable(script):
            raise TypeError(
                f"script must be a function of the controls, but got a {type(script).__name__}. "
                "For a model that is taped already, use ReducedFunctional(J, Control(u))."
            )
        given = Enlist(controls)
        if not given:
            raise ValueError("controls is empty. Give a Function, a float or a list of them.")
        self.script, self.scale = script, 1.0
        self._own = Enlist([_as_control(each) for each in given])
        self._own.listed = given.listed
        self._derivatives: BarrierReducedFunctional | None = None
        self._latest: Recording | None = None
        recording = self._recorded()
        #: The ensemble that the script's measures range over, if any.
        self.members = next((b.ensemble for b in spanning_blocks(recording.functional.tape)), None)
        self.ranks = Ranks(communicator(self._own, recording.functional.tape))
        #: Whether the script returns more than the objective, which only ``minimize`` can use.
        self.is_constrained = bool(recording.constraints) or recording.regularizer is not None

    @property
    def controls(self) -> Any:
        return self._own

    @property
    def _controls(self) -> Any:
        """What pyadjoint's own ``minimize`` reads, which would drop all but the objective."""
        if self.is_constrained:
            raise ValueError(
                "The script returns more than J, which pyadjoint's minimize would ignore. Import "
                "minimize from firedrake_ipprox, after any import of * from firedrake.adjoint."
            )
        return self._own

    def vector(self) -> Controls:
        """The controls as they are now."""
        return Controls(self._own, self.ranks, set())

    def record(self, values: Sequence[Any]) -> Recording:
        """Run the script on a new tape."""
        with self.recording(values) as recording:
            return recording

    @contextmanager
    def recording(self, values: Sequence[Any], guarded: bool = False) -> Iterator[Recording]:
        """As ``record``, with that tape as the working one; see ``RecordingTape``."""
        if len(values) != len(self._own):
            raise ValueError(f"Expected a value for each of the {len(self._own)} control(s).")
        # The new tape has no files, unless the script enables them.
        with (
            stop_annotating(),
            stop_disk_checkpointing(),
            set_working_tape(RecordingTape(guarded)) as tape,
        ):
            arguments = list(map(_copy, self._own, values))
            controls = [Control(a, c.riesz_map) for a, c in zip(arguments, self._own, strict=True)]
            for control in controls:  # the script may write into its arguments
                control.update(control.control)
                tape.watch(control.control)
            with stop_annotating(), PETSc.Log.Event("ipprox taping"):
                continue_annotation()
                try:
                    for own, argument in zip(self._own, arguments, strict=True):
                        if isinstance(own, ShapeControl):
                            own.deform(argument)
                    returned = self.script(*arguments)
                except Exception as error:
                    error.add_note("A ScriptFunctional runs its script with annotation on.")
                    raise
                finally:
                    tape.put_meshes_back()
                J, constraints, regularizer = _unpacked(returned)
            functional = ReducedFunctional(J, controls, scale=self.scale, tape=tape)
            yield Recording(functional, constraints, regularizer)

    def forget(self) -> None:
        """Let go of the last tape."""
        self._latest = self._derivatives = None

    def move_to(self, values: Sequence[Any]) -> None:
        """Make ``values`` the controls, without running the script."""
        self.forget()
        for control, value in zip(self._own, values, strict=True):
            control.update(_copy(control, value))

    def _recorded(self) -> Recording:
        """The run at the controls as they are now."""
        values = [control.tape_value() for control in self._own]
        if self._latest is not None:
            vector, latest = self.vector(), self._latest.functional
            taped = vector.flatten([control.tape_value() for control in latest.controls])
            if latest.scale == self.scale and same(self.ranks, vector.start, taped):
                return self._latest
        self._latest, self._derivatives = self.record(values), None
        return self._latest

    @no_annotations
    def __call__(self, values: Any) -> AdjFloat:
        """Run the script, and return its objective without the regularizer."""
        recording = self.record(Enlist(values))
        self.move_to(Enlist(values))
        self._latest = recording
        return AdjFloat(self.scale * float(recording.functional.functional))

    def _differentiable(self) -> BarrierReducedFunctional:
        recording = self._recorded()
        if self._derivatives is None:
            self._derivatives = BarrierReducedFunctional(recording.functional, [], nu=0.0)
        return self._derivatives

    @no_annotations
    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> Any:
        """The derivative (dual) at the last control, or its Riesz representative (primal)."""
        return self._own.delist(self._differentiable().derivative(adj_input, apply_riesz))

    @no_annotations
    def tlm(self, m_dot: Any) -> AdjFloat:
        """The derivative along the primal direction ``m_dot``."""
        return self._differentiable().tlm(m_dot)

    @no_annotations
    def hessian(
        self,
        m_dot: Any,
        hessian_input: float | None = None,
        evaluate_tlm: bool = True,
        apply_riesz: bool = False,
    ) -> Any:
        """The Hessian's action (dual) on the primal ``m_dot``, or its Riesz representative."""
        actions = self._differentiable().hessian(m_dot, hessian_input, evaluate_tlm, apply_riesz)
        return self._own.delist(actions)


@no_annotations
def _as_control(given: Any) -> Control:
    if isinstance(given, Control):
        control = given
    elif isinstance(given, Field | Real):
        holder = given if isinstance(given, Field | AdjFloat) else AdjFloat(given)
        # A variable of its own keeps the control apart from any tape of the user's.
        control = Control(holder)
        control.block_variable = BlockVariable(holder)
        control.update(holder)
    if not isinstance(given, Control | Field | Real) or not isinstance(
        control.control, Field | float
    ):
        kind = type(getattr(given, "control", given)).__name__
        raise TypeError(
            f"A control of type {kind} is not supported. Use a Function (on the 'R' space for a "
            "constant) or a float."
        )
    return control


def _copy(control: Control, value: Any) -> Any:
    """A new object like the control's own, that has ``value``."""
    own = control.control
    if isinstance(own, float):
        return AdjFloat(float(value))
    if not isinstance(value, Field) or value.function_space() != own.function_space():
        raise TypeError(f"The value for the control {own.name()} must be a Function in its space.")
    copy = write(fd.Function(own.function_space()), read(value))
    copy.rename(own.name())
    return copy


def _unpacked(returned: Any) -> tuple[AdjFloat, list[Any], Any]:
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    if not (1 <= len(parts) <= 3 and isinstance(parts[0], Real)):
        kinds = ", ".join(type(part).__name__ for part in parts)
        raise TypeError(
            "The script must return J, (J, constraints) or (J, constraints, regularizer), where "
            f"J is a scalar such as assemble(form), but it returned ({kinds})."
        )
    J, constraints, regularizer = parts + [None] * (3 - len(parts))
    if not isinstance(J, AdjFloat):
        raise ReplayError(
            "The script returned a plain number, which has no derivative. Return what assemble "
            "gives, or arithmetic on that, without float(), np.sum, the math module or "
            "stop_annotating."
        )
    return J, list(flatten_constraints(constraints)), regularizer
