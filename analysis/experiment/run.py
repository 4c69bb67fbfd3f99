"""Run a study, or pick up where it stopped: choose the estimator, refuse what would take days,
and simulate."""

import math
from dataclasses import replace

from analysis.experiment.experiment import Experiment
from analysis.experiment.kernel_choice import (
    choose_sampler,
    default_trajectories,
    expected_samples,
    is_open_ended,
    note_on,
)
from analysis.experiment.machine import SIMULATING, Machine, Target, TooSlow, duration
from analysis.experiment.merge import require_resumable
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning import make_plan
from analysis.experiment.planning.alone import (
    COARSE_QUENCH,
    small_jump,
    starts_of_small_jumps,
    tested_closer,
)
from analysis.experiment.planning.outline import auxiliary_task
from analysis.experiment.snapshots import seconds_for_snapshots, with_snapshots
from analysis.experiment.statistics.estimates import evaluate, read_hump
from analysis.experiment.statistics.reading import RESOLVED_ERRORS, SYSTEMATIC
from analysis.log import Note, rough_count, warn
from analysis.store.findings import FIGURES
from analysis.store.folder import EARLIER
from analysis.store.journal import CHECKPOINT_SECONDS, Journal, Pace
from analysis.store.plan import Autocorrelation, Auxiliary, Bracketed, Plan, Sampler
from analysis.store.results import Run
from kmc.core.activity import working_seconds
from kmc.errors import InputError, TooCostly
from kmc.sampling.blocks import Job, Purpose
from kmc.sampling.bundled import Bundled, bundles_for
from kmc.sampling.cluster import ClusterTrouble
from kmc.sampling.driver import Ensemble, Goal
from kmc.sampling.settings import Sampling
from kmc.sampling.small_jumps import SmallJumps
from kmc.sampling.trial import Trial, choose
from kmc.sampling.walkers import Direct

_LONG_BLOCK_SECONDS = 4.0
_PATIENT_SECONDS = 120  # of one core: what is spent on samples that may show nothing
_IDLE_SECONDS = 10  # likewise, on those that the theory expects to show nothing
_JUST_RESOLVED = Sampling(target_error=1 / RESOLVED_ERRORS)
_UNLUCKY = 10  # times the samples that the theory expects a target to need
_SETTLED_SHARE = 1 / 3  # of the target, for each of two equilibria that a second attempt tests
_BEGUN_AGAIN = (
    "The target needed a longer settling time than was first chosen, so the run was begun again. "
    f"With a folder, its first samples are kept in {EARLIER}/."
)
_SHARE_OF_PHI = 0.25  # of the hump's work


def _by_small_jumps(phi: Autocorrelation, experiment: Experiment, main: Trial) -> Trial:
    """They take the hump's kernel."""
    starts = starts_of_small_jumps(experiment.jumps, phi.step)
    jumps = [small_jump(experiment, start, phi.times, phi.burn_in) for start in starts]
    estimator = SmallJumps(Bundled if main.estimator.bundle > 1 else Direct, jumps)
    return Trial(estimator, estimator.expected_events())


def _auxiliary(
    plan: Plan, experiment: Experiment, main: Trial, seed: int
) -> tuple[Job | None, Auxiliary | None]:
    """φ gets a fixed share of the work, however little that tells of it."""
    if not isinstance(plan.hump, Bracketed) or (phi := plan.hump.phi) is None:
        return None, None
    chosen = plan.sampler.auxiliary if plan.sampler else None
    if phi.step:
        trial = _by_small_jumps(phi, experiment, main)
    else:
        task, name = auxiliary_task(phi, experiment), chosen.estimator if chosen else "auto"
        kernel = "rejection_free" if main.estimator.is_exact else main.estimator.kernel
        task = replace(task, resolution=main.estimator.task.resolution)
        trial = choose(task, list(range(task.points)), name, kernel)
    if chosen is None:
        samples = _SHARE_OF_PHI * main.block_size * main.work / trial.work
        bundle = trial.estimator.bundle
        size = int(min(max(samples, trial.estimator.lanes), 4 * main.block_size)) // bundle * bundle
        chosen = Auxiliary(trial.estimator.name, size, math.ceil(min(size / samples, 1e18)))
    return Job(trial.estimator, seed, chosen.block_size, Purpose.AUXILIARY), chosen


def _prepare(
    plan: Plan, experiment: Experiment, machine: Machine, runner: PilotRunner
) -> tuple[Job, Trial, Sampler]:
    (seed,), (trial, sampler) = plan.seeds, choose_sampler(plan, experiment, machine, runner)
    second, auxiliary = _auxiliary(plan, experiment, trial, seed)
    stride = auxiliary.stride if auxiliary else 1
    job = Job(trial.estimator, seed, sampler.block_size, auxiliary=second, stride=stride)
    return job, trial, replace(sampler, auxiliary=auxiliary)


def _with_sampler(
    plan: Plan, experiment: Experiment, sampling: Sampling, sampler: Sampler, trial: Trial
) -> Plan:
    """The plan with what "auto" has come to, and with a note where a user would not expect that."""
    table = sampling.model_dump(exclude_none=True)
    table |= {"seed": plan.seeds[0], "estimator": sampler.estimator}
    bundles, remarks = bundles_for(experiment.protocol), []
    if not (isinstance(bundles, str) and trial.estimator.is_exact):
        table["kernel"] = sampler.kernel
    may_choose = experiment.family.observables.sites and sampling.kernel == "auto"
    if not trial.estimator.is_exact:
        remarks.append(note_on(trial))  # which says it of the direct quench too
        plan = replace(plan, notes=tuple(note for note in plan.notes if note != COARSE_QUENCH))
    elif may_choose and (reason := Bundled.objection(trial.estimator.task)):
        lost = f"The multispin kernel {reason}. So it runs on "
        remarks.append(f"{lost}rejection_free, which may be far slower.")
    notes = plan.notes if plan.sampler else (*plan.notes, *remarks)
    provenance = plan.provenance.with_ensemble(table)
    return replace(plan, provenance=provenance, sampler=sampler, notes=notes)


def _with_exact_figures(refusal: TooCostly, plan: Plan) -> TooCostly:
    """The same refusal, quoting those that the run has found."""
    if not (plan.exact and plan.hump):
        return refusal
    figures = {name: getattr(plan.exact.figures, name) for name in FIGURES}
    listed = (f"{name} = {value:.7g}" for name, value in figures.items() if value is not None)
    return type(refusal)(f"{refusal.cost}. The exact solution has {', '.join(listed)}")


def _without_samples(
    plan: Plan, experiment: Experiment, notes: list[str], refusal: TooCostly
) -> Run:
    """The exact answer alone, unless there is none or the user has asked for samples."""
    sampling = experiment.ensemble
    if sampling.trajectories or sampling.target_error or not plan.exact or plan.sampler:
        raise _with_exact_figures(refusal, plan) from None
    remedy = f" {TooSlow.GO_AHEAD}." if isinstance(refusal, TooSlow) else ""
    return evaluate(plan, None, [*notes, f"Nothing was simulated: {refusal.cost}.{remedy}"])


def _require_worth_the_wait(plan: Plan, trial: Trial) -> None:
    """For a run that names no limit. Samples that take long, or cannot resolve the hump, would add
    little to an exact answer. Without one, the user is told at once."""
    count = default_trajectories(trial)
    seconds = trial.seconds(count)
    cost = f"{rough_count(count)} trajectories would take about {duration(seconds)} on one core"
    if plan.exact and not plan.sampler:
        needed = plan.exact_K_max and expected_samples(plan, trial, _JUST_RESOLVED)
        if seconds > _PATIENT_SECONDS or (seconds > _IDLE_SECONDS and count < (needed or 0)):
            raise TooSlow(f"{cost}, and would add little to the exact answer")
    elif seconds > _PATIENT_SECONDS:
        warn([f"Even {cost}, and so few may resolve nothing. ensemble.max_seconds sets a limit."])


def _target(plan: Plan, trial: Trial, sampling: Sampling, *, may_pause: bool) -> Target | None:
    if not sampling.target_error:
        return None
    patience = _PATIENT_SECONDS / trial.seconds(1e6) * 1e6
    if sampling.trajectories or sampling.max_seconds:
        patience = math.inf
    elif plan.exact:
        patience = max(patience, _UNLUCKY * expected_samples(plan, trial, sampling))
    return Target(plan, sampling.target_error, patience=patience, may_pause=may_pause)


def sample(
    plan: Plan,
    earlier: Ensemble | None,
    experiment: Experiment,
    machine: Machine,
    journal: Journal,
    runner: PilotRunner,
    notes: list[str],
    spent: float,
) -> Run:
    """The result of a plan, with the `earlier` samples kept. So many of ensemble.max_seconds are
    `spent` on other things."""
    sampling = experiment.ensemble
    if sampling.trajectories == 0:
        return evaluate(plan, earlier, notes)

    machine.progress("Preparing the kernels", None)
    deadline = working_seconds() + (sampling.max_seconds or math.inf) - spent

    def seconds_left() -> float:
        return max(deadline - working_seconds(), 0)

    try:
        job, trial, sampler = _prepare(plan, experiment, machine, runner)
        if is_unlimited := is_open_ended(sampling):
            sampling = sampling.model_copy(update={"trajectories": default_trajectories(trial)})
        remaining = expected_samples(plan, trial, sampling) - (earlier.count if earlier else 0)
        machine.check_cost(trial, remaining, sampling.max_seconds)
        if is_unlimited:
            _require_worth_the_wait(plan, trial)
    except TooCostly as refusal:
        return _without_samples(plan, experiment, notes, refusal)
    if not machine.client:  # now, while Ctrl-C can still end the compiler
        job.compile()
    plan = _with_sampler(plan, experiment, sampling, sampler, trial)

    block_seconds = trial.seconds(job.block_size)
    if journal.folder and block_seconds > _LONG_BLOCK_SECONDS:
        lost = "and a stop loses the blocks that are unfinished"
        notes = [
            *notes,
            Note(f"One block of trajectories takes about {duration(block_seconds)}, {lost}."),
        ]
    is_quick = not spent and machine.seconds(trial, remaining) < CHECKPOINT_SECONDS / 2
    # This keeps the seed, the theory and the pilots' findings.
    if journal.folder and earlier is None and not is_quick:
        with machine.interrupts.held():
            journal.keep(evaluate(plan, Ensemble.empty(job), notes))

    target = _target(plan, trial, sampling, may_pause=not sampling.equilibrium_error)
    goal = Goal(sampling.trajectories, sampling.max_seconds and seconds_left(), target)
    pace, before = Pace(), earlier.seconds if earlier else 0.0

    def watch(ensemble: Ensemble) -> None:
        shares = (
            ensemble.count / (goal.trajectories or math.inf),
            (ensemble.seconds - before) / (goal.max_seconds or math.inf),
            target.fraction if target else 0,
        )
        machine.show(f"{SIMULATING} ({sampler.estimator})", min(max(shares), 1))
        if journal.folder and ensemble.count != goal.trajectories:
            pace.now_and_then(lambda: journal.keep(evaluate(plan, ensemble, notes)))
        if target and not goal.trajectories:  # a hump may turn out far lower than was assumed
            try:
                machine.check_cost(trial, target.least_needed, sampling.max_seconds)
            except TooSlow as refusal:
                raise _with_exact_figures(refusal, plan) from None

    with machine.interrupts.held():
        ensemble = machine.simulate(job, goal, block_seconds, earlier, watch)
        if target and target.excess:
            journal.keep(evaluate(plan, replace(ensemble, stopped_by="running"), notes))
            plan = tested_closer(plan, experiment, machine, target.excess, seconds_left() / 2)
            target = _target(plan, trial, sampling, may_pause=False)
            goal = Goal(goal.trajectories, goal.max_seconds and seconds_left(), target)
            ensemble = machine.simulate(job, goal, block_seconds, ensemble, watch)
        if target and target.gave_up_for:
            ensemble = replace(ensemble, stopped_by=target.gave_up_for)
        if ensemble.stopped_by == "max_seconds" and not ensemble.count:
            needed = duration(block_seconds)
            notes = [
                *notes,
                f"ensemble.max_seconds left too little time: one block takes about {needed}.",
            ]
        return evaluate(plan, ensemble, notes)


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


def _error_to_settle_for(run: Run, sampling: Sampling) -> float | None:
    """That of each equilibrium, if they alone have kept a run without limits from its target."""
    kmc, is_limited = run.summary.kmc, sampling.trajectories or sampling.max_seconds
    if is_limited or sampling.equilibrium_error or not (run.ensemble and sampling.target_error):
        return None
    if not (kmc and kmc.resolved and kmc.stopped_by == SYSTEMATIC):
        return None
    reading = read_hump(run.plan, run.ensemble.tally)
    error = _SETTLED_SHARE * sampling.target_error * reading.top.expected
    return error * abs(run.plan.scale) if reading.equilibrium_error > 2 * error else None


def _second_plan(
    run: Run, experiment: Experiment, machine: Machine, journal: Journal, runner: PilotRunner
) -> Plan | None:
    """No test can mend samples whose starts had not settled, so such a run is planned again."""
    if not (error := _error_to_settle_for(run, experiment.ensemble)):
        return None
    sampling = experiment.ensemble.model_copy(update={"equilibrium_error": error})
    closer = replace(experiment, provenance=run.provenance, ensemble=sampling)  # with its seed
    with machine.interrupts.held():
        journal.set_aside(run)
    try:
        plan = make_plan(closer, machine, runner)
    except ClusterTrouble:
        raise
    except InputError:  # so close an equilibrium is out of reach
        return None
    return replace(plan, notes=(*plan.notes, _BEGUN_AGAIN))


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
    runner = runner if stored else PilotRunner(experiment, machine, journal)  # with unused streams
    if second := _second_plan(run, experiment, machine, journal, runner):
        run = sample(second, None, experiment, machine, journal, runner, notes, runner.seconds)
    left = (experiment.ensemble.max_seconds or math.inf) - spent - (working_seconds() - began)
    try:
        return with_snapshots(run, experiment, machine, max(left, kept))
    except KeyboardInterrupt:  # the samples are whole, and a resumed run takes the snapshots
        journal.keep(run)
        raise
