"""Twins for any disorder, real couplings, partly filled bundles and thinned tails."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

import analysis
import kmc
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning import make_plan
from analysis.experiment.run import sample
from analysis.store.journal import Journal
from analysis.studies import experiment_of
from tests.analysis.inputs.test_defects import random_defects
from tests.helpers import BUILT_IN, calibrated, counts, covers
from tests.kmc.sampling.test_estimators import BARRIERS, BONDS, GAPS, SINGLY, WARM, study

COLD = {"T0": inf, "T1": 0.35, "T": 0.5}
QUENCH = {"T0": 3, "stages": [{"T": 0.5, "duration": 3}, {"T": 1.2, "duration": 6}]}
CYCLE = {"T0": 2, "stages": [{"T": 0.5, "rate": 0.02}, {"T": 2, "rate": 0.02}]}
DENSITY = {"gamma": 0.01, "barriers": BARRIERS, "epsilon": GAPS}
DEFECTS = {"defects": random_defects(300)}
BUNDLES, ALONE = {"kernel": "multispin"}, {"theory": False}
TRAPS, AGING = (
    {"kind": "trap", "size": inf, "density": "exponential"},
    {"T0": inf, "T1": 0.5, "T": 0.7},
)
FROM_THE_WAIT = {"waiting_time": 1000, "baseline": "wait"}
PATHS = {
    "twins of a density": (DENSITY, BUILT_IN, {"trajectories": 4000}),
    "twins of defects": (DEFECTS, BUILT_IN, {"trajectories": 4000}),
    "twins through stages": (
        DENSITY,
        {"T0": 2, "stages": [*QUENCH["stages"]] * 2},
        {"trajectories": 4000, "estimator": "conditional"},
    ),
    "a density in a ramp": (DENSITY | {"epsilon": 1}, CYCLE, {"trajectories": 2000}),
    "defects, direct": (DEFECTS, BUILT_IN, {"trajectories": 20_000} | SINGLY),
    "endless traps": ({"kind": "trap", "size": inf}, QUENCH, {"trajectories": 2000} | SINGLY),
    "real couplings": (kmc.SpinGlass.from_bonds(*BONDS), QUENCH, {"trajectories": 1500} | BUNDLES),
    "partly filled bundles": (kmc.Ising(size=200), QUENCH, {"trajectories": 1000} | BUNDLES),
    "thinned tail": (kmc.East(size=8), COLD, {"trajectories": 600} | SINGLY),
    "thinned tail of a large ring": (kmc.Ising(size=300), WARM, {"trajectories": 256} | SINGLY),
    "thinned tail of twins": (DENSITY | {"gamma": 0.3}, BUILT_IN, {"trajectories": 4000}),
    "thinned tail of a ring in bundles": (
        kmc.Ising(size=100),
        WARM,
        {"trajectories": 2**15} | BUNDLES,
    ),
    "from the wait": (TRAPS, AGING | FROM_THE_WAIT, {"trajectories": 6000}),
    "from the wait, alone": (TRAPS, AGING | FROM_THE_WAIT, {"trajectories": 6000} | ALONE),
    "from a number, alone": (TRAPS, AGING | {"baseline": -3.8}, {"trajectories": 6000} | ALONE),
    "in the volume, alone": (
        DEFECTS,
        BUILT_IN | {"observable": "volume"},
        {"trajectories": 4000} | ALONE,
    ),
    "thinned tail, alone": (kmc.East(size=8), COLD, {"trajectories": 3000} | SINGLY | ALONE),
}


def scores_of(name, count):
    """In errors, for each seed: the misses of the curve, of a wrong curve, and of K_max."""

    model, protocol, ensemble = PATHS[name]
    own, machine = (
        study(
            model,
            protocol,
            {"points": 20} | ({"s_max": 300} if "ring" in name else {}),
            **ensemble,
        ),
        Machine(1),
    )
    experiment = experiment_of(own)
    plan = make_plan(experiment, machine, PilotRunner(experiment, machine, Journal()))
    exact = analysis.run(
        own.replace(
            {
                "output.times": plan.times.tolist(),
                "ensemble.trajectories": 0,
                "ensemble.theory": True,
            }
        )
    )
    counted = np.ones(len(plan.times), bool)
    if "tail" in name:
        counted = plan.mark_groups[plan.shown] < 256
    rows = []
    for seed in range(count):
        runner = PilotRunner(experiment, machine, Journal())
        run = sample(
            replace(plan, seeds=(seed,)), None, experiment, machine, Journal(), runner, [], 0
        )
        found, used = run.summary.kmc, counted & run.trusted
        miss = (run.curves.kmc - exact.exact.values)[used] / run.curves.kmc_error[used]
        top = (
            (found.K_max - exact.K_max.sel(by="exact").item()) / found.K_max_error
            if found.K_max and found.resolved
            else np.nan
        )
        rows.append((miss, top, used.sum() / counted.sum()))
    return rows


@counts(30, 200)
def test_intervals_of_every_fast_path(count):
    with ProcessPoolExecutor(2) as pool:
        found = dict(zip(PATHS, pool.map(partial(scores_of, count=count), PATHS), strict=True))
    every = [row[0] for rows in found.values() for row in rows]
    assert calibrated(every, least=0.8)
    assert covers(np.mean([np.mean(np.abs(run) < 1.96) for run in every if len(run)]), len(every))
    for name, rows in found.items():
        misses, tops, trusted = zip(*rows, strict=True)
        assert calibrated(misses, least=0.6), name
        misses, tops = np.concatenate(misses), np.array(tops)
        tops = tops[np.isfinite(tops)]
        covered = [np.mean(np.abs(scores) < 1.96) for scores in (misses, tops) if len(scores)]
        print(name, np.round(covered, 3), len(tops), f"{np.mean(trusted):.2f} trusted")
        found[name] = covered, np.mean(trusted), np.mean(np.abs(misses + 2) < 1.96)
    for name, (covered, trusted, covered_if_wrong) in found.items():
        assert all(covers(share, count) for share in covered), name
        assert (trusted > 0.25, covered_if_wrong < 0.6) == (True, True), name
