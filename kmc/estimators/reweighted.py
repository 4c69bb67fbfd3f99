"""Simulate only what the jumps disturb.

With p_j the equilibrium of stage j and U_j its propagator, the distribution in stage n is

    p_n + Σ_j U_n ⋯ U_j (p_{j−1} − p_j).

Each bracket is a signed measure with zero mass. One walker starts from its positive part and one
from its negative part, so the noise is as small as the jump and no weight can degenerate.
"""

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.estimators.walkers import Walker, WalkerEstimator

_MAX_STAGES = 20


class Reweighted(WalkerEstimator):
    name = "reweighted"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if task.model.equilibrium_part.levels is None:
            return "needs a model whose equilibrium is known"
        if task.recorded.measures:
            return "knows only the energy's equilibrium on a lattice, and no observable's"
        if task.history.T0 is None or task.first is not None:
            return "needs a start in equilibrium at T0, not in one state"
        if task.history.has_ramps:
            return "launches its walkers at jumps, so it takes no ramps"
        if len(task.history.stages) > _MAX_STAGES:
            return f"launches walkers at every jump, so it takes at most {_MAX_STAGES} stages"
        try:
            for stage in task.history.stages:
                task.model.equilibrium_part.require(stage.T)
        except InputError:
            return "needs an equilibrium at the temperature of every stage"
        return None

    def plan(self) -> tuple[list[Walker], Array]:
        task = self.task
        levels, stages = task.model.equilibrium_part.levels, task.history.stages
        assert levels is not None and task.history.T0 is not None
        before = [task.history.T0, *(stage.T for stage in stages)]
        settled = task.recorded.origin_of(task.history)  # the equilibrium of the last stage
        last = stages[-1].T
        at_last = task.recorded.picked(levels.level_values_at(last))
        walkers, known = [], []
        for index, stage in enumerate(stages):
            jump = levels.equilibrium_shift(before[index], stage.T)
            if jump.min() < 0 < jump.max():
                mass = float(np.abs(jump).sum() / 2)
                walkers += [
                    Walker(index, levels.starts_among(sign * jump), sign * mass) for sign in (1, -1)
                ]
            values = task.recorded.picked(levels.level_values_at(stage.T))
            above = (values - settled[:, None]) @ levels.equilibrium_shift(stage.T, last)
            above += (values - at_last) @ levels.equilibrium(last)  # a key may move the levels
            known.append(above + (settled - task.origin))
        lengths = [*map(len, task.marks[:-1]), task.copies * len(task.marks[-1])]
        return walkers, np.repeat(np.transpose(known), lengths, axis=1)
