"""A seed as a case: a model, temperatures, a history, units and the way to sample them.

To add a feature, draw it here, and check what it reports in `checks.py`. Whether a case can be
afforded is decided by the oracle alone, before the product has seen it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import analysis
from tests.combinations import extremes, oracle  # noqa: F401 (it adds its kinds)
from tests.combinations.kinds import KINDS, Drawn, decades

# k_B in each unit of energy per kelvin, from the constants that define the SI.
BOLTZMANN = {
    None: 1.0,
    "K": 1.0,
    "eV": 1.380649e-23 / 1.602176634e-19,
    "kJ/mol": 1.380649e-23 * 6.02214076e23 / 1000,
    "kcal/mol": 1.380649e-23 * 6.02214076e23 / 4184,
}
HISTORIES = {"kovacs": 0.36, "given wait": 0.2, "stages": 0.34, "ramps": 0.1}
SIMULATED_HISTORIES = {"kovacs": 0.3, "given wait": 0.15, "stages": 0.3, "ramps": 0.25}
IN_LANES = ("bonds", "in_a_field", "pinned", "weak_field")
MOST_EVENTS = 300  # in one simulated trajectory, at the fastest rate
LEAST_JUMP = 0.05  # of the range of a quantity
LEAST_OVERSHOOT = 0.03  # of K* in an endless wait; pilots cost its inverse square


@dataclass(frozen=True)
class Case:
    kind: str
    history: str
    drawn: Drawn
    protocol: dict  # in k_B·T, as the oracle takes it
    ensemble: dict
    output: dict
    unit: str | None = None
    baseline: float | str | None = None
    observable: str | None = None

    @property
    def k_B(self):
        return BOLTZMANN[self.unit]

    @property
    def study(self):
        def in_kelvin(table):
            temperatures = ("T0", "T1", "T", "rate")
            return {k: v / self.k_B if k in temperatures else v for k, v in table.items()}

        protocol = in_kelvin(self.protocol)
        if "stages" in protocol:
            protocol["stages"] = list(map(in_kelvin, protocol["stages"]))
        protocol |= {"baseline": self.baseline, "observable": self.observable}
        return analysis.Study(
            model=self.drawn.model,
            protocol=protocol,
            ensemble=self.ensemble,
            output=self.output,
            units={"energy": self.unit},
        )

    @cached_property
    def values(self):
        """Of each quantity that has one in each state."""
        system, spins = self.drawn.system, self.drawn.spins
        return {"energy": system.totals / system.sites} | (
            spins.of_each_state() if spins else system.observables
        )

    @cached_property
    def followed(self):
        system = self.drawn.system
        return system.following(self.values[self.observable]) if self.observable else system

    @cached_property
    def hump(self):
        if self.baseline is not None:
            return oracle.AgingHump(self.followed, **self.protocol, baseline=self.baseline)
        return oracle.Hump(self.followed, **self.protocol)

    @cached_property
    def linear_hump(self):
        return oracle.Hump(self.followed, **self.protocol, linear=True)

    @cached_property
    def legs(self):
        return oracle.legs_of(self.protocol.get("T0"), self.protocol["stages"])

    @property
    def start(self):
        if "T0" in self.protocol:
            return self.drawn.system.equilibrium(self.protocol["T0"])
        if self.drawn.start is not None:
            return self.drawn.start.astype(self.drawn.system.real)
        names = np.array([self.drawn.names])
        return (names == self.protocol["start"]).astype(self.drawn.system.real)


def pick(source, weights):
    chances = np.array(list(weights.values()))
    return list(weights)[source.choice(len(weights), p=chances / chances.sum())]


def temperature(source, drawn, before=None, finite=False):
    sorts = {"usual": 6, "wide": 1.5, "zero": 0.8, "inf": 0.8 * (not finite)}
    sorts |= {"same": 0.7, "near": 1} if before and before < math.inf else {}
    T = {
        "usual": lambda: drawn.unit * decades(source, -0.5, 0.6),
        "wide": lambda: drawn.unit * decades(source, -1.3, 4),
        "zero": lambda: 0.0,
        "inf": lambda: math.inf,
        "same": lambda: before,
        "near": lambda: before * (1 + source.choice([-1, 1]) * decades(source, -4, -1)),
    }[pick(source, sorts)]()
    return float(T and max(T, drawn.coldest))


def some_time(source, drawn, T, simulated):
    """Around the time of the fastest jump at T, or where nothing moves, at a usual temperature."""
    rate = drawn.system.fastest(T) or drawn.system.fastest(drawn.unit)
    rate = min(rate, 1e4 * drawn.system.fastest(math.inf))
    return float(decades(source, -2.5, math.log10(MOST_EVENTS / 3) if simulated else 6) / rate)


def jumps(source, drawn, given_wait, simulated):
    temperatures = [temperature(source, drawn)]
    while len(set(temperatures)) < 3:
        temperatures.append(temperature(source, drawn, temperatures[-1]))
    cold, T, hot = sorted(set(temperatures))
    T0, T1 = (cold, hot) if source.random() < 0.3 else (hot, cold)
    protocol = {"T0": T0, "T1": T1, "T": T}
    if given_wait:
        protocol["waiting_time"] = some_time(source, drawn, T1, simulated) * (
            source.random() < 0.95
        )
    return protocol


def stages(source, drawn, ramps, simulated, named):
    named = drawn.names and not ramps and source.random() < named
    before = None if named else temperature(source, drawn, finite=ramps)
    protocol = {"start": str(source.choice(drawn.names))} if named else {"T0": before}
    protocol["stages"] = []
    for number in range(source.integers(1, 4 - ramps)):
        ramp = ramps and (number == 0 or source.random() < 0.7)
        T = temperature(source, drawn, before, finite=ramp)
        duration = some_time(source, drawn, max(T, before) if ramp else T, simulated)
        if ramp and drawn.coldest:  # the oracle's quadrature would not hold on the way
            T = max(T, drawn.coldest)
        if ramp:
            stage = {"T": T, "rate": abs(T - before) / duration or 1.0}
        else:
            stage = {"T": T, "duration": duration * (source.random() < 0.95)}
        protocol["stages"].append(stage)
        before = T
    return protocol


def sampling(source, drawn, history, protocol):
    estimators = ["auto", "direct"]
    if "T0" in protocol and history != "ramps":
        estimators += drawn.estimators
    kernel = str(source.choice(["auto", *drawn.kernels, *drawn.kernels[1:]]))
    bundled = kernel == "multispin"
    return {
        "estimator": "auto" if bundled else str(source.choice(estimators)),
        "kernel": kernel,
        "trajectories": int(decades(source, 2.5, 5.5) if bundled else decades(source, 2.5, 4.5)),
        "theory": bool(source.random() < 0.6),
        "seed": int(source.integers(2**31)),
    }


def looking_further(source, case):
    """With a baseline, another quantity to follow, or more to record."""
    drawn, protocol, ensemble = case.drawn, case.protocol, case.ensemble
    if drawn.spins and source.random() < 0.5:
        asked = [name for name in drawn.spins.offered if source.random() < 0.6]
        case = replace(case, output=case.output | {"observables": asked})
    others = sorted(case.values.keys() - {"energy"})
    if "stages" not in protocol and others and source.random() < 0.3:
        case = replace(case, observable=str(source.choice(others)))
    if protocol.get("waiting_time") and source.random() < 0.4:
        case = replace(case, baseline="wait")
    elif case.history == "kovacs" and source.random() < 0.25:
        system = case.followed
        start, end = (float(system.mean(system.equilibrium(protocol[T]))) for T in ("T0", "T1"))
        case = replace(
            case, baseline=system.ground + start + source.uniform(0.2, 1.05) * (end - start)
        )
    is_measured = drawn.spins and (case.observable or case.output.get("observables"))
    unfit = ["reweighted"] * bool(is_measured) + ["conditional"] * (case.baseline is not None)
    if ensemble.get("estimator") in unfit:
        ensemble = ensemble | {"estimator": "auto"}
    if is_measured and case.kind in IN_LANES:  # their bundles may hold only 16
        ensemble = ensemble | {"trajectories": min(ensemble["trajectories"], 1000)}
    return replace(case, ensemble=ensemble)


def affordable(case):
    """Whether a trajectory makes few jumps, however the product chooses its times."""
    system, protocol = case.drawn.system, case.protocol
    if "stages" in protocol:
        rates = (max(map(system.fastest, (leg.first, leg.last))) for leg in case.legs)
        return np.dot(list(rates), [leg.duration for leg in case.legs]) < MOST_EVENTS
    if not can_be_found(case):
        return False
    waiting, after = (system.fastest(protocol[key]) for key in ("T1", "T"))
    return waiting * case.hump.t_w + after * case.hump.settles_by() < MOST_EVENTS


def can_be_found(case):
    """Whether the case has a t_w that the solver, or else pilots of a modest size, can find."""
    if case.hump.t_w is None:
        return False
    alone = not (case.ensemble["theory"] and case.drawn.solvable)
    if (
        alone
        and case.baseline != "wait"
        and abs(case.hump.during_wait(oracle.LONGEST)[0]) < LEAST_OVERSHOOT
    ):
        return False
    # Only the energy's equilibrium can be reweighted, so other jumps must stand out of the noise.
    is_plain = case.baseline is not None or (case.drawn.spins and case.observable)
    is_slight = abs(case.hump.unit) < LEAST_JUMP * case.followed.followed.max()
    return not (alone and is_plain and is_slight)


def draw(seed, simulated, without=(), kinds=KINDS, history=None, named=0.2):
    """That share of the histories begin in a `named` state, where there is one."""
    source = np.random.default_rng([16, simulated, seed])
    weights = {name: weight for name, (_, weight) in kinds.items() if name not in without}
    kind = pick(source, weights)
    history = history or pick(source, SIMULATED_HISTORIES if simulated else HISTORIES)
    for attempt in range(1, 10**4):
        if attempt % 20 == 0:  # some kinds are never cheap in some histories
            kind = pick(source, weights)
        drawn = kinds[kind][0](source)
        if not (simulated or drawn.solvable) or (history == "ramps" and not drawn.takes_ramps):
            continue
        if history in ("kovacs", "given wait"):
            protocol = jumps(source, drawn, history == "given wait", simulated)
        else:
            protocol = stages(source, drawn, history == "ramps", simulated, named)
        ensemble = sampling(source, drawn, history, protocol) if simulated else {"trajectories": 0}
        unit = pick(source, dict.fromkeys(BOLTZMANN, 1) | {None: 8})
        case = Case(
            kind, history, drawn, protocol, ensemble, {"points": source.integers(5, 25)}, unit
        )
        if "further" not in without:
            case = looking_further(np.random.default_rng([17, simulated, seed, attempt]), case)
        if not simulated or affordable(case):
            return case
    raise AssertionError(f"no case for the seed {seed}")
