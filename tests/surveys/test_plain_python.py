"""Generated processes give what their plain Python gives, or are refused with a line.

Each makes a fixed number of jumps that draw nothing, so its last state is known. Its statements
run in only one of those jumps, which no comparison of single jumps is likely to meet.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests.helpers import counts

JUMPS = 100
SOURCE = """
import math

import numba
import numpy as np

import kmc


def cubed(x, power=3):
    return x**power


@numba.njit
def halved(x):
    return x / 2


class Drawn(kmc.Process):
    n: int = {n}
    weights: list = [1, 2, 3]

    def _shifted(self, x, by=2):
        return x + by

    def initial(self, rng):
        return np.array([0, 3, 1, 4, 1, 5], np.{kind})

    def rate(self, s):
        return 1.0 * (s[0] < {jumps})

    def jump(self, s, rng):
        s[0] += 1
        if s[0] == {when}:
            i, j, rest = int(s[1]), int(s[3]), s[1:]
            {statements}

    def energy(self, s):
        return (s * np.arange(1.0, 7.0)).sum()
"""
KINDS = ["int64", "float64", "float64", "int8", "uint8", "int32", "float32"]
NUMBERS = [
    "self.n**-1",
    "(i - j) ** -3",
    "i ** (i - j)",
    "self.n**4 / 1e20",
    "self.n * self.n * self.n * self.n % 7",
    "(1 << self.n % 90) % 5",
    "(i - j) // 2 + (i - 2 * j) % 5",
    "(i - j) ** 0.5 == 1",
    "math.sqrt(i - j) > 0",
    "math.log(j - 4) < 0",
    "int(np.nan * i) > 0",
    "round(j / 8 + 2) + math.floor(-i / 2)",
    "cubed(j) + cubed(i, power=2)",
    "cubed(self.n, 4) % 11",
    "halved(i)",
    "self._shifted(i) * self._shifted(j, by=30)",
    "rest[1:].sum() + rest[::-1][1]",
    "rest[rest[:-1] > 1].sum()",
    "rest[rest > 1].max()",
    "2.5",
    "i - 2 * j",
    "self.weights[i - 1]",
]
STATEMENTS = [
    *["s[2] = {}", "s[4] += {}", "rest[2:4] = {}"] * 3,
    "rest[1:] += rest[:-1]",
    "rest[1:] = rest[:-1]",
    "rest[::2] *= rest[::-2]",
    "rest += rest[:2]",
    "rest[:] = rest * 0.5",
    "rest[rest[1:] > 2] = 0",
    "for k in range(i - j):\n                last = k\n            s[5] = last",
]


def drawn(seed):
    source = np.random.default_rng([36, seed])
    chosen = source.choice(STATEMENTS, source.integers(1, 3))
    statements = [each.format(source.choice(NUMBERS)) for each in chosen]
    text = SOURCE.format(
        n=source.choice([2, 8, 100_000]),
        kind=source.choice(KINDS),
        jumps=JUMPS,
        when=source.integers(1, JUMPS),
        statements="\n            ".join(statements),
    )
    Path(f"drawn_{seed}.py").write_text(text)
    return runpy.run_path(f"drawn_{seed}.py")["Drawn"]()


def in_plain_python(process):
    """None where it raises, or NumPy warns."""
    state = process.initial(None)
    try:
        with warnings.catch_warnings(action="error"):
            for _ in range(JUMPS):
                process.jump(state, None)
    except Exception:
        return None
    return process.energy(state)


@counts(16, 400)
def test_no_silent_difference(count):
    protocol = {"start": "initial", "stages": [{"duration": 10 * JUMPS}]}
    answered = 0
    for seed in range(count):
        process = drawn(seed)
        study = analysis.Study(model=process, protocol=protocol, ensemble={"trajectories": 2})
        try:
            found, refusal = float(analysis.run(study).kmc[-1]), ""
        except kmc.InputError as error:
            found, refusal = None, str(error)
        if refusal:
            assert f"drawn_{seed}.py, line" in refusal
        else:
            assert found == pytest.approx(in_plain_python(process), rel=1e-6), seed
            answered += 1
    assert count / 4 <= answered < count
