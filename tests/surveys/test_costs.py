"""What a run keeps in memory, what it says that it is doing, and what max_seconds covers."""

import gc
import tracemalloc
import weakref

import numpy as np

import analysis
import kmc
from tests.helpers import BUILT_IN


def peak_of(work):
    """In bytes. Models that earlier work has left behind would lend it their lattices."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_sweeps_memory_does_not_grow_with_its_points():
    source = np.random.default_rng(1)
    defects = {"barrier": source.uniform(3, 7, 20_000), "gap": source.uniform(0.5, 1, 20_000)}

    def sweep(points):
        values = {"protocol.T1": np.linspace(0.6, 0.9, points).tolist()}
        tables = {"model": {"defects": defects}, "protocol": BUILT_IN, "sweep": values}
        analysis.sweep(analysis.Study(**tables, ensemble={"trajectories": 0}))

    sweep(2)
    gc.disable()  # which the command all but does
    try:
        assert peak_of(lambda: sweep(20)) < 1.2 * peak_of(lambda: sweep(2))
    finally:
        gc.enable()


def test_the_length_adds_little_to_a_large_lattices_memory():
    def run(size, *observables):
        study = analysis.Study(
            model=kmc.Ising(size=size, dimension=2),
            protocol={"T0": "inf", "stages": [{"T": 2, "duration": 0.1}]},
            ensemble={"trajectories": 2, "kernel": "rejection_free"},
            output={"points": 5, "observables": observables},
        )
        analysis.run(study, threads=1)

    run(20, "length")
    assert peak_of(lambda: run(600, "length")) < 1.5 * peak_of(lambda: run(600))


def test_a_lattice_is_shared_only_while_it_is_in_use():
    models = [kmc.Ising(size=37, dimension=2, field=field) for field in (0, 1)]
    assert models[0].geometry is models[1].geometry
    lattice = weakref.ref(models[0].geometry)
    models.clear()
    gc.collect()
    assert lattice() is None
