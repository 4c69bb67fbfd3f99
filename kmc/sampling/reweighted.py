"""Simulate only what the jumps disturb.

With p_j the equilibrium of stage j and U_j its propagator, the distribution in stage n is

    p_n + Σ_j U_n ⋯ U_j (p_{j−1} − p_j).

Each bracket is a signed measure with zero mass. One walker starts from its positive part and one
from its negative part, so the noise is as small as the jump and no weight can degenerate.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from kmc.arrays import Array
from kmc.core.conditions import Condition, States
from kmc.core.equilibrium import Levels
from kmc.core.inside import InsideRows
from kmc.errors import InputError
from kmc.sampling.estimator import Task
from kmc.sampling.walkers import Walker, WalkerEstimator

_MAX_STAGES = 20


def _settled(inside: InsideRows, levels: States[Levels], now: Condition, last: Condition) -> Array:
    """Those rows in equilibrium in one condition, less their origin."""
    values = inside.recorded.picked(levels.of(now).level_values)
    means = partial(inside.means, values, inside.bins(values, levels.of(now)))
    at_last = means(levels.equilibrium(last)) - inside.origin[len(values) :]
    return np.asarray(means(levels.shift(now, last)) + at_last)


class Reweighted(WalkerEstimator):
    name = "reweighted"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if task.family.levels is None:
            return "needs a model whose equilibrium is known"
        if task.recorded.measures:
            return "knows only the energy's equilibrium on a lattice, and no observable's"
        if task.protocol.named or task.first is not None:
            return "needs a start in equilibrium at T0, not in one state"
        if task.protocol.has_ramps:
            return "launches its walkers at jumps, so it takes no ramps"
        if len(task.protocol.stages) > _MAX_STAGES:
            return f"launches walkers at every jump, so it takes at most {_MAX_STAGES} stages"
        try:
            for held in task.protocol.conditions[1:]:
                held.model.equilibrium_part.require(held.T)
        except InputError:
            return "needs an equilibrium at the temperature of every stage"
        return None

    def plan(self) -> tuple[list[Walker], Array]:
        task = self.task
        levels, last = task.family.levels, task.protocol.last
        assert levels is not None
        settled = task.recorded.origin_of(task.protocol)  # the equilibrium of the last stage
        at_last = task.recorded.picked(levels.of(last).level_values)
        walkers, known = [], []
        for index, (before, now) in enumerate(pairwise(task.protocol.conditions)):
            jump = levels.shift(before, now)
            if jump.min() < 0 < jump.max():
                mass, draw = float(np.abs(jump).sum() / 2), levels.last.starts_among
                walkers += [Walker(index, draw(sign * jump), sign * mass) for sign in (1, -1)]
            values = task.recorded.picked(levels.of(now).level_values)
            above = (values - settled[:, None]) @ levels.shift(now, last)
            above += (values - at_last) @ levels.equilibrium(last)  # a key may move the levels
            known.append(above + (settled - task.origin[: len(settled)]))
            if task.inside:
                known[-1] = np.append(known[-1], _settled(task.inside, levels, now, last))
        lengths = [*map(len, task.marks[:-1]), task.copies * len(task.marks[-1])]
        return walkers, np.repeat(np.transpose(known), lengths, axis=1)
