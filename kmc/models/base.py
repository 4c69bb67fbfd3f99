"""What the sampler needs to know about a model, and nothing more.

Three further abilities are optional: a known equilibrium (`levels.Levelled`), an exact solution
(`solvable`), and single steps (`paths.Stepwise`).
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.fields import is_built_in
from kmc.kernels.leg import Leg
from kmc.kernels.streams import Stream
from kmc.models.rounding import Scales
from kmc.protocol import Course, History
from kmc.recording.batches import Batch
from kmc.written import written_fields

# Products of two rates must stay finite.
MAX_RATE = 1e150

# Draws so many configurations, along the first axis.
Starts: TypeAlias = Callable[[np.random.Generator, int], NDArray[Any]]
# Carries configurations through one leg in place, and returns the number of events.
Dynamics: TypeAlias = Callable[[NDArray[Any], Leg], int]


@dataclass(frozen=True)
class Randomness:
    """The randomness of one block, and the switch that stops its kernels."""

    source: np.random.Generator
    stream: Stream
    limit: Indices


class FiniteSize(NamedTuple):
    """Below T, a model differs from the infinite one that it stands for."""

    T: float
    cause: str
    otherwise: str = ""  # what there is to do, besides making it larger


class Bundles(Protocol):
    """A second kernel, which carries many replicas at once. They share a clock, so only whole
    bundles are independent."""

    @property
    def width(self) -> int: ...

    @property
    def attempt_rate(self) -> float:
        """Steps of the kernel per unit time."""

    @property
    def site_rate(self) -> float:
        """Attempts per unit time at any one move of one site."""

    @property
    def attempt_work(self) -> float:
        """Of one step for a whole bundle, in events of the two-level system."""

    @property
    def start_work(self) -> float:
        """Likewise, of drawing a bundle."""

    def rough_change(self, cold: Array, hot: Array) -> Array:
        """How far the energy has to go between those temperatures; an estimate will do."""

    def start(self, origin: float | NDArray[Any], replicas: int, randomness: Randomness) -> Any:
        """A state that has a `copy`: in equilibrium at a temperature, or in one configuration."""

    def sibling(self, state: Any, origin: float, randomness: Randomness) -> Any:
        """As `start`, with the couplings of that state."""

    def batch(self, state: Any) -> Batch:
        """Its replicas, to be measured."""

    def dynamics(self, course: Course) -> Callable[[Any, Leg, np.random.Generator], int]:
        """It records the mean energy of the replicas."""


class Model(ABC):
    """A Markov process whose rates depend on the temperature. Models are immutable."""

    kind: ClassVar[str]
    table: ClassVar[str] = "model"
    lanes: ClassVar[int] = 1  # trajectories that the kernel advances at once
    records_levels: ClassVar[bool] = False  # whether `dynamics` records those, and not energies

    @property
    def sites(self) -> int:
        """Energies are reported per site, and a configuration holds one number for each."""
        return 1

    @property
    def observable_names(self) -> tuple[str, ...]:
        """The quantities that are recorded after the energy."""
        return ()

    @property
    @abstractmethod
    def event_cost(self) -> float:
        """The work of one event, in units of one event of the two-level system."""

    @property
    def event_size(self) -> float:
        """The most that one event can change the energy as it is reported."""
        return np.inf

    def event_size_up_to(self, T: float) -> float:
        """The same, of the events that can happen at T or below."""
        return self.event_size

    @property
    def scales_of_terms(self) -> Scales:
        """Of the terms that a kernel adds up to the energy. By default there is only one."""
        return Scales(1.0, 1.0)

    @property
    def most_changed(self) -> int:
        """The most sites that one event changes."""
        return 1

    def rare_steps(self, history: History) -> Array:
        """[quantity]: how much a rare event may change one trajectory; 0 where nothing rare stands
        apart from what is common."""
        return np.array([self.event_size if self.event_size < np.inf else 0.0])

    @abstractmethod
    def starts_of(self, history: History) -> Starts:
        """The configurations at time 0. Refuses a beginning that the model cannot prepare."""

    @abstractmethod
    def dynamics(self, T: float) -> Dynamics: ...

    def ramp(self, course: Course) -> Dynamics:
        """As `dynamics`, for a leg that is the whole course."""
        raise InputError(f"a {self.kind} model has no kernel for ramps; give each stage a duration")

    def replica_bundles(self) -> Bundles | None:
        return None

    def why_without_bundles(self) -> str:
        """Where there are no `replica_bundles`: a clause whose subject is their kernel."""
        return "needs a lattice or a graph of spins"

    def known_energy(self, T: float) -> float | None:
        """The equilibrium energy, if a formula gives it."""
        return None

    def draws_equilibrium(self, T: float) -> bool:
        """Whether `starts_of` can begin there, without simulating."""
        return True

    @property
    def low_state(self) -> NDArray[Any] | None:
        """One configuration that is as low in energy as can be found."""
        return None

    def validate_at(self, temperatures: list[float]) -> None:
        """Refuses a definition that the kernels or the solvers would not follow."""
        return

    def redefined(self, *names: str) -> list[str]:
        """Those of the members that a user's subclass defines. Whatever has the built-in ones
        coded into it, as a kernel or a closed form may, must then stand aside."""
        owners = {
            name: c for c in reversed(type(self).__mro__) for name in names if name in vars(c)
        }
        return [name for name, owner in owners.items() if not is_built_in(owner)]

    def require_equilibrium(self, T: float) -> None:
        """Refuses a temperature at which there is none."""
        return

    def finite_size(self) -> FiniteSize | None:
        return None

    def cautions(self) -> list[str]:
        """What a user should know of the settings."""
        return []

    def hindrance(self, T: float) -> str | None:
        """Why the dynamics may never reach the equilibrium at T, as a clause."""
        return None

    def equilibrating(self, T: float) -> "Model":
        """One with the same configurations and the same equilibrium, which it reaches sooner."""
        return self

    def portable(self) -> "Model":
        """One that simulates the same, in a process that lacks the user's code."""
        return self

    def orders_at(self, T: float) -> bool:
        """Whether equilibrium is reached sooner from the ground state than from disorder."""
        return False

    @property
    def energy_unit(self) -> float:
        """The temperature above which nothing is slow."""
        return 1.0

    @abstractmethod
    def expected_rate(self, T: float, history: History) -> float:
        """Jumps per unit time in the history's stages at T; an estimate will do."""

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        """Of one site, in any state that matters to the history: of all its jumps, and of those
        that change the energy. Estimates will do."""
        rate = self.expected_rate(T, history) / self.sites
        return rate, rate

    def expected_variance(self, history: History) -> float:
        """Of one trajectory's energy; an estimate will do."""
        return 1 / self.sites

    def origin_of(self, history: History) -> Array:
        """For each quantity, a value near its own. Samples are deviations from these, so that a
        tiny signal keeps its digits."""
        return np.zeros(1 + len(self.observable_names))

    def describe(self) -> dict[str, Any]:
        """The [model] table of a run file. That of a user's class has every field."""
        if is_built_in(type(self)) or not isinstance(self, BaseModel):
            return self._in_brief()
        return {"kind": kind_of(type(self)), **written_fields(self)}

    def _in_brief(self) -> dict[str, Any]:
        """The table without what a built-in kind can leave unsaid. Stored fingerprints rest on it,
        so it must not change."""
        own = self.model_dump(mode="json", exclude_none=True) if isinstance(self, BaseModel) else {}
        return {"kind": kind_of(type(self)), **own}

    def fingerprint(self, temperatures: list[float]) -> str:
        """Equal for two built-in models only if they are the same physics at these temperatures.
        It does not see all that a user's class may define; `defining_numbers` does."""
        try:
            table = self._in_brief()
        except PydanticSerializationError:  # a field holds an array, or a function
            table = self.describe()
        return hashlib.sha256(json.dumps(table, sort_keys=True).encode()).hexdigest()

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        """All that the kernels, the solvers and the measures take from the model at these
        temperatures, as arrays and plain values."""
        return [self.fingerprint(temperatures)]


def kind_of(cls: type) -> str:
    """Its name in run files: by default the class's, in lower case."""
    return str(getattr(cls, "kind", cls.__name__.lower()))
