"""An activation energy as people type it, and whether it can be meant."""

import math
import re

from analysis.inputs.temperatures import Temperatures
from analysis.inputs.units import energy_unit, over_k_B
from kmc.errors import InputError

_WITH_UNIT = re.compile(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)
# Bounds on H/T. The most fragile glasses reach about 500. A relaxation that takes a microsecond,
# after attempts every picosecond, has 14.
_MOST_FRAGILE, _LEAST_LIKELY = 600, 10
_LABORATORY = 10  # a plain temperature above this is hardly one in a model's units


def _parsed(given: float | str) -> tuple[float, str | None]:
    """The number, and its unit if it has one."""
    parts = _WITH_UNIT.fullmatch(str(given))
    if not parts or (parts[2] and not energy_unit(parts[2])) or math.isinf(float(parts[1])):
        raise InputError(
            f"--activation {given} is not allowed: it should be an energy from 0 up, written as "
            "582kJ/mol, 139kcal/mol or 6eV, or in kelvin as 70000K"
        )
    return float(parts[1]), energy_unit(parts[2])


def activation_in_kelvin(given: float | str, temperatures: Temperatures) -> float:
    """H, the activation energy over k_B. Plain numbers serve only in a model's own units."""
    (number, unit), T = _parsed(given), temperatures.T
    H = over_k_B(number, unit or "K")
    if min(temperatures.T0, temperatures.T1) <= 0:
        raise InputError(
            f"--activation needs absolute temperatures, and {temperatures.T0:g}, "
            f"{temperatures.T1:g} and {T:g} are none; end each in C for Celsius, or in K"
        )
    if H > _MOST_FRAGILE * T:
        check = "" if temperatures.has_unit else ": end each in C for Celsius, or in K"
        meant = "" if unit else f"If it is in J/mol, write {number / 1000:g}kJ/mol. Otherwise "
        raise InputError(
            f"--activation {given} is {H / T:.3g} times k_B·T at {T:g} K, and no glass is known "
            f"to pass {_MOST_FRAGILE}. {meant or 'Check its unit, and '}check the temperatures"
            f"{check}"
        )
    if H and not temperatures.has_unit and (unit or T > _LABORATORY):
        raise InputError(
            "--activation needs absolute temperatures, and these might be either; end each in K, "
            "or in C for Celsius"
        )
    if not unit and 0 < H < _LEAST_LIKELY * T and temperatures.has_unit:
        raise InputError(
            f"--activation {number:g} would be only {H / T:.2g} times k_B·T in kelvin. Give its "
            f"unit, as in {number:g}kJ/mol or {number:g}K"
        )
    return H
