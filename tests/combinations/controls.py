"""A seed as a case in which a key of the model is the control, and the checks of its histories.

For a hump, the oracle is given a system whose "temperature" is the key, and the usual checks serve.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

import analysis
from tests.combinations import cases, checks
from tests.combinations.cases import BOLTZMANN, MOST_EVENTS, Case, pick
from tests.combinations.checks import DIGITS, ESTIMATE, RAMP_DIGITS, Sampled
from tests.combinations.keys import TUNABLES, Tunable
from tests.combinations.kinds import Drawn, decades
from tests.combinations.oracle import System

HISTORIES = {"kovacs": 0.35, "given wait": 0.15, "stages": 0.25, "ramps": 0.25}
SLOPE_STEP, SLOPE_ERROR = 1e-3, 1e-10  # of the key's usual size, and of the slope then


class InTheKey(System):
    """Its `rates` and its `equilibrium` take a value of the key. Its energies are those at X."""

    def __init__(self, system_at, T, X, size):
        self._system_at, self._T, self._size = cache(system_at), T, size
        last = self._system_at(X)
        shares, accuracy = last.shares[:, 0], last.accuracy
        super().__init__(last.totals, self._rates, 1.0, shares, last.sites, last.observables)
        self.accuracy = accuracy + 1e-14 * np.abs(last.totals).max() / (T or math.inf)

    def _rates(self, X):
        return self._system_at(X).rates(self._T)

    def equilibrium(self, T, real=None):
        return self._system_at(T).equilibrium(self._T, real or self.real)

    def scale(self, T):
        return self._size

    def slope(self, T):
        step = SLOPE_STEP * self._size
        near, far = (self.equilibrium(T + h) - self.equilibrium(T - h) for h in (step, 2 * step))
        return (8 * near - far) / (12 * step)


class Leg(NamedTuple):
    first: np.ndarray  # T and X
    last: np.ndarray
    duration: float

    def at(self, time):
        moving, now = self.first != self.last, self.last.copy()
        share = min(time / self.duration, 1) if self.duration else 1
        now[moving] = self.first[moving] * (1 - share) + self.last[moving] * share
        return now.tolist()


@dataclass(frozen=True)
class KeyCase(Case):
    """For a hump, `protocol` has the key's values as T0, T1 and T. The temperature is `held`."""

    tunable: Tunable | None = None
    held: float | None = None

    @property
    def study(self):
        def in_kelvin(table):
            temperatures = ("T0", "T", "rate" if "T" in table else "")
            return {k: v / self.k_B if k in temperatures else v for k, v in table.items()}

        if "stages" in self.protocol:
            protocol = in_kelvin(self.protocol)
            protocol["stages"] = list(map(in_kelvin, protocol["stages"]))
        else:
            protocol = {key.replace("T", "X"): value for key, value in self.protocol.items()}
            protocol |= {"T": self.held / self.k_B, "baseline": self.baseline}
        return analysis.Study(
            model=self.tunable.model,
            protocol=protocol | {"control": self.tunable.key, "observable": self.observable},
            ensemble=self.ensemble,
            output=self.output,
            units={"energy": self.unit},
        )

    @cached_property
    def values(self):
        system = self.drawn.system
        return {"energy": system.totals / system.sites} | system.observables

    @cached_property
    def linear_hump(self):
        hump = super().linear_hump
        if hump.t_w is not None:
            hump.t_w_noise *= 1 + SLOPE_ERROR / hump.noise
            hump.noise += SLOPE_ERROR
        return hump

    @cached_property
    def legs(self):
        now, legs = np.array([self.protocol.get("T0", np.nan), self.protocol.get("X0", np.nan)]), []
        for stage in self.protocol["stages"]:
            before, now = now, np.array([stage.get("T", now[0]), stage.get("X", now[1])])
            if "rate" in stage:
                change = abs(stage["T"] - before[0] if "T" in stage else stage["X"] - before[1])
                legs.append(Leg(before, now, change / stage["rate"]))
            else:
                legs.append(Leg(now, now, stage["duration"]))
        return legs

    @property
    def start(self):
        if "start" in self.protocol:
            return np.array([self.tunable.names]) == self.protocol["start"]
        return self.tunable.system_at(self.protocol["X0"]).equilibrium(self.protocol["T0"])


def temperature(source, tunable, finite=False):
    extremes = [T for T in tunable.extremes if not (finite and math.inf == T)]
    if extremes and source.random() < 0.12:
        return float(source.choice(extremes))
    return float(tunable.unit * decades(source, -0.3, 0.6))


def some_time(source, tunable, ends, simulated):
    """Around the time of the fastest jump at any of those (T, X)."""
    rate = max(tunable.system_at(X).fastest(max(T, tunable.unit / 2)) for T, X in ends)
    return float(decades(source, -1.5, math.log10(MOST_EVENTS / 6) if simulated else 3) / rate)


def stages(source, tunable, ramps, simulated):
    now = [temperature(source, tunable, finite=ramps), tunable.value()]
    named = tunable.names and source.random() < 0.2
    protocol = (
        {"start": str(source.choice(tunable.names))} if named else {"T0": now[0], "X0": now[1]}
    )
    protocol["stages"] = [{"T": now[0], "X": now[1], "duration": 0.0}] if named else []
    for number in range(source.integers(1, 4)):
        ramp, before = ramps and (number == 0 or source.random() < 0.6), now
        moved = pick(source, {"X": 3, "T": 1, "TX": 1 - ramp})
        T = temperature(source, tunable, finite=ramps) if "T" in moved else before[0]
        X = tunable.value() if "X" in moved else before[1]
        now = [T, math.copysign(X, before[1]) if ramp and tunable.keeps_its_sign else X]
        stage = {name: value for name, value in zip("TX", now, strict=True) if name in moved}
        duration = some_time(source, tunable, (before, now), simulated)
        if ramp:
            stage["rate"] = (
                abs(now["TX".index(moved)] - before["TX".index(moved)]) / duration or 1.0
            )
        else:
            stage["duration"] = duration * (source.random() < 0.95)
        protocol["stages"].append(stage)
    return protocol


def a_hump(source, case, simulated):
    """None if its values coincide."""
    tunable, T = case.tunable, float(case.tunable.unit * decades(source, -0.3, 0.6))
    low, X, high = sorted(tunable.value() for _ in range(3))
    if not low < X < high:
        return None
    if source.random() < 0.2:  # small jumps
        low, high = X + (np.array([low, high]) - X) * decades(source, -3, 0, 2)
    protocol = dict(zip(("T0", "T1"), source.permutation([low, high]).tolist(), strict=True), T=X)
    size = min(abs(X), tunable.unit) if tunable.key in ("epsilon", "J") else tunable.unit
    system = InTheKey(tunable.system_at, T, X, 1.0 if tunable.key == "drive" else size)
    names = sorted(system.observables.keys() - {"work"})
    case = replace(
        case,
        drawn=replace(case.drawn, system=system),
        held=T,
        observable=None if tunable.keeps_energies else str(source.choice(names)),
    )
    if case.history == "given wait":
        protocol["waiting_time"] = some_time(source, tunable, [(T, protocol["T1"])], simulated)
        return replace(case, protocol=protocol, baseline="wait" if source.random() < 0.3 else None)
    if source.random() < 0.15:
        followed = case.followed
        start, end = (float(followed.mean(followed.equilibrium(protocol[k]))) for k in ("T0", "T1"))
        case = replace(
            case, baseline=followed.ground + start + source.uniform(0.2, 0.9) * (end - start)
        )
    return replace(case, protocol=protocol)


def draw(seed, simulated):
    source = np.random.default_rng([27, simulated, seed])
    history = pick(source, HISTORIES)
    for _ in range(10**4):
        kind = pick(source, {name: weight for name, (_, weight) in TUNABLES.items()})
        tunable, is_hump = TUNABLES[kind][0](source), history in ("kovacs", "given wait")
        if not (simulated or tunable.solvable) or (is_hump and not tunable.has_humps):
            continue
        system = tunable.system_at(tunable.value())
        drawn = Drawn(
            tunable.model, system, tunable.unit, 0, (), tunable.estimators, tunable.kernels
        )
        drawn = replace(drawn, solvable=tunable.solvable, spins=tunable.spins)
        asked = [name for name in system.observables if source.random() < 0.6]
        output = {"points": source.integers(5, 25), "observables": asked}
        unit = pick(source, dict.fromkeys(BOLTZMANN, 1) | {None: 8})
        case = KeyCase(kind, history, drawn, {}, {"trajectories": 0}, output, unit, tunable=tunable)
        if not is_hump:
            case = replace(case, protocol=stages(source, tunable, history == "ramps", simulated))
        elif (case := a_hump(source, case, simulated)) is None or case.hump.t_w is None:
            continue
        if not simulated:
            return case
        ensemble = cases.sampling(source, drawn, history, case.protocol)
        if ensemble["estimator"] == "conditional" and case.baseline is not None:
            ensemble["estimator"] = "auto"
        if tunable.kernels[1:]:  # measuring takes longer, and a bundle may hold only 16
            most = (
                1000 if kind == "graph" else 50_000 if ensemble["kernel"] == "multispin" else 4000
            )
            ensemble["trajectories"] = min(ensemble["trajectories"], most)
        case = replace(case, ensemble=ensemble)
        if not is_hump or (cases.affordable(case) and stands_out(case)):
            return case
    raise AssertionError(f"no case for the seed {seed}")


def stands_out(case):
    """A lattice has no reweighting in a key, so pilots must see its jump through the noise."""
    is_alone = not (case.ensemble["theory"] and case.drawn.solvable)
    least = cases.LEAST_JUMP * case.followed.followed.max()
    return not (is_alone and case.drawn.kernels[1:]) or abs(case.hump.unit) > least


def through(system_at, leg, state, times):
    """[part, state, time], at ascending times."""
    if (leg.first == leg.last).all() or not leg.duration:
        return system_at(leg.last[1]).propagator(leg.last[0])(state, times)

    @cache
    def generator(share):
        T, X = leg.at(share * leg.duration)
        return np.array(system_at(X).generator(T), float) * leg.duration

    path, report = odeint(
        lambda y, share: (generator(share) @ y.reshape(*state.shape, 1)).ravel(),
        np.array(state, float).ravel(),
        np.append(0, times / leg.duration),
        Dfun=(lambda y, share: generator(share)[0]) if len(state) == 1 else None,
        rtol=1e-10,
        atol=1e-12,
        tcrit=[1],
        hmax=1 / 50,
        mxstep=50_000,
        full_output=True,
    )
    assert report["message"] == "Integration successful.", f"the oracle: {report['message']}"
    return np.moveaxis(path[1:].reshape(len(times), *state.shape), 0, 2)


def followed_through(case, result):
    """For each mark: its stage's leg, T, X, the system there, and its state."""
    system_at, state = cache(case.tunable.system_at), case.start * 1.0
    for number, leg in enumerate(case.legs):
        times = np.minimum(result.mark_time.values[result.mark_stage == number], leg.duration)
        every, places = np.unique(np.append(times, leg.duration), return_inverse=True)
        states = through(system_at, leg, state, every)
        for time, place in zip(times, places, strict=False):
            yield leg, *leg.at(time), system_at(leg.at(time)[1]), states[..., place]
        state = states[..., -1]


def check_capacities(verdict, case, result, marks, noise):
    """Only where the oracle's own product with the generator keeps its digits."""
    for found, (leg, T, _, system, state) in zip(
        result.heat_capacity_exact.values, marks, strict=True
    ):
        if (change := leg.last[0] - leg.first[0]) == 0:
            verdict.require(np.isnan(found), "a heat capacity where T is held")
        elif (jumps := system.fastest(T) * leg.duration) < 100:
            flow = system.mean((system.generator(T) @ state[..., None])[..., 0]) * leg.duration
            allowed = (100 + jumps) * noise + 1e-4 * abs(flow)
            verdict.close("heat capacity", found / case.k_B * change, flow, allowed)


def check_stages(verdict, case, result):
    found, marks = analysis.summary(result), list(followed_through(case, result))
    legs, T, X, systems, states = zip(*marks, strict=True)

    def means(values_of):
        pairs = zip(systems, states, strict=True)
        return np.array([system.mean(state, values_of(system)) for system, state in pairs], float)

    energies = means(lambda system: system.totals / system.sites)
    names = [str(name) for name in result.get("observable", np.empty(0)).data]
    observed = {n: means(lambda system, n=n: system.observables[n]) for n in names}
    span = max(np.abs(system.totals).max() / system.sites for system in systems)
    ramps = any((leg.first != leg.last).any() for leg in legs)
    noise = (RAMP_DIGITS if ramps else DIGITS) * span + max(system.accuracy for system in systems)
    finite = np.isfinite(T)
    verdict.close(
        "X", result.X, X, 1e-12 * max(abs(leg.first[1]) + abs(leg.last[1]) for leg in legs)
    )
    verdict.close(
        "T", result.temperature[finite] * case.k_B, np.array(T)[finite], 1e-11 * case.drawn.unit
    )
    if found["exact"]:
        error = ESTIMATE * found["exact"]["curve_error"]
        verdict.close("exact", result.exact, energies, error + noise)
        verdict.require(error <= checks.BLIND * span + 1e-300, f"too rough: {found['warnings']}")
        for name, values in observed.items():
            exact = result.observable_exact.sel(observable=name)
            verdict.close(name, exact, values, 1e-6 * max(np.abs(values).max(), 1))
        if "heat_capacity_exact" in result:
            check_capacities(verdict, case, result, marks, noise + error)
    if found["kmc"]:
        Sampled(verdict, result).curves(result, energies, noise, observed)


def features_of(case):
    protocol, legs = case.protocol, case.legs if "stages" in case.protocol else []
    values = [leg.last[1] for leg in legs] or [protocol[key] for key in ("T0", "T1", "T")]
    flags = {
        "X = 0": 0 in values,
        "both signs": min(values) < 0 < max(values),
        "ramp of X": any(leg.first[1] != leg.last[1] for leg in legs),
        "ramp through 0": any(leg.first[1] * leg.last[1] < 0 for leg in legs),
        "ramp of T": any(leg.first[0] != leg.last[0] for leg in legs),
        "T = 0": any(leg.last[0] == 0 for leg in legs),
        "T = inf": any(leg.last[0] == math.inf for leg in legs),
        "units": case.unit,
        "named start": "start" in protocol,
        "baseline": case.baseline is not None,
        "alone": case.ensemble.get("theory") is False,
    }
    named = {case.kind, case.history, case.tunable.key, *case.tunable.features}
    return named | {name for name, present in flags.items() if present}


def check(verdict, case, result):
    (check_stages if "stages" in case.protocol else checks.check_hump)(verdict, case, result)


def judge(seed, simulated):
    case = draw(seed, simulated)
    verdict = checks.Verdict(seed, simulated, features_of(case))
    return checks.judged(verdict, case, partial(check, verdict, case))
