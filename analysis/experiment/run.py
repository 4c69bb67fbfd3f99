"""Run a study, or pick up where an earlier run stopped."""

from analysis.experiment.journal import Journal
from analysis.experiment.machine import Machine
from analysis.experiment.planning import make_plan, task_of
from analysis.experiment.sameness import require_resumable
from analysis.experiment.sampling import sample
from analysis.inputs.study import Study
from analysis.records.results import Run
from kmc.errors import InputError


def execute(study: Study, machine: Machine, journal: Journal) -> Run:
    """Checkpoints go to the journal. Storing the result is left to the caller."""
    stored, notes = journal.recall()
    if stored is None:
        plan, earlier = make_plan(study, machine), None
    else:
        plan, earlier = stored.plan, stored.ensemble
        if len(plan.seeds) > 1:
            raise InputError(
                f"{journal.name} holds merged runs; extend one of those and merge again"
            )
        require_resumable(plan.provenance.settings, plan.fingerprint, study, journal.name)
    return sample(plan, earlier, task_of(plan, study), study.ensemble, machine, journal, notes)
