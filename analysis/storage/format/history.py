"""How a plan's history is stored, with what it moves."""

import numpy as np
import xarray as xr

from analysis.records.plan import Plan
from analysis.storage.format.draft import Draft, array
from kmc.control import TEMPERATURE, Control, KeyControl, PathControl, as_given
from kmc.protocol import History, Stage, checked_temperature


def write_history(draft: Draft, plan: Plan) -> None:
    history, control = plan.history, plan.control
    values = [stage.T for stage in history.stages]
    draft.attrs["T0"] = np.nan if plan.first_temperature is None else plan.first_temperature
    draft.add("stage_T", "stage", [as_given(control.temperature(value)) for value in values])
    draft.add("stage_duration", "stage", [stage.duration for stage in history.stages])
    if any(stage.rate for stage in history.stages):
        draft.add("stage_rate", "stage", [stage.rate or np.nan for stage in history.stages])
    if control.key:
        draft.attrs["control"] = control.key
        draft.attrs["X0"] = np.nan if history.T0 is None else control.setting(history.T0)
        draft.add("stage_X", "stage", list(map(control.setting, values)))


def _held_temperature(stored: float) -> float:
    return TEMPERATURE.unset if np.isnan(stored) else checked_temperature(stored)


def read_history(stored: xr.Dataset, start: str | None) -> tuple[History, Control]:
    attrs, Ts, durations = stored.attrs, array(stored, "stage_T"), array(stored, "stage_duration")
    rates = array(stored, "stage_rate") if "stage_rate" in stored else np.full(len(Ts), np.nan)
    if "control" not in attrs:
        stages = tuple(
            Stage(T=T, rate=rate) if rate > 0 else Stage(T=T, duration=duration)
            for T, duration, rate in zip(Ts, durations, rates, strict=True)
        )
        return History(stages=stages, T0=None if start else attrs["T0"], start=start), TEMPERATURE

    key, Xs = str(attrs["control"]), array(stored, "stage_X").tolist()
    temperatures = list(map(_held_temperature, Ts.tolist()))
    if "s" in stored.dims:
        history = History.of(float(attrs["X0"]), *zip(Xs, durations, strict=True))
        return history, KeyControl(key, temperatures[-1])
    T0 = temperatures[0] if start else _held_temperature(float(attrs["T0"]))
    X0 = Xs[0] if start else float(attrs["X0"])
    timings = [
        (duration, rate if rate > 0 else None)
        for duration, rate in zip(durations.tolist(), rates.tolist(), strict=True)
    ]
    return History.along_a_path(timings, start), PathControl(key, (T0, *temperatures), (X0, *Xs))
