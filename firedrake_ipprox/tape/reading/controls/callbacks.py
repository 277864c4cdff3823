"""The callbacks that a ``ReducedFunctional`` was built with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyadjoint import AdjFloat
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.failures import together
from ...evaluation.graph.node import State
from ...evaluation.graph.problem import join
from ...upstream.internals import is_default_callback
from .vector import Controls


class Listener:
    """Calls a functional's evaluation and derivative callbacks as pyadjoint would.

    ``publish`` first puts a state on the tape, where a callback may look for it.
    """

    def __init__(
        self,
        functional: AbstractReducedFunctional,
        controls: Controls,
        publish: Callable[[State], None],
    ):
        self.functional, self.controls, self.publish = functional, controls, publish

    def _given(self, name: str) -> Any:
        callback = getattr(self.functional, name)
        # pyadjoint implements derivative_components in these two callbacks.
        taken = self.functional.derivative_components and name.startswith("derivative")
        return None if taken or is_default_callback(callback) else callback

    @property
    def has_callbacks(self) -> bool:
        kinds = (f"{kind}_cb_{time}" for kind in ("eval", "derivative") for time in ("pre", "post"))
        return any(map(self._given, kinds))

    def _values(self, state: State) -> list[Any]:
        return self.controls.primal(join(self.controls.variables, state))

    def _call(self, callback: Callable[..., Any], *args: Any) -> Any:
        return together(self.controls.ranks, lambda: callback(*args))

    def before_evaluation(self, state: State) -> None:
        if callback := self._given("eval_cb_pre"):
            self._call(callback, self.functional.controls.delist(self._values(state)))

    def after_evaluation(self, state: State, value: float) -> None:
        if callback := self._given("eval_cb_post"):
            self.publish(state)
            self._call(
                callback, AdjFloat(value), self.functional.controls.delist(self._values(state))
            )

    def derivative(self, state: State, value: float, compute: Callable[[], Array]) -> Array:
        if callback := self._given("derivative_cb_pre"):
            self._call(callback, self.functional.controls)
        derivative = compute()
        if callback := self._given("derivative_cb_post"):
            self.publish(state)
            duals = self.controls.dual(derivative)
            returned = self._call(callback, AdjFloat(value), duals, self._values(state))
            derivative = self.controls.flatten(duals if returned is None else Enlist(returned))
        return derivative
