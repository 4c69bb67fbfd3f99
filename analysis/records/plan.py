"""Everything about a run that is fixed before any sampling.

Resuming and merging reuse the stored plan, so they need no solver and cannot drift from it.
"""

from dataclasses import dataclass
from typing import Literal

from analysis.records.findings import Predicted
from analysis.records.provenance import Provenance
from kmc.arrays import Array, Indices
from kmc.protocol import History, Marks


@dataclass(frozen=True, eq=False)
class Expectation:
    """What one theory expects the samples to give."""

    figures: Predicted
    deviations: Array  # [quantity, mark], from the origin; NaN where it says nothing
    fine: Array | None = None  # K* at the hump's `fine` times
    scatter: Array | None = None  # [replica, mark], in K*, if it was itself simulated


@dataclass(frozen=True, eq=False)
class Correction:
    """Each sample is corrected for the amount by which a pilot's t_w misses the condition."""

    control: Array  # [mark]: ∂K*(s)/∂K*(0), as t_w varies
    control_error: Array
    slope: float  # ∂K*(0)/∂ln t_w


@dataclass(frozen=True, eq=False)
class Located:
    """A hump whose times are known beforehand."""

    t_w: float
    s_read: float  # where K_max is read
    peak_mark: int
    window: Indices | None  # the marks around it
    direct_variance: float  # of K* in one plain trajectory
    kovacs_condition: bool = False  # whether K*(0) = 0 is known
    fine: Marks | None = None  # times for drawing smooth lines
    piloted: bool = False  # whether its times come from pilot ensembles
    correction: Correction | None = None


@dataclass(frozen=True)
class Sampler:
    estimator: str
    block_size: int


@dataclass(frozen=True, eq=False)
class Plan:
    provenance: Provenance
    fingerprint: str  # of the model
    seeds: tuple[int, ...]  # several after a merge
    history: History
    marks: Marks
    times: Array  # of the curves: s for a hump, and otherwise t
    shown: Indices  # the mark of each of those
    origin: Array  # [quantity]: samples are deviations from it
    observables: tuple[str, ...]
    scale: float = 1.0  # the energy of one unit of the curves
    hump: Located | None = None  # None for any other history
    exact: Expectation | None = None
    linear: Expectation | None = None
    warnings: tuple[str, ...] = ()
    sampler: Sampler | None = None  # chosen when sampling begins

    @property
    def axis(self) -> Literal["s", "t"]:
        return "s" if self.hump else "t"

    @property
    def exact_K_max(self) -> float | None:
        return self.exact.figures.K_max if self.exact else None
