import numpy as np
import pytest

from firedrake_ipprox import (
    Box,
    GroupL2Norm,
    L1Norm,
    L2Ball,
    L2Norm,
    Nodes,
    NuclearNorm,
    Regularizer,
    SquaredL2Norm,
)

SIZE = 24


class Huber(Regularizer):
    separable = True

    def value(self, u, nodes):
        return nodes.integral(np.where(abs(u) < 1, u**2 / 2, abs(u) - 0.5))

    def prox(self, v, step, nodes):
        return v - step * v / np.maximum(abs(v), 1 + step)


def per_node(rng, low, high):
    return np.repeat(rng.uniform(low, high, SIZE // 6), 6)


def box(rng):
    lower = rng.uniform(-1, 0.1, SIZE)
    return Box(lower, lower + rng.uniform(0, 1.5, SIZE))


def l1(rng):
    return L1Norm(rng.uniform(0, 1, SIZE))


SUMS = {
    "l1": l1,
    "square": lambda r: SquaredL2Norm(r.uniform(0, 2, SIZE)),
    "box": box,
    "norm": lambda r: L2Norm(r.uniform(0, 4)),
    "ball": lambda r: L2Ball(r.uniform(0.1, 6)),
    "group": lambda r: GroupL2Norm(per_node(r, 0, 3)),
    "nuclear": lambda r: NuclearNorm(per_node(r, 0, 2)),
    "elastic box": lambda r: l1(r) + SquaredL2Norm(r.uniform(0, 2, SIZE)) + box(r) + L1Norm(0.1),
    "sparse group": lambda r: GroupL2Norm(0.7) + l1(r) + SquaredL2Norm(r.uniform(0, 2, SIZE)),
    "group box": lambda r: GroupL2Norm(0.7) + box(r),
    "norm l1": lambda r: L2Norm(0.8) + l1(r) + SquaredL2Norm(0.3),
    "ball box": lambda r: L2Ball(r.uniform(3, 4)) + box(r) + L2Norm(0.2),
    "group ball": lambda r: GroupL2Norm(0.3) + L2Ball(1.0),
    "nuclear square": lambda r: NuclearNorm(0.5) + SquaredL2Norm(per_node(r, 0, 2)) + L2Ball(2),
    "user": lambda r: Huber() + SquaredL2Norm(0.4) + box(r),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("seed", range(5))
def test_prox_meets_its_optimality_condition(name, seed):
    """(v - u) / step is a subgradient at u = prox(v), in the weighted inner product."""
    rng = np.random.default_rng(seed)
    nodes, term = Nodes(per_node(rng, 0.01, 2), (2, 3)), SUMS[name](rng)
    v, step = rng.normal(size=SIZE) * 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-1.5, 0.5)
    u = term.prox(v, step, nodes)
    value = term.value(u, nodes)
    assert np.isfinite(value)
    for spread in np.repeat([1e-5, 1e-2, 1.0], 10):
        other = term.prox(u + spread * rng.normal(size=SIZE), 1e-12, nodes)
        linear = nodes.integral((v - u) / step * (other - u))
        assert term.value(other, nodes) >= value + linear - 1e-11


def test_values_are_weighted_integrals():
    nodes, u = Nodes(np.repeat([0.5, 2.0], 4), (2, 2)), np.array([3, 0, 0, -4, 0, 1, 0, 0.0])
    assert L1Norm(2).value(u, nodes) == pytest.approx(11)
    assert SquaredL2Norm(2).value(u, nodes) == pytest.approx(14.5)
    assert L2Norm(2).value(u, nodes) == pytest.approx(2 * np.sqrt(14.5))
    assert GroupL2Norm(2).value(u, nodes) == pytest.approx(9)
    assert NuclearNorm(2).value(u, nodes) == pytest.approx(11)
    assert [L2Ball(r).value(u, nodes) for r in (3, 4)] == [np.inf, 0]
    assert [Box(low, 3).value(u, nodes) for low in (-3, -4)] == [np.inf, 0]


def test_zeros_are_exact():
    nodes, v = Nodes(np.ones(4), (2,)), np.array([0.1, -0.2, 3.0, -0.4])
    assert list(L1Norm(0.5).prox(v, 1.0, nodes)) == [0, 0, 2.5, 0]
    assert list(GroupL2Norm(0.5).prox(v, 1.0, nodes)[:2]) == [0, 0]
    assert not L2Norm(4).prox(v, 1.0, nodes).any()


@pytest.mark.parametrize(
    "build",
    [
        lambda: NuclearNorm(1) + L1Norm(1),
        lambda: NuclearNorm(1) + Box(0, 1),
        lambda: NuclearNorm(1) + GroupL2Norm(1),
        lambda: Huber() + L1Norm(1),
    ],
)
def test_a_sum_without_an_exact_prox_says_so(build):
    with pytest.raises(ValueError, match="no exact prox"):
        build()


@pytest.mark.parametrize("kind", [L1Norm, SquaredL2Norm, L2Norm, L2Ball, GroupL2Norm, NuclearNorm])
@pytest.mark.parametrize("weight", [-1.0, np.nan])
def test_bad_weights_are_refused_at_construction(kind, weight):
    with pytest.raises(ValueError, match="nonnegative"):
        kind(weight)
