"""The heat case under a schedule that keeps its checkpoints on disk.

As a script, ``on_disk.py N STEPS MEGABYTES [steady]`` prints the figures of one run as JSON.
"""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

from checkpoint_schedules import SingleDiskStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from larger import Heat

from firedrake_ipprox import Result, StateConstraint, minimize


class HeatOnDisk(Heat):
    """``Heat`` with each step's checkpoint in a file of each rank, below ``folder``.

    If ``steady``, one control serves all steps and only the last has a cap. All that grows with
    the number of steps is then counted by ``options["memory"]``.
    """

    def __init__(self, n: int, steps: int = 50, steady: bool = False, folder: str = ".") -> None:
        super().__init__(n, steps)
        self.steady, self.folder = steady, folder

    def tape(self) -> tuple[ReducedFunctional, list[Any]]:
        set_working_tape(tape := Tape())
        # Files for each rank need no checkpointable_mesh, so the mesh is that of Heat.
        enable_disk_checkpointing(
            self.folder, checkpoint_comm=COMM_SELF, checkpoint_dir=self.folder
        )
        tape.enable_checkpointing(SingleDiskStorageSchedule())
        sources = [Function(self.V) for _ in range(1 if self.steady else self.steps)]
        controls = [*map(Control, sources)]
        continue_annotation()
        if self.steady:
            J, caps = self._run_steadily(tape, sources[0])
        else:
            J, caps = self.run(tape.timestepper(iter(sources)))
        pause_annotation()
        return ReducedFunctional(J, controls), caps

    def _run_steadily(self, tape: Tape, source: Function) -> tuple[Any, list[Any]]:
        J, cost = 0.0, self.cost(self.y, self.u)
        self.y.assign(0.0)
        self.u.assign(source)
        for _ in tape.timestepper(iter(range(self.steps))):
            self.old.assign(self.y)
            self.solver.solve()
            J += assemble(cost)
        return self.dt * J, [StateConstraint(self.y, upper=self.cap)]

    def solve(self, options: Any = ()) -> Result:
        rf, caps = self.tape()
        options = {"disp": False, **dict(options)}
        return minimize(rf, bounds=self.bounds, constraints=caps, options=options, full_output=True)


def megabytes(name: str) -> float:
    """The process's memory on Linux: ``VmRSS`` now, or ``VmHWM`` at its peak."""
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measured(case: HeatOnDisk, options: dict[str, Any]) -> dict[str, float]:
    """The seconds of taping and solving, and the most that the solve adds to a rank's memory."""
    start = time.perf_counter()
    rf, caps = case.tape()
    taped, before = time.perf_counter(), megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again
    options = {"disp": False, **options}
    result = minimize(rf, bounds=case.bounds, constraints=caps, options=options, full_output=True)
    return {
        "taping": taped - start,
        "solving": time.perf_counter() - taped,
        "megabytes": COMM_WORLD.allreduce(megabytes("VmHWM") - before, op=max),
        "steps": result.inner_iterations,
        "objective": result.objective,
        "success": result.success,
    }


if __name__ == "__main__":
    n, steps, budget = map(int, sys.argv[1:4])
    steady = sys.argv[4:] == ["steady"]
    HeatOnDisk(4, 3, steady).solve()  # compiles the kernels
    figures = measured(HeatOnDisk(n, steps, steady), {"memory": budget})
    if COMM_WORLD.rank == 0:
        print(json.dumps(figures))
