"""The rate of a move on a lattice or a graph. The solvers and the kernels all take it from here."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import ZERO, Schedule
from kmc.kernels.jit import formula, inline


class Graph(NamedTuple):
    """The links of spin i are first[i] to first[i + 1]. Each leads to a spin that feels it."""

    first: NDArray[np.uint32]  # [site]
    target: NDArray[np.uint32]  # [link]
    bond: NDArray[np.uint32]  # [link]: whose coupling it has


class Kinetics(NamedTuple):
    """The kinetics of moves that each happen at rate · exp(−barrier/T) · the chance of its rise."""

    rates: NDArray[np.float64]
    barriers: NDArray[np.float64]
    rises: NDArray[np.float64]  # of the energy
    metropolis: bool
    # Where a ramp moves a key of the model: [move, 2, power], polynomials for the rate and the rise
    # in a time that runs from −1 to 1. `rates` is then an upper bound, and `rises` a lower one.
    drift: NDArray[np.float64] = np.empty((0, 2, 0))

    @property
    def drifts(self) -> bool:
        return bool(self.drift.size)

    def at(self, T: float) -> NDArray[np.float64]:
        return np.asarray(rate_at(self, slice(None), 1 / T))

    def fastest(self, T_a: float, T_b: float) -> NDArray[np.float64]:
        """Rates that are not exceeded between two temperatures."""
        chances = (flip_chance(self.metropolis, self.rises / T) for T in (T_a, T_b))
        return np.asarray(
            self.rates * np.exp(-self.barriers / max(T_a, T_b)) * np.maximum(*chances)
        )


@formula
def flip_chance(metropolis: bool, exponent: Any) -> Any:
    """The chance of a rise of x = `exponent` times T: Metropolis's min(1, e^−x), or Glauber's 1/(1
    + e^x)."""
    small = np.exp(-np.abs(exponent))
    capped = np.maximum(small, exponent <= 0)
    return capped if metropolis else capped / (1 + small)


@formula
def rate_at(kinetics: Kinetics, move: Any, beta: float) -> Any:
    chance = flip_chance(kinetics.metropolis, kinetics.rises[move] * beta)
    return kinetics.rates[move] * np.exp(-kinetics.barriers[move] * beta) * chance


# Rates that change in time, by thinning (Lewis and Shedler).
#
# Jumps are proposed at a rate that they never exceed, and each is kept with the
# chance (its rate at that moment)/(that bound). This is the time-dependent process exactly.
@inline
def beta_at(schedule: Schedule, time: float) -> float:
    return 1 / max(
        schedule.start + (schedule.end - schedule.start) * (time / schedule.duration), ZERO
    )


@inline
def polynomial(powers: NDArray[np.float64], x: float) -> float:
    value = 0.0
    for power in range(len(powers) - 1, -1, -1):
        value = value * x + powers[np.uint64(power)]
    return value


@inline
def rate_in(schedule: Schedule, kinetics: Kinetics, move: Any, time: float) -> float:
    """The move's rate at that time of a ramp."""
    beta = beta_at(schedule, time)
    if not kinetics.drift.size:
        return rate_at(kinetics, move, beta)  # type: ignore[no-any-return]
    x = 2 * time / schedule.duration - 1
    rate, rise = polynomial(kinetics.drift[move, 0], x), polynomial(kinetics.drift[move, 1], x)
    return max(rate, 0.0) * flip_chance(kinetics.metropolis, rise * beta)  # type: ignore[no-any-return]
