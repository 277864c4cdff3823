r"""A heat spreader that is safe although its conductivity is uncertain.

A chip heats a plate of thickness :math:`t`, which is cooled at its left and right edges. The left
one is nearer, but the conductivity :math:`\kappa` is less certain there:

.. math::

    -\nabla \cdot (t\,\kappa \nabla y) = f, \qquad
    \kappa = \exp\big((1 - x_1)^2 (2 \xi_1 + \xi_2 \cos \pi x_2)\big), \qquad
    0.02 \le t \le 1, \qquad \int t \le 0.25,

with normal random numbers :math:`\xi`. One design has the least mean of the chip's temperature. The
other has the least mean of the hottest tenth of the samples, which is the CVaR at level 0.9. The
histograms are for new samples, which neither design has seen.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, cvar, minimize, plot_field, sample_mean

MEASURES = {"mean": sample_mean, "CVaR": partial(cvar, level=0.9)}


class Plate:
    def __init__(self, cells: int = 24) -> None:
        mesh = UnitSquareMesh(cells, cells)
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.thickness, self.y = Function(V), Function(V)
        self.xi = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(2)]
        kappa = exp((1 - x[0]) ** 2 * (2 * self.xi[0] + self.xi[1] * cos(pi * x[1])))
        self.chip = Function(V).interpolate(
            32 * exp(-100 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))
        )
        w, v = TrialFunction(V), TestFunction(V)
        a = self.thickness * kappa * inner(grad(w), grad(v)) * dx(degree=2)
        cooled = DirichletBC(V, 0, (1, 2))
        problem = LinearVariationalProblem(a, self.chip * v * dx, self.y, cooled)
        self.solver = LinearVariationalSolver(problem)

    def temperatures(self, draws: np.ndarray) -> list[float]:
        """That of the chip, for each pair of random numbers."""
        values = []
        for draw in draws:
            for xi, number in zip(self.xi, draw, strict=True):
                xi.assign(float(number))
            self.solver.solve()
            values.append(assemble(self.chip * self.y * dx))
        return values

    def design(self, measure: Callable[[list[float]], float], draws: np.ndarray) -> Result:
        t = self.thickness.assign(0.2)
        with set_working_tape(Tape()):
            continue_annotation()
            smoothness = assemble(1e-3 * inner(grad(t), grad(t)) * dx)
            Jhat = ReducedFunctional(measure(self.temperatures(draws)) + smoothness, Control(t))
            material = StateConstraint(assemble(t * dx), upper=0.25)
            pause_annotation()
        return minimize(Jhat, bounds=(0.02, 1), constraints=material, full_output=True)


if __name__ == "__main__":
    from matplotlib import pyplot

    plate, random = Plate(), np.random.default_rng(0)
    known, new = random.normal(size=(100, 2)), random.normal(size=(1000, 2))
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for k, (name, measure) in enumerate(MEASURES.items()):
        plate.thickness.assign(plate.design(measure, known).control)
        plot_field(plate.thickness, axes[k], f"thickness for the least {name}")
        values = plate.temperatures(new)
        label = f"least {name}: mean {sample_mean(values):.2f}, CVaR {cvar(values, 0.9):.2f}"
        axes[2].hist(values, np.linspace(0, 7, 36), alpha=0.6, log=True, label=label)
    axes[2].set(title="1,000 new samples", xlabel="the chip's temperature", ylim=(0.5, 2000))
    axes[2].legend()
    figure.savefig("safe_design.png", dpi=90)
