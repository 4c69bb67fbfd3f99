"""One tally, read in the units of one plan: K* for a hump, and otherwise energy."""

import math
from collections.abc import Callable

import numpy as np

from analysis.records.findings import Comparison, Measured
from analysis.records.plan import Expectation, Located, Plan
from analysis.statistics.agreement import p_value, verdict
from analysis.statistics.peak import locate
from kmc.arrays import Array
from kmc.ensemble.tally import Tally
from kmc.protocol import stage_of

RESOLVED_ERRORS = 3  # a hump is resolved if it stands this many standard errors high
WANTED_ERROR = 0.1  # what the advice on an unresolved hump aims at
_NEGLIGIBLE = 0.02  # of K_max. Further out, rare paths carry the mean and error bars fail.


class Reading:
    def __init__(self, plan: Plan, tally: Tally) -> None:
        self.plan, self.tally, self.scale = plan, tally, plan.scale
        self.mean = tally.mean[0] / self.scale
        self.error = tally.error[0] / abs(self.scale)
        self.at_t_w = len(plan.marks[0]) - 1
        if plan.hump and (correction := plan.hump.correction):
            # What the pilot's own noise leaves of the miss in t_w.
            self.error = np.hypot(self.error, correction.control_error * self.mean[self.at_t_w])

    def agreement(self, theory: Expectation | None, resolved: bool) -> Comparison | None:
        if theory is None:
            return None
        plan, predicted = self.plan, theory.deviations[0] / self.scale
        marks = self.tally.trusted[np.isfinite(predicted[self.tally.trusted])]
        if plan.exact and plan.exact_K_max:
            exact = plan.exact.deviations[0, marks] / self.scale
            waiting = stage_of(plan.marks)[marks] == 0
            marks = marks[waiting | (np.abs(exact) > _NEGLIGIBLE * abs(plan.exact_K_max))]
        p = None
        if len(marks):
            scatter, errors = self.tally.scatter[:, marks] / self.scale, self.error[marks]
            if theory.scatter is not None:
                own = theory.scatter[:, marks]
                scatter = np.vstack([scatter, own])
                errors = np.hypot(errors, np.linalg.norm(own, axis=0))
            errors = np.hypot(errors, theory.figures.curve_error or 0)
            p = p_value(self.mean[marks] - predicted[marks], errors, scatter)
        return Comparison(verdict=verdict(p, resolved), p_value=p)

    def measured(self) -> Measured:
        return self._hump(self.plan.hump) if self.plan.hump else self._history()

    def _history(self) -> Measured:
        """Without a hump, the signal is the whole change of the energy."""
        trusted = self.tally.trusted
        resolved = len(trusted) > 0 and np.ptp(self.mean) > 2 * RESOLVED_ERRORS * self.error.max()
        return Measured(t_w=None, s_k=None, K_max=None, K_max_error=None, resolved=bool(resolved))

    def _hump(self, hump: Located) -> Measured:
        mark, s_read, exact = hump.peak_mark, hump.s_read, self.plan.exact_K_max
        K_max, error = float(self.mean[mark]), float(self.error[mark])
        trusted = mark in self.tally.trusted
        expected = abs(K_max if exact is None else exact)
        resolved = trusted and min(abs(K_max), expected) > RESOLVED_ERRORS * error

        s_k, interval = None, None
        if resolved and (window := hump.window) is not None:
            sign = math.copysign(1, K_max)
            if peak := locate(sign * self.mean[window], self.tally.scatter[:, window] / self.scale):
                s_k = s_read * math.exp(peak.place)
                interval = s_read * math.exp(peak.low), s_read * math.exp(peak.high)
                if hump.piloted:  # the pilot's s_k misses the top a little
                    error = math.hypot(error, peak.rise)
        elif resolved and s_read == 0:
            s_k = 0.0

        # One plain trajectory scatters as the energy does in equilibrium.
        variance = error**2 * self.tally.count
        if not trusted and self.plan.sampler and self.plan.sampler.estimator == "direct":
            variance = hump.direct_variance
        needed = None
        if not resolved and expected and variance > 0:
            needed = max(variance / WANTED_ERROR**2 / expected / expected, 2.0 * self.tally.count)
        found = Measured(
            t_w=hump.t_w,
            s_k=s_k,
            K_max=K_max,
            K_max_error=error if error > 0 else None,
            resolved=bool(resolved),
            s_k_interval=interval,
            s_read=s_read,
            trajectories_needed=needed,
            gain=hump.direct_variance / variance if trusted else None,
        )
        if hump.correction is None:
            return found
        t_w = hump.t_w * math.exp(-self.mean[self.at_t_w] / hump.correction.slope)
        t_w_error = t_w * self.error[self.at_t_w] / abs(hump.correction.slope)
        return found.model_copy(update={"t_w": t_w, "t_w_error": t_w_error})


def precise_enough(plan: Plan, target: float) -> Callable[[Tally], bool]:
    """The stopping rule for `target_error`. It asks the exact K_max too, where there is one, so
    that a lucky fluctuation cannot end the run."""
    assert plan.hump
    mark, exact = plan.hump.peak_mark, plan.exact_K_max

    def test(tally: Tally) -> bool:
        top = tally.at([mark])
        if top.count < 1000 or not len(top.trusted):
            return False
        height = min(abs(top.mean[0, 0]), np.inf if exact is None else abs(exact * plan.scale))
        return bool(top.error[0, 0] <= min(target, 1 / RESOLVED_ERRORS) * height)

    return test


def convergence(plan: Plan, tally: Tally) -> tuple[Array, Array, Array]:
    """Count, estimate and standard error at the peak (or the last time), from ever more groups."""
    mark = plan.hump.peak_mark if plan.hump else plan.shown[-1]
    used = tally.group_counts > 0
    counts = tally.group_counts[used].astype(float)
    sums = tally.group_sums[used, mark] / plan.scale
    rows = []
    for groups in np.unique(np.geomspace(min(8, len(sums)), len(sums), 11).round().astype(int)):
        n, total = counts[:groups], sums[:groups]
        mean = total.sum() / n.sum()
        variance = ((total - n * mean) ** 2 / n).sum() / max(groups - 1, 1)
        rows.append((n.sum(), mean, math.sqrt(variance / n.sum())))
    count, estimate, error = np.transpose(rows)
    return count, estimate, error
