"""Simulate only the barrier of a two-level system, and integrate the level along its path.

Let d be a path's deviation from the final equilibrium energy at t_w, and G(s) = exp(−∫k) over
the last stage. The deviation at t_w + s is the mean of d·G.

The barrier's process is reversible and forgets everything at each redraw. So a sample begins at
t_w with two independent values of the barrier, a and b, and runs backwards for d and forwards
for G. The twins share every redraw. d_a and G_b are independent, so under the Kovacs condition,
which makes the mean of d zero, d_a·G_b has mean zero too and can be subtracted:

    sample = (d_a − d_b)(G_a − G_b) / 2.

The twins differ only in the one stretch that holds t_w, which is all that the hump consists of.
The noise is therefore of the size of the hump itself, however small that is.
"""

import numpy as np
from scipy import sparse

from kmc.arrays import Array
from kmc.estimators.base import Chance, Estimator, Picker, Task, completed
from kmc.kernels.alias import alias_tables
from kmc.kernels.barrier import BarrierTables, Twins, relax
from kmc.kernels.lanes import LANES
from kmc.models.tls import TLS


class Conditional(Estimator):
    name = "conditional"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if not isinstance(task.model, TLS):
            return 'needs a barrier that ignores the level, which only kind = "tls" has'
        if task.history.T0 is None or len(task.history.stages) != 2:
            return "needs two stages after an equilibrium at T0, as in the Kovacs protocol"
        if task.history.stages[0].duration not in task.marks[0][-1:]:
            return "needs the end of the first stage among output.times"
        return None

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        model, T0, (first, last) = task.model, task.history.T0, task.history.stages
        assert isinstance(model, TLS) and T0 is not None
        values = alias_tables(sparse.csr_array(model.chances[None]))
        holding_time = 0.5 / model.gamma if model.gamma else np.inf
        self._before = BarrierTables(values, holding_time, model.relaxation_rates(first.T))
        self._after = BarrierTables(values, holding_time, model.relaxation_rates(last.T))
        self._pick = Picker(model.chances)
        self._excess = model.energy_shift(T0, first.T)  # d = excess · exp(−∫k) + floor
        self._floor = model.energy_shift(first.T, last.T)
        self._redraws = 2 * model.gamma * (first.duration + last.duration)
        self._switch_chance = 1 - float(model.chances @ model.chances)

    def sample(self, chance: Chance, count: int) -> tuple[Array, int]:
        padded = -(-count // LANES) * LANES
        record = np.empty((padded, self.task.points))
        start = self._pick(chance.source, 2 * padded).reshape(2, padded)
        twins = Twins(count, start, np.full((2, padded), self._excess / 2), np.empty((2, padded)))

        events = completed(relax(self._before, twins, self.leg(0, record, chance)))
        record[:, : self.columns[1]] += self._floor
        if self.task.kovacs_condition:
            twins.weight[:] = self._excess * (twins.final - twins.final[::-1]) / 2
        else:
            twins.weight[:] = (self._excess * twins.final + self._floor) / 2
        events += completed(relax(self._after, twins, self.leg(1, record, chance)))
        return record[:count, None], events

    def expected_events(self) -> float:
        return self._redraws * self._switch_chance

    def work(self, events: float) -> float:
        return 2.5 * self._redraws + 3 * self.task.points

    def variance_guess(self) -> float:
        return 0.0  # averaging over the level exactly can only remove noise, so it ranks first
