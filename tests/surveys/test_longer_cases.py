"""The costly cases of tests whose cheap cases are in `make test`."""

import pytest

import kmc
from tests.analysis.experiment import test_baselines as baselines
from tests.analysis.experiment import test_estimates as estimates
from tests.analysis.experiment import test_lattices as lattices
from tests.analysis.store import test_checkpoints as checkpoints
from tests.analysis.studies import test_prediction as prediction
from tests.combinations import test_combinations as combinations
from tests.helpers import BUILT_IN, PAPER
from tests.kmc.models import test_spins as spins

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.parametrize("theory", [True, False])
def test_aging_traps_from_a_given_baseline(theory):
    baselines.test_aging_traps({"baseline": baselines.BASELINE}, theory)


def test_a_simulated_curve_that_only_rises_has_no_hump():
    baselines.test_a_curve_that_only_rises_has_no_hump(theory=False)


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_simulated_start_above_the_transition_has_onsagers_energy():
    lattices.test_a_simulated_start_has_onsagers_energy(T0=3, energy=-0.8173096)


def test_twenty_kills_change_nothing(monkeypatch):
    checkpoints.test_kills_change_nothing(20, monkeypatch)


@pytest.mark.parametrize("count", [50, pytest.param(200, marks=pytest.mark.slow)])
def test_many_signals_all_stop_the_run(count, monkeypatch, default_signals):
    checkpoints.test_signals_aimed_at_checkpoint_writes_all_stop_the_run(
        count, monkeypatch, default_signals
    )


@pytest.mark.parametrize(("offset", "scale"), [(0, 100), (300, 2e-3), (1, -1)])
def test_more_curves_are_normalised(offset, scale):
    prediction.test_other_curves_are_normalised(offset, scale)


@pytest.mark.parametrize(
    ("model", "protocol", "count"),
    [
        (kmc.TLS(barriers=[3, 9], weights=[1, 1e-3], gamma=1e-4), BUILT_IN, 300_000),
        (kmc.TLS(gamma=0.1), PAPER, 4096),
    ],
    ids=["rare barrier, a few redraws", "flat top"],
)
def test_the_interval_of_s_k_covers_in_more_hard_cases(model, protocol, count):
    estimates.test_the_interval_of_s_k_covers_where_it_is_hard(model, protocol, count)


@pytest.mark.parametrize("name", spins.KNOWN)
def test_known_answers_without_bundles(name):
    spins.test_known_answers(name, "direct")


def test_the_checks_reject_a_simulation_at_other_temperatures():
    combinations.test_the_checks_reject_a_run_at_other_temperatures(range(12), simulated=True)
