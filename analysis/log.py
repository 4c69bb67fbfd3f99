"""Warnings go to the logger `analysis`, which Python prints unless it is told otherwise."""

import logging
from collections.abc import Iterable

LOGGER = logging.getLogger("analysis")
LOGGER.setLevel(LOGGER.level or logging.INFO)  # a finding that comes ahead of long work


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        LOGGER.warning(warning)
