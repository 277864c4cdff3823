"""Small versions of the examples, with answers that do not come from the package."""

import backflow
import conductivity
import dictionary_learning
import dirac_multiplier
import dirichlet_control
import elliptic
import gradient_bound
import heating
import least_drag
import least_volume
import many_sources
import multigrid_3d
import numpy as np
import outliers
import pytest
import safe_design
import sparse_actuators
import speed_limit
import topology
from cases import OPTIMA
from firedrake import *
from firedrake.adjoint import *
from PIL import Image
from support import both, dense, largest, mass, slsqp, smallest


def on_new_tape(main, *arguments):
    pause_annotation()
    with set_working_tape(Tape()):
        result = main(*arguments)
    assert result.success and result.model == "assembled"
    return result


def test_elliptic():
    assert on_new_tape(elliptic.main).objective == pytest.approx(OPTIMA[32]["id2"], rel=1e-6)


@pytest.mark.parametrize("count, options", [(12, {}), (6, {"method": "auto"})])
def test_dictionary_learning(count, options):
    rng = np.random.default_rng(0)
    faces = 1 + rng.random((count, 3)) @ rng.random((3, 30))
    result = dictionary_learning.learn(faces, atoms=3, tol=0.03, **options)
    assert result.success
    products = np.abs(result.atoms @ result.atoms.T)
    assert np.diag(products) == pytest.approx(1)
    assert 0.45 < np.triu(products, 1).max() < 0.5
    # The codes solve a lasso problem for these atoms.
    pull = (faces - result.codes @ result.atoms) @ result.atoms.T
    assert np.all(np.abs(pull - 0.1 * np.sign(result.codes)) <= 0.03 + 0.1 * (result.codes == 0))
    assert np.linalg.norm(result.codes @ result.atoms - faces) < 0.05 * np.linalg.norm(faces)


def test_a_folder_of_images_is_read_whole(tmp_path, capsys):
    pixels = np.full((36, 30), 10, np.uint8)  # 10 is a line feed, which text mode changes
    Image.fromarray(pixels).save(tmp_path / "a.pgm")
    Image.fromarray(pixels).convert("RGB").resize((60, 72)).save(tmp_path / "b.png")
    Image.fromarray(257 * pixels.astype(np.uint16)).save(tmp_path / "c.png")
    intact = (tmp_path / "a.pgm").read_bytes()
    (tmp_path / "d.pgm").write_bytes(intact.replace(b"\n", b"\r\n"))
    (tmp_path / "e.pgm").write_bytes(intact[:-5])
    (tmp_path / "notes.txt").write_text("no image")
    assert dictionary_learning.load_faces(tmp_path) == pytest.approx(np.full((4, 1080), 10 / 255))
    assert capsys.readouterr().out.count("Skipping") == 2


def test_sparse_actuators():
    result = on_new_tape(sparse_actuators.main, 16)
    u, y = result.control, result.states[0]
    assert (smallest(u), largest(u)) == (0, 400) and 0.999 < largest(y) < 1
    assert np.mean(u.dat.data_ro == 0) > 0.8
    # By an adjoint solve of our own, the control is the prox of its gradient step.
    V, x = y.function_space(), SpatialCoordinate(y.function_space().mesh())
    p, v, y_d = Function(V), TestFunction(V), Function(V).interpolate(sparse_actuators.target(x))
    a = (inner(grad(TrialFunction(V)), grad(v)) + 30 * TrialFunction(V) * v) * dx
    solve(a == (y - y_d) * v * dx + result.multipliers[0], p, DirichletBC(V, 0, "on_boundary"))
    pull = -Function(u.function_space()).interpolate(p).dat.data_ro
    assert u.dat.data_ro == pytest.approx(np.clip((pull - 1e-3) / 2e-7, 0, 400), abs=0.1)


def test_heating():
    cells, steps = 6, 8
    result = on_new_tape(heating.main, cells, steps)
    V = result.states[0].function_space()
    M, K = mass(V), dense(inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx)
    inflow, responses = assemble(TestFunction(V) * ds(1)).dat.data_ro, [np.zeros((V.dim(), steps))]
    for unit in np.eye(steps):
        source = steps * M @ responses[-1] + np.outer(inflow, unit)
        responses.append(np.linalg.solve(steps * M + K, source))
    S, miss = responses[-1], np.full(V.dim(), 20.0 - 75.0)
    quadratic = S.T @ M @ S + 1e-3 / steps * np.eye(steps), S.T @ M @ miss, 0.5 * miss @ M @ miss
    optimum, _ = slsqp(*quadratic, lambda u: 60 - np.vstack(responses) @ u, (0, 150))
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert 79.99 < max(map(largest, result.states)) < 80


def test_dirichlet_control():
    coarse, fine = (on_new_tape(dirichlet_control.main, n) for n in (32, 64))
    assert fine.objective + (fine.objective - coarse.objective) == pytest.approx(0.20507, abs=1e-4)
    masses = fine.multipliers[0].dat.data_ro
    assert masses.max() > 0.99 * masses.sum()


def test_dirac_multiplier():
    result, rates = dirac_multiplier.main()
    assert result.objective == pytest.approx(0.019860103, rel=1e-4)
    assert np.all(rates > [0.9, 1.3, 1.3])


def test_gradient_bound():
    coarse, fine = (on_new_tape(gradient_bound.main, level) for level in (3, 4))
    assert 0.24999 < largest(fine.states[0]) < 0.25
    assert 2 * fine.objective - coarse.objective == pytest.approx(pi / 2, rel=0.02)


@both
def test_speed_limit():
    result = on_new_tape(speed_limit.main, 4)
    speed, multiplier = result.states[0], result.multipliers[0]
    x = SpatialCoordinate(speed.function_space().mesh())
    inside = conditional(And(abs(x[0] - 1.25) < 0.251, abs(x[1] - 0.5) < 0.251), 1, 0)
    assert 0.4899 < largest(Function(speed.function_space()).interpolate(inside * speed)) < 0.49
    assert largest(speed) > 0.99 and largest(multiplier) > 0
    assert assemble(multiplier(Function(speed.function_space()).interpolate(1 - inside))) == 0


@both
@pytest.mark.parametrize("limit", [0.25, 0.1], ids=["feasible start", "infeasible start"])
def test_backflow(limit):
    result = on_new_tape(backflow.main, 6, limit)
    assert result.evaluations["factorisations"] == 0 and len(result.notes) == (limit == 0.1)
    lu = {"ksp_type": "gmres", "pc_type": "lu", "ksp_rtol": 1e-12}
    forces = result.control, Function(result.control.function_space())
    forced, free = (backflow.flow(f, lu).subfunctions[0] for f in forces)
    cost = 0.5 * ((forced - 2 * free) ** 2 + 1e-5 * result.control**2) * dx
    assert assemble(cost) == pytest.approx(result.objective, rel=1e-7)
    assert -0.25 < smallest(free.sub(0)) < -0.15 and 0 < smallest(forced.sub(0)) + limit < 1e-4


@both
def test_multigrid_3d(shared_path):
    result = on_new_tape(multigrid_3d.main, 1, str(shared_path / "solution.pvd"))
    assert result.evaluations["factorisations"] == 0
    assert smallest(result.control) == 0
    V = result.states[0].function_space()
    y, v = Function(V), TestFunction(V)
    F = (inner(grad(y), grad(v)) + (y**3 - result.control) * v) * dx
    solve(F == 0, y, DirichletBC(V, 0, "on_boundary"))
    assert 0.4999 < largest(y) < 0.5
    assert b'Name="multiplier"' in next(shared_path.rglob("*.vtu")).read_bytes()


def test_topology():
    result = on_new_tape(topology.main, 20, 95.0)
    r = result.control
    assert assemble(r * dx) == pytest.approx(0.4 * 0.64, abs=1e-8)
    assert 94.99**2 < largest(result.states[1]) < 95**2 and largest(result.multipliers[1]) > 0
    assert np.isin(r.dat.data_ro, [0, 1]).mean() > 0.8


def test_conductivity():
    sharp, smeared = (
        on_new_tape(conductivity.main, 16, smooth).control for smooth in (False, True)
    )
    errors = [
        assemble(abs(k - conductivity.inclusion(k.function_space())) * dx) for k in (sharp, smeared)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_outliers():
    errors = []
    for robust in (True, False):
        pause_annotation()
        result, y = outliers.main(robust)
        probe = PointEvaluator(y.function_space().mesh(), outliers.PLACES[:, None])
        errors.append(np.abs(probe.evaluate(y) - outliers.EXACT).max())
    assert errors[0] < 0.03 and errors[1] > 0.1


@both
def test_least_drag():
    result = on_new_tape(least_drag.main, 8)
    assert result.history[0].objective == pytest.approx(32.677, rel=1e-3)
    assert result.objective == pytest.approx(29.48, rel=1e-3) and result.inner_iterations <= 15
    areas = [assemble(1 * dx(Mesh(coordinates))) for coordinates in result.shapes[0]]
    assert areas[1] == pytest.approx(areas[0], rel=1e-8)


def test_least_volume():
    result = on_new_tape(least_volume.main, 6)
    assert 0.999 < largest(result.states[0]) / least_volume.LIMIT**2 < 1
    # Halfway along, a beam's stress is 6 / height² for a unit bending moment.
    x, y = result.shapes[0].last.dat.data_ro.T
    assert np.ptp(y[abs(x - 1) < 0.1]) == pytest.approx(np.sqrt(6 / least_volume.LIMIT), rel=0.05)
    assert result.objective < 1.35


def test_safe_design():
    pause_annotation()
    plate, draws = safe_design.Plate(6), np.random.default_rng(0).normal(size=(20, 2))
    figures = []
    for measure in safe_design.MEASURES.values():
        result = plate.design(measure, draws)
        plate.thickness.assign(result.control)
        values = np.sort(plate.temperatures(draws))
        assert result.success and 0.2499 < assemble(plate.thickness * dx) < 0.25
        figures.append((values.mean(), values[-2:].mean()))
    assert figures[0][0] < 0.95 * figures[1][0] and figures[1][1] < 0.95 * figures[0][1]


@both
def test_many_sources():
    pause_annotation()
    result, truth = many_sources.main(2, 8)
    assert result.success and errornorm(truth, result.control) < 0.5 * norm(truth)
