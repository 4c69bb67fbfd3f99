"""What a study of validity finds, by either method."""

from dataclasses import dataclass
from typing import ClassVar, Self

import xarray as xr

from analysis.inputs.study import Study
from analysis.records.findings import Figures, Summary
from analysis.records.provenance import Provenance
from analysis.records.results import Outcome

LARGEST_JUMP = 0.9

Interval = tuple[float, float | None]


class ValiditySummary(Summary):
    """The errors are those of linear response, relative to the true values. Simulation adds `kmc`
    and the 95% intervals."""

    finding: str
    error: float | None
    t_w_error: float | None
    s_k_error: float | None
    K_max_error: float | None
    tolerance: float
    max_jump: float | None
    max_jump_heating_first: float | None = None
    exact: Figures | None
    linear: Figures | None
    kmc: Figures | None = None
    error_interval: Interval | None = None
    max_jump_interval: Interval | None = None
    max_jump_heating_first_interval: Interval | None = None
    seed: int | None = None


@dataclass(frozen=True, eq=False)
class Validity(Outcome[ValiditySummary]):
    kind: ClassVar[str] = "validity"
    summary: ValiditySummary
    own_a: float  # the study's place on the map
    own_b: float
    heating_first: bool

    @classmethod
    def of(cls, study: Study, summary: ValiditySummary, arrays: xr.Dataset) -> Self:
        provenance, (T0, T1, T) = Provenance(study.name, study.settings()), study.jumps.temperatures
        summary = summary.in_units(provenance.unit)
        return cls(provenance, summary, arrays, abs(T0 / T - 1), abs(1 - T1 / T), T0 < T)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def sentence(study: Study, verdict: str, error: str, tolerance: float, reach: str | None) -> str:
    """Errors stand beside errors, and jumps beside jumps."""
    jumps, kelvin = study.protocol.jumps(), " K" * bool(study.units.energy)
    above, below = (percent(abs(T / jumps.T - 1)) for T in (jumps.T0, jumps.T1))
    order = " that heat first" if jumps.T0 < jumps.T else ""
    limit = f"equal jumps{order} {reach}" if reach else "no equal jumps could be shown to be safe"
    return (
        f"Linear response {verdict} for this run: its error is {error}, and the tolerance "
        f"{100 * tolerance:g}%. T0 and T1 lie {above} and {below} from T = {jumps.T:g}{kelvin}, "
        f"and {limit}."
    )
