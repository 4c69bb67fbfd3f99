"""The equilibrium of a rule that settles from its own start, under its own moves."""

from collections.abc import Callable

import numpy as np

from kmc.history import History
from kmc.models.digests import digest_of_contents
from kmc.models.own.start import require_initial
from kmc.models.parts.levels import Starts
from kmc.models.rules.definition import TableRule
from kmc.models.rules.equilibrium import TableEquilibrium
from kmc.models.spins.kernels import Spins


class ReachedEquilibrium(TableEquilibrium):
    """Whatever the moves conserve stays as it was drawn, so nothing keeps it from this one."""

    has_own_start = True

    def __init__(self, rule: TableRule, like: Callable[..., TableRule]) -> None:
        super().__init__(rule, like)
        assert rule.tabulated.start
        self._start = rule.tabulated.start

    @property
    def extent(self) -> str:
        if (classes := self._rule.classes) is None:
            return super().extent
        return digest_of_contents([super().extent, self._start.example, classes.partition.codes])

    def can_draw(self, T: float) -> bool:
        return self._rule.is_enumerable

    def draw(self, T: float, source: np.random.Generator, count: int) -> Spins:
        """Unless it is listed, that is only the start, which will do for an estimate."""
        return super().draw(T, source, count) if self.can_draw(T) else self._start(source, count)

    def starts_of(self, history: History) -> Starts:
        if history.T0 is not None and self.can_draw(history.T0):
            return self.listed_starts(history.T0)
        require_initial(history.start)
        return self._start

    @property
    def draw_work(self) -> float:
        return self._start.work

    def rough_rate(self, T: float) -> float:
        """A miniature would not have its start."""
        return self.quenched_rate(T)

    def hindrance(self, T: float) -> None:
        return None
