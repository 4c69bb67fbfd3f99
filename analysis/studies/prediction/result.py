"""What a prediction finds."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import xarray as xr

from analysis.store.findings import Predicted, Record, Summary
from analysis.store.results import Outcome
from analysis.theory.search import Curve

POINTS = 120


class Normalisation(Record):
    initial: float
    final: float
    explanation: str
    initial_error: float | None = None
    final_error: float | None = None
    shape: str | None = None  # by which the ends were extrapolated


class Column(Record):
    column: int  # from 1
    name: str
    unit: str


class Columns(Record):
    time: Column
    value: Column


class Height(Record):
    """K_max in the measured unit, if the curve is that of a jump from T0 to T."""

    value: float
    error: float
    unit: str


class PredictionSummary(Summary):
    exact: None
    linear: Predicted
    kmc: None
    x: float
    nonlinear: Predicted | None = None
    assumption: str = ""
    normalisation: Normalisation | None = None
    fit_rms: float | None = None
    columns: Columns | None = None
    height: Height | None = None


@dataclass(frozen=True, eq=False)
class Prediction(Outcome[PredictionSummary]):
    kind: ClassVar[str] = "prediction"
    summary: PredictionSummary


class Linear(NamedTuple):
    """A relaxation function and its hump."""

    phi: Curve
    hump: Curve
    t_w: float
    s_k: float | None


class PredictedHump(NamedTuple):
    arrays: xr.Dataset
    summary: PredictionSummary
    best: Linear
    replicas: tuple[Linear, ...] = ()  # they scatter about it as the noise does
