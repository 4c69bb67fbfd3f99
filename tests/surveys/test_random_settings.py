"""Simulation alone, on seeded random settings whose exact solution it is not told."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.signal import find_peaks

import analysis
import kmc
from tests.helpers import calibrated, landscape_of

WORK = 2e8  # roughly the events that one setting may take to reach its target


def tls(source):
    gamma = 10 ** source.uniform(-4, 0.3) * (source.random() < 0.8)
    if source.random() < 0.5:
        return kmc.TLS(gamma=gamma, v_minus=source.uniform(0, 4), v_plus=source.uniform(4, 9))
    count = source.integers(3, 6)
    barriers, weights = source.uniform(0, 10, count), source.uniform(0.1, 1, count)
    return kmc.TLS(gamma=gamma, barriers=barriers.tolist(), weights=weights.tolist())


def tree(source):
    size = source.integers(3, 10)
    pairs = np.array([(i, source.integers(i)) for i in range(1, size)] + [(0, size - 1)])
    energies = source.uniform(0, 3, size)
    return energies, pairs, energies[pairs].max(axis=1) + source.uniform(0, 4, size)


def with_prefactors(source):
    """A mode can then be the faster at one temperature and the slower at another."""
    energies, pairs, saddles = tree(source)
    prefactors = 10 ** source.uniform(0, 2.5, len(pairs))
    return kmc.Network.from_saddles(
        energies, pairs, saddles + np.log(prefactors), prefactors=prefactors
    )


def landscape(source):
    energies, pairs, saddles = tree(source)
    minima, tops = (
        np.c_[E, source.normal(size=len(E)), np.ones(len(E))] for E in (energies, saddles)
    )
    return landscape_of(minima, tops, pairs)


def one_way(source):
    size = source.integers(3, 9)
    pairs = [(i, (i + 1) % size) for i in range(size)] + source.integers(size, size=(2, 2)).tolist()
    return kmc.Network.from_activations(
        source.uniform(0, 3, size), pairs, source.uniform(0, 3, size + 2)
    )


MODELS = {
    "tls": tls,
    "saddles": lambda source: kmc.Network.from_saddles(*tree(source)),
    "prefactors": with_prefactors,
    "landscape": landscape,
    "one way": one_way,
    "trap": lambda source: kmc.Trap(
        size=source.integers(3, 60),
        density=source.choice(["gaussian", "exponential"]),
        seed=source.integers(1000),
    ),
    "ising": lambda source: kmc.Ising(
        size=int(10 ** source.uniform(0.7, 3)), J=source.choice([-1.0, 1.0])
    ),
    "east": lambda source: kmc.East(size=source.integers(4, 10)),
    "fa": lambda source: kmc.FredricksonAndersen(size=source.integers(4, 10)),
}


def two_peaks(hump):
    height = np.abs(hump(hump.scan) / hump.K_max)
    return len(find_peaks(height, height=0.4, prominence=0.05)[0]) > 1


# Plain draws seldom reach the extremes, so some settings are drawn until they do.
STRATA = [(kind, lambda hump: True) for kind in MODELS] * 2 + [
    ("tls", lambda hump: abs(hump.K_max) < 2e-4),
    ("tls", lambda hump: abs(hump.K_max) > 0.45),
    ("tls", lambda hump: hump.t_w > 3e5 * hump.s_k),
    ("saddles", lambda hump: hump.t_w > 1e3 * hump.s_k),
    ("saddles", lambda hump: hump.t_w < 0.2 * hump.s_k),
    ("one way", two_peaks),
    ("one way", two_peaks),
]


def cost(model, jumps, hump, target):
    """Events for each sample, and the samples needed: from theory, before anything is simulated."""
    T0, T1, T = jumps.values()
    over = hump.scan[np.abs(hump(hump.scan)) > 0.05 * abs(hump.K_max)][-1]
    start, settled = (model.equilibrium(each) for each in (T0, T))
    levels = model.equilibrium_part.levels
    events = levels.exit_rates(T1) @ settled * hump.t_w + 20 * levels.exit_rates(T) @ start * over
    variance = model.energy_variance(T) / hump.unit**2
    if model.kind == "tls":
        variance, events = 4 * abs(hump.K_max) ** 1.5, 2 * model.gamma * (hump.t_w + 5 * over)
    elif model.sites < 20:
        variance = min(variance, 10 * variance * np.abs(start - settled).sum() ** 2 + 10)
    work = events * model.kernel_part.event_cost + 500 + 20 * model.sites
    return work, variance / (target * hump.K_max) ** 2


def setting(seed):
    kind, wanted = STRATA[seed % len(STRATA)]
    for attempt in range(10**5):
        source = np.random.default_rng([20, seed, attempt])
        model, T, target = (
            MODELS[kind](source),
            10 ** source.uniform(-0.4, 0.3),
            source.uniform(0.03, 0.12),
        )
        hot, cold = (
            T * (1 + 10 ** source.uniform(-1.5, 0.7)),
            T / (1 + 10 ** source.uniform(-1.5, 0.8)),
        )
        T0, T1 = (cold, hot) if source.random() < 0.3 else (hot, cold)
        jumps = {"T0": T0, "T1": T1, "T": T}
        try:
            hump = analysis.theory.exact_hump(model, **jumps)
        except kmc.InputError:
            continue
        if hump.s_k and 1e-4 <= abs(hump.K_max) <= 0.5 and 0.1 <= hump.t_w / hump.s_k <= 1e6:
            events, samples = cost(model, jumps, hump, target)
            if events * max(samples, 1000) < WORK and wanted(hump):
                ensemble = {"target_error": target, "trajectories": int(10 * WORK / events)}
                return model, jumps, ensemble | {"seed": seed, "theory": False}, hump
    raise AssertionError(f"no setting of the stratum {kind} is affordable")


def outcome(seed):
    model, jumps, ensemble, hump = setting(seed)
    study = analysis.Study(model=model, protocol=jumps, ensemble=ensemble)
    found = analysis.summary(analysis.run(study, threads=1))
    simulated, linear = found["kmc"], found["linear"] or {}
    row = {"K": abs(hump.K_max), "ratio": hump.t_w / hump.s_k, "resolved": simulated["resolved"]}
    row |= {"heating": jumps["T0"] < jumps["T"], "two": two_peaks(hump)}
    if simulated["resolved"]:
        low, high = simulated["s_k_interval"]
        row["K_max"] = (simulated["K_max"] - hump.K_max) / simulated["K_max_error"]
        row["K_wrong"] = (simulated["K_max"] - 1.15 * hump.K_max) / simulated["K_max_error"]
        row["s_k"] = low <= hump.s_k <= high
    if simulated["t_w_error"]:
        row["t_w"] = (simulated["t_w"] - hump.t_w) / simulated["t_w_error"]
        row["t_wrong"] = (simulated["t_w"] - 1.1 * hump.t_w) / simulated["t_w_error"]
    if linear.get("s_k"):
        truth = analysis.theory.linear_hump(model, **jumps).K_max
        row["linear"] = (linear["K_max"] - truth) / linear["K_max_error"]
    return row


def columns(rows):
    names = {name for row in rows for name in row}
    return {name: np.array([row[name] for row in rows if name in row]) for name in names}


def covered(scores):
    return np.mean(np.abs(scores) < 1.96)


def test_nearly_equal_lobes_of_opposite_sign_are_not_taken_for_one():
    """The lobes are −0.238 and +0.228, and a target of 11% cannot tell which is the higher."""
    model, jumps, ensemble, hump = setting(123)
    found = analysis.summary(
        analysis.run(analysis.Study(model=model, protocol=jumps, ensemble=ensemble))
    )
    simulated = found["kmc"]
    assert not simulated["resolved"]
    assert "resolve a hump: a lobe of the other sign" in " ".join(found["warnings"])
    assert abs(simulated["t_w"] - hump.t_w) < 4.5 * simulated["t_w_error"] < 0.1 * hump.t_w
    on_the_curve = hump(simulated["s_read"])
    assert abs(simulated["K_max"] - on_the_curve) < 4.5 * simulated["K_max_error"] < 0.1


def test_one_setting_of_each_stratum():
    found = columns([outcome(seed) for seed in range(len(STRATA))])
    assert max(np.abs(found[name]).max() for name in ("K_max", "t_w")) < 4.5
    assert np.abs(found["t_wrong"]).max() > 4.5
    assert found["resolved"].mean() >= 0.8
    assert calibrated([*found["K_max"], *found["t_w"], *found["linear"]], least=0.7)


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_settings():
    with ProcessPoolExecutor(2) as pool:
        found = columns(list(pool.map(outcome, range(9 * len(STRATA)))))
    for name in ("K_max", "t_w", "linear"):
        print(name, len(found[name]), covered(found[name]), np.abs(found[name]).max())
    print({name: found[name].mean() for name in ("resolved", "s_k", "heating", "two")})
    assert (found["K"].min() < 2e-4, found["K"].max() > 0.45) == (True, True)
    assert (found["ratio"].min() < 0.2, found["ratio"].max() > 3e5) == (True, True)
    assert min(found["heating"].sum(), found["two"].sum()) >= 10
    assert found["resolved"].mean() >= 0.85
    for name in ("K_max", "t_w", "linear"):
        assert np.abs(found[name]).max() <= 4.5
        assert 0.91 <= covered(found[name]) <= 0.99
    assert found["s_k"].mean() >= 0.95
    assert max(covered(found["K_wrong"]), covered(found["t_wrong"])) < 0.6
