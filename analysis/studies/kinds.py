"""The kinds of result that a study can have."""

from typing import Any

from analysis.records.results import Outcome
from analysis.studies.paper import Paper
from analysis.studies.prediction import Prediction
from analysis.studies.sweep import Sweep
from analysis.studies.validity import Validity, ValiditySweep

STUDIES: dict[str, type[Outcome[Any]]] = {
    Paper.kind: Paper,
    Prediction.kind: Prediction,
    Sweep.kind: Sweep,
    Validity.kind: Validity,
    ValiditySweep.kind: ValiditySweep,
}
