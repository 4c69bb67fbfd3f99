"""A model: a small core, and the parts that it has."""

import hashlib
import json
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

from pydantic import BaseModel
from pydantic_core import PydanticSerializationError

from kmc.core.equations import Equations
from kmc.core.equilibrium import Equilibrium, FiniteSize, Levels
from kmc.core.fields import is_built_in, written_fields
from kmc.core.kernel import Kernels
from kmc.core.observables import Observables

_DIGITS = 9  # of a setting, in a fingerprint


class Model(ABC):
    """A Markov process whose rates depend on a control. Models are immutable.

    It must have kernels and an equilibrium, and may have equations and observables. The parts'
    names end in `_part`, which leaves the plain words free for the fields of a user's class.
    """

    kind: ClassVar[str]
    table: ClassVar[str] = "model"

    @property
    def sites(self) -> int:
        """Energies are reported per site, and a configuration holds one number for each."""
        return 1

    @property
    @abstractmethod
    def kernel_part(self) -> Kernels: ...

    @property
    @abstractmethod
    def equilibrium_part(self) -> Equilibrium["Model"]: ...

    @property
    def equations_part(self) -> Equations:
        return Equations()

    @property
    def observables_part(self) -> Observables:
        return Observables()

    def validate_at(self, temperatures: list[float]) -> None:
        """Refuses a definition that the kernels or the solvers would not follow."""
        return

    def cautions(self) -> list[str]:
        """What a user should know of the settings."""
        return []

    def portable(self) -> "Model":
        """A model that simulates the same, in a process that lacks the user's code."""
        return self

    def describe(self) -> dict[str, Any]:
        """The [model] table of a run file. That of a user's class has every field."""
        if is_built_in(type(self)) or not isinstance(self, BaseModel):
            return self._as_table()
        return {"kind": kind_of(type(self)), **written_fields(self)}

    def _as_table(self) -> dict[str, Any]:
        """That of a built-in kind, which leaves out the keys that it does not use."""
        own = self.model_dump(mode="json", exclude_none=True) if isinstance(self, BaseModel) else {}
        return {"kind": kind_of(type(self)), **own}

    def fingerprint(self, temperatures: list[float]) -> str:
        """Equal for two built-in models only if they are the same physics at these temperatures.
        It does not see all that a user's class may define; `defining_numbers` does."""
        try:
            table = self._as_table()
        except PydanticSerializationError:  # a field holds an array, or a function
            table = self.describe()
        text = json.dumps(table, sort_keys=True)
        if is_built_in(type(self)):  # a script may have computed its numbers on another CPU
            text = json.dumps(json.loads(text, parse_float=lambda x: f"{float(x):.{_DIGITS}g}"))
        return hashlib.sha256(text.encode()).hexdigest()

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        """All that the kernels, the solvers and the measures take from the model at these
        temperatures, as arrays and plain values."""
        return [self.fingerprint(temperatures)]


def kind_of(cls: type) -> str:
    """Its name in run files: by default the class's, in lower case."""
    return str(getattr(cls, "kind", cls.__name__.lower()))


class Levelled(Levels, Model):
    """Its equilibrium and its observables are those of the levels."""

    @cached_property
    def equilibrium_part(self) -> Equilibrium[Model]:
        return Equilibrium(levels=self, finite_size=self._finite_size())

    @cached_property
    def observables_part(self) -> Observables:
        return Observables(levels=self)

    def _finite_size(self) -> FiniteSize | None:
        return None
