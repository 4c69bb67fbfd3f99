"""A rule that cannot be tabulated gets one error, with its line and what it had read."""

import itertools
import random

import pytest

import kmc


def flip(at):
    return {(0, 0): 1 - at[0, 0]}


class Sound(kmc.Lattice):
    size: int = 8
    dimension: int = 2

    def energy(self, at):
        return at[0, 0]

    def proposals(self, at):
        yield kmc.Move(flip(at))


def raises(self, at):
    if at[0, 1]:
        yield kmc.Move(flip(at), 1 / at[1, 0])  # here
    yield kmc.Move(flip(at))


def unknown_value(self, at):
    yield kmc.Move({(0, 0): at[0, 0] + 1})  # here
    yield kmc.Move(flip(at))


def negative_rate(self, at):
    yield kmc.Move(flip(at))
    yield kmc.Move(flip(at), rate=at[1, 0] - at[0, 1])  # here


def negative_barrier(self, at):
    return [kmc.Move(flip(at), barrier=-at[1, 0])]  # here


def no_move(self, at):
    yield flip(at)  # here


def endless(self, at):
    yield from itertools.repeat(kmc.Move(flip(at)))  # here


def rarely_random(self, at):
    luck = random.random() if sum(at[x, y] for x in range(3) for y in range(4)) == 12 else 1
    yield kmc.Move(flip(at), luck)  # here


def round_the_lattice(self, at):
    yield kmc.Move(flip(at), at[4, 0] + at[-4, 0])  # here


def too_many_sites(self, at):
    excited = sum(at[x, y] for x in range(5) for y in range(5))  # here
    yield kmc.Move(flip(at), excited)


def swallows_errors(self, at):
    try:  # noqa: SIM105
        yield kmc.Move(flip(at), at[0, 0] + at[0])  # here
    except Exception:
        pass


def half_a_step(self, at):
    yield kmc.Move(flip(at), at[1 / 2, 0])  # here


def writes(self, at):
    at[0, 0] = 1 - at[0, 0]  # here


def infinite(self, at):
    if at[0, 0] and at[1, 0]:
        return -float("inf")  # here
    return 0


def forgets_to_return(self, at):
    if at[0, 0]:
        return 1
    return None  # here


def refusal(**members):
    with pytest.raises(kmc.InputError) as caught:
        kmc.sample_paths(
            type("Faulty", (Sound,), members | {"__module__": __name__})(),
            kmc.History(T0=1, stages=[{"T": 1, "duration": 1}]),
        )
    return str(caught.value)


@pytest.mark.parametrize(
    ("member", "function", "cause", "seen"),
    [
        ("proposals", raises, "raises ZeroDivisionError", "at[1, 0] = 0"),
        ("proposals", unknown_value, "gives at[0, 0] the unknown value 2", "at[0, 0] = 1"),
        ("proposals", negative_rate, "whose rate is -1", "at[1, 0] = 0, at[0, 1] = 1"),
        ("proposals", negative_barrier, "whose barrier is -1", "at[1, 0] = 1"),
        ("proposals", no_move, "Yield kmc.Move", "at[0, 0] ="),
        ("proposals", endless, "over 256 moves", "at[0, 0] ="),
        ("proposals", rarely_random, "different answers to the same question", "at[2, 3] = 1"),
        ("proposals", round_the_lattice, "reaches round the lattice with at[-4, 0]", "at[4, 0] ="),
        ("proposals", too_many_sites, "limit is 1,048,576 configurations", "at[3, 4] ="),
        ("proposals", swallows_errors, "at[0], but model.dimension is 2", "at[0, 0] ="),
        ("proposals", half_a_step, "a whole number", "at[0, 0] ="),
        ("proposals", writes, "does not support item assignment", "at[0, 0] ="),
        ("energy", infinite, "returns -inf", "at[0, 0] = 1, at[1, 0] = 1"),
        ("energy", forgets_to_return, "returns None", "at[0, 0] = 0"),
    ],
    ids=lambda given: getattr(given, "__name__", ""),
)
def test_the_line_and_the_configuration_are_named(member, function, cause, seen):
    message = refusal(**{member: function})
    assert cause in message
    assert "(test_faulty_rules.py, line " in message
    assert seen in message.partition("# here), where ")[2]


def wide_energy(self, at):
    return at[0, 0] * at[1, 0] * at[3, 1] * at[0, 3] * at[2, 2] * at[3, 3] * at[1, 2]


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"energy": wide_energy}, "def wide_energy(self, at):) depend on the 3"),
        ({"proposals": lambda self, at: None}, "never yields a move"),
        ({"proposals": kmc.Lattice.proposals}, "has no proposals"),
        ({"values": (1, 1)}, "2 to 64 different ones"),
        ({"values": {0, 1}}, "give a tuple"),
        ({"classes": lambda self, at: 0}, "has its own classes"),
    ],
)
def test_other_faults(members, cause):
    assert cause in refusal(**members)


@pytest.mark.filterwarnings("ignore:Field name")
def test_a_field_may_not_hide_a_member():
    with pytest.raises(kmc.InputError, match="cannot have a field named sites"):

        class Clash(Sound):
            sites: int = 3
