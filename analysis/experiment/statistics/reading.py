"""One tally, read in the units of one plan: K* for a hump, and otherwise energy."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from analysis.experiment.statistics.peak import WINDOW, locate
from analysis.experiment.statistics.samples import (
    ENOUGH_GROUPS,
    Obstacle,
    Samples,
    filled,
    shares_going_on,
    trusted_marks,
    widening,
    with_variance,
)
from analysis.store.findings import Comparison, Measured, Verdict
from analysis.store.plan import Expectation, Located, Plan
from kmc.arrays import Array
from kmc.core.history import stage_of
from kmc.sampling.estimator import RARE_EVENTS
from kmc.sampling.tally import MIN_SAMPLES, MIN_TERMS, Tally

# Does a simulated curve agree with a predicted one?
#
# The statistic is Q = Σ z², over the marks' standardised residuals. They share trajectories, so Q
# is not chi-square: it is a sum of chi-squares weighted by the eigenvalues of their correlation
# matrix. That matrix is nearly singular for a smooth curve, and this test never has to invert it.
SIGNIFICANCE = 0.05


def weighted_chi_square_tail(weights: Array, value: float) -> float:
    """P(Σ weight·χ²₁ > value), by the saddle-point formula of Barndorff-Nielsen."""
    weights, value = weights / weights.max(), value / weights.max()
    if value < 1e-9:
        return 1.0
    if value > 1e4 + 10 * weights.sum():
        return 0.0
    if abs(value / weights.sum() - 1) < 1e-4:  # the formula is 0/0 at the mean
        value = weights.sum() * (1 + 1e-4)
    point = brentq(
        lambda z: (weights / (1 - 2 * z * weights)).sum() - value,
        -len(weights) / value,
        0.5 - 0.25 / (value + 1),
        xtol=1e-15,
    )
    cumulant = -np.log1p(-2 * point * weights).sum() / 2
    w = math.copysign(math.sqrt(2 * (point * value - cumulant)), point)
    v = point * math.sqrt(2 * ((weights / (1 - 2 * point * weights)) ** 2).sum())
    return float(ndtr(-w - math.log(v / w) / w))


def p_value(residuals: Array, errors: Array, scatter: Array) -> float:
    """`scatter` is a matrix S, [row, mark], with SᵀS in proportion to the residuals' covariance."""
    correlated = scatter / np.linalg.norm(scatter, axis=0)
    weights = np.linalg.svd(correlated, compute_uv=False) ** 2
    return weighted_chi_square_tail(weights, float(((residuals / errors) ** 2).sum()))


def holm(p_values: Array) -> Array:
    """Those of many tests, adjusted so that the chance of any false alarm is that of one. NaN is
    no test."""
    order = p_values.argsort()
    scaled = p_values[order] * (np.isfinite(p_values).sum() - np.arange(len(order)))
    return np.asarray(np.maximum.accumulate(scaled).clip(max=1)[order.argsort()])


def verdict(p: float | None, resolved: bool) -> Verdict:
    """Agreement counts only if the simulation could have seen the signal."""
    if p is not None and p < SIGNIFICANCE:
        return "disagrees"
    return "agrees" if p is not None and resolved else "too noisy to tell"


NO_HUMP = "no_hump"  # what stops a run whose target_error is that of a hump which it does not see
SYSTEMATIC = "systematic_error"  # what stops one that more samples would not bring to its target
RESOLVED_ERRORS = 3  # a hump is resolved if it stands this many standard errors high
_CLEAR_SCALE = 5  # errors, by which the start must lie from a baseline that the samples give
WANTED_ERROR = 0.1  # what the advice on an unresolved hump aims at
_ROUNDING = 8 * float(np.finfo(float).eps)  # of a kernel's sum of the energy, over its size
_NO_SCATTER = 1e-6  # of one event's effect: a smaller error is rounding
_NEAR_THE_BOUND = 2  # times the error for rare events: a smaller scatter comes from under 64
_NEGLIGIBLE = 0.02  # of K_max. Further out, rare paths carry the mean and error bars fail.


class Top(NamedTuple):
    """K_max, and what keeps it from being resolved."""

    samples: Samples  # at one point
    error: float  # as it is reported
    expected: float  # the height that the error is to be compared with
    obstacle: Obstacle | None

    @property
    def value(self) -> float:
        return float(self.samples.mean[0])


def doubt(samples: Samples, error: float, height: float) -> Obstacle | None:
    """Why one value cannot be called resolved, if it cannot."""
    if len(samples.counts) < min(MIN_SAMPLES, samples.count / 2):
        return Obstacle(f"error bars need {MIN_SAMPLES} whole bundles of replicas")
    if samples.count < MIN_SAMPLES or samples.independent_terms[0] < MIN_TERMS:
        return Obstacle(f"{samples.count} samples are too few for an error bar")
    if not (error > 0 and samples.observed_error[0] > 0):
        return Obstacle("every sample was the same")
    if not samples.trusted[0]:
        return Obstacle("a few rare samples carry its error bar")
    return None if height > RESOLVED_ERRORS * error else Obstacle("it is lost in the noise")


class Reading:
    """What is read from the samples of any history. Arrays run along the plan's marks, with NaN
    where nothing was sampled."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        self.plan, self._as_sampled, mark_groups = plan, tally, plan.mark_groups
        self.tally = with_variance(
            plan, tally if mark_groups is None else filled(tally, mark_groups)
        )
        self._shares = (
            np.ones(plan.sampled) if mark_groups is None else shares_going_on(tally, mark_groups)
        )
        independent = plan.rare.samples_in(tally.count, int(np.count_nonzero(tally.group_counts)))
        self._independent = independent * self._shares
        self._rare_steps = plan.rare.effects(self._independent) * tally.count
        samples = Samples.of(self.tally, plan.scale, plan.event_size, self._rare_steps[0])
        self.samples = replace(samples, rounding=self._rounding / abs(plan.scale))

    @cached_property
    def _rounding(self) -> float:
        """The rounding error of one sample of the followed quantity. Walkers that are weighted
        carry as little of it as of an event. Those of a chain hold differences, which have all
        their digits."""
        plan = self.plan
        if plan.sampler and plan.sampler.estimator == "direct":
            weight = 1.0
        elif plan.event_size < np.inf:
            weight = plan.rare.steps[0].max() / (plan.event_size * abs(plan.scale))
        else:
            weight = 0.0
        return float(_ROUNDING * abs(plan.origin[0]) * weight)

    def _padded(self, values: Array) -> Array:
        nothing = np.full((*values.shape[:-1], self.plan.unsampled), np.nan)
        return np.concatenate([values, nothing], axis=-1)

    def _sampling_errors(self) -> Array:
        """[quantity, sampled mark]. An energy that was the same in every sample keeps its 0, which
        marks it as not trusted. An observable that was the same, where the energy was not, may
        have rarer events than that, or a scatter that its sums are too coarse to show."""
        observed = self.tally.error * widening(self.tally.independent)
        errors = np.maximum(observed, RARE_EVENTS * self._rare_steps / self.tally.count)
        unseen = RARE_EVENTS * self.plan.rare.steps / self._independent
        unseen = np.fmax(unseen, self.tally.hidden_error)
        is_still = (errors < _NO_SCATTER * unseen) & (observed[0] > 0)
        errors[1:] = np.where(is_still, unseen, errors)[1:]
        errors[0] = np.where(observed[0] == 0, 0, np.maximum(errors[0], self._rounding))
        return np.asarray(np.maximum(errors, self._least_errors))

    @cached_property
    def _least_errors(self) -> Array:
        """[quantity, sampled mark]. A coarse-grained walker records a mean over many states, so the
        samples may well agree. Their error is then that of the events that they may have missed."""
        if not (self.plan.sampler and self.plan.sampler.resolution):
            return np.zeros_like(self._rare_steps)
        return np.asarray(RARE_EVENTS * self._rare_steps / self.tally.count)

    @cached_property
    def bias(self) -> Array:
        """[quantity, sampled mark]: the systematic error for a kernel that is not exact, and in the
        observables for a start that was only settled."""
        plan, unsettled = self.plan, np.zeros_like(self._rare_steps)
        for row, name in enumerate(plan.observables, 1):
            if name in (errors := plan.start_errors or {}):
                unsettled[row] = errors[name]
        bias = plan.sampler.bias if plan.sampler else None
        return unsettled if bias is None else np.hypot(bias, unsettled)

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """[quantity, mark]: the means, and their errors."""
        errors = np.hypot(self._sampling_errors(), self.bias)
        errors[0] = np.hypot(errors[0], self.plan.equilibrium_error)
        return self._padded(self.tally.mean), self._padded(errors)

    @property
    def mean(self) -> Array:
        return np.asarray(self.deviations[0][0] / self.plan.scale)

    @property
    def error(self) -> Array:
        return np.asarray(self.deviations[1][0] / abs(self.plan.scale))

    @property
    def trusted(self) -> NDArray[np.bool_]:
        """Where the error bars hold: by the samples' scatter, or by what they may have missed."""
        least = self._least_errors[0] / abs(self.plan.scale)
        is_bounded = (least > 0) & (self.samples.observed_error < _NEAR_THE_BOUND * least)
        return np.asarray(self._scatters | np.pad(is_bounded, (0, self.plan.unsampled)))

    @property
    def _scatters(self) -> NDArray[np.bool_]:
        """Where the samples' scatter gives the error."""
        trusted, plan = self.samples.trusted, self.plan
        if plan.mark_groups is not None:
            late = trusted_marks(
                self._as_sampled, plan.mark_groups, plan.event_size * abs(plan.scale)
            )
            trusted = np.where(self._shares < 1, late, trusted)
        trusted = trusted & self.samples.shows_rare_events
        return np.asarray(np.pad(trusted, (0, self.plan.unsampled)) & (self.error > 0))

    @property
    def linear(self) -> Expectation | None:
        return self.plan.linear

    @property
    def equilibrium_error(self) -> float:
        """What the tests of simulated equilibria leave open of the headline, in its unit."""
        return self.plan.equilibrium_error / abs(self.plan.scale)

    @property
    def warnings(self) -> list[str]:
        return []

    @property
    def headline(self) -> Samples:
        """The samples of the one number that matters most."""
        return self.samples[self.plan.shown[-1]]

    def _tested(self) -> NDArray[np.bool_]:
        return self._scatters

    def p_value(self, theory: Expectation) -> float | None:
        predicted = theory.deviations[0] / self.plan.scale
        tested = self._tested().copy()
        if (mark_groups := self.plan.mark_groups) is not None:
            tested[: len(mark_groups)] &= mark_groups >= ENOUGH_GROUPS
        if not len(marks := np.flatnonzero(tested & np.isfinite(predicted))):
            return None
        scatter, errors = self.samples.scatter[:, marks], self.error[marks]
        if theory.scatter is not None:
            own = theory.scatter[:, marks]
            scatter = np.vstack([scatter, own])
            errors = np.hypot(errors, np.linalg.norm(own, axis=0))
        errors = np.hypot(errors, theory.figures.curve_error or 0)
        return p_value(self.mean[marks] - predicted[marks], errors, scatter)

    def agreement(self, theory: Expectation | None, resolved: bool) -> Comparison | None:
        if theory is None:
            return None
        p = self.p_value(theory)
        return Comparison(verdict=verdict(p, resolved), p_value=p)

    def measured(self) -> Measured:
        """Without a hump, the signal is the whole change of the energy."""
        resolved = self.trusted.any() and np.ptp(self.mean) > 2 * RESOLVED_ERRORS * self.error.max()
        return Measured(t_w=None, s_k=None, K_max=None, K_max_error=None, resolved=bool(resolved))


class HumpReading(Reading):
    """What humps share, however their peak is found."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        super().__init__(plan, tally)
        # In the quantity's own unit: where K* is 0, and its change from there to 1.
        self.baseline, self.unit = float(plan.origin[0]), plan.scale
        self.scale_obstacle: Obstacle | None = None
        if plan.baseline.is_end_of_wait:
            self._measure_from(self.samples[len(plan.marks[0]) - 1].sums)
        elif plan.baseline.ages and plan.sampled_start:
            self._measure_from(0.0 * self.samples[0].sums)

    def _measure_from(self, zero: Array) -> None:
        """K* between the samples' own values at their first mark and in the sums `zero`, with the
        noise of both in it."""
        raw = self.samples.holding(self.samples.sums - zero, self.samples.rare_steps)
        self.baseline += self.plan.scale * float(zero.sum()) / raw.count
        height = raw.mean[0]
        if len(raw.counts) < 2 or not height > _CLEAR_SCALE * raw.observed_error[0]:
            self.samples = raw
            self.scale_obstacle = Obstacle("noise hides the scale of K*", is_systematic=True)
            return
        self.samples = raw.over_the_first()
        self.unit *= float(height)

    @property
    def top(self) -> Top:
        raise NotImplementedError

    @property
    def bias_of_the_top(self) -> float:
        """The part of its error that allows for the kernel."""
        raise NotImplementedError

    @property
    def headline(self) -> Samples:
        return self.top.samples

    @property
    def upper_bound(self) -> float:
        """On the height of a hump that is not seen."""
        return self.top.expected + RESOLVED_ERRORS * self.top.error

    def _height(self) -> Measured:
        """K_max and what follows from it, with no times yet."""
        assert self.plan.hump
        top, count, direct = self.top, self.tally.count, self.plan.hump.direct_variance
        trusted, variance = top.samples.trusted[0], top.error**2 * count
        # One plain trajectory scatters as the energy does in equilibrium.
        is_direct = self.plan.sampler and self.plan.sampler.estimator == "direct"
        if not trusted and is_direct and direct > variance:
            variance = direct
        has_gain = trusted and variance > 0 and math.isfinite(direct) and not is_direct
        needed = None
        if top.obstacle and not top.obstacle.remedy and top.expected and variance > 0:
            needed = max(variance / WANTED_ERROR**2 / top.expected / top.expected, 2.0 * count)
        value = None if top.obstacle and top.obstacle.is_systematic else top.value
        error = top.error if top.error > 0 and value is not None else None
        return Measured(
            t_w=None,
            s_k=None,
            K_max=value,
            K_max_error=error,
            resolved=not top.obstacle,
            s_k_interval=None,
            s_read=None,
            trajectories_needed=needed,
            gain=direct / variance if has_gain else None,
            baseline=self.baseline,
            height=value and value * self.unit,
            height_error=error and error * abs(self.unit),
        )


class LocatedReading(HumpReading):
    """K_max is read at a time that was chosen beforehand."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        super().__init__(plan, tally)
        assert isinstance(plan.hump, Located)
        self.hump, self._at_t_w = plan.hump, len(plan.marks[0]) - 1

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        means, errors = super().deviations
        if self.plan.baseline.is_end_of_wait:
            own, varies = slice(self.plan.sampled), self.samples.observed_error > 0
            means[0, own] = self.samples.mean * self.plan.scale
            noise = np.maximum(
                self.samples.error * abs(self.plan.scale) * varies, self._least_errors[0]
            )
            errors[0, own] = np.hypot(noise, np.hypot(self.bias[0], self.bias[0, self._at_t_w]))
        return means, errors

    @cached_property
    def top(self) -> Top:
        mark, exact = self.hump.peak_mark, self.plan.exact_K_max
        samples, error, height = self.samples[mark], float(self.error[mark]), abs(self.mean[mark])
        expected = height if exact is None else abs(exact)
        obstacle = doubt(samples, error, min(height, expected)) or self.scale_obstacle
        return Top(samples, error, expected, obstacle)

    @property
    def bias_of_the_top(self) -> float:
        return float(self.bias[0, self.hump.peak_mark] / abs(self.plan.scale))

    def _tested(self) -> NDArray[np.bool_]:
        plan = self.plan
        if not (plan.exact and plan.exact_K_max):
            return self._scatters
        large = np.abs(plan.exact.deviations[0] / plan.scale) > _NEGLIGIBLE * abs(plan.exact_K_max)
        return np.asarray(self._scatters & (large | (stage_of(plan.marks) == 0)))

    def p_value(self, theory: Expectation) -> float | None:
        """The exact theory also claims that the wait ends at K* = 0, and an estimator may rely on
        it. That gets a test of its own, and Šidák's rule joins the two."""
        p, mark = super().p_value(theory), self._at_t_w
        if theory is self.plan.linear or not (self.hump.kovacs_condition and self.trusted[mark]):
            return p
        error = math.hypot(self.error[mark], theory.figures.relative_error or 0)
        ends_there = 2 * float(ndtr(-abs(self.mean[mark]) / error))
        return ends_there if p is None else min(p, ends_there) * (2 - min(p, ends_there))

    def measured(self) -> Measured:
        hump, found = self.hump, self._height()
        times: dict[str, object] = {"t_w": hump.t_w, "s_read": hump.s_read}
        if found.resolved and hump.window is not None:
            step = WINDOW[1] - WINDOW[0]
            place = locate(self.samples[hump.window], step, math.copysign(1, self.top.value))
            s_k, *interval = hump.s_read * np.exp(WINDOW[0] + step * np.array(place[:3]))
            if np.isfinite(place[1:3]).any():  # or the top is flat all across the window
                times |= {"s_k": s_k, "s_k_interval": tuple(interval)}
        elif found.resolved:
            times["s_k"] = 0.0
        return found.model_copy(update=times)
