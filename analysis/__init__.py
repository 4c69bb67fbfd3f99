"""The Kovacs experiment: runs, theory, statistics and reports.

The names listed here and in `analysis.theory` are public. Everything else may change.
"""

from typing import TYPE_CHECKING

from kmc.errors import InputError
from kmc.lazy import lazy_names

if TYPE_CHECKING:
    from analysis.api.runs import merge, replay, run
    from analysis.api.studies import paper, predict, sweep, validity
    from analysis.inputs.kinds import register_model
    from analysis.inputs.study import Study
    from analysis.inputs.template import template
    from analysis.presentation.publish import report
    from analysis.storage.format import summary
    from analysis.storage.netcdf import load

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
        "merge": "api.runs",
        "paper": "api.studies",
        "predict": "api.studies",
        "register_model": "inputs.kinds",
        "replay": "api.runs",
        "report": "presentation.publish",
        "run": "api.runs",
        "summary": "storage.format",
        "sweep": "api.studies",
        "template": "inputs.template",
        "validity": "api.studies",
    },
)
