"""``sample_mean``, ``cvar`` and ``worst_case``."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, get_working_tape

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...evaluation.graph.failures import roll_call
from ...evaluation.nodes.measures import Measure
from ..script.measure_block import MeasureBlock

#: A cap that no weight reaches, as the weights add up to one.
_NO_CAP = 2.0


def sample_mean(
    values: Iterable[float],
    weights: Iterable[float] | None = None,
    *,
    ensemble: fd.Ensemble | None = None,
) -> AdjFloat:
    r"""The mean :math:`\sum_i w_i v_i / \sum_i w_i`, as a taped float.

    In an objective, :func:`minimize` may work on some of the samples, but certifies them all.

    Parameters
    ----------
    values
        A taped float for each sample, such as what ``assemble`` gives.
    weights
        A fixed number for each, which is not negative. They are equal by default.
    ensemble
        With a Firedrake ``Ensemble``, each member gives its own samples, or none, and gets the
        measure of them all. Every member must make the call.
    """
    return _taped("sample_mean", values, weights, 0.0, ensemble)


def cvar(
    values: Iterable[float],
    level: float,
    weights: Iterable[float] | None = None,
    *,
    ensemble: fd.Ensemble | None = None,
) -> AdjFloat:
    """The conditional value at risk: the mean of the largest ``1 - level`` of the samples.

    They count with their weights, and the one at the threshold counts in part. ``level`` is in
    [0, 1), and 0 gives the mean. The result may be minimised or bounded from above, also in a sum
    with a positive weight. The other arguments are those of :func:`sample_mean`.
    """
    return _taped("cvar", values, weights, level, ensemble)


def worst_case(values: Iterable[float], *, ensemble: fd.Ensemble | None = None) -> AdjFloat:
    """The largest of ``values``. It is used like :func:`cvar`."""
    return _taped("worst_case", values, None, 0.0, ensemble)


def _taped(name: str, values: Any, weights: Any, level: Any, ensemble: Any) -> AdjFloat:
    if not isinstance(ensemble, fd.Ensemble | None):
        raise TypeError(f"ensemble= of {name} must be a Firedrake Ensemble, but got {ensemble!r}.")
    if ensemble:
        roll_call(Ranks(ensemble.global_comm))
    # Each member judges what all have given, so that all raise or none.
    try:
        values = _numbers(name, "values", values)
        weights = None if weights is None else _numbers(name, "weights", weights)
        own: Any = name, _level(level), np.array(values, float), _weights(name, weights, values)
    except (TypeError, ValueError) as error:
        own = error
    members = ensemble.ensemble_comm.allgather(own) if ensemble else [own]
    for each in members:
        if isinstance(each, Exception):
            raise each
    names, levels, lists, given = zip(*members, strict=True)
    if len(set(names)) > 1 or len(set(levels)) > 1:
        raise ValueError(
            f"The members call {names} with the levels {levels}. All must make the same calls."
        )
    taped, masses = np.concatenate(lists), _joined(name, lists, given)
    caps = np.minimum(masses / masses.sum() / (1 - levels[0]), _NO_CAP)
    start = sum(map(len, lists[: ensemble.ensemble_comm.rank])) if ensemble else 0
    measure = Measure(
        name,
        np.full(len(caps), _NO_CAP) if name == "worst_case" else caps,
        start + np.arange(len(values)),
        spans=bool(ensemble),
    )
    result = AdjFloat(measure(taped))
    if annotate_tape():
        inputs = [each if isinstance(each, AdjFloat) else AdjFloat(each) for each in values]
        get_working_tape().add_block(block := MeasureBlock(measure, inputs, taped, ensemble))
        block.weights = [each.block_variable for each in weights or () if type(each) is AdjFloat]
        block.add_output(result.block_variable)
    return result


def _numbers(name: str, argument: str, given: Any) -> list[Any]:
    listed = isinstance(given, list | tuple | np.ndarray) or not hasattr(given, "ufl_operands")
    if not (listed and isinstance(given, Iterable)) or isinstance(given, dict | set):
        raise TypeError(
            f"The {argument} of {name} must be a list with a number for each sample, but got a "
            f"{type(given).__name__}."
        )
    for each in (numbers := list(given)):
        if not isinstance(each, Real):
            remedy = (
                "Give numbers." if argument == "weights" else "Give what assemble(form) returns."
            )
            raise TypeError(f"One of the {argument} of {name} is a {type(each).__name__}. {remedy}")
    return numbers


def _level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 <= float(level) < 1):
        raise ValueError(
            f"The level of cvar must be in [0, 1), but got {level!r}. 0.9 is the mean of the worst "
            "tenth; for the largest value, use worst_case."
        )
    return float(level)


def _weights(name: str, given: Any, values: list[Any]) -> Array | None:
    if given is None:
        return None
    weights = np.array(given, float)
    if len(weights) != len(values):
        raise ValueError(
            f"{name} has {len(weights)} weights for {len(values)} values. Give one for each."
        )
    if len(bad := weights[~(np.isfinite(weights) & (weights >= 0))]):
        raise ValueError(
            f"The weights of {name} must be finite and not negative, but one is {bad[0]}. Write a "
            "sum with negative weights by plain arithmetic."
        )
    return weights


def _joined(name: str, lists: Any, weights: Any) -> Array:
    """The weights of all members."""
    given = [each for values, each in zip(lists, weights, strict=True) if len(values)]
    if not given:
        raise ValueError(f"The list of values of {name} is empty. Give at least one sample.")
    if all(each is None for each in given):
        return np.ones(sum(map(len, lists)))
    if any(each is None for each in given):
        raise ValueError(f"Only some members give weights to {name}. Give them on all, or on none.")
    if not (joined := np.concatenate(given)).any():
        raise ValueError(f"All weights of {name} are zero. Give at least one a positive value.")
    return joined
