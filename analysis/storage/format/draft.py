"""Putting values into a dataset, and taking them out."""

import dataclasses
import json
from typing import Any

import xarray as xr


@dataclasses.dataclass
class Draft:
    """A dataset in the making. Building one a variable at a time is slow."""

    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, name: str, dimensions: str | tuple[str, ...], values: Any) -> None:
        if values is not None:
            self.variables[name] = (dimensions, values)


def array(stored: xr.Dataset, name: str) -> Any:
    return stored.variables[name].values


def optional(stored: xr.Dataset, name: str) -> Any:
    return array(stored, name) if name in stored.variables else None


def parsed(stored: xr.Dataset, name: str) -> Any:
    return json.loads(stored.attrs[name])
