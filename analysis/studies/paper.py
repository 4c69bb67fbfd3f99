"""Every data figure of Prados and Brey, "The Kovacs effect: a master equation analysis"."""

import math
from typing import Any

import numpy as np
import xarray as xr

from analysis.experiment.machine import Machine
from analysis.experiment.run import execute, machine_for
from analysis.inputs.study import Study
from analysis.presentation.publish import publish
from analysis.storage.folder import Location, claim
from analysis.storage.netcdf import stamp, to_json
from analysis.studies.stack import Digest, digest, stack
from analysis.studies.statements import resonance, setting, statements
from analysis.studies.sweep import point_seed
from analysis.theory import exact_hump, linear_hump
from kmc.errors import InputError
from kmc.models.tls import TLS

_SEED = 1
_TARGET_ERROR = 0.003

# The figure that a curve belongs to, its label, gamma and the temperatures. The paper gives T/T1,
# its larger gammas and its values of T only inside its figures, so those are chosen here.
_CURVES: list[tuple[str, str, float, dict[str, float]]] = [
    *(("humps", f"T/T₁ = {r:g}", 0.1, setting(ratio=r)) for r in (1.001, 1.005, 1.01, 1.02, 1.05)),
    *(("large-gamma", f"γ = {gamma:g}", gamma, setting()) for gamma in (1.0, 10.0)),
    *(("small-gamma", f"γ = {gamma:g}", gamma, setting()) for gamma in (1e-2, 1e-3, 1e-4, 0.0)),
    *(("resonance", f"T = {T:g}", 0.01, setting(T)) for T in (0.5, 0.63, 1.3, 3.0, 6.0)),
    ("large-jumps", "2 → 0.7 → 1.2", 0.01, {"T0": 2.0, "T1": 0.7, "T": 1.2}),
    ("large-jumps", "1 → 8 → 3", 0.01, {"T0": 1.0, "T1": 8.0, "T": 3.0}),
    ("large-jumps", "1 → 0.45 → 0.7", 0.01, {"T0": 1.0, "T1": 0.45, "T": 0.7}),
]


def paper(
    *,
    seconds: float = 10.0,
    out: Location | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Solve the paper's curves, simulate each for at most `seconds`, and check its claims."""
    if not 0 < seconds < math.inf:
        raise InputError(f"seconds = {seconds} is not allowed: it should be a positive number")
    with claim(out, overwrite=overwrite) as folder, machine_for(threads, None, progress) as machine:
        runs: list[Digest] = []

        def show(label: str, fraction: float | None) -> None:
            machine.progress(
                "Simulating the paper's curves", (len(runs) + (fraction or 0)) / len(_CURVES)
            )

        for index, (figure, _, gamma, temperatures) in enumerate(_CURVES):
            output: dict[str, Any] = {"points": 97}
            if figure == "humps":
                output |= {"s_min": 0.1, "s_max": 1e4}
            sampling = {
                "target_error": _TARGET_ERROR,
                "max_seconds": seconds,
                "seed": point_seed(_SEED, index),
            }
            study = Study(
                model=TLS(gamma=gamma), protocol=temperatures, ensemble=sampling, output=output
            )
            run = execute(study, Machine(threads, None, show))
            if run.attrs["partial"]:
                raise KeyboardInterrupt
            runs.append(digest(run))

        result = stack(runs, ["curve"], [len(runs)])
        T = np.geomspace(0.35, 10, 120)
        result = result.assign(
            figure=("curve", [curve[0] for curve in _CURVES]),
            label=("curve", [curve[1] for curve in _CURVES]),
            curve_T=("curve", [curve[3]["T"] for curve in _CURVES]),
            resonance_exact=("temperature", [exact_hump(TLS(), **setting(x)).K_max for x in T]),
            resonance_linear=("temperature", [linear_hump(TLS(), **setting(x)).K_max for x in T]),
        ).assign_coords(temperature=T)
        missing = [
            f"{c[1]} ({c[0]})"
            for c, ok in zip(_CURVES, result.resolved.values, strict=True)
            if not ok
        ]
        warnings = (
            [f"In {seconds:g} s each, simulation did not resolve: {', '.join(missing)}."]
            if missing
            else []
        )
        found = {"statements": statements(), "resonance_T": resonance()[0], "warnings": warnings}
        settings = {"paper": {"seconds": seconds, "target_error": _TARGET_ERROR, "seed": _SEED}}
        result = result.assign_attrs(
            stamp("paper", "Prados and Brey (arXiv:0911.4015)", settings), summary=to_json(found)
        )
        publish(result, folder)
    return result
