"""An energy of inf forbids a configuration. No kernel or solver ever meets that number: the moves
into and out of such configurations are taken from the rule before its table is made."""

from functools import reduce

import numpy as np

from kmc.models.rules.moves import MAX_ENTRIES, NeighbourhoodTooWide, Piece, shares_that_read
from kmc.models.rules.tables import Table, Torus, all_offsets


def split_off_forbidden(energy: Table) -> tuple[Table, Table | None]:
    """A site's share of the energy, with its lowest value in place of inf; and where it was inf, if
    anywhere. Some entry must be finite."""
    if not (is_forbidden := np.isinf(energy.entries)).any():
        return energy, None
    finite = np.where(is_forbidden, energy.entries.min(), energy.entries)
    return energy.holding(finite).pruned(), energy.holding(is_forbidden).pruned()


def _between_allowed(piece: Piece, forbidden: Table, count: int, torus: Torus) -> Piece:
    before = list(shares_that_read(forbidden, piece.shifts, torus))
    closed = [*before, *(share.after(dict(piece.shifts)) for share in before)]
    if count ** len(offsets := all_offsets([piece.laws, *closed])) > MAX_ENTRIES:
        raise NeighbourhoodTooWide(offsets)
    nowhere = np.zeros((count,) * len(offsets), bool)
    is_closed = reduce(np.logical_or, (table.over(offsets) for table in closed), nowhere)
    return Piece(
        piece.shifts, Table(offsets, np.where(is_closed, 0, piece.laws.over(offsets))).pruned()
    )


def between_allowed(pieces: list[Piece], forbidden: Table, count: int, torus: Torus) -> list[Piece]:
    """The pieces, where they lead from one allowed configuration to another."""
    kept = (_between_allowed(piece.centred(torus)[0], forbidden, count, torus) for piece in pieces)
    return [piece for piece in kept if piece.laws.entries.any()]
