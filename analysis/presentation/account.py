"""The words that let a run's report stand alone: its definitions, its disorder and its methods."""

import re
from functools import partial
from typing import Any

import numpy as np

from analysis.presentation.labels import with_unit
from analysis.presentation.page import WIDTH, Picture, Prose
from analysis.presentation.style import PALETTE, FigureBase
from analysis.store.findings import Simulated
from analysis.store.results import Run

_REFERENCES = {
    "Prados": "A. Prados and J. J. Brey, “The Kovacs effect: a master equation analysis”, "
    "arXiv:0911.4015.",
    "Gillespie": "D. T. Gillespie, J. Comput. Phys. 22, 403 (1976).",
    "Casella": "G. Casella and C. P. Robert, Biometrika 83, 81 (1996).",
    "Jensen": "A. Jensen, Skand. Aktuarietidskr. 36, 87 (1953).",
    "Wales": "D. J. Wales, J. Chem. Phys. 130, 204111 (2009).",
    "Lewis": "P. A. W. Lewis and G. S. Shedler, Nav. Res. Logist. Q. 26, 403 (1979).",
}
_KERNELS = {
    "rejection_free": "by kinetic Monte Carlo in continuous time [Gillespie]",
    "multispin": "by multispin-coded kinetic Monte Carlo, with attempts at the times of a Poisson "
    "process [Jensen]",
    "coarse_grained": "by kinetic Monte Carlo [Gillespie], with short-lived states removed by "
    "graph transformation [Wales], which is not exact",
}


def definitions(run: Run) -> Prose:
    plan, T = run.plan, run.plan.timeline.letter
    A, name = "E" if plan.followed == "energy" else "A", plan.followed
    if not plan.hump:
        shown = f"The curves are the ensemble's mean {name}, at the time t since the start."
        return Prose("What the figures mean", [f"{shown} “Exact” solves the master equation."])
    return Prose(
        "What the figures mean",
        [
            f"With {A} the mean {name}, t_w the length of the wait and s = t − t_w the time since "
            f"the second jump, the hump is K*(s) = ({A}(t_w + s) − B)/({A}₀ − B). Here {A}₀ is the "
            f"value in equilibrium at {T}0, and B that at {plan.baseline.description(T)}. s_k is "
            f"the time of its peak, and K_max is K* there. The height is K_max in the unit of the "
            f"{name}.",
            "“Exact” solves the master equation. “Linear response” is the limit of small jumps, "
            f"which needs only the relaxation at {T}, and has a waiting time of its own.",
        ],
    )


def _sampled(run: Run, kmc: Simulated) -> str:
    count = f"{kmc.trajectories:,}"
    if kmc.estimator == "conditional":
        paths = "paths of the barrier" if kmc.events else "defects"
        return (
            f"We drew {count} pairs of {paths} at random, and integrated the relaxation of each "
            "exactly (conditional Monte Carlo [Casella])."
        )
    how = _KERNELS[kmc.kernel] + ", with thinning in ramps [Lewis]" * run.plan.timeline.has_ramps
    if kmc.estimator == "direct":
        return f"We simulated {count} trajectories {how}."
    return (
        f"We simulated {count} sets of trajectories {how}. They set out from the positive and the "
        "negative part of each jump's change of the equilibrium, and carry its sign as a weight."
    )


def _inputs(run: Run, kmc: Simulated) -> str:
    """What the simulation did not find for itself."""
    plan, settled = run.plan, kmc.stationary_until
    said = ["The equilibrium distributions were taken from theory."]
    if settled:
        said = [
            f"Equilibrium was reached by simulation, and was stationary up to t = {settled:.2g}."
        ]
    elif plan.timeline.named:
        said = []
    if plan.hump and plan.exact:
        is_given = "waiting_time" in plan.provenance.settings["protocol"]
        taken = (
            "The time at which K_max is read was"
            if is_given
            else "The waiting time and the time at which K_max is read were"
        )
        said.append(f"{taken} taken from the exact solution.")
    elif plan.hump:
        found = "The waiting time and the peak were" if kmc.t_w_error else "The peak was"
        said.append(f"{found} found from the same trajectories.")
    return " ".join(said)


def what_was_sampled(run: Run, kmc: Simulated) -> str:
    """In plain words, for under the table of the sampling."""
    if kmc.estimator != "conditional":
        return _inputs(run, kmc)
    sampled = (
        "the disorder and the switches of the barrier were" if kmc.events else "the disorder was"
    )
    return (
        f"No jump between the levels was simulated: only {sampled} sampled, and the rest is an "
        'exact integral. For a check that shares less with the theory, use estimator = "direct". '
        + _inputs(run, kmc)
    )


def methods(run: Run) -> Prose:
    found, version = run.summary, run.provenance.versions["kovacs-kmc"]
    said = [f"All results were obtained with kovacs-kmc {version}."]
    if exact := found.exact:
        error = exact.relative_error
        accuracy = f", to an estimated relative error of {max(error, 1e-15):.0e}" if error else ""
        said.append(f"The master equation was solved numerically ({exact.method}){accuracy}.")
    if kmc := found.kmc:
        said += [_sampled(run, kmc), _inputs(run, kmc)]
        samples = "bundles of replicas" if kmc.kernel == "multispin" else "samples"
        bias = ", and allow for the bias of the coarse-graining" * (kmc.kernel == "coarse_grained")
        said.append(f"Errors are standard errors over independent {samples}{bias}.")
    if found.linear:
        source = "calculated" if found.exact else "simulated"
        said.append(
            "The linear prediction is K*(s) = (φ(s + t_w) − x φ(s))/(1 − x) [Prados], where x is "
            "the second jump over the first, and φ the normalised relaxation after a vanishing "
            f"jump, which was {source}."
        )
    text = " ".join(filter(None, said))
    cited = list(dict.fromkeys(re.findall(r"\[(\w+)\]", text)))
    text = re.sub(r"\[(\w+)\]", lambda match: f"[{cited.index(match[1]) + 1}]", text)
    return Prose("Methods", [text], [_REFERENCES[name] for name in cited])


def _disorder_figure(disorder: dict[str, Any], unit: str, figure: FigureBase) -> None:
    panels = figure.subplots(1, len(disorder), squeeze=False)[0]
    for axes, (name, spread) in zip(panels, disorder.items(), strict=True):
        if edges := spread.get("edges"):
            axes.stairs(spread["weights"] / np.diff(edges), edges, fill=True, color=PALETTE[5])
        else:
            axes.stem(spread["values"], spread["weights"], basefmt=" ")
            axes.margins(x=0.2)
        axes.set(xlabel=with_unit(name, "exact", unit), ylabel="density" if edges else "weight")
        axes.set_ylim(bottom=0)


def disorder_pictures(run: Run) -> list[Picture]:
    if not (disorder := run.plan.disorder):
        return []
    draw = partial(_disorder_figure, disorder, run.provenance.unit)
    caption = f"The distribution of the {' and of the '.join(disorder)}."
    return [Picture("", "The disorder", caption, draw, 1.9, min(3.2 * len(disorder), WIDTH))]
