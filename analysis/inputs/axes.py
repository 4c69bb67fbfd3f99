"""The [sweep] table: which settings vary, and over which values."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from kmc.errors import InputError
from kmc.settings import ANY_CASE, Number, Settings, Whole

MAX_SWEEP_POINTS = 10_000


class _Range(Settings):
    table: ClassVar[str] = "range"
    start: Number
    to: Number
    points: Whole = Field(ge=2, le=MAX_SWEEP_POINTS)
    scale: Annotated[Literal["linear", "log"], ANY_CASE] = "linear"


def _geometric(start: float, end: float, points: int) -> list[float]:
    """Worked out in decimal, since NumPy's powers differ between CPUs in their last bit."""
    ratio = (Decimal(end) / Decimal(start)) ** (Decimal(1) / (points - 1))
    return [float(Decimal(start) * ratio**step) for step in range(points)]


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        try:
            span = _Range(**{"start" if k.lower() == "from" else k: v for k, v in given.items()})
        except InputError as error:
            cause = str(error).replace("start", "from").removeprefix("range")
            raise InputError(
                f"sweep.{key}{cause}. A range has from, to, points and scale"
            ) from None
        if span.scale == "log" and min(span.start, span.to) <= 0:
            raise InputError(f"sweep.{key}: a logarithmic range needs positive ends")
        spaced = _geometric if span.scale == "log" else np.linspace
        # Rounding lets 10, 100, 1000 be the whole numbers that a size has to be.
        return [float(f"{value:.14g}") for value in spaced(span.start, span.to, span.points)]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple | range) or not len(given):
        raise InputError(f"sweep.{key} should be a list, or {{ from = 1, to = 2, points = 5 }}")
    return list(given)


def _settings(key: str, given: Any) -> dict[str, list[Any]]:
    """TOML nests an unquoted model.gamma."""
    if isinstance(given, Mapping):
        nested = all(isinstance(inner, Mapping | list) for inner in given.values())
        if "." not in key or (given and nested):
            parts = (_settings(f"{key}.{name}", inner) for name, inner in given.items())
            return {name: values for part in parts for name, values in part.items()}
    return {key: _values(key, given)}


@dataclass(frozen=True)
class Axes:
    values: dict[str, list[Any]]  # by TABLE.KEY
    in_step: bool

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Axes":
        values: dict[str, list[Any]] = {}
        mode = "grid"
        for key, given in table.items():
            if key.lower() == "mode":
                mode = str(given).lower()
            else:
                values |= _settings(key, given)
        if mode not in ("grid", "step"):
            raise InputError(f'sweep.mode = {mode!r} is unknown; use "grid" or "step"')
        if not values:
            raise InputError(
                'nothing to sweep; add a [sweep] table with, say, "model.gamma" = [0.1, 1]'
            )
        axes = cls(values, mode == "step")
        if axes.in_step and len(set(map(len, values.values()))) > 1:
            raise InputError(
                'with sweep.mode = "step", give every setting the same number of values'
            )
        if math.prod(axes.shape) > MAX_SWEEP_POINTS:
            raise InputError(
                f"the sweep has {math.prod(axes.shape):,} points, and the limit is "
                f"{MAX_SWEEP_POINTS:,}; use fewer values"
            )
        return axes

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.values.values()))
        return lengths[:1] if self.in_step else lengths

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """The changes to the study at each point; on a grid the last setting moves fastest."""
        columns = self.values.values()
        for row in zip(*columns, strict=True) if self.in_step else itertools.product(*columns):
            yield dict(zip(self.values, row, strict=True))
