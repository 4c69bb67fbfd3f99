"""Everything that a plan and its sums say. Nothing here needs the model."""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from analysis.statistics.agreement import DISAGREES, p_value, verdict
from analysis.statistics.peak import locate
from analysis.storage.netcdf import axis_of, seeds_of, settings_of, to_json
from analysis.storage.sums import with_sums
from kmc.arrays import Array
from kmc.ensemble.driver import Ensemble
from kmc.ensemble.tally import Tally

METHODS = ["exact", "linear", "kmc"]
RESOLVED_ERRORS = 3  # a hump is resolved if it stands this many standard errors high
_WANTED_ERROR = 0.1  # what the advice on an unresolved hump aims at
_NEGLIGIBLE = 0.02  # of K_max. Further out, rare paths carry the mean and error bars fail.
_UNFINISHED = ("running", "interrupt")


class Reading:
    """One tally, read in the units of one plan: K* for a hump, and otherwise energy."""

    def __init__(self, plan: xr.Dataset, tally: Tally) -> None:
        self.plan, self.tally = plan, tally
        self.theory = json.loads(plan.attrs["theory"])
        self.scale = float(plan.attrs["scale"])
        self.mean = tally.mean[0] / self.scale
        self.error = tally.error[0] / abs(self.scale)
        self.pilot = json.loads(plan.attrs.get("pilot", "null"))
        self.at_t_w = int((plan.mark_stage.values == 0).sum()) - 1
        if "control_error" in plan:  # what the pilot's own noise leaves of the miss in t_w
            self.error = np.hypot(self.error, plan.control_error.values * self.mean[self.at_t_w])

    def agreement(self, method: str, resolved: bool) -> dict[str, Any] | None:
        if f"mark_{method}" not in self.plan:
            return None
        predicted = self.plan[f"mark_{method}"].values[0] / self.scale
        marks = self.tally.trusted[np.isfinite(predicted[self.tally.trusted])]
        if K_max := (self.theory["exact"] or {}).get("K_max"):
            exact = self.plan.mark_exact.values[0, marks] / self.scale
            waiting = self.plan.mark_stage.values[marks] == 0
            marks = marks[waiting | (np.abs(exact) > _NEGLIGIBLE * abs(K_max))]
        p = None
        if len(marks):
            scatter, errors = self.tally.scatter[:, marks] / self.scale, self.error[marks]
            if method == "linear" and "linear_scatter" in self.plan:
                own = self.plan.linear_scatter.values[:, marks]
                scatter, errors = (
                    np.vstack([scatter, own]),
                    np.hypot(errors, np.linalg.norm(own, axis=0)),
                )
            errors = np.hypot(errors, self.theory[method].get("curve_error", 0))
            p = p_value(self.mean[marks] - predicted[marks], errors, scatter)
        return {"verdict": verdict(p, resolved), "p_value": p}

    def history(self) -> dict[str, Any]:
        """Without a hump, the signal is the whole change of the energy."""
        trusted = self.tally.trusted
        resolved = len(trusted) > 0 and np.ptp(self.mean) > 2 * RESOLVED_ERRORS * self.error.max()
        return dict.fromkeys(("t_w", "s_k", "K_max", "K_max_error")) | {"resolved": bool(resolved)}

    def hump(self) -> dict[str, Any]:
        mark, s_read = int(self.plan.attrs["peak_mark"]), float(self.plan.attrs["s_read"])
        K_max, error = float(self.mean[mark]), float(self.error[mark])
        trusted = mark in self.tally.trusted
        expected = abs(self.theory["exact"]["K_max"] if self.theory["exact"] else K_max)
        resolved = trusted and min(abs(K_max), expected) > RESOLVED_ERRORS * error
        found: dict[str, Any] = {"t_w": float(self.plan.attrs["t_w_simulated"]), "s_k": None}

        interval = None
        if resolved and "window_mark" in self.plan:
            window, sign = self.plan.window_mark.values, math.copysign(1, K_max)
            if peak := locate(sign * self.mean[window], self.tally.scatter[:, window] / self.scale):
                found["s_k"] = s_read * math.exp(peak.place)
                interval = [s_read * math.exp(peak.low), s_read * math.exp(peak.high)]
                if self.pilot:  # the pilot's s_k misses the top a little
                    error = math.hypot(error, peak.rise)
        elif resolved and s_read == 0:
            found["s_k"] = 0.0
        if self.pilot and (slope := self.pilot["slope"]):
            found["t_w"] *= math.exp(-self.mean[self.at_t_w] / slope)
            found["t_w_error"] = found["t_w"] * self.error[self.at_t_w] / abs(slope)

        # One plain trajectory scatters as the energy does in equilibrium.
        direct, variance = float(self.plan.attrs["direct_variance"]), error**2 * self.tally.count
        if not trusted and self.plan.attrs["estimator"] == "direct":
            variance = direct
        needed = None
        if not resolved and expected and variance > 0:
            needed = max(variance / _WANTED_ERROR**2 / expected / expected, 2.0 * self.tally.count)
        return found | {
            "K_max": K_max,
            "K_max_error": error if error > 0 else None,
            "resolved": bool(resolved),
            "s_k_interval": interval,
            "s_read": s_read,
            "trajectories_needed": needed,
            "gain": direct / variance if trusted else None,
        }


def precise_enough(plan: xr.Dataset, target: float) -> Callable[[Tally], bool]:
    """The stopping rule for `target_error`. It asks the exact K_max too, where there is one, so
    that a lucky fluctuation cannot end the run."""
    mark, scale = int(plan.attrs["peak_mark"]), abs(float(plan.attrs["scale"]))
    exact = json.loads(plan.attrs["theory"])["exact"]

    def test(tally: Tally) -> bool:
        top = tally.at([mark])
        if top.count < 1000 or not len(top.trusted):
            return False
        height = min(abs(top.mean[0, 0]), abs(exact["K_max"]) * scale if exact else np.inf)
        return bool(top.error[0, 0] <= min(target, 1 / RESOLVED_ERRORS) * height)

    return test


def _warnings(kmc: dict[str, Any], reading: Reading) -> list[str]:
    plan, tally, warnings = reading.plan, reading.tally, []
    shown = plan.curve_mark.values
    noisy = shown if tally.count < 2 else shown[tally.error[0, shown] > 0]
    if len(np.setdiff1d(noisy, tally.trusted)):
        warnings.append(
            "Some error bars rest on too few samples, or on a few rare ones, and may be too "
            "small; kmc_trusted in result.nc marks the others."
        )
    if constant := np.count_nonzero(
        (tally.error[0, shown] == 0) & (plan[axis_of(plan)].values > 0)
    ):
        warnings.append(
            f"At {constant} of {len(shown)} times every sample was the same. An error of 0 there "
            "may only mean that no rare event has happened yet."
        )
    if "peak_mark" in plan.attrs and not kmc["resolved"]:
        needed = kmc["trajectories_needed"]
        advice = (
            f" About {needed:.1e} trajectories would measure it to {_WANTED_ERROR:.0%} with the "
            f"{kmc['estimator']} estimator."
            if needed
            else ""
        )
        warnings.append(f"The simulation does not resolve a hump above its noise.{advice}")
    target = settings_of(plan)["ensemble"].get("target_error")
    if target and kmc["stopped_by"] in ("trajectories", "max_seconds"):
        warnings.append(f"The run reached ensemble.{kmc['stopped_by']} before its target_error.")
    if (against := kmc["agreement"]["exact"]) and against["verdict"] == DISAGREES:
        chance = " One correct run in twenty does that." if against["p_value"] > 1e-3 else ""
        warnings.append(
            f"The simulation disagrees with the exact curve (p = {against['p_value']:.2g}).{chance}"
        )
    return warnings


def _curves(plan: xr.Dataset, reading: Reading | None) -> dict[str, Any]:
    axis, shown, scale = axis_of(plan), plan.curve_mark.values, float(plan.attrs["scale"])
    origin, nothing = plan.origin.values[:, None], np.full(plan.origin.shape + shown.shape, np.nan)

    def deviations(name: str) -> Array:
        return plan[name].values[:, shown] if name in plan else nothing

    mean = reading.tally.mean[:, shown] if reading else nothing
    offset = 0.0 if axis == "s" else origin[0]
    curves: dict[str, Any] = {
        "kmc": (axis, mean[0] / scale + offset),
        "kmc_error": (axis, reading.error[shown] if reading else nothing[0]),
        "kmc_trusted": (axis, np.isin(shown, reading.tally.trusted if reading else [])),
        "exact": (axis, deviations("mark_exact")[0] / scale + offset),
    }
    if axis == "s":
        curves["linear"] = (axis, deviations("mark_linear")[0] / scale)
    if "observable" in plan.coords:
        error = reading.tally.error[:, shown] if reading else nothing
        columns = {
            "kmc": mean + origin,
            "kmc_error": error,
            "exact": deviations("mark_exact") + origin,
        }
        curves |= {f"observable_{k}": (("observable", axis), v[1:]) for k, v in columns.items()}
    return curves


def evaluate(
    plan: xr.Dataset, ensemble: Ensemble | None, notes: list[str] | None = None
) -> xr.Dataset:
    """The result: the plan with its sums, curves and summary."""
    result = plan if ensemble is None else with_sums(plan, ensemble)
    warnings = json.loads(plan.attrs["warnings"]) + (notes or [])
    reading, kmc = None, None
    if ensemble is not None and ensemble.count:
        reading = Reading(result, ensemble.tally)
        seeds = seeds_of(plan)
        kmc = reading.hump() if "peak_mark" in plan.attrs else reading.history()
        kmc |= {
            "estimator": plan.attrs["estimator"],
            "trajectories": ensemble.count,
            "events": reading.tally.events,
            "seconds": ensemble.seconds,
            "seed": seeds[0] if len(seeds) == 1 else None,
            "seeds": seeds,
            "stopped_by": ensemble.stopped_by,
            "agreement": {name: reading.agreement(name, kmc["resolved"]) for name in METHODS[:2]},
        }
        warnings += _warnings(kmc, reading)
    elif ensemble is not None:
        warnings.append("The run stopped before its first block of trajectories was finished.")
    partial = ensemble is not None and ensemble.stopped_by in _UNFINISHED
    if partial:
        warnings.append(
            "This result is partial: the run was stopped early. Continue with --resume."
        )

    found = json.loads(plan.attrs["theory"]) | {
        "kmc": kmc,
        "partial": partial,
        "warnings": warnings,
    }
    result = result.assign(_curves(plan, reading))
    if "peak_mark" in plan.attrs:
        for name in ("t_w", "s_k", "K_max"):
            result[name] = (
                "by",
                np.array([(found[m] or {}).get(name) for m in METHODS], float),
            )
        result["K_max_error"] = np.array((kmc or {}).get("K_max_error"), float)
        result = result.assign_coords(by=METHODS)
    return result.assign_attrs(summary=to_json(found), partial=int(partial))


def convergence(result: xr.Dataset, tally: Tally) -> tuple[Array, Array, Array]:
    """Count, estimate and standard error at the peak (or the last time), from ever more groups."""
    mark = int(result.attrs.get("peak_mark", result.curve_mark.values[-1]))
    used = tally.group_counts > 0
    counts = tally.group_counts[used].astype(float)
    sums = tally.group_sums[used, mark] / float(result.attrs["scale"])
    rows = []
    for groups in np.unique(np.geomspace(min(8, len(sums)), len(sums), 11).round().astype(int)):
        n, total = counts[:groups], sums[:groups]
        mean = total.sum() / n.sum()
        variance = ((total - n * mean) ** 2 / n).sum() / max(groups - 1, 1)
        rows.append((n.sum(), mean, math.sqrt(variance / n.sum())))
    count, estimate, error = np.transpose(rows)
    return count, estimate, error
