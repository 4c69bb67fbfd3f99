"""Random classes of a user's, through every step that copies or stores a model."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.classes.drawing import BASES, TYPES
from tests.classes.steps import judge
from tests.helpers import counts


def survey(seeds):
    with ProcessPoolExecutor(2) as pool:
        features, faults = zip(*pool.map(judge, seeds, chunksize=5), strict=True)
    print(f"{len(faults)} classes; steps that failed: {Counter(s for f in faults for s in f)}")
    assert {seed: found for seed, found in zip(seeds, faults, strict=True) if found} == {}
    assert set().union(*features) == {*BASES, *TYPES, "parent", "no kind"}


@counts(60, 150)
def test_classes(count):
    survey(range(6, count))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_classes():
    survey(range(200_000, 202_000))
