"""Models with a finite list of states."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from kmc.arrays import Array, Indices, Sparse
from kmc.errors import InputError, NeverCrosses
from kmc.kernels.alias import alias_tables
from kmc.kernels.lanes import LANES
from kmc.kernels.ramped import walk_ramp
from kmc.kernels.walk import walk
from kmc.models.base import MAX_RATE, Dynamics, Model
from kmc.models.levels import SAME_ENERGY, Levelled
from kmc.models.stationary import coldest_state, stationary_state
from kmc.models.windows import Windows, fitted_windows
from kmc.protocol import Course, History
from kmc.settings import ZERO, as_given, stand_in, suggest

MAX_STATES = 1_000_000
DEFINITION = ("transitions", "rates", "level_energies", "log_weights")  # the members that make one
_CHECKED_TEMPERATURES = 5  # the hottest of a protocol, where most of the rates are felt
_IMBALANCE = 1e-6  # of a state's flows, beyond which it is no matter of rounding
_COLD, _COLDER = 1e-5, 1e-9  # stand for T = 0, as shares of the largest activation
_ROUNDED_PROBABILITIES = 5e-3  # how far a table of them may be from summing to 1
_REMEMBERED = 1000  # temperatures; a ramp passes through any number


def _is_transposed_generator(matrix: Sparse) -> bool:
    if not np.isfinite(matrix.data).all() or not (matrix.diagonal() < 0).any():
        return False
    columns, rows = (
        (np.abs(matrix.sum(axis)) <= 1e-9 * abs(matrix).sum(axis)).all() for axis in (0, 1)
    )
    return bool(columns and not rows)


class Chain(Levelled):
    """Subclasses give `level_energies` and `transitions`, and `log_weights` if they know them.

    Without `log_weights`, the stationary state stands in for equilibrium.
    """

    lanes: ClassVar[int] = LANES
    fills_in: ClassVar[bool] = False  # whether its graph is known to defeat sparse LU

    @abstractmethod
    def transitions(self, T: float) -> Any:
        """A dense or sparse matrix of rates, indexed [from, to]. Its diagonal is ignored."""

    @property
    def state_names(self) -> Sequence[str]:
        return [str(state) for state in range(len(self.level_energies))]

    @property
    def components(self) -> Indices | None:
        """With detailed balance: which of several groups each state lies in, if it is known that
        no jump joins them."""
        return None

    @property
    def starts_stationary(self) -> bool:
        """Whether `equilibrium` is stationary at every temperature, the infinite one too."""
        return True

    @property
    def event_cost(self) -> float:
        return 3.0

    def validate_at(self, temperatures: list[float]) -> None:
        size = np.size(self.level_energies)
        if not 2 <= size <= MAX_STATES:
            raise InputError(f"a chain needs 2 to {MAX_STATES:,} states, not {size:,}")
        columns = {"level_energies": self.level_energies, **self.observables}
        for name, values in columns.items():
            if np.shape(values) != (size,) or not np.isfinite(values).all():
                raise InputError(f"{name} must be {size:,} finite numbers, one for each state")
        if self.log_weights is not None and self.redefined(*DEFINITION):
            if np.shape(self.log_weights) != (size,):
                raise InputError(f"log_weights must be {size:,} numbers, one for each state")
            for T in sorted(temperatures)[-_CHECKED_TEMPERATURES:]:
                self._require_balance(T)

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        found = [list(self.state_names), self.observable_names, self.level_values, self.log_weights]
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

    def rates(self, T: float) -> Sparse:
        """The transitions, checked, as a CSR array that stores only real jumps."""
        with np.errstate(over="ignore"):
            given = sparse.coo_array(self.transitions(stand_in(T)), dtype=float)
        size = len(self.level_energies)
        if given.shape != (size, size):
            raise InputError(
                f"the rates have shape {given.shape}; {size} states need {size}×{size}"
            )
        if _is_transposed_generator(given):
            raise InputError(
                "the columns of the rates sum to zero and their rows do not, so this is the "
                "generator W of dp/dt = W p, indexed [to, from]; transpose it to rates[from, to]"
            )
        jumps = (given.row != given.col) & (given.data != 0)
        source, target, rate = given.row[jumps], given.col[jumps], given.data[jumps]
        for bad in np.flatnonzero(~((rate > 0) & (rate <= MAX_RATE)))[:1]:
            names = self.state_names
            raise InputError(
                f"at k_B·T = {as_given(T):g} the rate from {names[source[bad]]} to "
                f"{names[target[bad]]} is {rate[bad]:g}; rates must lie between 0 and "
                f"{MAX_RATE:g}, so check the model's energies and prefactors or change the unit "
                "of time"
            )
        return sparse.csr_array((rate, (source, target)), shape=given.shape)

    @property
    def _has_users_matrix(self) -> bool:
        return bool(self.redefined("transitions"))

    def _log_rates(self, T: float, coldest: float) -> Sparse | None:
        """As a COO array, if they are known better than from the rates."""
        return None

    def dynamics(self, T: float) -> Dynamics:
        return partial(walk, alias_tables(self.rates(T)))

    def _channels(self, T: float) -> Sparse:
        """As `rates`. A jump to the state itself stands for one to any other, at random."""
        return self.rates(T)

    def ramp(self, course: Course) -> Dynamics:
        ends, tables = zip(*fitted_windows(self._channels, course), strict=True)
        return Windows(list(ends), [partial(walk_ramp, each) for each in tables])

    def configurations(self, levels: Indices, source: np.random.Generator) -> Indices:
        return levels

    def exit_rates(self, T: float) -> Array:
        return np.asarray(self.rates(T).sum(axis=1))

    def _energetic_rates(self, T: float) -> Array:
        rates, energies = self.rates(T).tocoo(), self.level_energies
        changing = rates.data * (energies[rates.row] != energies[rates.col])
        return np.asarray(np.bincount(rates.row, changing, len(energies)), float)

    def moves(self, configuration: int, T: float) -> tuple[Indices, Array]:
        if T not in self._rates_at:
            if len(self._rates_at) > _REMEMBERED:
                self._rates_at.clear()
            self._rates_at[T] = self.rates(T)
        rates = self._rates_at[T]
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

    def master_equation(self) -> "Chain | None":
        return self

    @cached_property
    def _rates_at(self) -> dict[float, Sparse]:
        return {}

    @cached_property
    def _stationary(self) -> dict[float, Array]:
        return {}

    def equilibrium(self, T: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium(T)
        if (T := stand_in(T)) not in self._stationary:
            if len(self._stationary) > _REMEMBERED:
                self._stationary.clear()
            self._stationary[T] = self._stationary_state(T)
        return self._stationary[T].copy()

    def _stationary_state(self, T: float) -> Array:
        rates, names = self.rates(T), self.state_names
        if T != ZERO:
            return stationary_state(rates, self._log_rates(T, _COLDER), names)
        # The colder one tells close activations apart, and the other has more digits for ties.
        sharp, precise = (
            coldest_state(rates, self._log_rates(T, coldest), names) for coldest in (_COLDER, _COLD)
        )
        return precise if np.allclose(precise, sharp, rtol=1e-5, atol=0) else sharp

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium_shift(T_a, T_b)
        p = self.equilibrium(T_b)
        shift = self.equilibrium(T_a) - p
        shift[p.argmax()] -= shift.sum()  # the likeliest state has the largest rounding error
        return shift

    def kovacs_scale(self, T0: float, T: float) -> float:
        if self.log_weights is not None:
            return super().kovacs_scale(T0, T)
        p = np.maximum(self.equilibrium(T0), self.equilibrium(T))
        if np.count_nonzero(p) == 1:
            raise NeverCrosses(
                f"the state {self.state_names[int(p.argmax())]!r} is the stationary state at both "
                "protocol.T0 and T, as a sink is at every temperature, so there is no hump to "
                "measure; give it a way out, or use protocol.start and protocol.stages"
            )
        # Each probability is as uncertain as the rates, and a rate as its exponent.
        exponent = max(np.abs(np.log(self.rates(at).data)).max(initial=0) for at in (T0, T))
        spread = p @ np.abs(self.level_energies - self.level_energies[p.argmax()])
        if abs(self.energy_shift(T0, T)) <= 4e-15 * (1 + exponent) * spread:
            raise NeverCrosses(SAME_ENERGY)
        return super().kovacs_scale(T0, T)

    def equilibrium_slope(self, T: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium_slope(T)
        step = 1e-4 * T
        near = self.equilibrium_shift(T + step, T - step)
        far = self.equilibrium_shift(T + 2 * step, T - 2 * step)
        return (8 * near - far) / (12 * step)


def rates_or_probabilities(model: Model, T: float) -> str | None:
    """A warning if a user's matrix looks like the probabilities of one step in time."""
    if not isinstance(model, Chain) or not model._has_users_matrix:
        return None
    with np.errstate(over="ignore"):
        given = sparse.coo_array(model.transitions(T), dtype=float)
    if not (np.isfinite(given.data).all() and (given.data >= 0).all() and given.diagonal().any()):
        return None
    for axis, lines in ((1, "row"), (0, "column")):
        if np.allclose(given.sum(axis), 1, rtol=0, atol=_ROUNDED_PROBABILITIES):
            return (
                f"Each {lines} of the rates sums to 1, as the probabilities P of a Markov state "
                "model do. They were taken as rates, which is right only for a step of time that "
                "is 1 and far shorter than every lifetime. For a lag τ, give logm(P)/τ."
            )
    return None
