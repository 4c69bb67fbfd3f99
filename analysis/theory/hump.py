"""The hump of a model: which solver to trust, and what to say of its result."""

import math
from collections.abc import Callable
from dataclasses import replace

from analysis.log import warn, with_findings
from analysis.theory.search import largest
from analysis.theory.solution import (
    Hump,
    KovacsCondition,
    Steps,
    exact_steps,
    linear_steps,
    longest_protocol,
    solve_hump,
    with_spread,
)
from analysis.theory.solvers.base import OutOfReach, within_float64
from analysis.theory.solvers.ladder import ladder
from kmc.core.conditions import Condition
from kmc.core.fields import as_it_stands
from kmc.core.jumps import EQUILIBRIUM, Baseline, GivenJumps, baseline_of, jumps_of
from kmc.core.model import Model
from kmc.core.protocol import Jumps
from kmc.core.quantities import Quantities
from kmc.core.stationary import one_blas_thread
from kmc.errors import InputError, NeverCrosses
from kmc.kernels.call import INFINITE

GOOD_ENOUGH = 1e-7  # relative error at which no better solver is tried
NO_LINEAR = "linear response needs finite jumps, and a temperature is infinite"
_DOUBTFUL = 1e-6
_ROUGH_TAIL = 1e-4  # of K_max: an error anywhere in the curve, at which another solver is tried
_NO_HUMP = 1e-9  # an error in K* below which "nothing above the error" means no hump


def why_no_linear_response(jumps: Jumps, baseline: Baseline) -> str | None:
    return baseline.why_no_linear_response or (None if jumps.finite else NO_LINEAR)


def linear_error(exact: Hump, linear: Hump) -> float:
    """max |K*_linear − K*_exact| / max |K*_exact|; NaN without an exact hump."""
    if not exact.K_max:
        return math.nan
    return largest(lambda s: linear(s) - exact(s), exact.scan) / abs(exact.K_max)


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
    """Solves a model near the given jumps, and reuses what it can for others on their axis."""

    def __init__(
        self, jumps: Jumps, followed: Quantities, baseline: Baseline = EQUILIBRIUM
    ) -> None:
        """With a `baseline` it holds only for these jumps."""
        self._followed, self._baseline, self._family = followed, baseline, followed.family
        equations = followed.model.equations_part
        aging = longest_protocol(jumps, equations.attempt_rate) if baseline.ages else None
        self._is_on_nodes = equations.quadrature is not None
        self._longest = aging.stages[1].duration if aging and self._is_on_nodes else math.inf
        self._solvers = ladder(followed, jumps.protocol().conditions, aging)
        self.good_enough = GOOD_ENOUGH

    def _require_scale(self, start: Condition, end: Condition) -> None:
        """Extended precision would take the rounding of a stationary state for a signal, and any
        solver the rounding of an observable that does not depend on T."""
        followed, listed = self._followed, self._followed.listed
        if not followed.follows_energy or (listed and not listed.levels.has_precise_shifts()):
            followed.scale(start, end)

    def _goal(self, jumps: Jumps) -> KovacsCondition:
        drop = None
        if self._baseline.value is not None:
            start = self._followed.known(jumps.start)
            assert start is not None
            drop = start - self._baseline.value
        words = self._followed.names[0], self._family.letter
        return KovacsCondition(*words, jumps.waiting_time, self._baseline, drop, self._longest)

    def near(self, jumps: Jumps) -> "Theory":
        """The theory for other jumps. A quadrature needs nodes of its own."""
        return Theory(jumps, self._followed) if self._is_on_nodes else self

    def exact(self, jumps: Jumps) -> Hump:
        if jumps.wait.T == INFINITE and not self._family.starts_stationary:
            raise OutOfReach("the rule breaks detailed balance, and waits at T = inf")
        if not self._baseline.ages:
            self._require_scale(jumps.start, jumps.end)
        return _judged(self.of_steps(exact_steps, jumps), "exact")

    def linear(self, jumps: Jumps) -> Hump:
        if reason := why_no_linear_response(jumps, self._baseline):
            raise InputError(reason)
        self._require_scale(jumps.of_shares(0.01, 0).start, jumps.end)
        return _judged(self.of_steps(linear_steps, jumps), "linear")

    @one_blas_thread()
    def of_steps(self, steps: Callable[..., Steps], jumps: Jumps) -> Hump:
        """The best hump that steps(jumps, solver) lead to. Its errors are not judged."""
        goal = self._goal(jumps)
        found: list[Hump] = []
        failures: list[Exception] = []
        for solver in self._solvers:
            try:
                with solver.arithmetic(), within_float64():
                    hump = solve_hump(solver, steps(jumps, solver), goal)
                    if twin := solver.perturbed():
                        hump = with_spread(hump, solve_hump(twin, steps(jumps, twin), goal))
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


def _hump(
    solve: Callable[[Theory, Jumps], Hump],
    model: Model,
    given: GivenJumps,
    observable: str | None,
    baseline: Baseline = EQUILIBRIUM,
) -> Hump:
    baseline.require_fit(given.waiting_time)
    protocol = given.timeline.of_model(as_it_stands(model))
    jumps, family = jumps_of(protocol, given.waiting_time), protocol.family
    followed = Quantities.of(family, observable).only_followed
    followed.require_a_hump(protocol)
    cause = family.broken_ergodicity(min(jumps.start.T, jumps.end.T))
    findings = family.cautions() + ([f"{cause}."] if cause else [])  # as a run would warn
    try:
        hump = solve(Theory(jumps, followed, baseline), jumps)
    except OutOfReach as reason:
        refusal = f"this model cannot be solved, since {reason}; simulate it"
        raise InputError(with_findings(refusal, findings)) from None
    except NeverCrosses as refusal:
        raise NeverCrosses(with_findings(str(refusal), findings)) from None
    warn([*hump.warnings, *findings])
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
    given = GivenJumps(
        T0=T0, T1=T1, T=T, control=control, X0=X0, X1=X1, X=X, waiting_time=waiting_time
    )
    return _hump(Theory.exact, model, given, observable, baseline_of(baseline))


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
    given = GivenJumps(
        T0=T0, T1=T1, T=T, control=control, X0=X0, X1=X1, X=X, waiting_time=waiting_time
    )
    return _hump(Theory.linear, model, given, observable)
