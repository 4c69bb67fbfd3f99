"""The paper's numerical statements, beside what its equations give."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from analysis.records.findings import Record
from analysis.studies.validity import linear_error
from analysis.theory import TwoLevelTheory, exact_hump, linear_hump
from analysis.theory.search import largest
from kmc.models.two_level.listed import TLS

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
