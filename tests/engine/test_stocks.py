"""Random numbers in blocks: the words, the transforms, the tails and their independence."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmslit as rl
from rmslit._engine import stocks

WRAPPERS = {}
MASK = 2**64 - 1
words = st.integers(0, MASK) | st.integers(0, 2**20).map(lambda k: MASK - (k << 12))


def xoshiro(s):
    """Yield xoshiro256++ as Blackman and Vigna define it, in Python's integers."""
    rotate = lambda word, by: (word << by | word >> (64 - by)) & MASK
    while True:
        yield (rotate((s[0] + s[3]) & MASK, 23) + s[0]) & MASK
        shifted = s[1] << 17 & MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)


def compiled(helper):
    """Python cannot call the package's inlined helpers, so give it a function that does."""
    if helper not in WRAPPERS:
        WRAPPERS[helper] = numba.njit(lambda args: helper(*args))
    return lambda *args: WRAPPERS[helper](args)


def drawn(seed, size, kind=stocks.NORMAL):
    stock = stocks.seeded(np.random.default_rng(seed), size)
    start = stocks.reserve(stock, kind, size)
    return stock.numbers[start : start + size]


def test_each_stream_is_xoshiro():
    assert next(xoshiro([1, 2, 3, 4])) == 41943041
    state, out = stocks.seeded(np.random.default_rng(0), 32).state, np.empty(16 * 50, np.uint64)
    streams = [xoshiro(column) for column in state.reshape(4, 16).T.tolist()]
    compiled(stocks.words)(state, out, 0, len(out))
    assert out.tolist() == [next(stream) for _ in range(50) for stream in streams]


@given(words, words)
def test_polynomials_are_good_to_double_precision(first, second):
    u, v = (1 - (word >> 12) / 2**52 for word in (first, second))
    radius, angle = math.sqrt(-2 * math.log(u)), (v - 0.5) * math.pi / 2
    expected = [radius * math.cos(angle), radius * math.sin(angle)][:: -1 if second & 2048 else 1]
    length = math.sqrt(2 * compiled(stocks.exponential)(np.uint64(first)))
    found = np.array(compiled(stocks.on_circle)(length, np.uint64(second)))
    assert found * (-1 if second & 1024 else 1) == pytest.approx(expected, rel=2e-15, abs=1e-300)


def test_distribution():
    z = drawn(1, 2**22)
    assert stats.kstest(z, "norm").pvalue > 1e-4
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(z**power) - mean) < 4 * math.sqrt(variance / len(z))


@pytest.mark.parametrize(
    ("kind", "law"), [(stocks.UNIFORM, "uniform"), (stocks.EXPONENTIAL, "expon")]
)
def test_the_other_distributions(kind, law):
    assert stats.kstest(drawn(1, 2**20, kind), law).pvalue > 1e-4


@numba.njit
def tail_counts(stock, blocks, cuts):
    counts = np.zeros((2, len(cuts)))
    for _ in range(blocks):
        start = stocks.reserve(stock, stocks.NORMAL, stock.size)
        for i in range(stock.size):
            z = stock.numbers[start + i]
            if abs(z) > cuts[0]:
                counts[int(z > 0)] += abs(z) > cuts
    return counts


def test_far_tails_of_a_billion_normals():
    cuts = np.array([4, 4.5, 4.75, 5, 5.25, 5.5])
    counts = tail_counts(stocks.seeded(np.random.default_rng(2), 1024), 2**20, cuts)
    expected = 2**30 * stats.norm.sf(cuts)
    assert np.all(abs(counts - expected) < 4 * np.sqrt(expected))


def test_the_radius_has_no_upper_limit():
    # Every word here is the most extreme one, so each radius is drawn again from its tail.
    stock = stocks.seeded(np.random.default_rng(3), 2**20)
    stock.bits[:] = MASK
    compiled(stocks.exponentials)(stock, 0, stock.size)
    excess = stock.numbers[: stock.size] - stocks.TAIL_BITS * math.log(2)
    assert stats.kstest(excess, "expon").pvalue > 1e-4
    assert excess.max() > stocks.TAIL_BITS * math.log(2)  # Some went round again.


def assert_uncorrelated(rows):
    for values in (rows, rows**2):
        correlations = np.corrcoef(values)[np.triu_indices(len(rows), 1)] * math.sqrt(rows.shape[1])
        assert abs(correlations).max() < stats.norm.isf(1e-4 / len(correlations))
        assert abs(correlations.std() - 1) < 4 / math.sqrt(2 * len(correlations))


def test_lanes_and_successive_steps_are_independent():
    engine = rl.Engine(rl.Problem.cycles(rl.models.brownian_motion(0, 0, dt=1), 1e9), seed=4)
    steps = np.diff(engine.series(engine.start(128), 12_001)[1])
    assert_uncorrelated(steps)
    assert_uncorrelated(steps.reshape(-1, 24).T)


def test_replicas_are_independent():
    children = np.random.SeedSequence(5).spawn(64)
    assert_uncorrelated(np.array([drawn(child, 2**14) for child in children]))
