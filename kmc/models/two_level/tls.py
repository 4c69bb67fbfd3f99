"""The two-level system with a fluctuating barrier (Prados and Brey, arXiv:0911.4015)."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.core.density import (
    Continuous,
    GaussLegendre,
    Listed,
    Spread,
    coldest,
    density_table,
    is_density,
    spread_of,
)
from kmc.core.equations import ClosedForm, Equations
from kmc.core.fields import redefined
from kmc.core.history import History
from kmc.core.inside import BARRIER, EPSILON
from kmc.core.kernel import Dynamics
from kmc.core.settings import Whole
from kmc.core.two_levels import (
    Disorder,
    TwoLevels,
    excited_by_gap,
    excited_shift,
    excited_slope,
    excited_unless_among,
    pace,
)
from kmc.errors import InputError
from kmc.kernels.call import KernelCall
from kmc.kernels.chains import two_level_tables
from kmc.kernels.walk import walk
from kmc.models.chain import DEFINITION, Chain
from kmc.models.two_level.defects import MAX_DEFECTS, Defects, DefectSettings
from kmc.models.two_level.family import (
    NO_STATES,
    RateEquations,
    TwoLevelContinuum,
    TwoLevelSettings,
)

_MAX_NODES, _MAX_COORDINATES, _MAX_ENTRIES = 5000, 500_000, 12_000_000
_NOTICEABLE = 1e-6  # a weight that is cut off


_LOWEST = {"barriers": 0.0, "epsilon": -math.inf}
_OF_A_SAMPLE = ("size", "seed")


class DisorderedTLS(TwoLevelSettings, TwoLevelContinuum):
    """Each system keeps its gap, and draws its barrier afresh at the rate 2·gamma.

    Its kinds of system are narrow cells of gaps, or the defects of a finite sample.
    """

    barriers: Any = Field(default=None)
    epsilon: Any = Field(default=1.0)
    size: Whole | None = Field(default=None, ge=1, le=MAX_DEFECTS)  # None is the density itself
    seed: Whole = 0

    @field_validator("barriers", "epsilon")
    @classmethod
    def _spread(cls, given: Any, field: ValidationInfo) -> Any:
        key = str(field.field_name)
        if not is_density(given):
            return getattr(TwoLevelSettings(**{key: given}), key)
        try:
            spread_of(table := density_table(given), _LOWEST[key])
        except InputError as error:
            raise InputError(f"model.{key} {error}") from None
        return table

    @field_validator("size", mode="before")
    @classmethod
    def _finite(cls, size: Any) -> Any:
        return None if str(size).lower() == "inf" else size

    @property
    def _quenched(self) -> tuple[str, ...]:  # type: ignore[override]
        """A system carries its barrier. Whether a sample keeps that depends on gamma."""
        return ("v_minus", "v_plus", "gamma") if self.size else ("v_minus", "v_plus")

    @property
    def heights(self) -> Array:
        if is_density(self.barriers):
            raise InputError("model.weights are for a list of barriers; remove them")
        return super().heights

    @cached_property
    def _barriers(self) -> Continuous | Listed:
        given = self.barriers
        return spread_of(given, 0.0) if is_density(given) else Listed(self.heights, self.chances)

    @cached_property
    def _gaps(self) -> Spread:
        given = self.epsilon
        gaps = spread_of(given) if is_density(given) else Listed.equally([given])
        return Listed.equally(self._drawn(gaps, 1)) if self.size else gaps

    def _drawn(self, spread: Continuous | Listed, column: int) -> Array:
        """RandomState's streams are frozen, so a stored seed gives this sample in every NumPy."""
        source = np.random.RandomState(np.random.MT19937(self.seed))
        shares = source.random_sample((self.size or 0, 2))[:, column]
        return spread.quantiles(shares) if isinstance(spread, Listed) else spread.inverse(shares)

    @cached_property
    def disorder(self) -> Disorder:
        (gaps, weights), barriers, own = self._gaps.cells, self._barriers, None
        if self.size and not self.gamma:
            barriers, own = Listed.equally([0.0]), self._drawn(barriers, 0)
        return Disorder(self.alpha, 2 * self.gamma, barriers, gaps, weights, 1 + 0 * gaps, own)

    def cell_weight(self, T: float) -> float:
        densities = (each for each in (self._barriers, self._gaps) if isinstance(each, Continuous))
        return max((float(each.cells[1].max()) for each in densities), default=0.0)

    def _as_table(self) -> dict[str, Any]:
        table = self.without_unused(super()._as_table())
        return {key: value for key, value in table.items() if key != "seed" or self.size}

    def cautions(self) -> list[str]:
        found = []
        if isinstance(self._barriers, Continuous) and "low" not in self.barriers:
            lost = self._barriers.weight_below
            cut = f"The density of barriers is cut at 0, where {lost:.1e} of its weight lay below."
            found += [cut] * (lost > _NOTICEABLE)
        if self.seed and not self.size:
            found.append("model.seed has no effect, since without a size no sample is drawn.")
        if self.size and self.gamma and not is_density(self.epsilon):
            found.append(
                "model.size has no effect, since all defects have one gap and redraw their "
                "barriers; gamma = 0 freezes those."
            )
        return found

    @property
    def equations_part(self) -> Equations:
        if self.size and not self.gamma:
            form = RateEquations.of_static(self.disorder)
            return Equations(form, why_no_master_equation=NO_STATES)
        return Equations(
            quadrature=self._quadrature, why_no_master_equation=NO_STATES, attempt_rate=self.alpha
        )

    def _quadrature(self, history: History, rule: GaussLegendre) -> Equations | None:
        barriers, gaps = (
            spread.nodes(rule, coldest(history), _MAX_NODES)
            for spread in (self._barriers, self._gaps)
        )
        if barriers is None or gaps is None:
            return None
        size = len(barriers[0]) * len(gaps[0])
        if size > _MAX_COORDINATES or (self.gamma and size * len(barriers[0]) > _MAX_ENTRIES):
            return None
        nodes, alphas = gaps[0], np.full(len(gaps[0]), self.alpha)
        values = np.array([nodes, np.ones(len(nodes))])  # of the energy, and of `excited`
        return Equations(RateEquations(alphas, 2 * self.gamma, *barriers, *gaps, values))


_MEAN: Array = np.array([1.0, 0.0])  # the first coordinate of the closed form


class TLS(TwoLevelSettings, TwoLevels, Chain):
    """Two levels, `epsilon` apart, and a barrier above the higher one that changes in time.

    The barrier is redrawn from its values at the rate 2·gamma, so that each of two equally likely
    values gives way to the other at the rate gamma. State 2b is the ground level under barrier b,
    and state 2b + 1 the excited one.

    `barriers` and `epsilon` also take a frozen distribution of scipy.stats, or a table such as
    {"density": "gaussian", "mean": 5, "width": 1}; `size` and `seed` then draw a finite sample. In
    place of all these, `defects` takes columns, as in {"barrier": [...], "gap": [...]};
    "prefactor", "weight" and observables are optional.
    """

    _fields_read_by: ClassVar[tuple[str, ...]] = ("level_energies", "transitions")

    def __new__(cls, /, **given: Any) -> Any:
        """With a density or with defects, the model has no list of states."""
        for key in (key for key in given if cls is TLS and key.strip().lower() == "defects"):
            others = {name: value for name, value in given.items() if name != key}
            return Defects(given[key], DefectSettings(**others).alpha)
        spread = (is_density(v) or k.strip().lower() in _OF_A_SAMPLE for k, v in given.items())
        return DisorderedTLS(**given) if cls is TLS and any(spread) else super().__new__(cls)

    @property
    def is_as_built(self) -> bool:
        """A subclass that changes the model is solved and simulated as any other chain."""
        return not redefined(self, *DEFINITION, "observables")

    def _as_table(self) -> dict[str, Any]:
        return self.without_unused(super()._as_table())

    @property
    def disorder(self) -> Disorder | None:
        barriers, one = Listed(self.heights, self.chances), np.ones(1)
        disorder = Disorder(self.alpha, 2 * self.gamma, barriers, self.epsilon * one, one, one)
        return disorder if self.is_as_built else None

    def relaxation_rates(self, T: float) -> Array:
        """k = ν(1 + ρ) for each value: how fast the level relaxes while the barrier holds it."""
        return np.asarray(self.alpha * np.exp(-self.heights / T) * pace(self.epsilon, T))

    @cached_property
    def level_energies(self) -> Array:
        return np.tile([0.0, self.epsilon], len(self.heights))

    @cached_property
    def log_weights(self) -> Array:
        return np.repeat(np.log(self.chances), 2)

    @property
    def optional_observables(self) -> dict[str, Array]:
        """A subclass with another number of states has none."""
        excited = np.tile([0.0, 1.0], len(self.heights))
        fits = np.shape(self.level_energies) == excited.shape
        return excited_unless_among(self.observable_names, excited) if fits else {}

    @property
    def level_labels(self) -> dict[str, Array]:
        barriers = np.repeat(self.heights, 2)
        fits = np.shape(self.level_energies) == barriers.shape
        return {BARRIER: barriers, EPSILON: np.full_like(barriers, self.epsilon)} if fits else {}

    @property
    def state_names(self) -> list[str]:
        labels = [f" {b + 1}" for b in range(len(self.barriers))] if self.barriers else ["-", "+"]
        return [level + label for label in labels for level in ("ground", "excited")]

    @property
    def _event_cost(self) -> float:
        return 1.0 if len(self.heights) == 2 else super()._event_cost

    def transitions(self, T: float) -> Any:
        down = self.alpha * np.exp(-self.heights / T)
        up, back = np.exp(-np.maximum([self.epsilon, -self.epsilon], 0) / T)
        flips = np.kron(np.diag(down), [[0, up], [back, 0]])
        redraws = np.tile(2 * self.gamma * self.chances, (len(down), 1))
        return flips + np.kron(redraws, np.eye(2))

    def _dynamics_at(self, T: float) -> Dynamics:
        if len(self.heights) != 2 or not self.is_as_built:
            return super()._dynamics_at(T)
        quick = partial(walk, two_level_tables(self.rates(T).toarray()))
        return partial(_between_two_barriers, quick, super()._dynamics_at(T))

    @property
    def equations_part(self) -> Equations:
        form = _TwoBarriers(self) if len(self.heights) == 2 and self.is_as_built else None
        return Equations(form, lambda: self)


def _between_two_barriers(
    quick: Dynamics, general: Dynamics, states: Indices, call: KernelCall
) -> int:
    """The quick kernel records the right level at each mark, but the barrier of a later time."""
    return (general if call.has_bins else quick)(states, call)


@dataclass(frozen=True)
class _TwoBarriers(ClosedForm):
    """Coordinates: the upper level's chance, averaged over the barriers, and its contrast
    between them.

    The barriers keep their weights through any history, so no other mode carries energy.
    """

    model: TLS

    @property
    def energy(self) -> Array:
        return self.model.epsilon * _MEAN

    @property
    def quantities(self) -> Array:
        return np.array([self.energy, _MEAN])

    def modes(self, T: float) -> tuple[Array, Array]:
        (k_a, k_b), (w_a, w_b) = self.model.relaxation_rates(T), self.model.chances
        v_a, v_b = self.model.heights
        gap = math.copysign(max(k_a, k_b) * math.expm1(-abs(v_a - v_b) / T), v_b - v_a)
        redraw, mean = 2 * self.model.gamma, w_a * k_a + w_b * k_b

        # The matrix is [[mean, coupling], [coupling, mean + 2·half]].
        coupling, half = math.sqrt(w_a * w_b) * gap, ((w_b - w_a) * gap + redraw) / 2
        fast = mean + half + math.hypot(half, coupling)
        slow = k_a * (k_b / fast) + mean * (redraw / fast) if fast else 0.0  # determinant / fast
        angle = math.atan2(coupling, abs(half)) / 2  # kept small, where sin has all its digits
        cos, sin = math.cos(angle), math.sin(angle)
        if half < 0:
            cos, sin = sin, cos
        return np.array([slow, fast]), np.array([[cos, sin], [-sin, cos]])

    def equilibrium(self, T: float) -> Array:
        return float(expit(-self.model.epsilon / T)) * _MEAN

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        return float(excited_shift(self.model.epsilon, T_a, T_b)) * _MEAN

    def shift_from(self, other: Self, T: float) -> Array:
        return float(excited_by_gap(self.model.epsilon, other.model.epsilon, T)) * _MEAN

    def equilibrium_slope(self, T: float) -> Array:
        return float(excited_slope(self.model.epsilon, T)) * _MEAN
