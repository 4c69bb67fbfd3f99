"""The table of a rule's moves, from which its kernels and its master equation all derive.

Moves that change the same sites, and are never open at once, share a *channel*: a hop to the right
and the hop back, say. Each site has every channel. A channel's table says which move is open, from
the sites that decide its rate and its change in the energy.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.fields import rounded_bytes
from kmc.core.rounding import Scales, joined, limbs_of, with_ties
from kmc.core.tables import Offset, Table, Torus, all_offsets, distinct_rows
from kmc.models.rules.questions import Proposals, Shifts

MAX_ENTRIES, MAX_ENTRIES_IN_ALL = 2**24, 2**26  # in the table of one move, and in those of all
_MAX_PROPOSED = 2**26  # kinds of proposal, times the configurations that `proposals` tells apart
_SMALL_TABLE = 2**16  # sharing a channel is worth a table of this size


class NeighbourhoodTooWide(Exception):
    """Its argument is the sites that a move depends on, as far as they are known."""


class Piece(NamedTuple):
    """One way to change some sites, and where it is proposed."""

    shifts: Shifts
    laws: Table  # points to a rate and a barrier; 0 where it is not proposed

    @property
    def changed(self) -> tuple[Offset, ...]:
        return tuple(offset for offset, _ in self.shifts)

    def centred(self, torus: Torus) -> list["Piece"]:
        """As seen from the site that has the others ahead of it, which then comes first. So it is
        the same whichever site proposed it. A move that spans the lattice evenly has several."""

        def seen_from(origin: Offset) -> Piece:
            shifts = [(torus.between(origin, site), shift) for site, shift in self.shifts]
            shifts.sort(key=lambda each: (any(each[0]), each))
            return Piece(tuple(shifts), self.laws.seen_from(origin, torus))

        views = list(map(seen_from, self.changed))
        forward = max(view.changed for view in views)
        return [view for view in views if view.changed == forward]


class Channel(NamedTuple):
    changed: tuple[Offset, ...]
    moves: Table  # 0 where none is open


@dataclass(frozen=True, eq=False)
class MoveTable:
    """Its arrays are indexed by move. Move 0 stands for none, and has the rate 0."""

    names: tuple[str, ...]  # of the values
    energy: Table  # a site's share
    channels: tuple[Channel, ...]
    rates: Array
    barriers: Array
    rises: Array  # of the whole energy
    channel_of: Indices
    before: Indices  # [move, changed site]: the values, and −1 beyond its channel's sites
    after: Indices

    @cached_property
    def neighbours(self) -> dict[Offset, int]:
        """Every offset that is read, numbered."""
        changed = (offset for channel in self.channels for offset in channel.changed)
        offsets = all_offsets([self.energy, *(each.moves for each in self.channels)], *changed)
        return {offset: number for number, offset in enumerate(offsets)}

    @cached_property
    def scales(self) -> Scales:
        return Scales.of_sums(self.energy.entries)

    @property
    def tie(self) -> float:
        """Energies that are closer than this differ by rounding."""
        return self.scales.tie()

    @cached_property
    def energy_limbs(self) -> list[Table]:
        return _in_limbs(self.energy, self.tie)

    @cached_property
    def digest(self) -> str:
        """A digest of the table's contents."""
        tables = [self.energy, *(channel.moves for channel in self.channels)]
        sites = [table.offsets for table in tables], [channel.changed for channel in self.channels]
        digest = hashlib.sha256(repr((len(self.names), sites)).encode())
        columns = self.rates, self.barriers, self.rises, self.after
        for array in (*(table.entries for table in tables), *columns):
            digest.update(rounded_bytes(array))
        return digest.hexdigest()


def _in_limbs(energy: Table, tie: float) -> list[Table]:
    return list(map(energy.holding, limbs_of(energy.entries, tie)))


def pieces_of(proposals: Proposals) -> tuple[list[Piece], Array]:
    """The pieces of the proposals, and the laws that they point to, as [law, (rate, barrier)]."""
    table, answers = proposals
    laws = sorted({(0.0, 0.0), *((rate, barrier) for each in answers for _, rate, barrier in each)})
    number = {law: index for index, law in enumerate(laws)}
    law_in = defaultdict[tuple[Shifts, int], Indices](lambda: np.zeros(len(answers), np.int64))
    for index, answer in enumerate(answers):
        repeats = Counter[Shifts]()
        for shifts, rate, barrier in answer:
            repeats[shifts] += 1
            law_in[shifts, repeats[shifts]][index] = number[rate, barrier]
        if len(law_in) * table.entries.size > _MAX_PROPOSED:
            raise NeighbourhoodTooWide(table.offsets)
    pieces = [
        Piece(key[0], table.holding(law_in[key][table.entries]).pruned()) for key in sorted(law_in)
    ]
    return pieces, np.array(laws)


def shares_that_read(table: Table, shifts: Shifts, torus: Torus) -> Iterator[Table]:
    """Each site's share of a quantity that reads a site which changes."""
    for site in sorted({torus.between(read, at) for read in table.offsets for at, _ in shifts}):
        yield table.seen_from(torus.opposite(site), torus)


def _changes_in_shares(energy: Table, shifts: Shifts, torus: Torus, tie: float) -> Iterator[Table]:
    for share in shares_that_read(energy, shifts, torus):
        change = share.after(dict(shifts)).entries - share.entries
        yield share.holding(change).pruned(tie / 8)


def _ranks(table: Table) -> Table:
    return table.holding(
        np.unique(table.entries, return_inverse=True)[1].reshape(table.entries.shape)
    )


def _distinct_moves(
    piece: Piece, terms: list[list[Table]], count: int, tie: float
) -> tuple[Table, Array]:
    """A table that points to rows of: the law, the rise, and the values that are changed. It holds
    −1 where the piece is not proposed. `terms` are those of the rise, for each limb."""
    offsets = all_offsets([piece.laws, *chain(*terms)], *piece.changed)
    values = [Table((site,), np.arange(count)) for site in piece.changed]

    # A large table has few combinations of its terms' values. One place stands for each.
    tables = [piece.laws, *values, *chain(*terms)]
    places, kind = distinct_rows(_ranks(table).over(offsets) for table in tables)
    there = dict(zip(offsets, np.unravel_index(places, kind.shape), strict=True))

    def entries_of(table: Table) -> Array:
        return np.asarray(np.broadcast_to(table.at(there), places.shape))

    is_open, nothing = entries_of(piece.laws) > 0, np.zeros(len(places))
    rise = joined([sum(map(entries_of, limb), nothing) for limb in terms])
    law, *before = (entries_of(table)[is_open] for table in (piece.laws, *values))
    rows = np.column_stack([law, with_ties(rise[is_open], tie), *before])
    rows, which = np.unique(rows, axis=0, return_inverse=True)
    row_of = np.full(len(places), -1, np.int32)
    row_of[is_open] = which.ravel()
    return Table(offsets, row_of[kind]).pruned(), rows


def _shared(channel: Channel, moves: Table, count: int) -> Table | None:
    """One table for both, if they are never open at once."""
    offsets, tables = all_offsets([channel.moves, moves]), (channel.moves, moves)
    if count ** len(offsets) > max(_SMALL_TABLE, sum(table.entries.size for table in tables)):
        return None
    ours, theirs = (table.over(offsets) for table in tables)
    return None if np.logical_and(ours, theirs).any() else Table(offsets, ours + theirs)


def _file(channels: list[Channel], new: Channel, count: int) -> int:
    """Put it in the first channel that has room, and return that one's number."""
    for number, channel in enumerate(channels):
        if channel.changed == new.changed and (both := _shared(channel, new.moves, count)):
            channels[number] = Channel(new.changed, both)
            return number
    channels.append(new)
    return len(channels) - 1


def move_table(
    names: tuple[str, ...], energy: Table, pieces: list[Piece], laws: Array, torus: Torus
) -> MoveTable:
    count, tie, entries = len(names), Scales.of_sums(energy.entries).tie(), 0
    pieces, limbs = [piece.centred(torus)[0] for piece in pieces], _in_limbs(energy, tie)

    @cache
    def terms(shifts: Shifts) -> list[list[Table]]:
        return [list(_changes_in_shares(limb, shifts, torus, tie)) for limb in limbs]

    for piece in pieces:
        offsets = all_offsets([piece.laws, *chain(*terms(piece.shifts))], *piece.changed)
        entries += count ** len(offsets)
        if count ** len(offsets) > MAX_ENTRIES or entries > MAX_ENTRIES_IN_ALL:
            raise NeighbourhoodTooWide(offsets)

    channels: list[Channel] = []
    widest, made = max(len(piece.shifts) for piece in pieces), 1
    nothing = np.full((1, widest), -1)
    parts: list[tuple[Any, ...]] = [([0], [0.0], [0], nothing, nothing)]
    for piece in pieces:
        table, rows = _distinct_moves(piece, terms(piece.shifts), count, tie)
        numbered = table.holding(np.where(table.entries < 0, 0, made + table.entries))
        channel = _file(channels, Channel(piece.changed, numbered), count)
        before = rows[:, 2:].astype(np.int64)
        after = (before + [shift for _, shift in piece.shifts]) % count
        padding = (0, 0), (0, widest - len(piece.shifts))
        values = (np.pad(each, padding, constant_values=-1) for each in (before, after))
        parts.append((rows[:, 0].astype(np.int64), rows[:, 1], [channel] * len(rows), *values))
        made += len(rows)
    law, rise, *places = map(np.concatenate, zip(*parts, strict=True))
    rises = np.sign(rise) * with_ties(np.abs(rise), tie)  # so a move's reverse has its opposite
    rates, barriers = laws[law].T.copy()
    return MoveTable(names, energy, tuple(channels), rates, barriers, rises, *places)


def free_moves(names: tuple[str, ...], energy: Table, torus: Torus) -> MoveTable:
    """With the same energy, and no constraint or barrier: a site takes any other value."""
    always, others = Table((), np.array(1)), range(1, len(names))
    pieces = [Piece(((torus.origin, shift),), always) for shift in others]
    return move_table(names, energy, pieces, np.array([[0, 0], [1 / len(others), 0]]), torus)


# An energy of inf forbids a configuration. No kernel or solver ever meets that number: the moves
# into and out of such configurations are taken from the rule before its table is made.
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
