"""The master equation of a few sites."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from kmc.arrays import Array, Indices
from kmc.core.equations import MasterEquation
from kmc.core.history import as_given, stand_in
from kmc.core.lattices import Plain
from kmc.core.observables import Look, Measure
from kmc.core.rounding import Scales
from kmc.errors import InputError
from kmc.kernels.call import INFINITE

_ROUNDING = 1e-12  # of a quantity's size: a smaller mean over a class is 0


class Transitions(NamedTuple):
    """The transitions out of some configurations. A configuration's code has the value of site i as
    its digit i."""

    source: Indices  # the configuration that each leaves
    steps: Indices  # what it adds to the code
    rates: Callable[[float], Array]


class Enumerable(Protocol):
    @property
    def sites(self) -> int: ...

    @property
    def value_count(self) -> int: ...

    @property
    def translations(self) -> Indices: ...

    @property
    def flips_freely(self) -> bool: ...

    @property
    def is_balanced(self) -> bool: ...

    def jumps_from(self, configurations: NDArray[Any]) -> Transitions: ...

    def heights_of_energies(self, configurations: NDArray[Any]) -> tuple[float, Array]: ...

    def allowed(self, configurations: NDArray[Any]) -> NDArray[np.bool_]: ...


def all_configurations(sites: int, values: int) -> NDArray[np.uint8]:
    """All configurations, in the order of their codes."""
    return np.indices((values,) * sites, np.uint8).reshape(sites, -1)[::-1].T.copy()


class Partition(NamedTuple):
    """The configurations of a system, sorted into classes by some symmetries."""

    translations: Indices
    flips_freely: bool
    codes: Indices  # [class]: that of its first configuration
    members: Indices  # [class]: how many it has
    first: Indices  # [code]: the code of the configuration's class
    representatives: NDArray[np.uint8]

    @classmethod
    def of(cls, system: Enumerable, translations: Indices, flips_freely: bool) -> Self:
        every = all_configurations(system.sites, system.value_count)
        images = every @ system.value_count**translations.T
        first = images.min(axis=1)
        if flips_freely:
            first = np.minimum(first, len(every) - 1 - images.max(axis=1))
        codes, members = np.unique(first[system.allowed(every)], return_counts=True)
        return cls(translations, flips_freely, codes, members, first, every[codes])


class Classes(MasterEquation):
    """The configurations up to translation and turning over, where those change nothing."""

    fills_in: ClassVar[bool] = True

    def __init__(self, system: Enumerable, partition: Partition | None = None) -> None:
        """By default all the system's symmetries are used."""
        self._system, self._sites, self._balanced = system, system.sites, system.is_balanced
        self.partition = partition or Partition.of(system, system.translations, system.flips_freely)
        codes, first = self.partition.codes, self.partition.first
        self._lowest, self._heights = system.heights_of_energies(self.representatives)
        self._source, steps, self._rates = system.jumps_from(self.representatives)
        self._target = np.searchsorted(codes, first[codes[self._source] + steps])

    @property
    def representatives(self) -> NDArray[np.uint8]:
        return self.partition.representatives

    @property
    def translations(self) -> Indices:
        return self.partition.translations

    @cached_property
    def level_energies(self) -> Array:
        return self._lowest + self._heights

    @property
    def level_energies_for_differences(self) -> Array:
        return self._heights

    @property
    def log_weights(self) -> Array | None:
        return np.log(self.partition.members) if self._balanced else None

    @property
    def sites(self) -> int:
        return self._sites

    @cached_property
    def _without_flips(self) -> Partition:
        if not self.partition.flips_freely:
            return self.partition
        return Partition.of(self._system, self.translations, False)

    def of_member(self, model: Any) -> "Classes":
        """A field tells up from down, so its classes do too."""
        return type(self)(model, self._without_flips)

    def unmerged(self) -> "Classes":
        """Each configuration is a class of its own."""
        return type(self)(
            self._system, Partition.of(self._system, np.arange(self._sites)[None], False)
        )

    def configurations(self, levels: Indices, source: np.random.Generator) -> NDArray[Any]:
        """Each is its representative, moved at random. None is turned over."""
        moved = self.translations[source.integers(len(self.translations), size=len(levels))]
        return np.asarray(self.representatives[levels[:, None], moved])

    def values_of(self, measure: Measure) -> Array:
        """[name, class]. A class may hold each configuration with its opposite."""
        members = [self.representatives]
        if self.partition.flips_freely:
            members.append(1 - self.representatives)
        values = np.array([np.atleast_2d(measure.function(Look(Plain(each)))) for each in members])
        means = values.mean(axis=0)
        return np.where(np.abs(means) > Scales.of_sums(values).tie(_ROUNDING), means, 0)

    def transitions(self, T: float) -> Any:
        ends, size = (self._source, self._target), len(self._heights)
        return sparse.coo_array((self._rates(T), ends), (size, size))

    @cached_property
    def components(self) -> Indices | None:
        count, labels = csgraph.connected_components(self.rates(INFINITE), directed=False)
        return labels if self._balanced and count > 1 else None

    @property
    def starts_stationary(self) -> bool:
        return self._balanced

    def equilibrium(self, T: float) -> Array:
        """At infinite temperature all configurations are equally likely, whatever the rates."""
        if self._balanced:
            return super().equilibrium(T)
        if stand_in(T) == INFINITE:
            return np.asarray(self.partition.members / self.partition.members.sum())
        try:
            return super().equilibrium(T)
        except InputError as reason:
            raise InputError(
                f"this rule breaks detailed balance, and at k_B·T = {as_given(T):g} it has no one "
                "stationary state that can be found, to stand in for equilibrium; use "
                "protocol.stages from T0 = inf"
            ) from reason
