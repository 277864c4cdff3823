"""The default method beside its peers. Name some tables, or none for all."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import peers
import samples
from cases import elliptic, square
from designs import DESIGNS
from larger import Waves, named
from measure import REPEATS, figures_of, forward, in_turns, isolated, ours, stopwatch, table, timed

Rows = Iterator[Sequence[Any]]
TABLES: dict[str, Callable[[], None]] = {}


def tabulated(title: str, *header: str) -> Callable[[Callable[[], Rows]], None]:
    def register(rows: Callable[[], Rows]) -> None:
        TABLES[rows.__name__] = lambda: table(title, header, rows())

    return register


@tabulated(
    "All-at-once IPOPT",
    *("case", "our steps", "IPOPT's", "our seconds", "IPOPT's", "speed-up"),
    *("objectives differ by", "forward solves"),
)
def ipopt() -> Rows:
    cases = [(name, 128) for name in ("id1", "id2", "hard")]
    cases += [(name, n) for name in ("cube", "contact") for n in (16, 24)]
    for name, n in [*cases, ("heat", 32)]:
        repeats = 1 if n in (24, 32) else 5
        (mine, result), (theirs, peer) = in_turns([ours, peers.ipopt], name, n, repeats)
        steps, error = (result.inner_iterations, peer.steps), result.objective / peer.objective - 1
        solves = mine / forward(named(name, n))
        yield f"{name}, n = {n}", *steps, mine, theirs, theirs / mine, f"{abs(error):.0e}", solves


@tabulated(
    "Time loops and multigrid",
    *("case", "steps", "linear iterations", "seconds", "forward solves", "megabytes"),
)
def larger() -> Rows:
    cases = [("heat", 32), ("boundary heat", 32), ("heat", 16), ("long heat", 16)]
    cases += [("multigrid", n) for n in (32, 64, 128, 256)]
    for name, n in cases + [("3-D multigrid", n) for n in (8, 16, 32, 64)]:
        run, plain = isolated("ours", name, n), isolated("forward", name, n)["seconds"]
        figures = run["seconds"], round(run["seconds"] / plain), round(run["megabytes"])
        yield f"{name}, n = {n}", run["steps"], run["linear"], *figures


@tabulated(
    "The user's own solver",
    *("case", "steps", "linear iterations in each", "seconds", "forward solves", "megabytes"),
)
def solvers() -> Rows:
    sizes = {"stokes": (8, 16, 32), "elasticity": (3, 6, 12, 24), "coefficient": (16, 32, 64, 128)}
    sizes |= {"impedance": (4, 8, 16, 32), "matrix-free": (12,)}
    sizes |= {"10 capped samples": (24,), "100 capped samples": (24,)}
    for name, n in ((name, n) for name, each in sizes.items() for n in each):
        run, plain = isolated("ours", name, n), isolated("forward", name, n)["seconds"]
        figures = run["seconds"], round(run["seconds"] / plain), round(run["megabytes"])
        yield f"{name}, n = {n}", run["steps"], run["linear"] / run["steps"], *figures


@tabulated("Heat on disk", "case", "budget", "megabytes that the solve adds")
def disk() -> Rows:
    for (n, budget, *steady), count in product([(32, 100), (64, 100, "steady")], (50, 500)):
        run = figures_of("on_disk.py", n, count, budget, *steady)
        assert run["success"]
        name = f"{'one control' if steady else 'heat'}, n = {n}, {count} steps"
        yield name, budget, round(run["megabytes"])


@tabulated(
    "Waveform inversion: seconds to the objective of L-BFGS-B's 20th evaluation",
    *("case", "objective", "our seconds", "L-BFGS-B's", "speed-up"),
)
def waves() -> Rows:
    Waves(8, 4).solve_to(0.0, {"maxiter": 3})
    peers.quasi_newton(Waves(8, 4), 2)
    case = Waves(32, 160)
    theirs, target = stopwatch(peers.quasi_newton, case, 20)
    mine, result = stopwatch(case.solve_to, target)
    assert result.objective <= target, result.message
    yield "n = 32, 160 steps", target, mine, theirs, theirs / mine


@tabulated(
    "Shapes beside pyadjoint's L-BFGS-B: its evaluations and seconds to within 1e-4 and 1e-6",
    *("case", "our steps", "our seconds", "evaluations", "seconds", "evaluations", "seconds"),
    *("speed-up", "forward solves", "without the elastic solve"),
)
def shapes() -> Rows:
    for name, sizes in {"Poisson": (4, 5, 6), "drag": (12, 24)}.items():
        make = partial(named, name)
        peers.shape_quasi_newton(make(sizes[0]), make(sizes[0]).solve(), [1e-2])
        for n in sizes:
            mine, result = timed(ours, name, n)
            plain, elastic = forward(make(n)), forward(make(n).extension())
            rough, fine = peers.shape_quasi_newton(make(n), result, [1e-4, 1e-6])
            figures = fine[1] / mine, round(mine / (plain + elastic)), round(mine / plain)
            yield f"{name}, n = {n}", result.inner_iterations, mine, *rough, *fine, *figures


@tabulated("Known answers for many samples", "case", "steps", "seconds", "objective", "error")
def risk() -> Rows:
    samples.Tail(4, 10).solve()
    for n in (16, 32):
        seconds, result = stopwatch((case := samples.Exact(n, 100)).solve)
        error = f"{case.error(result.control):.1e} in the control"
        yield f"exact, n = {n}", result.inner_iterations, seconds, f"{result.objective:.7f}", error
    for count in (100, 1000):
        seconds, result = stopwatch(samples.Tail(16, count).solve)
        error = f"{abs(result.objective - 0.0421841):.0e}" * (count == 100)
        yield f"CVaR, {count}", result.inner_iterations, seconds, f"{result.objective:.7f}", error


@tabulated(
    "The mean of many samples, beside a plain sum and pyadjoint's L-BFGS-B to 1e-6 and to 1e-10",
    *("case", "a pass's seconds", "our steps", "our passes", "with taping", "a plain sum's"),
    *("objectives differ by", "evaluations", "speed-up", "evaluations", "speed-up"),
)
def means() -> Rows:
    for name, count in {"Milz": 6**4, "semilinear": 500}.items():
        make = partial(samples.KINDS[name], 32, count)
        peers.split_quasi_newton(samples.KINDS[name](4, 2), [0.5])
        samples.KINDS[name](4, 81).solve()
        rounds = [_passes(make()) for _ in range(REPEATS)]
        plain, taping, solving = np.median([seconds for *seconds, _ in rounds], axis=0)
        result, mine = rounds[-1][-1], taping + solving
        summed, whole = stopwatch((case := make()).minimize, case.tape(plain=True))
        row = [f"{name}, {count}", plain, result.inner_iterations, solving / plain, mine / plain]
        row += [summed / plain, f"{abs(result.objective / whole.objective - 1):.0e}"]
        targets = [whole.objective * (1 + error) for error in (1e-6, 1e-10)]
        for evaluations, seconds in peers.split_quasi_newton(make(), targets):
            row += [evaluations, seconds / mine]
        yield row


def _passes(case: samples.Samples) -> tuple[float, float, float, Any]:
    """The seconds of a pass at the result, of taping and of ``minimize``, and the result."""
    taping, rf = stopwatch(case.tape)
    solving, result = stopwatch(case.minimize, rf)
    assert result.success, result.message
    rf.tape.clear_tape()
    case.u.assign(result.control)
    return stopwatch(case.forward)[0], taping, solving, result


#: The cells a side and the samples of the cases that are run in processes of their own.
_SAMPLED = {"Milz": (32, 1296), "semilinear": (32, 500), "shots": (32, 200), "CVaR": (16, 1000)}


def _in_turns(*runs: tuple[Any, ...]) -> list[float]:
    """The median seconds for each name, size, count and number of members.

    It is over five seeds, as the subsamples that are drawn change the number of steps.
    """
    rounds = [
        [figures_of("samples.py", *run[:3], seed, ranks=run[3])["seconds"] for run in runs]
        for seed in range(5)
    ]
    return np.median(rounds, axis=0).tolist()


@tabulated(
    "More samples, and more members",
    *("case", "seconds for a tenth of the samples", "for all", "on two members"),
    *("growth", "speed-up"),
)
def members() -> Rows:
    for name, (n, count) in _SAMPLED.items():
        sizes = (round(count / 10), 1), (count, 1), (count, 2)
        few, one, two = _in_turns(*((name, n, *size) for size in sizes))
        yield f"{name}, n = {n}, {count}", few, one, two, one / few, one / two


@tabulated(
    "Topology optimisation beside 200 evaluations of MMA",
    *("case", "our steps", "our seconds", "MMA's", "speed-up", "our objective", "MMA's"),
)
def designs() -> Rows:
    sizes = {"inverter": [20, 30, 40], "heat sink": [64], "double pipe": [20]}
    for name, design in DESIGNS.items():
        design(4).solve()
        design(4).mma(2)
        for n in sizes.get(name, [20, 60]):
            mine, result = stopwatch(design(n).solve)
            theirs, peer = stopwatch(design(n).mma)
            assert result.success, result.message
            times, values = (mine, theirs, theirs / mine), (result.objective, peer)
            yield f"{name}, n = {n}", result.inner_iterations, *times, *map("{:.5g}".format, values)


@tabulated("The force inverter: seconds to pass -0.95", "case", "ours", "MMA's", "speed-up")
def inverter() -> Rows:
    design, target = DESIGNS["inverter"], -0.95
    design(20).solve({"maxiter": 30})
    design(20).mma(2)
    mine, result = stopwatch(partial(design(40).solve, target=target))
    theirs, peer = stopwatch(partial(design(40).mma, target=target))
    assert max(result.objective, peer) <= target
    yield "n = 40", mine, theirs, theirs / mine


@tabulated(
    "Deblurring with total variation, beside Clarabel",
    *("case", "our steps", "Clarabel's", "our seconds", "Clarabel's", "speed-up"),
    *("our megabytes", "Clarabel's", "objectives differ by"),
)
def clarabel() -> Rows:
    for name, n in product(("deblurring CG1", "deblurring DG0"), (32, 64, 128, 256)):
        mine, peer = (isolated(run, name, n) for run in ("ours", "clarabel"))
        steps, times, sizes = ((mine[key], peer[key]) for key in ("steps", "seconds", "megabytes"))
        error = f"{abs(mine['objective'] / peer['objective'] - 1):.0e}"
        yield (
            f"{name[-3:]}, n = {n}",
            *steps,
            *times,
            times[1] / times[0],
            *map(round, sizes),
            error,
        )


@tabulated(
    "Penalty with pyadjoint.minimize",
    *("case", "our seconds", "the penalty's", "speed-up", "its evaluations", "its violation"),
    "forward solves",
)
def penalty() -> Rows:
    for name in ("id1", "id2"):
        mine, _ = timed(ours, name, 64)
        theirs, peer = timed(peers.penalty, name, 64, repeats=1)
        solves, violation = mine / forward(named(name, 64)), f"{peer.violation:.0e}"
        yield f"{name}, n = 64", mine, theirs, theirs / mine, peer.steps, violation, solves


@tabulated("Newton steps", "case", "n = 32", "64", "128", "256", "most / fewest")
def steps() -> Rows:
    for name in ("id0", "id1", "id2", "hard"):
        counts = [ours(elliptic(name, n)).inner_iterations for n in (32, 64, 128, 256)]
        yield name, *counts, max(counts) / min(counts)


@tabulated(
    "State solves at tol = 1e-5, n = 32",
    *("case", "proxgrad", "lbfgs", "ratio", "lbfgs's tangent and adjoint solves"),
)
def lbfgs() -> Rows:
    for name in ("id1", "id2"):
        results = [elliptic(name, 32).solve(method=m, tol=1e-5) for m in ("proxgrad", "lbfgs")]
        assert all(result.success for result in results)
        plain, quasi = (result.evaluations for result in results)
        linear = quasi["tangent"] + quasi["adjoint"]
        yield name, plain["state"], quasi["state"], plain["state"] / quasi["state"], linear


@tabulated(
    "Bounds only: seconds to within 1e-6 of the optimum",
    *("case", "ours", "L-BFGS-B", "TAO blmvm", "TAO bqnls", "TAO bntr", "speed-up over the best"),
    "forward solves",
)
def bounds() -> Rows:
    for name, n in [("id1", 128), ("id2", 128), ("id2", 64)]:
        name += " unconstrained"
        mine, result = timed(ours, name, n)
        optimum = named(name, n).solve(tol=1e-10).objective
        assert result.objective <= optimum * (1 + 1e-6)
        theirs = []
        for solver in ("L-BFGS-B", "blmvm", "bqnls", "bntr"):
            race = partial(peers.time_to_reach, solver=solver, target=optimum * (1 + 1e-6))
            theirs.append(timed(race, name, n, repeats=1)[1])
        solves = mine / forward(named(name, n))
        yield f"{name.split()[0]}, n = {n}", mine, *theirs, min(theirs) / mine, solves


@tabulated(
    "Growth with the mesh",
    *("case", "seconds", "megabytes", "one solve's seconds", "its megabytes"),
    *("growth of time over one solve's", "of memory"),
)
def growth() -> Rows:
    plain = {n: isolated("forward", "id1", n) for n in (128, 512)}
    for name in ("id1", "id2"):
        mine = {n: isolated("ours", name, n) for n in plain}
        for n in plain:
            growths = [mine[n][k] / mine[128][k] * plain[128][k] / plain[n][k] for k in plain[n]]
            figures = [(each["seconds"], round(each["megabytes"])) for each in (mine[n], plain[n])]
            yield f"{name}, n = {n}", *figures[0], *figures[1], *growths


@tabulated("Two ranks against one", "case", "one rank's seconds", "two ranks'", "speed-up")
def ranks() -> Rows:
    for name, n in [("id1", 256), ("heat", 32), ("heat", 96), ("cube", 24), ("3-D multigrid", 32)]:
        one, two = (isolated("ours", name, n, ranks)["seconds"] for ranks in (1, 2))
        yield f"{name}, n = {n}", one, two, one / two


@tabulated(
    "Linear iterations on more ranks than cores",
    *("case", "1 rank", "4", "8", "objectives differ by"),
)
def oversubscribed() -> Rows:
    for name, n in [("multigrid", 64), ("stokes", 8), ("coefficient", 32), ("heat", 16)]:
        runs = [isolated("ours", name, n, ranks) for ranks in (1, 4, 8)]
        error = max(abs(run["objective"] / runs[0]["objective"] - 1) for run in runs)
        yield f"{name}, n = {n}", *(run["linear"] for run in runs), f"{error:.0e}"


@tabulated(
    "Steps of proxgrad on id0, by metric",
    *("mesh", "control", "nodal L2", "l2"),
)
def metrics() -> Rows:
    meshes = [(f"uniform, n = {n}", n) for n in (16, 48)]
    meshes += [(f"graded, n = {n}", square(n, 3)) for n in (16, 48)]
    for label, mesh in meshes:
        for control in [("DG", 0), ("CG", 1), ("CG", 2)]:
            case = elliptic("id0", mesh, control)
            results = [case.solve({"maxiter": 300}, m, method="proxgrad") for m in (None, "l2")]
            counts = [f"{'' if r.success else 'over '}{r.inner_iterations}" for r in results]
            yield label, "".join(map(str, control)), *counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help=", ".join(TABLES))
    chosen = parser.parse_args().tables
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"no table {unknown.pop()!r}; there are {', '.join(TABLES)}")
    for name in chosen or TABLES:
        TABLES[name]()
