"""A small model with an uncertain coefficient, and its minima by a dense method."""

import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from support import dense, untaped

ALPHA = 1e-2


def conductivities(count):
    return 0.02 * 10 ** np.random.default_rng(count).uniform(0, 1.5, count)


class Rods:
    """-ξ y'' + y = u with cold ends, for each of ``count`` values of ξ, or a member's share."""

    def __init__(self, count, ensemble=None, cells=6, share=None, comm=COMM_WORLD, **solver):
        self.ensemble, self.cells, self.all = ensemble, cells, conductivities(count)
        if ensemble:
            share = share or slice(ensemble.ensemble_rank, None, ensemble.ensemble_size)
        self.own = np.arange(count)[share or slice(None)]
        mesh = UnitIntervalMesh(cells, comm=ensemble.comm if ensemble else comm)
        self.V = V = FunctionSpace(mesh, "CG", 1)
        self.target = untaped(V, sin(pi * SpatialCoordinate(mesh)[0] ** 2))
        self.kappas = [untaped(V, Constant(xi)) for xi in self.all[self.own]]
        self.u, self.source, self.y, self.kappa = (Function(V) for _ in range(4))
        w, v = TrialFunction(V), TestFunction(V)
        a, L = (self.kappa * w.dx(0) * v.dx(0) + w * v) * dx, self.source * v * dx
        problem = LinearVariationalProblem(a, L, self.y, DirichletBC(V, 0, "on_boundary"))
        self.solver = LinearVariationalSolver(problem, **solver)
        self.misfit = 0.5 * (self.y - self.target) ** 2 * dx

    def misfits(self, u=None, after_solve=lambda y: None):
        self.source.assign(self.u if u is None else u)
        values = []
        for kappa in self.kappas:
            self.kappa.assign(kappa)
            self.solver.solve()
            after_solve(self.y)
            values.append(assemble(self.misfit))
        return values

    def cost(self, u=None):
        return assemble(0.5 * ALPHA * (self.u if u is None else u) ** 2 * dx)

    def reduced(self, J):
        return ReducedFunctional(J, Control(self.u))


class Dense:
    """All samples of ``rods`` as matrices, on each rank."""

    def __init__(self, rods):
        with stop_annotating():
            whole = Rods(0, cells=rods.cells, comm=COMM_SELF)
            w, v = TrialFunction(whole.V), TestFunction(whole.V)
            self.M, K = dense(w * v * dx), dense(w.dx(0) * v.dx(0) * dx)
        ends = DirichletBC(whole.V, 0, "on_boundary").nodes
        inner = np.delete(np.arange(len(K)), ends)
        self.S, self.target = np.zeros((len(rods.all), *K.shape)), whole.target.dat.data_ro
        for S, xi in zip(self.S, rods.all, strict=True):
            S[inner] = np.linalg.solve((xi * K + self.M)[np.ix_(inner, inner)], self.M[inner])

    def misfits(self, u):
        errors = self.S @ u - self.target
        return 0.5 * np.sum(errors @ self.M * errors, axis=1)

    def cost(self, u):
        return 0.5 * ALPHA * u @ self.M @ u

    def minimum(self, objective, slack=None, bounds=(None, None), tails=()):
        """``objective`` and ``slack`` take u, and then the tail mean for each of ``tails``.

        A tail has a level and weights. Its mean is the least t + E max(v - t, 0) / (1 - level).
        """
        size, count = len(self.M), len(self.S)

        def unpacked(z):
            extra = z[size:].reshape(len(tails), count + 1)
            pairs = zip(extra, tails, strict=True)
            means = [e[0] + np.average(e[1:], weights=w) / (1 - level) for e, (level, w) in pairs]
            return z[:size], extra, means

        def slacks(z):
            u, extra, means = unpacked(z)
            own = [np.ravel(slack(u, *means))] if slack else []
            return np.hstack([1.0, *own, *(e[1:] + e[0] - self.misfits(u) for e in extra)])

        limits = [bounds] * size + ([(None, None)] + [(0, None)] * count) * len(tails)
        z = np.full(len(limits), 0.5)
        for scale in 1, 10, 100:
            found = scipy.optimize.minimize(
                lambda z, scale=scale: scale * objective(unpacked(z)[0], *unpacked(z)[2]),
                z,
                method="SLSQP",
                jac="3-point",
                bounds=limits,
                constraints={"type": "ineq", "fun": slacks},
                options={"ftol": 1e-13, "maxiter": 1000},
            )
            z = found.x if slacks(found.x).min() > -1e-9 else z
        assert slacks(z).min() > -1e-9
        return objective(unpacked(z)[0], *unpacked(z)[2])
