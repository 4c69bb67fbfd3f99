"""The kernels, the equilibrium and the observables of a process."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.history import ANY_TEMPERATURE, INSIDE_A_RAMP, LONGEST, History
from kmc.kernels.schedule import INFINITE, Schedule
from kmc.models.base import Model
from kmc.models.own.code import contents_of
from kmc.models.own.start import require_initial
from kmc.models.parts.equilibrium import Equilibrium
from kmc.models.parts.kernels import Drift, Dynamics, Kernels
from kmc.models.parts.levels import Starts
from kmc.models.parts.observables import Observables
from kmc.models.process.motion import Motion, Ramp
from kmc.models.process.probe import Probe, probe
from kmc.models.process.program import Program, exact_digest
from kmc.models.process.twin import estimated_work
from kmc.models.survey import SHARES


class ProcessKernels(Kernels):
    records_names = True

    def __init__(self, program: Program) -> None:
        self.program, self._probes = program, dict[float, Probe]()

    @property
    def reads_temperature(self) -> bool:
        return self.program.reads_temperature

    def probe(self, T: float) -> Probe:
        T = T if self.program.reads_temperature else ANY_TEMPERATURE
        if T not in self._probes:
            self._probes[T] = probe(self.program, T)
        return self._probes[T]

    def _require_steady(self, moving: str, members_at: Callable[[float], dict[str, Any]]) -> None:
        """A property is worked out once, before the loop, so it cannot follow a ramp."""
        shares = SHARES.tolist() if self.program.derives_from(moving) else [INSIDE_A_RAMP]
        first = {name: exact_digest(contents_of(each)) for name, each in members_at(0.0).items()}
        for members in map(members_at, [1.0, *shares]):
            for name in sorted(first.keys() - {moving}):
                if exact_digest(contents_of(members[name])) != first[name]:
                    raise InputError(
                        f"{self.program.name}.{name} depends on {moving}, and as a property it "
                        f"cannot follow a ramp of that; make it a method, and call self.{name}()"
                    )

    def dynamics(self, schedule: Schedule) -> Dynamics:
        if not schedule.ramps:
            return Motion(self.program, schedule.end)
        self._require_steady(
            "T", lambda share: self.program.members(schedule.at(share * schedule.duration))
        )
        return Motion(self.program, schedule.start, Ramp("T", schedule.start, schedule.end))

    def drifting(self, drift: Drift) -> Dynamics:
        self._require_steady(
            drift.key, lambda share: drift.model_at(share).kernel_part.program.members(drift.T)
        )
        first, last = (getattr(drift.model_at(share), drift.key) for share in (0, 1))
        return Motion(self.program, drift.T, Ramp(drift.key, first, last))

    @property
    def event_cost(self) -> float:
        return estimated_work(self.program).of_a_jump

    def mark_cost(self, names: Sequence[str]) -> float:
        return sum(estimated_work(self.program).of_quantity[name] for name in names)

    def event_size(self, T: float = INFINITE) -> float:
        """The largest that its probe saw, since nothing bounds it."""
        return float(self.probe(T).steps[0])


class ProcessEquilibrium(Equilibrium[Model]):
    """It is the stationary state that the process reaches from its `initial`."""

    has_own_start = True

    def __init__(self, kernels: ProcessKernels, sites: int) -> None:
        super().__init__(sites)
        self._kernels, self._program = kernels, kernels.program

    def can_draw(self, T: float) -> bool:
        return False

    def starts_of(self, history: History) -> Starts:
        require_initial(history.start)
        return self._program.start(history.stages[0].T)

    @property
    def draw_work(self) -> float:
        return self._program.start(self._program.usual_T).work

    def rough_rate(self, T: float) -> float:
        return self._kernels.probe(T).mean_rate

    def expected_rate(self, T: float, history: History) -> float:
        """Within a ramp, that at the nearest temperature that the history holds."""
        return self.rough_rate(min(history.temperatures, key=lambda held: abs(held - T)))

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        rate = max(self._kernels.probe(T).highest_rate / self.sites, 1 / LONGEST)
        return rate, rate

    def expected_variance(self, history: History) -> float:
        return float(self._kernels.probe(history.stages[-1].T).variances[0])

    def origin_of(self, history: History) -> Array:
        """The quantities in one start. A resumed run finds the same, on any machine."""
        T, names = history.stages[-1].T, self._program.quantities
        motion, record = Motion(self._program, T), np.empty((1, 1, len(names)))
        course = motion.course(0.0, np.array([0.0, np.inf]), names)
        motion.carry(
            self._program.start(T).example[None].copy(), course, record, np.ones(4, np.int64)
        )
        return record.ravel()


class ProcessObservables(Observables):
    def __init__(self, kernels: ProcessKernels) -> None:
        super().__init__()
        self._kernels, self._program = kernels, kernels.program
        self.first_name = self._program.quantities[0]

    @property
    def usual_names(self) -> tuple[str, ...]:
        return tuple(self._program.quantities[1:])

    def event_sizes(self, T: float) -> Array:
        return self._kernels.probe(T).steps[1:]

    def inputs_of(self, name: str, T: float) -> str:
        return self._program.inputs_of(name, T)
