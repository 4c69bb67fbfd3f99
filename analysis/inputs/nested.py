"""Settings inside a setting, such as protocol.stages[2].rate or model.barriers.low."""

import re
from collections.abc import Mapping
from typing import Any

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


def with_entry(whole: Any, way: list[str], value: Any, dotted: str) -> Any:
    """A copy of `whole` that has the value at the end of the way."""
    if not way:
        return value
    step, *rest = way
    if isinstance(whole, list | tuple):
        entries, index = list(whole), _index(whole, step, dotted)
        entries[index] = with_entry(entries[index], rest, value, dotted)
        return [entry for entry in entries if entry is not None]
    if not isinstance(whole, Mapping):
        raise InputError(f"{dotted}: there is no list or table to look into; set the whole of it")
    own = step.lower()
    inner = with_entry({k.lower(): v for k, v in whole.items()}.get(own), rest, value, dotted)
    if inner is None:
        return {key: item for key, item in whole.items() if key.lower() != own}
    replaced = own, _RIVALS.get(own)
    return {key: item for key, item in whole.items() if key.lower() not in replaced} | {step: inner}
