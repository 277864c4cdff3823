"""Timing, child processes and tables for the benchmarks.

As a script, it times one run in a process of its own, and prints the figures as JSON.
"""

import gc
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from larger import named

REPEATS, _FORWARD_REPEATS = 3, 7


def stopwatch(run: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds of one call, and its outcome."""
    gc.collect()
    COMM_WORLD.barrier()
    start = time.perf_counter()
    outcome = run(*arguments)
    return time.perf_counter() - start, outcome


def in_turns(
    runs: Sequence[Callable[[Any], Any]], name: str, n: int, repeats: int = REPEATS
) -> list[tuple[float, Any]]:
    """The median seconds of each run, each time on a new mesh, and its last outcome.

    The runs take turns, as a machine's speed drifts. A tiny mesh compiles the kernels first.
    """
    for run in runs:
        run(named(name, 8 if "multigrid" in name else 4))
    rounds = [[stopwatch(run, named(name, n)) for run in runs] for _ in range(repeats)]
    return [
        (median(seconds for seconds, _ in turns), turns[-1][1])
        for turns in zip(*rounds, strict=True)
    ]


def timed(
    run: Callable[[Any], Any], name: str, n: int, repeats: int = REPEATS
) -> tuple[float, Any]:
    """The same for a single run."""
    return in_turns([run], name, n, repeats)[0]


def ours(case: Any) -> Any:
    """The default call, with taping."""
    result = case.solve()
    assert result.success, result.message
    return result


def forward(case: Any) -> float:
    """The median seconds of a plain run of the model, with a solver that has run before."""
    case.forward()
    return median(stopwatch(case.forward)[0] for _ in range(_FORWARD_REPEATS))


def isolated(run: str, name: str, n: int, ranks: int = 1, repeats: int = 1) -> dict[str, float]:
    """The ``seconds`` and peak ``megabytes`` of one of the ``runs`` below, in new processes."""
    return figures_of(Path(__file__).name, run, name, n, repeats, ranks=ranks)


def figures_of(script: str, *arguments: Any, ranks: int = 1) -> dict[str, float]:
    """What a script of this folder prints last, as JSON."""
    command = [sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    if ranks > 1:
        crowded = ["--oversubscribe"] * (ranks > (os.cpu_count() or 1))
        command = ["mpiexec", *crowded, "-n", str(ranks), *command]
    # os.environ is as it was before MPI started, unlike what a child would inherit.
    output = subprocess.run(command, env=os.environ, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(output.stdout.splitlines()[-1])


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    PETSc.Sys.Print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        PETSc.Sys.Print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    run, name, n, repeats = sys.argv[1:5]
    runs = {"ours": ours, "forward": forward, "clarabel": lambda case: case.clarabel()}
    seconds, outcome = timed(runs[run], name, int(n), int(repeats))
    # getrusage would report the parent's peak, which a child inherits.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    megabytes = COMM_WORLD.allreduce(int(kilobytes) / 1e3)
    figures = {"seconds": outcome if run == "forward" else seconds, "megabytes": megabytes}
    if run == "ours":
        figures |= {"steps": outcome.inner_iterations, "linear": outcome.evaluations["linear"]}
        figures["objective"] = outcome.objective
    elif run == "clarabel":
        figures["objective"], figures["steps"] = outcome
    PETSc.Sys.Print(json.dumps(figures))
