"""Whether a rule keeps its lattice from equilibrium. Each function says how, or returns None."""

import math
from collections.abc import Callable

import numpy as np

from kmc.kernels.schedule import INFINITE
from kmc.models.spins.enumeration import Classes
from kmc.models.spins.family import SpinSystem
from kmc.models.spins.kernels import Spins

MELTED_SITES = 2**16  # in all the lattices of a test together
_REAL_SHARE = 1e-4
_CLEAR = 5  # errors, by which the energy must stay away
_FIRST, _PATIENCE, _LONGEST = 4, 128, 4096  # attempts at each site


def cut_off_share(classes: Classes, T: float) -> str | None:
    """A warning with the exact share that is cut off, for a lattice whose configurations are
    listed."""
    if classes.components is None:
        return None
    weights = [np.bincount(classes.components, classes.equilibrium(each)) for each in (T, INFINITE)]
    main = weights[1].argmax()
    if (share := max(1 - each[main] for each in weights)) < _REAL_SHARE:
        return None
    return (
        f"The rule blocks configurations: up to {100 * share:.2g}% of the equilibrium lies in "
        "ones that are cut off from the rest"
    )


def failure_to_melt(
    hurried: SpinSystem, draw: Callable[[np.random.Generator], Spins], target: float
) -> str | None:
    """Lattices in equilibrium are heated to infinite temperature, where a `hurried` rule takes
    every open move at one rate. Their energy must then reach the `target` of random configurations.
    The time doubles for as long as they make progress."""
    source = np.random.default_rng(0)
    states = draw(source)
    time, before = _FIRST / 2, math.inf
    while True:
        hurried.kernel_part.relax(states, INFINITE, source, time)
        time, energies = 2 * time, hurried.energies(states)
        gap = abs(energies.mean() - target)
        error = math.hypot(
            energies.std(ddof=1) / len(states) ** 0.5,
            hurried.kernel_part.event_size() / len(states),
        )
        if gap <= _CLEAR * error:
            return None
        if time >= _LONGEST or (time >= _PATIENCE and before - gap < 2 * error):
            return (
                "The rule blocks configurations, or conserves something: heated from equilibrium "
                f"to infinite temperature, a lattice of side {hurried.size} stays at the energy "
                f"{energies.mean():.4g} ± {error:.1g}, where a random one has {target:.4g}"
            )
        before = gap
