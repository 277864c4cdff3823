"""A problem whose objective has a ``sample_mean``, and the problems on its subsamples."""

from __future__ import annotations

from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.protocol import Problem

from .evaluation.graph.problem import GraphProblem
from .kkt.choice import AssembledProblem
from .reading.samples.draws import PARTS, Draws


class DrawnProblem(AssembledProblem):
    """Its subsamples share its nodes, and so their factorisations and initial guesses."""

    def offer_subsamples(self, draws: Draws, options: Options) -> None:
        self._draws, self._options = draws, options
        self._parts: dict[float, list[Problem]] = {}
        self.samples = draws.drawn(self.nodes, 1.0, None)[1]

    def _fill(self, kind: type[GraphProblem], share: float, part: int | None) -> GraphProblem:
        nodes, size = self._draws.drawn(self.nodes, share, part)
        problem = kind(self.graph._replace(nodes=nodes))
        problem.samples, problem.storage, problem.whole = size, self.storage, self.whole
        return problem

    def subsample(self, share: float) -> Problem:
        problem = self._fill(AssembledProblem, share, None)
        assert isinstance(problem, AssembledProblem)
        problem.configure(self._options)
        return problem

    def parts(self, share: float) -> list[Problem]:
        if share not in self._parts:
            self._parts[share] = [self._fill(GraphProblem, share, k) for k in range(PARTS)]
        return self._parts[share]
