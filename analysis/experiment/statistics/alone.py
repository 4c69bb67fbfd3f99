"""Simulation alone: t_w, the peak and the linear prediction, all from the run's own samples."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from analysis.experiment.statistics.crossing import Crossing, cross
from analysis.experiment.statistics.peak import interpolation, locate, read_height
from analysis.experiment.statistics.reading import RESOLVED_ERRORS, HumpReading, Top, doubt
from analysis.experiment.statistics.samples import (
    DRIFT,
    LATE,
    Obstacle,
    Samples,
    changes_in_the_others,
    first_to_change,
)
from analysis.log import Note
from analysis.store.findings import Measured, Predicted
from analysis.store.plan import Autocorrelation, Bracketed, Expectation, Plan
from kmc.arrays import Array
from kmc.sampling.tally import Tally

_METHOD, _BY_JUMPS = "simulated φ", "φ from simulated small jumps"
_FORKS = 4
_RISEN, _CLEAR_RESPONSE = 2, 5  # errors
_LEFT_OVER = 0.25  # of the difference between two stencils: allowed for the error of the finer one
_SLIGHT_DRIFT = 1e-3  # of a quantity's whole change: the end of a relaxation that is all but over
_OF_TWO_TIMES = "autocorrelation"  # it has no stationary value
_WITHIN_THE_BIAS = Obstacle(
    "it is within the systematic error of the kernel", "run afresh with more samples"
)


class PeakEstimate(NamedTuple):
    top: Top
    s: float  # where the samples put the peak
    interval: tuple[float, float]

    @property
    def s_error(self) -> float | None:
        low, high = self.interval
        return None if self.top.obstacle else max(high - self.s, self.s - low) / 1.96


def find_peak(
    s: Array,
    curve: Samples,
    crossing: Crossing,
    start: Samples | None,
    upper_bound: float = 0,
    aging: bool = False,
) -> PeakEstimate:
    """`s` is evenly spaced in its logarithm. `start` is K*(0), where that need not be zero.
    `upper_bound` bounds |K*| after the last s. In an `aging` system the hump is the highest point
    above zero, however far below it the curve goes."""
    if len(curve.counts) < 2:
        index = int(np.abs(curve.mean).argmax())
        obstacle = doubt(curve[index], np.nan, 0)
        return PeakEstimate(Top(curve[index], np.nan, 0.0, obstacle), s[index], (0, np.inf))
    if start is not None:
        curve = curve.holding(np.column_stack([start.sums, curve.sums[:, 1:]]), curve.rare_steps)
    step = math.log(s[1] / s[0])
    place = locate(curve, step, 1 if aging else None)
    height = read_height(curve, place)
    size = max(height.samples.mean[0], 0) if aging else abs(height.samples.mean[0])
    error = math.hypot(height.samples.error[0], height.shortfall, crossing.bias * size)

    # Only from an equilibrium is K* known to come back. From a baseline it may rise to a plateau.
    fall = curve.holding(height.samples.sums - curve.sums[:, -1:])
    may_be_level = aging and not fall.mean[0] > RESOLVED_ERRORS * fall.error[0]
    open_ends = place.low == -np.inf and start is None, place.high == np.inf or may_be_level

    def unproven() -> Obstacle | None:
        """Why the highest point need not be the peak."""
        if not (height.one_sign or aging):
            return Obstacle("a lobe of the other sign may be as high")
        low_ends = (place.sign * curve.mean[[0, -1]] < size / 2) | [start is not None, False]
        if low_ends.all() and size >= upper_bound and any(open_ends):
            return Obstacle("noise hides whether the curve falls on both sides")
        if open_ends[1] or size < upper_bound:
            cause = f"the curve may yet be higher after s = {s[-1]:.3g}"
            return Obstacle(cause, "raise output.s_max, or the number of samples", True)
        if open_ends[0]:
            cause = f"the curve may be higher before s = {s[0]:.3g}"
            return Obstacle(cause, "lower output.s_min, or raise the number of samples", True)
        return None

    obstacle = doubt(height.samples, error, size) or crossing.obstacle or unproven()
    best, low, high = s[0] * np.exp(step * np.array(place[:3]))
    best = 0.0 if start is not None and place.best == 0 else best
    return PeakEstimate(Top(height.samples, error, size, obstacle), best, (low, high))


def phi_from_stencils(fine: Samples, rough: Samples) -> tuple[Samples, Samples]:
    """φ, and a twin that differs from it by about its bias. They come from two stencils for the
    derivative of a relaxation, whose first point is at the jump."""
    fine, rough = fine.over_the_first()[1:], rough.over_the_first()[1:]
    return fine, fine.holding(fine.sums + _LEFT_OVER * (rough.sums - fine.sums))


def _read_phi(phi: Autocorrelation, tally: Tally) -> tuple[Samples, Samples] | None:
    """With its twin. None while noise hides the response to small jumps."""
    samples, points = Samples.of(tally, phi.scale, np.inf), 1 + len(phi.times)
    if not phi.step:
        return samples, samples
    if not abs(samples.mean[0]) > _CLEAR_RESPONSE * samples.error[0]:
        return None
    return phi_from_stencils(samples[:points], samples[points:])


def linear_curve(
    phi: Autocorrelation,
    samples: Samples,
    s: Array,
    wait: float | None,
    degree: int = 5,
    offset: float = 0.0,
) -> Crossing | None:
    """(φ(s + t) − x φ(s))/(1 − x) at the recorded times t around φ(t) = x, taken as forks. φ
    is interpolated by a spline of that degree, and the curve's zero may be off by `offset`."""
    t, x = phi.times, phi.x
    if wait is None:
        first = int(np.argmax(samples.mean < x)) - _FORKS // 2
        if not 0 <= first <= len(t) - _FORKS:
            return None
        forks = t[first : first + _FORKS]
    else:
        forks = np.array([wait])

    def at(times: Array) -> Array:
        """Before the first recorded time, φ is a straight line from 1."""
        places = np.log(np.clip(times, t[0], t[-1]) / t[0]) / math.log(t[1] / t[0])
        share = np.minimum(times / t[0], 1)
        values = samples.sums @ interpolation(len(t), places, degree)
        return np.asarray(share * values + np.outer(samples.counts, 1 - share))

    def hump(s: Array) -> Samples:
        return samples.holding(np.hstack([at(s + fork) - x * at(s) for fork in forks]) / (1 - x))

    return cross(forks, hump(np.zeros(1)), hump(s), offset)


def with_spline_error(
    found: PeakEstimate, phi: Autocorrelation, samples: Samples, t_w: float
) -> PeakEstimate:
    """A φ with next to no noise is known only as well as it is interpolated."""
    around = found.s * np.array([0.9, 1, 1.1])
    fine, rough = (linear_curve(phi, samples, around, t_w, degree) for degree in (5, 3))
    assert fine is not None and rough is not None
    miss, top = float(np.abs(fine.curve.mean - rough.curve.mean).max()), found.top
    is_lost = top.expected < RESOLVED_ERRORS * miss
    obstacle = top.obstacle or (Obstacle("it is lost in interpolating φ") if is_lost else None)
    return found._replace(top=top._replace(error=math.hypot(top.error, miss), obstacle=obstacle))


class BracketedReading(HumpReading):
    """Each fork's marks hold the curve that was interpolated between them all."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        super().__init__(plan, tally)
        assert isinstance(plan.hump, Bracketed)
        self.hump, waiting, forks = plan.hump, plan.marks[0], plan.hump.forks
        self._waiting, self._given = len(waiting), len(forks) == 1
        self._s = plan.marks[1][: (len(plan.marks[1]) - self.hump.tail) // len(forks)]
        self._end, self.drift = self._waiting + len(forks) * len(self._s), 0.0
        if self.hump.tail:
            settled = self.samples[self._end :] @ np.transpose([LATE + DRIFT / 2, DRIFT])
            self._measure_from(settled.sums[:, :1])
            # What has all but died out leaves less to come than its last drift.
            drift = max(abs(settled.mean[1]) - 2 * settled.error[1], 0.0) * plan.scale / self.unit
            self.drift = float(np.nan_to_num(drift))
        elif plan.sampled_start and not plan.baseline.ages:
            self._measure_from(0.0 * self.samples[0].sums)
        # By how much the zero of K* may be off.
        self._bias_in_the_wait = self.bias[0, waiting.searchsorted(forks)].mean() / abs(plan.scale)
        self._equilibrium_error = plan.equilibrium_error / abs(plan.scale)
        self._other_offset = math.hypot(self.drift, self._bias_in_the_wait)
        self.offset = math.hypot(self._equilibrium_error, self._other_offset)
        self._starts = self.samples[waiting.searchsorted(forks)]
        self.crossing = cross(
            forks, self._starts, self.samples[self._waiting : self._end], self.offset
        )
        sums = self.samples.sums.copy()
        sums[:, self._waiting : self._end] = np.tile(self.crossing.curve.sums, len(forks))
        self.samples = self.samples.holding(sums, self.samples.rare_steps)

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """Only the energy's groups are kept. So an observable's error is a bound: the sum of its
        parts, as if they all pulled one way."""
        crossing, forks, forked = self.crossing, self.hump.forks, slice(self._waiting, self._end)
        means, errors = self.tally.mean.copy(), self._sampling_errors()
        shape = len(means), len(forks), -1
        by_fork, noise = means[:, forked].reshape(shape), errors[:, forked].reshape(shape)
        bound = np.abs(crossing.weights) @ noise
        if crossing.t_w_error:
            steps = crossing.t_w_error / crossing.t_w / math.log(forks[-1] / forks[0])
            bound += np.abs(by_fork[:, -1] - by_fork[:, 0]) * steps
        means[:, forked] = np.tile(crossing.weights @ by_fork, len(forks))
        errors[:, forked] = np.tile(bound, len(forks))
        means[0] = self.samples.mean * self.plan.scale
        bias = crossing.bias * self.samples.mean
        offsets = np.full(len(bias), self._equilibrium_error)
        offsets[forked] *= np.tile(crossing.leverage, len(forks))
        systematic = np.hypot(bias, np.hypot(offsets, self._other_offset))
        errors[0] = np.hypot(self.samples.error, systematic) * abs(self.plan.scale)
        errors[0, self.samples.observed_error == 0] = 0
        errors[0] = np.maximum(errors[0], self._least_errors[0])
        systematic_error = self.bias.copy()
        systematic_error[:, forked] = np.tile(self._bias_of_the_curve, len(forks))
        return means, np.hypot(errors, systematic_error)

    @cached_property
    def _bias_of_the_curve(self) -> Array:
        """[quantity, s]: a kernel's bias changes little from one fork to the next."""
        by_fork = self.bias[:, self._waiting : self._end]
        return np.asarray(by_fork.reshape(len(by_fork), len(self.hump.forks), -1).mean(axis=1))

    def _bias_at(self, s: float) -> float:
        """In K*."""
        return float(np.interp(s, self._s, self._bias_of_the_curve[0]) / abs(self.plan.scale))

    def _equilibrium_error_at(self, s: float) -> float:
        """In K*."""
        return self._equilibrium_error * float(np.interp(s, self._s, self.crossing.leverage))

    @property
    def equilibrium_error(self) -> float:
        return self._equilibrium_error_at(self.found.s)

    def _is_subsampled_from(self, s: float) -> bool:
        return bool(self._shares[self._waiting + self._s[:-1].searchsorted(s)] < 1)

    def _drifting(self, allowed: float) -> str | None:
        """A quantity that drifts in the tail; the followed one by more than is `allowed` in K*."""
        plan = self.plan
        if self.drift > allowed:
            return plan.followed
        if not self.hump.tail:
            return None
        weights = np.append(np.zeros(self._end), DRIFT)
        changes, errors = changes_in_the_others(self.tally, weights, plan.rare.steps.max(axis=1))
        means = np.abs(self.tally.mean[1:, : self._end] - self.tally.mean[1:, -1:])
        errors = np.maximum(errors, _SLIGHT_DRIFT * means.max(axis=1))
        errors[[row for row, name in enumerate(plan.observables) if name == _OF_TWO_TIMES]] = np.inf
        return first_to_change((plan.followed, *plan.observables), changes, errors)

    @cached_property
    def found(self) -> PeakEstimate:
        search, aging = self.hump.search, self.plan.baseline.ages
        curve = self.crossing.curve[search]
        start = self._starts if self._given and not aging else None
        found = find_peak(
            self._s[search], curve, self.crossing, start, self.hump.upper_bound, aging
        )
        offsets = self._other_offset, self._equilibrium_error_at(found.s), self._bias_at(found.s)
        error = math.hypot(found.top.error, *offsets)
        top = found.top._replace(error=error, obstacle=found.top.obstacle or self.scale_obstacle)
        if aging and (curve.mean < _RISEN * curve.error).all() and curve.trusted.any():
            cause = "K* is not seen to rise above zero, so there may be none"
            top = top._replace(obstacle=Obstacle(cause, "take more samples, or a longer wait"))
        elif name := self._drifting(max(found.top.error, top.expected / 20)):
            quantity = f"{name} at {self.plan.timeline.letter}"
            cause = f"the {quantity} is still drifting where it was taken to be in equilibrium"
            top = top._replace(obstacle=Obstacle(cause, "raise T, or use protocol.stages", True))
        elif not top.samples.trusted[0] and self._is_subsampled_from(found.interval[0]):
            cause = "it lies in the tail, to which only some of the samples went on"
            top = top._replace(
                obstacle=Obstacle(cause, "list output.times, which all samples reach")
            )
        elif not top.obstacle and top.expected < RESOLVED_ERRORS * top.error:
            cause = "it is within the error of the simulated equilibrium"
            obstacle = Obstacle(cause, "run afresh with an ensemble.target_error")
            top = top._replace(obstacle=_WITHIN_THE_BIAS if self.bias[0].any() else obstacle)
        return found._replace(top=top)

    @property
    def top(self) -> Top:
        return self.found.top

    @property
    def bias_of_the_top(self) -> float:
        return math.hypot(self._bias_in_the_wait, self._bias_at(self.found.s))

    def measured(self) -> Measured:
        found, height = self.found, self._height()
        times: dict[str, object] = {"s_read": found.s}
        if not self.crossing.obstacle:
            times["t_w"] = self.crossing.t_w
        if not self._given:
            times["t_w_error"] = self.crossing.t_w_error
        if height.resolved:
            times |= {"s_k": found.s, "s_k_interval": found.interval}
        return height.model_copy(update=times)

    def _tested(self) -> NDArray[np.bool_]:
        first_fork = np.arange(len(self.mean)) < self._waiting + len(self._s)
        return np.asarray(self._scatters & first_fork)

    @cached_property
    def _linear(self) -> tuple[Expectation | None, str]:
        """The prediction, and what is wrong with it."""
        phi, plan, s = self.hump.phi, self.plan, self._s
        if phi is None:
            return None, ""
        nothing = np.full((len(plan.origin), len(self.mean)), np.nan)
        absent = Expectation(Predicted(t_w=None, s_k=None, K_max=None, method=_METHOD), nothing)
        tally = self.tally.auxiliary
        if tally is None or tally.independent < 2 or not (both := _read_phi(phi, tally)):
            return absent, "φ has too few samples so far"
        samples, wait = both[0], self.hump.t_w if self._given else None
        # φ has the hump's kernel and resolution, and takes its systematic errors.
        crossing = linear_curve(phi, samples, s, wait, offset=self._bias_in_the_wait)
        twin = linear_curve(phi, both[1], s, wait) if phi.step else crossing
        if crossing is None or twin is None or crossing.obstacle or twin.obstacle:
            return absent, f"φ is too noisy or too short to show where it reaches x = {phi.x:.3g}"
        covered = s + crossing.t_w <= phi.times[-1]
        if len(search := self.hump.search[covered[self.hump.search]]) < 8:
            return absent, "the wait is longer than φ was simulated"

        start = linear_curve(phi, samples, np.zeros(1), crossing.t_w) if self._given else None
        found = find_peak(s[search], crossing.curve[search], crossing, start and start.curve)
        found = with_spline_error(found, phi, samples, crossing.t_w)
        bias = (twin.curve.mean - crossing.curve.mean) * covered
        figures = Predicted(
            t_w=crossing.t_w,
            s_k=None if found.top.obstacle else found.s,
            K_max=found.top.value,
            t_w_error=math.hypot(crossing.t_w_error or 0.0, twin.t_w - crossing.t_w),
            s_k_error=found.s_error,
            K_max_error=math.hypot(
                found.top.error,
                bias[s.searchsorted(found.s).clip(max=len(s) - 1)],
                self._bias_at(found.s),
                self._bias_in_the_wait,
            ),
            method=_BY_JUMPS if phi.step else _METHOD,
        )

        if phi.step:
            figures = figures.model_copy(update={"curve_error": float(np.abs(bias).max())})

        def on_marks(values: Array, elsewhere: float) -> Array:
            ends = (0, 0), (self._waiting, self.hump.tail)
            return np.pad(np.tile(values, len(self.hump.forks)), ends, constant_values=elsewhere)

        usable = covered & crossing.curve.trusted
        nothing[:1] = on_marks(np.where(usable, crossing.curve.mean, np.nan)[None], np.nan)
        theory = Expectation(
            figures, nothing * plan.scale, scatter=on_marks(crossing.curve.scatter, 0)
        )
        return theory, found.top.obstacle.cause if found.top.obstacle else ""

    @property
    def linear(self) -> Expectation | None:
        return self._linear[0]

    @property
    def warnings(self) -> list[str]:
        obstacle = self._linear[1]
        said = Note(f"The simulated φ does not resolve the linear hump: {obstacle}.")
        return [said] if obstacle else []
