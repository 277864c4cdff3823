import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from cases import elliptic
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, largest, limited_files, solved

from firedrake_ipprox import CheckpointError, Interrupted, StateConstraint, StorageError, minimize


@both
@pytest.mark.parametrize("setting", ["id2", "id1"])
@pytest.mark.sampled(2, method="proxgrad")
@pytest.mark.sampled(2, _nprocs=2)
def test_a_warm_start_takes_fewer_steps(setting, method):
    n, how = (
        8 if method == "proxgrad" else 16,
        {"method": method, "tol": 1e-4 if method == "proxgrad" else None},
    )
    coarse, cold = (elliptic(setting, size).solve(**how) for size in (n, 2 * n))
    warm = elliptic(setting, 2 * n).solve(warm_start=coarse, **how)
    assert warm.success
    assert warm.objective == pytest.approx(cold.objective, abs=cold.tolerance.complementarity)
    assert warm.inner_iterations < cold.inner_iterations
    # The default tolerance depends on the start, so the first restart's may be a little tighter.
    case = elliptic(setting, cold.control.function_space().mesh())
    again = case.solve(warm_start=cold, **how)
    if cold.stationarity > again.tolerance[0] or cold.complementarity > again.tolerance[1]:
        assert again.inner_iterations <= cold.inner_iterations / 3
        again = case.solve(warm_start=again, **how)
    assert again.success and again.inner_iterations <= 1


KILLED = """
import os, signal, sys
from cases import elliptic

def kill(iterate):
    if iterate.inner_iterations == 5:
        os.kill(os.getpid(), signal.SIGKILL)

elliptic("id2", 5).solve(method=sys.argv[2], tol=3e-5, checkpoint=sys.argv[1], callback=kill)
"""


@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", ["newton", "proxgrad"])
def test_a_killed_run_resumes_on_another_number_of_ranks(shared_path, method):
    path, code = shared_path / "run.h5", None
    if COMM_WORLD.rank == 0:
        root = Path(__file__).parents[2]
        environment = {
            k: v
            for k, v in os.environ.items()
            if not k.startswith(("PMI", "OMPI_MCA", "OMPI_COMM", "PRTE"))
        }
        environment["PYTHONPATH"] = os.pathsep.join([str(root), str(root / "benchmarks")])
        code = subprocess.run(
            [sys.executable, "-c", KILLED, path, method], env=environment
        ).returncode
    assert COMM_WORLD.bcast(code) == -signal.SIGKILL
    resumed, whole = (
        elliptic("id2", 5).solve(method=method, tol=3e-5, checkpoint=p) for p in (path, None)
    )
    assert resumed.success and "Resuming" in resumed.notes[0]
    assert resumed.objective == pytest.approx(whole.objective, abs=3e-5)
    assert norm(resumed.control) == pytest.approx(norm(whole.control), rel=1e-3)
    assert [record.inner for record in resumed.history] == list(range(resumed.inner_iterations + 1))
    # The first steps were those of one rank, whose inexact solves are not quite those of two.
    alone = RectangleMesh(5, 5, 1, 1, originX=-1, originY=-1, comm=COMM_SELF)
    first = elliptic("id2", alone).solve({"maxiter": 1}, method=method, tol=3e-5)
    assert resumed.history[1].objective == pytest.approx(first.history[1].objective)


@both
def test_a_full_disk_leaves_the_last_checkpoint_to_resume_from(shared_path):
    path, case, saved = shared_path / "run.h5", elliptic("id2", 4), []

    def fill(iterate):
        if iterate.inner_iterations == 3:
            saved.append(path.read_bytes())
            limit(len(saved[0]) // 2)

    whole = case.solve()
    with limited_files() as limit, pytest.raises(StorageError, match="no room.*Free") as caught:
        case.solve(checkpoint=path, callback=fill)
    assert str(shared_path) in str(caught.value)
    assert list(shared_path.iterdir()) == [path] and path.read_bytes() == saved[0]
    resumed = case.solve(checkpoint=path)
    assert "at step 3" in resumed.notes[0]
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)


@pytest.mark.parametrize("family, count", [("CG", 1), ("CG", 20), ("RT", 1)])
def test_the_room_for_a_checkpoint_is_not_underrated(tmp_path, family, count):
    space = FunctionSpace(UnitSquareMesh(40, 40), family, 1)
    fields = [Function(space).assign(1, annotate=False) for _ in range(count)]
    rf = ReducedFunctional(sum(assemble(inner(f, f) * dx) for f in fields), [*map(Control, fields)])
    solved(rf, checkpoint=tmp_path / "first.h5")
    size = (tmp_path / "first.h5").stat().st_size
    with limited_files() as limit:
        limit(3 * size)
        rf(fields)
        solved(rf, checkpoint=tmp_path / "second.h5")
        rf(fields)
        limit(size)
        with pytest.raises(StorageError):
            solved(rf, checkpoint=tmp_path / "third.h5")


def several_controls(mesh):
    x = SpatialCoordinate(mesh)
    jumps = FunctionSpace(mesh, "DG", 1, variant="equispaced")
    w = Function(jumps * VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "RT", 1))
    r, a = Function(FunctionSpace(mesh, "R", 0)), AdjFloat(0.0)
    error = w - as_vector([sin(9 * x[0] * x[1]), x[0] ** 3, x[1], x[1] ** 2, 1])
    J = assemble((inner(error, error) + (r - 2) ** 2) * dx(degree=6)) + (a - 3) ** 2
    return ReducedFunctional(J, [Control(w), Control(r), Control(a)])


@both
def test_every_kind_of_control_is_stored_whole(shared_path):
    mesh = UnitSquareMesh(3, 3)  # another would be partitioned differently
    first, second = (
        solved(several_controls(mesh), checkpoint=shared_path / "run.h5", tol=1e-8) for _ in "12"
    )
    assert second.inner_iterations == first.inner_iterations
    assert np.allclose(second.x, first.x, rtol=0, atol=1e-12)


def test_a_file_of_format_one_still_opens(tmp_path):
    """``data/format_1.h5`` was written on two ranks, after step 5 of id2 with n = 4."""
    path = tmp_path / "run.h5"
    path.write_bytes((Path(__file__).parent / "data" / "format_1.h5").read_bytes())
    resumed = elliptic("id2", 4).solve(checkpoint=path)
    assert "at step 5" in resumed.notes[0]
    assert resumed.objective == pytest.approx(elliptic("id2", 4).solve().objective, rel=1e-6)


@both
def test_controls_on_two_meshes_of_one_name_resume(shared_path):
    meshes = UnitSquareMesh(2, 2), UnitIntervalMesh(5)

    def two():
        fields = [Function(FunctionSpace(mesh, "CG", 1)) for mesh in meshes]
        J = sum(
            assemble((exp(f) - 2 - SpatialCoordinate(f.function_space().mesh())[0]) ** 2 * dx)
            for f in fields
        )
        result = solved(ReducedFunctional(J, [*map(Control, fields)]), checkpoint=shared_path / "a")
        assert meshes[0].name == meshes[1].name
        return result

    first, second = two(), two()
    assert "Resuming" in second.notes[0] and np.allclose(second.x, first.x, rtol=0, atol=1e-8)


def test_a_control_at_points_is_refused_before_the_first_step(tmp_path):
    u = Function(FunctionSpace(VertexOnlyMesh(UnitSquareMesh(2, 2), [[0.3, 0.3]]), "DG", 0))
    with pytest.raises(CheckpointError, match="VertexOnlyMesh"):
        solved(
            ReducedFunctional(assemble((u - 1) ** 2 * dx), Control(u)), checkpoint=tmp_path / "a"
        )
    assert not list(tmp_path.iterdir())


def test_zeros_anywhere_in_a_file_are_noticed(tmp_path):
    path, case = tmp_path / "run.h5", elliptic("id1", 4)
    case.solve({"maxiter": 2}, checkpoint=path)
    whole = path.read_bytes()
    for start in range(0, len(whole) - 4096, 4096):
        if any(whole[start : start + 4096]):
            path.write_bytes(whole[:start] + bytes(4096) + whole[start + 4096 :])
            with pytest.raises(CheckpointError):
                case.solve(checkpoint=path)


def newer(path):
    with h5py.File(path, "r+") as file:
        file["firedrake_ipprox"].attrs["format_version"] = 99


@both
@pytest.mark.parametrize(
    "message, spoil, setting, n",
    [
        ("truncated", lambda path: os.truncate(path, path.stat().st_size // 2), "id1", 4),
        ("truncated", lambda path: path.write_text(""), "id1", 4),
        ("not a firedrake_ipprox", lambda path: h5py.File(path, "w").close(), "id1", 4),
        ("format version 99", newer, "id1", 4),
        ("controls do not match", None, "id1", 5),
        ("problem does not match", None, "hard", 4),
        ("bounds do not match", None, "id0", 4),
    ],
)
def test_a_bad_file_is_refused_and_left_untouched(shared_path, message, spoil, setting, n):
    path = shared_path / "run.h5"
    elliptic("id1", 4).solve({"maxiter": 2}, checkpoint=path)
    if spoil and COMM_WORLD.rank == 0:
        spoil(path)
    COMM_WORLD.barrier()
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        elliptic(setting, n).solve(checkpoint=path)
    assert path.read_bytes() == before
    assert [each.name for each in shared_path.iterdir()] == ["run.h5"]


@both
@pytest.mark.every_method
def test_ctrl_c_on_one_rank_leaves_the_last_iterate(method):
    rf, y = elliptic("id1", 6).tape()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)

    def press(iterate):
        if iterate.inner_iterations == 3 and COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(
            rf,
            method,
            constraints=StateConstraint(y, upper=0.17),
            callback=press,
            options={"disp": False},
        )
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert isinstance(caught.value, Interrupted)
    result = caught.value.result
    assert (result.status, result.inner_iterations) == ("interrupted", 3)
    assert np.array_equal(result.x, rf.controls[0].tape_value().dat.data_ro)
    assert largest(Control(y).tape_value()) < 0.17


@both
def test_ctrl_c_in_the_last_callback_is_not_lost():
    def press(iterate):
        if iterate.success and COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(Interrupted):
        elliptic("id1", 6).solve(callback=press)
    signal.signal(signal.SIGINT, handler)


def test_a_multiplier_of_the_wrong_sign_does_not_certify_a_warm_start():
    def run(lower, upper, **arguments):
        rf, y, _ = problem.tape()
        return solved(rf, constraints=StateConstraint(assemble(y * dx), lower, upper), **arguments)

    problem = Membrane()
    pushed_up = run(1.5, None)
    assert run(None, 9, warm_start=pushed_up).objective == pytest.approx(
        run(None, 9).objective, rel=1e-5
    )
