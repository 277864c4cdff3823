"""Time loops whose checkpoints, and what exceeds the budget, are on disk."""

import os
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import checkpoint_schedules as schedules
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from on_disk import HeatOnDisk, megabytes
from support import both, largest, limited_files, solved, untaped

from firedrake_ipprox import ReplayError, ScriptFunctional, StateConstraint, StorageError
from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.core.problem.storage import Storage
from firedrake_ipprox.tape.evaluation.graph.disk import DiskStorage
from firedrake_ipprox.tape.evaluation.nodes.solve import SolveNode
from firedrake_ipprox.tape.model import Model

pytestmark = pytest.mark.filterwarnings("ignore:Numba not available")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

STEPS, CAP, TINY = 4, 0.6, {"memory": 1e-4}
DISK, RAM = schedules.StorageType.DISK, schedules.StorageType.RAM
SCHEDULES = {
    "single": schedules.SingleDiskStorageSchedule,
    "no schedule": lambda: None,
    "mixed": lambda: schedules.MixedCheckpointSchedule(STEPS, 2, storage=DISK),
    "mixed in RAM": lambda: schedules.MixedCheckpointSchedule(STEPS, 2, storage=RAM),
    "multistage": lambda: schedules.MultistageCheckpointSchedule(STEPS, 1, 1),
    "moved": lambda: schedules.SingleDiskStorageSchedule(move_data=True),
    "H-Revolve": lambda: schedules.HRevolve(STEPS, 1, 2, wd=0.1, rd=0.1),
    "two levels": lambda: schedules.TwoLevelCheckpointSchedule(2, 1),
}


class Loop:
    """A nonlinear heat equation from a warm start, with a control and a cap at each step."""

    def __init__(self, folder=None, schedule=None, local=False):
        self.tape = Tape()
        set_working_tape(self.tape)
        mesh = UnitIntervalMesh(80)
        if folder:
            keywords = {"checkpoint_comm": COMM_SELF, "checkpoint_dir": folder} if local else {}
            enable_disk_checkpointing(folder, **keywords)
            mesh = checkpointable_mesh(mesh)
        if schedule:
            self.tape.enable_checkpointing(schedule)
        elif folder:
            continue_disk_checkpointing()
        self.V = V = FunctionSpace(mesh, "CG", 1)
        (x,), v, old = SpatialCoordinate(mesh), TestFunction(V), Function(V)
        self.y, self.target, u = untaped(V, x / 5), untaped(V, sin(3 * x)), Function(V)
        F = ((4 * (self.y - old) + self.y**3 - u) * v + 0.1 * self.y.dx(0) * v.dx(0)) * dx
        problem = NonlinearVariationalProblem(F, self.y, DirichletBC(V, 0, 1))
        solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12})
        sources = [Function(V) for _ in range(STEPS)]
        controls, J, self.caps = [*map(Control, sources)], 0.0, []
        for source in self.tape.timestepper(iter(sources)):
            old.assign(self.y)
            u.assign(source)
            solver.solve()
            J += assemble(((self.y - self.target) ** 2 + 0.05 * u**2) * dx)
            self.caps.append(StateConstraint(self.y, upper=CAP))
        self.rf = ReducedFunctional(J, controls)

    def solve(self, **arguments):
        return solved(self.rf, constraints=self.caps, tol=1e-8, **arguments)

    def slope(self):
        """The size of pyadjoint's derivative where the tape is."""
        with stop_annotating():
            return sum(norm(each) for each in self.rf.derivative(apply_riesz=True))

    def elsewhere(self):
        return self.rf([untaped(self.V, Constant(k)) for k in range(STEPS)]), self.slope()


@cache
def in_ram(ranks):
    """The minimum, the slope there, and the value and the slope elsewhere."""
    loop = Loop()
    result = loop.solve()
    return loop.rf(result.control), loop.slope(), loop.elsewhere()


def files(folder):
    COMM_WORLD.barrier()
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def nameless_bytes(folder):
    """Of this process's files in ``folder`` that have no name."""
    links = [path for path in Path("/proc/self/fd").iterdir() if path.exists()]
    own = [path.stat() for path in links if os.readlink(path).startswith(str(folder))]
    return sum({each.st_ino: 512 * each.st_blocks for each in own if not each.st_nlink}.values())


@both
@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.sampled(4, _nprocs=2)
def test_checkpoints_on_disk_change_no_answer(shared_path, name):
    minimum, slope, elsewhere = in_ram(COMM_WORLD.size)
    shared = name in ("single", "no schedule", "mixed")
    loop = Loop(None if "RAM" in name else shared_path, SCHEDULES[name](), local=not shared)
    for _ in range(2):
        result = loop.solve(options={"memory": 0.004 if shared else 1})
        assert (result.model, result.checked) == ("assembled", "tape")
        assert result.objective == pytest.approx(minimum, abs=1e-8)
        assert CAP - 1e-5 < max(map(largest, result.states)) < CAP
        assert loop.slope() == pytest.approx(slope, rel=1e-4)
    assert loop.elsewhere() == pytest.approx(elsewhere, rel=1e-8)


@pytest.mark.parametrize("name", ["single", "no schedule"])
def test_updated_data_stays_on_the_tape(tmp_path, name):
    def minima(loop):
        loop.solve()
        Control(loop.target).update(untaped(loop.V, Constant(0.3)))
        first, second = loop.solve(), loop.solve()
        return first.objective, second.objective, loop.rf(second.control)

    expected = minima(Loop())
    assert minima(Loop(tmp_path, SCHEDULES[name](), local=True)) == pytest.approx(
        expected, abs=1e-7
    )


def test_a_write_off_the_tape_is_found_in_checkpoints_on_disk(tmp_path):
    enable_disk_checkpointing(tmp_path)
    continue_disk_checkpointing()
    V = FunctionSpace(checkpointable_mesh(UnitIntervalMesh(4)), "CG", 1)
    u, data = untaped(V, Constant(1)), untaped(V, Constant(2))
    y = Function(V).interpolate(u * data)
    y.dat.data[0] = 0.0
    with pytest.raises(ReplayError, match="written"):
        solved(ReducedFunctional(assemble(y**2 * dx), Control(u)))


def test_a_mesh_that_is_not_checkpointable_is_named(tape, tmp_path):
    enable_disk_checkpointing(tmp_path)
    tape.enable_checkpointing(schedules.SingleDiskStorageSchedule())
    u, y = (Function(FunctionSpace(mesh, "CG", 1)) for mesh in [UnitIntervalMesh(4)] * 2)
    for _ in tape.timestepper(iter(range(3))):
        y.assign(y + u)
    with pytest.raises(ReplayError, match="checkpointable_mesh"):
        solved(ReducedFunctional(assemble(y**2 * dx), Control(u)))


@pytest.mark.parametrize("its_own", [False, True])
def test_a_script_runs_beside_disk_checkpointing_or_with_it(tmp_path, its_own):
    enable_disk_checkpointing(tmp_path)
    continue_disk_checkpointing()
    V = FunctionSpace(checkpointable_mesh(UnitIntervalMesh(40)), "CG", 1)

    def script(u):
        tape, y = get_working_tape(), Function(V)
        if its_own:
            enable_disk_checkpointing(tmp_path, checkpoint_comm=COMM_SELF, checkpoint_dir=tmp_path)
            tape.enable_checkpointing(schedules.SingleDiskStorageSchedule())
        for _ in tape.timestepper(iter(range(3))):
            y.assign(y + u)
        return assemble((y - 3) ** 2 * dx)

    result = solved(ScriptFunctional(script, Function(V)), options=TINY)
    assert np.allclose(result.x, 1) and result.checked == "script"


def test_states_beyond_the_budget_are_not_solved_again(tmp_path, monkeypatch):
    def solves(loop):
        with monkeypatch.context() as patch, stop_annotating():
            problem, counts = Model(loop.rf, loop.caps, Options(**TINY)).problem(), Counter()
            patch.setattr(SolveNode, "forward", lambda n, s: (counts.update([n]), forward(n, s)))
            at = problem.evaluate(x := np.ones(STEPS * loop.V.dim()))
            gradient = problem.gradient(at, 1.0, np.ones_like(at.c))
            action, _ = problem.hessian(x, BlockDiagonal(np.ones_like(at.c)))
        return counts.total(), [gradient.sum(), action.sum()]

    forward = SolveNode.forward
    again, expected = solves(Loop())
    once, found = solves(Loop(tmp_path, schedules.SingleDiskStorageSchedule(), local=True))
    assert once == STEPS < again and found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parallel(2)
def test_a_full_disk_of_one_ensemble_member_stops_all(tape, shared_path):
    ensemble = Ensemble(COMM_WORLD, 1)
    keywords = {"checkpoint_comm": COMM_SELF, "checkpoint_dir": shared_path}
    enable_disk_checkpointing(shared_path, ensemble.comm, **keywords)
    tape.enable_checkpointing(schedules.SingleDiskStorageSchedule())
    V = FunctionSpace(UnitIntervalMesh(40, comm=ensemble.comm), "CG", 1)
    u, y, goal = Function(V), Function(V), Constant(6 * COMM_WORLD.rank)
    for _ in tape.timestepper(iter(range(3))):
        y.assign(y + u)
    rf = EnsembleReducedFunctional(assemble((y - goal) ** 2 * dx), Control(u), ensemble)
    assert np.allclose(solved(rf, options=TINY).x, 1)
    with limited_files() as limit, pytest.raises(StorageError, match="no room"):
        limit(2**10)
        solved(rf, options=TINY)


@on_linux
def test_only_the_tapes_own_checkpoints_outlast_a_run(tmp_path):
    """They take one file of the least size."""

    def fail(iterate):
        during.append(nameless_bytes(tmp_path))
        raise KeyError

    loop, during = Loop(tmp_path, schedules.SingleDiskStorageSchedule(), local=True), []
    before = files(tmp_path)
    with pytest.raises(KeyError) as caught:
        loop.solve(options=TINY, callback=fail)
    assert caught.traceback and during[0] > 0 and nameless_bytes(tmp_path) == 2**16
    loop.solve(options=TINY)
    assert nameless_bytes(tmp_path) <= 2**16 and files(tmp_path) == before
    loop.elsewhere()
    assert nameless_bytes(tmp_path) == 0


@both
@pytest.mark.parametrize("name", ["single", "no schedule"])
@pytest.mark.sampled(2, _nprocs=2)
def test_a_full_disk_is_told_to_all_and_harms_no_checkpoint(shared_path, name):
    minimum, _, elsewhere = in_ram(COMM_WORLD.size)
    loop = Loop(shared_path, SCHEDULES[name](), local=True)
    before = files(shared_path)
    with limited_files() as limit, pytest.raises(StorageError, match="no room.*Free") as caught:
        limit(2**10)
        loop.solve(options=TINY)
    assert str(shared_path) in str(caught.value) and files(shared_path) == before
    assert loop.elsewhere() == pytest.approx(elsewhere, rel=1e-8)
    assert loop.solve(options=TINY).objective == pytest.approx(minimum, abs=1e-8)


@both
def test_a_disk_that_fills_at_the_end_loses_no_result(shared_path):
    minimum, slope, _ = in_ram(COMM_WORLD.size)
    loop = Loop(shared_path, schedules.SingleDiskStorageSchedule(), local=True)
    with limited_files() as limit:
        result = loop.solve(callback=lambda iterate: limit(2**10))
    assert result.objective == pytest.approx(minimum, abs=1e-8)
    assert loop.slope() == pytest.approx(slope, rel=1e-4)


def test_the_benchmark_on_disk_has_the_answer_of_that_in_ram(tmp_path):
    case = HeatOnDisk(6, 4, folder=tmp_path)
    expected = super(HeatOnDisk, HeatOnDisk(6, 4)).solve().objective
    assert case.solve(TINY).objective == pytest.approx(expected, rel=1e-6)


def test_a_place_is_used_again_only_once_its_array_and_all_views_have_gone(tmp_path):
    storage = DiskStorage(tmp_path, 0, Ranks(COMM_SELF))
    view = storage.keep(np.full(2**13, 7.0))[5:]
    for k in range(20):
        assert np.all(storage.keep(np.full(2**13, float(k))) == k)
    assert np.all(view == 7) and storage.on_disk == 2 * 2**16
    del view
    storage.close()
    assert storage.on_disk == 0


def test_an_array_that_finds_no_room_elsewhere_outlasts_its_storage(tmp_path):
    first, second = (DiskStorage(tmp_path, 0, Ranks(COMM_SELF)) for _ in "12")
    array = first.keep(np.full(100, 7.0))
    with limited_files() as limit:
        limit(2**10)
        assert second.keep(array) is array
    first.close()
    assert np.all(array == 7)


@on_linux
def test_memory_follows_the_budget(tmp_path):
    def added():
        return megabytes("VmRSS") - before

    storage, before = DiskStorage(tmp_path, 8e6, Ranks(COMM_SELF)), megabytes("VmRSS")
    storage.plan(0, 8e4)
    kept = [storage.keep(np.full(10**4, float(k))) for k in storage.paced(range(800))]
    sums, sizes = zip(*((array.sum(), added()) for array in storage.paced(kept)), strict=True)
    assert sums == tuple(10**4 * np.arange(800)) and max(sizes) < 16
    basis = storage.empty((800, 10**4))
    for rows in storage.slabs(basis):
        basis[rows] = 1.0
        assert added() < 16
    assert sum(basis[rows].sum() for rows in storage.slabs(basis)) == basis.size


@both
def test_an_array_is_in_ram_within_the_budget_and_in_a_file_beyond(shared_path):
    (folder := shared_path / f"of_{COMM_WORLD.rank}").mkdir()
    storage = DiskStorage(folder, 1e5, Ranks(COMM_WORLD))
    first, second = storage.empty((10, 1000)), storage.empty((10, 1000))
    assert storage.on_disk == second.nbytes and first.flags.owndata
    del first, second
    assert storage.empty(10**4).flags.owndata and storage.on_disk == 0
    with limited_files() as limit, pytest.raises(StorageError, match=f"of_{COMM_WORLD.size - 1}"):
        limit(2**10)
        storage.empty(10**5)
    plain = Storage().empty((3, 2))
    assert [plain[rows].shape for rows in Storage().slabs(plain)] == [(3, 2)]
