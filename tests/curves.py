"""Seeded random relaxation curves, and their true humps by plain root finding."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

KINDS = ("stretched", "power law", "two steps", "discrete", "slow tail")
NOISES = ("even", "proportional", "correlated")


class Case(NamedTuple):
    t: np.ndarray
    values: np.ndarray
    initial: float
    final: float
    x: float
    shown: float  # of the fall
    hidden: float  # of the fall: in steps of which the data show less than a quarter
    groups: tuple[str, ...]
    t_w: float
    K_max: float


def time_of(phi, level):
    return np.exp(brentq(lambda log_t: phi(np.exp(log_t)) - level, -80, 80, xtol=1e-12))


def true_hump(phi, x):
    t_w = time_of(phi, x)
    s = t_w * np.geomspace(1e-6, 1e6, 20_001)
    return t_w, ((phi(s + t_w) - x * phi(s)) / (1 - x)).max()


def _stretched(tau, beta):
    return lambda t: np.exp(-((t / tau) ** beta))


def _relaxation(source, kind):
    """Its steps, and the share of each."""
    if kind == "stretched":
        return [_stretched(1, source.uniform(0.3, 1))], [1]
    if kind == "power law":
        alpha = np.exp(source.uniform(np.log(0.4), np.log(3)))
        return [lambda t: (1 + t) ** -alpha], [1]
    if kind == "two steps":
        share, slow = source.uniform(0.2, 0.8), 10 ** source.uniform(0.7, 3)
        first, second = np.minimum(source.uniform(0.5, 1.4, 2), 1)
        return [_stretched(1, first), _stretched(slow, second)], [share, 1 - share]
    if kind == "discrete":
        count = source.integers(2, 9)
        taus = 10 ** source.uniform(0, source.uniform(1, 5), count)
        return [_stretched(tau, 1) for tau in taus], source.dirichlet(np.ones(count))
    share, slow = 10 ** source.uniform(-2, -0.8), 10 ** source.uniform(1, 3)
    main, tail = source.uniform(0.5, 1), source.uniform(0.4, 1)
    return [_stretched(1, main), _stretched(slow, tail)], [1 - share, share]


def _noise(source, kind, phi):
    noise = source.standard_normal(len(phi))
    if kind == "proportional":
        return noise * (0.2 + 1.5 * phi)
    if kind == "correlated":
        return lfilter([0.75**0.5], [1, -0.5], noise)
    return noise


def random_case(seed, noises=(5e-4, 0.02)):
    """Each end is nearly whole, or has up to 35% of the fall cut off, with any steps that lie
    there. The noise lies between those two shares of the fall."""
    source, kind = np.random.default_rng([20, seed]), KINDS[seed % len(KINDS)]
    steps, shares = _relaxation(source, kind)

    def phi(t):
        return sum(share * step(t) for share, step in zip(shares, steps, strict=True))

    few = source.random() < 0.35
    count = source.integers(10, 21) if few else int(10 ** source.uniform(1.4, 2.4))
    whole, cut = source.uniform([[0.002], [0.025]], [[0.025], [0.35]], (2, 2))
    early, late = np.where(source.random(2) < 0.65, whole, cut)
    spacing = "logarithmic" if source.random() < 0.7 else "linear"
    spaced = np.geomspace if spacing == "logarithmic" else np.linspace
    t = spaced(time_of(phi, 1 - early), time_of(phi, late), count)
    noise_kind = str(source.choice(NOISES, p=[0.6, 0.2, 0.2]))
    noise = 10 ** source.uniform(*np.log10(noises)) * _noise(source, noise_kind, phi(t))
    scale, unit = source.choice([-1, 1]) * 10 ** source.uniform(-4, 4), 10 ** source.uniform(-6, 6)
    final, x = scale * source.choice([0, 1, 1000]) * source.normal(), source.uniform(0.3, 0.7)
    t_w, K_max = true_hump(phi, x)
    shown = 1 - early - late
    hidden = np.dot(shares, [step(t[0]) - step(t[-1]) < 0.25 for step in steps])
    groups = (
        kind,
        "10 to 20 points" if few else "25 to 250 points",
        f"{spacing} times",
        f"{noise_kind} noise",
        "95% shown" if shown >= 0.95 else "less shown",
    )
    values = final + scale * (phi(t) + noise)
    return Case(unit * t, values, final + scale, final, x, shown, hidden, groups, unit * t_w, K_max)
