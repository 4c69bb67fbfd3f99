"""Cases for the coarse-grained kernel: stiff networks, and other surveys' chains at any pace."""

from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

import kmc
from tests.combinations import cases, checks, controls
from tests.combinations.cases import Case
from tests.combinations.kinds import KINDS, Drawn, Driven, decades, over_saddles

CHAINS = {
    name: KINDS[name]
    for name in ("tls", "saddles", "landscape", "one_way", "own_chain", "trap", "cold_landscape")
}
LEAST_STIFFNESS = 1e5  # the fastest rate, times t_w


def stiff_network(source, is_driven):
    """A tree or a line of 10 to 40 states, with chords. A driven one has a barrier of its own for
    each direction, and some of its chords are one-way."""
    size = source.integers(10, 41)
    reach = source.choice([2, size])
    tree = [(i, source.integers(max(i - reach, 0), i)) for i in range(1, size)]
    chords = source.integers(size, size=(source.integers(2 * size), 2))
    pairs, energies = np.vstack([tree, chords]), source.uniform(0, 1, size)
    tops = energies[pairs].max(axis=1) + source.uniform(0, source.uniform(1, 8), len(pairs))
    prefactors, volume = decades(source, -1, 1, len(pairs)), {"volume": source.normal(size=size)}
    if not is_driven:
        weights = decades(source, 0, 1, size)
        model = kmc.Network.from_saddles(
            energies, pairs, tops, prefactors=prefactors, degeneracies=weights, observables=volume
        )
        return Drawn(
            model, over_saddles(energies, pairs, tops, prefactors, weights, observables=volume)
        )
    ends = np.vstack([pairs, pairs[:, ::-1]])
    heights = np.tile(tops, 2) - energies[ends[:, 0]] + source.uniform(0, 0.3, len(ends))
    kept = np.arange(len(ends)) < len(ends) - len(chords) // 3
    steps = ends[kept], heights[kept], np.tile(prefactors, 2)[kept]
    model = kmc.Network.from_activations(energies, *steps[:2], prefactors=steps[2])
    return Drawn(model, Driven(energies, *steps))


def stiff_hump(seed):
    """Simulated alone, so that t_w has an interval too. Odd seeds have no detailed balance."""
    source = np.random.default_rng([29, seed])
    while True:
        T = decades(source, -0.9, -0.5)
        protocol = {"T0": T * source.uniform(1.5, 5), "T1": T * source.uniform(0.5, 0.85), "T": T}
        ensemble = {"theory": False, "kernel": "coarse_grained", "seed": seed}
        ensemble |= {"target_error": 0.05, "trajectories": 50_000}
        drawn = stiff_network(source, seed % 2)
        case = Case("driven" if seed % 2 else "balanced", "kovacs", drawn, protocol, ensemble, {})
        if cases.can_be_found(case) and (
            drawn.system.fastest(protocol["T1"]) * case.hump.t_w > LEAST_STIFFNESS
        ):
            return case


def judge_stiff(seed, simulated=True):
    case = stiff_hump(seed)
    verdict = checks.Verdict(seed, simulated, {case.kind})
    return checks.judged(verdict, case, partial(_check, checks.check, verdict, case))


def _check(check, verdict, case, result):
    check(verdict, case, result)
    errors = result.kmc_error.values[np.isfinite(result.kmc.values)]
    verdict.require((errors > 0).all() or not case.drawn.system.span, "an error bar is 0")


def combination(seed):
    """One of the cases that are drawn for the theory, where no time is too long. Every third has a
    key as its control."""
    source, module = np.random.default_rng([30, seed]), cases if seed % 3 else controls
    for number in count(1000 * seed):
        if module is cases:
            case = cases.draw(number, False, kinds=CHAINS)
        else:
            case = controls.draw(number, False)
        if case.history == "ramps" or not isinstance(case.study.model, kmc.Chain):
            continue
        can_reweight = "T0" in case.protocol and "reweighted" in case.drawn.estimators
        ensemble = {
            "kernel": "coarse_grained",
            "estimator": str(source.choice(["auto", "direct", *["reweighted"] * can_reweight])),
            "trajectories": int(decades(source, 2.5, 4.5)),
            "theory": bool(source.random() < 0.6),
            "seed": seed,
        }
        case = replace(case, ensemble=ensemble)
        if "stages" in case.protocol or cases.can_be_found(case):
            return case
    raise AssertionError


def judge_combination(seed, simulated=True):
    case, module = combination(seed), checks if seed % 3 else controls
    verdict = checks.Verdict(seed, simulated, module.features_of(case))
    return checks.judged(verdict, case, partial(module.check, verdict, case))
