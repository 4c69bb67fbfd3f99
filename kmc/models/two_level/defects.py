"""A user's own two-level defects, with static disorder."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from pydantic.fields import FieldInfo

from kmc.arrays import Array
from kmc.core.density import Listed
from kmc.core.equations import Equations
from kmc.core.fields import digest_of_contents
from kmc.core.observables import MAX_OBSERVABLES
from kmc.core.rounding import MAX_RATE
from kmc.core.settings import NonNegative, Positive, Settings
from kmc.core.two_levels import Disorder
from kmc.errors import InputError
from kmc.models.two_level.family import (
    NO_STATES,
    RateEquations,
    TwoLevelContinuum,
    TwoLevelSettings,
)

MAX_DEFECTS = 1_000_000
MAX_VALUES = 5_000_000  # defects × recorded quantities
COLUMNS = ("barrier", "gap", "prefactor", "weight")
REPLACED_KEYS = tuple(key for key in TwoLevelSettings.model_fields if key != "alpha")
_LARGEST_ENERGY = 1e90


class DefectSettings(Settings):
    """The keys of [model] that go with `defects`."""

    table: ClassVar[str] = "model"
    alpha: Annotated[Positive, Field(le=MAX_RATE / 2)] = 1.0
    gamma: NonNegative = 0.0

    def __init__(self, /, **given: Any) -> None:
        for key, value in given.items():
            if (key := key.strip().lower()) in REPLACED_KEYS and (key, value) != ("gamma", 0):
                raise InputError(
                    f"model.defects holds all the disorder, which is static; remove model.{key}"
                )
        super().__init__(**given)


def _in_a_row(row: int, cause: str) -> InputError:
    return InputError(f"model.defects, index {row}: {cause}")


def _columns(given: Any) -> dict[str, Array]:
    """The columns of anything that names its own, or of rows in the order of COLUMNS."""
    names = getattr(getattr(given, "dtype", None), "names", None)
    try:
        if not (names or hasattr(given, "keys")):
            rows = np.array(given, float)
            if rows.ndim != 2 or not 2 <= rows.shape[1] <= len(COLUMNS):
                raise ValueError
            given = dict(zip(COLUMNS, rows.T, strict=False))
        columns = {str(name): np.array(given[name], float) for name in names or given.keys()}
        values = np.broadcast_arrays(*columns.values())
        if not values or values[0].ndim != 1:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            'model.defects should be columns of numbers of one length, as in {"barrier": [3, 7], '
            '"gap": [1, 0.5]}; a run file or a Study also takes the name of a file'
        ) from None
    keys = [key if (key := name.strip().lower()) in COLUMNS else name for name in columns]
    for missing in (name for name in COLUMNS[:2] if name not in keys):
        raise InputError(f"model.defects has no column {missing}; add it")
    return dict(zip(keys, map(np.array, values), strict=True))


def _check(
    columns: Mapping[str, Array], alpha: float, at: Callable[[int, str], InputError]
) -> None:
    def require(name: str, good: Any, cause: str) -> None:
        for row in np.flatnonzero(~good)[:1]:
            raise at(row, f"{name} {columns[name][row]:g} {cause}")

    for name, values in columns.items():
        require(name, np.abs(values) <= _LARGEST_ENERGY, "should be finite, and at most 1e90")
    require("barrier", columns["barrier"] >= 0, "is negative; measure it from the upper level")
    require("gap", columns["gap"] >= 0, "is negative; give the upper level less the lower one")
    require("weight", columns["weight"] >= 0, "is negative; give how common the defect is")
    require("prefactor", columns["prefactor"] * alpha > 0, "should be positive")
    require("prefactor", columns["prefactor"] * alpha <= MAX_RATE / 2, "makes too high a rate")


class Defects(TwoLevelContinuum):
    """Each falls at the rate alpha·prefactor·exp(−barrier/T), and rises at exp(−gap/T) times that.
    A further column is what the upper level adds to an observable of that name."""

    # It is no table of settings, but a protocol can move its one key as it does theirs.
    model_fields: ClassVar[dict[str, FieldInfo]] = {"alpha": DefectSettings.model_fields["alpha"]}

    def __init__(
        self, defects: Any, alpha: float, at: Callable[[int, str], InputError] = _in_a_row
    ) -> None:
        """`at` makes the error for a row."""
        columns = _columns(defects)
        count, others = len(columns["gap"]), [name for name in columns if name not in COLUMNS]
        if count > MAX_DEFECTS:
            raise at(MAX_DEFECTS, f"more than the limit of {MAX_DEFECTS:,} defects")
        if len(others) > (most := min(MAX_OBSERVABLES, MAX_VALUES // max(count, 1) - 1)):
            raise InputError(f"{count:,} defects can have at most {most} observables; remove some")
        columns = {"prefactor": np.ones(count), "weight": np.ones(count)} | columns
        _check(columns, alpha, at)
        if not (columns["weight"] * columns["gap"]).any():
            raise InputError("model.defects needs a defect whose gap and weight are above 0")
        self._columns, self.alpha = {name: columns[name] for name in (*COLUMNS, *others)}, alpha

    def model_copy(self, *, update: Mapping[str, Any]) -> "Defects":
        return Defects(self._columns, DefectSettings(**update).alpha)

    @cached_property
    def disorder(self) -> Disorder:
        barriers, gaps, prefactors, weights = (self._columns[name] for name in COLUMNS)
        return Disorder(
            alpha=self.alpha,
            redraw_rate=0.0,
            barriers=Listed.equally([0.0]),
            gaps=gaps,
            weights=weights / weights.sum(),
            prefactors=prefactors,
            own_barriers=barriers,
            observables={k: v for k, v in self._columns.items() if k not in COLUMNS},
        )

    @property
    def equations_part(self) -> Equations:
        return Equations(RateEquations.of_static(self.disorder), why_no_master_equation=NO_STATES)

    def __repr__(self) -> str:
        return f"<TLS of {len(self.disorder.gaps):,} defects>"

    def _as_table(self) -> dict[str, Any]:
        size = len(self.disorder.gaps)
        return {"kind": self.kind, "from_python": True, "size": size, "alpha": self.alpha}

    def fingerprint(self, temperatures: list[float]) -> str:
        return digest_of_contents([self.alpha, *self._columns, *self._columns.values()])
