"""The kernels of a model whose control is not the temperature alone.

Every member has the same configurations, so each stage takes those of the member that it holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from kmc.activity import doing
from kmc.arrays import Array
from kmc.control import Control
from kmc.errors import InputError
from kmc.kernels.schedule import INFINITE, Schedule
from kmc.models.base import Model
from kmc.models.controlled.family import Family
from kmc.models.parts.kernels import (
    BundleDynamics,
    Bundles,
    Drift,
    Dynamics,
    Kernels,
    Origin,
    Randomness,
)
from kmc.models.rounding import Scales
from kmc.models.survey import Span
from kmc.recording.batches import Batch


class ControlledKernels(Kernels):
    def __init__(self, family: Family, control: Control, schedules: list[Schedule]) -> None:
        """`schedules` are those of the protocol's ramps."""
        self.family, self.control, self._ramps = family, control, schedules
        self._prepared: dict[Schedule, dict[Any, Any]] = {schedule: {} for schedule in schedules}
        last = family.reference.kernel_part
        self.lanes, self.records_levels = last.lanes, last.records_levels
        self.records_names = last.records_names

    @property
    def _members(self) -> list[Kernels]:
        return [member.kernel_part for member in self.family.members]

    @property
    def objection(self) -> str | None:
        return next(filter(None, (member.objection for member in self._members)), None)

    def at(self, value: float) -> Kernels:
        return self.family.at(self.control.setting(value)).kernel_part

    def drift_of(self, schedule: Schedule) -> Drift | None:
        """None unless the schedule moves the key."""
        if not schedule.mapped(self.control.setting).ramps:
            return None
        ramp = next(each for each in self._ramps if each.start <= schedule.start < each.end)

        def whole(share: float) -> Model:
            return self.family.at(self.control.setting(ramp.start + share))

        def unprepared(share: float) -> Model:
            return self.family.unprepared(self.control.setting(ramp.start + share))

        # A path's corners lie one apart.
        span, T = (
            (schedule.start - ramp.start, schedule.end - ramp.start),
            self.control.temperature(ramp.end),
        )
        return Drift(
            self.family.key, whole, unprepared, T, schedule.duration, span, self._prepared[ramp]
        )

    def dynamics(self, schedule: Schedule) -> Dynamics:
        if drift := self.drift_of(schedule):
            with doing(f"Preparing a ramp of {drift.key}"):
                return self.at(schedule.start).drifting(drift)
        return self.at(schedule.end).dynamics(schedule.mapped(self.control.temperature))

    def stretches(self, ramp: Schedule | Drift) -> list[Span]:
        assert isinstance(ramp, Schedule)
        own = self.drift_of(ramp) or ramp.mapped(self.control.temperature)
        return self.at(ramp.start).stretches(own)

    def loses_the_energy(self, schedule: Schedule) -> bool:
        keeps_a_sum = not (self.records_levels or self.records_names)
        drifts = self.drift_of(schedule) is not None and keeps_a_sum
        return drifts or self.at(schedule.end).loses_the_energy(schedule)

    @cached_property
    def event_cost(self) -> float:
        return max(member.event_cost for member in self._members)

    def mark_cost(self, names: Sequence[str]) -> float:
        return self.family.reference.kernel_part.mark_cost(names)

    def event_size(self, T: float = INFINITE) -> float:
        return max(member.event_size(T) for member in self._members)

    @cached_property
    def most_changed(self) -> int:
        return max(member.most_changed for member in self._members)

    @cached_property
    def scales_of_terms(self) -> Scales:
        every = [member.scales_of_terms for member in self._members]
        return next((scales for scales in every if scales.are_far_apart), every[0])

    @cached_property
    def energy_per_setting(self) -> float:
        """The most that a unit of the key changes the energy that one move touches."""
        return max(
            (
                self.family.at(a).kernel_part.energy_apart_from(self.family.at(b).kernel_part)
                / (b - a)
                for a, b in pairwise(sorted(self.family.settings))
            ),
            default=0.0,
        )

    @cached_property
    def bundles(self) -> Bundles | str:
        widths = []
        for member in self._members:
            if isinstance(bundles := member.bundles, str):
                return bundles
            widths.append(bundles.width)
        return self.bundles_of_width(min(widths))

    def bundles_of_width(self, width: int) -> Bundles | str:
        each = [member.bundles_of_width(width) for member in self._members]
        fitting = [one for one in each if not isinstance(one, str) and one.width == width]
        if len(fitting) < len(each):
            return f"cannot hold this model at every value of model.{self.family.key}"
        for schedule in self._ramps:
            if isinstance(reason := self.bundles_through(schedule, width), str):
                return reason
        dearest = max(fitting, key=lambda one: one.attempt_rate * one.attempt_work)
        return _ControlledBundles(self, dearest)

    def bundles_through(self, schedule: Schedule, width: int) -> BundleDynamics | str:
        if drift := self.drift_of(schedule):
            with doing(f"Preparing a ramp of {drift.key}"):
                return self.at(schedule.start).bundles_drifting(drift, width)
        bundles = self.at(schedule.end).bundles_of_width(width)
        thermal = schedule.mapped(self.control.temperature)
        return bundles if isinstance(bundles, str) else bundles.dynamics(thermal)


@dataclass(frozen=True)
class _ControlledBundles:
    """Its costs are those of the dearest member."""

    kernels: ControlledKernels
    dearest: Bundles

    @property
    def width(self) -> int:
        return self.dearest.width

    @property
    def attempt_rate(self) -> float:
        return self.dearest.attempt_rate

    @property
    def site_rate(self) -> float:
        return self.dearest.site_rate

    @property
    def attempt_work(self) -> float:
        return self.dearest.attempt_work

    @property
    def start_work(self) -> float:
        return self.dearest.start_work

    def rough_change(self, cold: Array, hot: Array) -> Array:
        """Between those values of the control: by the temperatures that they take in, and by the
        key. A change of a move's rise shifts its chance by at most a quarter of that over T."""
        kernels, control, columns = self.kernels, self.kernels.control, []
        for first, last in zip(cold.tolist(), hot.tolist(), strict=True):
            values = control.corners_between(first, last)
            T, X = (list(map(part, values)) for part in (control.temperature, control.setting))
            columns.append((min(T), max(T), max(X) - min(X)))
        coldest, hottest, moved = np.transpose(columns)
        # A key that leaves the energy alone may still drive the system anywhere.
        exponents = (kernels.energy_per_setting or math.inf) * moved[moved > 0] / coldest[moved > 0]
        change = np.array(self.dearest.rough_change(coldest, hottest))
        largest = kernels.event_size(hottest.max()) * kernels.family.reference.sites
        change[moved > 0] += largest * np.minimum(exponents, 1) / 4
        return change

    def _held(self, value: float) -> tuple[Bundles, float]:
        bundles = self.kernels.at(value).bundles_of_width(self.width)
        assert not isinstance(bundles, str)
        return bundles, self.kernels.control.temperature(value)

    def start(self, origin: Origin, replicas: int, randomness: Randomness) -> Any:
        held = self._held(origin) if isinstance(origin, float) else (self.dearest, origin)
        return held[0].start(held[1], replicas, randomness)

    def sibling(self, state: Any, origin: float, randomness: Randomness) -> Any:
        bundles, T = self._held(origin)
        return bundles.sibling(state, T, randomness)

    def batch(self, state: Any) -> Batch:
        return self.dearest.batch(state)

    def dynamics(self, schedule: Schedule) -> BundleDynamics:
        if isinstance(found := self.kernels.bundles_through(schedule, self.width), str):
            raise InputError(
                f'the multispin kernel {found}; use ensemble.kernel = "rejection_free"'
            )
        return found
