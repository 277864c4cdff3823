"""Which equation a solve block stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import petsctools
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock, ProjectBlock
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_base_form_operators

from ...evaluation.forms.quadrature_rules import share_rules
from ...evaluation.forms.templates import Unreadable, Weight, functions_in, summands, terminals
from ...upstream import internals
from ...upstream.types import Holder, Symbolic


@dataclass(frozen=True)
class Solved:
    """``forms`` as :class:`Equation` takes them, plus weighted Cofunctions as ``loads``.

    The script takes so many Newton ``steps``, or for 0 as many as it needs. They are
    ``lagged`` if the result depends on the unknown's value before them.
    """

    forms: tuple[ufl.Form, ...]
    loads: tuple[tuple[Weight, ufl.BaseForm], ...]
    parameters: dict[str, Any]
    compiler: dict[str, Any]
    steps: int
    lagged: bool = False
    #: Why the equation cannot be read, if it cannot.
    obstacle: str = ""


def solver_parameters(block: GenericSolveBlock) -> dict[str, Any]:
    """A solve block's flat parameters, with what the command line adds under its prefix."""
    parameters = petsctools.flatten_parameters(block.forward_kwargs.get("solver_parameters") or {})
    if prefix := block.forward_kwargs.get("options_prefix"):
        parameters.update(PETSc.Options(prefix.rstrip("_") + "_").getAll())
    return dict(parameters)


def callbacks(block: GenericSolveBlock) -> list[str]:
    """The names of the callbacks that a solver was given."""
    given = block.forward_kwargs
    return [key for key in given if key.endswith("_callback") and given[key] is not None]


def matrices(block: GenericSolveBlock) -> tuple[Any, Any]:
    """The Jacobian and the preconditioning form, as far as they were given and are known."""
    given = block.forward_kwargs
    if not internals.has_own_solver(block):
        return given.get("J"), given.get("Jp")
    return block.problem_J, internals.preconditioning_form(block)


def jacobian_data(block: GenericSolveBlock) -> list[Holder]:
    """The Functions and Constants that a given Jacobian depends on, the unknown aside."""
    jacobian = matrices(block)[0]
    holders = terminals(expand_derivatives(jacobian)) if isinstance(jacobian, ufl.Form) else []
    return [holder for holder in holders if holder is not block.func]


def _steps(block: GenericSolveBlock, parameters: dict[str, Any]) -> int:
    if internals.has_own_solver(block):
        default = internals.solver_options(block)["snes_type"]
    else:
        default = "ksponly" if len(block.lhs.arguments()) == 2 else "newtonls"
    if parameters.get("snes_type", default) == "ksponly":
        return 1
    fixed = parameters.get("snes_convergence_test") == "skip"
    return int(parameters.get("snes_max_it", 50)) if fixed else 0


def _apart(form: Symbolic, sign: float) -> tuple[list[ufl.Form], list[tuple[Weight, ufl.BaseForm]]]:
    """The integrals of a form as none or one Form, and its other terms times ``sign``."""
    forms, loads = [], []
    for weight, term in summands(form):
        if not isinstance(term, ufl.Form):
            loads.append((sign * weight, term))
        elif extract_base_form_operators(term):
            raise Unreadable("a form holds an interpolation or an external operator")
        else:
            forms.append(term if weight == 1 else weight * term)
    return [sum(forms[1:], forms[0])] if forms else [], loads


class SolveBlocks:
    """Parses solve blocks. Those of a loop share the dearer answers."""

    def __init__(self) -> None:
        self._lagged: dict[Any, bool] = {}

    def parse(self, block: GenericSolveBlock) -> Solved:
        parameters = solver_parameters(block)
        given = block.forward_kwargs.get("form_compiler_parameters") or {}
        compiler = (
            internals.compiler_parameters(block) if internals.has_own_solver(block) else given
        )
        solved = Solved((), (), parameters, dict(compiler), _steps(block, parameters))
        try:
            solved = self._with_forms(block, solved)
        except Unreadable as error:
            sides = [side for side in (block.lhs, block.rhs) if isinstance(side, ufl.BaseForm)]
            matrix = getattr(block, "problem_J", None)
            doubtful = sides if matrix is None else [matrix]
            lagged = bool(solved.steps) and any(block.func in f.coefficients() for f in doubtful)
            return replace(solved, lagged=lagged, obstacle=str(error))
        if any(not isinstance(bc, fd.DirichletBC) for bc in block.bcs):
            return replace(solved, obstacle="a solve has an EquationBC")
        if "post_jacobian_callback" in callbacks(block):
            return replace(solved, obstacle="a solver's callback may change its Jacobian")
        return solved

    def _with_forms(self, block: GenericSolveBlock, solved: Solved) -> Solved:
        if not isinstance(block.lhs, ufl.BaseForm):
            raise Unreadable(f"a form is a {type(block.lhs).__name__}")
        (left, own), (right, given) = _apart(block.lhs, 1.0), _apart(block.rhs, -1.0)
        if any(block.func in terminals(term) for _, term in (*own, *given)):
            raise Unreadable("the unknown is in a term that is no integral")
        if not left:
            raise Unreadable("an equation has no integrals")
        solved = replace(solved, forms=(*left, *right), loads=(*own, *given))
        if not solved.steps:
            return solved
        y, (form,) = block.func, left
        matrix = form
        if len(form.arguments()) == 1:
            matrix = matrices(block)[0]
            matrix = getattr(matrix, "a", matrix) or fd.derivative(form, y)
            if not isinstance(matrix, ufl.Form):  # the derivative of a sum with Cofunctions
                (matrix,), _ = _apart(expand_derivatives(matrix), 1.0)
        forms = (*left, *right, matrix)
        places = [f.coefficients().index(y) if y in f.coefficients() else None for f in forms]
        key = (type(block), *(f.signature() for f in forms), *places)
        if key not in self._lagged:
            self._lagged[key] = _is_lagged(block, solved, matrix)
        if self._lagged[key] and matrix is not form:
            solved = replace(solved, forms=(form, matrix))
        return replace(solved, lagged=self._lagged[key])


def _is_lagged(block: GenericSolveBlock, solved: Solved, matrix: ufl.Form) -> bool:
    """Whether the step ``y0 - J(y0)^{-1} F(y0)`` depends on ``y0``."""
    y, residual = block.func, solved.forms[0]
    if residual is matrix:
        if any(y in form.coefficients() for form in solved.forms):
            return True
        residual = sum((-L for L in solved.forms[1:]), fd.action(matrix, y))
    elif y in functions_in(expand_derivatives(matrix)):
        return True
    elif internals.has_own_solver(block) and internals.is_linear_problem(block):
        # The residual is a(y) - L, and the sum keeps their integrals apart.
        with_unknown = sum(y in functions_in(integral) for integral in residual.integrals())
        if with_unknown != len(fd.action(matrix, y).integrals()):
            return True
    elif matrix.signature() != fd.derivative(residual, y).signature():
        return True
    one_rule = isinstance(block, ProjectBlock) or "quadrature_degree" in solved.compiler
    return not (one_rule or share_rules(matrix, residual))
