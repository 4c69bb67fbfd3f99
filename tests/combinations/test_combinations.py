"""Random combinations of every feature, against the dense oracle in tests/combinations."""

from dataclasses import replace

import numpy as np
import pytest

import analysis
from tests.combinations import controls
from tests.combinations.cases import draw
from tests.combinations.checks import Verdict, check, judge
from tests.combinations.kinds import KINDS

EXTREMES = ("hard_core", "pinned", "weak_field", "cold_landscape")


@pytest.mark.parametrize(("seeds", "simulated"), [(range(25), False), (range(5), True)])
@pytest.mark.long
def test_a_few_combinations(seeds, simulated):
    verdicts = [judge(seed, simulated) for seed in seeds]
    assert [verdict.faults for verdict in verdicts if verdict.faults] == []
    assert np.mean([verdict.figures > 0 for verdict in verdicts]) >= 0.8


def test_a_few_controls():
    verdicts = [controls.judge(seed, False) for seed in range(6)]
    assert [(verdict.faults, verdict.figures > 0) for verdict in verdicts] == 6 * [([], True)]


@pytest.mark.parametrize("seed", [100_354, 100_374, 104_041, 104_691])
@pytest.mark.mostly_long(every=2)
def test_rare_cases_of_the_longest_survey(seed):
    """Two ramps whose slopes are all but noise, energies that are rounded, and endless traps."""
    verdict = judge(seed, False, without=["rule", "further", "in_a_field", *EXTREMES])
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.parametrize("seed", [143, 795, 1444])
def test_rare_cases_of_the_survey(seed):
    """Two states that absorb at T = 0, the length of a rule whose values are 0 and 1, and traps
    that rise to a plateau."""
    verdict = judge(seed, False, without=["in_a_field", *EXTREMES])
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.parametrize("seed", [12, 102, 167, 549, 757, 773])
@pytest.mark.mostly_long(every=4)
def test_rare_extremes(seed):
    """A bond that cuts the states in two, a ramp beside a hard core, tails of cold landscapes, and
    modes that are all but parallel."""
    verdict = judge(seed, False, without=KINDS.keys() - EXTREMES)
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.parametrize(("seeds", "simulated"), [(range(20), False)])
def test_the_checks_reject_a_run_at_other_temperatures(seeds, simulated):
    """By 0.1% for the solvers, and by half for simulation without them."""
    factor, caught = 2 if simulated else 1.001, []

    def cooled(table):
        stages = {"stages": list(map(cooled, table["stages"]))} if "stages" in table else {}
        return {key: v / factor if key[0] == "T" else v for key, v in table.items()} | stages

    for seed in seeds:
        case, verdict = (
            draw(seed, simulated, ["rule", "further", "in_a_field", *EXTREMES]),
            Verdict(seed, simulated),
        )
        if case.history not in ("kovacs", "given wait", "stages") or "T0" not in case.protocol:
            continue
        ensemble = case.ensemble | {"theory": not simulated}
        colder = cooled(case.protocol)
        try:
            result = analysis.run(replace(case, protocol=colder, ensemble=ensemble).study)
        except analysis.InputError:
            continue
        check(verdict, case, result)
        caught.append(bool(verdict.faults))
    assert len(caught) >= 5
    assert np.mean(caught) >= 0.5
