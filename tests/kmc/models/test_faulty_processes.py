"""A mistake in a process gets one short error, with the user's line."""
# ruff: noqa: NPY002

import math
import random
from functools import cached_property

import numba
import numpy as np
import pytest

import analysis
import kmc

SHARED = np.random.default_rng(0)


class Sound(kmc.Process):
    size: int = 4
    prices: dict = {"a": 1.0}  # noqa: RUF012

    def initial(self, rng):
        return np.zeros(self.size)

    def rate(self, state):
        return 1.0

    def jump(self, state, rng):
        state[rng.integers(self.size)] += 1

    def energy(self, state):
        return state[0]


@numba.njit
def unchecked(state, site):
    state[site] += 1  # here


def beyond(self, state, rng):
    state[rng.integers(self.size + 1)] += 1  # here


def rarely_beyond(self, state, rng):
    state[0] += 1
    state[1 + 10**9 * (state[0] > 2000 and rng.random() < 0.01)] += 1  # here


def beyond_in_a_helper(self, state, rng):
    unchecked(state, rng.integers(-9, 2))


def divides(self, state, rng):
    state[0] += 1
    state[1] = 1 / (state[0] - 3)  # here


def misspelt(self, state, rng):
    state[0] += self.sise  # here


def uncompilable(self, state, rng):
    state[0] += math.fsum(state)  # here


def reads_a_dict(self, state, rng):
    state[0] += self.prices["a"]  # here


def keeps_a_count(self, state, rng):
    self.size = 3  # here


def chooses(self, state, rng):
    state[rng.choice(4)] += 1  # here


def numpys_numbers(self, state, rng):
    state[0] += np.random.rand()  # here


def pythons_numbers(self, state, rng):
    state[0] += random.random()  # here


def shared_numbers(self, state, rng):
    state[0] += SHARED.random()  # here


def by_another_name(self, state, rng):
    numbers = np.random  # here
    state[0] += numbers.rand()


def flat(self, state, rng):
    state.flat[7] = 1  # here


def returns_it(self, state, rng):  # here
    return state + 1


def names_it(self, state, rng):
    state = state + 1  # here


def calls_itself(self, state, rng):  # here
    self.jump(state, rng)


def negative(self, state):  # here
    return 1.0 - 2 * (state[0] > 700)


def not_a_number(self, state):  # here
    return np.sqrt(2.5 - state[0])


def changes_it(self, state):
    state[0] = 0  # here
    return 1.0


def infinite(self, state):  # here
    return np.inf if state[0] > 700 else 0.0


def whole_state(self, state):  # here
    return state


def own_generator(self, rng):  # here
    return np.random.default_rng().random(4)


def overflows(self, state):
    return self.size**40 / 1e20  # here


def adds_a_shorter(self, state, rng):
    state[0] += 1
    if state[0] == 3000:
        state += np.ones(3)  # here


def takes_no_root(self, state, rng):
    state[0] += 1
    state[1] = math.sqrt(2999.5 - state[0]) > 1  # here


def never_assigns(self, state, rng):
    state[0] += 1
    if state[0] != 3000:
        step = 1.0
    state[1] += step  # here


def adds_booleans(self, state):  # here
    return (state[0] >= 0) + (state[1] >= 0)


@numba.vectorize
def noisy(x):
    return x + np.random.rand()


def calls_a_ufunc(self, state, rng):  # here
    state[0] = noisy(state[0])


def of_any_length(self, rng):  # here
    return np.zeros(rng.integers(4, 6))


def one_number(self, rng):  # here
    return 0.0


def too_large(self, rng):  # here
    return np.zeros(1_000_001)


def fails(self, rng):
    return np.zeros(self.size) + {}["x"]  # here


def run(model):
    protocol = {"start": "initial", "stages": [{"T": 1, "duration": 4000}]}
    return analysis.run(
        analysis.Study(model=model, protocol=protocol, ensemble={"trajectories": 16})
    )


def refusal_of(**methods):
    with pytest.raises(kmc.InputError) as refusal:
        run(type("Faulty", (Sound,), methods | {"__module__": __name__})())
    return str(refusal.value)


FOUND_BY_READING = [
    ("jump", numpys_numbers, "takes random numbers from np.random.rand"),
    ("jump", pythons_numbers, "takes random numbers from random.random"),
    ("jump", shared_numbers, "takes random numbers from SHARED.random"),
    ("jump", by_another_name, "takes random numbers from np.random"),
    ("jump", flat, "cannot be checked"),
    ("jump", calls_a_ufunc, "calls noisy, whose code cannot be read"),
    ("initial", own_generator, "different states for the same rng"),
    ("initial", one_number, "Return a NumPy array"),
    ("initial", too_large, "may hold 1,000,000 numbers"),
    ("initial", fails, "KeyError"),
    ("initial", of_any_length, "Keep to one shape"),
]
FOUND_BY_COMPILING = [
    ("jump", misspelt, "no attribute 'sise'"),
    ("jump", uncompilable, "cannot be compiled: Unknown attribute 'fsum'"),
    ("jump", reads_a_dict, "self.prices is a dict"),
    ("jump", keeps_a_count, "self.size cannot be changed"),
    ("jump", chooses, "rng gives one number at a time"),
    ("jump", returns_it, "in place"),
    ("jump", calls_itself, "calls itself"),
    ("rate", changes_it, "Only jump may change the state"),
    ("energy", whole_state, "Return one real number"),
]
FOUND_BY_RUNNING = [
    ("jump", rarely_beyond, "index 1000000001 is out of bounds"),
    ("rate", negative, "returns -1"),
    ("jump", beyond, "index 4 is out of bounds for axis 0 with size 4"),
    ("jump", beyond_in_a_helper, "unchecked raises IndexError"),
    ("jump", divides, "divide by zero"),
    ("jump", names_it, "leaves the real one as it was"),
    ("rate", not_a_number, "returns nan"),
    ("energy", infinite, "returns inf"),
    ("rate", overflows, "no whole number of 64 bits"),
    ("jump", adds_a_shorter, "could not be broadcast"),
    ("jump", takes_no_root, "calls math.sqrt where that has no finite value"),
    ("jump", never_assigns, "reads step before it has a value"),
    ("energy", adds_booleans, "gives 2 in place of 1 once it is compiled"),
]


def require_one_short_error(name, method, words):
    message = refusal_of(**{name: method})
    assert words in message
    assert "test_faulty_processes.py, line" in message
    assert "# here" in message
    assert "\n" not in message
    assert len(message) < 400


@pytest.mark.parametrize("fault", [*FOUND_BY_READING, *FOUND_BY_COMPILING, *FOUND_BY_RUNNING[:2]])
@pytest.mark.mostly_long(every=2)
def test_a_mistake_is_shown_in_its_line(fault):
    require_one_short_error(*fault)


def test_the_sound_process_runs():
    assert run(Sound()).kmc[-1] == pytest.approx(1000, rel=0.05)


def test_disorder_must_be_the_same_each_time():
    def couplings(self):
        return np.random.default_rng().random(4)

    def energy(self, state):
        return state[0] * self._couplings[0]

    assert "is another each time" in refusal_of(
        _couplings=cached_property(couplings), energy=energy
    )


def test_a_quantity_that_sorts_the_state():
    def energy(self, state):
        state.sort()
        return state[0]

    assert "Only jump may change the state" in refusal_of(energy=energy)


def test_a_class_that_lacks_a_part_or_hides_one():
    class Still(kmc.Process):
        def initial(self, rng):
            return np.zeros(1)

    with pytest.raises(kmc.InputError, match=r"has no rate; add def rate\(self, state\)"):
        run(Still())
    assert "wrong arguments" in refusal_of(jump=lambda self, state: None)
    assert "has its own sites" in refusal_of(sites=lambda self, state: 1)
    with pytest.raises(kmc.InputError, match="cannot have its own T"):

        class Warm(Sound):
            T: float = 1.0


def test_a_classmethod_is_refused():
    def step(cls, size=2.0):
        return size

    def jump(self, state, rng):
        state[0] += self._step(1.0)

    assert "is a classmethod" in refusal_of(_step=classmethod(step), jump=jump)


def test_a_long_sum_in_single_precision_is_refused():
    def initial(self, rng):
        return np.full(300_000, 0.1, np.float32)

    def energy(self, state):
        return state.mean()

    assert "once it is compiled" in refusal_of(initial=initial, energy=energy)
