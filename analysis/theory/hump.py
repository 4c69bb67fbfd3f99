"""The hump of a model: which solver to trust, and what to say of its result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from analysis.log import warn, with_findings
from analysis.solvers.base import OutOfReach, Solver, within_float64
from analysis.solvers.ladder import ladder
from analysis.theory.baseline import longest_history
from analysis.theory.solution import (
    Hump,
    KovacsCondition,
    Steps,
    exact_steps,
    linear_steps,
    solve_hump,
    with_spread,
)
from kmc.baseline import EQUILIBRIUM, Baseline, baseline_of
from kmc.control import TEMPERATURE, KeyControl, steppable
from kmc.errors import InputError, NeverCrosses
from kmc.fields import as_it_stands
from kmc.models.base import Model
from kmc.models.controlled.family import checked_key
from kmc.models.controlled.model import require_a_hump, through_jumps
from kmc.protocol import Jumps, JumpsOfAKey, require_one_control
from kmc.recording.quantities import Quantities
from kmc.serial import one_blas_thread

__all__ = ["GOOD_ENOUGH", "NO_LINEAR", "Hump", "Theory", "exact_hump", "linear_hump"]

GOOD_ENOUGH = 1e-7  # relative error at which no better solver is tried
NO_LINEAR = "linear response needs finite jumps, and a temperature is infinite"
_DOUBTFUL = 1e-6
_ROUGH_TAIL = 1e-4  # of K_max: an error anywhere in the curve, at which another solver is tried
_NO_HUMP = 1e-9  # an error in K* below which "nothing above the error" means no hump


def why_no_linear_response(jumps: Jumps, baseline: Baseline) -> str | None:
    return baseline.why_no_linear_response or (None if jumps.finite else NO_LINEAR)


def _judged(hump: Hump, name: str) -> Hump:
    lost = hump.s_k is None and hump.curve_error > (_DOUBTFUL if hump.drifts else _NO_HUMP)
    if hump.relative_error > 0.1 or lost:
        raise OutOfReach("it is too stiff: rounding errors are as large as the result")
    warnings = [
        f"{name.capitalize()}: {warning[0].lower()}{warning[1:]}" for warning in hump.warnings
    ]
    if hump.s_k is None and hump.drifts:
        warnings.append(f"There is no {name} hump: K* does not both rise above zero and turn back.")
    elif hump.s_k is None:
        bound = f"|K*| stays below {4 * hump.curve_error:.0e}" if hump.curve_error else "K* is 0"
        warnings.append(
            f"There is no {name} hump: {bound}, as when there is a single rate of relaxation."
        )
    if hump.relative_error > _DOUBTFUL:
        warnings.append(
            f"The {name} t_w, s_k and K_max are unreliable beyond a relative error of "
            f"{hump.relative_error:.0e}, because the problem is too stiff for its solver "
            f"({hump.method})."
        )
    elif hump.s_k is not None and hump.curve_error > _ROUGH_TAIL * abs(hump.K_max):
        warnings.append(
            f"The late part of the {name} curve is unreliable beyond {hump.curve_error:.0e} in K*, "
            f"because the problem is too stiff for its solver ({hump.method})."
        )
    return replace(hump, warnings=tuple(warnings))


class Theory:
    """Solves one model near the given temperatures, and reuses what it can between protocols."""

    def __init__(
        self,
        model: Model,
        temperatures: list[float],
        followed: Quantities | None = None,
        baseline: Baseline = EQUILIBRIUM,
        waiting_time: float | None = None,
    ) -> None:
        """With a `baseline` it holds only for these temperatures and this `waiting_time`."""
        self._model, self._followed = model, followed or Quantities(model, (0,))
        self._baseline, self._equations, aging = baseline, model.equations_part, None
        self.control = steppable(model.control_part)
        if baseline.ages:
            aging = longest_history(
                Jumps.of(temperatures, waiting_time), self._equations.attempt_rate
            )
        is_cut_off = self._equations.quadrature is not None
        self._longest = aging.stages[1].duration if aging and is_cut_off else math.inf
        self._solvers = ladder(model, temperatures, self._followed, aging)
        self.good_enough = GOOD_ENOUGH

    def _require_scale(self, T0: float, T: float) -> None:
        """Extended precision would take the rounding of a stationary state for a signal, and any
        solver the rounding of an observable that does not depend on T."""
        followed = self._followed
        if not followed.follows_energy or (
            followed.listed and followed.listed.levels.log_weights is None
        ):
            followed.scale(T0, T)

    def _goal(self, T0: float, waiting_time: float | None) -> KovacsCondition:
        drop = None
        if self._baseline.value is not None:
            start = self._followed.known(T0)
            assert start is not None
            drop = start - self._baseline.value
        name = self._followed.names[0]
        return KovacsCondition(name, waiting_time, self._baseline, drop, self._longest)

    def near(self, temperatures: list[float]) -> "Theory":
        """The same model's theory at other temperatures. A quadrature needs nodes of its own."""
        if self._equations.quadrature:
            return Theory(self._model, temperatures, self._followed)
        return self

    def exact(self, T0: float, T1: float, T: float, waiting_time: float | None = None) -> Hump:
        is_disordered = self.control.temperature(T1) == TEMPERATURE.disordered
        if is_disordered and not self._equations.starts_stationary:
            raise OutOfReach("the rule breaks detailed balance, and waits at T = inf")
        if not self._baseline.ages:
            self._require_scale(T0, T)
        goal = self._goal(T0, waiting_time)
        return _judged(self._best(lambda s: exact_steps(s, T0, T1, T), goal), "exact")

    def linear(self, T0: float, T1: float, T: float, waiting_time: float | None = None) -> Hump:
        if reason := self._baseline.why_no_linear_response:
            raise InputError(reason)
        if not all(map(self.control.is_finite, (T0, T1))):
            raise InputError(NO_LINEAR)
        self._require_scale(self.control.stepped(T, 0.01), T)
        goal = self._goal(T0, waiting_time)
        return _judged(self._best(lambda s: linear_steps(s, T0, T1, T), goal), "linear")

    def of_steps(self, jumps: Callable[[Solver[Any]], Steps], waiting_time: float | None) -> Hump:
        """The hump after jumps that are neither exact nor linear. Its errors are not judged."""
        return self._best(jumps, KovacsCondition(self._followed.names[0], waiting_time))

    @one_blas_thread()
    def _best(self, jumps: Callable[[Solver[Any]], Steps], goal: KovacsCondition) -> Hump:
        found: list[Hump] = []
        failures: list[Exception] = []
        for solver in self._solvers:
            try:
                with solver.arithmetic(), within_float64():
                    hump = solve_hump(solver, jumps(solver), goal)
                    if twin := solver.perturbed():
                        hump = with_spread(hump, solve_hump(twin, jumps(twin), goal))
            except (OutOfReach, NeverCrosses) as failure:
                failures.append(failure)
                continue
            # The direct quench shares the curve's solver, and is no higher than 1.
            is_smooth = hump.curve_error <= _ROUGH_TAIL * min(abs(hump.K_max), 1)
            if hump.s_k is not None and hump.relative_error <= self.good_enough and is_smooth:
                return hump
            found.append(hump)
        if not found:
            raise max(reversed(failures), key=lambda failure: isinstance(failure, NeverCrosses))
        return min(found, key=lambda hump: hump.curve_error)


def _findings(model: Model, jumps: Jumps) -> list[str]:
    """What a run would warn of in the model itself."""
    hindrance = model.equilibrium_part.hindrance(model.control_part.slowest((jumps.T0, jumps.T)))
    return [*model.cautions(), *filter(None, [hindrance and f"{hindrance}."])]


def _in_the_control(
    model: Model, control: str | None, given: dict[str, Any]
) -> tuple[Model, Jumps]:
    """The model as a function of the control, and its jumps."""
    model, keys = as_it_stands(model), {k: v for k, v in given.items() if v is not None}
    require_one_control(control, keys)
    if control is None:
        return model, Jumps(**keys)
    checked = JumpsOfAKey(**keys)
    held = KeyControl(checked_key(model, control), checked.T)
    return through_jumps(model, held, checked.jumps), checked.jumps


def _hump(
    solve: Callable[..., Hump],
    model: Model,
    jumps: Jumps,
    observable: str | None,
    baseline: Baseline,
) -> Hump:
    model.validate_at(jumps.values)
    followed = Quantities.of(model, observable).only_followed
    require_a_hump(followed, jumps.values)
    try:
        theory = Theory(model, jumps.values, followed, baseline, jumps.waiting_time)
        hump = solve(theory, *jumps.values, jumps.waiting_time)
    except OutOfReach as reason:
        refusal = f"this model cannot be solved, since {reason}; simulate it"
        raise InputError(with_findings(refusal, _findings(model, jumps))) from None
    except NeverCrosses as refusal:
        reworded = model.control_part.reworded(str(refusal))
        raise NeverCrosses(with_findings(reworded, _findings(model, jumps))) from None
    warn([*hump.warnings, *_findings(model, jumps)])
    return hump


def exact_hump(
    model: Model,
    *,
    T0: float | None = None,
    T1: float | None = None,
    T: float,
    waiting_time: float | None = None,
    observable: str | None = None,
    baseline: float | str | None = None,
    control: str | None = None,
    X0: float | None = None,
    X1: float | None = None,
    X: float | None = None,
) -> Hump:
    """The master equation's own hump, at any jump size. The keywords are those of [protocol]."""
    given = {"T0": T0, "T1": T1, "T": T, "X0": X0, "X1": X1, "X": X, "waiting_time": waiting_time}
    system, jumps = _in_the_control(model, control, given)
    zero = baseline_of(baseline)
    zero.require_fit(jumps.waiting_time)
    return _hump(Theory.exact, system, jumps, observable, zero)


def linear_hump(
    model: Model,
    *,
    T0: float | None = None,
    T1: float | None = None,
    T: float,
    waiting_time: float | None = None,
    observable: str | None = None,
    control: str | None = None,
    X0: float | None = None,
    X1: float | None = None,
    X: float | None = None,
) -> Hump:
    """K* = (φ(s + t_w) − x φ(s))/(1 − x), with φ(t_w) = x unless a waiting time is given."""
    given = {"T0": T0, "T1": T1, "T": T, "X0": X0, "X1": X1, "X": X, "waiting_time": waiting_time}
    return _hump(Theory.linear, *_in_the_control(model, control, given), observable, EQUILIBRIUM)
