"""A master equation over a finite list of states."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.arrays import Array, Indices, Sparse
from kmc.control import TEMPERATURE, Control, as_given, stand_in, steppable
from kmc.errors import InputError, NeverCrosses
from kmc.kernels.schedule import ZERO, Schedule
from kmc.models.continuous.mixing import Mixing
from kmc.models.parts.levels import SAME_ENERGY, Levels
from kmc.models.rounding import MAX_RATE, NEVER
from kmc.models.stationary import coldest_state, stationary_state
from kmc.recent import Recent

_COLD, _COLDER = 1e-5, 1e-9  # stand for T = 0, as shares of the largest activation
SLOPE_STEP = 1e-4  # of the control's scale, where a derivative by it is a finite difference
ROUNDINGS = 16 * float(np.finfo(float).eps)  # of a stationary probability, relative to itself
REMEMBERED = 1000  # temperatures; a ramp passes through any number
KEPT_MATRICES = 3  # the temperatures of a hump, which its pilots ask for again and again


def _is_transposed_generator(matrix: Sparse) -> bool:
    if not np.isfinite(matrix.data).all() or not (matrix.diagonal() < 0).any():
        return False
    columns, rows = (
        (np.abs(matrix.sum(axis)) <= 1e-9 * abs(matrix).sum(axis)).all() for axis in (0, 1)
    )
    return bool(columns and not rows)


class MasterEquation(Levels):
    """Each level is a state. Without `log_weights`, its stationary state is its equilibrium."""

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
    def control_part(self) -> Control:
        return TEMPERATURE

    @property
    def is_driven(self) -> bool:
        return self.log_weights is None

    @property
    def cheap_generator(self) -> Callable[[float], Mixing] | None:
        """The generator in a form that is cheaper than a matrix, if it has one."""
        return None

    def held_at(self, T: float) -> tuple["MasterEquation", float]:
        """The ordinary equation and the temperature that a value of the control stands for."""
        return self, T

    def along(self, schedule: Schedule) -> tuple["MasterEquation", Schedule]:
        """The equation and the schedule in the one thing that a ramp moves."""
        return self, schedule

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

    def _log_rates(self, T: float, coldest: float) -> Sparse | None:
        """As a COO array, if they are known better than from the rates."""
        return None

    def configurations(self, levels: Indices, source: np.random.Generator) -> NDArray[Any]:
        return levels

    def exit_rates(self, T: float) -> Array:
        return self._exit_rates_at.get(T, lambda: np.asarray(self.rates(T).sum(axis=1)))

    @cached_property
    def _exit_rates_at(self) -> Recent[Array]:
        return Recent(KEPT_MATRICES)

    def _energetic_rates(self, T: float) -> Array:
        rates, energies = self.rates(T).tocoo(), self.level_energies
        changing = rates.data * (energies[rates.row] != energies[rates.col])
        return np.asarray(np.bincount(rates.row, changing, len(energies)), float)

    @cached_property
    def _stationary(self) -> Recent[Array]:
        return Recent(REMEMBERED)

    def equilibrium(self, T: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium(T)
        T = stand_in(T)
        return self._stationary.get(T, lambda: self._stationary_state(T)).copy()

    def _stationary_state(self, T: float) -> Array:
        rates, names = self.rates(T), self.state_names
        if T != ZERO:
            return stationary_state(rates, self._log_rates(T, _COLDER), names)
        # The colder one tells close activations apart, and the other has more digits for ties.
        sharp, precise = (
            coldest_state(rates, self._log_rates(T, coldest), names) for coldest in (_COLDER, _COLD)
        )
        return precise if np.allclose(precise, sharp, rtol=1e-5, atol=0) else sharp

    def equilibrium_within_components(self, T: float) -> tuple[Indices, Array]:
        """Each state's group of the `components`, and its probability within that group."""
        groups, energies = self.components, self.level_energies_for_differences
        if groups is None:
            return np.zeros(len(energies), np.int64), self.equilibrium(T)
        assert self.log_weights is not None
        lowest = np.full(groups.max() + 1, np.inf)
        np.minimum.at(lowest, groups, energies)
        heights = (energies - lowest[groups]) * self.sites
        weights = np.exp(self.log_weights - heights / stand_in(T))
        return groups, np.asarray(weights / np.bincount(groups, weights)[groups])

    def states_allowed(self, hottest: float) -> NDArray[np.bool_]:
        """Those that some equilibrium up to that temperature holds, unlike one with a hard core."""
        energies = self.level_energies_for_differences
        if self.log_weights is None or not np.isfinite(self.log_weights).all():
            return np.ones(len(energies), bool)
        lowest = energies.argmin()
        entropies = self.log_weights - self.log_weights[lowest]
        return np.asarray((energies - energies[lowest]) * self.sites / hottest - entropies < NEVER)

    def without_forbidden(self, hottest: float, values: Array | None = None) -> Array:
        """The states' values, by default their energies. A state that is not allowed gets the
        lowest of the others. Its own would only inflate the solvers' estimates of their errors."""
        values = self.level_energies_for_differences if values is None else values
        is_allowed = self.states_allowed(hottest)
        return np.asarray(np.where(is_allowed, values, values[is_allowed].min()))

    def shift_rounding(self, T: float) -> Array | float:
        """The error in each state's `equilibrium_shift` near T."""
        return 0.0 if self.log_weights is not None else ROUNDINGS * self.equilibrium(T)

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
        step = SLOPE_STEP * steppable(self.control_part).scale(T)
        near = self.equilibrium_shift(T + step, T - step)
        far = self.equilibrium_shift(T + 2 * step, T - 2 * step)
        return (8 * near - far) / (12 * step)
