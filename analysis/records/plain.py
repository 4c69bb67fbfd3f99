"""Values as strict JSON holds them."""

import json
import math
from typing import Any

import numpy as np

from analysis.records.findings import Record


def plain(value: Any) -> Any:
    """Dictionaries, lists and Python's own scalars, with None for what is not finite."""
    if isinstance(value, Record):
        return plain(value.model_dump(exclude_unset=True))
    if hasattr(value, "_asdict"):  # a NamedTuple
        return plain(value._asdict())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False)
