"""Warnings go to the logger `analysis`, which Python prints unless it is told otherwise."""

import logging
from collections.abc import Iterable

LOGGER = logging.getLogger("analysis")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        LOGGER.warning(warning)
