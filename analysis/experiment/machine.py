"""Where blocks run, what a run may cost, and what stops it."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from analysis.experiment.statistics.estimates import read_hump
from analysis.experiment.statistics.reading import NO_HUMP, RESOLVED_ERRORS, SYSTEMATIC, HumpReading
from analysis.log import rough_count
from analysis.store.plan import Plan
from kmc.errors import TooCostly
from kmc.sampling.blocks import Job
from kmc.sampling.cluster import Cluster, cluster_threads
from kmc.sampling.driver import Ensemble, Goal, Threads, Workers, simulate, thread_count
from kmc.sampling.tally import Tally
from kmc.sampling.trial import Trial

# Ctrl-C and SIGTERM as a flag that cannot be lost.
#
# Python raises KeyboardInterrupt wherever the main thread happens to be, and drops it if that is a
# weak reference's callback or a `__del__`, of which h5py runs many. So a signal always sets a flag.
# It raises as well, to end a long calculation, except where the work looks at the flag itself.
_DEFAULTS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interrupts:
    def __init__(self) -> None:
        self.requested, self._holds = False, 0

    def _handle(self, *_: Any) -> None:
        self.requested = True
        if not self._holds:
            raise KeyboardInterrupt

    @contextmanager
    def listening(self) -> Iterator[None]:
        """A program's own handlers are left alone."""
        main = threading.current_thread() is threading.main_thread()
        ours = [
            kind for kind, usual in _DEFAULTS.items() if main and signal.getsignal(kind) is usual
        ]
        try:
            for kind in ours:
                signal.signal(kind, self._handle)
            yield
        finally:
            for kind in ours:
                signal.signal(kind, _DEFAULTS[kind])
        self.check()

    @contextmanager
    def held(self) -> Iterator[None]:
        """A context in which a signal only sets the flag."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1

    def check(self) -> None:
        if self.requested:
            raise KeyboardInterrupt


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


# Stopping favours moments when the error happens to look small, unless it is well known.
_MIN_TERMS, _MIN_SAMPLES = 1000, 16
_LOOKS_PER_OCTAVE = 16
_FAIR_TRY = 64  # independent samples
_LOWEST_AGING_HUMP = 0.002  # in K*: a curve that stays below this only falls


class Target:
    """Whether the error that would be reported is small enough. It is measured against the exact
    K_max too, where there is one, so that a lucky fluctuation cannot end the run."""

    def __init__(
        self,
        plan: Plan,
        target: float,
        looks: int = _LOOKS_PER_OCTAVE,
        patience: float = math.inf,
        may_pause: bool = False,
    ) -> None:
        """It `looks` so often while the samples double. Given a `patience`, it gives up on a hump
        that so many samples do not show, or sooner if the curve clearly only falls. If it
        `may_pause`, it does so for equilibria that need a test which is closer by its `excess`."""
        self._patience, self.gave_up_for = patience, ""
        self._plan, self._looks = plan, looks
        # Without an exact height, noise alone would reach three errors at one look or another.
        self._target = min(target, 1 / RESOLVED_ERRORS if plan.exact else 1 / 5)
        self._may_pause, self.excess = may_pause, 0.0
        self.fraction = 0.0  # of the samples that it will take, as it last seemed
        self.least_needed = 0.0  # samples, were the hump as high as it still might be

    def _is_due(self, count: int) -> bool:
        """By the count alone, so that a resumed run stops where an unbroken one does."""
        sampler = self._plan.sampler
        blocks, rest = divmod(count, sampler.block_size if sampler else count)
        stride = 2 ** max(blocks.bit_length() - self._looks.bit_length(), 0)
        return bool(rest) or blocks % stride == 0

    def _is_in_vain(self, reading: HumpReading) -> bool:
        top = reading.top
        is_seen = top.samples.trusted[0] and top.expected > RESOLVED_ERRORS * top.error
        if is_seen or self._patience == math.inf:
            return False
        is_aging = self._plan.baseline.ages and not self._plan.exact
        if is_aging and top.samples.trusted[0] and reading.upper_bound < _LOWEST_AGING_HUMP:
            return True
        return reading.tally.count >= self._patience and reading.tally.independent >= _FAIR_TRY

    def __call__(self, tally: Tally) -> bool:
        if tally.independent < _MIN_SAMPLES or not self._is_due(tally.count):
            return False
        top = (reading := read_hump(self._plan, tally)).top
        if self._is_in_vain(reading):
            self.gave_up_for = NO_HUMP
            return True
        if not top.samples.trusted[0] or top.samples.independent_terms[0] < _MIN_TERMS:
            return False
        wanted, noise = self._target * min(abs(top.value), top.expected), top.samples.error[0]
        self.fraction = (wanted / top.error) ** 2
        highest = top.expected if self._plan.exact else abs(top.value) + 3 * top.error
        self.least_needed = tally.count * (noise / self._target / (highest or math.inf)) ** 2
        if not top.obstacle and top.error <= wanted:
            return True
        if self._may_pause and noise <= wanted < math.sqrt(2) * reading.equilibrium_error:
            self.excess = 2 * reading.equilibrium_error / wanted
            return True
        # What is still in the way after nine times the samples is no matter of noise.
        self.gave_up_for = SYSTEMATIC if noise <= wanted / 3 else ""
        return bool(self.gave_up_for)
