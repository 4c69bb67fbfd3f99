"""A prediction's three temperatures: plain numbers, or with their unit as in 313.15K and -10C."""

import math
import re
from dataclasses import dataclass
from typing import Self

from scipy.constants import zero_Celsius

from kmc.errors import InputError
from kmc.protocol import Jumps

_WRITTEN = re.compile(r"(.*?)\s*(?:[°º]?\s*([CK])|(℃))?", re.IGNORECASE)
_MOST_FRAGILE = 600  # H/T; the most fragile glasses reach about 500


def _parsed(name: str, given: float | str) -> tuple[float, str]:
    parts = _WRITTEN.fullmatch(str(given).strip().replace("−", "-"))
    try:
        assert parts
        value, unit = (
            float(parts[1]),
            "°C" if parts[3] or parts[2] in ("c", "C") else "K" * bool(parts[2]),
        )
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"--{name} {given} is not a finite temperature; write it as 1.1, 313.15K or -10C"
        )
    return value, unit


@dataclass(frozen=True)
class Temperatures:
    """Linear response needs only the ratio of their differences, which any scale gives."""

    T0: float
    T1: float
    T: float
    has_unit: bool  # they are then in kelvin

    @classmethod
    def of(cls, **given: float | str) -> Self:
        values, units = zip(*(_parsed(name, each) for name, each in given.items()), strict=True)
        if any(units) and not all(units):
            raise InputError("some temperatures have a unit and some none; end each in K or C")
        T0, T1, T = (
            value + zero_Celsius * (unit == "°C") for value, unit in zip(values, units, strict=True)
        )
        if any(units) and min(T0, T1, T) < 0:
            raise InputError("a temperature lies below absolute zero; check its unit")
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

    def in_kelvin(self, activation: float) -> Jumps:
        """Plain numbers are kelvin, unless they cannot be."""
        if min(self.T0, self.T1) <= 0 or (
            not self.has_unit and activation > _MOST_FRAGILE * self.T
        ):
            raise InputError(
                f"--activation needs absolute temperatures, and {self.T0:g}, {self.T1:g} and "
                f"{self.T:g} look like none beside it; end each in C for Celsius, or in K"
            )
        return Jumps(T0=self.T0, T1=self.T1, T=self.T)
