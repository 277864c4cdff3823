"""Fixing the quadrature rule of each integral, so that derivatives are those of the value.

UFL estimates a degree for every form that it is given. Unless the integrand is a
polynomial, a derivative then gets another rule than the form that it came from.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

#: A degree, or one for each direction of a product cell.
Degree = int | tuple[int, ...]
#: For the integrals that are compiled as one: the degree by subdomain.
Estimates = dict[Any, dict[Any, Degree]]

_EVERYWHERE = "everywhere"


def _varies(expression: Expr) -> bool:
    """Whether an expression changes within a cell."""
    terminals = traverse_unique_terminals(expression)
    plain = ufl.classes.MultiIndex | ufl.classes.Label | ufl.classes.ConstantValue
    return not all(isinstance(t, plain) or is_cellwise_constant(t) for t in terminals)


def breaks_polynomials(node: Expr) -> tuple[Expr, ...]:
    """The operands in which an operator is not a polynomial."""
    kinds, operands = ufl.classes, node.ufl_operands
    if isinstance(node, kinds.Power):
        whole = isinstance(operands[1], kinds.IntValue) and int(operands[1]) >= 0
        return () if whole else operands
    if isinstance(node, kinds.Division):
        return operands[1:]
    if isinstance(node, kinds.Conditional):
        return operands[:1]
    others = (kinds.MathFunction, kinds.BesselFunction, kinds.Atan2, kinds.Abs, kinds.Inverse)
    return operands if isinstance(node, (*others, kinds.MaxValue, kinds.MinValue)) else ()


def is_exact(integral: ufl.Integral) -> bool:
    """Whether every estimated rule integrates this, and its derivatives, exactly."""
    return all(
        mesh.is_piecewise_linear_simplex_domain() for mesh in extract_domains(integral)
    ) and (
        not any(
            _varies(operand)
            for node in unique_pre_traversal(integral.integrand())
            for operand in breaks_polynomials(node)
        )
    )


def _has_rule(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    return "quadrature_degree" in metadata or not isinstance(
        metadata.get("quadrature_rule", ""), str
    )


def _group(integral: ufl.Integral) -> Any:
    return (
        integral.ufl_domain(),
        integral.integral_type(),
        repr(sorted(integral.metadata().items())),
    )


def _subdomains(integral: ufl.Integral) -> tuple[Any, ...]:
    given = integral.subdomain_id()
    return given if isinstance(given, tuple) else (given,)


def _larger(a: Degree, b: Degree) -> Degree:
    larger = np.maximum(a, b).tolist()
    return tuple(larger) if isinstance(larger, list) else larger


def _estimate(integral: ufl.Integral) -> Degree:
    """That of the integrand plus that of the cell's Jacobian determinant, as in TSFC."""
    total = np.add(
        estimate_total_polynomial_degree(integral), compute_integrand_scaling_factor(integral)[1]
    )
    return tuple(total.tolist()) if total.ndim else int(total)


def _estimates(form: ufl.Form) -> dict[tuple[int, ...], Estimates]:
    """The degrees that Firedrake uses for each block of a form on mixed spaces."""
    blocks = {}
    for indices, block in split_form(form):
        groups: Estimates = defaultdict(dict)
        for integral in (
            expand_derivatives(block).integrals() if isinstance(block, ufl.Form) else ()
        ):
            if not _has_rule(integral):
                degree, group = _estimate(integral), groups[_group(integral)]
                for subdomain in _subdomains(integral):
                    group[subdomain] = _larger(degree, group.get(subdomain, 0))
        # On a marked subdomain, the integrals over the whole are added to its own.
        blocks[indices] = {
            key: {where: _larger(d, group.get(_EVERYWHERE, 0)) for where, d in group.items()}
            for key, group in groups.items()
        }
    return blocks


def _with(integral: ufl.Integral, degree: Degree, **changes: Any) -> ufl.Integral:
    metadata = dict(integral.metadata())
    if (most := metadata.pop("max_quadrature_degree", None)) is not None:
        degree = min(degree, most)
    return integral.reconstruct(metadata={**metadata, "quadrature_degree": degree}, **changes)


def _pinned(integral: ufl.Integral, degrees: Mapping[Any, Degree]) -> list[ufl.Integral]:
    own = [where for where in _subdomains(integral) if where in degrees]
    integrals = [_with(integral, degrees[where], subdomain_id=where) for where in own]
    if own == [_EVERYWHERE] and not is_exact(integral):
        for where, degree in degrees.items():
            if degree != degrees[_EVERYWHERE]:
                integrals.append(_with(integral, degree, subdomain_id=where))
                integrals.append(_with(-integral, degrees[_EVERYWHERE], subdomain_id=where))
    return integrals


def _masked(argument: ufl.Argument, index: int) -> Expr:
    """A mixed argument with zeros outside subspace ``index``."""
    space = argument.function_space()
    if len(space) == 1:
        return argument
    owners = np.repeat(np.arange(len(space)), [part.value_size for part in space])
    return ufl.as_vector([argument[k] if owner == index else 0 for k, owner in enumerate(owners)])


def _has_quadrature_element(form: ufl.Form) -> bool:
    terminals = (*form.arguments(), *form.coefficients())
    return any(
        "Quadrature" in p.ufl_element().family() for t in terminals for p in t.function_space()
    )


def pin(form: ufl.Form, compiler: Mapping[str, Any] | None = None) -> ufl.Form:
    """``form`` with the rules that Firedrake gives it under these form compiler parameters."""
    given = {
        key: value
        for key, value in {**fd.parameters["form_compiler"], **(compiler or {})}.items()
        if "quadrature_" in key and value not in ("auto", "default", None, -1)
    }
    if given:
        form = ufl.Form(
            [i.reconstruct(metadata={**given, **i.metadata()}) for i in form.integrals()]
        )
    if all(_has_rule(i) or is_exact(i) for i in form.integrals()) or _has_quadrature_element(form):
        return form
    blocks, integrals = _estimates(form), []
    for integral in expand_derivatives(form).integrals():
        if _has_rule(integral):
            integrals.append(integral)
            continue
        degrees = {indices: groups.get(_group(integral)) for indices, groups in blocks.items()}
        first, *others = [each for each in degrees.values() if each] or [{}]
        if all(other == first for other in others):
            integrals += _pinned(integral, first)
            continue
        for indices, own in degrees.items():
            masks = {a: _masked(a, k) for a, k in zip(form.arguments(), indices, strict=True)}
            for part in expand_derivatives(ufl.replace(ufl.Form([integral]), masks)).integrals():
                integrals += _pinned(part, own or {})
    return ufl.Form(integrals)


def with_lowest_rules(form: ufl.Form) -> ufl.Form:
    """A pinned ``form`` in which the exact integrals have a rule too, that of their own degree."""
    if _has_quadrature_element(form):
        return form
    return ufl.Form([i if _has_rule(i) else _with(i, _estimate(i)) for i in form.integrals()])


def share_rules(matrix: ufl.Form, residual: ufl.Form) -> bool:
    """Whether a bilinear form is integrated as it is within ``residual``."""
    if all(_has_rule(i) or is_exact(i) for i in matrix.integrals()):
        return True
    theirs = _estimates(residual)
    return all(
        len({*degrees.values(), *theirs[indices[:1]].get(key, {}).values()}) == 1
        for indices, groups in _estimates(matrix).items()
        for key, degrees in groups.items()
    )
