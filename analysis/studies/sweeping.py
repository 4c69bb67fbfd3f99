"""What every study over a [sweep] table shares: its points, their order, and their layout."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from analysis.experiment.machine import Machine
from analysis.experiment.merge import require_resumable
from analysis.experiment.planning.outline import fresh_seed
from analysis.inputs.run_file import Axes, split_key, with_entry
from analysis.inputs.study import Study
from analysis.store.findings import Provenance, Summary, least_tested
from analysis.store.journal import Journal
from analysis.store.results import Outcome, Result
from kmc.errors import InputError
from kmc.sampling.blocks import point_seed
from kmc.sampling.cluster import ClusterTrouble

FAILED = "It failed:"
_MOST_NAMED = 8  # points, in one warning

Kept = TypeVar("Kept")
Found = TypeVar("Found", bound="SweptSummary")


class SweptSummary(Summary):
    settings: list[str]
    points: int
    failed: int
    seed: int

    @property
    def failures(self) -> list[str]:
        """Those of the warnings that say why points failed."""
        return [each for each in self.warnings if each.partition(": ")[2].startswith(FAILED)]


@dataclass(frozen=True, eq=False)
class Swept(Outcome[Found]):
    """Its arrays have a dimension for each setting, or `point` in step."""

    fingerprint: str
    partial: bool


@dataclass(frozen=True)
class Point(Generic[Kept]):
    """What a sweep keeps of one point."""

    status: Literal["done", "partial", "failed", "pending"]
    reason: str = ""
    summary: Summary = field(default_factory=lambda: Summary(warnings=[]))
    kept: Kept | None = None

    @staticmethod
    def of(result: Result, kept: Kept) -> "Point[Kept]":
        return Point("partial" if result.summary.partial else "done", "", result.summary, kept)


def is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63
    ) or isinstance(value, float)


def axes_of(study: Study) -> Axes:
    """The study's axes, with every setting in its proper spelling."""
    given = Axes.of(study.sweep)
    if "units.energy" in map(study.spelling, given.values):
        raise InputError("a sweep has one unit; give units.energy under [units]")
    if "protocol.control" in map(study.spelling, given.values):
        raise InputError("a sweep has one control; give it under [protocol]")
    spelled: dict[str, list[Any]] = {}
    for key, values in given.values.items():
        if study.spelling(key) in spelled:
            raise InputError(f"sweep.{key} is given twice; keep one")
        spelled[study.spelling(key)] = study.swept_values(key, values)
        table, name, *way = split_key(study.spelling(key))
        if way:  # an entry that is not there would fail at every point
            with_entry(study.value_of(table, name), way, values[0], key)
    return replace(given, values=spelled)


@contextmanager
def _collector() -> Iterator[Callable[[], None]]:
    """Gives a function that frees what the last point has left. Models and solvers refer to
    themselves, and Python's collector goes by the number of objects, not by their size. What
    survives is frozen, so that each collection looks at one point's objects alone."""

    def collect() -> None:
        gc.collect()
        gc.freeze()

    was_frozen = gc.get_freeze_count()
    gc.freeze()
    try:
        yield collect
    finally:
        if not was_frozen:
            gc.unfreeze()


def _warnings(points: Sequence[Point[Any]]) -> list[str]:
    """Each once, with the numbers of its points."""
    raised: dict[str, list[str]] = {}
    for number, point in enumerate(points, start=1):
        for warning in [f"{FAILED} {point.reason}"] if point.reason else point.summary.warnings:
            raised.setdefault(warning, []).append(str(number))

    def named(numbers: list[str]) -> str:
        more = f" and {len(numbers) - _MOST_NAMED} more" * (len(numbers) > _MOST_NAMED)
        return f"Point{'s' * (len(numbers) > 1)} {', '.join(numbers[:_MOST_NAMED])}{more}"

    return [f"{named(numbers)}: {warning}" for warning, numbers in raised.items()]


class Sweeper(NamedTuple):
    """Takes a study through its points, and lays out what they give."""

    study: Study  # with its seed
    axes: Axes
    notes: list[str]  # warnings from recalling it

    @classmethod
    def of(cls, study: Study, journal: Journal, kind: type[Swept[Any]]) -> "Sweeper":
        """It goes on from a sweep of that kind, if the journal holds one."""
        axes, (stored, notes) = axes_of(study), journal.recall(kind)
        if stored is not None:
            fingerprints = stored.fingerprint, study.fingerprint
            require_resumable(
                stored.provenance, study.settings(), fingerprints, str(journal.folder)
            )
        if study.ensemble.seed is None:
            seed = stored.summary.seed if stored else fresh_seed()
            study = study.replace({"ensemble.seed": seed})
        return cls(study, axes, notes)

    @property
    def pending(self) -> list[Point[Any]]:
        return [Point("pending")] * math.prod(self.axes.shape)

    def visit(
        self, machine: Machine, measure: Callable[[Study, int, Machine], Point[Kept]]
    ) -> list[Point[Kept]]:
        """Every point, by its study and index. One that fails is marked and the others go on. After
        an interruption the rest are pending."""
        points = self.pending
        with suppress(KeyboardInterrupt), _collector() as collect:
            for index, changes in enumerate(self.axes):
                share = machine.for_part(f"Sweeping {len(points)} points", index, len(points))
                try:
                    study = self.study.replace(changes)
                    seed = point_seed(study.ensemble.seed or 0, index)
                    points[index] = measure(study.replace({"ensemble.seed": seed}), index, share)
                except ClusterTrouble:
                    raise
                except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
                    points[index] = Point("failed", str(error) or type(error).__name__)
                if points[index].status == "partial":
                    break
                collect()
        return points

    @property
    def dimensions(self) -> list[str]:
        return ["point"] if self.axes.in_step else list(self.axes.values)

    def shaped(self, values: Any, *inner: str) -> tuple[tuple[str, ...], Any]:
        """A variable of a dataset, from values[point, ...]."""
        array = np.asarray(values)
        return (*self.dimensions, *inner), array.reshape(*self.axes.shape, *array.shape[1:])

    def labelled(self, arrays: xr.Dataset, points: Sequence[Point[Any]]) -> xr.Dataset:
        """The arrays, with each point's settings, status and reason."""
        arrays["status"] = self.shaped([point.status for point in points])
        arrays["reason"] = self.shaped([point.reason for point in points])
        for key, values in self.axes.values.items():
            labels = values if all(map(is_number, values)) else list(map(str, values))
            arrays = arrays.assign_coords({key: ("point" if self.axes.in_step else key, labels)})
        return arrays

    def summary(self, kind: type[Found], points: Sequence[Point[Any]], **own: Any) -> Found:
        partial, warnings = is_partial(points), self.notes + _warnings(points)
        if partial:
            warnings.insert(
                0, "This sweep is partial: it was stopped early. Continue with --resume."
            )
        assert self.study.ensemble.seed is not None
        return kind(
            settings=list(self.axes.values),
            points=len(points),
            failed=sum(point.status == "failed" for point in points),
            seed=self.study.ensemble.seed,
            notes=list(dict.fromkeys(note for point in points for note in point.summary.notes)),
            partial=partial,
            warnings=warnings,
            **least_tested(point.summary.tested_until for point in points),
            **own,
        ).labelled(self.provenance, swept=True)

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.study.name, self.study.settings())


def is_partial(points: Sequence[Point[Any]]) -> bool:
    return any(point.status in ("pending", "partial") for point in points)
