"""A case's validity against the oracle: its terms, its limits and its verdict."""

import copy
import math
import traceback
import warnings

import numpy as np

import analysis
from tests.combinations import controls, oracle
from tests.combinations.cases import draw
from tests.combinations.checks import Verdict, features_of
from tests.combinations.terms import STEP, terms

ACCURACY = 1e-4  # of a term's larger part, or of the larger jump
LIMIT = 5e-3  # of the tolerance: by which an error at or below a limit may be off
PAIRS = 12
FIGURES = ("t_w", "s_k", "K_max")


def case_of(seed, in_a_key=False):
    """The first of that seed's cases that has a linear response."""
    for attempt in range(1000):
        case = (controls.draw if in_a_key else draw)(1000 * seed + attempt, False)
        temperatures = [case.protocol.get(key, math.inf) for key in ("T0", "T1", "T")]
        if case.baseline is None and max(temperatures) < math.inf:
            return case
    raise AssertionError(f"no case for the seed {seed}")


def system_of(case):
    """A quadrature's error is smooth and in proportion to the jump, so it is no noise here."""
    system = copy.copy(case.followed)
    system.accuracy = 0.0
    return system


def check_terms(verdict, case, found):
    linear = oracle.Hump(system_of(case), **case.protocol, linear=True)
    T0, T1, T = (case.protocol[key] for key in ("T0", "T1", "T"))
    if linear.t_w is None:
        return
    with np.errstate(all="ignore"):
        truth = terms(case.followed, linear, **case.protocol)
        size = np.fmax(np.abs([truth["equilibria"], truth["rates"]]).max(axis=0), 0)
        size = np.maximum(size, max(abs(T0 - T), abs(T1 - T)) / case.followed.scale(T))
        of_height = linear.noise / np.abs(linear.K_max) + linear.t_w_noise
        fall = np.abs(linear(linear.s_k * np.array([0.5, 2])) / linear.K_max - 1).min()
        noises = np.array([linear.t_w_noise, of_height / fall, of_height]) / STEP
    for index, name in enumerate(FIGURES):
        term = found["first_order"][name]
        if term["total"] is None:
            said = f"term of {name} is withheld" in " ".join(found["warnings"])
            verdict.require(said, f"the term of {name} is withheld without a reason")
        if not noises[index] < ACCURACY / 3:  # the oracle's own rounding is too large
            continue
        verdict.scores["withheld"].append(term["total"] is None)
        for part, value in term.items():
            if value is not None:
                verdict.close(f"{name} {part}", value, truth[part][index], ACCURACY * size[index])


def misses(case, a, b):
    """The errors of the hump and of t_w, or NaN where the oracle cannot tell them."""
    T, sign = case.protocol["T"], math.copysign(1, case.protocol["T0"] - case.protocol["T"])
    in_a_key = isinstance(case, controls.KeyCase)
    unit = sign if in_a_key else sign * T  # jumps in a temperature are relative
    jumps = T + unit * a, T - unit * b, T
    if not in_a_key and min(jumps) < case.drawn.coldest:
        return math.nan, math.nan
    exact, linear = (oracle.Hump(system_of(case), *jumps, linear=each) for each in (False, True))
    if exact.t_w is None or linear.t_w is None:
        return math.nan, math.nan
    s = case.followed.propagator(T).scan()
    error = np.abs(linear(s) - exact(s)).max() / (abs(exact.K_max) or math.nan)
    t_w_noise = exact.t_w_noise + linear.t_w_noise
    noise = (exact.noise + linear.noise) / (abs(exact.K_max) or math.nan) + t_w_noise
    return (
        error if noise < 1e-5 else math.nan,
        abs(linear.t_w / exact.t_w - 1) if t_w_noise < 1e-5 else math.nan,
    )


def check_limits(verdict, case, found, source):
    tolerance, said = found["tolerance"], " ".join(found["warnings"])

    def below(name, error):
        if math.isfinite(error):
            verdict.scores[name].append(error / tolerance)
            verdict.close(name, error, 0, tolerance * (1 + LIMIT))

    if jump := found["max_jump_any"]:
        # Most lie on the square's edge, where the errors are largest: at its corner and ends too.
        larger = jump * np.append(np.ones(PAIRS - 4), source.uniform(0.1, 1, 4))
        rays = [0, 3, -3, *source.uniform(-1, 1, 3), *source.uniform(-3, 3, PAIRS - 6)]
        for size, ratio in zip(larger, 10.0 ** np.array(rays), strict=True):
            below("any pair", misses(case, size * min(ratio, 1), size / max(ratio, 1))[0])
    else:
        is_said = "any two jumps is withheld" in said or "shape has no limits" in said
        verdict.require(is_said, "max_jump_any is missing without a reason")
    if jump := found["max_jump_t_w"]:
        for share in [1, *source.uniform(0.1, 1, 2)]:
            below("t_w", misses(case, share * jump, share * jump)[1])
        beyond = misses(case, *[jump * (1 + LIMIT)] * 2)[1]
        if "waiting time is at least" not in said:
            verdict.require(not beyond < tolerance, f"t_w is off by only {beyond} past its limit")


def check_verdict(verdict, found):
    errors = [found["error"] or 0, found["t_w_error"] or 0]
    is_safe = max(errors) <= found["tolerance"]
    is_safe &= bool(found["exact"]["K_max"]) or not found["linear"]["K_max"]
    verdict.require(("is safe" in found["finding"]) == is_safe, found["finding"])


def tolerance_of(seed):
    return 10 ** np.random.default_rng([25, seed]).uniform(-2, -0.7)


def judge(seed, change=lambda found: found, in_a_key=False):
    """`change` may spoil the product's summary, to show that the checks notice."""
    case, source = case_of(seed, in_a_key), np.random.default_rng([26, seed])
    features = (controls.features_of if in_a_key else features_of)(case)
    verdict, tolerance = Verdict(seed, False, features), tolerance_of(seed)
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            result = analysis.validity(case.study, tolerance=tolerance, points=2)
    except analysis.InputError as refusal:
        verdict.refusal = str(refusal)
    except Exception:
        verdict.faults.append(traceback.format_exc(-3))
    else:
        found = change(analysis.summary(result))
        check_verdict(verdict, found)
        check_terms(verdict, case, found)
        check_limits(verdict, case, found, source)
    return verdict
