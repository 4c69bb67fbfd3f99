"""A seed as a user's file: a class with awkward fields, and the values to build it with.

Every field changes the physics through `weight`, which tells a list from a tuple and None from a
default. So a field that is lost, swapped or converted on its way gives other numbers.
"""

import zlib
from dataclasses import dataclass

import numpy as np

# Keys of built-in kinds, names that differ by their case alone, and words of the run file.
NAMES = ["J", "j", "h", "H", "T", "t0", "X", "bonds", "barriers", "states", "folder", "defects"]
NAMES += ["transitions_", "seed", "width", "field", "from_python", "mode", "rate", "literal", "μ"]
NAMES += ["stages", "convention", "name", "v_minus", "density"]

# For each annotation, the values that a default or an argument takes, as they are typed.
TYPES = {
    "float": ["0.25", "1", "2.5", "-1.0", "0.0", "inf", "-inf", "0.1234567890123"],
    "float | None": ["None", "None", "1.0", "0.0", "inf"],
    "int": ["0", "1", "7", "2**70"],
    "int | None": ["None", "0", "3"],
    "bool": ["True", "False"],
    "str": ["''", "'inf'", "'none'", "'a/b.csv'", "'40C'", "'Ünï \"q\"'"],
    "str | None": ["None", "'none'", "'None'", "'x'"],
    "float | str": ["inf", "'inf'", "1.5", "'1.5'"],
    "Literal['a', 'A', 3]": ["'a'", "'A'", "3"],
    "Shape": ["Shape.ROUND", "Shape.FLAT"],
    "tuple[float, ...]": ["()", "(1.0, 2.0)", "(inf,)"],
    "tuple[float | None, ...]": ["(None, 1.0)", "(2.0,)"],
    "tuple": ["((0,), (1, 2))", "(1, 'a', None)", "(inf,)"],
    "list[float]": ["[]", "[1.0, inf]", "[0.5]"],
    "dict[int, float]": ["{}", "{0: 1.0, 1: -inf}"],
    "dict[str, float]": [
        "{'rate': 1.0, 'duration': 2.0}",
        "{'a': 1.0, 'A': 2.0}",
        "{'literal': 1.0}",
    ],
    "frozenset[int]": ["frozenset()", "frozenset({1, 2})"],
    "Any": ["None", "(1, 2)", "[1, 2]", "{1: (2,)}", "inf", "'inf'", "{'literal': '1'}"],
}

OF_SPINS = {
    "size": ("int", ["3", "4", "5"]),
    "rule": ("str", ["'glauber'", "'metropolis'", "'Metropolis'"]),
    "alpha": ("float", ["1.0", "1", "2.5"]),
    "dimension": ("int", ["1"]),
}
RULE = """
    def energy(self, at):
        return -self._strength * (at[0] == at[1]) + 0.3 * (at[0] == self.values[1])

    def proposals(self, at):
        yield kmc.Move({0: self.values[at[0] == self.values[0]]})
"""
CHAIN = """
    @cached_property
    def level_energies(self):
        return np.array([0, 1, 1 + self._strength])

    def transitions(self, T):
        return np.exp(-np.maximum(self.level_energies - self.level_energies[:, None], 0) / T)
"""
FASTER = """
    def transitions(self, T):
        return self._strength * super().transitions(T)
"""
HARDER = """
    def energy(self, at):
        return self._strength * at[0]
"""
OF_TLS = {
    "gamma": ("float", ["0.01", "0", "0.5"]),
    "epsilon": ("float", ["1.0", "0.5"]),
    "barriers": ("tuple[float, ...] | None", ["None", "(1.0, 2.0, 3.0)"]),
}
OF_ISING = {"J": ("float", ["1.0", "-0.5"]), "field": ("float | None", ["None", "0.3"])}
OF_TRAPS = {
    "size": ("int", ["3", "5"]),
    "density": ("str", ["'gaussian'", "'Gaussian'", "'exponential'"]),
    "seed": ("int", ["0", "1"]),
}
# For each base: the fields that a class inherits, and the bodies that it may have.
BASES = {
    "kmc.Lattice": (OF_SPINS, [RULE]),
    "kmc.Settings, kmc.Chain": ({}, [CHAIN]),
    "kmc.East": (OF_SPINS, ["", HARDER]),
    "kmc.FredricksonAndersen": (
        OF_SPINS | {"threshold": ("int | None", ["None", "1"])},
        ["", HARDER],
    ),
    "kmc.Ising": (OF_SPINS | OF_ISING, [""]),
    "kmc.SpinGlass": (OF_SPINS | {"seed": ("int | None", ["0", "1"])}, [""]),
    "kmc.TLS": (OF_TLS, ["", FASTER]),
    "kmc.Trap": (OF_TRAPS, ["", FASTER]),
}
WEIGHTS = np.array([5, 4, 1, 1, 1, 1, 1.5, 1.5])
TAKEN = {  # by the base's own fields, besides those above
    "kmc.SpinGlass": {"field"},
    "kmc.TLS": {"v_minus"},
    "kmc.Trap": {"width"},
}
ALWAYS_GIVEN = {"kmc.SpinGlass": {"size", "dimension", "seed"}}  # so that it can be solved

HEAD = """\
import enum
from functools import cached_property
from math import inf
from typing import Any, ClassVar, Literal

import numpy as np

import kmc
from tests.classes.drawing import weight


class Shape(enum.Enum):
    ROUND = "round"
    FLAT = "flat"

"""


def spelled(value):
    """Equal only for values of one type, but that 1 is 1.0."""
    if isinstance(value, dict):
        return {spelled(key): spelled(item) for key, item in value.items()}
    if isinstance(value, frozenset):
        return "set", sorted(value)
    if isinstance(value, list | tuple):
        return type(value)(map(spelled, value))
    return float(value) if type(value) is int else value


def weight(*values):
    """A number from 0.5 to 1.5 that changes with any of the values."""
    return 0.5 + zlib.crc32(repr(spelled(values)).encode()) / 2**32


@dataclass(frozen=True)
class Drawn:
    """Values are Python's source, since some need the file's own names."""

    text: str  # of a file that defines the class Mine
    edited: str  # the same, with other physics from the same fields; or empty
    kind: str | None  # None if it inherits that of a built-in model
    given: dict
    key: str  # the field to change,
    others: list  # and two values for it
    features: set


def pick(source, choices):
    return choices[source.integers(len(choices))]


def draw(seed):
    source = np.random.default_rng([24, seed])
    base = list(BASES)[source.choice(len(BASES), p=WEIGHTS / WEIGHTS.sum())]
    inherited, bodies = BASES[base]
    free = [name for name in NAMES if name not in {*inherited, *TAKEN.get(base, ())}]
    names = [free[index] for index in source.permutation(len(free))[: source.integers(1, 5)]]
    if source.random() < 0.3 and names[0].swapcase() not in {*names, *inherited, "Μ"}:
        names.append(names[0].swapcase())
    own = {name: (kind := pick(source, list(TYPES)), TYPES[kind]) for name in names}

    declared, given = [], {}
    for name, (kind, values) in (own | inherited).items():
        is_required = name in own and source.random() < 0.15
        if is_required:
            declared.append(f"    {name}: {kind}\n")
        elif name in own or source.random() < 0.5:
            declared.append(f"    {name}: {kind} = {pick(source, values)}\n")
        if is_required or source.random() < 0.6 or name in ALWAYS_GIVEN.get(base, {"size"}):
            given[name] = pick(source, values)

    body, is_own_base = pick(source, bodies), base.endswith(("Lattice", "Chain"))
    kind = f"mine_{seed}" if is_own_base or source.random() < 0.7 else None
    strength = f"weight({', '.join(f'self.{name}' for name in own)})"
    body += f"\n    @cached_property\n    def _strength(self):\n        return {strength}\n"
    named = f"    kind: ClassVar[str] = {kind!r}\n" if kind else ""
    is_rule = base == "kmc.Lattice"
    if is_rule:
        body += "\n    values: ClassVar = (0, 1)\n"
    if has_parent := source.random() < 0.3:  # which has some of the fields
        half = len(declared) // 2
        text = f"\nclass Parent({base}):\n{''.join(declared[:half])}{body}\n"
        text += f"\nclass Mine(Parent):\n{named}{''.join(declared[half:])}"
    else:
        text = f"\nclass Mine({base}):\n{named}{''.join(declared)}{body}"

    edited = ""
    if is_rule and source.random() < 0.5:
        edited = text.replace("ClassVar = (0, 1)", "ClassVar = (-1, 1)")
    elif "self._strength" in body:
        edited = text.replace("return weight(", "return 1.001 * weight(")
    changeable = {key: values for key, (_, values) in (own | inherited).items() if values[1:]}
    key = pick(source, list(changeable))
    others = [changeable[key][i] for i in source.permutation(len(changeable[key]))[:2]]
    features = {base, *(kind for kind, _ in own.values())}
    features |= {name for name, has in (("parent", has_parent), ("no kind", not kind)) if has}
    return Drawn(HEAD + text, edited and HEAD + edited, kind, given, key, others, features)
