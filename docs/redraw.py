"""Redraws docs/figures and rewrites docs/paper.md. Start it with `make figures`."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import analysis
from analysis.api.results import result_in
from analysis.inputs.model_table import register_models_in
from analysis.presentation.page import page_of

DOCS = Path(__file__).parent
RUNS = DOCS.parent / "runs"

# Each figure's command, its run file, and which of its pictures it is.
SHOWN = {
    name: (analysis.run, name, "kovacs")
    for name in (
        "tls",
        "paper-hump",
        "spin-glass",
        "densities",
        "defects",
        "facilitated",
        "lattice-gas",
        "aging",
        "aging-glass",
        "coarsening",
        "ramps",
        "kelvin",
        "gap",
        "molecule",
        "hysteresis",
        "fixed-density",
        "parking-lot",
        "xy",
        "p-spin",
        "oscillators",
    )
} | {
    "inside": (analysis.run, "inside", "inside"),
    "samples": (analysis.sweep, "samples", "samples"),
    "family": (analysis.sweep, "family", "family"),
    "aging-traps": (analysis.sweep, "aging-traps", "curves"),
    "cooling-rates": (analysis.sweep, "cooling-rates", "curves"),
    "remanence": (analysis.sweep, "remanence", "observables"),
    "validity": (analysis.validity, "validity", "validity"),
    "safe-jumps": (partial(analysis.validity, sweep=True), "safe-jumps", "limits"),
    "east-validity": (partial(analysis.validity, tolerance=0.1), "east-validity", "validity"),
}

WITH_A_LENGTH = ("aging-glass", "coarsening")

INTRODUCTION = """\
# The paper

`kovacs paper` redraws the six data figures of A. Prados and J. J. Brey, "The Kovacs effect: a
master equation analysis" (arXiv:0911.4015), and adds one. All use V− = 3, V+ = 7 and ε = α = 1.
Where the paper's text does not give a curve's T1, γ or T, the value is chosen here.

Each curve is simulated to 0.3% or for `--seconds` (10), whichever comes first. One that is not
resolved by then is named in its figure and left without points. `make figures` rewrites this page.

## Its statements

The paper's equations hold. Several statements in its text do not follow from them at the stated
parameters, and kovacs-kmc follows the equations. A claim about a value holds if it is within 2%.

| the paper says | its equations give | holds |
|---|---|---|
"""


def main() -> None:
    figures = DOCS / "figures"
    figures.mkdir(exist_ok=True)
    for file in RUNS.glob("*.py"):
        register_models_in(file)
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        for figure, (function, name, file) in SHOWN.items():
            function(analysis.Study.load(RUNS / f"{name}.toml"), out=out / figure, progress=True)
            shutil.copy(out / figure / f"{file}.png", figures / f"{figure}.png")
            if figure in WITH_A_LENGTH:
                shutil.copy(out / figure / "observables.png", figures / f"{figure}-length.png")

        temperatures = {"T0": "40C", "T1": "20C", "T": "30C"}
        clock = {"activation": "582kJ/mol", "nonlinearity": 0.35}
        analysis.predict(data=RUNS / "dilatometer.csv", **temperatures, **clock, out=out / "curve")
        shutil.copy(out / "curve/kovacs.png", figures / "dilatometer.png")

        page = page_of(result_in(analysis.paper(out=out / "paper", progress=True)))
        statements = page.parts[0]
        rows = ("| " + " | ".join(row).replace("*", r"\*") + " |\n" for row in statements.rows)
        text = INTRODUCTION + "".join(rows)
        for picture in page.pictures:
            shutil.copy(out / "paper" / picture.file, figures)
            text += f"\n## {picture.title}\n\n{picture.caption}\n\n"
            text += f"![{picture.title}](figures/{picture.file})\n"
        (DOCS / "paper.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
