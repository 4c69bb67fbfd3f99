"""The hump beyond linear response, in the model of Tool, Narayanaswamy and Moynihan.

Linear response holds in a reduced time ξ, whose clock runs at
dξ/dt = exp(−H(X/T_bath + (1 − X)/T_f − 1/T)). So the heights stay, and only the times change.
"""

from dataclasses import dataclass

import numpy as np

from analysis.theory.search import Curve
from kmc.arrays import Array
from kmc.core.jumps import GivenJumps
from kmc.errors import InputError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = np.geomspace(1e-30, 1, 240)
_MAX_EXPONENT = 200


@dataclass(frozen=True)
class ReducedTime:
    jumps: GivenJumps  # in kelvin
    activation: float  # H, in kelvin
    nonlinearity: float  # X

    def __post_init__(self) -> None:
        if not 0 <= self.nonlinearity <= 1:
            raise InputError(
                f"--nonlinearity {self.nonlinearity:g} is not allowed: it should be from 0 to 1"
            )
        T0, T1, T = self.jumps.values
        if self.activation * max(abs(1 / T0 - 1 / T), abs(1 / T1 - 1 / T)) > _MAX_EXPONENT:
            raise InputError(
                f"with an activation of {self.activation:g} K, these jumps change the rates by "
                f"more than e^{_MAX_EXPONENT}; check the temperatures and their unit"
            )

    def _elapsed(self, bath: float, fictive: Curve, reduced: Array) -> Array:
        """The real times at which the reduced ones are reached."""
        edges = np.union1d(np.append(0, reduced.max() * _PANELS), reduced)
        half, X = np.diff(edges)[:, None] / 2, self.nonlinearity
        nodes = edges[:-1, None] + half * (1 + _NODES)
        excess = X / bath + (1 - X) / fictive(nodes.ravel()) - 1 / self.jumps.values[-1]
        slowness = np.exp(self.activation * excess).reshape(nodes.shape)
        return np.append(0, np.cumsum((half * slowness) @ _WEIGHTS))[edges.searchsorted(reduced)]

    def wait(self, phi: Curve, t_w: float) -> float:
        """The real time that the wait takes, where linear response gives `t_w`."""
        T0, T1, _ = self.jumps.values
        return float(self._elapsed(T1, lambda xi: T1 + (T0 - T1) * phi(xi), np.array([t_w]))[0])

    def after(self, hump: Curve, s: Array) -> Array:
        """When the hump has the heights that the linear one has at s."""
        T0, _, T = self.jumps.values
        return self._elapsed(T, lambda xi: T + (T0 - T) * hump(xi), s)
