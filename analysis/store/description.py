"""A model and its protocol in one sentence, from the tables of their settings."""

import copy
import re
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any, TypeAlias

from kmc.core.fields import PATH_KEYS

Tables: TypeAlias = dict[str, dict[str, Any]]  # of a run file

_SWEPT = "(swept)"
_STEP = r"[^.\[\]\s]+"  # of the way to a setting
_MODELS = {
    "tls": "Two-level systems",
    "trap": "Bouchaud's traps",
    "network": "A network of states",
    "landscape": "An energy landscape",
    "ising": "The Ising model",
    "spin_glass": "A spin glass",
    "east": "The East model",
    "fa": "The Fredrickson–Andersen model",
    "plaquette": "The plaquette model",
    "potts": "The Potts model",
}
_SYMBOLS = {"gamma": "γ", "alpha": "α", "epsilon": "ε"}
_MOST_LISTED = 6  # values of a list, or stages


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        more = f", … ({len(value):,} in all)" * (len(value) > _MOST_LISTED)
        return f"[{', '.join(map(_value, value[:_MOST_LISTED]))}{more}]"
    if isinstance(value, float):
        return f"{value:.7g}"
    return value if isinstance(value, str) and len(value) < 60 else reprlib.repr(value)


def _in_words(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _density(table: Mapping[str, Any]) -> str:
    keys = {key: _value(value) for key, value in table.items()}
    name, low, high = (keys.pop(key, "") for key in ("density", "low", "high"))
    if name == "uniform" and not keys:
        return f"uniform from {low} to {high}"
    cut = f", cut below {low}" * bool(low) + f", cut above {high}" * bool(high)
    listed = ", ".join(f"{key} = {value}" for key, value in keys.items())
    return f"{'Gaussian' if name == 'gaussian' else f'from the {name} density'} ({listed}{cut})"


def _disorder(keys: dict[str, Any]) -> list[str]:
    """That of two-level systems. It takes its keys out of the table."""
    parts = []
    if "v_minus" in keys:
        keys.setdefault("barriers", [keys.pop("v_minus"), keys.pop("v_plus", None)])
    for key, plural in (("barriers", "barriers"), ("epsilon", "gaps")):
        if isinstance(keys.get(key), Mapping):
            parts.append(f"{plural} {_density(keys.pop(key))}")
        elif key in keys:
            parts.append(f"{'the gap ε =' if key == 'epsilon' else key} {_value(keys.pop(key))}")
    if (gamma := keys.pop("gamma", None)) is not None:
        kind = "static disorder" if gamma == 0 else "barriers that switch at the rate"
        parts.append(f"{kind} (γ = 0)" if gamma == 0 else f"{kind} γ = {_value(gamma)}")
    return parts


def _model(table: Mapping[str, Any], control: str) -> str:
    keys = {k: v for k, v in table.items() if k not in (control, "from_python") and v is not None}
    kind = keys.pop("kind", "")
    parts = _disorder(keys) if kind == "tls" else []
    if kind == "trap" and not {"size", "energies"} & keys.keys():
        keys["size"] = "inf"
    for key, value in keys.items():
        if kind in _MODELS and key in PATH_KEYS and isinstance(value, str):
            parts.append(f"the {key} of {PurePath(value).name}".replace("folder of", "folder"))
        else:
            parts.append(f"{_SYMBOLS.get(key, key)} = {_value(value)}")
    name = _MODELS.get(kind) or f"The model {kind}"
    return f"{name} with {_in_words(parts)}" if parts else name


def _stages(protocol: Mapping[str, Any], kelvin: str) -> str:
    def held(table: Mapping[str, Any], T: str = "T", X: str = "X") -> str:
        named = {T: ("T", kelvin), X: (protocol.get("control"), "")}
        return " and ".join(
            f"{n} = {_value(table[k])}{u}" for k, (n, u) in named.items() if k in table
        )

    def stage(table: Mapping[str, Any]) -> str:
        if "rate" in table:
            return f"a ramp to {held(table)} at the rate {_value(table['rate'])}"
        return f"{held(table) or 'left alone'} for a time {_value(table['duration'])}"

    stages = protocol["stages"]
    later = f", and {len(stages) - _MOST_LISTED} more stages" * (len(stages) > _MOST_LISTED)
    start = f"from equilibrium at {held(protocol, 'T0' if 'T0' in protocol else 'T', 'X0')}"
    if "start" in protocol:
        start = f"from the state {_value(protocol['start'])}"
    return ", then ".join([start, *map(stage, stages[:_MOST_LISTED])]) + later


def _kovacs(protocol: Mapping[str, Any], kelvin: str) -> str:
    control, quantity = protocol.get("control"), protocol.get("observable", "energy")
    letter, unit = ("X", "") if control else ("T", kelvin)

    def value(index: str, sign: str) -> str:
        name, key = f"{control or 'T' + index} = ", letter + index
        step = f"{sign} {_value(protocol.get('jump'))}"
        forms = {
            "jump": f"{_value(protocol.get('X'))} {step}" if control else f"T(1 {step})",
            f"{key}_ratio": f"{_value(protocol.get(f'{key}_ratio'))} T",
            key: f"{_value(protocol.get(key))}{unit}",
        }
        given = [each for each in forms if each in protocol and (index or each == key)]
        return name + forms[min(given, key=lambda each: protocol[each] != _SWEPT)]

    start, wait, end = value("0", "+"), value("1", "−"), value("", "")
    baseline = protocol.get("baseline")
    until = f"until the mean {quantity} is that of equilibrium at {end}, and then a jump to that"
    if "waiting_time" in protocol:
        until = f"for a time {_value(protocol['waiting_time'])}, and then a jump to {end}"
    elif baseline is not None:
        until = f"until the mean {quantity} is {_value(baseline)}, and then a jump to {end}"
    held = f", all at T = {_value(protocol['T'])}{kelvin}" if control and "T" in protocol else ""
    return f"from equilibrium at {start}, a wait at {wait} {until}{held}"


def _mark(whole: Any, way: list[str], values: Any) -> None:
    """Puts the word in place of the setting at the end of that way. TOML nests an unquoted key."""
    step, *rest = way
    if isinstance(whole, dict):
        key: Any = next((each for each in whole if each.lower() == step.lower()), step)
    else:
        key = int(step) - 1
    if rest:
        _mark(whole[key], rest, values)
    elif isinstance(values, dict) and "points" not in map(str.lower, values):
        for inner, own in values.items():
            _mark(whole[key], re.findall(_STEP, inner), own)
    else:
        whole[key] = _SWEPT


def _with_swept_values(tables: Tables) -> Tables:
    tables = copy.deepcopy(tables)
    for dotted, values in tables["sweep"].items():
        with suppress(LookupError, TypeError, ValueError):  # the sweep will refuse it
            _mark(tables, re.findall(_STEP, dotted), values)
    return tables


def _relaxation(table: Mapping[str, Any]) -> str:
    if "kww" in table:
        return "The relaxation φ = exp(−(t/{})^{})".format(*map(_value, table["kww"]))
    return (
        f"The relaxation measured in {PurePath(table['data']).name}"
        if "data" in table
        else "A measured relaxation"
    )


def describe(tables: Tables, *, swept: bool = False) -> str:
    """With `swept`, the settings of their [sweep] table vary."""
    if "paper" in tables:
        return "The two-level system of Prados and Brey, through the protocols of their figures."
    tables = _with_swept_values(tables) if swept else tables
    protocol, energy = tables["protocol"], tables.get("units", {}).get("energy")
    if "relaxation" in tables:
        model, protocol = _relaxation(tables["relaxation"]), protocol | {"observable": "value"}
    else:
        model = _model(tables["model"], protocol.get("control", ""))
    history = (_stages if "stages" in protocol else _kovacs)(protocol, " K" if energy else "")
    return f"{model}{f' (energies in {energy})' if energy else ''}: {history}."
