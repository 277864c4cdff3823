"""Terms of a form that have no derivative somewhere, named for a run that has stalled."""

from __future__ import annotations

from collections.abc import Iterator

import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.domain import extract_unique_domain

from ...upstream.types import Expr
from .templates import Compiled

_EXACT = "as regularizer="
_KINKS = {
    ufl.classes.Abs: ("abs", f"give L1Norm(weight) or L1Norm(weight, of=q) {_EXACT}"),
    ufl.classes.Sqrt: ("sqrt", f"give GroupL2Norm(weight) or TotalVariation(weight) {_EXACT}"),
    ufl.classes.MaxValue: ("max_value", "use bounds=, a StateConstraint or L1Norm(weight, of=q)"),
    ufl.classes.MinValue: ("min_value", "use bounds=, a StateConstraint or L1Norm(weight, of=q)"),
    ufl.classes.Conditional: ("conditional", "use a smooth switch such as tanh"),
}


def _is_smoothed(term: Expr) -> bool:
    """Whether a term is a power above one, or the root of something plus a constant."""
    operands = term.ufl_operands
    if isinstance(term, ufl.classes.Power):
        return isinstance(operands[1], ufl.classes.RealValue) and float(operands[1]) > 1
    if isinstance(term, ufl.classes.Sqrt) and isinstance(operands[0], ufl.classes.Sum):
        return not all(map(extract_coefficients, operands[0].ufl_operands))
    return False


def kinks(compiled: Compiled) -> Iterator[tuple[str, str]]:
    """The name and the remedy of each nonsmooth term whose argument depends on the control."""
    form, slots = compiled.form, compiled.slots
    active = {slots.holders[k] for k in slots.active}
    if isinstance(form, ufl.Form):
        waiting = [integral.integrand() for integral in form.integrals()]
    else:
        waiting = list(form.ufl_operands)
    seen = set()
    while waiting:
        term = waiting.pop()
        if term in seen or _is_smoothed(term):
            continue
        seen.add(term)
        waiting += term.ufl_operands
        if type(term) in _KINKS:
            switch = term.ufl_operands[0] if isinstance(term, ufl.classes.Conditional) else term
            places = map(extract_unique_domain, extract_type(switch, ufl.classes.GeometricQuantity))
            if not active.isdisjoint((*extract_coefficients(switch), *places)):
                yield _KINKS[type(term)]
