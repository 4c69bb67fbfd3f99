"""The base of a user's own Markov process."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.core.equations import Equations
from kmc.core.equilibrium import Equilibrium, Starts
from kmc.core.fields import require_own_names
from kmc.core.history import ANY_TEMPERATURE, INSIDE_A_RAMP, LONGEST, History
from kmc.core.kernel import Drift, Dynamics, Kernels
from kmc.core.model import Model
from kmc.core.observables import Observables
from kmc.core.own import contents_of, require_initial
from kmc.core.settings import Settings
from kmc.core.survey import SHARES
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, Schedule
from kmc.models.process.faults import estimated_work
from kmc.models.process.motion import Motion, Probe, Ramp, probe, require_changes_in_place
from kmc.models.process.program import SIGNATURES, Program, exact_digest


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


class Process(Settings, Model):
    """Any Markov process, written in plain Python and compiled into one loop.

    It waits for an exponential time at `rate(state)`, and then calls `jump(state, rng)`. Its fields
    are the keys of [model], and `self.T` is the temperature. Each public method that takes only
    `state` is a quantity. Without one named `energy`, the first takes its place.
    """

    kind: ClassVar[str] = "process"
    _reads_outside: ClassVar[bool] = True

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        if "T" in cls.model_fields or hasattr(cls, "T"):
            raise InputError(
                f"{cls.__name__} cannot have its own T: self.T is the protocol's temperature; "
                "remove it, and give T in [protocol]"
            )
        if "kind" not in vars(cls):
            cls.kind = cls.__name__.lower()

    def initial(self, rng: np.random.Generator) -> NDArray[Any]:
        """A first state: an array of numbers, always of one shape. This alone is not compiled."""
        raise NotImplementedError("a process defines initial(self, rng)")

    def rate(self, state: NDArray[Any]) -> float:
        """The rate of all jumps together."""
        raise NotImplementedError("a process defines rate(self, state)")

    def jump(self, state: NDArray[Any], rng: Any) -> None:
        """Choose one jump and make it, in place. It may do nothing, as a rejected move does."""
        raise NotImplementedError("a process defines jump(self, state, rng)")

    @cached_property
    def kernel_part(self) -> ProcessKernels:
        require_own_names(self, Process, "initial, rate and jump", open_names=SIGNATURES)
        return ProcessKernels(Program(self))

    @cached_property
    def equilibrium_part(self) -> ProcessEquilibrium:
        return ProcessEquilibrium(self.kernel_part, self.sites)

    @cached_property
    def observables_part(self) -> ProcessObservables:
        return ProcessObservables(self.kernel_part)

    @property
    def equations_part(self) -> Equations:
        reason = "a process has no list of states"
        return Equations(why_no_master_equation=reason, starts_stationary=False)

    @property
    def sites(self) -> int:
        """The numbers in its state. Its quantities are reported as they are."""
        program = self.kernel_part.program
        return int(program.start(program.usual_T).example.size)

    def validate_at(self, temperatures: list[float]) -> None:
        kernels = self.kernel_part
        kernels.program.protocols_T = temperatures[-1]
        require_changes_in_place(kernels.program, list(map(kernels.probe, temperatures)))

    def fingerprint(self, temperatures: list[float]) -> str:
        """By its code too, since that may have been edited."""
        both = super().fingerprint(temperatures) + self.kernel_part.program.digest
        return hashlib.sha256(both.encode()).hexdigest()
