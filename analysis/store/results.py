"""Results: of one run, and of a study that takes many solutions or runs."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from analysis.store.findings import Figures, Provenance, RunSummary, Summary, Tables
from analysis.store.plan import Plan
from kmc.arrays import Array
from kmc.sampling.driver import Ensemble

if TYPE_CHECKING:
    import xarray as xr

Found = TypeVar("Found", bound=Summary)


BY_DISTANCE = re.compile(r"correlation_\d+")  # the names of those observables


class Curves(NamedTuple):
    """A run's curves, at the plan's times. What was not computed is NaN."""

    kmc: Array
    kmc_error: Array
    exact: Array


class Bins(NamedTuple):
    """Curves are [bin, time]. The first edge may be −inf, and the last one inf."""

    edges: Array
    population: Curves
    contribution: Curves


class Thermogram(NamedTuple):
    """A history with ramps, against the temperature. Each field is a variable of the dataset."""

    temperature: Array
    equilibrium: Array
    heat_capacity_kmc: Array
    heat_capacity_kmc_error: Array
    heat_capacity_exact: Array
    heat_capacity_equilibrium: Array

    @classmethod
    def within(cls, arrays: "xr.Dataset") -> Self | None:
        if not all(name in arrays for name in cls._fields):
            return None
        return cls(*(arrays[name].values for name in cls._fields))


class Snapshots(NamedTuple):
    """Pictures of the lattice along one trajectory."""

    times: Array  # s, or t
    lattices: NDArray[np.uint8]  # [snapshot, x, y, z], with as many axes as it has: indices of
    values: Array


@dataclass(frozen=True, eq=False)
class Run:
    """A plan with its sums, and what they say. A checkpoint is a partial one."""

    kind: ClassVar[str] = "run"
    plan: Plan
    ensemble: Ensemble | None
    curves: Curves  # K* for a hump, and otherwise the mean energy
    linear: Array
    trusted: NDArray[Any]  # which of the error bars are
    observed: Curves  # [observable, time]
    summary: RunSummary
    thermogram: Thermogram | None = None
    snapshots: Snapshots | None = None
    bins: Bins | None = None

    @property
    def provenance(self) -> Provenance:
        return self.plan.provenance

    @property
    def fingerprint(self) -> str:
        return self.plan.fingerprint

    def own_unit(self, figures: Figures | None) -> tuple[float, float]:
        """By those figures, the quantity where K* is 0, and its change from there to K* = 1."""
        if figures and figures.baseline is not None and figures.height and figures.K_max:
            return figures.baseline, figures.height / figures.K_max
        return float(self.plan.origin[0]), self.plan.scale

    @property
    def simulated_wait(self) -> tuple[Array, Array, Array] | None:
        """The times of a hump's wait up to t_w, and the quantity there with its error."""
        if not (self.ensemble and self.summary.kmc and self.plan.hump):
            return None
        tally, times = self.ensemble.tally, self.plan.marks[0]
        marks = np.flatnonzero(times <= (self.summary.kmc.t_w or self.plan.hump.t_w))
        return times[marks], self.plan.origin[0] + tally.mean[0, marks], tally.error[0, marks]

    @property
    def repeating_settings(self) -> Tables:
        """The stopping rules give way to the count at which they stopped the run. A target stays
        if a resolution was chosen for it, or equilibria were tested for it."""
        kmc, sampler = self.summary.kmc, self.plan.sampler
        is_planned_for_it = (sampler and sampler.resolution) or self.plan.equilibrium_error
        if is_planned_for_it and kmc and kmc.stopped_by in ("target_error", "trajectories"):
            return self.provenance.settings
        rules = ("target_error", "max_seconds")
        kept = {k: v for k, v in self.provenance.settings["ensemble"].items() if k not in rules}
        count = kmc.trajectories if kmc else 0
        return self.provenance.with_ensemble(kept | {"trajectories": count}).settings


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Found]):
    """A study's result. Each further field of a subclass is stored as an attribute."""

    kind: ClassVar[str]
    provenance: Provenance
    summary: Found
    arrays: "xr.Dataset"

    @property
    def repeating_settings(self) -> Tables:
        return self.provenance.settings


Result: TypeAlias = Run | Outcome[Any]


@dataclass(frozen=True, eq=False)
class Pilots:
    """The pilot ensembles of a run that has no plan yet, each under a digest of its task."""

    kind: ClassVar[str] = "pilots"

    provenance: Provenance
    ensembles: dict[str, Ensemble]
