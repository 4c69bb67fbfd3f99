"""Short ways to run the engine and to judge what it returns."""

import runpy
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

import analysis
import kmc
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning import make_plan
from analysis.experiment.planning.outline import task_of
from analysis.experiment.statistics.estimates import read
from analysis.experiment.statistics.samples import widening
from analysis.store.journal import Journal
from analysis.store.plan import Sampler
from analysis.studies import experiment_of
from kmc.sampling.blocks import Job
from kmc.sampling.driver import Goal, Threads, run_shares, simulate
from kmc.sampling.estimator import Task
from kmc.sampling.trial import ESTIMATORS, Bundled

ROOT = Path(__file__).parent.parent
RUNS = ROOT / "runs"

SMALLER = {
    "aging-glass": [
        "model.size=3",
        "model.dimension=2",
        "model.seed=1",
        "protocol.waiting_time=10",
    ],
    "coarsening": ["model.size=3", "output.snapshots=[0, 3]"],
    "east": ["model.size=8"],
    "east-validity": ["model.size=8"],
    "fa": ["model.size=10"],
    "samples": ["sweep.model.seed=[1, 2]"],
    "facilitated": ["model.size=3", "protocol.T1=0.5", "protocol.T=1.5"],
    "fixed-density": ["model.size=3", "model.density=0.4"],
    "parking-lot": ["model.length=20"],
    "xy": ["model.size=8"],
    "p-spin": ["model.size=9", "protocol.T=2"],
    "oscillators": ["model.pairs=4", "model.sluggish=0.2"],
    "hysteresis": ["model.size=3", "protocol.stages[1].rate=0.1", "protocol.stages[2].rate=0.1"],
    "remanence": [
        "model.size=3",
        "model.dimension=2",
        "model.seed=1",
        "protocol.stages[2].duration=30",
    ],
    "lattice-gas": ["model.size=3"],
    "ferromagnet": ["model.size=3"],
    "safe-jumps": ["protocol.T=1", "sweep.protocol.T=[1, 2]"],
    "spin-glass": ["model.size=3", "model.dimension=2", "model.seed=1"],
}
UNSOLVED = {"parking-lot", "xy", "p-spin", "oscillators"}  # at any size
# Rougher pilots, for models that are simulated alone from their own start. They decide where a run
# looks and how closely its stationary states are tested, which the errors then show.
CHEAP_PILOTS = {
    "analysis.experiment.pilots.PILOT_WORK": 2**24,
    "analysis.experiment.search.fall.FAINT": 0.02,
}
KINDS = ESTIMATORS | {"multispin": Bundled}
ROUNDING = 1e-12  # of a long sum, which is all the error where every sample is the same

BUILT_IN = {"T0": 2.0, "T1": 0.7, "T": 1.2}
PAPER = {"T0": 0.4304304304, "T1": 0.4295704296, "T": 0.43}


class OnDemand:
    """Runs a block only when its result is asked for, so that no work is thrown away."""

    threads = blocks_per_task = 1

    def __init__(self, job):
        self.job = job

    def submit(self, shares):
        return SimpleNamespace(result=lambda timeout: run_shares(self.job, shares))

    def close(self):
        pass


class Eager(OnDemand):
    """Runs a block as soon as it is submitted."""

    def submit(self, shares):
        blocks = run_shares(self.job, shares)
        return SimpleNamespace(result=lambda timeout: blocks)


def make_job(model, stages, marks, *, estimator="direct", seed=1, block_size=4096, **start):
    protocol = {"stages": [{"T": T, "duration": d} for T, d in stages], **start}
    task = Task(
        analysis.Study(model=model, protocol=protocol).conditions,
        tuple(np.array(times, float) for times in marks),
    )
    return Job(KINDS[estimator](task), seed, block_size)


def tally_of(job, count, threads=1):
    return simulate(job, Goal(count), Threads(job, threads)).tally


def energies_of(job, count):
    """The mean energy at each mark, and its standard error."""
    tally = tally_of(job, count)
    return tally.mean[0] + job.estimator.task.origin[0], tally.error[0] * widening(
        tally.independent
    )


def consistent(mean, error, truth):
    """Whether every point is within the band that chance leaves once in 2,000 tests."""
    miss, error = np.abs(np.asarray(mean) - truth), np.asarray(error)
    # Nothing to compare is neither consistent nor inconsistent.
    assert miss.size
    assert np.isfinite(miss + error).all()
    return bool((miss <= norm.isf(0.0005 / 2 / miss.size) * error + ROUNDING).all())


def same_numbers(first, second):
    """Whether two results hold the same samples, bit for bit."""
    names = ("group_counts", "group_sums", "sums", "squares", "events", "kmc", "kmc_error")
    return all(np.array_equal(first[name], second[name], equal_nan=True) for name in names)


def plan_and_task(model, protocol, output=None, **ensemble):
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    experiment = experiment_of(study)
    plan = make_plan(experiment, Machine(), PilotRunner(experiment, Machine(), Journal()))
    return plan, task_of(plan, experiment)


def seeded_readings(plan, task, estimator, goal, block_size, seeds):
    """What runs of one plan find, without the cost of planning each."""
    plan = replace(
        plan, sampler=Sampler(estimator, block_size, task.model.kernel_part.event_size())
    )
    sampler = KINDS[estimator](task)
    for seed in seeds:
        job = Job(sampler, seed, block_size)
        yield read(plan, simulate(job, goal, OnDemand(job)).tally)


def built_in(kind):
    """The class of a built-in kind, which a user gets from a study."""
    return type(analysis.Study(model={"kind": kind}, protocol=BUILT_IN).model)


Potts, Plaquette = built_in("potts"), built_in("plaquette")


def landscape_of(minima, saddles, pairs):
    """From rows of an energy, fvib and an order, by way of PATHSAMPLE's files."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "min.data"), minima, "%.17g")
        np.savetxt(Path(folder, "ts.data"), np.c_[saddles, np.add(pairs, 1)], "%.17g")
        return analysis.Study(
            model={"kind": "landscape", "folder": folder}, protocol=BUILT_IN
        ).model


def register_file(file):
    """Registers the models of a file, and returns them by their kinds."""
    found = runpy.run_path(str(file)).values()
    bases = kmc.Process, kmc.Lattice, kmc.Chain
    own = [each for each in found if isinstance(each, type) and issubclass(each, bases)]
    for cls in own:
        analysis.register_model(cls)
    return {cls.kind: cls for cls in own}


def linear_error(exact, linear):
    """The largest miss of linear response, over the height of the hump."""
    s = exact.s_k * np.geomspace(1e-4, 1e4, 185)
    for _ in range(2):  # ever more closely around the largest
        top = np.abs(linear(s) - exact(s)).argmax()
        s = np.geomspace(s[max(top - 1, 0)], s[min(top + 1, len(s) - 1)], 41)
    return np.abs(linear(s) - exact(s)).max() / abs(exact.K_max)


def kernels_of(model):
    """Those that it has, by their names in KINDS."""
    has_bundles = not isinstance(model.kernel_part.bundles, str)
    return ["direct", "multispin"] if has_bundles else ["direct"]


def counts(few, many):
    """A survey takes its first `few` seeds in `make surveys`, and `many` with `pytest -m slow`."""
    whole = pytest.param(many, marks=[pytest.mark.slow, pytest.mark.timeout(7200)])
    return pytest.mark.parametrize("count", [few, whole])


def covers(share, cases):
    """Whether so many 95% intervals hold the truth often enough, and not too often: 91–99%, or in
    under 150 cases, within three standard errors."""
    if cases >= 150:
        return 0.91 <= share <= 0.99
    return abs(share - 0.95) <= 3 * (0.95 * 0.05 / cases) ** 0.5


def calibrated(scores, least=1.0, most=1.0):
    """Whether misses in errors have the mean 0, and a mean square from `least` to `most`. `scores`
    has an entry for each independent run: one score, or several that may be correlated. Its own
    scatter gives the tolerance, which is that of `consistent`."""
    runs = [np.atleast_1d(each) for each in scores if np.size(each)]
    means, squares = np.array([(np.mean(run), np.mean(run**2)) for run in runs]).T
    # The scatter of a square goes with its mean, and would hide a mean that is too large.
    square, root = squares.mean(), len(runs) ** 0.5
    print(f"{len(runs)} runs: mean {means.mean():.2f}, mean square {square:.2f}")
    return consistent(means.mean(), means.std() / root, 0) and consistent(
        np.log(square), squares.std() / square / root, np.log(np.clip(square, least, most))
    )
