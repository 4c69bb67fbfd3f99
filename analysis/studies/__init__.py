"""One run of a study, and the questions that take many solutions or runs to answer.

Each of those is a module here, which defines its result and computes it. The module of the same
name in `presentation` shows it.
"""

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine
from analysis.experiment.run import execute
from analysis.inputs.study import Study
from analysis.store.findings import Provenance
from analysis.store.journal import Journal
from analysis.store.results import Run
from kmc.core.activity import shown_by


def experiment_of(study: Study) -> Experiment:
    """This reads the model's files, and checks the model in every condition."""
    return Experiment(
        Provenance(study.name, study.settings()),
        study.fingerprint,
        study.conditions,
        None if study.protocol.stages else study.jumps,
        study.baseline,
        study.protocol.settling_time,
        study.quantities,
        study.inside,
        study.ensemble,
        study.output,
        study.timeline,
        study.units.k_B,
        study.warnings,
        study.notes,
    )


def run_study(study: Study, machine: Machine, journal: Journal) -> Run:
    with shown_by(machine.interlude):
        return execute(experiment_of(study), machine, journal)
