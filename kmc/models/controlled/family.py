"""The models that differ from one model only in the value of one key."""

from collections.abc import Callable, Iterable
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Generic, TypeVar, get_args

import numpy as np

from kmc.errors import InputError
from kmc.fields import field_named
from kmc.models.base import Model
from kmc.models.parts.master_equation import MasterEquation
from kmc.models.rules.questions import already_vetted
from kmc.models.spins.enumeration import Classes, Partition
from kmc.settings import suggest

Made = TypeVar("Made")

_RECENT = 16  # values that are remembered beside the protocol's own; a ramp passes any number


def _types_in(annotation: Any) -> set[type]:
    """Those of a union, but not those inside a list or a table."""
    if isinstance(annotation, type) and not get_args(annotation):
        return {annotation}
    if isinstance(getattr(annotation, "__origin__", None), type) and not hasattr(
        annotation, "__metadata__"
    ):
        return set()
    return set().union(*map(_types_in, get_args(annotation)))


def _sort_of(model: Any, key: str) -> type | None:
    """Real or Integral, if the field holds such a number."""
    types = _types_in(type(model).model_fields[key].annotation)
    if types <= {Any}:
        types = {type(getattr(model, key))}
    numbers = [each for each in types - {bool} if issubclass(each, Real)]
    if not numbers:
        return None
    return Integral if all(issubclass(each, Integral) for each in numbers) else Real


def movable_keys(model: Any) -> list[str]:
    fields, quenched = getattr(type(model), "model_fields", {}), getattr(model, "_quenched", ())
    return [key for key in fields if _sort_of(model, key) is Real and key not in quenched]


def checked_key(model: Any, given: str) -> str:
    """The key in its proper spelling. Refuses one that a protocol cannot move."""
    key = field_named(type(model), given) if hasattr(type(model), "model_fields") else None
    movable, refused = movable_keys(model), f"protocol.control = {given!r}"
    if key is not None and key in movable:
        return key
    choices = "write the model as a class whose field it is, as in kovacs examples"
    if movable:
        choices = f"use one of {', '.join(movable)}"
    if key is None and given.lower() in ("t", "temperature"):
        raise InputError(f"{refused} is no key of [model]; to jump it, give only T0, T1 and T")
    if key is None:
        remedy = suggest(given, movable) if movable else choices
        raise InputError(f"{refused} is no key of this model; {remedy}")
    if key in getattr(model, "_quenched", ()):
        raise InputError(f"{refused} changes the set of states, or their disorder; {choices}")
    cause = "a whole number" if _sort_of(model, key) is Integral else "not one number"
    raise InputError(f"{refused} is {cause}, and a control takes real values; {choices}")


class _ByValue(Generic[Made]):
    """What is made for each value. It keeps that of the `lasting` values, and of recent ones."""

    def __init__(self, make: Callable[[float], Made], lasting: Iterable[float]) -> None:
        self._make, self._lasting, self._made = make, set(lasting), dict[float, Made]()

    def __call__(self, X: float) -> Made:
        if (found := self._made.get(X := float(X))) is None:
            if len(self._made) > len(self._lasting) + _RECENT:
                self._made = self._of_lasting()
            found = self._made[X] = self._make(X)
        return found

    def _of_lasting(self) -> dict[float, Made]:
        return {X: made for X, made in list(self._made.items()) if X in self._lasting}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": self._of_lasting()}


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
    """`settings` are the values of the key that the protocol holds, or ends a ramp at. The model at
    the last of them is the `reference`."""

    def __init__(self, model: Any, key: str, settings: list[float]) -> None:
        self._model, self.key, self._last = model, key, settings[-1]
        self.settings = list(dict.fromkeys(settings))
        self.at: Callable[[float], Model] = _ByValue(self._member, self.settings)
        self.chain_at: Callable[[float], MasterEquation] = _ByValue(self._chain, self.settings)

    @property
    def reference(self) -> Model:
        return self.at(self._last)

    @property
    def members(self) -> list[Model]:
        return list(map(self.at, self.settings))

    def unprepared(self, X: float) -> Model:
        """The model at that value, with none of its tables."""
        try:
            member: Model = self._model.model_copy(update={self.key: X})
        except InputError as reason:
            raise InputError(
                f"the protocol takes model.{self.key} to {X:.12g}, which is outside its range: "
                f"{reason}. Change the values of X"
            ) from None
        return member

    def _member(self, X: float) -> Model:
        member = self.unprepared(X)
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
        states = _states_of(self.reference)
        for X in (X for X in settings if _states_of(self.at(X)) != states):
            raise InputError(
                f"protocol.control = {self.key!r} changes the set of states: those at {X:.12g} are "
                f"not those at {self._last:.12g}. Keep the same states at every value, and let "
                "their energies or rates change"
            )

    @cached_property
    def partition(self) -> Partition | None:
        """For a small lattice: classes that hold for every member. A field tells up from down."""
        if not isinstance(chain := self.reference.equations_part.master_equation(), Classes):
            return None
        if not chain.partition.flips_freely:
            return chain.partition
        return Partition.of(self.reference, chain.translations, False)  # type: ignore[arg-type]

    def _chain(self, X: float) -> MasterEquation:
        member: Any = self.at(X)
        if self.partition:
            classes: Any = self.reference.equations_part.master_equation()
            return type(classes)(member, self.partition)  # type: ignore[no-any-return]
        chain: MasterEquation = member.equations_part.master_equation()
        return chain

    def __getstate__(self) -> dict[str, Any]:
        """Workers simulate, and solve nothing."""
        kept = {name: value for name, value in vars(self).items() if name != "partition"}
        return kept | {"chain_at": _ByValue(self._chain, ())}
