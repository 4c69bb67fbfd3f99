"""What the sampler needs to know about a model, and nothing more.

Three further abilities are optional: a known equilibrium (`levels.Levelled`), an exact solution
(`solvable`), and single steps (`paths.Stepwise`).
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from kmc.arrays import Array
from kmc.kernels.leg import Leg
from kmc.protocol import History

# Products of two rates must stay finite.
MAX_RATE = 1e150

# Draws so many configurations, along the first axis.
Starts: TypeAlias = Callable[[np.random.Generator, int], NDArray[Any]]
# Carries configurations through one leg in place, and returns the number of events. It records
# their energies, or their levels if the model has those.
Dynamics: TypeAlias = Callable[[NDArray[Any], Leg], int]


class Model(ABC):
    """A Markov process whose rates depend on the temperature. Models are immutable."""

    kind: ClassVar[str]
    table: ClassVar[str] = "model"
    lanes: ClassVar[int] = 1  # trajectories that the kernel advances at once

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

    @abstractmethod
    def starts_of(self, history: History) -> Starts:
        """The configurations at time 0. Refuses a beginning that the model cannot prepare."""

    @abstractmethod
    def dynamics(self, T: float) -> Dynamics: ...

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
        """The [model] table of a run file."""
        own = self.model_dump(mode="json", exclude_none=True) if isinstance(self, BaseModel) else {}
        return {"kind": self.kind, **own}

    def fingerprint(self, temperatures: list[float]) -> str:
        """Equal for two models only if they are the same physics at these temperatures."""
        return hashlib.sha256(json.dumps(self.describe(), sort_keys=True).encode()).hexdigest()
