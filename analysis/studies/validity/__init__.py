"""Where linear response holds: from the exact solution if there is one, and else by simulation."""

from analysis.studies.validity.plane import linear_error
from analysis.studies.validity.result import Validity
from analysis.studies.validity.single import find_validity
from analysis.studies.validity.sweep import ValiditySweep, sweep_validity

__all__ = ["Validity", "ValiditySweep", "find_validity", "linear_error", "sweep_validity"]
