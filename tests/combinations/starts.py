"""Random models that have their own start: chains written as processes, and rules with a start or a
hard core. They go through the histories of `cases.py`, and the checks of `checks.py`."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from scipy.sparse import csgraph

import kmc
from tests import plain_rules
from tests.combinations import cases, checks, kinds
from tests.combinations.kinds import BOTH_KERNELS, Drawn
from tests.combinations.lattices import Spins
from tests.combinations.oracle import System
from tests.helpers import CHEAP_PILOTS

LEAST_JUMP = 0.15  # of the range of a quantity
SETTLING_EVENTS = 100  # at the fastest rate, in which the slowest mode falls by a factor of e


class Hopping(kmc.Process):
    """Any chain with Arrhenius's rates. It is `thinned` at one rate, or else every jump is real."""

    ends: list
    activations: list
    prefactors: list
    energies: list
    volumes: list
    chances: list  # of each state, at first
    thinned: bool

    def initial(self, rng):
        is_sure = max(self.chances) == 1
        return np.array(
            [np.argmax(self.chances if is_sure else np.cumsum(self.chances) > rng.random())]
        )

    def _rate_of(self, step, state):
        if self.ends[step, 0] != state[0] and not self.thinned:
            return 0.0
        return self.prefactors[step] * math.exp(-self.activations[step] / self.T)

    def rate(self, state):
        total = 0.0
        for step in range(len(self.ends)):
            total += self._rate_of(step, state)
        return total

    def jump(self, state, rng):
        left = rng.random() * self.rate(state)
        for step in range(len(self.ends)):
            if (left := left - self._rate_of(step, state)) < 0:
                if self.ends[step, 0] == state[0]:
                    state[0] = self.ends[step, 1]
                return

    def energy(self, state):
        return self.energies[state[0]]

    def volume(self, state):
        return self.volumes[state[0]]


def process(source):
    drawn = source.choice([kinds.saddles, kinds.landscape, kinds.one_way])(source)
    system, size = drawn.system, drawn.system.totals.shape[1]
    system.observables = {"volume": source.normal(size=size)}
    chances = source.choice([np.eye(size)[source.integers(size)], source.dirichlet(np.ones(size))])
    ends, activations, prefactors = (each.tolist() for each in system.rates.steps)
    model = Hopping(
        ends=ends,
        activations=activations,
        prefactors=prefactors,
        energies=system.totals[0].tolist(),
        volumes=system.observables["volume"].tolist(),
        chances=chances.tolist(),
        thinned=source.random() < 0.3,
    )
    own = {"names": ("initial",), "start": chances[None], "estimators": ("direct",)}
    return replace(drawn, model=model, solvable=False, **own)


class WithACore(plain_rules.RandomRule):
    core: tuple = ()  # the indices of two values, and the distance at which they may not stand

    def energy(self, at):
        if self.core:
            first, second, distance = self.core
            if (at[0], at[distance]) == (self.values[first], self.values[second]):
                return math.inf
        return super().energy(at)


class WithStarts(WithACore):
    starts: tuple  # of which it draws one, if there are several

    def initial(self, rng):
        return self.starts[rng.integers(len(self.starts)) if self.starts[1:] else 0]


class Reaching(System):
    """Each part holds what one start reaches."""

    def equilibrium(self, T, real=None):
        heights = np.where(self.degeneracies > 0, self.heights.astype(real or self.real), np.inf)
        heights = (heights - heights.min(axis=1, keepdims=True)) * self.sites
        weights = self.degeneracies * kinds.factor(np.where(self.degeneracies > 0, heights, 0), T)
        return weights / weights.sum(axis=1, keepdims=True)


def _rule(source, starts, has_core):
    count, size = ((2, 4), (2, 4), (2, 5), (3, 3))[source.integers(4)]
    plain = plain_rules.random_rule(
        source, count, size, 1, free=source.random() < (0.3 if starts else 0.9)
    )
    listed, fields = plain_rules.Listed(plain), dict(plain)
    values = np.array([list(lattice.values()) for lattice in listed.lattices])
    allowed, offsets = np.ones(len(values), bool), [0, 1, *(offset for (offset,) in plain.felt)]
    if has_core and np.ptp(offsets) < size:
        first, second = source.integers(count, size=2).tolist()
        fields["core"] = first, second, 1
        pairs = (values == plain.values[first]) & (np.roll(values, -1, 1) == plain.values[second])
        allowed = ~pairs.any(axis=1)
    values, totals = values[allowed], listed.totals[allowed]

    def rates(T):
        return listed.dense_rates(T)[np.ix_(allowed, allowed)]

    _, groups = csgraph.connected_components(rates(math.inf) > 0)
    sizes = np.bincount(groups)[groups]
    firsts = source.choice(len(values), starts, p=sizes / sizes.sum())
    reached = groups == groups[firsts, None] if starts else np.ones((1, len(values)))
    if np.ptp(totals[reached[0] > 0]) == 0 or not rates(math.inf).any():
        return _rule(source, starts, has_core)
    parts = len(reached)
    system = Reaching(np.tile(totals, (parts, 1)), rates, 1.0 * reached, np.ones(parts), size)
    spins = Spins(values, sign=None, own={"lumps": listed.means_of(plain.lumps)[allowed]})
    drawn = Drawn(WithACore(**fields), system, 1.5, kernels=BOTH_KERNELS, spins=spins)
    if not starts:
        return drawn
    model = WithStarts(**fields, starts=tuple(map(tuple, values[firsts].tolist())))
    drawn = replace(drawn, model=model, names=("initial",), start=np.eye(len(values))[firsts])
    return drawn if starts == 1 else replace(drawn, solvable=False, estimators=("direct",))


KINDS = {
    "process": (process, 6),
    "hard core": (partial(_rule, starts=0, has_core=True), 1),
    "one start": (partial(_rule, starts=1, has_core=False), 1),
    "one start and a hard core": (partial(_rule, starts=1, has_core=True), 1),
    "drawn starts": (partial(_rule, starts=3, has_core=False), 1),
    "drawn starts and a hard core": (partial(_rule, starts=2, has_core=True), 1),
}


def settles_soon(case):
    """Whether each stationary state that has to be simulated is reached in few jumps."""
    system, protocol = case.drawn.system, case.protocol
    for T in [protocol[key] for key in ("T0", "T") if key in protocol] * (not case.drawn.solvable):
        time = 5 * SETTLING_EVENTS / (system.fastest(T) or 1)
        left = system.propagator(T)(case.drawn.start.astype(system.real), time)[..., 0]
        hot = system.propagator(T)(system.equilibrium(math.inf), time)[..., 0]
        if np.abs([left, hot] - system.equilibrium(T)).sum(axis=-1).max() > math.exp(-5):
            return False
    return True


def stands_out(case):
    """Nothing is reweighted, so pilots must see the jump through the noise."""
    if "stages" in case.protocol or case.drawn.solvable:
        return True
    is_high = abs(case.hump.unit) > LEAST_JUMP * case.followed.followed.max()
    return is_high and (case.baseline == "wait" or abs(case.hump.during_wait(1e200)[0]) > 0.1)


def draw(seed, simulated):
    """Every history is as common as in `cases.py`, however seldom it can be afforded."""
    weights = cases.SIMULATED_HISTORIES if simulated else cases.HISTORIES
    history = cases.pick(np.random.default_rng([28, seed]), weights)
    for attempt in range(1000):
        case = cases.draw(1000 * seed + attempt, simulated, kinds=KINDS, history=history, named=0.5)
        if not simulated or (settles_soon(case) and stands_out(case)):
            if not case.drawn.solvable and case.ensemble["trajectories"] > 5000:
                case = replace(case, ensemble=case.ensemble | {"trajectories": 5000})
            return case
    raise AssertionError(f"no case for the seed {seed}")


def judge(seed, simulated):
    case = draw(seed, simulated)
    verdict = checks.Verdict(seed, simulated, checks.features_of(case))
    with ExitStack() as stack:
        for name, value in CHEAP_PILOTS.items():
            stack.enter_context(mock.patch(name, value))
        return checks.judged(verdict, case, partial(checks.check, verdict, case))
