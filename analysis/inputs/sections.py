"""The [protocol] table of a run file."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from kmc.core.history import (
    MAX_STAGES,
    ONE_BEGINNING,
    GivenStage,
    History,
    KeyValue,
    Temperature,
    Time,
    as_given,
    checked_temperature,
)
from kmc.core.jumps import GivenJumps, baseline_of, require_one_control, without_control
from kmc.core.protocol import Timeline
from kmc.core.settings import Number, Positive, Settings
from kmc.errors import InputError
from kmc.sampling.settings import Name


class RunFileStage(GivenStage):
    """It keeps whichever of T and X it does not name."""

    T: Temperature | None = None  # type: ignore[assignment]
    X: KeyValue | None = None


def _timed(stage: RunFileStage, number: int, T: float | None, X: float | None) -> GivenStage:
    """With its duration, where it follows those values."""
    if stage.rate is None:
        return stage
    moves_T, moves_X = stage.T not in (None, T), stage.X not in (None, X)
    if moves_T and moves_X:
        raise InputError(
            f"protocol.stages[{number}] is a ramp of both T and X, and its rate is that of one; "
            "give each a stage of its own"
        )
    if moves_T:
        return stage.after(T, number)
    if stage.X is not None and X is None:
        raise InputError(
            f"protocol.stages[{number}] is a ramp from no value of X. Begin at T0 and X0, or first "
            "jump with a stage such as { X = 1, duration = 0 }"
        )
    return stage.over(0.0 if stage.X is None or X is None else abs(stage.X - X), number)


def without_beginning(key: str) -> InputError:
    return InputError(f"protocol.{key} is missing; add the value that the stages begin at")


def timeline_of(
    stages: Sequence[RunFileStage], T: float | None, X: float | None, key: str, start: str | None
) -> Timeline:
    """That of the stages from T and X. With a named `start`, the first stage may give the first
    values. There may be no T at all, which a study refuses if its model reads one."""
    corners, timed = [(T, X)], []
    for number, stage in enumerate(stages, start=1):
        timed.append(_timed(stage, number, *((None, None) if start and number == 1 else (T, X))))
        T, X = T if stage.T is None else stage.T, X if stage.X is None else stage.X
        corners.append((T, X))
    (T0, X0), (first_T, first_X) = corners[:2]
    if start is not None:  # `initial` sees the values that are given for the beginning
        corners[0] = T0, X0 = first_T if T0 is None else T0, first_X if X0 is None else X0
    if T0 is None and T is not None:
        raise without_beginning("T" if start else "T0")
    if X0 is None and key:
        raise without_beginning("X0")
    temperatures = np.array([math.nan if T is None else as_given(T) for T, _ in corners])
    settings = np.array([X for _, X in corners], float)
    durations, rates = np.array([(each.duration, each.rate) for each in timed], float).T
    return Timeline(
        float(temperatures[0]),
        float(settings[0]),
        temperatures[1:],
        settings[1:],
        durations,
        rates,
        key,
        start,
    )


KOVACS_KEYS = (
    "T1",
    "T",
    "T0_ratio",
    "T1_ratio",
    "jump",
    "X1",
    "X",
    "waiting_time",
    "baseline",
)
_SET_BY_A_JUMP = ("T0", "T1", "T0_ratio", "T1_ratio", "X0", "X1")
NO_T = "protocol.T is missing; add it, or give protocol.stages"


class ProtocolTable(Settings):
    """The Kovacs protocol, or with `stages` any other history."""

    table: ClassVar[str] = "protocol"
    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "stages": (*KOVACS_KEYS, "observable"),
        "start": ("T0",),
        "T0": ("T0_ratio", "start", "jump"),
        "T1": ("T1_ratio", "jump"),
        "T0_ratio": ("T0", "jump"),
        "T1_ratio": ("T1", "jump"),
        "X0": ("jump",),
        "X1": ("jump",),
        "jump": _SET_BY_A_JUMP,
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
    jump: Number | None = Field(
        default=None, description="in place of both: T0, T1 = T(1 ± jump)", examples=[0.02]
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
    settling_time: Time | None = Field(
        default=None,
        description="with a start of one's own: so long at T0 or X0; default: found by pilots",
        examples=[0],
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
        if self.settling_time is not None and self.start is not None:
            raise InputError("protocol.start does not settle, so remove protocol.settling_time")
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
        if self.jump is not None:
            self._require_a_jump_alone(self.jump)
        for key in ("T0", "T1") if self.control is None and not self.jump else ():
            if (getattr(self, key) is None) == (getattr(self, f"{key}_ratio") is None):
                raise InputError(f"give either protocol.{key} or protocol.{key}_ratio")
        baseline_of(self.baseline).require_fit(self.jumps().waiting_time)
        return self

    def _require_a_jump_alone(self, jump: float) -> None:
        for key in (key for key in _SET_BY_A_JUMP if getattr(self, key) is not None):
            raise InputError(f"protocol.jump replaces protocol.{key}; remove one of them")
        if not jump or (self.control is None and abs(jump) > 1):
            raise InputError(
                f"protocol.jump = {jump:g} is not allowed: it cannot be 0, and as a share of T it "
                "lies between −1 and 1"
            )

    def jumps(self) -> GivenJumps:
        """The Kovacs protocol, which there is only without `stages`."""
        given = {key: getattr(self, key) for key in GivenJumps.model_fields}
        for key, ratio in (("T0", self.T0_ratio), ("T1", self.T1_ratio)):
            if ratio and self.T:
                given[key] = checked_temperature(self.T * ratio)
        if self.jump and self.X is not None:  # a key may be 0, so its jumps are not relative
            given |= {"X0": self.X + self.jump, "X1": self.X - self.jump}
        elif self.jump and self.T and self.control is None:
            T = as_given(self.T)
            given |= {"T0": T * (1 + self.jump), "T1": T * (1 - self.jump)}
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
