"""What the exact solvers need of a model: a closed form, a master equation or a quadrature."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.arrays import Array, Indices, Sparse
from kmc.core.density import GaussLegendre
from kmc.core.equilibrium import Levels, difference
from kmc.core.history import History, as_given, stand_in
from kmc.core.rounding import MAX_RATE, NEVER
from kmc.core.stationary import coldest_state, stationary_state
from kmc.errors import InputError
from kmc.kernels.call import ZERO

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """A function that remembers its latest values. It is pickled empty, since a worker gets what it
    needs with its job."""

    def __init__(self, make: Callable[..., Value], most: int) -> None:
        self._given, self.get = (make, most), lru_cache(most)(make)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given


@dataclass(frozen=True, eq=False)
class Mixing:
    """dy/dt = −(loss + redraw)·y + into·Σ gather·redraw·y, in each of some separate rows.

    `into`·`gather` is the weight of each node. Products and solves cost as much as one vector.
    """

    loss: NDArray[Any]  # [row, node]
    redraw: Array | float
    into: Array
    gather: Array

    __array_ufunc__ = None  # so that NumPy's scalars leave the operators to this class

    def __mul__(self, factor: float) -> Self:
        return replace(self, loss=self.loss * factor, redraw=self.redraw * factor)

    def __rsub__(self, shift: complex) -> Self:
        """The operator shift − W, which `solve` inverts."""
        return replace(self, loss=self.loss + shift)

    def diagonal(self) -> NDArray[Any]:
        return np.ravel(self.redraw * (self.into * self.gather - 1) - self.loss)

    def _redrawn(self, y: NDArray[Any]) -> NDArray[Any]:
        return np.outer((self.redraw * y) @ self.gather, self.into)

    def __matmul__(self, vector: Array) -> Array:
        y = vector.reshape(self.loss.shape)
        return np.ravel(self._redrawn(y) - (self.loss + self.redraw) * y)

    def solve(self, vector: NDArray[Any]) -> NDArray[Any]:
        """(−W)⁻¹ vector, by Sherman and Morrison's formula with no difference in its divisor."""
        diagonal, right = self.loss + self.redraw, vector.reshape(self.loss.shape)
        divisor = (self.loss / diagonal) @ (self.into * self.gather)
        return np.ravel((right + self._redrawn(right / diagonal) / divisor[:, None]) / diagonal)


_COLD, _COLDER = 1e-5, 1e-9  # stand for T = 0, as shares of the largest activation
SLOPE_STEP = 1e-4  # of the control's scale, where a derivative by it is a finite difference
REMEMBERED = 1000  # temperatures; a ramp passes through any number
KEPT_MATRICES = 3  # the temperatures of a hump, which its pilots ask for again and again


def central_slope(change: Callable[[float, float], Any], value: float, scale: float) -> Array:
    """The derivative at the value, to fourth order, from change(a, b) = f(a) − f(b)."""
    step = SLOPE_STEP * scale
    near, far = change(value + step, value - step), change(value + 2 * step, value - 2 * step)
    return (8 * near - far) / (12 * step)  # type: ignore[no-any-return]


def dissipation(forth: Array, back: Array) -> float:
    """Σ (J − J′)·ln(J/J′) over pairs of opposite flows."""
    flows = forth != back
    with np.errstate(divide="ignore"):
        return float((forth - back)[flows] @ (np.log(forth[flows]) - np.log(back[flows])))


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
    def is_driven(self) -> bool:
        return self.log_weights is None

    @property
    def cheap_generator(self) -> Callable[[float], Mixing] | None:
        """The generator in a form that is cheaper than a matrix, if it has one."""
        return None

    def of_member(self, model: Any) -> "MasterEquation":
        """The equation of the same model at another value of a key, over the same states."""
        return model.equations_part.master_equation()  # type: ignore[no-any-return]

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
        return self._exit_rates_at.get(T)

    @cached_property
    def _exit_rates_at(self) -> Recent[Array]:
        return Recent(lambda T: np.asarray(self.rates(T).sum(axis=1)), KEPT_MATRICES)

    def _energetic_rates(self, T: float) -> Array:
        rates, energies = self.rates(T).tocoo(), self.level_energies
        changing = rates.data * (energies[rates.row] != energies[rates.col])
        return np.asarray(np.bincount(rates.row, changing, len(energies)), float)

    def entropy_production(self, p: Array, T: float) -> float:
        """Schnakenberg's, for those probabilities of the states."""
        rates, back = self._both_ways_at.get(T)
        return dissipation(p[rates.row] * rates.data, p[rates.col] * back)

    @cached_property
    def _both_ways_at(self) -> Recent[tuple[Sparse, Array]]:
        """The rates to later states as a COO array, and those back. Either may be 0."""

        def pairs(T: float) -> tuple[Sparse, Array]:
            both = sparse.triu((rates := self.rates(T)) + 1j * rates.T, format="coo")
            return sparse.coo_array((both.data.real, both.coords), both.shape), both.data.imag

        return Recent(pairs, 1)

    @cached_property
    def _stationary(self) -> Recent[Array]:
        return Recent(self._stationary_state, REMEMBERED)

    def equilibrium(self, T: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium(T)
        return self._stationary.get(stand_in(T)).copy()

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

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium_shift(T_a, T_b)
        return difference(self.equilibrium(T_a), self.equilibrium(T_b))

    def equilibrium_slope(self, T: float) -> Array:
        if self.log_weights is not None:
            return super().equilibrium_slope(T)
        return central_slope(self.equilibrium_shift, T, T)


class Distribution(ABC):
    """The states behind the coordinates of a closed form. It has what their levels would."""

    level_values: Array
    level_labels: Mapping[str, Array]

    @abstractmethod
    def equilibrium(self, T: float) -> Array: ...

    @abstractmethod
    def change(self, vector: Array) -> Array:
        """That of the states' probabilities, when the coordinates change by the vector."""

    @abstractmethod
    def entropy_production(self, p: Array, T: float) -> float: ...


class ClosedForm(ABC):
    """Linear equations that the energy obeys, in coordinates where nothing cancels."""

    @property
    @abstractmethod
    def energy(self) -> Array:
        """The energy per unit of each coordinate."""

    @property
    def quantities(self) -> Array:
        """A row like `energy` for that, and for each listed observable."""
        return self.energy[None]

    @abstractmethod
    def equilibrium(self, T: float) -> Array:
        """Its coordinates."""

    def shift_from(self, other: Self, T: float) -> Array:
        """Its equilibrium minus that of a form with the same coordinates."""
        return self.equilibrium(T) - other.equilibrium(T)

    @abstractmethod
    def modes(self, T: float) -> tuple[Array, Any]:
        """Decay rates, and a matrix of orthonormal modes (None if the coordinates are modes)."""

    @abstractmethod
    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        """Equilibrium at T_a minus equilibrium at T_b."""

    @abstractmethod
    def equilibrium_slope(self, T: float) -> Array:
        """The derivative of the equilibrium with respect to T."""

    @property
    def distribution(self) -> Distribution | None:
        """If the coordinates fix the probability of every state."""
        return None

    @property
    def cheap_generator(self) -> Callable[[float], Mixing] | None:
        """The generator in a form that is cheaper than a matrix, if it has one."""
        return None


@dataclass(frozen=True)
class Equations:
    """A model may have any of the three, or none."""

    closed_form: ClosedForm | None = None
    # It gives a chain with the model's statistics, or None if that is too large to write down.
    master_equation: Callable[[], MasterEquation | None] = lambda: None
    # For a density: equations on the nodes of that rule, which hold through that history, or None
    # if they would need too many nodes.
    quadrature: Callable[[History, GaussLegendre], "Equations | None"] | None = None
    why_no_master_equation: str = "it has too many states"
    attempt_rate: float = 1.0  # the scale of the times that a quadrature must reach
    starts_stationary: bool = True  # whether the equilibrium at T = ∞ is stationary there
