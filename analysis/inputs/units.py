"""Units as people type them: of energies, temperatures and activation energies."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import Field, field_validator
from scipy import constants
from scipy.constants import zero_Celsius

from kmc.core.settings import Settings
from kmc.errors import InputError

_JOULES = {
    "eV": constants.eV,
    "kJ/mol": 1e3 / constants.N_A,
    "kcal/mol": 1e3 * constants.calorie / constants.N_A,
    "K": constants.k,
    # These only in tables.
    "meV": constants.eV / 1e3,
    "J/mol": 1 / constants.N_A,
    "cal/mol": constants.calorie / constants.N_A,
    "hartree": constants.value("Hartree energy"),
    "1/cm": 100 * constants.h * constants.c,
}
CHOICES = tuple(_JOULES)[:4]
_SPELLINGS = {name.lower(): name for name in _JOULES} | {
    "kelvin": "K",
    "/cm": "1/cm",
    "ha": "hartree",
}


def energy_unit(text: str) -> str | None:
    """Its usual spelling, if it is one that is known."""
    tidy = re.sub(r"[\s·*.^{}]", "", text.lower().replace("−", "-").replace("⁻¹", "-1"))
    return _SPELLINGS.get(re.sub(r"(mol|cm)e?-1$", r"/\1", tidy).replace("mole", "mol"))


def over_k_B(energy: float, unit: str) -> float:
    """The energy divided by k_B, in kelvin."""
    return float(energy * (_JOULES[unit] / constants.k))


class Units(Settings):
    """The units of a run file. Without any, k_B = 1. Models always see k_B·T, in the unit of their
    energies."""

    table: ClassVar[str] = "units"
    energy: str | None = Field(
        default=None,
        description="or kJ/mol, kcal/mol, K; temperatures are then kelvin",
        examples=["eV"],
    )

    @field_validator("energy")
    @classmethod
    def _known(cls, given: str | None) -> str | None:
        if given is not None and energy_unit(given) not in CHOICES:
            raise InputError(
                f"units.energy = {given!r} is unknown; use one of {', '.join(CHOICES)}, or "
                "remove it for k_B = 1"
            )
        return given and energy_unit(given)

    @property
    def k_B(self) -> float:
        return constants.k / _JOULES[self.energy] if self.energy else 1.0

    def factors(self, columns: Sequence[tuple[str, str]]) -> list[float]:
        """What converts each of a model's columns of energies. A column is given as
        its description and its unit as written."""
        units = {where: energy_unit(text) or text for where, text in columns if text}
        said = " and ".join(f"{where} is in {unit}" for where, unit in units.items())
        known = [unit for unit in units.values() if unit in _JOULES]
        if self.energy is None:
            choice = next((unit for unit in known if unit in CHOICES), CHOICES[0])
            remedy = f'add [units] with energy = "{choice}"'
            if known and len(set(units.values())) > 1:
                raise InputError(f"{said}; use one unit, or {remedy} to have them converted")
            if set(known) - {"K"}:
                raise InputError(
                    f"{said}, but the temperatures have no unit. For kelvin, {remedy}; for "
                    "k_B = 1, remove the unit from the heading"
                )
            return [1.0] * len(columns)
        if len(known) < len(units):
            raise InputError(
                f"{said}; only {', '.join(_JOULES)} can be converted, so use one of them"
            )
        for where in (where for where, text in columns if not text and set(known) - {self.energy}):
            raise InputError(f"{said}, but {where} names no unit; add it to the heading")
        return [
            _JOULES[units.get(where, self.energy)] / _JOULES[self.energy] for where, _ in columns
        ]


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


_ENERGY_WITH_UNIT = re.compile(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)
# Bounds on H/T. The most fragile glasses reach about 500. A relaxation that takes a microsecond,
# after attempts every picosecond, has 14.
_MOST_FRAGILE, _LEAST_LIKELY = 600, 10
_LABORATORY = 10  # a plain temperature above this is hardly one in a model's units


def _parsed(given: float | str) -> tuple[float, str | None]:
    """The number, and its unit if it has one."""
    parts = _ENERGY_WITH_UNIT.fullmatch(str(given))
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
