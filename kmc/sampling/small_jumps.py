"""φ from real jumps to T, for a model that cannot start after an infinitesimal jump.

The derivative of the relaxation by where it began is proportional to φ. Jumps from one and two
steps to either side give two stencils for it, and their difference shows the bias of the finer.
"""

from dataclasses import replace

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.kernel import Randomness
from kmc.kernels.sums import GROUPS, Sums, rows
from kmc.sampling.estimator import Estimator, Task

STEPS = np.array([1, -1, 2, -2])
FINE, ROUGH = np.array([8, -8, -1, 1]), np.array([1, -1, 0, 0])
_REPEATS = (3, 3, 1, 1)  # of each jump in a sample, since the near ones weigh more


class SmallJumps(Estimator):
    """A sample holds the fine stencil at every mark, and then the rough one."""

    name = "small_jumps"

    def __init__(self, kind: type[Estimator], jumps: list[Task]) -> None:
        """An estimator of that kind follows the jump from each of the `STEPS`."""
        self._parts = list(map(kind, jumps))
        times, *later = jumps[0].marks
        super().__init__(replace(jumps[0], marks=(np.tile(times, 2), *later)))
        self.bundle = self._parts[0].bundle

    def _group_sums(
        self, part: Estimator, sizes: Indices, randomness: Randomness, first: Indices
    ) -> tuple[int, Array]:
        points = part.task.points
        own = Sums(rows(1, points), first.copy(), *(rows(n, points) for n in (GROUPS, 1, 1, 0)))
        return part.add(sizes, randomness, own), own.group_sums[:, :points]

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        """The errors come from the groups, as those of bundles do."""
        events, points = 0, self.task.points
        for part, fine, rough, repeats in zip(self._parts, FINE, ROUGH, _REPEATS, strict=True):
            for _ in range(repeats):
                made, found = self._group_sums(part, sizes, randomness, sums.next_group)
                sums.group_sums[:, :points] += np.hstack([fine * found, rough * found]) / repeats
                events += made
        sums.sums[0], sums.squares[0] = sums.group_sums.sum(axis=0), np.nan
        return events

    def expected_events(self) -> float:
        return float(np.dot(_REPEATS, [part.expected_events() for part in self._parts]))

    def work(self, events: float) -> float:
        return sum(_REPEATS) * self._parts[0].work(events / sum(_REPEATS))

    def variance_guess(self) -> float:
        return float((FINE**2 / _REPEATS).sum()) * self._parts[0].variance_guess()
