"""Models put together at random from the ways that people write them.

Each is solved as a ``ReducedFunctional`` and as a ``ScriptFunctional``. A success and a mismatch
are both judged by running the script again, off the tape. As a program, this judges the seeds from
its first argument up to its second.
"""

import gc
import random
import sys
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache

import checkpoint_schedules as schedules
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from pyop2 import op2
from support import largest

from firedrake_ipprox import ReplayError, ReplayWarning, ScriptFunctional, StateConstraint, minimize

CAP = 0.8
FORMS = ("tape", "script")
SOLVERS = {
    "default": {},
    "cg": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "snes_rtol": 1e-12},
    "loose": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "snes_rtol": 1e-3},
    "matfree": {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12},
}
#: Solvers that may give something else at the result. An alarm must then be borne out.
HASTY = {
    "absolute tolerance": {"snes_atol": 0.03},
    "loose Newton": {"snes_rtol": 0.3},
    "few steps": {"snes_max_it": 3},
    "damped steps": {
        "snes_max_it": 2,
        "snes_convergence_test": "skip",
        "snes_linesearch_damping": 0.7,
    },
    "Picard Jacobian": {"snes_max_it": 12},
}
#: What the tape misses. The first four leave no trace where the control and the state are zero.
FAULTS = [".dat", "set_value", "subset", "copy", "bc.apply", "offset", "callback", "bounds"]
#: What only a ``ScriptFunctional`` can see, and whether it is to be solved.
UNSEEN = {"until converged": True, "branch": True, "limiter": False, "float": False}
QUIRKS = ["regions", "thirds", "idle boundary data", "scaled in place", "monitor", "idle bc.apply"]
CHOICES = {
    "steps": [1, 2, 3],
    "clock": ["Constant", "Constant, after", "new Constant", "Real", "Real, +="],
    "source": ["control", "assign", "interpolate", "project", "+=", "float", "Cofunction"],
    "equation": [
        "nonlinear",
        "nonlinear",
        "linear",
        "lagged",
        "in place",
        "one step",
        "coefficient",
    ],
    "reused": [False, True],
    "solver": ["default", "default", "default", *SOLVERS],
    "keyword": [None, None, None, "Jp", "restrict", "degree"],
    "condition": [None, "number", "Constant", "Function", "expression", "control", "of control"],
    "summed": [False, True],
    "trait": [None] * 12 + [*HASTY, *FAULTS, *UNSEEN, *QUIRKS],
    "before": [None, None, "taylor_test", "derivative"],
    "schedule": [None, None, None, "Revolve", "memory"],
    "method": ["auto"] * 5 + ["lbfgs", "lbfgs", "proxgrad"],
    "model": ["auto", "auto", "auto", "tape"],
    "start": [0.0, 0.0, 0.1, 0.1, "equilibrium"],
    "guess": [None, None, "control", "extrapolated"],
    "cell": ["interval", "interval", "triangle", "quadrilateral"],
}


@cache
def spaces(cell="interval"):
    with stop_annotating():
        square = UnitSquareMesh(3, 2, quadrilateral=cell == "quadrilateral")
        mesh = UnitIntervalMesh(6) if cell == "interval" else square
        return FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)


@cache
def regions(cell):
    x = SpatialCoordinate(spaces(cell)[0].mesh())[0]
    with stop_annotating():
        return SubDomainData(x < 0.4), SubDomainData(x > 0.4)


class RandomScript:
    def __init__(self, seed, **chosen):
        rng = random.Random(seed)
        vars(self).update({key: rng.choice(values) for key, values in CHOICES.items()} | chosen)
        self.reconcile()
        self.choices, (self.V, self.R) = dict(vars(self)), spaces(self.cell)

    def reconcile(self):
        """Take back the choices that do not go together."""
        trait, loaded = self.trait, self.source == "Cofunction"
        if trait in (*HASTY, "callback", "bounds") or self.start == "equilibrium":
            self.equation, self.solver = "nonlinear", "default"
        if trait == "until converged":
            self.equation, self.solver, self.schedule = "lagged", "default", None
        self.reused |= trait in ("callback", "bounds", "monitor")
        if self.keyword == "restrict" and (loaded or trait in ("callback", "bounds", "monitor")):
            self.keyword = None
        self.solver = "cg" if loaded and self.solver == "matfree" else self.solver
        self.guess = self.guess if self.equation == "nonlinear" else None
        # The tape has no link from a restricted solver object to the user's Function, and
        # none from a nonlinear one with a Cofunction to its form compiler parameters.
        nonlinear = self.equation in ("nonlinear", "one step")
        conditioned = self.condition is not None or trait == "idle boundary data"
        unlinked = {"restrict": conditioned, "degree": loaded and nonlinear}
        self.refused = self.reused and unlinked.get(self.keyword, False)
        self.start = 0.1 if trait in FAULTS[:4] or self.refused else self.start
        self.rests = self.start == "equilibrium"
        if self.rests:
            self.start, self.condition = 1.0, None

    def __repr__(self):
        return repr(self.choices)

    @property
    def forms(self):
        # There the copy goes into a new Function, and the tape is that of a script with fixed data.
        traceless = self.trait == "copy" and self.source == "Cofunction"
        return FORMS[self.trait in UNSEEN or traceless :]

    def run(self, u, stepper=iter, watch=lambda y: None):
        """The objective. ``watch`` sees each step's state."""
        V, R = self.V, self.R
        self.y, self.old, self.older, self.f, self.g, self.k, self.last = (
            Function(V) for _ in range(7)
        )
        self.t = Function(R) if "Real" in self.clock else Constant(0.0)
        self.level, self.mean, self.load = Constant(0.0), Function(R), Cofunction(V.dual())
        self.switch, self.factor = Function(R), Function(R, val=1.0)
        self.solver_object, self.bcs, J = None, self.conditions(u), 0
        for step in stepper(iter(range(self.steps))):
            self.tick(step)
            self.level.assign(0.2 * step + 0.1)
            self.g.assign(0.5 - 0.2 * step)
            self.prepare_source(u - 1 if self.rests else u)
            self.before_the_solve(u, step)
            self.solve(u)
            self.after_the_solve()
            watch(self.y)
            self.older.assign(self.old)
            self.old.assign(self.y)
            if self.clock == "Constant, after":
                self.t.assign(step + 1.5)
            if self.summed or step == self.steps - 1:
                J = J + self.cost(u)
        return J

    def cost(self, u):
        y = self.y
        if self.trait == "idle bc.apply" and self.condition == "number":
            y = Function(self.V).assign(y)
            self.bcs[0].apply(y)
        if self.trait == "scaled in place":
            y = Function(self.V, val=np.full_like(y.dat.data_ro_with_halos, 0.5))
            y *= self.level
            y = self.y + y
        J = assemble(((y - 1) ** 2 + 1e-2 * u**2) * dx)
        if self.trait == "regions":
            left, right = (assemble(y * dx(subdomain_data=part)) for part in regions(self.cell))
            J = J + (left - 2 * right) ** 2
        if self.trait == "thirds":
            J = 1 / 3 * assemble((1 + (u - self.start) ** 2) * dx) + 1 / 3 * J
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
        given = [DirichletBC(self.V, values[self.condition], 1)] if self.condition else []
        if self.trait == "idle boundary data":
            given.append(DirichletBC(self.V, self.switch * self.last + 0.2, 2))
        return given

    def prepare_source(self, u):
        V, f = self.V, self.f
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
        elif self.trait in FAULTS:
            f.assign(u)

    def before_the_solve(self, u, step):
        V, trait = self.V, self.trait
        if trait == ".dat":
            self.f.dat.data[:] += 0.1 * (step + 1)
        elif trait == "copy":
            self.f.dat.data[:] = 2 * u.dat.data_ro
        elif trait == "bc.apply":
            DirichletBC(V, 0, 2).apply(self.f)
        elif trait == "set_value" and self.bcs:
            self.bcs[0].set_value(0.1 * step)
        elif trait == "subset":
            self.f.assign(5 * u, subset=op2.Subset(V.node_set, DirichletBC(V, 0, 2).nodes))
        elif trait == "idle boundary data":
            self.switch.assign(0.5 * (step % 2))
        elif trait == "float":
            self.factor.assign(1 / (1 + float(assemble(u**2 * dx))))
        elif trait == "branch":
            self.factor.assign(0.9 if assemble(u * dx) > self.start + 0.05 else 1.0)
        if self.guess:
            self.y.assign(0.1 * u if self.guess == "control" else 2 * self.old - self.older)

    def after_the_solve(self):
        y = self.y
        if self.trait == "offset":
            y.dat.data[:] += 0.05
        elif self.trait == "limiter":
            y.dat.data[:] = np.minimum(y.dat.data_ro, 0.6)
        elif self.trait == "idle boundary data":
            self.last.assign(y)

    def sides(self, u):
        """The sides of the equation, and a simpler bilinear form."""
        V, y, old = self.V, self.y, self.old
        w, v = TrialFunction(V), TestFunction(V)
        f = self.f
        if self.source == "control" and self.trait not in FAULTS:
            f = u - 1 if self.rests else u
        if self.trait in ("float", "branch"):
            f = self.factor * (f + 0.5 * u)
        if self.trait == "callback":
            f = f - self.k
        stiffness = (0.1 * inner(grad(w), grad(v)) + 3 * w * v) * dx
        L = (2 * (y if self.equation == "in place" else old) + (1.2 + sin(2 * self.t)) * f) * v * dx
        extra = {"lagged": y**2 * w, "coefficient": exp(0.2 * u) * w}.get(self.equation)
        a = stiffness if extra is None else stiffness + extra * v * dx
        if self.equation in ("nonlinear", "one step"):
            F = action(a, y) + (exp(y) - u if self.rests else y**3) * v * dx - L
            return F - self.load if self.source == "Cofunction" else F, 0, stiffness
        return a, L + self.load if self.source == "Cofunction" else L, stiffness

    def solve(self, u):
        for _ in range(100 if self.trait == "until converged" else 0):
            self.last.assign(self.y)
            self.solve_once(u)
            if errornorm(self.last, self.y) < 1e-9:
                return
        self.solve_once(u)

    def solve_once(self, u):
        parameters = dict(SOLVERS[self.solver])
        if self.rests or self.guess:
            parameters["snes_atol"] = 1e-12
        parameters, keywords = parameters | HASTY.get(self.trait, {}), {}
        left, right, simpler = self.sides(u)
        if self.equation == "one step":
            parameters["snes_type"] = "ksponly"
        if self.trait == "Picard Jacobian":
            keywords["J"] = simpler
        if self.keyword == "Jp" and self.solver in ("cg", "loose"):
            keywords["aP" if self.reused and right != 0 else "Jp"] = simpler
        elif self.keyword == "restrict":
            keywords["restrict"] = True
        elif self.keyword == "degree":
            degree = 1 + (self.cell == "quadrilateral")
            keywords["form_compiler_parameters"] = {"quadrature_degree": degree}
        if not self.reused:
            solve(left == right, self.y, self.bcs, solver_parameters=parameters, **keywords)
            return
        self.solver_object = self.solver_object or self.make_solver(
            left, right, parameters, keywords
        )
        self.solver_object.solve()

    def make_solver(self, left, right, parameters, keywords):
        k, own = self.k, {}

        def update(X):
            k.dat.data[:] = 0.1 * X.array_r**2

        if self.trait in ("callback", "monitor"):
            own["pre_function_callback"] = update if self.trait == "callback" else id
        if self.trait == "bounds":
            parameters["snes_type"] = "vinewtonrsls"
        if right != 0:
            problem = LinearVariationalProblem(left, right, self.y, self.bcs, **keywords)
            return LinearVariationalSolver(problem, solver_parameters=parameters, **own)
        problem = NonlinearVariationalProblem(left, self.y, self.bcs, **keywords)
        solver = NonlinearVariationalSolver(problem, solver_parameters=parameters, **own)
        if self.trait == "bounds":
            lower, upper = (self.V.dof_dset.layout_vec.duplicate() for _ in "lu")
            lower.set(-9), upper.set(0.6)
            solver.snes.setVariableBounds(lower, upper)
        return solver

    def script(self, u):
        """The objective and the caps, on the working tape."""
        tape, caps = get_working_tape(), []
        if self.schedule == "Revolve":
            tape.enable_checkpointing(schedules.Revolve(self.steps, 2))
        elif self.schedule:
            tape.enable_checkpointing(schedules.SingleMemoryStorageSchedule())
        stepper = tape.timestepper if self.schedule else iter
        return self.run(u, stepper, lambda y: caps.append(StateConstraint(y, upper=CAP))), caps

    def tape(self, u):
        continue_annotation()
        control, (J, caps) = Control(u), self.script(u)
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
        return rf, caps

    def objects(self, u):
        objects = (u, self.y, self.old, self.f, self.g, self.k, self.t, self.level)
        return [each.dat.data_ro.copy() for each in objects]

    @property
    def is_faulty(self):
        return self.refused or self.trait in FAULTS or not UNSEEN.get(self.trait, True)

    @property
    def is_rough(self):
        return self.solver == "loose" or self.trait in HASTY

    @property
    def is_noisy(self):
        """Whether the run itself uses such a solver, and so may well not converge."""
        return self.is_rough and self.model == "tape"

    def verdict(self, form):
        """``"solved"``, ``"told"``, or what went wrong."""
        pause_annotation()
        with set_working_tape(Tape()):
            u, x = Function(self.V), SpatialCoordinate(self.V.mesh())[0]
            # Under a uniform control, all quadrature rules may agree.
            u.interpolate(Constant(self.start) + Constant(self.refused) * x)
            try:
                rf, caps = (
                    self.tape(u) if form == "tape" else (ScriptFunctional(self.script, u), None)
                )
            except ConvergenceError:
                return "does not run"
            before, tol = self.objects(u), 1e-3 if self.method == "proxgrad" else None
            try:
                with warnings.catch_warnings(action="error", category=ReplayWarning):
                    options = {"disp": False, "model": self.model}
                    options |= {"maxiter": 20} if self.is_noisy else {}
                    arguments = {"constraints": caps, "tol": tol, "full_output": True}
                    result = minimize(rf, self.method, options=options, **arguments)
            except (ReplayError, ReplayWarning) as error:
                return "told" if self.is_faulty else f"false alarm: {error}"
        same = map(np.array_equal, before[: 1 if form == "script" else None], self.objects(u))
        if u.comm.allreduce(not all(same)):
            return "changed the user's objects"
        return self.judge(result)

    def judge(self, result):
        if not result.success and (self.is_faulty or self.is_noisy):
            return "told"
        if result.status == "mismatch":
            borne_out = self.disagreement(result, 1e-4, slopes=False)
            return "told" if borne_out else f"false alarm: {result.message}"
        if not result.success:
            return result.message
        if result.notes and "solver's tolerance" in result.notes[-1]:
            found = self.disagreement(result, 1e-3, slopes=False)
        else:
            found = self.disagreement(result, 2e-6, slopes=not self.is_rough)
        return f"false success: {found}" if found else "solved"

    def disagreement(self, result, slack, slopes):
        """How the script differs from ``result`` beyond the relative ``slack``, if it does."""

        def again(shift):
            states, direction = [], 1 + sin(5 * SpatialCoordinate(self.V.mesh())[0])
            u = Function(self.V).interpolate(result.control + Constant(shift) * direction)
            J = self.run(u, watch=lambda y: states.append(y.copy(deepcopy=True)))
            pairs = zip(result.multipliers, states, strict=True)
            return J, states, J + sum(assemble(m(y)) for m, y in pairs)

        try:
            J, states, _ = again(0.0)
        except ConvergenceError:
            return "the script raises"
        pairs = zip(states, result.states, strict=True)
        off = max(largest(Function(self.V).interpolate(abs(a - b))) for a, b in pairs)
        if abs(J - result.objective) > slack * J or off > 3 * slack:
            return f"objective {result.objective}, really {J}; states off by {off}"
        slope = (again(1e-3)[2] - again(-1e-3)[2]) / 2e-3 if slopes else 0.0
        wrong = abs(slope) > 2 * result.tolerance.stationarity + 1e-5
        return f"the Lagrangian has the slope {slope}" if wrong else ""


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        for form in RandomScript(seed).forms:
            try:
                found = RandomScript(seed).verdict(form)
            except Exception as error:
                found = f"raised {error!r}"
            right = found in ("solved", "told", "does not run")
            counts[f"{form}: {found}" if right else "wrong"] += 1
            if not right:
                PETSc.Sys.Print(f"Seed {seed}, {form}, {RandomScript(seed)}: {found}", flush=True)
        # Firedrake's caches grow, and would be searched for garbage over and over.
        gc.collect(), gc.freeze()
        if seed % 50 == 49:
            PETSc.Sys.Print(dict(counts), flush=True)
    PETSc.Sys.Print(dict(counts))
    sys.exit(counts["wrong"] > 0)
