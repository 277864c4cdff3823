"""Small models on a mesh that has been moved. Each takes the mesh, and returns an objective."""

import numpy as np
from firedrake import *

WITH_A_REAL = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-13}


def qualities(mesh, first, last=None):
    """By plain geometry, that of each corner of each cell. It is negative where one is inverted."""
    X, corners = mesh.coordinates, [[0, 1, 2, 3][: mesh.topological_dimension + 1]]
    if not mesh.ufl_cell().is_simplex:
        corners = [[0, 1, 2], [1, 0, 3], [2, 0, 3], [3, 1, 2]]
    if mesh.ufl_cell().cellname == "hexahedron":
        corners = [[k, k ^ 1, k ^ 2, k ^ 4] for k in range(8)]
    edges = []
    for values in (first, X.dat.data_ro if last is None else last):
        points = Function(X.function_space())
        points.dat.data[:] = values.reshape(X.dat.data_ro.shape)
        points = points.dat.data_ro_with_halos[X.cell_node_map().values][:, corners]
        edges.append(points[:, :, 1:] - points[:, :, :1])
    F, d = np.linalg.solve(*edges), mesh.topological_dimension
    determinant = np.linalg.det(F)
    return d * np.sign(determinant) * np.abs(determinant) ** (2 / d) / (F**2).sum(axis=(2, 3))


def poisson(mesh, source, value=0, where="on_boundary", **keywords):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), TrialFunction(V), TestFunction(V)
    bc = DirichletBC(V, value, where)
    solve(inner(grad(u), grad(v)) * dx == source * v * dx, y, bc, **keywords)
    return y


def blauth(mesh, extra=0, **keywords):
    """The state of Blauth's problem, whose integral is to be least."""
    x = SpatialCoordinate(mesh)
    return poisson(mesh, 2.5 * (x[0] + 0.4 - x[1] ** 2) ** 2 + dot(x, x) - 1 + extra, **keywords)


def semilinear(mesh):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, v = Function(V), TestFunction(V)
    F = (inner(grad(y), grad(v)) + (y**3 - 5 * sin(x[0] + 1)) * v) * dx + (y - x[0]) * v * ds
    solve(F == 0, y, solver_parameters={"snes_rtol": 1e-13})
    return assemble(y**2 * dx + dot(grad(y), FacetNormal(mesh)) * ds)


def boundary_expression(mesh):
    x = SpatialCoordinate(mesh)
    return assemble(poisson(mesh, 1, x[0] ** 2 * x[1]) ** 2 * dx)


def interpolated_source(mesh):
    x = mesh.coordinates
    source = Function(FunctionSpace(mesh, "CG", 2)).interpolate(sin(3 * SpatialCoordinate(mesh)[0]))
    return assemble((poisson(mesh, 10 * source) - x[1]) ** 2 * dx)


def recovered_gradient(mesh):
    """At a node, interpolation takes the gradient from one of the cells around it."""
    y = poisson(mesh, 4)
    slope = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate((1 + y) * grad(y))
    return assemble(inner(slope, slope) * dx)


def projected(mesh):
    x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    exactly = {"ksp_type": "preonly", "pc_type": "lu"}
    return assemble(project(exp(x[0]) * x[1], V, solver_parameters=exactly) ** 2 * dx)


def cell_sizes(mesh):
    """Interior penalties, with each measure of size that a script may use."""
    V, n, h = FunctionSpace(mesh, "DG", 1), FacetNormal(mesh), CellDiameter(mesh)
    y, v = Function(V), TestFunction(V)
    F = (inner(grad(y), grad(v)) - v / Circumradius(mesh)) * dx
    F += (10 / avg(h) * jump(y) * jump(v) - dot(avg(grad(y)), jump(v, n))) * dS
    solve(F + FacetArea(mesh) / CellVolume(mesh) * y * v * ds == 0, y)
    return assemble(y**2 * dx + SpatialCoordinate(mesh)[0] ** 2 * avg(y) * dS)


def darcy(mesh):
    """The dofs of the flux, and those of its condition, depend on the cells."""
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, (t, q), x = Function(W), TestFunctions(W), SpatialCoordinate(mesh)
    s, p = split(w)
    bc = DirichletBC(W.sub(0), as_vector([1 + sin(x[1]), x[0]]), 1)
    solve((dot(s, t) + div(t) * p + (div(s) + 1) * q) * dx == 0, w, bc)
    return assemble((dot(s, s) + p**2) * dx)


def edge_elements(mesh):
    x = SpatialCoordinate(mesh)
    field = Function(FunctionSpace(mesh, "N1curl", 1))
    field.interpolate(as_vector([x[1] ** 2, x[0] * poisson(mesh, 4)]))
    return assemble((curl(field) ** 2 + dot(field, field)) * dx)


def with_a_mean(mesh):
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    w, (v, d), x = Function(W), TestFunctions(W), SpatialCoordinate(mesh)
    y, c = split(w)
    F = (inner(grad(y), grad(v)) + c * v + y * d - 10 * x[0] ** 2 * v) * dx
    solve(F == 0, w, solver_parameters=WITH_A_REAL)
    return assemble((y**2 + c**2) * dx)


def assembled_load(mesh):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, v = Function(V), TrialFunction(V), TestFunction(V)
    solve((inner(grad(u), grad(v)) + u * v) * dx == assemble(x[0] * v * ds), y)
    return assemble(y**2 * dx) / assemble(1 * dx(mesh))


def moves_with_the_state(mesh):
    """A time loop, whose solver object meets another mesh in each step."""
    V, X = FunctionSpace(mesh, "CG", 1), mesh.coordinates
    y, old, v, drift = Function(V), Function(V), TestFunction(V), Function(X.function_space())
    F = ((y - old - 1) * v + inner(grad(y), grad(v))) * dx + y * v * ds
    solver, J = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y)), 0
    for _ in range(2):
        solver.solve()
        old.assign(y)
        X.assign(X + drift.interpolate(0.3 * y * SpatialCoordinate(mesh)))
        J += assemble(y**2 * dx)
    return J


MODELS = [
    semilinear,
    boundary_expression,
    interpolated_source,
    recovered_gradient,
    projected,
    cell_sizes,
    darcy,
    edge_elements,
    with_a_mean,
    assembled_load,
    moves_with_the_state,
]
