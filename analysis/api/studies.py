"""Sweeps, validity maps, predictions and the paper."""

from os import PathLike
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from analysis.api.frame import framed
from analysis.experiment.statistics.estimates import TOLERANCE
from analysis.inputs.study import Study
from analysis.inputs.units import Temperatures
from analysis.log import warn
from analysis.store.folder import Location
from analysis.store.journal import Journal
from analysis.studies.paper import redo_paper
from analysis.studies.prediction import Options, predict_hump
from analysis.studies.sweep import run_sweep
from analysis.studies.validity import find_validity, sweep_validity
from kmc.errors import InputError


def sweep(
    study: Study,
    *,
    out: Location | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run every point of the study's [sweep] table. The options are those of `run`."""
    with framed(
        "sweep", out, overwrite, resume, threads=threads, scheduler=scheduler, progress=progress
    ) as frame:
        journal = Journal(frame.folder, resume)
        return frame.deliver(run_sweep(study.afresh(), frame.machine, journal))


def validity(
    study: Study,
    *,
    tolerance: float = TOLERANCE,
    points: int | None = None,
    sweep: bool = False,
    out: Location | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare linear response with the true hump: at the study's own jumps, along equal jumps,
    and on a map of `points` × `points` pairs of jumps (50 if the model is cheap to solve).

    Without an exact solution, or with ensemble.theory = false, it simulates the first two, for at
    most ensemble.max_seconds (120 by default) and with at most ensemble.trajectories at each jump.

    With `sweep` it does so at every point of the study's [sweep] table, and can `resume`.
    """
    if resume and not sweep:
        raise InputError("only validity over a sweep can be resumed; add --sweep, or run it afresh")
    if study.sweep and not sweep:
        warn(["this ignores [sweep]; kovacs validity --sweep goes through it."])
    with framed(
        "validity_sweep" if sweep else "validity",
        out,
        overwrite,
        resume if sweep else None,
        threads=threads,
        scheduler=scheduler,
        progress=progress,
    ) as frame:
        if not sweep:
            return frame.deliver(find_validity(study.afresh(), tolerance, points, frame.machine))
        journal = Journal(frame.folder, resume)
        return frame.deliver(
            sweep_validity(study.afresh(), tolerance, points, frame.machine, journal)
        )


def predict(
    *,
    T0: float | str,
    T1: float | str,
    T: float | str,
    kww: tuple[float, float] | None = None,
    data: Location | tuple[ArrayLike, ArrayLike] | None = None,
    initial: float | None = None,
    final: float | None = None,
    time: str | int | None = None,
    value: str | int | None = None,
    lines: str | None = None,
    activation: float | str | None = None,
    nonlinearity: float | None = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """The hump for φ = exp(−(t/tau)^beta), given `kww` = (tau, beta), or for a measured curve.

    `data` is a table, or two arrays of times and values. `time` and `value` choose its columns, by
    name or from 1, and `lines` a part of it, as in "40:69". `initial` and `final` are its values at
    time 0 and in equilibrium, if known. `activation` and `nonlinearity` add the prediction in
    reduced time. Temperatures may carry their unit, as in "313.15K" or "-10C", and so may the
    activation, as in "582kJ/mol"; otherwise it is in kelvin.
    """
    temperatures = Temperatures.of(T0=T0, T1=T1, T=T)
    options = Options(
        kww=kww,
        initial=initial,
        final=final,
        time=time,
        value=value,
        lines=lines,
        activation=activation,
        nonlinearity=nonlinearity,
    )
    inputs = [data] if isinstance(data, str | PathLike) else []
    with framed("prediction", out, overwrite, inputs=inputs) as frame:
        return frame.deliver(predict_hump(temperatures, data, options))


def paper(
    *,
    seconds: float = 10.0,
    out: Location | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve the paper's curves, simulate each for at most `seconds`, and check its claims."""
    with framed("paper", out, overwrite, threads=threads, progress=progress) as frame:
        return frame.deliver(redo_paper(seconds, frame.machine))
