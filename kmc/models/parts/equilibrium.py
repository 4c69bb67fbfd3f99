"""A model's equilibrium: listed, given by a formula, or left to simulation."""

from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.history import History, as_given
from kmc.kernels.schedule import INFINITE
from kmc.models.parts.levels import NO_NAMED_STATES, Levels, Starts

OtherModel = TypeVar("OtherModel", covariant=True)


class FiniteSize(NamedTuple):
    """Below T, a model differs from the infinite one that it stands for."""

    T: float
    cause: str
    otherwise: str = ""  # what there is to do, besides making it larger


class Equilibrium(Generic[OtherModel]):
    """With `levels` it is known at every temperature. Without them a subclass says how to `draw`
    random configurations and gives a `rough_rate`, and a run simulates the rest. It may know more
    than that, such as a formula for the energy."""

    # Whether it is the stationary state that is reached from the model's `initial`. Unless it is
    # listed, it is then simulated from there, and not from an extreme of temperature.
    has_own_start = False

    def __init__(
        self, sites: int = 1, levels: Levels | None = None, finite_size: FiniteSize | None = None
    ) -> None:
        self.sites, self._levels, self.finite_size = sites, levels, finite_size

    @property
    def levels(self) -> Levels | None:
        return self._levels

    def require(self, T: float) -> None:
        """Refuses a temperature at which there is no equilibrium."""
        if self.levels is not None:
            self.levels.require_equilibrium(T)

    def known_energy(self, T: float) -> float | None:
        """The mean energy, if a list or a formula gives it."""
        return None if self.levels is None else self.levels.equilibrium_energy(T)

    # Drawing from it.

    def can_draw(self, T: float) -> bool:
        """Whether a run can begin there without simulating first."""
        return self.levels is not None or T == INFINITE

    def draw(self, T: float, source: np.random.Generator, count: int) -> NDArray[Any]:
        """So many configurations along the first axis, at a temperature where it `can_draw`."""
        raise NotImplementedError

    def starts_of(self, history: History) -> Starts:
        """What draws the configurations at time 0. Refuses a beginning that cannot be prepared."""
        if self.levels is not None:
            return self.levels.starts_among(self.levels.beginning_of(history))
        if history.T0 is None:
            raise InputError(NO_NAMED_STATES)
        if not self.can_draw(history.T0):
            raise InputError(
                f"this model's equilibrium at T0 = {as_given(history.T0):g} cannot be drawn "
                "directly; start from T0 = inf, with a first stage at that temperature"
            )
        return partial(self.draw, history.T0)

    @property
    def draw_work(self) -> float:
        """The cost of a first configuration where a user's code draws it, in events of the
        two-level system."""
        return 0.0

    @property
    def extent(self) -> str:
        """A digest of which configurations it holds, where a key could change that."""
        return ""

    # Simulating it.

    @property
    def low_state(self) -> NDArray[Any] | None:
        """One configuration that is as low in energy as can be found."""
        return None

    def orders_at(self, T: float) -> bool:
        """Whether it is reached sooner from the ground state than from disorder."""
        return False

    def quicker_model(self, T: float) -> OtherModel | None:
        """Another model with the same configurations and equilibrium, which it reaches sooner."""
        return None

    def hindrance(self, T: float) -> str | None:
        """Why the dynamics may never reach it, as a clause."""
        return None

    # Estimates, by which a run chooses its times and its method. Rough ones will do.

    def rough_rate(self, T: float) -> float:
        """The jumps per unit time, where there are no levels."""
        raise NotImplementedError

    def expected_rate(self, T: float, history: History) -> float:
        """The jumps per unit time in the history's stages at T."""
        return self.rough_rate(T) if self.levels is None else self.levels.expected_rate(T, history)

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        """The highest rates of one site in any state that matters to the history: of all its jumps,
        and of those that change the energy."""
        if self.levels is not None:
            return self.levels.fastest_rates(T, history)
        rate = self.rough_rate(T) / self.sites
        return rate, rate

    @property
    def rough_variance(self) -> float:
        """The variance of the energy, where there are no levels."""
        return 1 / self.sites

    def expected_variance(self, history: History) -> float:
        """The variance of one trajectory's energy."""
        if self.levels is None:
            return self.rough_variance
        return self.levels.expected_variance(history)

    def origin_of(self, history: History) -> Array:
        """A value near that of the energy, and of each listed observable. Samples are deviations
        from these, so that a tiny signal keeps its digits."""
        return np.zeros(1) if self.levels is None else self.levels.origin_of(history)
