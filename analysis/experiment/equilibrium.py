"""Equilibrium where no formula gives it: simulate, and test that it has been reached.

The energy must stop drifting, and must be the same after a quench as after a slow cooling. A frozen
glass passes the first test and fails the second.
"""

import math
from typing import NamedTuple

import numpy as np

from analysis.experiment.probe import Probe
from analysis.statistics.samples import Samples
from analysis.statistics.settling import late_and_drift, windows
from kmc.ensemble.tally import Tally
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.models.base import Model
from kmc.protocol import History, Stage
from kmc.settings import INFINITE, ZERO

# Times are in attempts of one site.
_FIRST, _JUDGED, _LONGEST, _LONGEST_WITH_PATIENCE = 10.0, 800, 3e4, 1e7
_PATIENT_SECONDS = 600
_GROWTH = 3
_TOLERANCE = 3e-4  # on the energy, in the model's own unit
_WORK = 2**31  # after which four times that will do
_COOLING_STAGES = 8


class Equilibrium(NamedTuple):
    time: float  # at a quarter of which it could no longer be told from equilibrium
    energy: float
    error: float


class _Test:
    def __init__(self, model: Model, probe: Probe, T: float, start: float) -> None:
        self._model, self._probe, self._T, self._start = model, probe, T, start

    def _measure(self, time: float, error: float, cooled: bool = False) -> Samples:
        """Until the drift is clear, or is known to that error."""
        model, before = self._model, []
        if cooled:
            ladder = np.geomspace(
                max(1.5 * model.energy_unit, self._T), 0.8 * self._T, _COOLING_STAGES
            )
            before = [
                Stage(T=T, duration=time / _COOLING_STAGES) for T in np.clip(ladder, 1e-100, 1e100)
            ]
        history = History(T0=self._start, stages=(*before, Stage(T=self._T, duration=time)))
        task = Task(model, history, (*(np.empty(0) for _ in before), windows(time)))

        def read(tally: Tally) -> Samples:
            return late_and_drift(Samples.of(tally, 1.0, model.event_size))

        def rule(tally: Tally, work: float) -> float:
            found = read(tally)
            share = (max(error, abs(found.mean[1]) / 6) / max(found.error[1], 1e-300)) ** 2
            level = (
                (error / max(found.error[0] / 4, 1e-300)) ** 2
                if abs(found.mean[1]) < 6 * found.error[1]
                else 1
            )
            return float(max(min(share, level), min(work / _WORK, 16 * share)))

        aim = f"seeking equilibrium at T = {self._probe.shown(self._T)}"
        return read(self._probe.measure(aim, task, rule, [task.points - 1], 2 * error))

    def look(self, time: float, error: float) -> "_Look":
        quenched = self._measure(time, error)
        energy, energy_error = quenched.mean[0], quenched.error[0]
        drift = _Look(energy, energy_error, abs(quenched.mean[1]), quenched.error[1])
        if self._start == ZERO:  # order cannot be a trap where it is stable
            return drift
        cooled = self._measure(time, error, cooled=True)
        gap, gap_error = abs(energy - cooled.mean[0]), math.hypot(energy_error, cooled.error[0])
        looks = drift, _Look(energy, energy_error, gap, gap_error)
        return max(looks, key=lambda look: look.gap * look.is_clear)


class _Look(NamedTuple):
    energy: float
    error: float
    gap: float  # by which the energy depends on the past
    gap_error: float

    @property
    def is_clear(self) -> bool:
        return self.gap > 3 * self.gap_error + 1e-12 * abs(self.energy)


def equilibrate(model: Model, probe: Probe, T: float, key: str, *, as_start: bool) -> Equilibrium:
    """`key` names the temperature. A start may be prepared from order, where that is quicker."""
    ordered = as_start and model.orders_at(T)
    test, tolerance = (
        _Test(model, probe, T, ZERO if ordered else INFINITE),
        _TOLERANCE * model.energy_unit,
    )
    unit = 1 / model.fastest_rates(T, History(T0=INFINITE, stages=(Stage(T=T, duration=0),)))[0]
    longest = _LONGEST_WITH_PATIENCE if (probe.max_seconds or 0) >= _PATIENT_SECONDS else _LONGEST
    time, last, power = _FIRST, model.energy_unit / 10, 2.0
    while T != ZERO and time <= longest:
        # A drift that dies as t^−power leaves drift/(2^power − 1) still to come. So where it has
        # been dying slowly, it takes a smaller error to show that it is over.
        expected = last / _GROWTH**power
        fine = min(tolerance, max(expected / 5, tolerance * (2**power - 1) / 3))
        look = test.look(time * unit, max(expected / 10, fine))
        if not look.is_clear and expected / 10 > fine:
            look = test.look(time * unit, fine)
        if not look.is_clear:
            return Equilibrium(time * unit, float(look.energy), float(look.error))

        power, last = min(max(math.log(last / look.gap, _GROWTH), 0.1), 2), look.gap
        hopeless = math.log(last / tolerance) > power * math.log(longest / time)
        if time >= _JUDGED and last > 5 * look.gap_error and hopeless:
            break
        time *= _GROWTH
    seen = ""
    if T != ZERO:
        age = min(time, longest) * unit
        seen = f": after a time of {age:.3g}, its energy depends on its past by {last:.1e}"
    raise InputError(
        f"equilibrium at protocol.{key} = {probe.shown(T)} is out of this model's reach{seen}. "
        "Raise that temperature, or follow the aging with protocol.stages, from T0 = inf"
        + f". With ensemble.max_seconds of {_PATIENT_SECONDS} or more, it is sought for longer"
        * (T != ZERO and longest == _LONGEST)
    )
