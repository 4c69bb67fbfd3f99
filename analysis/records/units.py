"""The unit of each variable and setting, where a run has [units]."""

import re

_OF_HISTORIES = ("kmc", "kmc_error", "exact", "equilibrium")
_TEMPERATURES = re.compile(r"temperature|stage_T|protocol\.(stages.*\.)?T[01]?")
_ENERGIES = re.compile(r"model\.(v_minus|v_plus|J|width|energies|barriers|epsilon)\b.*")


def unit_of(name: str, energy: str, *, hump: bool = False) -> str:
    """A hump's curves are K*, which has none."""
    if not energy:
        return ""
    if _TEMPERATURES.fullmatch(name):
        return "K"
    if name.startswith("heat_capacity"):
        return "k_B" if energy == "K" else f"{energy}/K".replace("/mol/K", "/(mol K)")
    if name.endswith(("_rate", ".rate")):
        return "K/time"
    return energy if _ENERGIES.fullmatch(name) or (name in _OF_HISTORIES and not hump) else ""
