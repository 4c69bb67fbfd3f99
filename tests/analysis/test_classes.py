"""Random classes of a user's, through every step that copies or stores a model."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest

from kmc.models.base import Model
from tests.classes.drawing import BASES, TYPES
from tests.classes.steps import judge


def survey(seeds):
    with ProcessPoolExecutor(2) as pool:
        features, faults = zip(*pool.map(judge, seeds, chunksize=5), strict=True)
    print(f"{len(faults)} classes; steps that failed: {Counter(s for f in faults for s in f)}")
    assert {seed: found for seed, found in zip(seeds, faults, strict=True) if found} == {}
    assert set().union(*features) == {*BASES, *TYPES, "parent", "no kind"}


@pytest.mark.parametrize("seed", range(6))
def test_a_class(seed):
    assert judge(seed)[1] == {}


def test_the_steps_notice_a_table_that_drops_a_field(monkeypatch):
    monkeypatch.setattr(Model, "describe", lambda model: {"kind": model.kind})
    assert {"replaying", "resuming", "reporting"} <= judge(0)[1].keys()


@pytest.mark.survey
def test_classes():
    survey(range(6, 150))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_classes():
    survey(range(200_000, 202_000))
