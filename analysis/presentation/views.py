"""Which module shows each kind of result."""

from collections.abc import Callable
from typing import Any

from analysis.presentation.page import Page
from analysis.presentation.paper import paper_page
from analysis.presentation.prediction import prediction_page
from analysis.presentation.run import run_page
from analysis.presentation.sweep import sweep_page
from analysis.presentation.validity import validity_page
from analysis.records.results import Result, Run
from analysis.studies.paper import Paper
from analysis.studies.prediction import Prediction
from analysis.studies.sweep import Sweep
from analysis.studies.validity import Validity

_PAGES: dict[type, Callable[[Any], Page]] = {
    Paper: paper_page,
    Prediction: prediction_page,
    Run: run_page,
    Sweep: sweep_page,
    Validity: validity_page,
}


def page_of(result: Result) -> Page:
    return _PAGES[type(result)](result)
