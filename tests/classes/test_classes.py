"""Random classes of a user's, through every step that copies or stores a model."""

import pytest

from kmc.core.model import Model
from tests.classes.steps import judge


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mostly_long(every=6)
def test_a_class(seed):
    assert judge(seed)[1] == {}


def test_the_steps_notice_a_table_that_drops_a_field(monkeypatch):
    monkeypatch.setattr(Model, "describe", lambda model: {"kind": model.kind})
    assert {"replaying", "resuming", "reporting"} <= judge(0)[1].keys()
