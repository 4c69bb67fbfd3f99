"""The kovacs command. Heavy imports wait until a command needs them, so --help is instant."""

import atexit
import gc
import io
import logging
import sys
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import analysis
from analysis.log import LOGGER
from kmc.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer(
    help="The Kovacs memory effect: simulated, exact, and in linear response.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

RunFile = Annotated[Path | None, Argument(help="A run file; default: the built-in run.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="TABLE.KEY=VALUE", help="Change a setting.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Default: a new folder under results/.")]
Threads = Annotated[int | None, Option(metavar="N", help="Default: every core.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Resume = Annotated[bool, Option("--resume", help="Continue or extend what is in --out.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a result that is in --out.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, or 'local'.")]
TimeColumn = Annotated[str | None, Option(metavar="COLUMN", help="A heading, or a number from 1.")]
ValueColumn = Annotated[str | None, Option(metavar="COLUMN", help="Likewise.")]
Models = Annotated[
    list[Path] | None, Option(metavar="FILE.py", help="Run this file, and use its models.")
]


def _register(models: list[Path] | None) -> None:
    from analysis.inputs.model_table import register_models_in

    for path in models or []:
        register_models_in(path)


def _study(
    runfile: Path | None,
    settings: list[str] | None,
    models: list[Path] | None,
    as_json: bool,
    resumed: Path | None = None,
    swept: bool = False,
) -> "analysis.Study":
    """It is described at once. With no run file, a run that is being resumed brings its own
    settings."""
    from analysis.api.runs import unfinished_study
    from analysis.inputs.run_file import parse_setting
    from analysis.store.description import describe

    _register(models)
    changes = dict(map(parse_setting, settings or []))
    stored = unfinished_study(resumed) if runfile is None and resumed else None
    study = stored.replace(changes) if stored else analysis.Study.load(runfile, changes)
    description = describe(study.settings(), swept=swept and bool(study.sweep))
    print(description, file=sys.stderr if as_json else sys.stdout, flush=True)
    return study


def _produce(
    compute: "Callable[..., xr.Dataset]",
    out: Path | None,
    name: str,
    as_json: bool,
    resume: bool | None = None,
) -> None:
    """Call `compute` with the folder as `out`. The result is printed as soon as it is known. A
    command that can `resume` has a study, which is described already."""
    from analysis.api.frame import ON_ANSWER
    from analysis.presentation.page import show
    from analysis.store.folder import numbered_folder

    context = copy_context()
    context.run(ON_ANSWER.set, partial(show, as_json=as_json, is_described=resume is not None))
    with nullcontext(out) if out else numbered_folder(name, latest=bool(resume)) as folder:
        result = context.run(compute, out=folder)
    print(f"Results are in {folder}", file=sys.stderr if as_json else sys.stdout)
    if "status" in result and (result.status == "failed").all():
        raise InputError("no point of the sweep could be done, for the reasons above")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"kovacs-kmc {analysis.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    runfile: RunFile = None,
    settings: Set = None,
    out: Out = None,
    threads: Threads = None,
    json: Json = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    models: Models = None,
) -> None:
    """Simulate an ensemble, and compare it with theory."""

    def compute(out: Path) -> "xr.Dataset":
        study = _study(runfile, settings, models, json, out if resume else None)
        return analysis.run(
            study,
            out=out,
            threads=threads,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            progress=True,
        )

    _produce(compute, out, runfile.stem if runfile else "kovacs", json, resume)


@app.command()
def init(
    kind: Annotated[
        str,
        Argument(
            help="tls, network, landscape, trap, ising, spin_glass, east, fa, plaquette, potts, "
            "or one of your own."
        ),
    ] = "tls",
    models: Models = None,
) -> None:
    """Print a commented run file."""
    _register(models)
    print(analysis.template(kind), end="")


@app.command()
def examples(folder: Annotated[Path, Argument(metavar="[DIR]")] = Path("runs")) -> None:
    """Write the example run files, with their tables, and a notebook."""
    print(*analysis.examples(folder), sep="\n")


@app.command()
def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[
        Path | None, Option(help="A folder or an .html file; default: DIR, or here for several.")
    ] = None,
) -> None:
    """Write report.html from stored results, or compare several."""
    print(analysis.report(folders, out=out))


@app.command()
def plot(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .png, .pdf or .svg.")] = Path(
        "plot.png"
    ),
    data: Annotated[
        Path | None, Option(metavar="FILE", help="A measured hump: s, K* and perhaps its error.")
    ] = None,
    time: TimeColumn = None,
    value: ValueColumn = None,
) -> None:
    """Draw a stored result, compare several, or lay measurements over one."""
    analysis.plot(folders, out=out, data=data, time=time, value=value)
    print(out)


@app.command()
def validity(
    runfile: RunFile = None,
    tolerance: Annotated[float, Option(help="The largest error that counts as safe.")] = 0.05,
    points: Annotated[
        int | None, Option(help="Along each side of the map; default: up to 50.")
    ] = None,
    sweep: Annotated[bool, Option("--sweep", help="At every point of the [sweep] table.")] = False,
    settings: Set = None,
    out: Out = None,
    threads: Threads = None,
    json: Json = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    models: Models = None,
) -> None:
    """Find how large the jumps may be before linear response fails."""
    study = _study(runfile, settings, models, json, swept=sweep)
    compute = partial(
        analysis.validity,
        study,
        tolerance=tolerance,
        points=points,
        sweep=sweep,
        threads=threads,
        scheduler=scheduler,
        resume=resume,
        overwrite=overwrite,
        progress=True,
    )
    _produce(compute, out, f"{study.name}-validity", json, resume)


@app.command()
def sweep(
    runfile: Annotated[Path, Argument(help="A run file with a [sweep] table.")],
    settings: Set = None,
    out: Out = None,
    threads: Threads = None,
    json: Json = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    models: Models = None,
) -> None:
    """Run at every point of the run file's [sweep] table."""
    compute = partial(
        analysis.sweep,
        _study(runfile, settings, models, json, swept=True),
        threads=threads,
        scheduler=scheduler,
        resume=resume,
        overwrite=overwrite,
        progress=True,
    )
    _produce(compute, out, f"{runfile.stem}-sweep", json, resume)


@app.command()
def paper(
    seconds: Annotated[float, Option(help="The most simulation for each of 19 curves.")] = 10.0,
    out: Out = None,
    threads: Threads = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Redraw the figures of Prados and Brey, and check their statements."""
    compute = partial(
        analysis.paper, seconds=seconds, threads=threads, overwrite=overwrite, progress=True
    )
    _produce(compute, out, "paper", json)


def _number_or_text(given: str) -> float | str:
    try:
        return float(given)
    except ValueError:
        return given


@app.command()
def predict(
    T0: Annotated[str, Option("--T0", help="The first temperature: 1.1, 313.15K or 40C.")],
    T1: Annotated[str, Option("--T1", help="The temperature of the wait.")],
    T: Annotated[str, Option("--T", help="The last temperature, at which φ was measured.")],
    kww: Annotated[
        tuple[float, float] | None, Option(metavar="TAU BETA", help="φ = exp(-(t/TAU)^BETA).")
    ] = None,
    data: Annotated[Path | None, Option(metavar="FILE", help="Columns of time and value.")] = None,
    initial: Annotated[float | None, Option(help="The data's value at time 0.")] = None,
    final: Annotated[float | None, Option(help="The data's value in equilibrium.")] = None,
    time: TimeColumn = None,
    value: ValueColumn = None,
    lines: Annotated[
        str | None, Option(metavar="FIRST:LAST", help="The file's lines that hold one decay.")
    ] = None,
    activation: Annotated[
        str | None,
        Option(metavar="H", help="582kJ/mol, 6eV, or in kelvin; adds the reduced-time prediction."),
    ] = None,
    nonlinearity: Annotated[
        float | None, Option(metavar="X", help="From 0 to 1; default: 1.")
    ] = None,
    out: Out = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Predict the hump from a relaxation function."""
    compute = partial(
        analysis.predict,
        T0=T0,
        T1=T1,
        T=T,
        kww=kww,
        data=data,
        initial=initial,
        final=final,
        time=time,
        value=value,
        lines=lines,
        activation=None if activation is None else _number_or_text(activation),
        nonlinearity=nonlinearity,
        overwrite=overwrite,
    )
    _produce(compute, out, "prediction", json)


@app.command()
def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[Path, Option(metavar="DIR", help="Where the pooled result goes.")],
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Pool runs of one experiment that have different seeds."""
    _produce(partial(analysis.merge, folders, overwrite=overwrite), out, "merged", json)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno > logging.INFO else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 done, 2 bad input or a refused run, 130 interrupted, 1 anything else."""
    for stream in (sys.stdout, sys.stderr):
        # Files and pipes get UTF-8, whatever the locale. A console keeps its own encoding, and
        # one without Greek letters is no reason to fail.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    # Importing the scientific stack makes a million objects; collecting among them costs seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    LOGGER.addHandler(printer := _Printer())
    try:
        app(arguments, prog_name="kovacs")
    except (InputError, OSError, MemoryError) as error:
        print(
            f"Error: {str(error) or 'out of memory; use a smaller model or fewer points'}",
            file=sys.stderr,
        )
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code == 130:
            print("Interrupted.", file=sys.stderr)
        raise
    finally:
        LOGGER.removeHandler(printer)
