"""Bins, the variance and the entropies in any case, and the kinds of disorder that go with them.

The oracle has its own quadrature, whose panels end at the edges of the bins.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import stats

import analysis
import kmc
from tests.combinations import checks, oracle
from tests.combinations.cases import draw
from tests.combinations.kinds import (
    KINDS,
    WITH_TWINS,
    Drawn,
    attempt_rate,
    energy_unit,
    gauss,
    switching_rate,
    two_levels,
)

BY = ("exact", "kmc", "kmc_error")
NAMES = ["energy_variance", "relative_entropy", "entropy_production"]


def some_law(source, low, high):
    """A table, cut to that range, and the density that it means."""
    middle, width = source.uniform(low, high), (high - low) * source.uniform(0.5, 2)
    shifted = {"loc": low - width, "scale": width}
    name, keys = [
        ("norm", {"loc": middle, "scale": width}),
        ("cauchy", {"loc": middle, "scale": width}),
        ("lognorm", {"s": source.uniform(0.5, 1), **shifted}),
        ("expon", shifted),
        ("gamma", {"a": source.uniform(0.5, 3), **shifted}),
        ("weibull_min", {"c": source.uniform(0.7, 2), **shifted}),
    ][source.integers(6)]
    return {"density": name, **keys, "low": low, "high": high}, getattr(stats, name)(**keys).pdf


def on_two_panels(source, edges):
    table, density = some_law(source, edges[0], edges[2])
    nodes, weights = np.hstack([gauss(*edges[:2], 1, 9), gauss(*edges[1:], 1, 9)])
    return table, nodes, weights * density(nodes)


def any_density(source):
    unit, alpha = energy_unit(source), attempt_rate(source)
    gamma, spread = switching_rate(source, alpha), source.choice(3, p=[0.45, 0.45, 0.1])
    values, gap = unit * source.uniform(0, 4, 2), unit * source.uniform(-2, 2)
    edges = {
        "barrier": unit * (source.uniform(0, 2) + np.array([0, source.uniform(0.3, 0.9), 1.2])),
        "epsilon": unit * np.array([-source.uniform(0.1, 0.8), 0, source.uniform(0.1, 0.8)]),
    }
    barriers = on_two_panels(source, edges["barrier"]) if spread else (list(values), values, [1, 1])
    gaps = on_two_panels(source, edges["epsilon"]) if spread != 1 else (gap, [gap], [1])
    model = kmc.TLS(barriers=barriers[0], epsilon=gaps[0], gamma=gamma, alpha=alpha)
    system = two_levels(*barriers[1:], *gaps[1:], gamma, alpha)
    system.accuracy, system.edges = 1e-8 * unit, edges
    return Drawn(model, system, unit, unit / 2, estimators=WITH_TWINS)


def negative_gap(source):
    unit, alpha, count = energy_unit(source), attempt_rate(source), source.integers(1, 4)
    barriers, gap = unit * source.uniform(0, 4, count), -unit * source.uniform(0.2, 2)
    gamma = switching_rate(source, alpha)
    model = kmc.TLS(barriers=list(barriers), epsilon=gap, gamma=gamma, alpha=alpha)
    names = tuple(f"{level} {b + 1}" for b in range(count) for level in ("ground", "excited"))
    system = two_levels(barriers, np.ones(count), [gap], [1], gamma, alpha)
    return Drawn(model, system, unit, names=names, estimators=WITH_TWINS)


def finite_sample(source):
    """Its defects are those of the recipe in docs/models.md."""
    unit, alpha, size = energy_unit(source), attempt_rate(source), source.choice([1, 3, 20])
    seed, gamma = int(source.integers(100)), switching_rate(source, alpha) * source.integers(2)
    shares = np.random.RandomState(np.random.MT19937(seed)).random_sample((size, 2)).T
    heights, gaps = stats.uniform(unit, 2 * unit), stats.norm(0.5 * unit, unit)
    listed = unit * source.uniform(0, 4, 2)
    barriers = (listed, [1, 1]) if gamma else (heights.ppf(shares[0])[:, None], [1])
    given = list(listed) if gamma else heights
    model = kmc.TLS(barriers=given, epsilon=gaps, gamma=gamma, alpha=alpha, size=size, seed=seed)
    system = two_levels(*barriers, gaps.ppf(shares[1]), np.ones(size), gamma, alpha)
    return Drawn(model, system, unit, estimators=WITH_TWINS)


NEW_KINDS = {f.__name__: (f, 6) for f in (any_density, negative_gap, finite_sample)}
ALL_KINDS = KINDS | NEW_KINDS


def edges_between(source, values):
    """In gaps between the values, so that rounding moves none. They may leave some outside."""
    values = np.unique(values)
    span = np.ptp(values) or abs(values[0]) or 1
    values = np.concatenate([[values[0] - span], values, [values[-1] + span]])
    middles = ((values[1:] + values[:-1]) / 2)[np.diff(values) > 1e-6 * span]
    return np.sort(source.choice(middles, source.integers(2, min(len(middles), 6) + 1), False))


def looking_inside(source, case):
    """The case, and the values that it sorts into bins."""
    system, output, values = case.drawn.system, dict(case.output), None
    output["observables"] = [*output.get("observables", []), *source.choice(NAMES, 2).tolist()]
    offered = getattr(system, "labels", {}) | case.values
    if system.accuracy:  # a quadrature serves only the bins at which its panels end
        offered = {name: offered[name] for name in getattr(system, "edges", {})}
    offered = {k: v for k, v in offered.items() if k != "length" and not k.startswith("corr")}
    if offered and source.random() < 0.85:
        name = str(source.choice(sorted(offered)))
        values = np.broadcast_to(offered[name], system.totals.shape)
        edges = system.edges[name] if system.accuracy else edges_between(source, values)
        output |= {"resolve": name, "bins": edges.tolist()}
    ensemble, is_label = case.ensemble, output.get("resolve") in (None, "barrier", "epsilon")
    if ensemble.get("trajectories"):
        unfit = ["conditional"] * (not is_label) + ["reweighted"] * bool(case.drawn.spins)
        ensemble = ensemble | ({"estimator": "auto"} if ensemble["estimator"] in unfit else {})
        if ensemble["kernel"] == "multispin":
            ensemble = ensemble | {"kernel": "auto", "trajectories": 3000}
    return replace(case, output=output, ensemble=ensemble), values


def entropies(system, p, T):
    """Of p[part, state], for one site."""
    p, stationary = np.array(p, float).clip(1e-300), np.array(system.equilibrium(T), float)
    flows = np.array(system.generator(T), float).clip(0) * p[:, None, :]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        relative = np.where(p > 1e-15, p * np.log(p / stationary), 0)
        affinities = np.log(flows) - np.log(flows.swapaxes(1, 2))
        production = np.where(flows > 0, flows * affinities, 0).sum(axis=1)
    return [float((system.shares * each).sum()) / system.sites for each in (relative, production)]


def states_of(case, result):
    """[part, state, time], and the temperature at each of the times."""
    system = case.drawn.system
    if "stages" not in case.protocol:
        T = case.protocol["T"]
        states = case.hump.deviations(result.s.values) + system.equilibrium(T)[..., None]
        return states, np.full(result.sizes["s"], T)
    marks = [result.mark_time.values[result.mark_stage == k] for k in range(len(case.legs))]
    states = [p for p, _ in oracle.follow(system, case.start, case.legs, marks)]
    T = [np.broadcast_to(leg.T(t), t.shape) for leg, t in zip(case.legs, marks, strict=True)]
    return np.concatenate(states, axis=-1), np.concatenate(T)


def binned(case, result, values, states):
    """Each variable's truth, and its scale."""
    system, edges = case.drawn.system, result.bin_edges.values.copy()
    edges[-1] += 1e-9 * abs(edges[-1])
    within = [(low <= values) & (values < high) for low, high in pairwise(edges)]
    followed = np.broadcast_to(case.values[case.observable or "energy"], values.shape)
    size, deviations = np.abs(followed).max(), states
    if '"from_equilibrium": true' in result.attrs["inside"]:
        deviations = case.hump.deviations(result.s.values) / case.hump.unit
        size /= abs(case.hump.unit)
    return {
        "population": (np.array([system.mean(states, each) for each in within], float), 1),
        "contribution": ([system.mean(deviations, each * followed) for each in within], size),
    }


def check_entropies(verdict, system, result, states, T, allowed):
    """The oracle's states have few digits where they are all but empty or all but stationary."""
    truths = np.transpose([entropies(system, states[..., i], T[i]) for i in range(len(T))])
    rates = np.array([system.fastest(each) for each in T])
    for name, truth, unit in zip(NAMES[1:], truths, (1, rates), strict=True):
        if name in result.observable:
            found = result.observable_exact.sel(observable=name).values
            is_told = np.isfinite(truth) & (T > 0) & (states.min(axis=(0, 1)) > 1e-12)
            is_told &= np.isfinite(found) | (name == NAMES[1])
            largest = np.abs(truth[is_told]).max(initial=0)
            margin = 1e-4 * np.abs(truth) + 100 * allowed * (unit + largest)
            verdict.close(name, found[is_told], truth[is_told], margin[is_told])


def check(verdict, case, values, result):
    system, found = case.drawn.system, analysis.summary(result)
    plain = result.drop_sel(observable=NAMES, errors="ignore")
    checks.check(verdict, case, plain)
    is_hump = "stages" not in case.protocol
    verdict.blind = is_hump and case.hump.t_w is None  # the inside needs no peak
    if verdict.blind:
        return
    states, T = states_of(case, result)
    energies = system.totals / system.sites - system.ground
    variance = system.mean(states, energies**2) - system.mean(states, energies) ** 2
    allowed = 1e-6 + (10 * case.hump.t_w_noise if is_hump else 0)
    truths = {} if values is None else binned(case, result, values, states)
    curves = {name: result.rename({f"{name}_{by}": f"own_{by}" for by in BY}) for name in truths}
    if NAMES[0] in result.observable:
        own = result.sel(observable=NAMES[0])
        curves[NAMES[0]] = own.rename({f"observable_{by}": f"own_{by}" for by in BY})
        truths[NAMES[0]] = variance, np.ptp(system.totals / system.sites) ** 2
    is_solved = found["exact"] and "There is no" not in str(found["warnings"])
    for name, (truth, size) in truths.items():
        own, truth = curves[name], np.array(truth, float)
        if is_solved and np.isfinite(own.own_exact).any():
            verdict.close(name, own.own_exact, truth, allowed * size)
            verdict.features.add(f"exact {name}")
        if found["kmc"] and (found["kmc"]["t_w"] is not None or not is_hump):
            trusted = np.broadcast_to(result.kmc_trusted.values.astype(bool), truth.shape)
            sampled = checks.Sampled(verdict, result)
            sampled.close(
                name, own.own_kmc, own.own_kmc_error, truth, allowed * size / 100, trusted
            )
    if is_solved:
        check_entropies(verdict, system, result, states, T, allowed / 100)
    if values is not None and (not is_hump or '"from_equilibrium": true' in result.attrs["inside"]):
        for by in ("exact", "kmc"):
            total = result[f"contribution_{by}"].sum("bin", skipna=False)
            is_known, size = np.isfinite(total.values), truths["contribution"][1]
            verdict.close(f"{by} sum", total[is_known], result[by][is_known], 1e-7 * size)


def judge(seed, simulated):
    case = draw(seed, simulated, kinds=ALL_KINDS)
    case, values = looking_inside(np.random.default_rng([40, simulated, seed]), case)
    verdict = checks.Verdict(seed, simulated, checks.features_of(case))
    verdict.features |= {case.output.get("resolve", "no bins")}
    return checks.judged(verdict, case, partial(check, verdict, case, values))
