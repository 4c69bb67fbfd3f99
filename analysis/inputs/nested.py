"""Settings inside a setting, such as protocol.stages[2].rate or model.barriers.low."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from kmc.errors import InputError

_RIVALS = {"rate": "duration", "duration": "rate"}  # a stage has one of them


def split_key(dotted: str) -> list[str]:
    """The table, the key, and the way into its value. Both [2] and .2 mean the second entry."""
    return [part.strip() for part in re.sub(r"\[\s*(-?\d+)\s*\]", r".\1", dotted).split(".")]


def _index(entries: Any, step: str, dotted: str) -> int:
    if not (step.isdecimal() and 1 <= int(step) <= len(entries)):
        raise InputError(
            f"{dotted}: there is no entry {step}; entries count from 1 to {len(entries)}, as in "
            "protocol.stages[1].T"
        )
    return int(step) - 1


def _key_in(table: Mapping[Any, Any], step: str) -> Any:
    """The table's own key for a step. Letter case counts only where it tells two keys apart."""
    for spell in (str, lambda key: str(key).lower()):
        if len(matches := [key for key in table if spell(key) == spell(step)]) == 1:
            return matches[0]
    return step


def with_entry(whole: Any, way: list[str], value: Any, dotted: str) -> Any:
    """A copy of `whole` that has the value at the end of the way. None removes what is there."""
    if not way:
        return value
    step, *rest = way
    if isinstance(whole, list | tuple):
        entries, index = list(whole), _index(whole, step, dotted)
        entries[index] = with_entry(entries[index], rest, value, dotted)
        if entries[index] is None:
            del entries[index]
        return tuple(entries) if isinstance(whole, tuple) else entries
    if not isinstance(whole, Mapping | BaseModel):
        raise InputError(f"{dotted}: there is no list or table to look into; set the whole of it")
    table = dict(whole)
    key = _key_in(table, step)
    table[key] = with_entry(table.get(key), rest, value, dotted)
    if table[key] is None:
        del table[key]
    elif dotted.strip().lower().startswith("protocol.") and step.lower() in _RIVALS:
        table.pop(_key_in(table, _RIVALS[step.lower()]), None)
    return table
