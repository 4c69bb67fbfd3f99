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

from kmc.estimators.base import Estimator, Task, completed
from kmc.kernels.alias import alias_tables
from kmc.kernels.barrier import Barrier, Stretch, Twins, add_twins
from kmc.kernels.lanes import LANES
from kmc.kernels.sums import Sums
from kmc.models.base import Chance
from kmc.models.tls import TLS

_LEAP_DRAWS = 5


class Conditional(Estimator):
    name = "conditional"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if not (isinstance(task.model, TLS) and task.model.is_as_built):
            return 'needs a list of barriers that ignore the level, which only kind = "tls" has'
        if task.history.T0 is None or len(task.history.stages) != 2 or task.history.has_ramps:
            return "needs two jumps after an equilibrium at T0, as in the Kovacs protocol"
        if task.history.stages[0].duration not in task.marks[0][-1:]:
            return "needs the end of the first stage among output.times"
        wait = task.history.stages[0]
        if 0 < np.ptp(task.model.relaxation_rates(wait.T)) * wait.duration < 1e-10:
            return "loses the twins' difference to rounding in so short a wait"
        return None

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        model, T0, (first, last) = task.model, task.history.T0, task.history.stages
        assert isinstance(model, TLS) and T0 is not None
        # The draws expected between two marks. A leap costs as much as a few for each value.
        spans = [2 * model.gamma * np.diff(marks, prepend=0) for marks in task.marks]
        leap = _LEAP_DRAWS * len(model.heights)
        leaps = any((draws > leap).any() for draws in spans)
        barrier = Barrier(
            alias_tables(sparse.csr_array(model.chances[None])),
            float(model.chances[0]),
            0.5 / model.gamma if model.gamma else np.inf,
            2 * model.gamma * model.chances,
            leap / (2 * model.gamma) if leaps else np.inf,
        )
        before, after = (
            Stretch(model.relaxation_rates(stage.T), np.append(marks, [np.inf] * LANES))
            for stage, marks in zip((first, last), task.marks, strict=True)
        )
        excess, floor = model.energy_shift(T0, first.T), model.energy_shift(first.T, last.T)
        ends = task.marks[0].searchsorted(task.forks) if task.forks else [len(task.marks[0]) - 1]
        self._twins = Twins(
            barrier, before, after, np.array(ends), excess, floor, task.kovacs_condition
        )
        self._differing = 1 - float(model.chances @ model.chances)  # that two draws differ
        going_on = self._differing if task.kovacs_condition else 1
        waiting, later = (float(np.minimum(draws, leap).sum()) for draws in spans)
        self._draws = waiting + going_on * later

    def add(self, count: int, chance: Chance, sums: Sums) -> int:
        return completed(add_twins(self._twins, count, chance.stream, chance.limit, sums))

    def expected_events(self) -> float:
        return self._draws * self._differing

    def work(self, events: float) -> float:
        return 1.5 * self._draws + 2 * self.task.points + 40

    def variance_guess(self) -> float:
        return 0.0  # averaging over the level exactly can only remove noise, so it ranks first
