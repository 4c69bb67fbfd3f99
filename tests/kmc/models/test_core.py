"""A model needs only its core, and the parts that it wants."""

import numpy as np
import pytest
from scipy.optimize import brentq

import analysis
import kmc
from kmc.core.equilibrium import Equilibrium
from kmc.core.kernel import Walkers
from kmc.core.model import Model
from kmc.core.observables import Measure, Observables
from tests.helpers import consistent

RATES = np.repeat([1.0, 0.1], 8)  # at which each of sixteen spins is drawn afresh


def redraws(schedule):
    def carry(spins, call):
        source = np.random.default_rng(call.stream.state[:4].view(np.uint64))
        call.stream.state[:4] = source.integers(2**62, size=4)  # for the next call
        rates, events = RATES * np.exp(-1 / schedule.end), 0
        for mark, step in enumerate(np.diff(np.append(call.marks[:-1], call.duration), prepend=0)):
            draws = source.poisson(rates * max(step, 0), spins.shape)
            excited = source.random(spins.shape) < 1 / (1 + np.exp(1 / schedule.end))
            spins[:], events = np.where(draws, excited, spins), events + int(draws.sum())
            if mark < len(call.marks) - 1:
                call.record[:, call.column + mark] = spins.mean(axis=1)
        return events

    return carry


class Random(Equilibrium):
    low_state = np.zeros(len(RATES), np.uint8)

    def draw(self, T, source, count):
        return source.integers(2, size=(count, self.sites), dtype=np.uint8)

    def rough_rate(self, T):
        return RATES.sum() * np.exp(-1 / T)


def slow_share(look):
    return 2 * look.now.share(look.now.having(1) & (RATES < 1))


class Toy(Model):
    kind, sites = "toy", len(RATES)
    kernel_part = Walkers(redraws, event_cost=100.0, event_size=1 / sites, lanes=256)
    equilibrium_part = Random(sites)
    observables_part = Observables(measures=[Measure(("slow",), slow_share, np.array([2.0]), 1)])


@pytest.mark.long
def test_a_toy_model_goes_through_a_kovacs_run():
    T0, T1, T = np.inf, 0.4, 1.0
    study = analysis.Study(
        model=Toy(),
        protocol={"T0": T0, "T1": T1, "T": T},
        ensemble={"trajectories": 4000, "seed": 1},
        output={"observables": ["slow"], "points": 8},
    )
    result = analysis.run(study, threads=1)
    found = analysis.summary(result)["kmc"]

    # Each spin relaxes by itself, at one rate.
    def excited(before, T, time):
        settled = 1 / (1 + np.exp(1 / T))
        return settled + (before - settled) * np.exp(
            -np.multiply.outer(time, RATES) * np.exp(-1 / T)
        )

    target = excited(0, T, np.inf).mean()
    t_w = brentq(lambda t: excited(0.5, T1, t).mean() - target, 0, 1e3)
    later = excited(excited(0.5, T1, t_w), T, np.geomspace(0.1, 100, 999)).mean(axis=1)
    K_max = (later.max() - target) / (0.5 - target)
    assert found["resolved"]
    assert result.attrs["equilibrium_error"] > 0
    assert consistent(
        [found["t_w"], found["K_max"]], [found["t_w_error"], found["K_max_error"]], [t_w, K_max]
    )
    assert not consistent(found["K_max"], found["K_max_error"], 1.5 * K_max)
    slow = excited(excited(0.5, T1, t_w), T, result.s.values)[:, RATES < 1].mean(axis=1)
    recorded = result.observable_kmc[0], result.observable_kmc_error[0]
    assert consistent(*recorded, slow)
    assert not consistent(*recorded, 0.9 * slow)


def test_the_core_is_small():
    assert len({name for name in {*dir(Model), *Model.__annotations__} if name[0] != "_"}) <= 15


@pytest.mark.parametrize("name", ["control", "kernels", "equations", "parts", "levels", "mixing"])
def test_the_words_for_parts_stay_free_for_a_users_fields(name):
    def energy(self, at):
        return getattr(self, name) * at[0]

    members = {"__annotations__": {name: float}, name: 2.0, "energy": energy}
    members["proposals"] = lambda self, at: [kmc.Move({0: 1 - at[0]})]
    model = type("Own", (kmc.Lattice,), members | {"__module__": __name__})(size=4)
    assert model.equilibrium_energy(1.0) == pytest.approx(2 / (1 + np.exp(2)))
