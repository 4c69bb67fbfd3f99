"""Every figure that a run reports, against the oracle.

A figure passes if it is right within its stated error. A simulated one that the run does not trust
passes if a warning says so. A case passes if all its figures do, or if it is refused.
"""

import math
import re
import traceback
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import stats

import analysis
from tests.combinations import oracle
from tests.combinations.cases import draw

ESTIMATE = 10  # a solver's error is an estimate, which may be this many times too small
DIGITS = 1e-8  # of a curve's size: no figure need be closer than this
RAMP_DIGITS = 1e-7  # the oracle's own, in a ramp
CAPACITY_DIGITS = 1e-4  # of the largest; a heat capacity states no error
FALSE_ALARM = 1e-7  # for one simulated figure. The longest survey has some 30,000.
LEAST_FALL = 1e-6  # of its height, for a top to be a hump
BLIND = 1e-3  # an oracle that is rougher than this share of a hump has hardly checked it


@dataclass
class Verdict:
    seed: int
    simulated: bool
    features: set = field(default_factory=set)
    faults: list = field(default_factory=list)
    refusal: str = ""
    figures: int = 0  # that were compared
    blind: bool = False
    scores: dict = field(default_factory=lambda: defaultdict(list))  # misses, in errors

    def close(self, name, found, truth, allowed):
        """NaN is never close."""
        found, truth, allowed = (
            np.array(each, float).ravel() for each in np.broadcast_arrays(found, truth, allowed)
        )
        self.figures += len(found)
        for bad in np.flatnonzero(~(np.abs(found - truth) <= allowed))[:1]:
            self.faults.append(
                f"{name}[{bad}] is {found[bad]:.10g}, not {truth[bad]:.10g} ± {allowed[bad]:.2g}"
            )

    def require(self, condition, fault):
        if not condition:
            self.faults.append(fault)


class Sampled:
    """Judges simulated figures. Their errors are widened so that 1.96 of them hold 95%."""

    def __init__(self, verdict, result):
        self._verdict, self.summary = verdict, analysis.summary(result)
        freedom = max(np.count_nonzero(result.group_counts.sum("part")) - 1, 1)
        self._limit = stats.t.isf(FALSE_ALARM / 2, freedom) * 1.96 / stats.t.isf(0.025, freedom)

    def close(self, name, found, error, truth, noise, where=...):
        parts = np.broadcast_arrays(*map(np.atleast_1d, (found, error, truth, noise)))
        found, error, truth, noise = (np.array(part, float)[where] for part in parts)
        self._verdict.close(name, found, truth, self._limit * error + noise)
        sharp = error > 10 * noise
        self._verdict.scores[name] += ((found - truth)[sharp] / error[sharp]).tolist()

    def warns(self, condition, *words):
        said = " ".join(self.summary["warnings"] + self.summary.get("notes", []))
        self._verdict.require(
            not condition or any(word in said for word in words), f"no warning with {words}"
        )

    def curves(self, result, truth, noise, observed):
        trusted, sampled = result.kmc_trusted.values.astype(bool), np.isfinite(result.kmc.values)
        self.close("kmc", result.kmc, result.kmc_error, truth, noise, trusted)
        wrong = sampled & ~trusted & ~(np.abs(result.kmc.values - truth) <= noise)
        self.warns(wrong.any(), "Some error bars", "every sample was the same")
        for name, values in observed.items():
            late = slice(len(trusted) - len(values), None)
            found = result.sel(observable=name)
            means, errors = found.observable_kmc[late], found.observable_kmc_error[late]
            noise = DIGITS * (1 + np.abs(values))
            self.close("observable", means, errors, values, noise, trusted[late])


def may_turn_back(truth):
    """Whether an aging curve falls from its top by more than rounding."""
    if not hasattr(truth, "prominence"):
        return False
    return truth.prominence > min(truth.noise, LEAST_FALL * truth.highest or np.inf)


def predicted_hump(verdict, method, figures, truth, curve):
    """From a solver."""
    if truth.t_w is None:
        verdict.blind = True
        return
    hidden = 1e3 * truth.noise + ESTIMATE * figures["curve_error"]
    if may_turn_back(truth) and truth.prominence < hidden:
        verdict.blind = True  # rounding decides whether the curve turns back
        return
    size, relative = abs(truth.K_max), ESTIMATE * figures["relative_error"] + DIGITS
    noise = 3 * truth.noise + truth.t_w_noise * size
    allowed = ESTIMATE * figures["curve_error"] + DIGITS * size + noise
    if hasattr(truth, "prominence"):  # its curve may go far beyond its hump
        allowed += (DIGITS + truth.t_w_noise) * np.abs(truth(curve.s)).max()
    verdict.blind |= noise > BLIND * size > 0 and figures["s_k"] is not None
    verdict.close(
        f"{method} t_w", figures["t_w"], truth.t_w, (relative + truth.t_w_noise) * truth.t_w
    )
    verdict.close(f"{method} K_max", figures["K_max"], truth.K_max, allowed)
    if figures["s_k"] is not None:
        verdict.close(f"{method} K*(s_k)", figures["K_max"], truth(figures["s_k"]), allowed)
    verdict.close(method, curve, truth(curve.s), allowed)


def measured_hump(sampled, method, figures, truth):
    """From samples."""
    if figures.get("t_w_error"):
        noise = (truth.t_w_noise + DIGITS) * truth.t_w
        sampled.close(f"{method} t_w", figures["t_w"], figures["t_w_error"], truth.t_w, noise)
    if figures.get("resolved", figures["s_k"] is not None):
        error, K_max = figures["K_max_error"], truth.K_max
        if not K_max and may_turn_back(truth):
            K_max = truth.highest  # it turns back, by too little for the oracle to call it a hump
        sampled.close(f"{method} K_max", figures["K_max"], error, K_max, truth.noise)
        if figures.get("height_error"):
            height, noise = np.array([K_max, truth.noise]) * truth.unit
            sampled.close("height", figures["height"], figures["height_error"], height, abs(noise))
        if figures["s_k"] is not None:
            sampled.close(f"{method} K*(s_k)", truth(figures["s_k"]), error, K_max, truth.noise)
    else:
        sampled.warns(True, "does not resolve")


def observed_in(case, result, states, at_last_jump, later):
    """Every observable of the result. The autocorrelation is only that of the last stage, through
    which `later` carries a state."""
    system, spins = case.drawn.system, case.drawn.spins
    found = {name: system.mean(states, values) for name, values in case.values.items()}
    names = [str(name) for name in result.get("observable", np.empty(0)).data]
    if "length" in names and spins.sign is None:
        found["length"] = system.mean(states, spins.length_by_equality(system.totals[0]))
    if "autocorrelation" in names:
        found["autocorrelation"] = spins.autocorrelation(system, at_last_jump, later)
    if spins and spins.disordered:
        found |= spins.overlaps(system, states)
    return {name: found[name] for name in names}


def check_hump(verdict, case, result):
    found, truth, system = analysis.summary(result), case.hump, case.drawn.system
    if found["exact"]:
        predicted_hump(verdict, "exact", found["exact"], truth, result.exact)
    if found["linear"] and found["exact"]:
        predicted_hump(verdict, "linear", found["linear"], case.linear_hump, result.linear)
    if truth.t_w is None:
        return
    s = result.s.values
    states = truth.deviations(s) + system.equilibrium(case.protocol["T"])[..., None]
    at_t_w = truth.deviations([0])[..., 0] + system.equilibrium(case.protocol["T"])
    later = partial(system.propagator(case.protocol["T"]), times=s)
    observed = observed_in(case, result, states, at_t_w, later)
    if found["exact"]:
        allowed = ESTIMATE * found["exact"]["relative_error"] + DIGITS + 3 * truth.noise
        allowed += ESTIMATE * found["exact"]["curve_error"] / max(abs(truth.K_max), 1)
        for name, right in (
            ("direct_quench", truth.direct_quench(found["exact"]["t_w"] + s)),
            ("wait_direct_quench", truth.direct_quench(result.wait_t)),
            ("wait_exact", truth.during_wait(result.wait_t)),
        ):
            verdict.close(name, result[name], right, allowed * max(np.abs(right).max(), 1))
        for name, values in observed.items():
            exact = result.observable_exact.sel(observable=name)
            size = np.abs(case.values.get(name, 1)).max() + 1
            verdict.close(name, exact, values, 10 * size * (allowed + truth.t_w_noise))
    if found["kmc"]:
        sampled = Sampled(verdict, result)
        if found["kmc"]["t_w"] is not None:
            sampled.curves(result, truth(s), 3 * truth.noise + DIGITS, observed)
        measured_hump(sampled, "kmc", found["kmc"], truth)
        if found["linear"] and not found["exact"] and case.linear_hump.t_w is not None:
            measured_hump(sampled, "simulated linear", found["linear"], case.linear_hump)


def overshoot_times(leg, T):
    """Where the product says that the top is, and a scan on every scale."""
    shares = np.concatenate([np.linspace(0, 1, 300), np.geomspace(1e-7, 1, 400)])
    return leg.duration * np.append(max((T - leg.first) / (leg.last - leg.first), 0), shares)


def check_overshoots(verdict, case, overshoots, allowed):
    heating = [number for number, leg in enumerate(case.legs, 1) if leg.last > leg.first]
    verdict.require([top["stage"] for top in overshoots] == heating, "overshoots are missing")
    tops = {top["stage"] - 1: top for top in overshoots}
    marks = [
        overshoot_times(leg, tops[index]["T"] * case.k_B) if index in tops else []
        for index, leg in enumerate(case.legs)
    ]
    followed = list(oracle.follow(case.drawn.system, case.start, case.legs, marks)) if tops else []
    for index, top in tops.items():
        slopes, found = followed[index][1], top["heat_capacity"] / case.k_B
        margin = CAPACITY_DIGITS * np.abs(slopes).max() + allowed[index]
        verdict.close("overshoot", found, slopes.max(), margin)
        verdict.close("overshoot at its T", found, slopes[0], margin)


def between_neighbours(values, T):
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.pad((values[2:] - values[:-2]) / (T[2:] - T[:-2]), 1, constant_values=np.nan)


def check_ramps(verdict, case, result, marks, energies, slopes, noise):
    found, system, stage = analysis.summary(result), case.drawn.system, result.mark_stage.values
    T = np.concatenate([leg.T(times) for leg, times in zip(case.legs, marks, strict=True)])
    hottest, finite = T[np.isfinite(T)].max(), np.isfinite(T)
    verdict.close("temperature", result.temperature[finite] * case.k_B, T[finite], 1e-12 * hottest)
    known = np.isfinite(result.equilibrium.values) & (case.drawn.coldest <= T)
    settled = [system.mean(system.equilibrium(each)) + system.ground for each in T[known]]
    verdict.close("equilibrium", result.equilibrium[known], settled, noise + 1e-6 * system.span)

    changes = np.array([abs(leg.last - leg.first) if leg.ramps else 1 for leg in case.legs])
    if found["exact"]:
        ramp = np.isfinite(slopes)
        allowed = 100 * (noise + ESTIMATE * found["exact"]["curve_error"]) / changes
        if doubt := re.search(r"capacities are unreliable beyond (\S+),", str(found["warnings"])):
            allowed += float(doubt[1]) / case.k_B
        margin = CAPACITY_DIGITS * np.abs(slopes[ramp]).max() + allowed[stage[ramp]]
        exact = result.heat_capacity_exact[ramp] / case.k_B
        verdict.close("heat_capacity_exact", exact, slopes[ramp], margin)
        check_overshoots(verdict, case, found["exact"]["overshoots"], allowed)
    if found["kmc"]:
        sampled = Sampled(verdict, result)
        values, errors = (result[f"heat_capacity_kmc{n}"] / case.k_B for n in ("", "_error"))
        right, known = between_neighbours(energies, T), np.isfinite(errors.values)
        sampled.close("heat capacity", values, errors, right, 30 * noise / changes[stage], known)
        sampled.warns((np.isfinite(values) & ~known).any(), "heat capacit")


def check_stages(verdict, case, result):
    found, system = analysis.summary(result), case.drawn.system
    marks = [result.mark_time.values[result.mark_stage == k] for k in range(len(case.legs))]
    states, slopes = (
        np.concatenate(each, axis=-1)
        for each in zip(*oracle.follow(system, case.start, case.legs, marks), strict=True)
    )
    heights = np.array(system.mean(states), float)
    energies, ramps = heights + system.ground, any(leg.ramps for leg in case.legs)
    noise = DIGITS * np.ptp(heights) + 1e-13 * (np.abs(energies).max() + system.span)
    noise += system.accuracy + ramps * (RAMP_DIGITS * np.ptp(heights) + 1e-10 * system.span)
    ends = [[leg.duration] for leg in case.legs[:-1]]
    before = [
        case.start[..., None],
        *(p for p, _ in oracle.follow(system, case.start, case.legs[:-1], ends)),
    ]

    def later(state):
        return next(oracle.follow(system, state, case.legs[-1:], marks[-1:]))[0]

    observed = observed_in(case, result, states, before[-1][..., 0], later)
    if found["exact"]:
        allowed = ESTIMATE * found["exact"]["curve_error"] + noise
        verdict.close("exact", result.exact, energies, allowed)
        doubted = ESTIMATE * found["exact"]["curve_error"] > BLIND * max(system.span, *heights)
        verdict.require(not doubted, f"the exact curve is too rough: {found['warnings']}")
        for name, values in observed.items():
            exact = result.observable_exact.sel(observable=name)[len(energies) - len(values) :]
            verdict.close(name, exact, values, 1e-6)
    if found["kmc"]:
        Sampled(verdict, result).curves(result, energies, noise, observed)
    if ramps:
        check_ramps(verdict, case, result, marks, energies, slopes, noise)


def check_refusal(verdict, case):
    """The commonest cause can be checked."""
    if "never reaches" in verdict.refusal or "does not reach" in verdict.refusal:
        truth = case.hump
        reaches = truth.t_w is not None and truth.t_w < 1e100 and truth.t_w_noise < 1e-6
        if reaches and (unseen := re.search(r"passes it by under (\S+)", verdict.refusal)):
            later = truth.during_wait(truth.t_w * np.geomspace(1, 1e6, 300))
            reaches = later.min() < -float(unseen[1])
        verdict.require(not reaches, f"refused, but t_w = {truth.t_w}")


def features_of(case):
    protocol = case.protocol
    tables = [protocol, *protocol.get("stages", [])]
    temperatures = [table[key] for table in tables for key in ("T0", "T1", "T") if key in table]
    flags = {
        "T = 0": 0 in temperatures,
        "T = inf": math.inf in temperatures,
        "equal temperatures": len(set(temperatures)) < len(temperatures),
        "units": case.unit,
        "named start": "start" in protocol,
        "two states": case.drawn.system.totals.size == 2,
        "baseline of a wait": case.baseline == "wait",
        "baseline of a number": isinstance(case.baseline, float),
        "another quantity": case.observable,
        "measures": case.output.get("observables"),
        "alone": case.ensemble.get("theory") is False,
    }
    return {case.kind, case.history, *(name for name, present in flags.items() if present)}


def check(verdict, case, result):
    (check_stages if "stages" in case.protocol else check_hump)(verdict, case, result)


def judge(seed, simulated, without=()):
    case = draw(seed, simulated, without)
    verdict = Verdict(seed, simulated, features_of(case))
    return judged(verdict, case, partial(check, verdict, case))


def judged(verdict, case, check_result):
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            result = analysis.run(case.study, threads=1)
    except analysis.InputError as refusal:
        verdict.refusal = str(refusal)
        check_refusal(verdict, case)
    except Exception:
        verdict.faults.append(traceback.format_exc(-3))
    else:
        if kmc := analysis.summary(result)["kmc"]:
            verdict.features |= {kmc["estimator"], kmc["kernel"]}
            if "mark_groups" in result:
                verdict.features.add("thinned tail")
            if kmc["kernel"] == "multispin" and kmc["trajectories"] < 16_384:
                verdict.features.add("few replicas")
        check_result(result)
    return verdict
