"""Everything about a run that is fixed before any sampling.

Resuming and merging reuse the stored plan, so they need no solver and cannot drift from it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from analysis.store.findings import Predicted, Provenance
from kmc.arrays import Array, Indices
from kmc.core.history import Marks
from kmc.core.inside import Inside
from kmc.core.jumps import Baseline, baseline_of
from kmc.core.observables import VARIANCE
from kmc.core.protocol import Timeline
from kmc.sampling.estimator import RareEvents, Resolution

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Expectation:
    """What one theory expects the samples to give."""

    figures: Predicted
    deviations: Array  # [quantity, mark], from the origin; NaN where it says nothing
    fine: Array | None = None  # K* at the hump's `fine` times
    scatter: Array | None = None  # [row, mark], in K*, if it was itself simulated
    capacity: Array | None = None  # [mark]: dE/dT in ramps


class Quench(NamedTuple):
    """The exact energy on the scale of K*, after a single jump from T0 to T and in the wait.
    Each field is a variable of the dataset."""

    direct_quench: Array  # at t_w + s
    wait_t: Array  # up to t_w
    wait_direct_quench: Array
    wait_exact: Array

    @classmethod
    def within(cls, arrays: "xr.Dataset") -> Self | None:
        return cls(*(arrays[name].values for name in cls._fields)) if "wait_t" in arrays else None


class SimulatedQuench(NamedTuple):
    """The followed quantity in its own unit, after a single jump from T0 to T. Each field is a
    variable of the dataset."""

    quench_t: Array
    quench_kmc: Array
    quench_kmc_error: Array

    @classmethod
    def within(cls, arrays: "xr.Dataset") -> Self | None:
        return cls(*(arrays[name].values for name in cls._fields)) if "quench_t" in arrays else None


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


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """How φ is simulated beside the hump, for the linear prediction."""

    times: Array  # evenly spaced in ln t
    scale: float  # the energy at φ = 1
    x: float
    # Where it comes from real jumps, and not from a vanishing one: their step, as a share of the
    # control's scale, and the time that prepares their starts.
    step: float = 0.0
    burn_in: float = 0.0


@dataclass(frozen=True, eq=False)
class Bracketed:
    """A hump that the samples themselves must find. The second stage's marks are recorded once
    for each fork."""

    forks: Array  # waiting times around t_w, or only the user's
    search: Indices  # the marks of one fork, evenly spaced in ln s, where the peak is sought
    upper_bound: float  # the most that |K*| can reach after those
    direct_variance: float
    phi: Autocorrelation | None
    # The last so many marks lie in equilibrium at T, and measure its energy where that is not
    # known. The first mark then measures the energy at T0.
    tail: int = 0

    @property
    def t_w(self) -> float:
        """A rough waiting time: the geometric mean of the first fork and the last."""
        return float(np.sqrt(self.forks[0]) * np.sqrt(self.forks[-1]))


class Auxiliary(NamedTuple):
    estimator: str
    block_size: int
    stride: int  # it follows every so many blocks of the hump


@dataclass(frozen=True, eq=False)
class Sampler:
    estimator: str
    block_size: int
    event_size: float | None = None  # the most that one event changes a sample
    auxiliary: Auxiliary | None = None
    kernel: str = "rejection_free"
    rare: RareEvents | None = None
    # If the kernel is not exact: how close it is, and [quantity, sampled mark] the systematic error
    # for its bias, as a standard error.
    resolution: Resolution | None = None
    bias: Array | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    provenance: Provenance
    fingerprint: str  # of the model
    seeds: tuple[int, ...]  # several after a merge
    timeline: Timeline
    marks: Marks
    times: Array  # of the curves: s for a hump, and otherwise t
    shown: Indices  # the mark of each of those
    origin: Array  # [quantity]: samples are deviations from it
    observables: tuple[str, ...]
    scale: float = 1.0  # the energy of one unit of the curves
    hump: Located | Bracketed | None = None  # None for any other history
    exact: Expectation | None = None
    linear: Expectation | None = None
    warnings: tuple[str, ...] = ()
    burn_in: float = 0.0  # the time that prepares the start, where no formula gives it
    equilibrium_error: float = 0.0  # an energy: what the tests of simulated equilibria leave open
    start_errors: dict[str, float] | None = None  # the same of the start, for observables by name
    stationary_until: float = np.inf  # the time up to which those tests went
    unsampled: int = 0  # the last so many marks are for the theory only
    # [sampled mark], if the tail is subsampled: only the samples of so many groups go on to it.
    mark_groups: Indices | None = None
    equilibrium: Array | None = None  # [mark], with ramps: its energy; NaN where it is not known
    quench: Quench | None = None
    sampler: Sampler | None = None  # chosen when sampling begins
    notes: tuple[str, ...] = ()
    likely_K_max: float | None = None  # a pilot's, for choosing the sampler; it is not stored
    sampled_start: bool = False  # whether the samples' first mark says where K* is 1
    simulated_quench: SimulatedQuench | None = None
    disorder: dict[str, Any] | None = None  # by name: `weights`, of `values` or between `edges`
    inside: Inside | None = None  # its rows come last, and its names end the `observables`

    @property
    def baseline(self) -> Baseline:
        return baseline_of(self.provenance.settings["protocol"].get("baseline"))

    @property
    def along_the_curves(self) -> dict[str, Array]:
        """The temperature and the value of the key at the times of a history in a key, by their
        names in the dataset."""
        if self.hump or not self.timeline.key:
            return {}
        T, X = self.timeline.at(self.marks)
        return {"temperature": T[self.shown], "X": X[self.shown]}

    @property
    def followed(self) -> str:
        """The quantity of the curves."""
        return str(self.provenance.settings["protocol"].get("observable", "energy"))

    @property
    def simulated_rows(self) -> Indices:
        """Those of the `origin` that samples can give: all but the entropies."""
        names = self.inside.names if self.inside else ()
        first = 1 + len(self.observables) - len(names)
        entropies = [first + row for row, name in enumerate(names) if name != VARIANCE]
        return np.delete(np.arange(len(self.origin)), entropies)

    @property
    def axis(self) -> Literal["s", "t"]:
        return "s" if self.hump else "t"

    @property
    def sampled(self) -> int:
        return sum(map(len, self.marks)) - self.unsampled

    @property
    def event_size(self) -> float:
        """What one event changes, in the units of the curves."""
        return ((self.sampler and self.sampler.event_size) or np.inf) / abs(self.scale)

    @property
    def rare(self) -> RareEvents:
        if self.sampler is None or self.sampler.rare is None:
            return RareEvents.at_unknown_rates(np.zeros((len(self.origin), self.sampled)))
        return self.sampler.rare

    @property
    def exact_K_max(self) -> float | None:
        return self.exact.figures.K_max if self.exact else None
