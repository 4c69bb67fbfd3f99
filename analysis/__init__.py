"""The Kovacs experiment: runs, theory, statistics and reports.

The names listed here and in `analysis.theory` are public. Everything else may change.
"""

from typing import TYPE_CHECKING

from kmc.errors import InputError
from kmc.lazy import lazy_names

if TYPE_CHECKING:
    from analysis.experiment.merge import merge
    from analysis.experiment.run import replay, run
    from analysis.inputs.kinds import register_model
    from analysis.inputs.study import Study
    from analysis.inputs.template import template
    from analysis.presentation.publish import report
    from analysis.storage.netcdf import load, summary
    from analysis.studies.paper import paper
    from analysis.studies.predict import predict
    from analysis.studies.sweep import sweep
    from analysis.studies.validity import validity

__all__ = [
    "InputError",
    "Study",
    "load",
    "merge",
    "paper",
    "predict",
    "register_model",
    "replay",
    "report",
    "run",
    "summary",
    "sweep",
    "template",
    "validity",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Study": "inputs.study",
        "load": "storage.netcdf",
        "merge": "experiment.merge",
        "paper": "studies.paper",
        "predict": "studies.predict",
        "register_model": "inputs.kinds",
        "replay": "experiment.run",
        "report": "presentation.publish",
        "run": "experiment.run",
        "summary": "storage.netcdf",
        "sweep": "studies.sweep",
        "template": "inputs.template",
        "validity": "studies.validity",
    },
)
