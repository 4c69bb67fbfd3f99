"""The base of a user's own Markov process."""

import hashlib
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from kmc.errors import InputError
from kmc.fields import require_own_names
from kmc.models.base import Model
from kmc.models.parts.equations import Equations
from kmc.models.process.parts import ProcessEquilibrium, ProcessKernels, ProcessObservables
from kmc.models.process.probe import require_changes_in_place
from kmc.models.process.program import SIGNATURES, Program
from kmc.settings import Settings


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
