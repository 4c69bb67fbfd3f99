"""What can be recorded of a model besides its energy."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from kmc.arrays import Array
from kmc.core.equilibrium import Levels
from kmc.core.history import History
from kmc.core.lattices import Batch, Sites

MAX_OBSERVABLES = 16
# Every model has these, which are no mean of a function of the state.
VARIANCE, ENTROPY, PRODUCTION = "energy_variance", "relative_entropy", "entropy_production"
OF_THE_DISTRIBUTION = VARIANCE, ENTROPY, PRODUCTION


class Look(NamedTuple):
    """What a quantity may depend on."""

    now: Batch
    earlier: Batch | None = None  # when the last stage began, if it has
    second_replica: Batch | None = None  # independent replicas that have the same couplings


class Measure(NamedTuple):
    """Quantities that are computed from the configurations, between two calls of a kernel."""

    names: tuple[str, ...]
    function: Callable[[Look], Array]  # [name, lattice], or [lattice] for a single name
    steps: Array  # [name]: the most that a change of one site adds, times the number of sites
    passes: float  # over the lattice, which is its cost
    needs: Literal["now", "earlier", "second replica"] = "now"


class Observables:
    """Those of the `levels` have a value in each level, and by default a run records the
    `usual_names` among them. The `measures` are recorded on request. A lattice also says how to
    read its `sites`."""

    first_name = "energy"  # of the quantity that every run records

    def __init__(self, levels: Levels | None = None, measures: Sequence[Measure] = ()) -> None:
        self._levels = levels
        self._measures: Mapping[str, Measure] = {each.names[0]: each for each in measures}

    @property
    def usual_names(self) -> tuple[str, ...]:
        return () if self._levels is None else self._levels.observable_names

    @cached_property
    def listed_names(self) -> tuple[str, ...]:
        optional = () if self._levels is None else self._levels.optional_observables
        return *self.usual_names, *optional

    @property
    def measured_names(self) -> list[str]:
        return list(self._measures)

    def measure(self, name: str) -> Measure | None:
        """The one that gives the quantity of that name."""
        return self._measures.get(name)

    @property
    def sites(self) -> Sites | None:
        return None

    def event_sizes(self, T: float) -> Array:
        """[listed name]: the most that one event at T changes it."""
        return np.full(len(self.listed_names), np.inf)

    def inputs_of(self, name: str, T: float) -> str:
        """Where a user's code gives that quantity: a digest of what it reads beside the state."""
        return ""

    def rare_steps(self, history: History) -> Array | None:
        """How much a rare event may change the energy and each listed observable, if the levels
        tell that."""
        return None if self._levels is None else self._levels.rare_steps(history)

    def digest(self, names: Sequence[str]) -> str:
        """A digest of those among the quantities that a user's code defines; empty if there are
        none."""
        return ""
