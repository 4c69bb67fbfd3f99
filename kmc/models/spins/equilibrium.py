"""What the equilibria of all systems of spins share."""

import math
from abc import ABC, abstractmethod

import numpy as np

from kmc.errors import InputError
from kmc.kernels.multispin import Flat
from kmc.kernels.schedule import INFINITE
from kmc.models.base import Model
from kmc.models.parts.equilibrium import Equilibrium, FiniteSize
from kmc.models.parts.kernels import Randomness
from kmc.models.parts.levels import Levels, Starts
from kmc.models.spins.kernels import SpinKernels

_QUENCH_ATTEMPTS = 20.0  # of each site, before its activity is measured
_QUENCHED_SITES = 500  # in all the systems of that quench together, at least


class SpinEquilibrium(Equilibrium[Model], ABC):
    def __init__(self, sites: int, finite_size: FiniteSize | None = None) -> None:
        super().__init__(sites, finite_size=finite_size)
        self._activity: dict[float, float] = {}

    @property
    @abstractmethod
    def _kernels(self) -> SpinKernels: ...

    @property
    @abstractmethod
    def _why_unlisted(self) -> str:
        """A refusal, for a system that has no levels."""

    @abstractmethod
    def draw_words(self, T: float, randomness: Randomness) -> Flat:
        """A draw like that of `draw`, for a bundle that holds a replica in each bit."""

    @property
    def required_levels(self) -> Levels:
        if self.levels is None:
            raise InputError(self._why_unlisted)
        return self.levels

    def listed_starts(self, T: float) -> Starts:
        """What draws configurations from the levels."""
        levels = self.required_levels
        return levels.starts_among(levels.equilibrium(T))

    def energy_variance(self, T: float) -> float:
        return self.required_levels.energy_variance(T)

    def quenched_rate(self, T: float) -> float:
        """The jumps per unit time, some time after a quench from infinite temperature."""
        if T not in self._activity:
            source, kernels = np.random.default_rng(0), self._kernels
            states = self.draw(INFINITE, source, math.ceil(_QUENCHED_SITES / self.sites))
            _, later = (kernels.relax(states, T, source, _QUENCH_ATTEMPTS) for _ in range(2))
            self._activity[T] = later / _QUENCH_ATTEMPTS * kernels.attempts_at(T) / len(states)
        return self._activity[T]
