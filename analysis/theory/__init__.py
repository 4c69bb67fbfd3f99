"""The exact master equation and linear response. The names listed here are public."""

from analysis.theory.hump import exact_hump, linear_hump
from analysis.theory.linear import Modes, correlation, modes, response
from analysis.theory.solution import Hump
from analysis.theory.two_level import TwoLevelTheory

__all__ = [
    "Hump",
    "Modes",
    "TwoLevelTheory",
    "correlation",
    "exact_hump",
    "linear_hump",
    "modes",
    "response",
]
