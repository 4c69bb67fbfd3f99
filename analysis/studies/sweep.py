"""Run a study at many settings."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar

from analysis.experiment.machine import Machine
from analysis.experiment.plan import fresh_seed
from analysis.experiment.run import execute, machine_for, stored_state
from analysis.experiment.sameness import require_resumable
from analysis.inputs.axes import Axes
from analysis.inputs.study import Study
from analysis.presentation.publish import publish
from analysis.storage.folder import CHECKPOINT, Location, claim
from analysis.storage.netcdf import Damaged, save, save_result, settings_of, stamp, to_json
from analysis.studies.stack import Digest, digest, stack
from analysis.theory import exact_hump, linear_hump
from kmc.ensemble.blocks import Purpose, seed_sequence
from kmc.ensemble.cluster import NoWorkers
from kmc.errors import InputError

MAX_CURVE_POINTS = 5_000_000
_POINTS = "points"


def point_seed(seed: int, index: int) -> int:
    """128 bits, so that no two points of any sweeps share a stream."""
    words = seed_sequence(seed, Purpose.SWEEP, index).generate_state(2, np.uint64)
    return int(words[0]) << 64 | int(words[1])


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63
    ) or isinstance(value, float)


def _run_point(
    study: Study, changes: dict[str, Any], index: int, machine: Machine, folder: Path | None
) -> Digest:
    home = folder and folder / _POINTS / f"{index + 1:05}"
    try:
        point = study.replace(changes)
        point = point.replace({"ensemble.seed": point_seed(point.ensemble.seed or 0, index)})
        if home:
            home.mkdir(parents=True, exist_ok=True)
        try:
            result = execute(point, machine, home, resume=True)
        except Damaged:  # a point can always be computed again
            result = execute(point, machine, home)
    except NoWorkers:
        raise
    except (
        ValueError,
        ArithmeticError,
        RuntimeError,
        MemoryError,
    ) as error:  # InputError is a ValueError
        return {"status": "failed", "reason": str(error) or type(error).__name__}
    if home:
        save_result(result, home)
    return digest(result) | {"status": "partial" if result.attrs["partial"] else "done"}


def _peak(study: Study, axes: Axes, runs: list[Digest], method: str) -> dict[str, Any] | None:
    """The point with the theory's highest hump, refined if the sweep is along a single number.
    Simulated values take no part, since the largest of noisy numbers is biased."""
    usable = [run.get(method) or {} for run in runs]
    heights = [
        abs(figures.get("K_max") or 0) if "curve_error" in figures else 0 for figures in usable
    ]
    if not any(heights):
        return None
    best = int(np.argmax(heights))
    peak = {"at": list(axes)[best], "K_max": usable[best]["K_max"], "refined": False}
    (key, values), *others = axes.values.items()
    if others or not 0 < best < len(runs) - 1 or not all(map(_is_number, values)):
        return peak

    def K_max(value: float) -> float:
        point = study.replace({key: float(value)})
        T0, T1, T = point.protocol.temperatures
        solve = exact_hump if method == "exact" else linear_hump
        return solve(point.model, T0=T0, T1=T1, T=T, waiting_time=point.protocol.waiting_time).K_max

    low, high = sorted((values[best - 1], values[best + 1]))
    try:
        top = minimize_scalar(
            lambda x: -abs(K_max(x)), bounds=(low, high), options={"xatol": 1e-6 * (high - low)}
        )
        if -top.fun >= heights[best]:
            return {"at": {key: float(top.x)}, "K_max": K_max(top.x), "refined": True}
    except InputError:  # the setting is a whole number, or the model has no theory
        pass
    return peak


def _dataset(study: Study, axes: Axes, runs: list[Digest], notes: list[str]) -> xr.Dataset:
    runs = runs + [{"status": "pending"}] * (math.prod(axes.shape) - len(runs))
    partial = any(run["status"] in ("pending", "partial") for run in runs)
    dimensions = ["point"] if axes.in_step else list(axes.values)
    result = stack(runs, dimensions, axes.shape)
    for name in ("status", "reason"):
        result[name] = (dimensions, np.reshape([run.get(name, "") for run in runs], axes.shape))
    for key, values in axes.values.items():
        labels = values if all(map(_is_number, values)) else list(map(str, values))
        result = result.assign_coords({key: ("point" if axes.in_step else key, labels)})

    raised: dict[str, list[int]] = {}
    for number, run in enumerate(runs, start=1):
        for warning in run.get(
            "warnings", [f"It failed: {run['reason']}"] if "reason" in run else []
        ):
            raised.setdefault(warning, []).append(number)
    warnings = notes + [
        f"Point {numbers[0]}{f' and {len(numbers) - 1} more' if numbers[1:] else ''}: {warning}"
        for warning, numbers in raised.items()
    ]
    if partial:
        warnings.insert(0, "This sweep is partial: it was stopped early. Continue with --resume.")
    found = {
        "settings": list(axes.values),
        "points": len(runs),
        "failed": sum(run["status"] == "failed" for run in runs),
        "peak": {m: None if partial else _peak(study, axes, runs, m) for m in ("exact", "linear")},
        "seed": study.ensemble.seed,
        "partial": partial,
        "warnings": warnings,
    }
    attributes = stamp("sweep", study.name, study.settings()) | {"fingerprint": study.fingerprint}
    return result.assign_attrs(attributes, summary=to_json(found), partial=int(partial))


def sweep(
    study: Study,
    *,
    out: Location | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Run every point of the study's [sweep] table. The options are those of `run`."""
    given = Axes.of(study.sweep)
    axes = Axes(
        {study.spelling(key): values for key, values in given.values.items()}, given.in_step
    )
    total = math.prod(axes.shape)
    if total * len(study.output.times or range(study.output.points)) > MAX_CURVE_POINTS:
        raise InputError(
            f"sweep points × output.points may be at most {MAX_CURVE_POINTS:,}; use fewer"
        )

    with (
        claim(out, overwrite=overwrite, resume=resume) as folder,
        machine_for(threads, scheduler, progress) as machine,
    ):
        stored, notes = stored_state(folder, "sweep") if folder and resume else (None, [])
        seed = fresh_seed()
        if stored is not None:
            require_resumable(stored, study, folder)
            seed = settings_of(stored)["ensemble"]["seed"]
        if study.ensemble.seed is None:
            study = study.replace({"ensemble.seed": seed})
        if folder:
            if overwrite and (folder / _POINTS / "00001").exists():
                shutil.rmtree(folder / _POINTS)
            save(_dataset(study, axes, [], notes), folder / CHECKPOINT)

        runs: list[Digest] = []

        def show(label: str, fraction: float | None) -> None:
            machine.progress(f"Sweeping {total} points", (len(runs) + (fraction or 0)) / total)

        try:
            for index, changes in enumerate(axes):
                runs.append(
                    _run_point(
                        study, changes, index, Machine(threads, machine.client, show), folder
                    )
                )
                if runs[-1]["status"] == "partial":
                    break
        except KeyboardInterrupt:
            pass
        result = _dataset(study, axes, runs, notes)
        publish(result, folder)
    if result.attrs["partial"]:
        raise KeyboardInterrupt
    return result
