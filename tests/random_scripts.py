"""Models put together at random from the ways that people write them.

Each result is judged by running the script again, off the tape. As a program, this
judges the seeds from its first argument up to its second.
"""

import random
import sys
import warnings
from contextlib import suppress
from functools import cache

import checkpoint_schedules as schedules
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from pyop2 import op2
from support import largest

from firedrake_ipprox import ReplayError, ReplayWarning, StateConstraint, minimize

CAP = 0.8
SOLVERS = {
    "default": {},
    "cg": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "snes_rtol": 1e-12},
    "loose": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "snes_rtol": 1e-3},
    "matfree": {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12},
}
CHOICES = {
    "steps": [1, 2, 3],
    "clock": ["Constant", "Constant, after", "new Constant", "Real", "Real, +="],
    "source": ["control", "assign", "interpolate", "project", "+=", "float", "Cofunction"],
    "equation": ["nonlinear", "linear", "lagged", "in place", "one step", "coefficient"],
    "reused": [False, True],
    "solver": ["default", "default", *SOLVERS],
    "keyword": [None, None, None, "Jp", "restrict", "degree"],
    "condition": [None, "number", "Constant", "Function", "expression", "control", "of control"],
    "summed": [False, True],
    "fault": [None] * 12 + [".dat", "bc.apply", "set_value", "subset"],
    "before": [None, None, "taylor_test", "derivative"],
    "schedule": [None, None, None, "Revolve", "memory"],
    "method": ["auto"] * 5 + ["lbfgs", "lbfgs", "proxgrad"],
    "model": ["auto", "auto", "auto", "tape"],
    "start": [0.0, 0.1, 0.1],
}


@cache
def spaces():
    with stop_annotating():
        mesh = UnitIntervalMesh(6)
        return FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)


class RandomScript:
    def __init__(self, seed, **chosen):
        rng = random.Random(seed)
        vars(self).update({key: rng.choice(values) for key, values in CHOICES.items()} | chosen)
        loaded = self.source == "Cofunction"
        self.keyword = None if loaded and self.keyword == "restrict" else self.keyword
        self.solver = "cg" if loaded and self.solver == "matfree" else self.solver
        # The tape has no link from a restricted solver object to the user's Function, and
        # none from one with a Cofunction to its form compiler parameters.
        unlinked = {"restrict": self.condition is not None, "degree": loaded}
        self.refused = self.reused and unlinked.get(self.keyword, False)
        # A fault that changes nothing at the taped control leaves no trace on the tape.
        self.start = 0.1 if self.fault or self.refused else self.start

    def __repr__(self):
        return repr(vars(self))

    def run(self, u, stepper=iter, watch=lambda y: None):
        """The objective. ``watch`` sees each step's state."""
        V, R = spaces()
        self.y, self.old, self.f, self.g = y, old, f, g = [Function(V) for _ in range(4)]
        self.t = Function(R) if "Real" in self.clock else Constant(0.0)
        self.level, self.mean, self.load = Constant(0.0), Function(R), Cofunction(V.dual())
        self.solver_object, self.bcs, J = None, self.conditions(u), 0
        for step in stepper(iter(range(self.steps))):
            self.tick(step)
            self.level.assign(0.2 * step + 0.1)
            g.assign(0.5 - 0.2 * step)
            self.prepare_source(u)
            self.spoil(u, step)
            self.solve(u)
            watch(y)
            old.assign(y)
            if self.clock == "Constant, after":
                self.t.assign(step + 1.5)
            if self.summed or step == self.steps - 1:
                J = J + assemble(((y - 1) ** 2 + 1e-2 * u**2) * dx)
        return J

    def tick(self, step):
        if self.clock == "Real, +=":
            self.t += 0.75
        elif self.clock == "new Constant" and not self.reused:
            self.t = Constant(step + 0.5)
        elif self.clock != "Constant, after" or step == 0:
            self.t.assign(step + 0.5)

    def conditions(self, u):
        values = {"number": 0.3, "Constant": self.level, "Function": self.g, "control": u}
        values |= {"expression": 0.5 * cos(self.t), "of control": 0.1 + 0.5 * u}
        given = self.condition and DirichletBC(spaces()[0], values[self.condition], 1)
        return [given] if given else []

    def prepare_source(self, u):
        V, f = spaces()[0], self.f
        x = SpatialCoordinate(V.mesh())[0]
        if self.source == "assign":
            f.assign((1 + self.level) * u + 0.1 * self.old)
        elif self.source == "interpolate":
            f.interpolate(u * (1 + x * self.t) + 0.1 * u**3)
        elif self.source == "project":
            f.project(u * (1 + x))
        elif self.source == "+=":
            f += u
        elif self.source == "float":
            self.mean.assign(0.5 * assemble(u * dx))
            f.assign(u + self.mean)
        elif self.source == "Cofunction":
            assemble(self.t * u * TestFunction(V) * dx, tensor=self.load)
        elif self.fault:
            f.assign(u)

    def spoil(self, u, step):
        V = spaces()[0]
        if self.fault == ".dat":
            self.f.dat.data[:] += 0.1 * (step + 1)
        elif self.fault == "bc.apply":
            DirichletBC(V, 0, 2).apply(self.f)
        elif self.fault == "set_value" and self.bcs:
            self.bcs[0].set_value(0.1 * step)
        elif self.fault == "subset":
            nodes = op2.Subset(V.node_set, DirichletBC(V, 0, 2).nodes)
            self.f.assign(5 * u, subset=nodes)

    def forms(self, u):
        """The sides of the equation, and a form to precondition it with."""
        V, y, old = spaces()[0], self.y, self.old
        w, v = TrialFunction(V), TestFunction(V)
        f = u if self.source == "control" and not self.fault else self.f
        stiffness = (0.1 * inner(grad(w), grad(v)) + 3 * w * v) * dx
        L = (2 * (y if self.equation == "in place" else old) + (1.2 + sin(2 * self.t)) * f) * v * dx
        extra = {"lagged": y**2 * w, "coefficient": exp(0.2 * u) * w}.get(self.equation)
        a = stiffness if extra is None else stiffness + extra * v * dx
        if self.equation in ("nonlinear", "one step"):
            F = action(a, y) + y**3 * v * dx - L
            return F - self.load if self.source == "Cofunction" else F, 0, stiffness
        return a, L + self.load if self.source == "Cofunction" else L, stiffness

    def solve(self, u):
        parameters, keywords = dict(SOLVERS[self.solver]), {}
        left, right, approximation = self.forms(u)
        if self.equation == "one step":
            parameters["snes_type"] = "ksponly"
        if self.keyword == "Jp" and self.solver in ("cg", "loose"):
            keywords["aP" if self.reused and right != 0 else "Jp"] = approximation
        elif self.keyword == "restrict":
            keywords["restrict"] = True
        elif self.keyword == "degree":
            keywords["form_compiler_parameters"] = {"quadrature_degree": 1}
        if not self.reused:
            solve(left == right, self.y, self.bcs, solver_parameters=parameters, **keywords)
            return
        if self.solver_object is None and right == 0:
            problem = NonlinearVariationalProblem(left, self.y, self.bcs, **keywords)
            self.solver_object = NonlinearVariationalSolver(problem, solver_parameters=parameters)
        elif self.solver_object is None:
            problem = LinearVariationalProblem(left, right, self.y, self.bcs, **keywords)
            self.solver_object = LinearVariationalSolver(problem, solver_parameters=parameters)
        self.solver_object.solve()

    def tape(self):
        tape, u, caps = get_working_tape(), Function(spaces()[0]).assign(self.start), []
        if self.schedule == "Revolve":
            tape.enable_checkpointing(schedules.Revolve(self.steps, 2))
        elif self.schedule:
            tape.enable_checkpointing(schedules.SingleMemoryStorageSchedule())
        continue_annotation()
        control, stepper = Control(u), tape.timestepper if self.schedule else iter
        J = self.run(u, stepper, lambda y: caps.append(StateConstraint(y, upper=CAP)))
        pause_annotation()
        rf = ReducedFunctional(J, control)
        # pyadjoint cannot replay or differentiate some of these scripts.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            if self.before == "taylor_test":
                rf(u)
                rf.derivative()
                rf(Function(u.function_space()).assign(u + 0.01))
            elif self.before == "derivative":
                rf.derivative()
        return rf, u, caps

    def objects(self, u):
        objects = (u, self.y, self.old, self.f, self.g, self.t, self.level)
        return [each.dat.data_ro.copy() for each in objects]

    def verdict(self):
        """``"solved"``, ``"told"``, or what went wrong."""
        pause_annotation()
        with set_working_tape(Tape()):
            rf, u, caps = self.tape()
            before, tol = self.objects(u), 1e-3 if self.method == "proxgrad" else None
            try:
                with warnings.catch_warnings(action="error", category=ReplayWarning):
                    options = {"disp": False, "model": self.model}
                    arguments = {"constraints": caps, "tol": tol, "full_output": True}
                    result = minimize(rf, self.method, options=options, **arguments)
            except (ReplayError, ReplayWarning) as error:
                return "told" if self.fault or self.refused else f"false alarm: {error}"
        if u.comm.allreduce(not all(map(np.array_equal, before, self.objects(u)))):
            return "changed the user's objects"
        if not result.success:
            # Replays with a loose solver are too noisy to converge, and say so.
            return "told" if (self.solver, self.model) == ("loose", "tape") else result.message
        return self.judge(result)

    def judge(self, result):
        # A loose solver leaves its own error in the script's result; the tight one does not.
        if (self.solver, self.model) == ("loose", "auto"):
            self.solver = "cg"
        slack = 1e-2 if self.solver == "loose" else 1e-7

        def lagrangian(shift):
            states, V = [], spaces()[0]
            direction = 1 + sin(5 * SpatialCoordinate(V.mesh())[0])
            u = Function(V).interpolate(result.control + Constant(shift) * direction)
            J = self.run(u, watch=lambda y: states.append(y.copy(deepcopy=True)))
            pairs = zip(result.multipliers, states, strict=True)
            return J, max(map(largest, states)), J + sum(assemble(m(y)) for m, y in pairs)

        J, peak, _ = lagrangian(0.0)
        if abs(J - result.objective) > 10 * slack * J or peak > CAP + slack:
            return f"false success: objective {result.objective}, really {J}; peak {peak}"
        slope = (lagrangian(1e-3)[2] - lagrangian(-1e-3)[2]) / 2e-3
        if abs(slope) > 2 * result.tolerance.stationarity + 100 * slack:
            return f"false success: the Lagrangian has the slope {slope}"
        return "solved"


if __name__ == "__main__":
    counts = {"solved": 0, "told": 0, "wrong": 0}
    for seed in range(*map(int, sys.argv[1:3])):
        script = RandomScript(seed)
        try:
            found = script.verdict()
        except Exception as error:
            found = f"raised {error!r}"
        counts[found if found in counts else "wrong"] += 1
        if found not in counts:
            PETSc.Sys.Print(f"Seed {seed}, {RandomScript(seed)}: {found}", flush=True)
        if sum(counts.values()) % 50 == 0:
            PETSc.Sys.Print(counts, flush=True)
    PETSc.Sys.Print(counts)
    sys.exit(counts["wrong"] > 0)
