"""A rule's table, laid out for the multispin kernel."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.rounding import with_ties
from kmc.core.tables import (
    EITHER,
    MAX_GATES_IN_ALL,
    Offset,
    TooManyGates,
    Torus,
    circuit_of,
    circuit_of_levels,
)
from kmc.kernels.digits import FAMILY, in_whole_families
from kmc.kernels.lanes import LANES, aligned
from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_bits import FALSE, Circuit, Circuits, Rules
from kmc.models.rules.moves import Channel, MoveTable

_MAX_CLASSES = 64  # of chances; every random digit is compared with them all
_MAX_LAYERS = 8
_EQUAL = 1e-13  # of the highest rate


def digits_for(values: int) -> int:
    return math.ceil(math.log2(values))


def _layers(table: MoveTable) -> list[Array]:
    """Shares of the highest rate, as [layer][move], whose mean is each move's share.

    Rates that are 1, 2, ..., n times a unit make n layers: a move is open in so many of them, at
    the full rate. An attempt picks its layer with its site, and so needs fewer classes of chances.
    """
    shares = table.rates / table.rates.max()
    for count in range(1, _MAX_LAYERS + 1):
        units = np.rint(shares * count)
        if np.allclose(shares * count, units, rtol=_EQUAL, atol=0):
            return [np.asarray(units > layer, float) for layer in range(count)]
    return [shares]


def _chances(table: MoveTable, shares: Array, metropolis: bool) -> tuple[Kinetics, Indices]:
    """The classes of chances, and [move, output] for the outputs that choose among them."""
    shares, is_open = shares.copy(), shares > 0
    # At the highest rate, a move downhill always succeeds (Metropolis), or does so exactly when the
    # same move uphill would fail (Glauber).
    downhill = table.rises <= 0 if metropolis else table.rises < 0
    sure = (shares > 1 - _EQUAL) & (table.barriers == 0) & downhill
    drawn = is_open & ~(sure & metropolis)
    rises = np.maximum(table.rises, 0) if metropolis else np.where(sure, -table.rises, table.rises)
    shares[drawn] = np.exp(with_ties(np.log(shares[drawn]), _EQUAL))
    laws = np.column_stack([shares, table.barriers, rises + 0.0])
    classes, which = np.unique(laws[drawn], axis=0, return_inverse=True)
    shares, barriers, rises = classes.T.copy()
    return Kinetics(shares, barriers, rises, metropolis), _choosing(sure, drawn, which.ravel())


def _drifting_chances(kinetics: Kinetics) -> tuple[Kinetics, Indices]:
    """The same where the rates drift, so that no move is sure throughout."""
    drawn, highest = kinetics.rates > 0, kinetics.rates.max()
    laws = kinetics.drift[drawn] / [[highest], [1]]
    _, firsts, which = np.unique(laws.reshape(len(laws), -1), True, True, axis=0)
    rates, barriers, rises = (column[drawn][firsts] for column in kinetics[:3])
    chances = Kinetics(rates / highest, barriers, rises, kinetics.metropolis, laws[firsts])
    return chances, _choosing(np.zeros_like(drawn), drawn, which.ravel())


def _choosing(sure: NDArray[np.bool_], drawn: NDArray[np.bool_], which: Indices) -> Indices:
    """[move, output], from `which` class each of the drawn moves has."""
    if (classes := which.max(initial=-1) + 1) > _MAX_CLASSES:
        raise TooManyGates(f"its moves have over {_MAX_CLASSES} different chances")
    family, member = np.divmod(which, FAMILY)
    later = range(1, in_whole_families(classes) // FAMILY)
    chosen = np.full((len(drawn), 2 + len(later)), EITHER)
    chosen[drawn] = np.column_stack([member % 2, member // 2, *(family == each for each in later)])
    return np.column_stack([sure, drawn, chosen])


def _toggles(table: MoveTable, number: int) -> tuple[list[tuple[Offset, int]], Indices]:
    """The binary digits that a channel may change, and [move, each of those]: whether it does."""
    is_own = (table.channel_of == number) & (table.rates > 0)
    digits, columns = [], []
    for column, site in enumerate(table.channels[number].changed):
        for digit in range(digits_for(len(table.names))):
            toggled = (table.before[:, column] ^ table.after[:, column]) >> digit & 1
            if toggled[is_own].any():
                digits.append((site, digit))
                columns.append(np.where(is_own, toggled, EITHER))
    return digits, np.transpose(columns)


def _smallest_circuit(table: MoveTable, channel: Channel, outputs: Indices) -> Circuit:
    """A diagram's size depends on the order of its sites. Those that change come first, and then
    the others row by row, or else ring by ring round the site."""
    others = [offset for offset in channel.moves.offsets if offset not in channel.changed]
    by_angle = sorted(others, key=lambda offset: math.atan2(offset[0], offset[-1]))
    found = []
    for order in dict.fromkeys(map(tuple, (others, by_angle))):
        try:
            sites = [*channel.changed, *order]
            found.append(circuit_of(channel.moves, outputs, sites, table.neighbours))
        except TooManyGates:
            continue
    if not found:
        raise TooManyGates
    return min(found, key=lambda circuit: len(circuit.gates))


@dataclass(frozen=True, eq=False)
class RuleInBits:
    chances: Kinetics  # [class]
    circuits: Circuits  # of each channel, and last of the energy
    rules: Rules  # without its addresses and its room
    usual_energy: float  # of a site; the kernel counts how far the others are from it

    @classmethod
    def of(cls, table: MoveTable, torus: Torus, kinetics: Kinetics) -> Self:
        """Raises TooManyGates."""
        if kinetics.drifts:
            layers, (chances, choosing) = [kinetics.rates], _drifting_chances(kinetics)
        else:
            layers = _layers(table)  # the first holds every move
            chances, choosing = _chances(table, layers[0], kinetics.metropolis)
        closed = np.where(np.arange(choosing.shape[1]) < 2, FALSE, EITHER)
        circuits, toggles, first_toggle = [], [], [0]
        for (number, channel), shares in product(enumerate(table.channels), layers):
            digits, toggled = _toggles(table, number)
            outputs = np.hstack([np.where(shares[:, None] > 0, choosing, closed), toggled])
            circuits.append(_smallest_circuit(table, channel, outputs))
            if sum(len(circuit.gates) for circuit in circuits) > MAX_GATES_IN_ALL:
                raise TooManyGates(f"its decision diagrams need over {MAX_GATES_IN_ALL:,} gates")
            for output, (site, digit) in enumerate(digits, choosing.shape[1]):
                toggles.append((table.neighbours[site], digit * LANES, output * LANES))
            first_toggle.append(len(toggles))

        levels, energy = circuit_of_levels(table.energy, table.neighbours)

        site_words = digits_for(len(table.names)) * LANES
        zone, steps = torus.steps(list(table.neighbours))
        nothing = np.empty(0, np.int64)
        rules = Rules(
            torus.sites,
            len(table.channels) * len(layers),
            site_words,
            len(chances.rates),
            zone,
            (steps * site_words).astype(np.int32),
            np.array(first_toggle, np.uint32),
            np.array(toggles, np.uint32),
            levels[1:] - levels[0],
            *[nothing] * 3,
        )
        return cls(chances, Circuits([*circuits, energy]), rules, float(levels[0]))

    @property
    def gates(self) -> Array:
        """[circuit]"""
        return np.array([len(circuit.gates) for circuit in self.circuits.circuits], float)

    def for_kernel(self) -> Rules:
        """With room of its own, since several threads may run at once."""
        outputs = max(len(circuit.outputs) for circuit in self.circuits.circuits)
        return self.rules._replace(
            addresses=self.circuits.addresses,
            outputs=aligned(outputs * LANES, np.int64),
            counts=aligned(len(self.rules.energies) * LANES, np.int64),
        )
