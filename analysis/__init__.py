"""The Kovacs experiment: runs, theory, statistics and reports.

The names listed here and in `analysis.theory` are public. Everything else may change.
"""

from typing import TYPE_CHECKING

from kmc import __version__ as __version__
from kmc.errors import InputError
from kmc.lazy import lazy_names

if TYPE_CHECKING:
    from analysis import theory
    from analysis.api.examples import examples
    from analysis.api.results import plot, report, save
    from analysis.api.runs import merge, replay, run
    from analysis.api.studies import paper, predict, sweep, validity
    from analysis.inputs.kinds import register_model
    from analysis.inputs.study import Study
    from analysis.inputs.template import template
    from analysis.storage.format import summary
    from analysis.storage.netcdf import load

__all__ = [
    "InputError",
    "Study",
    "examples",
    "load",
    "merge",
    "paper",
    "plot",
    "predict",
    "register_model",
    "replay",
    "report",
    "run",
    "save",
    "summary",
    "sweep",
    "template",
    "theory",
    "validity",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Study": "inputs.study",
        "examples": "api.examples",
        "load": "storage.netcdf",
        "merge": "api.runs",
        "paper": "api.studies",
        "plot": "api.results",
        "predict": "api.studies",
        "register_model": "inputs.kinds",
        "replay": "api.runs",
        "report": "api.results",
        "run": "api.runs",
        "save": "api.results",
        "summary": "storage.format",
        "sweep": "api.studies",
        "template": "inputs.template",
        "theory": "",
        "validity": "api.studies",
    },
)
