"""Warnings go to the logger `analysis`, which Python prints unless it is told otherwise."""

import logging
from collections.abc import Iterable, Sequence

from kmc.errors import InputError as InputError  # which `analysis` exports too

LOGGER = logging.getLogger("analysis")
LOGGER.setLevel(LOGGER.level or logging.INFO)  # a finding that comes ahead of long work


class Note(str):
    """Among warnings: one of something that is normal, which a summary keeps apart."""

    __slots__ = ()


def warnings_and_notes(remarks: Iterable[str]) -> tuple[list[str], list[str]]:
    listed = list(remarks)
    notes = [str(each) for each in listed if isinstance(each, Note)]
    return [each for each in listed if each not in notes], notes


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        LOGGER.warning(warning)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 10 else f"{rough_count(100 * share)}%"


def rough_count(count: float) -> str:
    """To two digits, written out unless it is huge."""
    return (
        f"{float(f'{count:.2g}'):,.0f}"
        if count < 1e6
        else f"{count:.1e}".replace("e+0", "e").replace("e+", "e")
    )


def with_findings(refusal: str, findings: Sequence[str]) -> str:
    """The refusal, followed by sentences that may explain it."""
    return " ".join([refusal.removesuffix(".") + ".", *findings]) if findings else refusal
