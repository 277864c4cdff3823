"""Reductions, against the same sums and extremes of all ranks' entries in one array."""

import math

import numpy as np
import pytest
from firedrake import COMM_WORLD
from support import both

from firedrake_ipprox.core.problem.ranks import Ranks


def entries(rank):
    return np.random.default_rng(rank).normal(size=3 + 2 * rank)


@both
def test_reductions_are_those_of_the_whole_and_alike_on_all_ranks():
    ranks, own = Ranks(COMM_WORLD), entries(COMM_WORLD.rank)
    whole = np.concatenate([entries(rank) for rank in range(ranks.size)])
    sums = [ranks.sum(own), ranks.dot(own, own), *ranks.dots((own, own**2), (own, 0 * own))]
    assert sums == pytest.approx([whole.sum(), whole @ whole, whole @ whole**2, 0])
    assert COMM_WORLD.allgather(sums) == [sums] * ranks.size
    assert (ranks.max(own), ranks.min(own)) == (whole.max(), whole.min())
    assert ranks.any(own == whole[-1]) and not ranks.any(own > whole.max())
    assert np.array_equal(ranks.add(np.eye(2, 3).T), ranks.size * np.eye(3, 2))
    assert ranks.offsets([len(own), 1]) == [3 * ranks.rank, ranks.rank]


@both
def test_a_rank_may_have_no_entries():
    ranks = Ranks(COMM_WORLD)
    own = np.array([-2.0, -1.0][: 2 * (ranks.rank == 0)])
    assert (ranks.sum(own), ranks.max(own), ranks.min(own), ranks.max(own, 0.0)) == (-3, -1, -2, 0)
    assert (ranks.max([]), ranks.min([]), ranks.any([])) == (-math.inf, math.inf, False)


@both
@pytest.mark.parametrize("last", [False, True])
def test_nan_on_one_rank_reaches_all(last):
    ranks = Ranks(COMM_WORLD)
    value = math.nan if ranks.rank == last * (ranks.size - 1) else math.inf
    assert all(math.isnan(reduce([1.0, value])) for reduce in (ranks.sum, ranks.max, ranks.min))
    largest = ranks.largest([value, ranks.rank, -math.inf])
    assert math.isnan(largest[0]) and [*largest[1:]] == [ranks.size - 1, -math.inf]


@pytest.mark.parallel(2)
def test_zeros_of_both_signs_give_one_sign():
    ranks = Ranks(COMM_WORLD)
    zero = -0.0 if ranks.rank else 0.0
    assert [math.copysign(1, reduce(zero)) for reduce in (ranks.max, ranks.min)] == [1, 1]
