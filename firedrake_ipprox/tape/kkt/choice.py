"""Which preconditioners a model offers, and which of them is used.

The control block serves while conjugate gradients are short. Then comes the cheapest
solver of the KKT system, by its work so far, and the next if that fails. A new one
subclasses ``KKTSolver`` and is added in ``configure``.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.protocol import KKTSolver, Sigma
from firedrake_ipprox.core.problem.ranks import Array, Operator

from ..evaluation.forms.kinks import kinks
from ..evaluation.graph.memory import opened
from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.problem import GraphProblem
from ..evaluation.nodes.explicit import TemplateNode
from ..evaluation.solvers.linear import REFINED
from ..evaluation.solvers.packages import has_package
from .control_block import ControlBlock
from .factors import KKTFactors
from .feedback import KKTFeedback
from .multigrid import KKTMultigrid
from .system import System
from .work import Work

#: What the KKT factors may take on a rank.
_KKT_BYTES = 4e9
#: Hessian actions that are always spent first, as a KKT solver needs a few of its own.
_LEAST_COST = 8
#: A solver with a larger tolerance than this leaves errors that can stall a run.
_LOOSE = 1e-6
#: What tangents and adjoints may leave of their residuals at most.
_ROUGH = 1e-3


class AssembledProblem(GraphProblem):
    """A graph whose nodes have matrices, from which preconditioners can be built."""

    def configure(self, options: Options) -> None:
        kept = [n for n in self.nodes if isinstance(n, MatrixNode) and n.keeps]
        self._system = System(
            kept, self.controls, self.quantities, options.options_prefix, self.storage, self.team
        )
        self._anywhere = self.team.everyone.any
        self._work = Work(self._system)
        self.solves = self._system.solves
        read = not self._anywhere([not isinstance(n, MatrixNode) for n in opened(self.nodes)])
        self.trusted = read and self.team.additive
        loose = any(node.equation.setting.tolerance > _LOOSE for node in self.solves)
        self.loose = self._anywhere(loose and options.model == "tape")
        self._controls, self._insisted = ControlBlock(self._system), options.wanted_solver
        self._offers: list[KKTSolver] = []
        reasons = []
        makers = {
            "factorisation": self._factors,
            "feedback": self._feedback,
            "multigrid": self._multigrid,
        }
        for name, make in makers.items():
            if options.allows(name):
                made = self._unfit(options, read) or make()
                if isinstance(made, str):
                    reasons.append(made)
                else:
                    self._offers.append(made)
        # A block that pyadjoint runs, and the option that asks for that, speak for themselves.
        # A shape rarely needs a KKT solver.
        quiet = not read or options.model == "tape" or self._system.moves_a_mesh
        self._reasons = [] if quiet and not self._insisted else list(dict.fromkeys(reasons))

    def _unfit(self, options: Options, read: bool) -> str:
        """Why there can be no KKT system, if so."""
        if not read or options.model == "tape":
            return "pyadjoint or the script's own solvers run a part of the model"
        if self._anywhere(len(self._system.nodes) < len(self.nodes)):
            return "the model's matrices do not fit in options['memory']"
        return ""

    def _factors(self) -> KKTSolver | str:
        if self._anywhere([not node.equation.setting.setup.direct for node in self.solves]):
            return "a state equation has an iterative solver"
        if not has_package("mumps"):
            return "PETSc has no MUMPS"
        factors = KKTFactors(self._system)
        fits = self._insisted or factors.bytes < _KKT_BYTES * self.team.everyone.size
        return factors if fits else "its factors would take too much memory"

    def _unsuited(self) -> str:
        """Why no iteration on the KKT system can work, or would beat the control block."""
        if self._system.moves_a_mesh:
            return "feedback and multigrid need a control that is a source, and not a shape"
        if not self.team.additive:
            return "feedback and multigrid need the plain sum of the members' objectives"
        if not self._system.is_sparse():
            return "feedback and multigrid need controls that are fields and act on few solves"
        if self._anywhere(bool(self._system.direct - {*self.controls})) and not self._insisted:
            return "feedback and multigrid are slow with a norm or a bound on the control's slope"
        return ""

    def _feedback(self) -> KKTSolver | str:
        return self._unsuited() or KKTFeedback(self._system, self._work, self._controls)

    def _multigrid(self) -> KKTSolver | str:
        given = {name for node in self.solves for name in node.equation.setting.setup.keywords}
        if self._anywhere("nullspace" in given or "near_nullspace" in given and not self._insisted):
            return "a state equation has a nullspace, or a near one, which multigrid would lose"
        return self._unsuited() or KKTMultigrid(self._system, self._work)

    @contextmanager
    def loosely(self, accuracy: float) -> Iterator[None]:
        # Only a barrier or a penalty on the states magnifies a solve's error.
        stiff = any(each.active and each not in self._system.direct for each in self.quantities)
        for node in self.solves:
            node.accuracy = min(max(accuracy, REFINED), _ROUGH) if stiff else _ROUGH
        try:
            yield
        finally:
            for node in self.solves:
                node.accuracy = REFINED

    def kkt_solver(self) -> tuple[KKTSolver, float] | None:
        for failed in [each for each in self._offers if each.failed]:
            failed.close()
            self._offers.remove(failed)
            self._reasons.append(f"the {failed.name} does not work on this problem")
        if not self._offers:
            return None
        self._linearise()
        budget = self.storage.budget * self.team.everyone.size
        cheapest = min(self._offers, key=lambda each: (each.bytes > budget, each.work()))
        cost = cheapest.work() / self._work.hessian_action(self._controls.smoothed)
        return cheapest, 0.0 if self._insisted else _LEAST_COST + cost

    def prepare(self, solver: KKTSolver, sigma: Sigma, floor: Array, free: Array) -> bool:
        if isinstance(solver, KKTFactors):
            self._controls.release()
        return super().prepare(solver, sigma, floor, free)

    def obstacle(self) -> str:
        if self._offers or not self._reasons:
            return ""
        return (
            "Newton steps have no preconditioner for their KKT system, and may take many more "
            f"solves, as {', and '.join(self._reasons)}."
        )

    @PETSc.Log.EventDecorator("ipprox preconditioner set-up")
    def preconditioner(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator | None:
        self._linearise()
        return self._controls.inverse(sigma, floor, free)

    def kinks(self) -> str:
        found = {
            kink
            for node in opened(self.nodes)
            if isinstance(node, TemplateNode) and node.output.active
            for kink in kinks(node.template.value)
        }
        found = {kink for each in self.team.everyone.comm.allgather(found) for kink in each}
        return ". ".join(
            f"The functional or a constraint has {name}(...) of something that depends on the "
            f"control, which may be at its kink. Take it out, and {remedy}"
            for name, remedy in sorted(found)
        )

    def close(self) -> None:
        super().close()
        self.release()

    def release(self) -> None:
        self._controls.close()
        for each in self._offers:
            each.close()
