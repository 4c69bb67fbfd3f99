"""What a run found. Each class is an object of the JSON summary, and each field a key."""

import math
from collections.abc import Iterable
from typing import Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict

from analysis.records.provenance import Provenance
from analysis.records.units import unit_of

Method: TypeAlias = Literal["exact", "linear", "kmc"]
Verdict: TypeAlias = Literal["agrees", "disagrees", "too noisy to tell"]

METHODS: tuple[Method, ...] = ("exact", "linear", "kmc")
FIGURES = ("t_w", "s_k", "K_max")


class Record(BaseModel):
    """Only the fields that were given are stored. What is not finite is stored as null."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Summary(Record):
    """What `--json` prints."""

    warnings: list[str]
    notes: list[str] = []  # what is normal for the model
    partial: bool = False
    units: dict[str, str] | None = None
    control: str | None = None  # the key of the model that the protocol moves
    stationary_until: float | None = None  # in a study of several runs: the shortest of theirs

    @property
    def tested_until(self) -> float | None:
        """If a state was only settled: the time up to which it was stationary."""
        return self.stationary_until

    def labelled(self, provenance: Provenance) -> Self:
        """With the control and the units, where there are any."""
        energy, control = provenance.unit, provenance.control
        labels: dict[str, Any] = {"control": control} if control else {}
        if energy:
            labels["units"] = {"energy": energy, "temperature": "K"}
        if of_the_key := unit_of("X", energy, control):
            labels["units"]["control"] = of_the_key
        return self.model_copy(update=labels)


def least_tested(times: Iterable[float | None]) -> dict[str, Any]:
    """The key `stationary_until` of a summary, or nothing if no state was only settled."""
    finite = [time for time in times if time and time < math.inf]
    return {"stationary_until": min(finite)} if finite else {}


class Figures(Record):
    """The three numbers of a hump, with standard errors where they were estimated."""

    t_w: float | None
    s_k: float | None
    K_max: float | None
    t_w_error: float | None = None
    s_k_error: float | None = None
    K_max_error: float | None = None
    # In the quantity's own unit: where K* is 0, and how far the hump goes from there.
    baseline: float | None = None
    height: float | None = None
    height_error: float | None = None

    @property
    def values(self) -> tuple[float | None, ...]:
        return self.t_w, self.s_k, self.K_max

    @property
    def errors(self) -> tuple[float | None, ...]:
        return self.t_w_error, self.s_k_error, self.K_max_error


class Overshoot(Record):
    """The largest dE/dT in a ramp that heats. Stages count from 1."""

    stage: int
    T: float
    heat_capacity: float


class Predicted(Figures):
    """From a solver, which gives `curve_error`, or from a relaxation function."""

    method: str = ""
    relative_error: float | None = None
    curve_error: float | None = None
    overshoots: list[Overshoot] | None = None


class Measured(Figures):
    """What the samples say."""

    resolved: bool
    s_k_interval: tuple[float | None, float | None] | None = None
    s_read: float | None = None
    trajectories_needed: float | None = None
    gain: float | None = None


class Comparison(Record):
    verdict: Verdict
    p_value: float | None


class Agreement(Record):
    exact: Comparison | None
    linear: Comparison | None


class Simulated(Measured):
    """That, and how they were made."""

    estimator: str
    kernel: str = "rejection_free"
    trajectories: int
    events: int
    seconds: float
    seed: int | None
    seeds: list[int]
    stopped_by: str
    agreement: Agreement
    stationary_until: float | None = None  # where a state was only settled


class RunSummary(Summary):
    exact: Predicted | None
    linear: Predicted | None
    kmc: Simulated | None

    @property
    def tested_until(self) -> float | None:
        return self.kmc.stationary_until if self.kmc else None

    @property
    def by_method(self) -> tuple[Figures | None, ...]:
        return self.exact, self.linear, self.kmc

    @property
    def resolved(self) -> bool:
        return self.kmc is not None and self.kmc.resolved
