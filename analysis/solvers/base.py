"""What every solver offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from kmc.arrays import Array, Sparse
from kmc.control import Control
from kmc.kernels.schedule import Schedule
from kmc.models.continuous.mixing import Mixing
from kmc.models.parts.master_equation import MasterEquation
from kmc.models.stationary import factorisable

EPSILON = float(np.finfo(float).eps)
BY_QUADRATURE = " on a quadrature"
_LOG_STEP = 1 / 256

# A signed measure in the solver's own coordinates and arithmetic.
Vector: TypeAlias = Any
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
    """One vector, evolving at one temperature. Times are arrays."""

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
    """One method of solving one model."""

    method: ClassVar[str]
    gives_modes: ClassVar[bool] = False  # whether `relax` returns a sum of exponentials

    def __init__(self, control: Control) -> None:
        self.control = control
        self.coarser: Solver[Prepared] | None = None  # if it stands on a quadrature
        self._prepared: Callable[[float], Prepared] = lru_cache(maxsize=2)(self.prepare)
        self._failures: dict[float, str] = {}

    def at(self, T: float) -> Prepared:
        """A failure is as expensive as a success, so it is kept too."""
        if T in self._failures:
            raise OutOfReach(self._failures[T])
        try:
            return self._prepared(T)
        except OutOfReach as reason:
            self._failures[T] = str(reason)
            raise

    @abstractmethod
    def prepare(self, T: float) -> Prepared:
        """The expensive part, which `at` keeps for the two latest temperatures."""

    @abstractmethod
    def relax(self, T: float, vector: Vector) -> Relaxation: ...

    @abstractmethod
    def shift(self, T_a: float, T_b: float) -> Vector:
        """Equilibrium at T_a minus equilibrium at T_b."""

    @abstractmethod
    def slope(self, T: float) -> Vector:
        """The derivative of the equilibrium with respect to T."""

    @abstractmethod
    def energy(self, vector: Vector) -> Any:
        """The energy of a vector whose entries sum to zero, in the solver's arithmetic."""

    def along(self, schedule: Schedule) -> tuple["Solver[Any]", Schedule]:
        """A solver for the generators of a ramp, and its schedule in the one thing that moves."""
        return self, schedule

    def generator(self, T: float) -> Sparse:
        """W in dp/dt = W p, which a ramp needs."""
        raise OutOfReach("its solver cannot follow a ramp")

    def dense_generator(self, T: float) -> Array:
        return np.asarray(self.generator(T).toarray())

    @property
    def mixing(self) -> Callable[[float], Mixing] | None:
        """The generator in a cheaper form, if it has that."""
        return None

    def factorises(self, T: float) -> bool:
        """Whether sparse LU is the way to solve with the generator."""
        return False

    def magnitude(self, vector: Vector) -> float:
        return float(np.abs(vector).max())

    def shift_error(self, T: float) -> float:
        """The absolute error in the energy of a shift near T."""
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

    def __init__(self, chain: MasterEquation, values: Array | None = None) -> None:
        """With `values` for the states, it follows those in place of the energy."""
        super().__init__(chain.control_part)
        values = chain.level_energies_for_differences if values is None else values
        self.chain, self.energies = chain, values - values.min()

    def along(self, schedule: Schedule) -> tuple["Solver[Any]", Schedule]:
        chain, own = self.chain.along(schedule)
        return self if chain is self.chain else _Generators(chain, self.energies), own

    def generator(self, T: float) -> Sparse:
        rates = self.chain.rates(T)
        return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsr()

    def dense_generator(self, T: float) -> Array:
        """Without the checks of `rates`, which take ten times as long."""
        with np.errstate(over="ignore"):
            given = self.chain.transitions(T)
        rates = np.array(given.toarray() if sparse.issparse(given) else given, float)
        np.fill_diagonal(rates, 0)
        return np.asarray(rates.T - np.diag(rates.sum(axis=1)))

    @property
    def mixing(self) -> Callable[[float], Mixing] | None:
        return self.chain.cheap_generator

    def factorises(self, T: float) -> bool:
        return not self.chain.fills_in and factorisable(self.chain.rates(T))

    def shift(self, T_a: float, T_b: float) -> Array:
        return self.chain.equilibrium_shift(T_a, T_b)

    def slope(self, T: float) -> Array:
        return self.chain.equilibrium_slope(T)

    def energy(self, vector: Array) -> float:
        return float(self.energies @ vector)

    def shift_error(self, T: float) -> float:
        return float(np.sum(self.energies * self.chain.shift_rounding(T)))


class _Generators(ChainSolver[None]):
    """All that a ramp needs of a chain."""

    def prepare(self, T: float) -> None:
        return None

    def relax(self, T: float, vector: Vector) -> Relaxation:
        raise OutOfReach("it only follows ramps")
