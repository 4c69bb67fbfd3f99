"""Where the small jumps that give φ begin, and how long they must settle there."""

import numpy as np

from analysis.experiment.pilots.pilot import single_jump
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.pilots.scale import prepared_start
from analysis.inputs.study import Study
from kmc.arrays import Array
from kmc.control import steppable
from kmc.estimators.base import Task
from kmc.estimators.small_jumps import STEPS

USUAL_STEP = 0.2  # of the control's scale, in its coupling


def starts_of_small_jumps(study: Study, step: float) -> list[float]:
    return list(
        map(float, steppable(study.control).stepped_in_coupling(study.jumps.T, step * STEPS))
    )


def burn_in_of_small_jumps(
    study: Study, runner: PilotRunner, step: float, effort: float = 1
) -> float:
    """That of the slowest start. Of a key, either end may be that."""
    starts = starts_of_small_jumps(study, step)
    slow = (min(starts), max(starts)) if study.control.key else (min(starts),)
    return max(prepared_start(start, study, runner, effort).time for start in slow)


def small_jump(study: Study, start: float, times: Array, burn_in: float = 0.0) -> Task:
    """From that start to T, recorded at the jump and at those times."""
    jump = single_jump(start, study.jumps.T, np.append(0, times))
    return Task(study.system, *jump, burn_in=burn_in, chosen=study.followed)
