"""Seeded random relaxation curves, and their true humps by plain root finding."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq


class Case(NamedTuple):
    kind: str
    t: np.ndarray
    values: np.ndarray
    initial: float
    final: float
    x: float
    shown: float  # of the fall
    hidden: bool  # whether they show less than a quarter of one of its steps
    noise: float
    t_w: float
    K_max: float


def time_of(phi, level):
    return np.exp(brentq(lambda log_t: phi(np.exp(log_t)) - level, -80, 80, xtol=1e-12))


def true_hump(phi, x):
    t_w = time_of(phi, x)
    s = t_w * np.geomspace(1e-6, 1e6, 20_001)
    return t_w, ((phi(s + t_w) - x * phi(s)) / (1 - x)).max()


def _relaxation(source):
    kind = source.choice(["stretched", "power law", "two steps"])
    if kind == "stretched":
        beta = source.uniform(0.3, 1)
        return kind, [lambda t: np.exp(-(t**beta))], [1]
    if kind == "power law":
        alpha = np.exp(source.uniform(np.log(0.4), np.log(3)))
        return kind, [lambda t: (1 + t) ** -alpha], [1]
    share, slow = source.uniform(0.2, 0.8), 10 ** source.uniform(0.7, 3)
    first, second = np.minimum(source.uniform(0.5, 1.4, 2), 1)
    steps = [lambda t: np.exp(-(t**first)), lambda t: np.exp(-((t / slow) ** second))]
    return kind, steps, [share, 1 - share]


def random_case(seed):
    source = np.random.default_rng([13, seed])
    (kind, steps, shares), count = _relaxation(source), int(10 ** source.uniform(1.4, 2.4))

    def phi(t):
        return sum(share * step(t) for share, step in zip(shares, steps, strict=True))

    # Each end is nearly whole, or has up to 35% of the fall cut off.
    whole, cut = (
        source.random(2) < 0.6,
        source.uniform([[0.002], [0.025]], [[0.025], [0.35]], (2, 2)),
    )
    early, late = np.where(whole, *cut)
    first, last = time_of(phi, 1 - early), time_of(phi, late)
    hidden = min(step(first) - step(last) for step in steps) < 0.25
    t = (np.geomspace if source.random() < 0.65 else np.linspace)(first, last, count)
    noise, x = 10 ** source.uniform(-3.3, np.log10(0.02)), source.uniform(0.3, 0.7)
    scale, unit = source.choice([-1, 1]) * 10 ** source.uniform(-4, 4), 10 ** source.uniform(-6, 6)
    final = scale * source.choice([0, 1, 1000]) * source.normal()
    values = final + scale * (phi(t) + source.normal(0, noise, count))
    t_w, K_max = true_hump(phi, x)
    return Case(
        kind,
        unit * t,
        values,
        final + scale,
        final,
        x,
        1 - early - late,
        hidden,
        noise,
        unit * t_w,
        K_max,
    )
