"""Every data figure of Prados and Brey, "The Kovacs effect: a master equation analysis"."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from analysis.experiment.machine import Machine
from analysis.inputs.study import Study
from analysis.records.findings import Summary
from analysis.records.provenance import Provenance
from analysis.records.results import Outcome
from analysis.storage.journal import Journal
from analysis.studies.run import run_study
from analysis.studies.stack import Digest, stack
from analysis.studies.statements import Statement, resonance, setting, statements
from analysis.theory import exact_hump, linear_hump
from kmc.ensemble.blocks import point_seed
from kmc.errors import InputError
from kmc.models.two_level.listed import TLS

_SEED = 1
_TARGET_ERROR = 0.003

# The figure that a curve belongs to, its label, gamma and the temperatures. The paper gives T/T1,
# its larger gammas and its values of T only inside its figures, so those are chosen here.
_CURVES: list[tuple[str, str, float, dict[str, Any]]] = [
    *(("humps", f"T/T₁ = {r:g}", 0.1, setting(ratio=r)) for r in (1.001, 1.005, 1.01, 1.02, 1.05)),
    *(("large-gamma", f"γ = {gamma:g}", gamma, setting()) for gamma in (1.0, 10.0)),
    *(("small-gamma", f"γ = {gamma:g}", gamma, setting()) for gamma in (1e-2, 1e-3, 1e-4, 0.0)),
    *(("resonance", f"T = {T:g}", 0.01, setting(T)) for T in (0.5, 0.63, 1.3, 3.0, 6.0)),
    ("large-jumps", "2 → 0.7 → 1.2", 0.01, {"T0": 2.0, "T1": 0.7, "T": 1.2}),
    ("large-jumps", "1 → 8 → 3", 0.01, {"T0": 1.0, "T1": 8.0, "T": 3.0}),
    ("large-jumps", "1 → 0.45 → 0.7", 0.01, {"T0": 1.0, "T1": 0.45, "T": 0.7}),
]


class PaperSummary(Summary):
    statements: list[Statement]
    resonance_T: float


@dataclass(frozen=True, eq=False)
class Paper(Outcome[PaperSummary]):
    kind: ClassVar[str] = "paper"
    summary: PaperSummary


def _simulate(index: int, seconds: float, machine: Machine) -> Digest:
    figure, _, gamma, temperatures = _CURVES[index]
    output: dict[str, Any] = {"points": 97}
    if figure == "humps":
        output |= {"s_min": 0.1, "s_max": 1e4}
    seed = point_seed(_SEED, index)
    sampling = {"target_error": _TARGET_ERROR, "max_seconds": seconds, "seed": seed}
    study = Study(model=TLS(gamma=gamma), protocol=temperatures, ensemble=sampling, output=output)
    share = machine.for_part("Simulating the paper's curves", index, len(_CURVES))
    run = run_study(study, share, Journal())
    if run.summary.partial:
        raise KeyboardInterrupt
    return Digest.of(run)


def redo_paper(seconds: float, machine: Machine) -> Paper:
    if not 0 < seconds < math.inf:
        raise InputError(f"seconds = {seconds} is not allowed: it should be a positive number")
    runs = [_simulate(index, seconds, machine) for index in range(len(_CURVES))]
    T = np.geomspace(0.35, 10, 120)
    arrays = stack(runs, ["curve"], [len(runs)]).assign(
        figure=("curve", [curve[0] for curve in _CURVES]),
        label=("curve", [curve[1] for curve in _CURVES]),
        curve_T=("curve", [curve[3]["T"] for curve in _CURVES]),
        resonance_exact=("temperature", [exact_hump(TLS(), **setting(x)).K_max for x in T]),
        resonance_linear=("temperature", [linear_hump(TLS(), **setting(x)).K_max for x in T]),
    )
    missing = ", ".join(
        f"{label} ({figure})"
        for (figure, label, *_), run in zip(_CURVES, runs, strict=True)
        if not run.summary.resolved
    )
    warnings = [f"In {seconds:g} s each, simulation did not resolve: {missing}."] if missing else []
    settings = {"paper": {"seconds": seconds, "target_error": _TARGET_ERROR, "seed": _SEED}}
    return Paper(
        Provenance("Prados and Brey (arXiv:0911.4015)", settings),
        PaperSummary(statements=statements(), resonance_T=resonance()[0], warnings=warnings),
        arrays.assign_coords(temperature=T),
    )
