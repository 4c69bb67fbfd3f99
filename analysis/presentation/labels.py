"""Settings and quantities as a reader knows them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from analysis.store.findings import Tables, unit_of
from kmc.core.observables import OF_THE_DISTRIBUTION

# A lone s beside an axis reads as seconds, so the time is spelled out.
SINCE_JUMP = r"time since the second jump, $t - t_\mathrm{w}$"
S_SYMBOL = r"$t - t_\mathrm{w}$"
TIME = "time, $t$"
ENERGY = "mean energy"
TEMPERATURE = "temperature, $T$"
CAPACITY = r"heat capacity, $\mathrm{d}E/\mathrm{d}T$"
FIGURE_LABELS = {
    "K_max": r"height, $K_\mathrm{max}$",
    "s_k": r"time of the peak, $s_\mathrm{k}$",
    "t_w": r"waiting time, $t_\mathrm{w}$",
}

# As text, and as mathematics.
_SYMBOLS = {
    "model.gamma": ("γ", r"\gamma"),
    "model.alpha": ("α", r"\alpha"),
    "model.epsilon": ("ε", r"\varepsilon"),
    "model.v_minus": ("V₋", "V_-"),
    "model.v_plus": ("V₊", "V_+"),
    "model.J": ("J", "J"),
    "protocol.T": ("T", "T"),
    "protocol.T0": ("T₀", "T_0"),
    "protocol.T1": ("T₁", "T_1"),
    "protocol.T0_ratio": ("T₀/T", "T_0/T"),
    "protocol.T1_ratio": ("T₁/T", "T_1/T"),
    "protocol.waiting_time": ("wait", r"t_\mathrm{w}"),
}
_WORDS = {"model.kind": "model", "model.seed": "model’s seed", "units.energy": "unit"}
_MODELS = {
    "tls": "two-level system",
    "ising": "Ising",
    "east": "East",
    "fa": "Fredrickson–Andersen",
    "spin_glass": "spin glass",
    "trap": "traps",
    "potts": "Potts",
}
_OF_THE_CONTROL = ("protocol.X0", "protocol.X1", "protocol.X")
_MOST_DIFFERENCES = 3
_OF_THE_JUMPS = re.compile(
    r"protocol\.([TX][01]?(_ratio)?|jump|waiting_time|stages\[[123]\]\.[TX])"
)
_OF_STAGE = re.compile(r"protocol\.stages[.\[](\d+)\]?\.(\w+)")


def literal(text: str) -> str:
    """A user's text as a label: never mathematics, never hidden from the legend, never endless."""
    text = text if len(text) <= 40 else text[:19] + "…" + text[-20:]
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def quantity_label(name: str) -> str:
    words = {
        "energy": ENERGY,
        **{name: name.replace("_", " ") for name in OF_THE_DISTRIBUTION},
        "magnetisation_squared": "magnetisation²",
        "staggered_magnetisation": "|staggered magnetisation|",
    }
    return words.get(name, name)


def control_name(control: str, index: str = "", *, drawn: bool = False) -> str:
    """The name of the key that a protocol moves. Its first two values have the `index` 0 and 1."""
    if (key := f"model.{control}") in _SYMBOLS and drawn:
        return f"${{{_SYMBOLS[key][1]}}}_{{{index}}}$"
    subscript = f"$_{index}$" if drawn else "₀₁"[index == "1"]
    return setting_name(key, drawn=drawn) + (subscript if index else "")


def setting_name(key: str, control: str = "", *, drawn: bool = False) -> str:
    """The name by which a figure or a table calls the setting TABLE.KEY. In a figure, it is `drawn`
    as mathematics."""
    if stage := _OF_STAGE.fullmatch(key):
        return f"{setting_name(f'protocol.{stage[2]}', control, drawn=drawn)} of stage {stage[1]}"
    if control and key in _OF_THE_CONTROL:
        return control_name(control, key.partition("X")[2], drawn=drawn)
    if key in _SYMBOLS:
        return f"${_SYMBOLS[key][1]}$" if drawn else _SYMBOLS[key][0]
    words = _WORDS.get(key, key.partition(".")[2].replace("_", " "))
    return literal(words) if drawn else words


def with_unit(label: str, name: str, energy: str, control: str = "") -> str:
    """For the variable or setting of that name, where energies have that unit."""
    unit = unit_of(name, energy, control)
    return f"{label} [{unit}]" if "(" in unit else f"{label} ({unit})" if unit else label


def control_axis(control: str, energy: str) -> str:
    return with_unit(control_name(control, drawn=True), "X", energy, control)


def quantity_axis(name: str, energy: str) -> str:
    return with_unit(literal(quantity_label(name)), "exact", energy if name == "energy" else "")


def setting_value(key: str, value: Any, digits: int = 4) -> str:
    if key == "model.kind":
        return _MODELS.get(value, str(value))
    if value in ("inf", math.inf):
        return "∞"
    if isinstance(value, list):
        return "[" + ", ".join(setting_value(key, item, digits) for item in value) + "]"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def settings_label(
    settings: Mapping[str, Any],
    energy: str = "",
    control: str = "",
    *,
    drawn: bool = False,
    digits: int = 4,
) -> str:
    """A label for the settings, such as "γ = 0.01, T₁ = 0.7"."""
    parts = []
    for key, value in settings.items():
        text = f"{setting_value(key, value, digits)} {unit_of(key, energy, control)}".rstrip()
        text = literal(text) if drawn else text
        name = setting_name(key, control, drawn=drawn)
        parts.append(text if key == "model.kind" else f"{name} = {text}")
    return ", ".join(parts)


def distinct_labels(
    settings: Sequence[Mapping[str, Any]], energy: str, control: str = "", *, drawn: bool = False
) -> list[str]:
    """A label for each group of settings, with as few digits as tell different values apart."""
    for digits in range(4, 18):
        labels = [
            settings_label(each, energy, control, drawn=drawn, digits=digits) for each in settings
        ]
        if len(set(labels)) == len(set(map(repr, settings))):
            break
    return labels


def flat_settings(tables: Tables) -> dict[str, Any]:
    flat = {f"{table}.{k}": value for table, keys in tables.items() for k, value in keys.items()}
    for number, stage in enumerate(flat.pop("protocol.stages", ()), start=1):
        flat |= {f"protocol.stages[{number}].{key}": value for key, value in stage.items()}
    return flat


def differences(all_tables: Sequence[Tables]) -> list[dict[str, Any]] | None:
    """A few settings that tell each of these from all the others, if there are such."""
    flat = list(map(flat_settings, all_tables))
    physics = [
        key for each in flat for key in each if key.startswith(("model.", "protocol.", "units."))
    ]
    sampling = [
        f"ensemble.{key}" for key in ("estimator", "kernel", "theory", "trajectories", "seed")
    ]
    # Whoever compares humps wants to see the temperatures that differ, needed or not.
    protocol = list(filter(_OF_THE_JUMPS.fullmatch, dict.fromkeys(physics)))
    chosen: list[str] = []

    def kinds(keys: list[str]) -> int:
        return len({repr([each.get(key) for key in keys]) for each in flat})

    for key in dict.fromkeys(["model.kind", *physics, *sampling]):
        readable = all(len(setting_value(key, each.get(key))) <= 24 for each in flat)
        if readable and kinds([*chosen, key]) > kinds(chosen):
            chosen.append(key)
    told_apart = kinds(chosen) == len(flat) and len(chosen) <= _MOST_DIFFERENCES
    if len({"stages" in tables.get("protocol", {}) for tables in all_tables}) == 1:
        chosen += [key for key in protocol if key not in chosen and kinds([key]) > 1]
    picked = [{key: each[key] for key in chosen if key in each} for each in flat]
    return picked if told_apart and all(picked) else None
