"""Every data figure of Prados and Brey, "The Kovacs effect: a master equation analysis"."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from analysis.experiment.machine import Machine
from analysis.inputs.study import Study
from analysis.store.findings import Provenance, Record, Summary
from analysis.store.journal import Journal
from analysis.store.results import Outcome
from analysis.studies import run_study
from analysis.studies.sweep import Digest, stack
from analysis.theory import TwoLevelTheory, exact_hump, linear_hump
from analysis.theory.hump import linear_error
from analysis.theory.search import largest
from kmc.errors import InputError
from kmc.models.two_level.tls import TLS
from kmc.sampling.blocks import point_seed

_T = 0.43
_VISIBLE = 0.02  # a difference that shows on a figure's scale


class Statement(Record):
    paper: str
    computed: str
    holds: bool


def setting(T: float = _T, ratio: float = 1.001) -> dict[str, Any]:
    """The paper's jumps: T = 0.999 T0 = ratio·T1."""
    return {"T0": T / 0.999, "T1": T / ratio, "T": T}


def resonance() -> tuple[float, float]:
    """The T at which the exact K_max peaks for gamma = 0.01, and that K_max."""
    top = minimize_scalar(lambda T: -exact_hump(TLS(), **setting(T)).K_max, bounds=(0.4, 5))
    return float(top.x), float(-top.fun)


def _error(temperatures: dict[str, Any]) -> float:
    model = TLS(gamma=0.1)
    return linear_error(exact_hump(model, **temperatures), linear_hump(model, **temperatures))


def _error_at(a: float, b: float) -> float:
    return _error({"T0": _T * (1 + a), "T1": _T * (1 - b), "T": _T})


def statements() -> list[Statement]:
    """Rows of: the claim, the value computed here, and whether the claim holds."""
    rows = []

    def row(claim: str, computed: str, holds: Any) -> None:
        rows.append(Statement(paper=claim, computed=computed, holds=bool(holds)))

    model = TLS(gamma=0.1)
    theory = TwoLevelTheory(model, _T)
    exact = [
        exact_hump(model, **setting(ratio=ratio)) for ratio in (1.001, 1.005, 1.01, 1.02, 1.05)
    ]
    heights, places = np.transpose([(hump.K_max, hump.s_k) for hump in exact])
    s_k = theory.s_k
    row(
        "s_k ≈ 10.4 (log₁₀ s_k ≈ 1.04) at T = 0.43, γ = 0.1",
        f"s_k = {s_k:.6g} (log₁₀ s_k = {math.log10(s_k):.3f})",
        abs(s_k / 10.4 - 1) < _VISIBLE,
    )
    row(
        "s_k does not depend on T1",
        f"exact s_k is {places.min():.6g} to {places.max():.6g} for T/T1 from 1.001 to 1.05",
        np.ptp(places) < 1e-9 * s_k,
    )
    row(
        "K_max grows with the second jump",
        f"exact K_max rises from {heights[0]:.4g} to {heights[-1]:.4g}",
        (np.diff(heights) > 0).all(),
    )
    apart = largest(lambda s: exact[0](s) / heights[0] - exact[-1](s) / heights[-1], exact[0].scan)
    row(
        "K*/K_max collapses onto one curve",
        f"the exact curves differ by {apart:.0e}",
        apart < _VISIBLE,
    )
    slope, slowest = np.diff(np.log(exact[0]([100, 1000])))[0] / 900, theory.eigenvalues[0]
    row(
        "for 100 ≤ s ≤ 1000, ln K* has the slope −λ1",
        f"slope {slope:.5g}, λ1 = {slowest:.5g}",
        abs(slope / slowest + 1) < _VISIBLE,
    )
    growth = (
        linear_hump(model, **setting(ratio=1.05)).K_max
        / linear_hump(model, **setting(ratio=1.02)).K_max
    )
    row(
        "the tail stops depending on t_w for T/T1 > 1.02",
        f"linear K_max grows {growth:.2g}-fold from 1.02 to 1.05",
        growth < 1 + _VISIBLE,
    )

    by_gamma = {
        gamma: exact_hump(TLS(gamma=gamma), **setting()) for gamma in (0, 1e-4, 1e-3, 1e-2, 1, 10)
    }
    falling = np.array([hump.K_max for hump in by_gamma.values()])
    row(
        "K_max falls with γ, and is largest for static disorder",
        f"{falling[0]:.4g} at γ = 0, {falling[3]:.4g} at 0.01, {falling[5]:.4g} at 10",
        (np.diff(falling) < 0).all(),
    )
    s = np.geomspace(1e-3, 1e5, 4001)
    narrow, wide = (np.ptp(np.log10(s[by_gamma[g](s) > by_gamma[g].K_max / 2])) for g in (1, 10))
    row(
        "the hump widens as γ grows large",
        f"at half height it spans {narrow:.2f} decades at γ = 1 and {wide:.2f} at 10",
        wide > narrow,
    )
    static, slow = by_gamma[0], by_gamma[1e-4]
    row(
        "γ = 1e-4 cannot be told from static disorder",
        f"K_max is {slow.K_max:.4g} against {static.K_max:.4g}, and s_k {slow.s_k:.4g} against "
        f"{static.s_k:.4g}",
        abs(slow.K_max / static.K_max - 1) < _VISIBLE,
    )

    T_peak, K_peak = resonance()
    row(
        "K_max peaks at T ≈ 0.63 for γ = 0.01",
        f"it peaks at T = {T_peak:.4g}, where K_max = {K_peak:.4g}",
        abs(T_peak / 0.63 - 1) < _VISIBLE,
    )
    T_match = brentq(lambda T: np.ptp(TLS().relaxation_rates(T)) - 0.01, 0.3, 2)
    row("γ = 2δ(1 + ρ) at T ≈ 0.627", f"T = {T_match:.4g}", abs(T_match - 0.627) < 5e-4)

    near, far = _error(setting()), _error(setting(ratio=1.02))
    row(
        "linear response agrees very well in every curve",
        f"its error is {near:.2%} at T/T1 = 1.001 and {far:.0%} at 1.02",
        far < _VISIBLE,
    )
    small, large = _error_at(0.001, 0.001), _error_at(0.01, 0.01)
    row(
        "linear response is good to jumps of 0.01",
        f"its error is {small:.6g} at jumps of 0.001 and {large:.6g} at 0.01",
        large < _VISIBLE,
    )
    first, second = _error_at(0.1, 0.001), _error_at(0.001, 0.1)
    row(
        "the product of the two jumps sets the error",
        f"at one product, {first:.6g} for (0.1, 0.001) and {second:.6g} for (0.001, 0.1)",
        0.5 < first / second < 2,
    )
    return rows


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
    provenance = Provenance("Prados and Brey (arXiv:0911.4015)", settings)
    found = PaperSummary(statements=statements(), resonance_T=resonance()[0], warnings=warnings)
    return Paper(provenance, found.labelled(provenance), arrays.assign_coords(temperature=T))
