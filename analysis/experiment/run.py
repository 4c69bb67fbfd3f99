"""Run a study, or pick up where an earlier run stopped."""

import math

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine
from analysis.experiment.merge import require_resumable
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning import make_plan
from analysis.experiment.sampling import sample
from analysis.experiment.snapshots import seconds_for_snapshots, with_snapshots
from analysis.store.journal import Journal
from analysis.store.results import Run
from kmc.core.activity import working_seconds
from kmc.errors import InputError


def _resumed(experiment: Experiment, journal: Journal) -> tuple[Run | None, list[str]]:
    """The stored run, if there is one that can be built on, and warnings."""
    stored, warnings = journal.recall(Run)
    if stored is None:
        return None, warnings
    plan = stored.plan
    if len(plan.seeds) > 1:
        raise InputError(f"{journal.folder} holds merged runs; extend one of those and merge again")
    provenance = plan.provenance
    if plan.sampler:  # "auto" has been settled
        ensemble = provenance.settings["ensemble"] | {"kernel": plan.sampler.kernel}
        provenance = provenance.with_ensemble(ensemble)
    asked = experiment.provenance.settings
    require_resumable(
        provenance, asked, (plan.fingerprint, experiment.fingerprint), str(journal.folder)
    )
    return stored if provenance.is_current else None, warnings


def execute(experiment: Experiment, machine: Machine, journal: Journal) -> Run:
    """Checkpoints go to the journal. Storing the result is left to the caller."""
    stored, notes = _resumed(experiment, journal)
    runner = PilotRunner(experiment, machine, journal)
    if stored is None:
        plan, earlier = make_plan(experiment, machine, runner), None
    else:
        plan, earlier = stored.plan, stored.ensemble
    spent, began = runner.seconds, working_seconds()
    kept = seconds_for_snapshots(experiment, plan)
    run = sample(plan, earlier, experiment, machine, journal, runner, notes, spent + kept)
    left = (experiment.ensemble.max_seconds or math.inf) - spent - (working_seconds() - began)
    try:
        return with_snapshots(run, experiment, machine, max(left, kept))
    except KeyboardInterrupt:  # the samples are whole, and a resumed run takes the snapshots
        journal.keep(run)
        raise
