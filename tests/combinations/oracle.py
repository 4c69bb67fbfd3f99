"""A dense master equation, solved by brute force. It shares no code with the product.

A system is a mixture of independent parts, such as the samples of a disorder, so every array has
the part as its first axis. Temperatures are k_B·T, and may be 0 or inf.
"""

import copy
import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq, minimize_scalar

COLD = 1e-30  # stands for T = 0
LONG_DOUBLE_STATES = 16  # beyond this many, products without BLAS are too slow
ROUNDINGS = 300  # of the last digit, that a propagation may gather
LONGEST = 1e200


def factor(rise, T):
    """exp(−rise/T). T may be complex, which gives derivatives."""
    return np.exp(-np.asarray(rise) / (T or COLD))


def glauber(rise, T):
    return factor(np.maximum(rise, 0), T) / (1 + factor(np.abs(rise), T))


def metropolis(rise, T):
    return factor(np.maximum(rise, 0), T)


class System:
    """`rates` takes T to rates[part, from, to]. `energies` are those of the whole system."""

    accuracy = 0.0  # of the mean energy, where the states are the nodes of a quadrature

    def __init__(self, energies, rates, degeneracies=1.0, shares=(1.0,), sites=1, observables=None):
        self.totals = np.atleast_2d(np.array(energies, float))
        self.rates, self.sites, self.observables = rates, sites, observables or {}
        self.degeneracies = np.broadcast_to(degeneracies, self.totals.shape)
        self.shares = np.array(shares)[:, None] / np.sum(shares)
        self.real = np.longdouble if self.totals.shape[1] <= LONG_DOUBLE_STATES else np.float64
        self.rounding = ROUNDINGS * float(np.finfo(self.real).eps)
        # Counting from each part's lowest state keeps the digits of a rare excitation.
        lowest = self.totals.min(axis=1, keepdims=True)
        self.heights = (self.totals - lowest).astype(self.real) / sites
        self.followed = self.heights  # what a hump is about
        self.ground = float((self.shares * lowest).sum()) / sites
        self.span = float(self.heights.max())
        self.propagator = cache(lambda T: Propagator(self.generator(T)))

    def generator(self, T):
        """W[part, to, from]"""
        size = self.totals.shape[1]
        rates = np.broadcast_to(self.rates(T), (len(self.totals), size, size)) * (1 - np.eye(size))
        rates = rates if np.iscomplexobj(rates) else rates.astype(self.real)
        return np.swapaxes(rates - np.eye(size) * rates.sum(axis=2, keepdims=True), 1, 2)

    def equilibrium(self, T, real=None):
        weights = self.degeneracies * factor(self.heights.astype(real or self.real) * self.sites, T)
        return weights / weights.sum(axis=1, keepdims=True)

    def scale(self, T):
        """Beside which a jump to T is small."""
        return T

    def slope(self, T):
        """dp/dT"""
        p, energies = self.equilibrium(T), self.heights * self.sites
        return p * (energies - (p * energies).sum(axis=1, keepdims=True)) / T / T

    def mean(self, states, values=None):
        """Of states[part, state, ...]; by default of what is followed."""
        return np.tensordot(self.shares * (self.followed if values is None else values), states, 2)

    def following(self, values):
        """The same system, with values[state] in place of its energy above `ground`."""
        other, values = copy.copy(self), np.broadcast_to(values, self.heights.shape)
        other.followed, other.ground = (values - values.min()).astype(self.real), values.min()
        return other

    def fastest(self, T):
        return float(-self.generator(T).min())


class Propagator:
    """exp(Wt), from its values at a tick and at every doubling of that."""

    def __init__(self, generator):
        rate = max(float(-generator.min()), 1 / LONGEST)
        self.tick = 2.0 ** -math.ceil(math.log2(4 * rate))
        self._hop = generator * self.tick + np.eye(generator.shape[1]) / 4
        one = np.eye(generator.shape[1]) + 0 * generator
        self._powers, self._settled = [self._part_of_tick(one, 1.0)], False

    def _part_of_tick(self, columns, shares):
        term = total = columns
        for order in range(1, 16):
            term = self._hop @ term * shares / order
            total = total + term
        return total * np.exp(-np.asarray(shares, total.dtype) / 4)

    def reach(self, time=LONGEST):
        """The time, or an earlier one after which nothing changes."""
        while not self._settled and self.tick * 2.0 ** (len(self._powers) - 1) < time:
            last = self._powers[-1]
            square = last @ last
            square[square < 1e-290] = 0
            self._powers.append(square / square.sum(axis=1, keepdims=True))
            self._settled = np.allclose(self._powers[-1], last, rtol=1e-11, atol=1e-280)
        return min(time, self.tick * 2.0 ** (len(self._powers) - 1))

    def __call__(self, state, times):
        """[part, state, time]"""
        times = np.atleast_1d(np.array(times, float))
        ticks = np.minimum(times, self.reach(times.max())) / self.tick
        columns = np.repeat(state[..., None], len(times), axis=2)
        if (ticks % 1).any():
            columns = self._part_of_tick(columns, ticks % 1)
        digits = np.floor(ticks / 2.0 ** np.arange(len(self._powers))[:, None]) % 2 == 1
        for level in np.flatnonzero(digits.any(axis=1)):
            columns[..., digits[level]] = self._powers[level] @ columns[..., digits[level]]
        return columns

    def scan(self):
        """Times that show all that happens: eight to an octave, and a few very early ones."""
        octaves = np.arange(-8, round(math.log2(self.reach() / self.tick)) + 1)
        later = np.outer(2.0**octaves, 1 + np.arange(8) / 8).ravel()
        return self.tick * np.concatenate([[0], 2.0 ** np.arange(-200, -8, 2), later])


class Hump:
    """The Kovacs protocol. `t_w` is None if the energy has no scale or never reaches its target."""

    def __init__(self, system, T0, T1, T, waiting_time=None, linear=False):
        self.system, self._after = system, system.propagator(T)
        self._waiting = system.propagator(T if linear else T1)
        if linear:
            self._above, self._below = (system.slope(T) * (each - T) for each in (T0, T1))
            sizes = np.abs(self._above) + np.abs(self._below)
        else:
            p0, p1, p = (system.equilibrium(each, np.longdouble) for each in (T0, T1, T))
            self._above, self._below, sizes = np.array([p0 - p, p1 - p, p0 + p1 + p], system.real)
        self._height, self.t_w = system.mean(self._above), None
        if abs(self._height) < 1e-280:
            return
        # The rates are rounded to float64, which moves the state that they settle in.
        rounding = max(system.rounding, 8 * np.finfo(float).eps) * system.mean(sizes)
        # A quadrature's error grows with a linear step, as the height does.
        accuracy = system.accuracy * (max(abs(T0 - T) / system.scale(T), 1) if linear else 1)
        self.noise = float((rounding + accuracy) / abs(self._height))
        self.t_w = self._first_crossing() if waiting_time is None else waiting_time
        if self.t_w is None:
            return
        self.t_w_noise = 0.0
        if waiting_time is None:
            fall = np.ptp(self.during_wait(self.t_w * np.array([0.9995, 1.0005]))) / 0.001
            self.t_w_noise = self.noise / max(fall, 1e-300)
        self._state = self._wait([self.t_w])[..., 0]
        self.s_k = self._peak()
        self.K_max = float(self(self.s_k)[0])

    @property
    def unit(self):
        return float(self._height)

    def _scaled(self, states):
        return np.array(self.system.mean(states) / self._height, float)

    def _wait(self, times):
        return self._waiting(self._above - self._below, times) + self._below[..., None]

    def during_wait(self, times):
        return self._scaled(self._wait(times))

    def direct_quench(self, times):
        return self._scaled(self._after(self._above, times))

    def deviations(self, s):
        return self._after(self._state, s)

    def __call__(self, s):
        return self._scaled(self.deviations(s))

    def _first_crossing(self):
        times = self._waiting.scan()
        past = np.flatnonzero(self.during_wait(times) < 0)
        if not len(past) or not past[0]:
            return None
        ends = times[past[0] - 1 : past[0] + 1]
        if np.prod(np.sign([self.during_wait(t)[0] for t in ends])) >= 0:
            return float(ends[1])
        return brentq(lambda t: self.during_wait(t)[0], *ends, xtol=1e-300, rtol=1e-14, disp=False)

    def _peak(self):
        times = self._after.scan()
        size = np.abs(self(times))
        padded = np.pad(size, 1)
        tops = np.flatnonzero((size >= padded[:-2]) & (size >= padded[2:]))
        places = [0.0]
        for top in sorted(tops[size[tops] > 0.9 * size.max()], key=lambda i: -size[i])[:3]:
            low, high = times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)]
            found = minimize_scalar(
                lambda share, high=high: -abs(self(share * high)[0]),
                bounds=(low / high, 1),
                options={"xatol": 1e-7},
            )
            places.append(found.x * high)
        return max(places, key=lambda s: abs(self(s)[0]))

    def settles_by(self):
        """A time after which the direct quench has less than 1% of its way to go."""
        times = self._after.scan()
        return float(times[np.abs(self.direct_quench(times)) > 0.01].max())


class AgingHump(Hump):
    """From a baseline: a number, or "wait". Without a highest point that the curve then falls
    from, `K_max` is 0. `prominence` is that fall."""

    def __init__(self, system, T0, T1, T, baseline, waiting_time=None):
        self.system, self._waiting, self._after = system, *map(system.propagator, (T1, T))
        self._above, self._below = system.equilibrium(T0), 0 * system.equilibrium(T0)
        self._settled, self.t_w = system.equilibrium(T)[..., None], None
        if baseline == "wait":
            self._zero = system.mean(self._wait([waiting_time]))[0]
        else:
            self._zero = baseline - system.ground
        self._height = system.mean(self._above) - self._zero
        highest = system.followed[system.equilibrium(max(T0, T1, T)) > 0].max()
        rounding = 8 * max(system.rounding, np.finfo(float).eps) * highest
        rounding += system.accuracy + 1e-15 * abs(system.ground) * (baseline != "wait")
        if abs(self._height) <= rounding:
            return
        self.noise, self.t_w_noise = float(rounding / abs(self._height)), 0.0
        self.t_w = waiting_time or self._first_crossing()
        if self.t_w is None:
            return
        if waiting_time is None:
            fall = np.ptp(self.during_wait(self.t_w * np.array([0.9995, 1.0005]))) / 0.001
            self.t_w_noise = self.noise / max(fall, 1e-300)
        self._state = self._wait([self.t_w])[..., 0]
        times = self._after.scan()
        values = self(times)
        lobe = np.append(np.flatnonzero(values < -3 * self.noise), len(times) - 1)[0]
        top = values[: lobe + 1].argmax()
        self.highest = values[top]
        self.prominence, self.s_k, self.K_max = values[top] - max(values[lobe], 0), None, 0.0
        if self.prominence > max(10 * self.noise, 1e-6 * values[top]):
            ends = times[max(top - 1, 0)], times[top + 1]
            options = {"xatol": 1e-7 * ends[1]}
            self.s_k = minimize_scalar(lambda s: -self(s)[0], bounds=ends, options=options).x
            self.K_max = float(self(self.s_k)[0])

    def _scaled(self, states):
        return np.array((self.system.mean(states) - self._zero) / self._height, float)

    def deviations(self, s):
        return self._after(self._state, s) - self._settled

    def __call__(self, s):
        return self._scaled(self._after(self._state, s))

    def settles_by(self):
        times = self._after.scan()
        left = np.abs(self(times) - self(times[-1]))
        return float(max(times[left >= 0.01 * left.max()].max(), 30 * self.t_w * (not self.s_k)))


@dataclass(frozen=True)
class Leg:
    """The temperature moves linearly from `first` to `last`."""

    first: float
    last: float
    duration: float

    @property
    def ramps(self):
        return self.first != self.last

    def T(self, times):
        if not self.ramps:
            return self.last + 0 * np.asarray(times)
        share = np.minimum(np.asarray(times) / self.duration, 1)
        return self.first * (1 - share) + self.last * share


def legs_of(T0, stages):
    """From the tables of a run file."""
    return [
        Leg(before, stage["T"], abs(stage["T"] - before) / stage["rate"])
        if "rate" in stage
        else Leg(stage["T"], stage["T"], stage["duration"])
        for (before, _), stage in zip(
            pairwise([T0, *(stage["T"] for stage in stages)]), stages, strict=True
        )
    ]


def _through_ramp(system, leg, state, velocity, times):
    """The state p and its velocity dp/dt, as [part, state, time]. The velocity has an equation of
    its own, since the product W·p would cancel in a slow ramp."""
    parts, size = state.shape
    speed = (leg.last - leg.first) / leg.duration
    unit = 1 / abs(speed) * max(leg.first, leg.last)  # of time, for the velocity

    @cache
    def matrix(time):
        T = max(float(leg.T(time)), 1e-9)
        both = system.generator(T + 1e-20j * T)
        blocks = np.zeros((parts, 2 * size, 2 * size))
        blocks[:, :size, :size] = blocks[:, size:, size:] = both.real
        blocks[:, size:, :size] = both.imag / (1e-20 * T) * speed * unit
        return blocks

    part, row, column = np.indices((parts, 2 * size, 2 * size))

    def banded(y, time):
        bands = np.zeros((4 * size - 1, parts * 2 * size))
        bands[row - column + 2 * size - 1, part * 2 * size + column] = matrix(time)
        return bands

    bands = {"Dfun": banded, "ml": 2 * size - 1, "mu": 2 * size - 1}
    path, report = odeint(
        lambda y, time: (matrix(time) @ y.reshape(parts, -1, 1)).ravel(),
        np.hstack([state, velocity * unit]).astype(float).ravel(),
        np.append(0, times * (times > 1e-100 * leg.duration)),  # or its first step underflows
        rtol=1e-10,
        atol=np.tile(np.repeat([1e-13, 1e-8], size), parts),
        tcrit=[leg.duration],
        hmax=leg.duration / 50,
        mxstep=20_000,
        full_output=True,
        **(bands if parts > 1 else {"Dfun": lambda y, time: matrix(time)[0]}),
    )
    assert report["message"] == "Integration successful.", f"the oracle: {report['message']}"
    path = np.moveaxis(path[1:].reshape(len(times), parts, -1), 0, 2)
    # Where no jump ever leads, the integrator leaves rounding, which a hard core would magnify.
    leads, is_entered = system.generator(max(leg.first, leg.last)) > 0, state != 0
    for _ in range(size):
        is_entered = is_entered | (leads & is_entered[:, None]).any(axis=2)
    path *= np.tile(is_entered, 2)[..., None]
    return path[:, :size], path[:, size:] / unit


def follow(system, state, legs, marks):
    """For each leg: the states at its marks, and in a ramp dE/dT there."""
    velocity = None
    for leg, times in zip(legs, marks, strict=True):
        every, places = np.unique(
            np.append(np.minimum(times, leg.duration), leg.duration), False, True
        )
        if leg.ramps:
            if velocity is None:
                velocity = (system.generator(leg.first) @ state[..., None])[..., 0]
            states, velocities = _through_ramp(system, leg, state, velocity, every)
            slopes = system.mean(velocities) * leg.duration / (leg.last - leg.first)
            # Where nothing is stiff, W·p is the more precise, and no error is handed on.
            is_stiff = system.fastest(leg.last) * leg.duration > 1
            velocity = velocities[..., -1] if is_stiff else None
        else:
            states = system.propagator(leg.last)(state, every)
            slopes, velocity = every * np.nan, None
        state = states[..., -1]
        yield states[..., places[:-1]], np.array(slopes[places[:-1]], float)
