"""The [protocol], [ensemble] and [output] tables of a run file."""

from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, StringConstraints, field_validator, model_validator

from analysis.inputs.stages import RunFileStage, timeline_of
from kmc.baseline import baseline_of
from kmc.errors import InputError
from kmc.given import GivenJumps, require_one_control, without_control
from kmc.history import (
    MAX_STAGES,
    ONE_BEGINNING,
    GivenStage,
    History,
    KeyValue,
    Temperature,
    Time,
    checked_temperature,
)
from kmc.models.network import MAX_OBSERVABLES
from kmc.protocol import Timeline
from kmc.settings import ANY_CASE, Number, Positive, Settings, Whole

MAX_POINTS = 10_000
MAX_SNAPSHOTS = 16
KOVACS_KEYS = (
    "T1",
    "T",
    "T0_ratio",
    "T1_ratio",
    "X1",
    "X",
    "waiting_time",
    "baseline",
)
NO_T = "protocol.T is missing; add it, or give protocol.stages"

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class ProtocolTable(Settings):
    """The Kovacs protocol, or with `stages` any other history."""

    table: ClassVar[str] = "protocol"
    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "stages": (*KOVACS_KEYS, "observable"),
        "start": ("T0",),
        "T0": ("T0_ratio", "start"),
        "T1": ("T1_ratio",),
        "T0_ratio": ("T0",),
        "T1_ratio": ("T1",),
    }
    T0: Temperature | None = Field(
        default=None, description="start in equilibrium here; may be inf"
    )
    T1: Temperature | None = Field(default=None, description="wait here; may be 0")
    T: Temperature | None = Field(default=None, description="then stay here")
    T0_ratio: Positive | None = Field(
        default=None, description="T0/T, in place of T0", examples=[1.01]
    )
    T1_ratio: Positive | None = Field(
        default=None, description="T1/T, in place of T1", examples=[0.99]
    )
    control: Name | None = Field(
        default=None,
        description="a key of [model], which then jumps while T is held",
        examples=["field"],
    )
    X0: KeyValue | None = Field(
        default=None, description="its values, as T0, T1 and T", examples=[0.5]
    )
    X1: KeyValue | None = Field(default=None, examples=[-1])
    X: KeyValue | None = Field(default=None, examples=[0])
    waiting_time: Time | None = Field(
        default=None,
        description="default: until the energy is that of equilibrium at T",
        examples=[50],
    )
    baseline: Number | Literal["wait"] | None = Field(
        default=None,
        description='K* = 0 at this number, or at the end of the "wait"; default: equilibrium',
        examples=["wait"],
    )
    observable: Name | None = Field(
        default=None,
        description="what the wait and K* are about; default: the energy",
        examples=["volume"],
    )
    stages: (
        Annotated[tuple[RunFileStage, ...], Field(min_length=1, max_length=MAX_STAGES)] | None
    ) = Field(
        default=None,
        description="in place of T1 and T; with a rate in place of its duration, one is a ramp",
        examples=[[{"T": 0.7, "duration": 75}, {"T": 1.2, "duration": 300}]],
    )
    start: Annotated[str, Field(coerce_numbers_to_str=True)] | None = Field(
        default=None,
        description='with stages, in place of T0: a state, or "initial"',
        examples=["state name"],
    )

    @field_validator("baseline", mode="before")
    @classmethod
    def _a_baseline(cls, given: Any) -> Any:
        return baseline_of(given).setting

    @field_validator("stages", mode="before")
    @classmethod
    def _as_tables(cls, given: Any) -> Any:
        """They may come from a `History`."""
        if not isinstance(given, list | tuple):
            return given
        return [each.model_dump() if type(each) is GivenStage else each for each in given]

    @field_validator("observable")
    @classmethod
    def _other_than_the_energy(cls, name: str | None) -> str | None:
        return None if name is None or name.lower() == "energy" else name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.stages is not None:
            for key in KOVACS_KEYS:
                is_held = key == "T" and self.control is not None and self.T0 is None
                if getattr(self, key) is not None and not is_held:
                    raise InputError(f"protocol.stages replaces protocol.{key}; remove one of them")
            self.timeline()
            return self
        require_one_control(self.control, [key for key, value in self if value is not None])
        if self.start is not None:
            raise InputError("protocol.start needs protocol.stages; the Kovacs protocol takes T0")
        if self.T is None and self.control is None:
            raise InputError(NO_T)
        for key in ("T0", "T1") if self.control is None else ():
            if (getattr(self, key) is None) == (getattr(self, f"{key}_ratio") is None):
                raise InputError(f"give either protocol.{key} or protocol.{key}_ratio")
        baseline_of(self.baseline).require_fit(self.jumps().waiting_time)
        return self

    def jumps(self) -> GivenJumps:
        """The Kovacs protocol, which there is only without `stages`."""
        given = {key: getattr(self, key) for key in GivenJumps.model_fields}
        for key, ratio in (("T0", self.T0_ratio), ("T1", self.T1_ratio)):
            if ratio and self.T:
                given[key] = checked_temperature(self.T * ratio)
        return GivenJumps(**given)

    def timeline(self) -> Timeline:
        if self.stages is None:
            return self.jumps().timeline
        if self.T0 is not None and self.start is not None:
            raise InputError(ONE_BEGINNING)
        if self.control is None:
            if self.X0 is not None or any(stage.X is not None for stage in self.stages):
                raise without_control("stages[…].X" if self.X0 is None else "X0")
            if not self.start or any(stage.T or stage.rate for stage in self.stages):
                stages: Any = tuple(stage.model_dump(exclude_none=True) for stage in self.stages)
                History(stages=stages, T0=self.T0, start=self.start)  # each then needs its T
        T0 = self.T if self.T0 is None else self.T0
        return timeline_of(self.stages, T0, self.X0, self.control or "", self.start)


class Sampling(Settings):
    """How much to simulate, and how."""

    table: ClassVar[str] = "ensemble"
    trajectories: Annotated[Whole, Field(le=10**18)] | None = Field(
        default=None, description="0 runs the theory alone; default: up to 1e7", examples=[1e6]
    )
    target_error: Annotated[Positive, Field(ge=1e-9, lt=1)] | None = Field(
        default=None,
        description="stop at this relative standard error of K_max; trajectories caps it",
        examples=[0.02],
    )
    max_seconds: Positive | None = Field(
        default=None, description="stop simulating after this long", examples=[600]
    )
    equilibrium_error: Positive | None = Field(
        default=None,
        description="where equilibrium is simulated, test it to this error in the energy",
        examples=[1e-4],
    )
    estimator: Annotated[Literal["auto", "direct", "reweighted", "conditional"], ANY_CASE] = Field(
        default="auto", description="or direct, reweighted, conditional"
    )
    kernel: Annotated[
        Literal["auto", "multispin", "rejection_free", "coarse_grained"], ANY_CASE
    ] = Field(
        default="auto",
        description="or rejection_free; multispin for lattices, coarse_grained for stiff chains",
    )
    seed: Whole | None = Field(default=None, description="default: fresh, and stored", examples=[1])
    theory: bool = Field(default=True, description="false runs the simulation alone")

    @model_validator(mode="after")
    def _something_to_do(self) -> Self:
        if self.trajectories == 0 and not self.theory:
            raise InputError("ensemble.trajectories = 0 needs ensemble.theory = true; change one")
        return self


class Output(Settings):
    """What to record, and when."""

    table: ClassVar[str] = "output"
    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {"times": ("s_min", "s_max")}
    s_min: Time | None = Field(
        default=None, description="default: from the model's own time scales", examples=[0.1]
    )
    s_max: Annotated[Time, Field(gt=0)] | None = Field(
        default=None, description="likewise", examples=[1e4]
    )
    points: Whole = Field(default=80, description="spaced logarithmically", ge=2, le=MAX_POINTS)
    times: Annotated[tuple[Time, ...], Field(min_length=1, max_length=MAX_POINTS)] | None = Field(
        default=None, description="a list of s (with stages, of t) instead", examples=[[0, 10, 100]]
    )

    observables: Annotated[tuple[Name, ...], Field(max_length=MAX_OBSERVABLES)] | None = Field(
        default=None,
        description="beside the energy; default: none of a lattice's, and all of a table's",
        examples=[["magnetisation", "autocorrelation", "length"]],
    )
    snapshots: Annotated[tuple[Time, ...], Field(max_length=MAX_SNAPSHOTS)] | None = Field(
        default=None, description="of a lattice, at these s (with stages, t)", examples=[[0, 10]]
    )

    @field_validator("observables", "snapshots", mode="before")
    @classmethod
    def _as_a_list(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | Real) else given

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.times and (self.s_min, self.s_max) != (None, None):
            raise InputError("output.times replaces output.s_min and s_max; remove those")
        if self.s_min is not None and self.s_max is not None and self.s_min >= self.s_max:
            raise InputError(
                f"output.s_min = {self.s_min:g} should be below s_max = {self.s_max:g}"
            )
        return self
