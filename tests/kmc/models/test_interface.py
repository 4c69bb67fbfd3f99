"""A model with no levels, no known equilibrium and no solver still runs."""

import itertools

import numpy as np
import pytest

import analysis
import kmc
from kmc.core.equilibrium import Equilibrium
from kmc.core.kernel import Walkers
from kmc.core.model import Model
from tests import oracles
from tests.helpers import BUILT_IN, consistent

UPPER = np.triu(np.random.default_rng(1).normal(size=(4, 4)), 1)
COUPLINGS = UPPER + UPPER.T
STAGES = [(0.5, 1.0), (2.0, 1.0)]
PROTOCOL = {"T0": np.inf, "stages": [{"T": T, "duration": duration} for T, duration in STAGES]}


class AtRandom(Equilibrium):
    def draw(self, T, source, count):
        return source.choice((-1, 1), (count, 4))

    def rough_rate(self, T):
        return 2.0


class SpinGlass(Model):
    """Four spins with Gaussian couplings and Glauber's rates, started at random."""

    kind, sites = "glass", 4
    equilibrium_part = AtRandom(sites)

    @property
    def kernel_part(self):
        return Walkers(self._dynamics, event_cost=1e4)

    def moves(self, spins, T):
        return np.arange(4), 1 / (1 + np.exp(2 * spins * (COUPLINGS @ spins) / T))

    def after(self, spins, move):
        return spins * np.where(np.arange(4) == move, -1, 1)

    def energy_of(self, spins):
        return -spins @ UPPER @ spins / 4

    def _dynamics(self, schedule):
        def carry(states, call):
            source, events = np.random.default_rng(call.stream.state.view(np.uint64)), 0
            call.stream.state[:] = source.integers(2**62, size=len(call.stream.state))
            for spins, record in zip(states, call.record[:, call.column :], strict=True):
                time = 0.0
                while time <= call.duration:
                    waits = source.exponential(1 / self.moves(spins, schedule.end)[1])
                    first, last = call.marks.searchsorted([time, time := time + waits.min()])
                    record[first:last] = self.energy_of(spins)
                    if time <= call.duration:
                        spins[waits.argmin()] *= -1
                        events += 1
            return events

        return carry


def oracle(speed):
    states = np.array(list(itertools.product((-1, 1), repeat=4)))
    energies = -np.einsum("ai,ij,aj->a", states, UPPER, states)
    neighbours, change = states @ states.T == 2, energies - energies[:, None]
    return oracles.System(
        energies, lambda T: speed * neighbours / (1 + np.exp(change / T)), sites=4
    )


def test_a_spin_glass_is_simulated_through_stages():
    study = analysis.Study(
        model=SpinGlass(),
        protocol=PROTOCOL,
        ensemble={"trajectories": 4000, "seed": 1},
        output={"times": [0, 0.5, 1, 1.5, 2]},
    )
    result, marks = analysis.run(study), [[0, 0.5, 1], [0.5, 1]]
    assert consistent(result.kmc, result.kmc_error, oracle(1).mean_energy(np.inf, STAGES, marks))
    assert not consistent(
        result.kmc, result.kmc_error, oracle(2).mean_energy(np.inf, STAGES, marks)
    )

    paths = kmc.sample_paths(SpinGlass(), kmc.History(**PROTOCOL), count=500, seed=1)
    last = [np.append(path.start_energy, path.energies)[-1] for path in paths]
    assert consistent(
        np.mean(last), np.std(last) / 500**0.5, oracle(1).mean_energy(np.inf, STAGES, marks)[-1]
    )


def test_what_needs_an_equilibrium_says_so():
    with pytest.raises(kmc.InputError, match=r"equilibrium .* is not known"):
        analysis.run(analysis.Study(model=SpinGlass(), protocol=BUILT_IN))
    with pytest.raises(kmc.InputError, match=r"equilibrium at protocol\.T0 = 2 is not known"):
        analysis.run(analysis.Study(model=SpinGlass(), protocol=PROTOCOL | {"T0": 2}))
    reweighted = {"estimator": "reweighted"}
    with pytest.raises(kmc.InputError, match="equilibrium is known"):
        analysis.run(analysis.Study(model=SpinGlass(), protocol=PROTOCOL, ensemble=reweighted))
