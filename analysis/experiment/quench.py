"""The direct quench from T0 to T, by simulation, to be drawn beside a hump."""

import numpy as np

from analysis.experiment.footing import Footing, on_footing
from analysis.experiment.pilot import settling
from analysis.experiment.probe import Probe
from analysis.inputs.study import Study
from analysis.records.plan import SimulatedQuench
from analysis.statistics.samples import Samples
from kmc.ensemble.tally import Tally
from kmc.estimators.base import Task

_POINTS = 48
_ERROR = 0.002  # in K*
_SHARE, _LEAST_WORK = 0.4, 2**24  # of the other pilots' work, and what it may take anyway


def simulated_quench(
    study: Study, probe: Probe, footing: Footing, first: float, last: float
) -> SimulatedQuench | None:
    """It is a pilot, so it does not grow with the run. None if the time limit leaves no room."""
    if not probe.affords(1):
        return None
    times, most = np.geomspace(first, last, _POINTS), max(_SHARE * probe.work, _LEAST_WORK)
    task = Task(study.model, *settling(study.jumps.T0, study.jumps.T, times))
    task, wanted = on_footing(task, study, footing), _ERROR * abs(footing.height)

    def rule(tally: Tally, work: float) -> float:
        error = float(tally.error[0].max())
        return max((wanted / error) ** 2 if error else 0, work / most)

    tally = probe.measure("following the direct quench", task, rule, [_POINTS - 1], wanted, most)
    found = Samples.of(tally, 1.0, study.followed.grain)
    return SimulatedQuench(times, task.origin[0] + found.mean, found.error)
