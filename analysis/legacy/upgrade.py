"""The steps from each stored format to the next."""

import json
from collections.abc import Mapping
from typing import Any

from analysis.records.plain import to_json


def upgraded_attributes(stored: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes of a dataset of any earlier format, as the current one has them.

    Formats 3, 4 and 6 to 10 only add what may be absent. Format 5 adds the contents to a
    fingerprint, and a user's fields in full; without those, `tables` knows what was
    meant.
    """
    attributes = dict(stored)
    if stored["format_version"] == 1:  # `warnings` held only those of a run's plan
        if "warnings" in stored:
            attributes["plan_warnings"] = stored["warnings"]
        attributes["warnings"] = to_json(json.loads(stored["summary"])["warnings"])
    return attributes
