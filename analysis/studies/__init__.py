"""Questions that take many solutions or runs to answer.

A study is one module here, which defines its result and computes it. The module of the same name
in `presentation` shows it.
"""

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
