"""The kovacs command. Heavy imports wait until a command needs them, so --help is instant."""

import atexit
import gc
import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import analysis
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


def _study(
    runfile: Path | None, settings: list[str] | None, resumed: Path | None = None
) -> "analysis.Study":
    """With no run file, a run that is being resumed brings its own settings."""
    from analysis.api.runs import unfinished_study
    from analysis.inputs.study import parse_setting

    changes = dict(map(parse_setting, settings or []))
    if runfile is None and resumed and (stored := unfinished_study(resumed)):
        return stored.replace(changes)
    return analysis.Study.load(runfile, changes)


def _folder(out: Path | None, name: str, resume: bool = False) -> Path:
    from analysis.storage.folder import numbered_folder

    return out or numbered_folder(name, latest=resume)


def _show(result: "xr.Dataset", folder: Path, as_json: bool) -> None:
    from analysis.presentation.terminal import show

    show(result, folder, as_json)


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
) -> None:
    """Simulate an ensemble, and compare it with theory."""
    out = _folder(out, runfile.stem if runfile else "kovacs", resume)
    study = _study(runfile, settings, out if resume else None)
    if study.sweep:
        print("Warning: this ignores [sweep]; kovacs sweep runs it.", file=sys.stderr)
    result = analysis.run(
        study,
        out=out,
        threads=threads,
        scheduler=scheduler,
        resume=resume,
        overwrite=overwrite,
        progress=True,
    )
    _show(result, out, json)


@app.command()
def init(
    kind: Annotated[
        str, Argument(help="tls, network, landscape, ising, east, fa or trap.")
    ] = "tls",
) -> None:
    """Print a commented run file."""
    print(analysis.template(kind), end="")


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
def validity(
    runfile: RunFile = None,
    tolerance: Annotated[float, Option(help="The largest error that counts as safe.")] = 0.05,
    points: Annotated[
        int | None, Option(help="Along each side of the map; default: up to 50.")
    ] = None,
    settings: Set = None,
    out: Out = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Find how large the jumps may be before linear response fails."""
    study = _study(runfile, settings)
    out = _folder(out, f"{study.name}-validity")
    result = analysis.validity(
        study, tolerance=tolerance, points=points, out=out, overwrite=overwrite, progress=True
    )
    _show(result, out, json)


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
) -> None:
    """Run at every point of the run file's [sweep] table."""
    study, out = _study(runfile, settings), _folder(out, f"{runfile.stem}-sweep", resume)
    result = analysis.sweep(
        study,
        out=out,
        threads=threads,
        scheduler=scheduler,
        resume=resume,
        overwrite=overwrite,
        progress=True,
    )
    _show(result, out, json)


@app.command()
def paper(
    seconds: Annotated[float, Option(help="The most simulation for each of 19 curves.")] = 10.0,
    out: Out = None,
    threads: Threads = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Redraw the figures of Prados and Brey, and check their statements."""
    out = _folder(out, "paper")
    _show(
        analysis.paper(
            seconds=seconds, out=out, threads=threads, overwrite=overwrite, progress=True
        ),
        out,
        json,
    )


@app.command()
def predict(
    T0: Annotated[float, Option("--T0", help="The first temperature.")],
    T1: Annotated[float, Option("--T1", help="The temperature of the wait.")],
    T: Annotated[float, Option("--T", help="The last temperature, at which φ was measured.")],
    kww: Annotated[
        tuple[float, float] | None, Option(metavar="TAU BETA", help="φ = exp(-(t/TAU)^BETA).")
    ] = None,
    data: Annotated[Path | None, Option(metavar="FILE", help="Columns of time and value.")] = None,
    initial: Annotated[float | None, Option(help="The data's value at time 0.")] = None,
    final: Annotated[float | None, Option(help="The data's value in equilibrium.")] = None,
    out: Out = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Predict the linear-response hump from a relaxation function."""
    out = _folder(out, "prediction")
    result = analysis.predict(
        T0=T0,
        T1=T1,
        T=T,
        kww=kww,
        data=data,
        initial=initial,
        final=final,
        out=out,
        overwrite=overwrite,
    )
    _show(result, out, json)


@app.command()
def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR...")],
    out: Annotated[Path, Option(metavar="DIR", help="Where the pooled result goes.")],
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Pool runs of one experiment that have different seeds."""
    _show(analysis.merge(folders, out=out, overwrite=overwrite), out, json)


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 done, 2 bad input or a refused run, 130 interrupted, 1 anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(
            stream, io.TextIOWrapper
        ):  # a console without Greek letters is no reason to fail
            stream.reconfigure(errors="replace")
    # Importing the scientific stack makes a million objects; collecting among them costs seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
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
            print("Interrupted. A run or a sweep goes on with --resume.", file=sys.stderr)
        raise
