import numpy as np
import pytest
from firedrake import *
from matplotlib import pyplot
from support import Membrane, both, solved

from firedrake_ipprox import StateConstraint, plot_field, plot_history, plot_result


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@both
def test_a_result_is_drawn_and_saved_without_taping(tape, shared_path):
    rf, y, _ = Membrane().tape()
    result, blocks = solved(rf, constraints=StateConstraint(y, upper=0.7)), len(tape.get_blocks())
    figure = plot_result(result, shared_path / "result.png")
    titles = [axes.get_title() for axes in figure.axes[:4]]
    assert titles == ["control", "state", "multiplier density", "convergence"]
    COMM_WORLD.barrier()
    assert pyplot.imread(shared_path / "result.png").std() > 0.1
    assert len(tape.get_blocks()) == blocks
    line, _ = plot_history({"ours": result}).lines
    assert list(line.get_ydata()) == [record.stationarity for record in result.history]


@both
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_vector_is_drawn_by_its_magnitude(dimension):
    mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][dimension - 1](*[2] * dimension)
    x = SpatialCoordinate(mesh)[0]
    field = Function(VectorFunctionSpace(mesh, "CG", 1, dim=2))
    axes = plot_field(field.interpolate(as_vector([3 * x, -4 * x])))
    drawn = axes.lines[0].get_ydata() if dimension == 1 else axes.collections[0].get_array()
    assert (np.min(drawn), np.max(drawn)) == pytest.approx((0, 5), abs=0.05)
