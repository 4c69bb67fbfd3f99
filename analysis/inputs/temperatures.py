"""Temperatures as people type them: plain numbers, or with a unit as in 313.15K and -10C."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from scipy.constants import zero_Celsius

from kmc.errors import InputError

_WITH_UNIT = re.compile(r"(.*?[\d.])\s*(?:[°º]?\s*([CK])|℃)", re.IGNORECASE)
_KEYS = ("t0", "t1", "t")  # of a run file


def _in_kelvin(given: Any) -> float | None:
    """The temperature in kelvin, or None unless it is a number with a unit."""
    parts = _WITH_UNIT.fullmatch(str(given).strip().replace("−", "-"))
    try:
        value = float(parts[1]) if parts else math.nan
    except ValueError:
        return None
    if not (parts and math.isfinite(value)):
        return None
    kelvin = value if parts[2] in ("K", "k") else round(value + zero_Celsius, 10)
    if kelvin < 0:
        raise InputError(f"{given} lies below absolute zero; check its unit")
    return kelvin


def with_kelvin(given: Any, key: str, *, has_units: bool, is_temperature: bool = False) -> Any:
    """A copy of the run file's entry at `key`, with numbers for temperatures that have a unit."""
    if key.lower().startswith("sweep.model"):
        return given
    is_temperature |= key.rpartition(".")[2].strip().lower() in _KEYS
    inherited = {"has_units": has_units, "is_temperature": is_temperature}
    if isinstance(given, Mapping):
        return {k: with_kelvin(each, f"{key}.{k}", **inherited) for k, each in given.items()}
    if isinstance(given, list | tuple):
        return [with_kelvin(each, key, **inherited) for each in given]
    if not (is_temperature and isinstance(given, str)) or (kelvin := _in_kelvin(given)) is None:
        return given
    if not has_units:
        raise InputError(
            f'{key} = "{given}" has a unit, but the energies have none; add [units] with their '
            'unit, as in energy = "eV"'
        )
    return kelvin


def _plain(name: str, given: float | str) -> float:
    try:
        value = float(str(given).replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"--{name} {given} is not a finite temperature; write it as 1.1, 313.15K or -10C"
        )
    return value


@dataclass(frozen=True)
class Temperatures:
    """A prediction's. Linear response needs only the ratio of their differences, on any scale."""

    T0: float
    T1: float
    T: float
    has_unit: bool  # they are then in kelvin

    @classmethod
    def of(cls, **given: float | str) -> Self:
        kelvins = {name: _in_kelvin(each) for name, each in given.items()}
        T0, T1, T = (_plain(n, given[n]) if K is None else K for n, K in kelvins.items())
        units = [kelvin is not None for kelvin in kelvins.values()]
        if any(units) and not all(units):
            raise InputError("some temperatures have a unit and some none; end each in K or C")
        if not min(T0, T1) < T < max(T0, T1):
            raise InputError(
                f"--T {given['T']} is not allowed: it should lie strictly between T0 = "
                f"{given['T0']} and T1 = {given['T1']}"
            )
        if not 0 < (found := cls(T0, T1, T, any(units))).x < 1:
            raise InputError("one jump is too small beside the other for float64; change T0 or T1")
        return found

    @property
    def x(self) -> float:
        return (self.T - self.T1) / (self.T0 - self.T1)
