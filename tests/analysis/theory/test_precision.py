"""The exact solvers against mpmath, on seeded random networks."""

import collections

import mpmath as mp
import numpy as np
import pytest

import kmc
from analysis.theory import exact_hump, linear_hump
from tests import oracles

FAMILIES = ("saddles", "stiff saddles", "one way", "stiff one way", "cycle", "sink", "near-equal")


def network(energies, steps):
    pairs, activations = [step[:2] for step in steps], [step[2] for step in steps]
    return kmc.Network.from_activations(energies, pairs, activations)


def near_tie(source, steps, size, jumps):
    """Energies close to where the peak leaps from one lobe to another, or None."""

    def place(share):
        hump = exact_hump(network(ends[0] + share * (ends[1] - ends[0]), steps), **jumps)
        return np.log(hump.s_k or 1e-9)

    try:
        ends, low, high = source.uniform(0, 3, (2, size)), 0.0, 1.0
        left, right = place(low), place(high)
        for _ in range(source.integers(10, 28)):
            middle = place(share := (low + high) / 2)
            if abs(middle - left) > abs(middle - right):
                high, right = share, middle
            else:
                low, left = share, middle
    except (kmc.InputError, TypeError):
        return None
    return ends[0] + low * (ends[1] - ends[0]) if abs(left - right) > 0.2 else None


def case(seed):
    source, family = np.random.default_rng([10, seed]), FAMILIES[seed % len(FAMILIES)]
    size = source.integers(*((8, 17) if family == "cycle" else (3, 9)))
    T = 10 ** source.uniform(-1.7, -0.9) if "stiff" in family else source.uniform(0.4, 1.5)
    up, down = 1 + 10 ** source.uniform(-4, 0.3, 2)
    jumps = dict(
        zip(("T0", "T1"), source.permutation([T * up, T / down]).tolist(), strict=True), T=T
    )
    energies = source.uniform(0, 2, size)
    if "saddles" in family:
        pairs = [(i, int(source.integers(i))) for i in range(1, size)] + [(0, int(size) - 1)]
        saddles = source.uniform(2, 4, size)
        with mp.workdps(40):
            steps = [
                (a, b, mp.mpf(top) - energies[a])
                for pair, top in zip(pairs, saddles, strict=True)
                for a, b in (pair, pair[::-1])
            ]
        return family, kmc.Network.from_saddles(energies, pairs, saddles), steps, jumps

    pairs = [(i, (i + 1) % size) for i in range(size)]
    if family != "cycle":
        pairs += [tuple(source.choice(size, 2, replace=False)) for _ in range(size)]
    if family == "sink":  # one state, or two that lead only to each other
        trapped = source.integers(1, 3)
        pairs = [(a, b) for a, b in pairs if a >= trapped] + [(0, 1), (1, 0)] * (trapped - 1)
    steps = [(int(a), int(b), source.uniform(0, 1 if family == "cycle" else 2)) for a, b in pairs]
    if family in ("cycle", "near-equal", "sink") and source.random() < 0.3:
        jumps["waiting_time"] = 10 ** source.uniform(-0.5, 1.5)
    for _ in range(8 * (family == "near-equal")):
        if (tied := near_tie(source, steps, size, jumps)) is not None:
            return "tied", network(tied, steps), steps, jumps
    return family, network(energies, steps), steps, jumps


def excess(hump, truth):
    """The largest miss, in units of the error that was reported."""
    if hump.s_k is None:
        return abs(truth[2]) / (hump.curve_error or 1e-300)
    misses = [
        abs(ours - true) / (abs(true) or 1)
        for ours, true in zip((hump.t_w, hump.s_k, hump.K_max), truth, strict=True)
    ]
    return max(max(misses) / hump.relative_error, abs(hump.K_max - truth[2]) / hump.curve_error)


def survey(seeds):
    outcomes, worst = collections.Counter(), 0.0
    for seed in seeds:
        family, model, steps, jumps = case(seed)
        linear = seed % 5 == 0 and family != "tied"
        truth = oracles.precise_network(model.level_energies, steps, **jumps, linear=linear)
        try:
            hump = (linear_hump if linear else exact_hump)(model, **jumps)
        except kmc.InputError:
            outcomes["rightly refused" if truth is None else "refused"] += 1
            continue
        assert truth is not None, (seed, family, hump)
        assert excess(hump, truth) <= 10, (seed, family, hump, hump.relative_error, truth)
        if hump.s_k and hump.relative_error < 1e-7:
            assert excess(hump, np.multiply(truth, [1, 1, 1 + 1e-5])) > 10
        outcomes[family] += 1
        worst = max(worst, excess(hump, truth))
    print(dict(outcomes), f"worst {worst:.2g}")
    return outcomes


@pytest.mark.long
def test_a_few_networks():
    assert survey(range(6))["refused"] <= 1
