"""Where the small jumps that give φ begin, and how long they must settle there."""

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots.bracket import Precision
from analysis.experiment.pilots.equilibrium import Equilibria
from analysis.experiment.pilots.pilot import single_jump
from analysis.experiment.pilots.runner import PilotRunner
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.protocol import Jumps
from kmc.sampling.estimator import Task
from kmc.sampling.small_jumps import STEPS

USUAL_STEP = 0.2  # of the control's scale, in its coupling


def starts_of_small_jumps(jumps: Jumps, step: float) -> list[Condition]:
    values = (jumps.axis.stepped_in_coupling(jumps.final, step * steps) for steps in STEPS)
    return list(map(jumps.axis.at, values))


def burn_in_of_small_jumps(
    experiment: Experiment, runner: PilotRunner, step: float, precision: Precision
) -> float:
    """That of the slowest start. Of a key, either end may be that."""
    starts = sorted(
        starts_of_small_jumps(experiment.jumps, step), key=lambda held: (held.T, held.X)
    )
    slow = (starts[0], starts[-1]) if experiment.family.key else starts[:1]
    return max(Equilibria(experiment, runner).start(start, precision).time for start in slow)


def small_jump(
    experiment: Experiment, start: Condition, times: Array, burn_in: float = 0.0
) -> Task:
    """From that start to T, recorded at the jump and at those times."""
    jump = single_jump(start, experiment.jumps.end, np.append(0, times))
    return Task(*jump, burn_in=burn_in, chosen=experiment.followed)
