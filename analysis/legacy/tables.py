"""The [model] tables that were stored before format 5."""

import math
from typing import Any

from analysis.inputs.kinds import kind_named
from kmc.fields import inherited_checks
from kmc.written import takes_none


def as_it_was_built(table: dict[str, Any]) -> dict[str, Any]:
    """A user's fields, from a table before format 5. That left out None and the base's defaults,
    and held None for infinity."""
    cls = kind_named(table["kind"])
    unsaid: dict[str, Any] = {name: None for name in cls.model_fields if takes_none(cls, name)}
    if {"dimension", "rule"} <= dict(inherited_checks(cls)).keys():  # a system of spins
        unsaid |= {"dimension": 1, "rule": "glauber", "alpha": 1.0}
    return unsaid | {key: math.inf if value is None else value for key, value in table.items()}
