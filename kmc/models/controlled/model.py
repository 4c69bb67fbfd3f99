"""A model as a function of a control that is not the temperature alone."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kmc.control import Control, KeyControl, PathControl
from kmc.errors import InputError, NeverCrosses
from kmc.kernels.schedule import Schedule
from kmc.models.base import Model, held_at, kind_of
from kmc.models.controlled.equations import controlled_equations
from kmc.models.controlled.equilibrium import ControlledEquilibrium
from kmc.models.controlled.family import Family
from kmc.models.controlled.kernels import ControlledKernels
from kmc.models.controlled.observables import controlled_observables
from kmc.models.controlled.scale import scale_of_key
from kmc.models.parts.equations import Equations
from kmc.models.parts.levels import same_in_both
from kmc.models.parts.observables import Observables
from kmc.protocol import INSIDE_A_RAMP, History, Jumps
from kmc.recording.quantities import Quantities


class Controlled(Model):
    """`values` are those of the control that the protocol holds, or ends its `ramps` at."""

    def __init__(
        self, family: Family, control: Control, values: list[float], ramps: list[Schedule]
    ) -> None:
        self.family, self._control, self._values, self._ramps = family, control, values, ramps
        self.kind = kind_of(type(family.reference))  # type: ignore[misc]

    @property
    def sites(self) -> int:
        return self.family.reference.sites

    @property
    def control_part(self) -> Control:
        return self._control

    @cached_property
    def kernel_part(self) -> ControlledKernels:
        return ControlledKernels(self.family, self._control, self._ramps)

    @cached_property
    def equilibrium_part(self) -> ControlledEquilibrium:
        return ControlledEquilibrium(self.family, self._control, self._values)

    @cached_property
    def equations_part(self) -> Equations:
        return controlled_equations(self.family, self._control, self._values)

    @cached_property
    def observables_part(self) -> Observables:
        return controlled_observables(self.family, self.equilibrium_part.levels)

    def __getstate__(self) -> dict[str, Any]:
        """Workers simulate, and solve nothing."""
        return {name: value for name, value in vars(self).items() if name != "equations_part"}

    def _by_member(self, values: list[float]) -> list[tuple[Model, list[float]]]:
        """Each member that those values hold, with its temperatures."""
        temperatures: dict[float, list[float]] = {}
        for value in values:
            held = temperatures.setdefault(self._control.setting(value), [])
            held.append(self._control.temperature(value))
        return [(self.family.at(X), each) for X, each in temperatures.items()]

    def validate_at(self, temperatures: list[float]) -> None:
        for member, own in self._by_member(temperatures):
            member.validate_at(own)

    def cautions(self) -> list[str]:
        """Each kind once, though its numbers may differ from one member to the next."""
        every = [each for member in self.family.members for each in member.cautions()]
        return list({each.partition(":")[0]: each for each in every}.values())

    def describe(self) -> dict[str, Any]:
        return self.family.reference.describe()

    def fingerprint(self, temperatures: list[float]) -> str:
        return self.family.reference.fingerprint(list(map(self._control.temperature, temperatures)))

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        members = self._by_member([*temperatures, *_inside(self._ramps)])
        return [number for member, own in members for number in member.defining_numbers(own)]


def _inside(ramps: list[Schedule]) -> list[float]:
    """A value within each ramp, at no round share of it."""
    return [float(ramp.T(INSIDE_A_RAMP * ramp.duration)) for ramp in ramps]


def _checked(system: Controlled, values: list[float]) -> Controlled:
    system.validate_at(values)
    system.family.require_same_states(map(system.control_part.setting, values))
    return system


def through_jumps(model: Model, control: KeyControl, jumps: Jumps) -> Model:
    """The model for a Kovacs protocol in one of its keys."""
    family = Family(model, control.key, jumps.values)
    unscaled = _checked(Controlled(family, control, jumps.values, []), jumps.values)
    levels = unscaled.equilibrium_part.levels or unscaled.equations_part.master_equation()
    size = scale_of_key(family, levels.equilibrium if levels else None, jumps.values)
    return Controlled(family, replace(control, size=size), jumps.values, [])


def through_history(model: Model, control: PathControl, history: History) -> Model:
    """The model for stages in the temperature and in one of its keys."""
    family = Family(model, control.key, list(control.settings))
    ramps = [each for each in history.schedules if each.mapped(control.setting).ramps]
    for ramp in ramps:
        if control.setting(ramp.start) * control.setting(ramp.end) < 0:
            family.at(0.0)  # the one value that a key may leave out of its range, as J does
    return _checked(
        Controlled(family, control, history.values, ramps), history.values + _inside(ramps)
    )


def _depends_on_the_key(system: Controlled, row: int) -> bool:
    """Whether the energy does, or a listed observable."""
    if (levels := system.equilibrium_part.levels) is None:
        return row == 0 and system.kernel_part.energy_per_setting > 0
    first, *others = (levels.level_values_at(X)[row] for X in system.family.settings)
    return not all(np.array_equal(first, other) for other in others)


def _require_one_function(followed: Quantities, values: list[float]) -> None:
    """Refuses a quantity whose code reads what the protocol moves."""
    system, name = followed.model, followed.names[0]
    held = (held_at(system, value) for value in values)
    if len({model.observables_part.inputs_of(name, T) for model, T in held}) > 1:
        moved = f"model.{key}" if (key := system.control_part.key) else "T"
        raise InputError(
            f"{moved} changes the {name} of a state, so the Kovacs condition needs a "
            "protocol.observable that it leaves alone; name one, or use protocol.stages"
        )


def require_a_hump(followed: Quantities, values: list[float]) -> None:
    """Refuses a Kovacs protocol whose quantity is not one function of the state, or is known not to
    move."""
    _require_one_function(followed, values)
    if not isinstance(system := followed.model, Controlled):
        return
    key, name, observables = system.family.key, followed.names[0], system.observables_part
    if not followed.measures and _depends_on_the_key(system, followed.rows[0]):
        others = [n for n in (*observables.listed_names, *observables.measured_names) if n != name]
        remedy = f'add one, as in observable = "{others[0]}"' if others else "give the model one"
        raise InputError(
            f"model.{key} changes the {name} of a state, so the Kovacs condition needs a "
            f"protocol.observable that it leaves alone; {remedy}, or use protocol.stages"
        )
    # With detailed balance, equilibrium follows from the energy, unless a list has weights too.
    is_unlisted = system.equilibrium_part.levels is None
    has_one_energy = is_unlisted and not system.kernel_part.energy_per_setting
    if has_one_energy and system.equations_part.starts_stationary:
        raise NeverCrosses(system.control_part.reworded(same_in_both(name)))
