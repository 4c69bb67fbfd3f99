"""What the solvers get of a model whose control is not the temperature alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import repeat
from typing import Any

from kmc.arrays import Array
from kmc.control import Control, steppable
from kmc.models.continuous.density import GaussLegendre
from kmc.models.continuous.mixing import Mixing
from kmc.models.controlled.family import Family
from kmc.models.controlled.levels import ByControl, ControlledChain, ControlledClasses
from kmc.models.parts.equations import ClosedForm, Equations
from kmc.models.parts.master_equation import SLOPE_STEP, MasterEquation
from kmc.protocol import History

_RECENT = 16  # members whose equations are remembered


class ControlledForm(ByControl[ClosedForm], ClosedForm):
    """Every member's form has the same coordinates. Its quantities are those of the last stage."""

    @property
    def energy(self) -> Array:
        return self._last.energy

    @property
    def quantities(self) -> Array:
        return self._last.quantities

    def quantities_at(self, T: float) -> Array:
        return self.held_at(T)[0].quantities

    def modes(self, T: float) -> tuple[Array, Any]:
        member, temperature = self.held_at(T)
        return member.modes(temperature)

    def equilibrium(self, T: float) -> Array:
        member, temperature = self.held_at(T)
        return member.equilibrium(temperature)

    def shift(self, T_a: float, T_b: float) -> Array:
        (first, before), (last, after) = self.held_at(T_a), self.held_at(T_b)
        return first.shift(before, after) + first.shift_from(last, after)

    def slope(self, T: float) -> Array:
        step = SLOPE_STEP * steppable(self._control).scale(T)
        near, far = self.shift(T + step, T - step), self.shift(T + 2 * step, T - 2 * step)
        return (8 * near - far) / (12 * step)

    @property
    def cheap_generator(self) -> Callable[[float], Mixing] | None:
        return self._mixing if self._last.cheap_generator else None

    def _mixing(self, T: float) -> Mixing:
        member, temperature = self.held_at(T)
        assert member.cheap_generator
        return member.cheap_generator(temperature)


def _form_of(
    equations_at: Callable[[float], Any], control: Control, values: list[float]
) -> ClosedForm | None:
    """None unless the model has one at all those values."""
    form_at = lru_cache(_RECENT)(lambda X: equations_at(X).closed_form)
    has_forms = all(form_at(control.setting(value)) for value in values)
    return ControlledForm(form_at, control, values) if has_forms else None


def _on_nodes(
    family: Family, control: Control, history: History, rule: GaussLegendre
) -> Equations | None:
    """All members must have the same nodes. So each is asked to hold for as many attempts as the
    fastest one makes."""
    thermal = history.mapped(control.temperature)
    fastest = max(member.equations_part.attempt_rate for member in family.members)

    @lru_cache(_RECENT)
    def nodes_at(X: float) -> Any:
        equations = family.at(X).equations_part
        assert equations.quadrature
        return equations.quadrature(
            thermal.stretched(repeat(fastest / equations.attempt_rate)), rule
        )

    if not all(map(nodes_at, family.settings)):
        return None
    if form := _form_of(nodes_at, control, history.values):
        return Equations(form)
    chain = ControlledChain(lambda X: nodes_at(X).master_equation(), control, history.values)
    return Equations(master_equation=lambda: chain)


def controlled_equations(family: Family, control: Control, values: list[float]) -> Equations:
    last = family.reference.equations_part

    @cache
    def chain() -> MasterEquation | None:
        if last.master_equation() is None:
            return None
        kind = ControlledClasses if family.partition else ControlledChain
        return kind(family.chain_at, control, values)

    return replace(
        last,
        closed_form=_form_of(lambda X: family.at(X).equations_part, control, values),
        master_equation=chain,
        quadrature=last.quadrature and partial(_on_nodes, family, control),
        starts_stationary=all(each.equations_part.starts_stationary for each in family.members),
    )
