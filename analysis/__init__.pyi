# The public names. Each is imported on first use, since Numba and SciPy take a second to load.

from . import theory as theory
from .api.results import plot as plot
from .api.results import report as report
from .api.results import save as save
from .api.runs import merge as merge
from .api.runs import replay as replay
from .api.runs import run as run
from .api.studies import paper as paper
from .api.studies import predict as predict
from .api.studies import sweep as sweep
from .api.studies import validity as validity
from .inputs.model_table import register_model as register_model
from .inputs.study import Study as Study
from .inputs.template import examples as examples
from .inputs.template import template as template
from .log import InputError as InputError
from .store.netcdf import load as load
from .store.netcdf import summary as summary

__version__: str
