"""Any master equation, from arrays or from a function of the temperature."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from kmc.arrays import Array, Indices, Sparse
from kmc.core.fields import digest_of_contents, redefined
from kmc.core.observables import MAX_OBSERVABLES
from kmc.errors import InputError
from kmc.models.chain import MAX_STATES, Chain


def _column(name: str, values: ArrayLike, length: int, *, least: float = -1e100) -> Array:
    """A private, read-only copy with one finite number for each state or transition."""
    try:
        column = np.broadcast_to(np.array(values, float), (length,))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number or {length} numbers") from None
    for bad in np.flatnonzero(~((column >= least) & (column <= 1e300)))[:1]:
        raise InputError(f"{name}[{bad}] = {column[bad]:g}; it must be finite and ≥ {least:g}")
    return column


def _ends(pairs: ArrayLike, states: int) -> tuple[Indices, Indices]:
    ends = np.array(pairs)
    if ends.ndim != 2 or ends.shape[1] != 2 or ends.dtype.kind not in "iu":
        raise InputError("pairs must be a list of (from, to), each the index of a state")
    if not ((ends >= 0) & (ends < states)).all():
        raise InputError(f"pairs may hold only the indices 0 to {states - 1}")
    return ends[:, 0].astype(np.int64), ends[:, 1].astype(np.int64)


@dataclass(frozen=True)
class Arrhenius:
    """Rates exp(log_prefactor − activation/T), which add where a pair of states repeats."""

    states: int
    source: Indices
    target: Indices
    activation: Array
    log_prefactor: Array

    def __call__(self, T: float) -> Any:
        rates = np.exp(self.log_prefactor - self.activation / T)
        return sparse.coo_array((rates, (self.source, self.target)), shape=(self.states,) * 2)

    def logs(self, T: float, coldest: float) -> Sparse:
        """At T = 0 they would keep nothing of their differences. So T is at least `coldest` times
        the largest activation."""
        jumps = np.isfinite(self.log_prefactor) & (self.source != self.target)
        T = max(T, coldest * np.abs(self.activation).max())
        values = self.log_prefactor - self.activation / T
        ends = self.source[jumps], self.target[jumps]
        return sparse.coo_array((values[jumps], ends), shape=(self.states,) * 2)

    def parts(self) -> tuple[int, Indices]:
        """How many disconnected parts there are, and the part of each state."""
        open_ = np.isfinite(self.log_prefactor)
        links = (np.ones(open_.sum()), (self.source[open_], self.target[open_]))
        count, labels = csgraph.connected_components(sparse.coo_array(links, (self.states,) * 2))
        return count, labels

    @classmethod
    def over_saddles(
        cls,
        ends: tuple[Indices, Indices],
        energies: Array,
        log_weights: Array,
        saddles: Array,
        log_prefactors: Array,
    ) -> Self:
        """Both directions over each saddle, in detailed balance with weight·exp(−E/T)."""
        source, target = np.concatenate(ends), np.concatenate(ends[::-1])
        activation = np.tile(saddles, 2) - energies[source]
        log_prefactor = np.tile(log_prefactors, 2) - log_weights[source]
        return cls(len(energies), source, target, activation, log_prefactor)


class Network(Chain):
    """States with `energies`, and a function from T to the matrix rates[from, to].

    The matrix may be dense or sparse, and its diagonal is ignored. `names` label the states and
    `observables` holds further quantities to record, each with one value for each state.
    """

    kind: ClassVar[str] = "network"

    def __init__(
        self,
        energies: ArrayLike,
        rates: Callable[[float], Any],
        *,
        names: Sequence[str] | None = None,
        observables: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        size = np.size(energies)
        if not 2 <= size <= MAX_STATES:
            raise InputError(f"a network needs 2 to {MAX_STATES:,} states, not {size:,}")
        if not callable(rates):
            raise InputError("rates must be a function of T; for fixed rates use lambda T: matrix")
        if names is not None and not len(set(names)) == len(names) == size:
            raise InputError(f"names must be {size} different names, one for each state")
        if len(observables or {}) > MAX_OBSERVABLES:
            raise InputError(f"at most {MAX_OBSERVABLES} observables can be recorded; remove some")
        self._energies = _column("energies", energies, size)
        self._rates = rates
        self._names = None if names is None else tuple(map(str, names))
        self._observables = {
            name: _column(name, values, size) for name, values in (observables or {}).items()
        }
        self._log_weights: Array | None = None

    @classmethod
    def from_saddles(
        cls,
        energies: ArrayLike,
        pairs: ArrayLike,
        saddles: ArrayLike,
        *,
        prefactors: ArrayLike = 1.0,
        degeneracies: ArrayLike = 1.0,
        names: Sequence[str] | None = None,
        observables: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Jumps both ways at prefactor·exp(−(saddle − E_from)/T)/degeneracy_from."""
        levels = _column("energies", energies, np.size(energies))
        ends = _ends(pairs, len(levels))
        tops = _column("saddles", saddles, len(ends[0]))
        for bad in np.flatnonzero(tops < np.maximum(levels[ends[0]], levels[ends[1]]))[:1]:
            raise InputError(f"saddles[{bad}] = {tops[bad]:g} lies below one of its states")
        log_weights = np.log(_column("degeneracies", degeneracies, len(levels), least=1e-300))
        with np.errstate(divide="ignore"):
            logs = np.log(_column("prefactors", prefactors, len(tops), least=0))
        rates = Arrhenius.over_saddles(ends, levels, log_weights, tops, logs)
        network = cls(levels, rates, names=names, observables=observables)
        if rates.parts()[0] == 1:
            network._log_weights = log_weights
        return network

    @classmethod
    def from_activations(
        cls,
        energies: ArrayLike,
        pairs: ArrayLike,
        activations: ArrayLike,
        *,
        prefactors: ArrayLike = 1.0,
        names: Sequence[str] | None = None,
        observables: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Jumps one way, from the first of each pair, at prefactor·exp(−activation/T)."""
        source, target = _ends(pairs, np.size(energies))
        with np.errstate(divide="ignore"):
            logs = np.log(_column("prefactors", prefactors, len(source), least=0))
        heights = _column("activations", activations, len(source))
        rates = Arrhenius(np.size(energies), source, target, heights, logs)
        return cls(energies, rates, names=names, observables=observables)

    @property
    def level_energies(self) -> Array:
        return self._energies

    @property
    def log_weights(self) -> Array | None:
        return self._log_weights

    @property
    def observables(self) -> Mapping[str, Array]:
        return self._observables

    @cached_property
    def state_names(self) -> Sequence[str]:
        return self._names or super().state_names

    def transitions(self, T: float) -> Any:
        return self._rates(T)

    @property
    def _has_users_matrix(self) -> bool:
        return super()._has_users_matrix or not isinstance(self._rates, Arrhenius)

    def _log_rates(self, T: float, coldest: float) -> Sparse | None:
        if isinstance(self._rates, Arrhenius) and not redefined(self, "transitions", "rates"):
            return self._rates.logs(T, coldest)
        return None

    def _as_table(self) -> dict[str, Any]:
        return {"kind": self.kind, "from_python": True, "size": len(self._energies)}

    def fingerprint(self, temperatures: list[float]) -> str:
        """By content, since the files or the function behind a network may have changed."""
        arrays: list[Any] = [self._energies, *self._observables.values()]
        for T in temperatures:
            rates = self.rates(T)
            # Rounded further, since there may be millions, and none may fall on an edge.
            arrays += [rates.indptr, rates.indices, np.log(rates.data).round(7) + 0.0]
        return digest_of_contents([self._names, *self._observables, *arrays])


class Landscape(Network):
    """The largest connected part of a database. Minima are named by their number, from 1.

    Rows of `minima` and `saddles` are (energy, fvib, order): fvib is the logarithm of the product
    of the Hessian's positive eigenvalues, and order that of the point group.
    """

    kind: ClassVar[str] = "landscape"

    def __init__(self, minima: Array, saddles: Array, ends: Indices) -> None:
        notes: tuple[str, ...] = ()
        if loops := int((ends[:, 0] == ends[:, 1]).sum()):
            notes += (f"Dropped {loops} transition states that join a minimum to itself.",)

        def log_weight(points: Array) -> Array:  # fvib can be 1e5, so subtract before anything else
            return np.asarray(-(points[:, 1] - minima[0, 1]) / 2 - np.log(points[:, 2]))

        def rates(kept: Indices) -> Arrhenius:
            index = np.full(len(minima), -1)
            index[kept] = np.arange(len(kept))
            a, b = index[ends].T
            inside = (a >= 0) & (a != b)
            return Arrhenius.over_saddles(
                (a[inside], b[inside]),
                minima[kept, 0],
                log_weight(minima[kept]),
                saddles[inside, 0],
                log_weight(saddles[inside]) - math.log(2 * math.pi),
            )

        parts, part = rates(np.arange(len(minima))).parts()
        kept = np.flatnonzero(part == np.bincount(part).argmax())
        if len(kept) < 2:
            raise InputError("no transition state joins two minima, so nothing can relax")
        if parts > 1:
            notes += (
                f"The landscape has {parts} disconnected parts. Kept the largest, with "
                f"{len(kept)} of {len(minima)} minima.",
            )
        super().__init__(minima[kept, 0], rates(kept), names=[str(n + 1) for n in kept])
        self._log_weights = log_weight(minima[kept])
        self.notes = notes  # what was dropped
