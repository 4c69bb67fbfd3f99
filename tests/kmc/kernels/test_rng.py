"""The random numbers and the angles of a process's compiled code."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

from kmc.kernels.angles import with_fast_angles
from kmc.kernels.rng import Rng, rng_from

WORDS = np.random.PCG64(1).random_raw(4).view(np.int64)
COUNT = 2_000_000


def each_kind(rng):
    return (
        rng.random(),
        rng.uniform(-1, high=3),
        rng.standard_normal(),
        rng.normal(2, 3),
        rng.standard_exponential(),
        rng.exponential(2),
        float(rng.integers(7)),
        float(rng.integers(-2, 1)),
    )


@pytest.fixture(scope="module")
def drawn():
    step = numba.njit(each_kind)

    @numba.njit
    def fill(words, rows):
        rng = rng_from(words)
        for row in rows:
            for column, value in enumerate(step(rng)):
                row[column] = value

    fill(WORDS, rows := np.empty((COUNT, 8)))
    return rows


def test_plain_python_gives_the_same_numbers(drawn):
    rng = Rng(WORDS)
    np.testing.assert_allclose([each_kind(rng) for _ in range(3000)], drawn[:3000], rtol=1e-14)


def test_each_distribution_with_its_tails(drawn):
    def p_value(sample, law):
        shares = np.geomspace(1e-5, 0.5, 100)
        edges = np.unique([-np.inf, *law.ppf(shares[::3]), *law.isf(shares[:-1:3]), np.inf])
        counts = np.bincount(edges[1:].searchsorted(sample), minlength=len(edges) - 1)
        expected = COUNT * np.diff(law.cdf(edges))
        return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue

    laws = stats.uniform(), stats.uniform(-1, 4), stats.norm(), stats.norm(2, 3), stats.expon()
    laws += stats.expon(0, 2), stats.randint(0, 7), stats.randint(-2, 1)
    assert min(map(p_value, drawn.T, laws)) > 1e-4
    assert p_value(drawn[:, 2], stats.norm(0, 1.01)) < 1e-4
    assert p_value(drawn[:, 4], stats.expon(0, 1.01)) < 1e-4


def test_the_sine_and_the_cosine():
    fast_math, fast_numpy = with_fast_angles(math), with_fast_angles(np)

    @numba.njit
    def both(angles):
        return [(fast_math.sin(x), fast_numpy.cos(x)) for x in angles]

    source = np.random.default_rng(0)
    angles = np.append(source.normal(size=10**5) * 10 ** source.uniform(-9, 9, 10**5), [0, np.pi])
    found = np.transpose(both(angles))
    np.testing.assert_allclose(found, [np.sin(angles), np.cos(angles)], rtol=0, atol=5e-16)
    assert found[1, -2:].tolist() == [1, -1]
