"""Run a study, or pick up where an earlier run stopped."""

from analysis.experiment.journal import Journal
from analysis.experiment.machine import Machine
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.planning import make_plan
from analysis.experiment.planning.alone import with_tested_equilibria
from analysis.experiment.sameness import require_resumable
from analysis.experiment.sampling import sample
from analysis.experiment.snapshots import with_snapshots
from analysis.inputs.study import Study
from analysis.records.results import Run
from kmc.errors import InputError


def execute(study: Study, machine: Machine, journal: Journal) -> Run:
    """Checkpoints go to the journal. Storing the result is left to the caller."""
    stored, notes = journal.recall()
    runner = PilotRunner(study, machine, journal)
    if stored is None:
        plan, earlier = make_plan(study, machine, runner), None
    else:
        plan, earlier = stored.plan, stored.ensemble
        if len(plan.seeds) > 1:
            raise InputError(
                f"{journal.name} holds merged runs; extend one of those and merge again"
            )
        settings = plan.provenance.settings
        if plan.sampler:  # "auto" has been settled
            settings = settings | {
                "ensemble": settings["ensemble"] | {"kernel": plan.sampler.kernel}
            }
        require_resumable(settings, plan.fingerprint, study, journal.name)
        plan = plan.with_model_of(study.settings(), study.fingerprint)
        plan = with_tested_equilibria(plan, study, runner)
    run = sample(plan, earlier, study, machine, journal, notes, runner.seconds)
    try:
        return with_snapshots(run, study, machine)
    except KeyboardInterrupt:  # the samples are whole, and a resumed run takes the snapshots
        journal.keep(run)
        raise
