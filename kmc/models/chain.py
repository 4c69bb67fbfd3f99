"""Models with a finite list of states."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from kmc.arrays import Array, Indices, Sparse
from kmc.core.equations import KEPT_MATRICES, REMEMBERED, Equations, MasterEquation, Recent
from kmc.core.fields import is_built_in, redefined
from kmc.core.graph_transformation import Graph, Transformations
from kmc.core.history import History, as_given, stand_in
from kmc.core.kernel import Drift, Dynamics, Kernels, cuts, fitted_windows
from kmc.core.model import Levelled
from kmc.core.settings import suggest
from kmc.core.survey import Span, smooth_stretches
from kmc.errors import InputError
from kmc.kernels.call import Schedule
from kmc.kernels.chains import AliasTables, alias_tables
from kmc.kernels.lanes import LANES
from kmc.kernels.walk import walk

MAX_STATES = 1_000_000
DEFINITION = ("transitions", "rates", "level_energies", "log_weights")  # the members that make one
_CHECKED_TEMPERATURES = 5  # the hottest of a protocol, where most of the rates are felt
_IMBALANCE = 1e-6  # of a state's flows, beyond which it is no matter of rounding
_ROUNDED_PROBABILITIES = 5e-3  # how far a table of them may be from summing to 1


class _ChainKernels(Kernels):
    lanes, records_levels = LANES, True

    def __init__(self, chain: "Chain") -> None:
        self._chain, self._surveyed = chain, dict[Any, Any]()
        self.transformations = Transformations(chain._graph)

    @property
    def event_cost(self) -> float:
        return self._chain._event_cost

    def dynamics(self, schedule: Schedule) -> Dynamics:
        return self.drifting(schedule) if schedule.ramps else self._chain._dynamics_at(schedule.end)

    def _course(self, ramp: Schedule | Drift) -> Callable[[float], Sparse]:
        """The rates, when a share of the ramp is done."""
        if isinstance(ramp, Drift):
            return lambda share: ramp.model_at(share)._channels(ramp.T)
        return lambda share: self._chain._channels(float(ramp.at(share * ramp.duration)))

    def _read(self, ramp: Schedule | Drift, share: float) -> tuple[Indices, Array]:
        rates = self._course(ramp)(share)
        sources = np.repeat(np.arange(rates.shape[0]), np.diff(rates.indptr))
        return sources * rates.shape[0] + rates.indices, rates.data

    def _cuts(self, ramp: Schedule | Drift) -> list[Span]:
        fastest = max(self._course(ramp)(share).sum(axis=1).max() for share in (0.0, 1.0))
        return cuts(Schedule(0.0, 1.0, 1.0), fastest * ramp.duration)

    def stretches(self, ramp: Schedule | Drift) -> list[Span]:
        if is_built_in(type(self._chain)) and not self._chain._has_users_matrix:
            return super().stretches(ramp)
        kept, part = (ramp.shared, ramp.span) if isinstance(ramp, Drift) else (self._surveyed, ramp)
        if part not in kept:
            kept[part] = smooth_stretches(
                partial(self._read, ramp), ramp.duration, self._cuts(ramp)
            )
        return list(kept[part])

    def drifting(self, drift: Schedule | Drift) -> Dynamics:
        spans, states = self.stretches(drift), len(self._chain.level_energies)
        spans = spans if len(spans) > 1 else self._cuts(drift)
        return fitted_windows(partial(self._read, drift), states, drift.duration, spans)


class Chain(MasterEquation, Levelled):
    """Subclasses give `level_energies` and `transitions`, and `log_weights` if they know them.

    Without `log_weights`, the stationary state stands in for equilibrium.
    """

    @cached_property
    def kernel_part(self) -> Kernels:
        return _ChainKernels(self)

    def _graph(self, T: float) -> Graph:
        weights, energies = self.log_weights, self.level_energies_for_differences
        log_equilibrium = None if weights is None else weights - energies / stand_in(T)
        return Graph.of(self._channels(T), self.level_values, log_equilibrium)

    @property
    def equations_part(self) -> Equations:
        return Equations(master_equation=lambda: self)

    def validate_at(self, temperatures: list[float]) -> None:
        size = np.size(self.level_energies)
        if not 2 <= size <= MAX_STATES:
            raise InputError(f"a chain needs 2 to {MAX_STATES:,} states, not {size:,}")
        columns = {"level_energies": self.level_energies, **self.observables}
        for name, values in columns.items():
            if np.shape(values) != (size,) or not np.isfinite(values).all():
                raise InputError(f"{name} must be {size:,} finite numbers, one for each state")
        self._require_rates(stand_in(max(temperatures)))
        if self.log_weights is not None and redefined(self, *DEFINITION):
            if np.shape(self.log_weights) != (size,):
                raise InputError(f"log_weights must be {size:,} numbers, one for each state")
            for T in sorted(temperatures)[-_CHECKED_TEMPERATURES:]:
                self._require_balance(T)

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        values = self.level_values[: 1 + len(self.observable_names)]
        found = [list(self.state_names), self.observable_names, values, self.log_weights]
        for rates in map(self._channels, temperatures):
            found += [rates.indptr, rates.indices, rates.data]
        return found

    def _require_balance(self, T: float) -> None:
        """The flow into each state must equal the flow out, with the weights that are claimed."""
        rates, p = self.rates(T), self.equilibrium(T)
        inflow, outflow = p @ rates, p * rates.sum(axis=1)
        # A flow may be missing only because a probability or a rate has underflowed.
        rounding = _IMBALANCE * (inflow + outflow) + 1e-250 * max(rates.max(), 1)
        for state in np.flatnonzero(np.abs(inflow - outflow) > rounding)[:1]:
            raise InputError(
                f"at k_B·T = {as_given(T):g} the rates into and out of the state "
                f"{self.state_names[state]!r} break detailed balance with log_weights; correct "
                "them, or let log_weights be None so that the stationary state is computed"
            )

    def rare_steps(self, history: History) -> Array:
        try:
            values = self.level_values[:, self.levels_that_matter(history)]
        except InputError:  # a stage has no one stationary state
            values = self.level_values
        return np.asarray(np.ptp(values, axis=1))

    @property
    def _has_users_matrix(self) -> bool:
        return bool(redefined(self, "transitions"))

    @property
    def _event_cost(self) -> float:
        return 3.0

    def _dynamics_at(self, T: float) -> Dynamics:
        return partial(walk, self._tables_at.get(T))

    @cached_property
    def _tables_at(self) -> Recent[AliasTables]:
        return Recent(lambda T: alias_tables(self.rates(T)), KEPT_MATRICES)

    def _channels(self, T: float) -> Sparse:
        """The rates[from, to] that the kernels follow. A jump to the state itself stands for one to
        any other, at random."""
        return self.rates(T)

    def moves(self, configuration: int, T: float) -> tuple[Indices, Array]:
        rates = self._rates_at.get(T)
        row = slice(rates.indptr[configuration], rates.indptr[configuration + 1])
        return rates.indices[row], rates.data[row]

    def after(self, configuration: int, move: int) -> int:
        return move

    def energy_of(self, configuration: int) -> float:
        return float(self.level_energies[configuration])

    def level_named(self, name: str) -> int:
        names = list(self.state_names)
        for spell in (str, str.casefold):
            matches = [state for state, known in enumerate(names) if spell(known) == spell(name)]
            if len(matches) == 1:
                return matches[0]
        raise InputError(f"protocol.start = {name!r} is not a state; {suggest(name, names[:999])}")

    @cached_property
    def _rates_at(self) -> Recent[Sparse]:
        return Recent(self.rates, REMEMBERED)

    def _require_rates(self, T: float) -> None:
        """Refuses a user's matrix that looks like the probabilities of one step in time."""
        if not self._has_users_matrix:
            return
        with np.errstate(over="ignore"):
            given = sparse.coo_array(self.transitions(T), dtype=float)
        are_chances = np.isfinite(given.data).all() and (given.data >= 0).all()
        if not (are_chances and given.diagonal().any()):
            return
        for axis, lines in ((1, "row"), (0, "column")):
            if np.allclose(given.sum(axis), 1, rtol=0, atol=_ROUNDED_PROBABILITIES):
                raise InputError(
                    f"each {lines} of the rates sums to 1, as the probabilities P of a Markov "
                    "state model do. For a lag τ, give logm(P)/τ; if they are rates after all, set "
                    "the diagonal to 0"
                )
