"""The unit of each variable and setting, where a run has [units]."""

import re

_OF_HISTORIES = ("kmc", "kmc_error", "exact", "equilibrium")
_TEMPERATURES = re.compile(r"temperature|stage_T|protocol\.(stages.*\.)?T[01]?")
_OF_THE_KEY = re.compile(
    r"X|stage_X|protocol\.(stages.*\.)?X[01]?|a|b|(max_|largest_)?jump(_any|_t_w|_heating_first|_searched)?(_interval)?"
)
_ENERGIES = re.compile(r"model\.(v_minus|v_plus|J|width|energies|barriers|epsilon|field)\b.*")


def unit_of(name: str, energy: str, control: str = "", *, hump: bool = False) -> str:
    """A hump's curves are K*, which has none. The values of a `control`, and the jumps of
    validity in it, have the unit of that key."""
    if not energy:
        return ""
    if control and _OF_THE_KEY.fullmatch(name):
        return unit_of(f"model.{control}", energy)
    if _TEMPERATURES.fullmatch(name):
        return "K"
    if name.startswith("heat_capacity"):
        return "k_B" if energy == "K" else f"{energy}/K".replace("/mol/K", "/(mol K)")
    if name.endswith(("_rate", ".rate")):
        return "" if control else "K/time"  # a ramp may be of either
    return energy if _ENERGIES.fullmatch(name) or (name in _OF_HISTORIES and not hump) else ""
