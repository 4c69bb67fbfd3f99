"""Where blocks run, and what a run may cost."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from analysis.experiment.interrupts import Interrupts
from analysis.log import rough_count
from kmc.ensemble.blocks import Job
from kmc.ensemble.cluster import Cluster, cluster_threads
from kmc.ensemble.driver import Ensemble, Goal, Workers, simulate
from kmc.ensemble.threads import Threads, thread_count
from kmc.ensemble.trial import Trial
from kmc.errors import TooCostly

REFUSED_SECONDS = 24 * 3600
SIMULATING = "Simulating"
WITHIN = " – "  # in a label, between a job and the phase that it is in

# Shows what is going on, and how much of it is done if that is known.
Show = Callable[[str, float | None], None]


class TooSlow(TooCostly):
    """Its argument is a clause that gives the cost."""

    THEORY_ALONE = "For the theory alone, use --set ensemble.trajectories=0."
    GO_AHEAD = "To go ahead anyway, give it a time limit, as in --set ensemble.max_seconds=1e6"

    def __init__(self, cost: str) -> None:
        super().__init__(f"{cost}. {self.THEORY_ALONE} {self.GO_AHEAD}")
        self.cost = cost


def duration(seconds: float) -> str:
    units = (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, length = next(((u, n) for u, n in units if seconds >= 2 * n), ("seconds", 1))
    return f"{seconds / length:{'.0f' if 2 <= seconds / length <= 1e3 else '.2g'}} {unit}"


@dataclass(frozen=True)
class Machine:
    threads: int | None = None
    client: Any = None
    show: Show = lambda label, fraction: None
    interrupts: Interrupts = field(default_factory=Interrupts)
    _latest: list[tuple[str, float | None]] = field(default_factory=list, init=False)

    def progress(self, label: str, fraction: float | None) -> None:
        """Show progress, and raise an interruption that was dropped earlier."""
        self.interrupts.check()
        self._latest[:] = [(label, fraction)]
        self.show(label, fraction)

    @contextmanager
    def interlude(self, label: str) -> Iterator[None]:
        """Shows what the engine is doing, and then again what it showed before."""
        before = self._latest[:]
        self._latest[:] = [(label, None)]
        self.show(label, None)
        try:
            yield
        finally:
            self._latest[:] = before
            for shown in before:
                self.show(*shown)

    def for_part(self, job: str, index: int, parts: int) -> Self:
        """The same machine, with its progress shown as one part of a longer job. The phases of a
        part each count from 0, so only its samples move the bar."""
        done = 0.0

        def show(label: str, fraction: float | None) -> None:
            nonlocal done
            if label.startswith(SIMULATING):
                done = max(done, fraction or 0)
            self.show(f"{job}{WITHIN}{label[0].lower()}{label[1:]}", (index + done) / parts)

        return replace(self, show=show)

    @cached_property
    def _cores(self) -> int:
        return max(cluster_threads(self.client), 1) if self.client else thread_count(self.threads)

    def seconds(self, trial: Trial, samples: float) -> float:
        """An estimate of the seconds that so many samples take on this machine."""
        return max(trial.seconds(samples) / self._cores, trial.seconds(1))

    def check_cost(self, trial: Trial, samples: float, max_seconds: float | None) -> None:
        """Refuse a simulation of days, unless the user has set a time limit of their own."""
        seconds, cores = self.seconds(trial, samples), self._cores
        if max_seconds is None and seconds > REFUSED_SECONDS:
            threads = f"{cores} threads" if cores > 1 else "one thread"
            also = (
                f", and {trial.why_not_coarse.partition('; ')[0]}" if trial.why_not_coarse else ""
            )
            raise TooSlow(
                f"this simulation would take about {duration(seconds)} on {threads} "
                f"({rough_count(samples)} trajectories of about {rough_count(trial.events)} "
                f"events, with the {trial.estimator.name} estimator){also}"
            )

    def simulate(
        self,
        job: Job,
        goal: Goal,
        block_seconds: float,
        ensemble: Ensemble | None = None,
        watch: Callable[[Ensemble], None] = lambda ensemble: None,
    ) -> Ensemble:
        workers: Workers
        workers = (
            Cluster(job, self.client, block_seconds) if self.client else Threads(job, self.threads)
        )
        with self.interrupts.held():
            goal = replace(goal, interrupted=lambda: self.interrupts.requested)
            return simulate(job, goal, workers, ensemble, watch)
