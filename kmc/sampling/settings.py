"""The [ensemble] and [output] tables: how much to sample, and what to record."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import pairwise, starmap
from numbers import Real
from operator import lt
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, StringConstraints, ValidationError, field_validator, model_validator

from kmc.core.history import Time
from kmc.core.inside import MAX_BINS
from kmc.core.observables import MAX_OBSERVABLES
from kmc.core.settings import ANY_CASE, Number, Positive, Settings, Whole
from kmc.errors import InputError

MAX_POINTS = 10_000
MAX_SNAPSHOTS = 16
USUAL_BINS = 8

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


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
    resolve: Name | None = Field(
        default=None,
        description="bins of this: barrier, epsilon, energy or an observable",
        examples=["barrier"],
    )
    bins: Annotated[Whole, Field(ge=1, le=MAX_BINS)] | tuple[Number, ...] | None = Field(
        default=None, description=f"their edges, or how many; default: {USUAL_BINS}", examples=[4]
    )
    snapshots: Annotated[tuple[Time, ...], Field(max_length=MAX_SNAPSHOTS)] | None = Field(
        default=None, description="of a lattice, at these s (with stages, t)", examples=[[0, 10]]
    )

    @field_validator("observables", "snapshots", mode="before")
    @classmethod
    def _as_a_list(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | Real) else given

    @field_validator("bins", mode="wrap")
    @classmethod
    def _a_number_or_edges(cls, given: Any, validated: Callable[[Any], Any]) -> Any:
        with suppress(ValidationError):
            if not isinstance(bins := validated(given), tuple):
                return bins
            if 1 < len(bins) <= MAX_BINS + 1 and all(starmap(lt, pairwise(bins))):
                return bins
        raise ValueError(f"it should be a number of bins up to {MAX_BINS}, or their rising edges")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.bins is not None and self.resolve is None:
            raise InputError('output.bins needs output.resolve, as in resolve = "energy"')
        if self.times and (self.s_min, self.s_max) != (None, None):
            raise InputError("output.times replaces output.s_min and s_max; remove those")
        if self.s_min is not None and self.s_max is not None and self.s_min >= self.s_max:
            raise InputError(
                f"output.s_min = {self.s_min:g} should be below s_max = {self.s_max:g}"
            )
        return self
