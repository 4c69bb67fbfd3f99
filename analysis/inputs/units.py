"""Units of energy: the [units] table of a run file, and those in the headings of tables."""

import re
from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field, field_validator
from scipy import constants

from kmc.errors import InputError
from kmc.settings import Settings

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
