"""python tests/data/make_samples.py FOLDER writes a small result of every kind.

Run it once for each format, with the release that introduces it. Keep the kinds whose
files have changed. It uses only public names.
"""

import math
import multiprocessing
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import analysis
import kmc

JUMPS = {"T0": 2.0, "T1": 0.7, "T": 1.2}
STAGES = {"T0": 2.0, "stages": [{"T": 0.7, "duration": 50}, {"T": 1.2, "duration": 80}]}
EAST = {"model": {"kind": "east", "size": 6}, "protocol": {"T0": 2.0, "T1": 0.4, "T": 0.7}}
GLASS = {"model": {"kind": "spin_glass", "size": 3}, "protocol": {"T0": 20, "T1": 0, "T": 2.5}}
RAMPS = {"T0": 2.0, "stages": [{"T": 0.3, "rate": 0.01}, {"T": 2.0, "rate": 0.01}]}
KELVIN = {"units": {"energy": "K"}}
DENSITY = {"model": {"barriers": {"density": "uniform", "low": 3, "high": 7}}}
DEFECTS = {"barrier": [3, 5, 7], "gap": [0.5, 1, 1.2], "volume": [0.1, -0.2, 0.4]}
THINNED = {"model": {"kind": "east", "size": 8}, "protocol": {"T0": "inf", "T1": 0.35, "T": 0.5}}
AGING = {
    "model": {"kind": "potts", "size": 6},
    "protocol": {"T0": "inf", "T1": 0.3, "T": 0.9, "waiting_time": 20, "baseline": "wait"},
}
IN_THE_LENGTH = {
    "model": {"kind": "ising", "size": 8},
    "protocol": {"T0": "inf", "T1": 0.5, "T": 1.5, "observable": "length"},
}
GAP = {"control": "epsilon", "T": 1.2, "X0": 0.5, "X1": 2, "X": 1, "observable": "excited"}
LOOP = {
    "model": {"kind": "ising", "size": 6},
    "protocol": {
        "control": "field",
        "T0": "inf",
        "X0": 0,
        "stages": [{"T": 1.5, "X": 1, "duration": 3}, {"X": -1, "rate": 0.5}, {"T": 3, "rate": 1}],
    },
}
STIFF = {
    "model": {"kind": "trap", "energies": [0, -0.2, -2, -2.5, -3]},
    "protocol": {"T0": 2, "T1": 0.1, "T": 0.3},
}
COARSE = {"ensemble.kernel": "coarse_grained"}
SINGLY = {"ensemble.kernel": "rejection_free"}
SWEEP = {"model.gamma": [0.01, 0.03]}


class Ring(kmc.Lattice):
    """Its fields hold what JSON and TOML do not."""

    h: float | None = 1.0
    cap: float = math.inf
    pairs: tuple = ((0, 1),)

    def energy(self, at):
        bonds = sum(at[a] == at[b] for a, b in self.pairs)
        return min((self.h or 0.3) * at[0] - bonds, self.cap)

    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]})


class Counts(kmc.Process):
    """Two counts that relax to `mean`, at the rates 1 and 1/4. It reads no temperature."""

    mean: float = 5.0

    def initial(self, rng):
        return np.zeros(2, int)

    def rate(self, state):
        return 1.25 * self.mean + state[0] + state[1] / 4

    def jump(self, state, rng):
        which = 0 if rng.random() * self.rate(state) < self.mean + state[0] else 1
        state[which] += 1 if rng.random() * (self.mean + state[which]) < self.mean else -1

    def total(self, state):
        return state[0] + state[1]


def study(trajectories=4000, seed=1, theory=True, **tables):
    ensemble = {"trajectories": trajectories, "seed": seed, "theory": theory}
    return analysis.Study(**{"protocol": JUMPS} | tables, ensemble=ensemble, output={"points": 6})


def killed(function, endless, folder, checkpoint):
    """Leave the folder as a run does that is killed once it has samples."""
    process = multiprocessing.Process(target=function, args=[endless], kwargs={"out": folder})
    process.start()
    file = folder / checkpoint
    while process.is_alive() and not (file.exists() and analysis.load(file).group_counts.any()):
        time.sleep(0.05)
    process.kill()
    process.join()


def main(target):
    network = kmc.Network.from_saddles(
        [0, 1, 2], [(0, 1), (1, 2)], [3, 5], observables={"folded": [1, 0.5, 0]}
    )
    t = np.geomspace(1e-3, 1e2, 40)
    curve = np.exp(-np.sqrt(t)) + np.random.default_rng(1).normal(0, 0.003, len(t))
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        analysis.run(study(0), out=out / "theory")
        analysis.run(study(protocol=STAGES), out=out / "stages")
        analysis.run(study(model=network), out=out / "observables")
        analysis.run(study(theory=False, **EAST), out=out / "alone")
        analysis.run(study(20_000, **GLASS), out=out / "glass")
        analysis.merge([analysis.run(study(seed=seed)) for seed in (1, 2)], out=out / "merged")
        analysis.sweep(study(sweep=SWEEP), out=out / "sweep")
        analysis.validity(study(), points=4, out=out / "validity")
        analysis.validity(study(theory=False), out=out / "validity-alone")
        analysis.validity(study(sweep=SWEEP), sweep=True, out=out / "validity-sweep")
        analysis.run(study(protocol=RAMPS, **KELVIN), out=out / "ramps")
        analysis.sweep(study(sweep={"protocol.T1": [0.6, 0.8]}, **DENSITY), out=out / "family")
        analysis.run(study(model={"defects": DEFECTS}), out=out / "defects")
        analysis.run(study(300, **THINNED), out=out / "thinned")
        inside = {"output.observables": ["autocorrelation", "length"], "output.snapshots": [0, 2]}
        analysis.run(study(8192, **AGING).replace(inside), out=out / "aging")
        analysis.run(study(theory=False, **IN_THE_LENGTH).replace(SINGLY), out=out / "length")
        analysis.run(study(model=Ring(size=4, h=None)), out=out / "own-class")
        analysis.run(study(protocol=GAP), out=out / "gap")
        analysis.run(
            study(**LOOP).replace({"output.observables": ["magnetisation"]}), out=out / "loop"
        )
        analysis.sweep(study(protocol=GAP, sweep={"protocol.X1": [1.5, 2]}), out=out / "gap-sweep")
        analysis.validity(study(protocol=GAP), points=4, out=out / "gap-validity")
        counts = {"control": "mean", "X0": 8, "X1": 2, "X": 5}
        analysis.run(study(model=Counts(), protocol=counts), out=out / "process")
        settled = {"control": "mean", "X0": 8, "stages": [{"X": 2, "duration": 3}]}
        analysis.run(study(model=Counts(), protocol=settled), out=out / "settled")
        bins = {"output.resolve": "barrier", "output.observables": ["energy_variance"]}
        analysis.run(study(**DENSITY).replace(bins), out=out / "bins")
        analysis.run(study(**STIFF).replace(COARSE), out=out / "coarse")
        analysis.predict(**JUMPS, data=(t, np.exp(-t)), out=out / "prediction-no-hump")
        analysis.predict(**JUMPS, kww=(1, 0.5), out=out / "prediction-kww")
        analysis.predict(**JUMPS, data=(t, curve), out=out / "prediction-data")
        analysis.predict(**JUMPS, data=(t, 5 + curve), activation=2, out=out / "prediction-reduced")
        analysis.paper(seconds=0.05, out=out / "paper")
        endless = study(10**10, theory=False, **EAST)
        killed(analysis.run, endless, out / "alone-killed", "checkpoint.nc")
        endless = study(10**10, sweep=SWEEP)
        killed(analysis.sweep, endless, out / "sweep-killed", "points/00001/checkpoint.nc")
        for file in out.rglob("*.nc"):
            copy = target / file.relative_to(out)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
