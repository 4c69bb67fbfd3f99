"""The exact distribution through a protocol: its bins, its variance and its entropies.

The relative entropy D = Σ p·ln(p/p_st) says how far the state is from the stationary one of the
moment. While the conditions are held it can only fall, whatever the mean energy does. It and the
entropy production are given for one site, as the energy is.
"""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import rel_entr

from analysis.theory.history import Follower
from analysis.theory.solvers.base import TooLarge
from analysis.theory.solvers.ladder import MAX_SPARSE_STATES, chains_of, forms_of, quadratures
from analysis.theory.solvers.spectral import ClosedFormSolver
from kmc.arrays import Array, Indices
from kmc.core.conditions import Condition, States
from kmc.core.enumeration import Classes
from kmc.core.history import Marks
from kmc.core.inside import InsideRows
from kmc.core.observables import ENTROPY, PRODUCTION, VARIANCE
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities
from kmc.core.stationary import one_blas_thread
from kmc.errors import InputError

_SLIGHT = 1e-4  # a relative deviation, below which the series of D has more digits than its sum
_ROUNDING = 1e-15  # of a solver's largest probability
_RELIABLE = 1e-4  # the share by which that may move the entropy production


def relative_entropy(stationary: Array, deviation: Array) -> float:
    """Each state adds p·ln(p/p_st) − p + p_st, which is never negative."""
    p = np.maximum(stationary + deviation, 0)
    is_slight = np.abs(deviation) < _SLIGHT * stationary
    x = np.divide(deviation, stationary, out=np.zeros(len(p)), where=is_slight)
    series = deviation * x * (1 / 2 - x / 6 + x * x / 12)
    return float(np.where(is_slight, series, rel_entr(p, stationary) - deviation).sum())


def values_in(states: Any, recorded: Quantities) -> Array:
    """[quantity, state]. Those that are no function of one state are 0."""
    measured = [
        states.values_of(each)
        if each.needs == "now"
        else np.zeros((len(each.names), len(states.level_energies)))
        for each in recorded.measures
    ]
    return recorded.picked(states.level_values, np.vstack(measured) if measured else None)


def whole_distribution(protocol: Protocol, chains: States[Any]) -> States[Any]:
    """A lattice's classes would hide the sign of its magnetisation, the currents within them, and
    a start that is not symmetric."""
    if not isinstance(classes := chains.last, Classes):
        return chains
    if not (protocol.named or chains.is_driven()):
        return States(chains.family, lambda X: classes.of_member(chains.family.at(X)))
    if classes.partition.members.sum() > MAX_SPARSE_STATES:
        raise TooLarge("it has too many states")
    return States(chains.family, lambda X: chains.at(X).unmerged())


class _Reader:
    """Takes the rows from each vector that a follower shows it."""

    def __init__(self, rows: InsideRows, protocol: Protocol) -> None:
        self._rows, family, self.columns = rows, protocol.family, list[Array]()
        has_nodes = family.model.equations_part.quadrature is not None
        breaks = tuple(rows.inside.cuts) if rows.inside.bins else ()
        nodes = quadratures(protocol, breaks)[0] if has_nodes else None
        forms = None if protocol.named else forms_of(family, nodes)
        if forms and forms.last.distribution:
            self._states = States[Any](family, lambda X: forms.at(X).distribution)
            energy = forms.last.energy[None]
            self.follower = Follower(ClosedFormSolver(forms), protocol, lambda held: energy, 0)
        else:
            self._states = whole_distribution(protocol, chains_of(family, nodes))
            energy = self._states.last.level_energies_for_differences[None]
            self.follower = Follower.of_chains(self._states, protocol, lambda held: energy, 0)
        self.follower.watch, self._largest = self._read, 0.0
        self._values_at = lru_cache(1)(self._values)

    def _values(self, X: float) -> tuple[Array, Indices | None]:
        values = values_in(self._states.at(X), self._rows.recorded)
        return values, self._rows.bins(values, self._states.at(X))

    def _production(self, held: Condition, p: Array) -> float:
        """NaN where rounding decides it, as it may behind a very fast rate."""
        noise = _ROUNDING * self._largest * np.resize([1, -1, -1], len(p))
        found, rough = (
            self._states.of(held).entropy_production(np.abs(each), held.T) / held.model.sites
            for each in (p, p + noise)
        )
        row = self._rows.inside.names.index(PRODUCTION)
        earlier = [each[row] for each in self.columns if np.isfinite(each[row])]
        tolerance = _RELIABLE * max(found, _RELIABLE * max(earlier, default=0))
        return found if found == np.inf or abs(rough - found) <= tolerance else np.nan

    def _read(self, held: Condition, vector: Array, is_deviation: bool) -> None:
        states, inside = self._states.of(held), self._rows.inside
        vector = states.change(vector) if hasattr(states, "change") else vector
        self._largest = max(self._largest, float(np.abs(vector).max()))
        stationary = np.full(len(vector), np.nan)
        with suppress(InputError):  # there is none, or more than one
            stationary = states.equilibrium(held.T)
        p = stationary + vector if is_deviation else vector
        deviation = vector if is_deviation else vector - stationary
        values, bins = self._values_at(held.X)
        found = self._rows.means(values, bins, p)
        energies = values[inside.energy_row]
        for row, name in enumerate(inside.names):
            if name == VARIANCE:
                found[row] = p @ (energies - p @ energies) ** 2
            elif name == ENTROPY:
                entropy = relative_entropy(stationary, deviation) / held.model.sites
                found[row] = entropy if _has_an_equilibrium(held) else np.nan
            else:
                found[row] = self._production(held, p)
        found -= self._rows.origin[len(values) :]
        if inside.from_equilibrium and inside.bins:
            found[-inside.bins :] = self._rows.means(values, bins, deviation)[-inside.bins :]
        self.columns.append(found)


def _has_an_equilibrium(held: Condition) -> bool:
    """A quadrature has one of its own, even where the model ages."""
    with suppress(InputError):
        held.model.equilibrium_part.require(held.T)
        return True
    return False


@one_blas_thread()
def solve_inside(protocol: Protocol, marks: Marks, rows: InsideRows) -> Array:
    """[row, mark]: deviations from their origin. Those of `from_equilibrium` hold only in the last
    stage."""
    reader = _Reader(rows, protocol)
    for stage, times in zip(protocol.stages, marks, strict=True):
        reader.follower.through(stage, times)
    return np.transpose(reader.columns)
