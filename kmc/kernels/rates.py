"""The rate of a move on a lattice or a graph. The solvers and the kernels all take it from here."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import formula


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
