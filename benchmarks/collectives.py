"""The collective MPI calls of one step. Run it on two ranks or more; the counts are alike.

Ours are counted on the communicator that the package uses. PETSc's come from its log, which has
its reductions and gathers, but not those within MUMPS or Firedrake.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import cases
from deblurring import Deblurring
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from larger import Heat, multigrid
from measure import table
from mpi4py import MPI

import firedrake_ipprox
from firedrake_ipprox.core.outer.run import Run
from firedrake_ipprox.core.problem.ranks import Ranks

PACKAGE = f"{Path(firedrake_ipprox.__file__).parent}/"
#: A call belongs to the first part that has one of these files among its callers.
PARTS = {
    "state solvers": ("tape/evaluation/solvers/", "tape/evaluation/nodes/solve.py"),
    "preconditioners": ("tape/kkt/",),
    "sweeps": ("tape/evaluation/",),
    "method": ("",),
}
#: These only pass a call on.
HELPERS = ("core/problem/ranks.py", "core/problem/geometry.py")
KINDS = ("Allgather", "Allgatherv", "Allreduce", "Alltoall", "Barrier", "Bcast", "Exscan", "Gather")

CASES: dict[str, Callable[[], Any]] = {
    "id2, n = 16": lambda: cases.elliptic("id2", 16).solve(),
    "id2, n = 16, L-BFGS": lambda: cases.elliptic("id2", 16).solve(method="lbfgs"),
    "deblurring, n = 16": lambda: Deblurring(16, ("CG", 1)).solve(),
    "multigrid, n = 16": lambda: multigrid(16).solve(),
    "heat, 20 time steps": lambda: Heat(8, 20).solve(),
    "heat, 40 time steps": lambda: Heat(8, 40).solve(),
}


class Call(NamedTuple):
    kind: str
    part: str
    site: str


class Step(NamedTuple):
    """Our ``calls`` in one step, its sweeps, and PETSc's reductions."""

    calls: Counter[Call]
    sweeps: int
    petsc: float


def _call(kind: str) -> Call:
    frame, callers = sys._getframe(), []
    while frame:
        if (path := frame.f_code.co_filename).startswith(PACKAGE):
            callers.append(f"{path.removeprefix(PACKAGE)}: {frame.f_code.co_qualname}")
        frame = frame.f_back
    part = next(name for name, files in PARTS.items() if any(c.startswith(files) for c in callers))
    return Call(kind, part, next((c for c in callers if not c.startswith(HELPERS)), callers[0]))


def counting(comm: MPI.Intracomm, calls: Counter[Call]) -> MPI.Intracomm:
    """``comm``, with each collective call of the package noted in ``calls``."""

    def noted(kind: str) -> Callable[..., Any]:
        def method(self: MPI.Intracomm, *arguments: Any, **keywords: Any) -> Any:
            calls[_call(kind)] += 1
            return getattr(comm, kind)(*arguments, **keywords)

        return method

    kinds = [kind for kind in (*KINDS, *map(str.lower, KINDS)) if hasattr(comm, kind)]
    # petsc4py knows a communicator by the module of its class.
    members = {kind: noted(kind) for kind in kinds} | {"__module__": MPI.Intracomm.__module__}
    return type("Counting", (MPI.Intracomm,), members)(comm)


def steps_of(solve: Callable[[], Any]) -> list[Step]:
    """What each step of ``solve()`` costs, from one iterate to the next."""
    calls, marks = Counter[Call](), list[Step]()
    event, create, record = PETSc.Log.Event("ipprox counted step"), Ranks.__init__, Run.record

    def create_counting(ranks: Ranks, comm: Any = None) -> None:
        create(ranks, comm and counting(comm, calls))

    def mark(run: Run, iterate: Any) -> None:
        event.end()
        sweeps = sum(run.oracle.counts[each] for each in ("state", "adjoint", "tangent", "hessian"))
        marks.append(Step(calls.copy(), sweeps, event.getPerfInfo()["numReductions"]))
        event.begin()
        record(run, iterate)

    with patch.object(Ranks, "__init__", create_counting), patch.object(Run, "record", mark):
        event.begin()
        result = solve()
        event.end()
    assert result.success, result.message
    return [
        Step(*(b - a for a, b in zip(before, after, strict=True)))
        for before, after in zip(marks, marks[1:], strict=False)
    ]


def mean(steps: Sequence[Step], by: Callable[[Call], Any]) -> Counter[Any]:
    """The calls of a step, in groups ``by`` some property."""
    groups = Counter[Any]()
    for step in steps:
        for call, count in step.calls.items():
            groups[by(call)] += count / len(steps)
    return groups


def rows(measured: dict[str, list[Step]]) -> Iterator[Sequence[Any]]:
    for name, steps in measured.items():
        parts = mean(steps, lambda call: call.part)
        gathers = mean(steps, lambda call: "gather" in call.kind.lower())[True]
        sweeps, petsc = (sum(step[k] for step in steps) / len(steps) for k in (1, 2))
        ours = [round(parts[part]) for part in reversed(PARTS)]
        yield name, len(steps), sweeps, *ours, round(parts.total()), float(gathers), round(petsc)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="those whose names begin so; by default all")
    parser.add_argument("--sites", action="store_true", help="list the places of our calls")
    arguments = parser.parse_args()
    if COMM_WORLD.size == 1:
        parser.error("one rank makes no collective calls; use mpiexec -n 2")
    PETSc.Options()["options_left"] = False
    PETSc.Log.begin()
    chosen = [name for name in CASES if name.startswith(tuple(arguments.cases) or "")]
    # The first step also sets the method up.
    measured = {name: steps_of(CASES[name])[1:] for name in chosen}
    header = "case", "steps", "sweeps in each", *reversed(PARTS), "ours", "gathers", "PETSc's"
    table("Collectives in a step", header, rows(measured))
    for name in chosen if arguments.sites else ():
        sites = mean(measured[name], lambda call: call).most_common()
        table(name, (*Call._fields, "in a step"), ((*call, count) for call, count in sites))
