"""What every solver offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from kmc.arrays import Array, Sparse
from kmc.core.conditions import Condition, States
from kmc.core.control import Axis
from kmc.core.equations import ClosedForm, MasterEquation, Mixing
from kmc.core.stationary import factorisable
from kmc.kernels.call import ZERO

EPSILON = float(np.finfo(float).eps)
BY_QUADRATURE = " on a quadrature"
_LOG_STEP = 1 / 256
_ROUNDINGS = 16 * EPSILON  # of a stationary probability, relative to itself

# A signed measure in the solver's own coordinates and arithmetic.
Vector: TypeAlias = Any
Chains: TypeAlias = States[MasterEquation]
Prepared = TypeVar("Prepared")


class OutOfReach(Exception):
    """This solver cannot handle the problem. Another may."""


class TooLarge(OutOfReach):
    """No solver can, as is normal for a model of its size."""


@contextmanager
def within_float64() -> Iterator[None]:
    """A solver whose numbers overflow has met its limit, and hands over to the next."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as failure:
        raise OutOfReach("it is too stiff: its numbers overflow float64") from failure


class Relaxation(ABC):
    """One vector, evolving in one condition. Times are arrays."""

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """A time before which little happens, and one after which nothing does."""

    @property
    def onset(self) -> float:
        return self.span[0]

    def horizons(self) -> Iterator[float]:
        """Ever later times up to the end of the span, for a method that pays for each."""
        yield self.span[1]

    @abstractmethod
    def energy(self, times: Array) -> Array: ...

    @abstractmethod
    def vector(self, time: float) -> Vector: ...

    @abstractmethod
    def noise(self, time: float) -> float:
        """The method's error in the energy, which later stages inherit."""

    def energy_change(self, times: Array) -> Array:
        """energy(times) − energy(0)"""
        values = self.energy(np.append(0.0, times))
        return np.asarray(values[1:] - values[0])

    def vector_change(self, time: float) -> Vector:
        return self.vector(time) - self.vector(0.0)

    def log_slope(self, times: Array) -> Array:
        """dE/d ln t. Differences stay accurate where applying a stiff generator would not."""
        stencil = np.outer(times, 1 + _LOG_STEP * np.array([-3, -2, -1, 1, 2, 3]))
        values = self.energy(stencil.ravel()).reshape(stencil.shape)
        return np.asarray(values @ np.array([-1, 9, -45, 45, -9, 1]) / (60 * _LOG_STEP))

    def rounding(self, time: float, of: str) -> float:
        """The error that evaluating "energy", "energy_change" or "log_slope" adds to the noise."""
        return 4 * self.noise(time) if of == "log_slope" else 0.0

    def measure(self, quantities: Array, times: Array) -> Array:
        """quantities @ vector(time), as [quantity, time]."""
        return np.transpose([quantities @ self.vector(time) for time in times])


class Solver(ABC, Generic[Prepared]):
    """One method of solving the models of one family."""

    method: ClassVar[str]
    gives_modes: ClassVar[bool] = False  # whether `relax` returns a sum of exponentials

    def __init__(self, states: States[MasterEquation | ClosedForm]) -> None:
        self.states = states
        self.coarser: Solver[Prepared] | None = None  # if it stands on a quadrature
        # Not an lru_cache of the method, which would refer back to it and so outlive its use.
        self._prepared: dict[Condition, Prepared] = {}
        self._failures: dict[Condition, str] = {}

    def at(self, held: Condition) -> Prepared:
        """A failure is as expensive as a success, so it is kept too."""
        if held in self._failures:
            raise OutOfReach(self._failures[held])
        try:
            found = self._prepared.pop(held) if held in self._prepared else self.prepare(held)
        except OutOfReach as reason:
            self._failures[held] = str(reason)
            raise
        self._prepared = dict([*self._prepared.items(), (held, found)][-2:])
        return found

    @abstractmethod
    def prepare(self, held: Condition) -> Prepared:
        """The expensive part, which `at` keeps for the two latest conditions."""

    @abstractmethod
    def relax(self, held: Condition, vector: Vector) -> Relaxation: ...

    @abstractmethod
    def energy(self, vector: Vector) -> Any:
        """The energy of a vector whose entries sum to zero, in the solver's arithmetic."""

    def shift(self, a: Condition, b: Condition) -> Vector:
        """Equilibrium in a minus equilibrium in b."""
        return self.states.shift(a, b)

    def slope(self, axis: Axis, value: float) -> Vector:
        """The derivative of the equilibrium along the axis."""
        return axis.slope(self.states, value)

    def generator(self, held: Condition) -> Sparse:
        """W in dp/dt = W p, which a ramp needs."""
        raise OutOfReach("its solver cannot follow a ramp")

    def dense_generator(self, held: Condition) -> Array:
        return np.asarray(self.generator(held).toarray())

    @property
    def has_mixing(self) -> bool:
        """Whether the generator has a form that is cheaper than a matrix."""
        return self.states.last.cheap_generator is not None

    def mixing(self, held: Condition) -> Mixing:
        cheap = self.states.of(held).cheap_generator
        assert cheap
        return cheap(held.T)

    def factorises(self, held: Condition) -> bool:
        """Whether sparse LU is the way to solve with the generator."""
        return False

    def magnitude(self, vector: Vector) -> float:
        return float(np.abs(vector).max())

    def shift_error(self, held: Condition) -> float:
        """The absolute error in the energy of a shift near there."""
        return 0.0

    def arithmetic(self) -> AbstractContextManager[Any]:
        """The context in which vectors may be added and scaled."""
        return nullcontext()

    def perturbed(self) -> "Solver[Prepared] | None":
        """A twin with rougher inputs, if the error is to be measured by comparing with one."""
        return self.coarser

    @property
    def name(self) -> str:
        return self.method + BY_QUADRATURE if self.coarser else self.method


class ChainSolver(Solver[Prepared]):
    """Works in float64 on the probabilities of a chain's states."""

    def __init__(self, chains: Chains, values: Array | None = None) -> None:
        """With `values` for the states, it follows those in place of the energy."""
        super().__init__(chains)
        values = chains.last.level_energies_for_differences if values is None else values
        self.chains, self.energies = chains, values - values.min()

    def rates(self, held: Condition) -> Sparse:
        return self.chains.of(held).rates(held.T)

    def generator(self, held: Condition) -> Sparse:
        rates = self.rates(held)
        return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsr()

    def dense_generator(self, held: Condition) -> Array:
        """Without the checks of `rates`, which take ten times as long."""
        with np.errstate(over="ignore"):
            given = self.chains.of(held).transitions(held.T)
        rates = np.array(given.toarray() if sparse.issparse(given) else given, float)
        np.fill_diagonal(rates, 0)
        return np.asarray(rates.T - np.diag(rates.sum(axis=1)))

    def factorises(self, held: Condition) -> bool:
        return not self.chains.last.fills_in and factorisable(self.rates(held))

    def energy(self, vector: Array) -> float:
        return float(self.energies @ vector)

    def shift_error(self, held: Condition) -> float:
        """Under a key, a probability also inherits the rounding of its exponent."""
        if self.chains.has_precise_shifts():
            return 0.0
        chain, is_rounded = self.chains.of(held), bool(held.family.key) and held.T != ZERO
        exponents = is_rounded * np.abs(chain.level_energies_for_differences) * chain.sites / held.T
        roundings = np.minimum(_ROUNDINGS * (1 + exponents / 8), 1)
        return float(np.sum(self.energies * (roundings * chain.equilibrium(held.T))))
