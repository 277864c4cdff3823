"""A solve as the script runs it: Firedrake's solver, on the user's own forms and Functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from pyadjoint import AdjFloat

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.forms.templates import holding, is_constant
from ...evaluation.graph.failures import together
from ...evaluation.graph.node import Node, State
from ...evaluation.graph.variables import Variable, read, shared
from ...evaluation.nodes.solve import ScriptSolver
from ...evaluation.solvers.linear import SolverSetup
from ...upstream import internals
from ...upstream.types import Holder
from ..script.solve_blocks import callbacks, jacobian_data, matrices
from ..script.transcript import Statement

_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx", "options_prefix")
#: How many solvers are kept: of the script's solver objects, and of its calls of ``solve``.
_KEPT = {True: 16, False: 1}
_FACTORISED = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER,
    "mat_mumps_icntl_24": 1,
}
_REASON = PETSc.SNES.ConvergedReason


class _Solver:
    """A solver like that of ``statement``; if ``factorised``, with LU as its linear solver."""

    def __init__(self, statement: Statement, factorised: bool = False) -> None:
        block, solved = statement.block, statement.solved
        assert solved is not None
        given, own = block.forward_kwargs, internals.has_own_solver(block)
        #: A condition's float cannot be changed, so a Constant stands for it.
        self._floats: dict[int, fd.Constant] = {}
        bcs = [self._condition(bc) for bc in block.bcs]
        (J, Jp), parameters = matrices(block), solved.parameters
        options = {
            "form_compiler_parameters": dict(solved.compiler),
            "restrict": given.get("restrict", False),
        }
        kind = fd.NonlinearVariationalSolver
        if len(block.lhs.arguments()) == 2:
            problem = fd.LinearVariationalProblem(
                block.lhs, block.rhs, block.func, bcs, Jp, **options
            )
            kind = fd.LinearVariationalSolver
        else:
            bcs = [] if isinstance(J, fd.MatrixBase) else bcs
            problem = fd.NonlinearVariationalProblem(
                block.lhs, block.func, bcs, J, Jp, given.get("objective"), **options
            )
        if own:
            parameters = internals.solver_options(block)
            internals.copy_linearity(block, problem)
        if factorised:
            parameters = {k: v for k, v in parameters.items() if k.startswith("snes_")}
            parameters |= _FACTORISED
        names = (*_KEYWORDS, "pre_apply_bcs", *callbacks(block))
        keywords = {name: given[name] for name in names if name in given}
        self.solver = kind(problem, solver_parameters=parameters, **keywords)
        self._matrix = jacobian_data(block) if internals.keeps_jacobian(block) else []
        self._assembled: list[Array | None] = []

    def _condition(self, bc: Any) -> Any:
        value = internals.bc_value(bc) if isinstance(bc, fd.DirichletBC) else None
        if not isinstance(value, AdjFloat):
            return bc
        return internals.bc_with(bc, self._floats.setdefault(id(value), fd.Constant(0.0)))

    def renew(self, values: Mapping[Holder, Array], floats: Mapping[int, float]) -> None:
        """Take the ``floats``, and drop a constant Jacobian if what it is made of has changed."""
        for key, number in floats.items():
            self._floats[key].assign(number)
        now = [values.get(holder) for holder in self._matrix]
        if list(map(id, now)) != list(map(id, self._assembled)):
            internals.invalidate_jacobian(self.solver)
        self._assembled = now


class Solvers:
    """Keeps the latest solvers, as the script keeps its own from one time step to the next."""

    def __init__(self) -> None:
        self._kept: dict[bool, dict[Any, _Solver]] = {True: {}, False: {}}
        #: The solver objects that work only with a factorisation in place of their own choice.
        self.factorised: set[int] = set()

    def of(self, statement: Statement) -> _Solver:
        own = internals.has_own_solver(statement.block)
        name = internals.solver_identity(statement.block) if own else id(statement)
        kept, factorised = self._kept[own], name in self.factorised
        solver = kept.pop((name, factorised), None)
        while len(kept) >= _KEPT[own]:
            del kept[next(iter(kept))]
        # With restrict=True, a solver has its own copy of the boundary values that it was built at.
        if solver is None or not own and statement.block.forward_kwargs.get("restrict"):
            solver = _Solver(statement, factorised)
        kept[name, factorised] = solver
        return solver

    def close(self) -> None:
        for kept in self._kept.values():
            kept.clear()


class ScriptedSolve(ScriptSolver):
    """Runs ``statement`` from ``start``, while the script's objects hold the ``given`` values.

    ``detour`` has the nodes that lead from the model's variables to the solver's aids.
    """

    def __init__(
        self,
        statement: Statement,
        given: list[tuple[Holder, Variable]],
        start: Variable,
        output: Variable,
        solvers: Solvers,
    ) -> None:
        self.statement, self.start, self.output = statement, start, output
        self._given, self._solvers = given, solvers
        self.inputs = [start, *(variable for _, variable in given)]
        self.detour: list[Node] = []
        self.callbacks = callbacks(statement.block)
        assert statement.solved is not None
        self.steps, self._parameters = statement.solved.steps, statement.solved.parameters
        self._setup = SolverSetup(None, self._parameters, {}, "", self.steps > 0)
        self._by_absolute_tolerance = False

    def prepare(self, state: State) -> None:
        for node in self.detour:
            if node.outputs[0] not in state:
                node.rerun(state)

    def forward(self, state: State) -> None:
        state[self.output] = self.solution(state)

    def solution(self, state: State, guess: Array | None = None) -> Array:
        """What the script's solver finds from ``guess``, or else from the script's own."""
        self.prepare(state)
        block, ranks = self.statement.block, self.output.ranks
        values, floats = {}, {}
        for holder, variable in self._given:
            if isinstance(holder, float):
                floats[id(holder)] = shared(ranks, state[variable])
            elif is_constant(holder) and variable.shape is None:
                values[holder] = ranks.comm.bcast(state[variable])
            else:
                values[holder.coordinates if variable.mesh else holder] = state[variable]
        values[block.func] = state[self.start] if guess is None else guess
        with holding(list(values.items())):
            solver = self._solvers.of(self.statement)
            solver.renew(values, floats)
            try:
                together(ranks, solver.solver.solve)
            except (EvaluationError, PETSc.Error) as error:
                if not self._lacks_its_preconditioner(solver):
                    raise EvaluationError(f"in the statement {self.statement}, {error}") from error
                self._solvers.factorised.add(internals.solver_identity(block))
                return self.solution(state, guess)
            solution = read(block.func)
        snes = solver.solver.snes
        self._by_absolute_tolerance = (
            snes.reason == _REASON.CONVERGED_FNORM_ABS
            or snes.ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_ATOL
        )
        return solution

    def _lacks_its_preconditioner(self, solver: _Solver) -> bool:
        """Whether a failure may be for want of a solver object's ``Jp``, which is not taped."""
        block = self.statement.block
        if not internals.has_own_solver(block) or self._setup.direct:
            return False
        linear = solver.solver.snes.reason in (0, _REASON.DIVERGED_LINEAR_SOLVE)
        limited = "ksp_max_it" in self._parameters and len(block.function_space) == 1
        return linear and not (limited or self.is_factorised)

    @property
    def is_factorised(self) -> bool:
        """Whether LU has had to stand in for the script's linear solver."""
        block = self.statement.block
        own = internals.has_own_solver(block)
        return own and internals.solver_identity(block) in self._solvers.factorised

    def close(self) -> None:
        self._solvers.close()

    @property
    def is_blunt(self) -> bool:
        return any(float(self._parameters.get(k, 0)) > 1e-12 for k in ("snes_atol", "ksp_atol"))

    def fault(self) -> str:
        subject = f"The solver of the statement {self.statement}"
        if self.callbacks:
            return (
                f"{subject} has a {self.callbacks[0]}, and the tape misses what that changes. Put "
                "the change into the form."
            )
        tight = all(float(self._parameters.get(k, 0)) <= 1e-6 for k in ("snes_rtol", "ksp_rtol"))
        if tight and self.statement.block.forward_kwargs.get("nullspace") is not None:
            return (
                f"{subject} leaves an arbitrary part in the nullspace. Subtract the mean from what "
                "the objective reads; with MUMPS, 'mat_mumps_icntl_24': 1 is enough."
            )
        if self.steps == 1 and self._setup.single_pass:
            return (
                f"{subject} stops after one pass, which does not solve its equation. Let it "
                "converge, with ksp_type 'gmres' and the default ksp_convergence_test. For a "
                "lumped mass matrix, put a lumped rule in the form, as dx(scheme='KMV', degree=1)."
            )
        if self._parameters.get("snes_convergence_test") == "skip":
            return (
                f"{subject} stops after a fixed number of steps, which are not those of plain "
                "Newton with exact linear solves. Let it converge."
            )
        if self._by_absolute_tolerance:
            return (
                f"{subject} stops at an absolute tolerance that is large in the units of its "
                "equation. Lower snes_atol and ksp_atol."
            )
        return f"{subject} stops too early. Tighten snes_rtol and ksp_rtol."
