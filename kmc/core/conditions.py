"""The conditions that a protocol passes through: each is a model at a temperature.

A protocol that moves a key of the model passes through a `Family` of models, one for each value X
of that key. They all have the same states. One that moves only the temperature has a family of one.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Generic, Self, TypeVar

import numpy as np

from kmc.arrays import Array
from kmc.core.activity import already_vetted
from kmc.core.equations import ClosedForm, MasterEquation, Recent
from kmc.core.equilibrium import Levels
from kmc.core.lattices import CommonSites
from kmc.core.measures import OnSites
from kmc.core.model import Model
from kmc.core.observables import Observables
from kmc.errors import InputError

Made = TypeVar("Made")
Part = TypeVar("Part", bound=Levels | ClosedForm, covariant=True)
_RECENT = 16  # values that are remembered beside the protocol's own; a ramp passes any number


class ByValue(Generic[Made]):
    """What is made for each value. It keeps that of the `lasting` values, and of recent ones."""

    def __init__(self, make: Callable[[float], Made], lasting: Iterable[float]) -> None:
        self._recent, self._lasting = Recent(make, _RECENT), dict[float, Any].fromkeys(lasting)

    def __call__(self, X: float) -> Made:
        if (found := self._lasting.get(X := float(X))) is None:
            found = self._recent.get(X)
        if X in self._lasting:
            self._lasting[X] = found
        return found


def _states_of(model: Model) -> Any:
    """What tells the model's configurations, and the quantities that they have."""
    observables = model.observables_part
    described: list[Any] = [type(model), model.sites, observables.listed_names]
    described.append(model.equilibrium_part.extent)
    if model.kernel_part.records_levels and (levels := model.equilibrium_part.levels) is not None:
        is_chain = isinstance(levels, MasterEquation)
        described.append(list(levels.state_names) if is_chain else np.size(levels.level_energies))  # type: ignore[attr-defined]
    if (sites := observables.sites) is not None:
        described += [sites.values, None if sites.numbers is None else sites.numbers.tolist()]
    return described


class Family:
    """`settings` are the values of the key that the protocol holds, or ends a ramp at. The `model`
    is the member at the last of them."""

    def __init__(self, model: Any, key: str = "", settings: Sequence[float] = (0.0,)) -> None:
        self._given, self.key, self.last = model, key, settings[-1]
        self.settings = list(dict.fromkeys(settings))
        self.at = ByValue(self._member, self.settings)
        self.prepared: dict[Any, dict[Any, Any]] = {}  # by the kernels, for each ramp of the key

    @property
    def model(self) -> Model:
        return self.at(self.last)

    @property
    def members(self) -> list[Model]:
        return list(map(self.at, self.settings))

    @property
    def letter(self) -> str:
        """That of the Kovacs protocol's keys in a run file, as in T0 or X0."""
        return "X" if self.key else "T"

    def unprepared(self, X: float) -> Model:
        """The model at that value, with none of its tables."""
        try:
            member: Model = self._given.model_copy(update={self.key: X})
        except InputError as reason:
            raise InputError(
                f"the protocol takes model.{self.key} to {X:.12g}, which is outside its range: "
                f"{reason}. Change the values of X"
            ) from None
        return member

    def _member(self, X: float) -> Model:
        member: Model = self.unprepared(X) if self.key else self._given
        if X not in self.settings:
            with already_vetted():
                member.kernel_part  # noqa: B018 (this tabulates a rule)
        return member

    def allows(self, X: float) -> bool:
        try:
            self.unprepared(X)
        except InputError:
            return False
        return True

    def require_same_states(self, settings: Iterable[float]) -> None:
        for X in set(settings) - {self.last}:
            if _states_of(self.at(X)) != _states_of(self.model):
                raise InputError(
                    f"protocol.control = {self.key!r} changes the set of states: those at {X:.12g} "
                    f"are not those at {self.last:.12g}. Keep the same states at every value, and "
                    "let their energies or rates change"
                )

    # What the members share.

    @cached_property
    def levels(self) -> "States[Levels] | None":
        """A lattice's levels are of equal energy, so a key would change them."""
        are_shared = not self.key or self.model.kernel_part.records_levels
        if self.model.equilibrium_part.levels is None or not are_shared:
            return None
        return States(self, lambda X: self.at(X).equilibrium_part.levels)

    @cached_property
    def chain(self) -> "States[MasterEquation] | None":
        if (chain := self.model.equations_part.master_equation()) is None:
            return None
        return States(self, lambda X: chain.of_member(self.at(X)) if self.key else chain)

    @cached_property
    def observables(self) -> Observables:
        if self.key and self.model.observables_part.sites is not None:
            each = [member.observables_part.sites for member in self.members]
            return OnSites(partial(CommonSites, self.key, each))
        return self.model.observables_part

    def __getstate__(self) -> dict[str, Any]:
        """Workers simulate, and solve nothing."""
        shared = "levels", "chain", "observables"
        return {name: value for name, value in vars(self).items() if name not in shared}

    # What holds for any of them.

    @property
    def has_own_start(self) -> bool:
        return any(member.equilibrium_part.has_own_start for member in self.members)

    @property
    def starts_stationary(self) -> bool:
        return all(member.equations_part.starts_stationary for member in self.members)

    def broken_ergodicity(self, T: float) -> str | None:
        """Why equilibrium may never be reached. No value of a key is known to be the slowest."""
        return next(
            filter(None, (m.equilibrium_part.broken_ergodicity(T) for m in self.members)), None
        )

    def cautions(self) -> list[str]:
        """Each kind once, though its numbers may differ from one member to the next."""
        every = (said for member in self.members for said in member.cautions())
        return list({said.partition(":")[0]: said for said in every}.values())

    @cached_property
    def energy_per_setting(self) -> float:
        """The most that a unit of the key changes the energy that one move touches."""
        slopes = (
            self.at(a).kernel_part.energy_apart_from(self.at(b).kernel_part) / (b - a)
            for a, b in pairwise(sorted(self.settings))
        )
        return max(slopes, default=0.0)


@dataclass(frozen=True)
class Condition:
    """A model at the temperature T, which is k_B·T in the unit of its energies."""

    family: Family = field(repr=False)
    T: float
    X: float = 0.0  # the value of the family's key

    @classmethod
    def of(cls, model: Model, T: float) -> Self:
        return cls(Family(model), T)

    @property
    def model(self) -> Model:
        return self.family.at(self.X)

    @property
    def quickest(self) -> "Condition":
        """The one with the same equilibrium that reaches it soonest."""
        quicker = self.model.equilibrium_part.quicker_model(self.T)
        return self if quicker is None else Condition.of(quicker, self.T)


def hottest(conditions: Iterable[Condition]) -> Condition:
    return max(conditions, key=lambda each: each.T)


class States(Generic[Part]):
    """The levels, the master equation or the closed form of each member of a family. A vector over
    the states of one is a vector over those of any other."""

    def __init__(self, family: Family, part_at: Callable[[float], Any]) -> None:
        self.family = family
        self.at: Callable[[float], Part] = ByValue(part_at, family.settings)

    def of(self, condition: Condition) -> Part:
        return self.at(condition.X)

    @property
    def last(self) -> Part:
        return self.at(self.family.last)

    @property
    def members(self) -> list[Part]:
        return list(map(self.at, self.family.settings))

    def equilibrium(self, condition: Condition) -> Array:
        return self.of(condition).equilibrium(condition.T)

    def shift(self, a: Condition, b: Condition) -> Array:
        """Equilibrium in a less that in b. The change of the temperature has all its digits."""
        first: Any = self.of(a)
        by_T: Array = first.equilibrium_shift(a.T, b.T)
        return by_T if a.X == b.X else by_T + first.shift_from(self.of(b), b.T)

    def is_driven(self: "States[Levels]") -> bool:
        """Whether a stationary state stands in for Boltzmann's weights in any member."""
        return any(member.is_driven for member in self.members)

    def has_precise_shifts(self: "States[Levels]") -> bool:
        """Otherwise they are differences of rounded probabilities."""
        return not self.family.key and self.last.log_weights is not None
