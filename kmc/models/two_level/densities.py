"""Two-level systems with a density of barriers, of gaps, or of both."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, ValidationInfo, field_validator
from scipy import sparse
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.continuum import flip
from kmc.models.base import Dynamics
from kmc.models.continuous.density import Density, Listed, Rule, Spread, coldest
from kmc.models.continuous.mixing import Mixing
from kmc.models.tls_settings import TwoLevels, TwoLevelSettings, excited_shift
from kmc.protocol import Course, History
from kmc.settings import stand_in

_MAX_NODES, _MAX_COORDINATES, _MAX_ENTRIES = 5000, 500_000, 12_000_000
_NOTICEABLE = 1e-6  # a weight that is cut off


class DisorderedTLS(TwoLevels):
    """Each system keeps its gap, and draws its barrier afresh at the rate 2·gamma.

    Its levels are the two of each narrow cell of gaps: first all the lower ones.
    """

    records_levels: ClassVar[bool] = False
    barriers: Any = Field(default=None)
    epsilon: Any = Field(default=1.0)

    @field_validator("barriers", "epsilon")
    @classmethod
    def _spread(cls, given: Any, field: ValidationInfo) -> Any:
        key = str(field.field_name)
        if not isinstance(given, Mapping):
            return getattr(TwoLevelSettings(**{key: given}), key)
        try:
            return Density(**given)
        except InputError as error:
            raise InputError(f"model.{key}{str(error).removeprefix(Density.table)}") from None

    @property
    def heights(self) -> Array:
        if isinstance(self.barriers, Density):
            raise InputError("model.weights are for a list of barriers; remove them")
        return super().heights

    @cached_property
    def _barriers(self) -> Spread:
        given = self.barriers
        return given if isinstance(given, Density) else Listed(self.heights, self.chances)

    @cached_property
    def _gaps(self) -> Spread:
        given = self.epsilon
        return given if isinstance(given, Density) else Listed(np.array([given]), np.ones(1))

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        return self._gaps.cells()

    def cautions(self) -> list[str]:
        return [
            f"The density of {name} is cut at 0, where {spread.lost:.1e} of its weight lay below."
            for name, spread in (("barriers", self._barriers), ("gaps", self._gaps))
            if spread.lost > _NOTICEABLE
        ]

    @cached_property
    def level_energies(self) -> Array:
        return np.append(0 * self._cells[0], self._cells[0])

    def equilibrium(self, T: float) -> Array:
        gaps, _, weights = self._cells
        return np.append(weights * expit(gaps / stand_in(T)), weights * expit(-gaps / stand_in(T)))

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        gaps, _, weights = self._cells
        moved = weights * excited_shift(gaps, T_a, T_b)
        return np.append(-moved, moved)

    def equilibrium_slope(self, T: float) -> Array:
        gaps, _, weights = self._cells
        moved = weights * _excited_slope(gaps, stand_in(T))
        return np.append(-moved, moved)

    def configurations(self, levels: Indices, source: np.random.Generator) -> Array:
        (gaps, widths, _), (place, share) = self._cells, source.random((2, len(levels)))
        level, cell = np.divmod(levels, len(gaps))
        gap = gaps[cell] + widths[cell] * (place - 0.5)
        return np.column_stack([level, self._barriers.quantiles(share), gap])

    def _flip_rates(self, T: float, shares: Array) -> Array:
        """Of each level, averaged over those quantiles of the barrier."""
        down = self.alpha * np.exp(-self._barriers.quantiles(shares) / T).mean()
        return np.asarray(down * np.append(np.exp(-self._cells[0] / T), 0 * self._cells[0] + 1))

    def exit_rates(self, T: float) -> Array:
        return self._flip_rates(T, np.linspace(0, 1, 202)[1:-1]) + 2 * self.gamma

    def _energetic_rates(self, T: float) -> Array:
        lowest = self._barriers.quantiles(np.linspace(0, 1, 1002)[1:-1]).argmin()
        return self._flip_rates(T, np.array([(lowest + 1) / 1001]))

    @property
    def event_cost(self) -> float:
        return 10.0

    def dynamics(self, T: float) -> Dynamics:
        return self.ramp(Course.held(T))

    def ramp(self, course: Course) -> Dynamics:
        redraw = 2 * self.gamma / (1 - self._barriers.lost)
        return partial(flip, self._barriers.shape, redraw, self.alpha, course)

    def quadrature(self, history: History, rule: Rule) -> "_Nodes | None":
        barriers, gaps = (
            spread.nodes(rule, coldest(history), _MAX_NODES)
            for spread in (self._barriers, self._gaps)
        )
        if barriers is None or gaps is None:
            return None
        size = len(barriers[0]) * len(gaps[0])
        if size > _MAX_COORDINATES or (self.gamma and size * len(barriers[0]) > _MAX_ENTRIES):
            return None
        return _Nodes(self.alpha, self.gamma, *barriers, *gaps)


def _excited_slope(gaps: Array, T: float) -> Array:
    return np.asarray(expit(gaps / T) * expit(-gaps / T) * gaps / T / T)


@dataclass(frozen=True, eq=False)
class _Nodes:
    """Coordinates [gap, barrier]: the upper level's chance, times the root of the barrier's weight.

    Each gap has a symmetric matrix of its own: the rates k on the diagonal, and 2·gamma times the
    projection away from those roots.
    """

    alpha: float
    gamma: float
    barriers: Array
    barrier_weights: Array
    gaps: Array
    gap_weights: Array

    def _spread(self, by_gap: Array) -> Array:
        return np.outer(by_gap, np.sqrt(self.barrier_weights)).ravel()

    @cached_property
    def energy(self) -> Array:
        return self._spread(self.gaps * self.gap_weights)

    def equilibrium_energy(self, T: float) -> float:
        return float(self.energy @ self._spread(expit(-self.gaps / T)))

    def mixing(self, T: float) -> Mixing:
        k = self.alpha * np.outer(1 + np.exp(-self.gaps / T), np.exp(-self.barriers / T))
        root = np.sqrt(self.barrier_weights)
        return Mixing(k, 2 * self.gamma, root, root)

    def modes(self, T: float) -> tuple[Array, Any]:
        k, root = (mixing := self.mixing(T)).loss, mixing.into
        if not self.gamma:
            return k.ravel(), None
        one = np.eye(len(self.barriers))
        away = one - np.outer(root, root)
        modes = np.linalg.eigh(k[:, None] * one + 2 * self.gamma * away)[1]
        # As sums of squares, the slow rates keep digits that the eigenvalues lose.
        rates = (k[..., None] * modes**2 + 2 * self.gamma * (away @ modes) ** 2).sum(axis=1)
        blocks = np.arange(len(modes) + 1)
        return rates.ravel(), sparse.bsr_array((modes, blocks[:-1], blocks)).tocsr()

    def shift(self, T_a: float, T_b: float) -> Array:
        return self._spread(excited_shift(self.gaps, T_a, T_b))

    def slope(self, T: float) -> Array:
        return self._spread(_excited_slope(self.gaps, T))
