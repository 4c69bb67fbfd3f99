import mpmath as mp
import numba
import numpy as np
import pytest
from scipy import sparse, stats

from kmc.kernels.call import KernelCall
from kmc.kernels.chains import alias_tables, two_level_tables
from kmc.kernels.lanes import LANES, load, store
from kmc.kernels.streams import POOL, decay, log, new_stream, random_bits, refill
from kmc.kernels.walk import walk


def mapped(function, x):
    @numba.njit
    def apply(x, y):
        for start in range(0, len(x), LANES):
            store(y, start, function(load(x, start)))

    y = np.empty_like(x)
    apply(x, y)
    return y


def ulps(values, function, x):
    with mp.workdps(40):
        errors = [
            float(abs(value - function(mp.mpf(at)))) for value, at in zip(values, x, strict=True)
        ]
    return errors / np.spacing(np.abs(values))


def call(duration, walkers, marks=(), seed=1):
    record = np.zeros((walkers, len(marks)), np.uint32)
    stream = new_stream(np.random.default_rng(seed))
    return KernelCall(duration, np.append(marks, np.inf), record, 0, stream, np.array([2**62]))


def test_logarithm_is_within_4_ulp():
    source, steps = np.random.default_rng(1), np.arange(1, 1025) * 2.0**-53
    x = np.concatenate(
        [source.random(16384), 2.0 ** source.uniform(-53, 0, 4096), 1 - steps, steps]
        + [0.5**0.5 * (1 + sign * steps * 1e12) for sign in (1, -1)]
    )
    assert ulps(mapped(log, x), mp.log, x).max() <= 4


def test_exponential_is_accurate_and_underflows_to_zero():
    x = np.concatenate([np.linspace(0, 699, 2048), np.geomspace(1e-20, 2, 2048)])
    assert (ulps(mapped(decay, x), lambda x: mp.exp(-x), x) <= 2 + x).all()
    assert not mapped(decay, np.repeat([701, 1e6, 1e300, np.inf], LANES)).any()


def test_each_lane_is_xoshiro256_plus_plus():
    def reference(s):
        def rotate(x, k):
            return (x << k | x >> 64 - k) % 2**64

        while True:
            yield (rotate((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64
            shifted = (s[1] << 17) % 2**64
            s[2] ^= s[0]
            s[3] ^= s[1]
            s[1] ^= s[2]
            s[0] ^= s[3]
            s[2] ^= shifted
            s[3] = rotate(s[3], 45)

    draw = numba.njit(lambda stream, out: store(out, 0, random_bits(stream)))
    stream, out = new_stream(np.random.default_rng(1)), np.empty(LANES, np.int64)
    lanes = list(map(reference, stream.state.view(np.uint64).reshape(4, LANES).T.tolist()))
    for _ in range(20):
        draw(stream, out)
        assert out.view(np.uint64).tolist() == list(map(next, lanes))


def test_variates_are_exponential():
    @numba.njit
    def draw(stream, out):
        for row in out:
            refill(stream)
            for slot in range(POOL):
                row[slot] = stream.waits[slot]

    waits = np.empty((4000, POOL))
    draw(new_stream(np.random.default_rng(1)), waits)
    assert stats.kstest(waits.ravel(), "expon").pvalue > 1e-3
    assert stats.kstest(waits.ravel() * 1.02, "expon").pvalue < 1e-6
    # Two waits that share a logarithm are independent all the same.
    first, second = (np.exp(-half.ravel()) for half in np.hsplit(waits, 2))
    cells = np.histogram2d(first, second, 16, [(0, 1), (0, 1)])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("tables", [two_level_tables, lambda r: alias_tables(sparse.csr_array(r))])
def test_first_jumps_of_the_walk_are_exponential(tables):
    rates, count = np.zeros((4, 4)), 200_000
    rates[0, 1] = 3.0
    edges = -np.log(1 - np.arange(1, 50) / 50) / 3
    stage = call(edges[-1], count, edges)
    events = walk(tables(rates), np.zeros(count, np.int64), stage)
    jumped = stage.record.sum(axis=0, dtype=int)
    observed = np.diff(jumped, prepend=0, append=count)
    assert events == jumped[-1]  # a draw that ends beyond the stage is not an event

    def p_value(rate):
        expected = np.diff(-np.expm1(-rate * edges), prepend=0, append=1) * count
        return stats.chisquare(observed, expected).pvalue

    assert p_value(3.0) > 1e-3 > p_value(3.06)


@pytest.mark.long
def test_a_branch_of_probability_1e_minus_7_is_taken_at_its_rate():
    rates, states = np.zeros((4, 4)), np.zeros(4096, np.int64)
    rates[0, 2] = rates[2, 0] = 1
    rates[0, 1] = rates[2, 3] = 1e-7  # into states that are never left
    events = walk(two_level_tables(rates), states, call(4e5, len(states)))
    taken = int((states % 2).sum())
    assert stats.binomtest(taken, events, 1e-7).pvalue > 1e-3
    assert all(stats.binomtest(taken, events, wrong).pvalue < 1e-3 for wrong in (5e-8, 2e-7))


def test_alias_tables_hold_every_probability_however_small():
    rates = 10.0 ** np.random.default_rng(1).uniform(-12, 0, (30, 30))
    tables = alias_tables(sparse.csr_array(rates))
    for state in range(30):
        slots, rebuilt = slice(30 * state, 30 * state + 30), np.zeros(30)
        keep, pair = np.minimum(tables.keep[slots], 1), tables.targets[slots]
        np.add.at(rebuilt, pair % 2**32, keep / 30)
        np.add.at(rebuilt, pair >> 32, (1 - keep) / 30)
        np.testing.assert_allclose(rebuilt, rates[state] / rates[state].sum(), rtol=1e-9)
