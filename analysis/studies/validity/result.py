"""What a study of validity finds, by either method."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import xarray as xr

from analysis.inputs.study import Study
from analysis.store.findings import FIGURES, Figures, Provenance, Record, Summary
from analysis.store.results import Outcome

LARGEST_JUMP = 0.9  # of the control's scale, as are all jumps until they are reported
LARGEST_RATIO = 1000  # of two jumps, in `max_jump_any`
PARTS = ("total", "equilibria", "rates")

Interval = tuple[float, float | None]


class Term(Record):
    """The first-order term of a figure's logarithm, and its two parts. None is withheld."""

    total: float | None = None
    equilibria: float | None = None
    rates: float | None = None


class ValiditySummary(Summary):
    """The errors are those of linear response, relative to the true values. Simulation adds `kmc`
    and the 95% intervals. `max_jump` is for jumps that cool first, and `max_jump_any` and
    `max_jump_t_w` for jumps in the run's own order. Jumps of the temperature are shares of it, and
    those of a key are in its own unit. A key "heats first" if X0 lies below X."""

    finding: str
    error: float | None
    t_w_error: float | None
    s_k_error: float | None
    K_max_error: float | None
    tolerance: float
    max_jump_any: float | None = None
    max_jump: float | None
    max_jump_heating_first: float | None = None
    max_jump_t_w: float | None = None
    first_order: dict[str, Term] | None = None  # by figure
    exact: Figures | None
    linear: Figures | None
    kmc: Figures | None = None
    error_interval: Interval | None = None
    t_w_error_interval: Interval | None = None
    max_jump_interval: Interval | None = None
    max_jump_heating_first_interval: Interval | None = None
    seed: int | None = None
    largest_jump_searched: float | None = None  # for a key; for T it is `LARGEST_JUMP`

    @property
    def ratios(self) -> dict[str, float]:
        """Each figure in linear response over its true value, where both are known and not 0."""
        true = self.exact or self.kmc
        pairs = (
            zip(FIGURES, self.linear.values, true.values, strict=True)
            if true and self.linear
            else ()
        )
        return {name: linear / own for name, linear, own in pairs if linear and own}

    @property
    def corrected(self) -> Figures | None:
        """The linear figures times the exponentials of their first-order terms."""
        if not (self.first_order and self.linear):
            return None

        def figure(name: str) -> float | None:
            assert self.first_order is not None
            linear, term = getattr(self.linear, name), self.first_order[name].total
            if linear is None or term is None or term > math.log(1e300):
                return None
            return float(linear * math.exp(term))

        return Figures(t_w=figure("t_w"), s_k=figure("s_k"), K_max=figure("K_max"))


@dataclass(frozen=True, eq=False)
class Validity(Outcome[ValiditySummary]):
    kind: ClassVar[str] = "validity"
    summary: ValiditySummary
    own_a: float  # the study's place on the map
    own_b: float
    heating_first: bool
    fingerprint: str

    @classmethod
    def of(cls, study: Study, summary: ValiditySummary, arrays: xr.Dataset) -> Self:
        provenance, jumps = Provenance(study.name, study.settings()), study.jumps
        if provenance.control:
            searched = LARGEST_JUMP * reported_scale(study)
            summary = summary.model_copy(update={"largest_jump_searched": searched})
        return cls(
            provenance,
            summary.labelled(provenance),
            arrays,
            *own_jumps(study),
            jumps.rises_first,
            study.fingerprint,
        )

    @property
    def is_simulated(self) -> bool:
        return "jump" in self.arrays.dims

    @property
    def max_equal_jump(self) -> float | None:
        """The limit for equal jumps in the run's own order."""
        return self.summary.max_jump_heating_first if self.heating_first else self.summary.max_jump

    @property
    def max_equal_jump_interval(self) -> Interval | None:
        found = self.summary
        return (
            found.max_jump_heating_first_interval if self.heating_first else found.max_jump_interval
        )


def reported_scale(study: Study) -> float:
    """The control's scale in the unit that jumps are reported in."""
    return study.jumps.axis.scale(study.jumps.final) if study.jumps.axis.key else 1.0


def own_jumps(study: Study) -> tuple[float, float]:
    """How far T0 and T1 lie from T, as they are reported."""
    (first, second, last), unit = study.jumps.values, reported_scale(study)
    a, b = (unit * abs(study.jumps.axis.share_of_step(value, last)) for value in (first, second))
    return a, b
