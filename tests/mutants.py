"""python -m tests.mutants spoils each kind of result in turn, and shows that CI would fail.

One mutant shrinks every error bar by a quarter. The other shifts every estimate by one error. Each
acts on what a public function returns, and must be caught by the test that is named for it. Run it
by hand after a change to the statistics or to their tests.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from pathlib import Path

import analysis

SURVEY = "tests/surveys/test_calibration.py"
# What is spoilt: the function that gives it, and the test that must notice.
TARGETS = {
    "direct": ("run", "test_an_estimator and direct"),
    "reweighted": ("run", "test_an_estimator and reweighted"),
    "conditional": ("run", "test_an_estimator and conditional"),
    "rejection_free": ("run", "test_a_kernel_of_spins and rejection_free"),
    "multispin": ("run", "test_a_kernel_of_spins and multispin"),
    "coarse_grained": ("run", "test_the_coarse_grained_kernel"),
    "process": ("run", "test_the_kernel_of_a_process"),
    "alone": ("run", "test_simulation_alone"),
    "validity": ("validity", "test_simulated_validity"),
    "predict": ("predict", "test_a_prediction"),
}
MUTANTS = {"shrunk": (0.75, 0.0), "shifted": (1.0, 1.0)}  # the factor of an error, and the shift
TESTS_FAILED = 1  # pytest's status


def spoilt(result, factor, shift):
    summary = analysis.summary(result)
    for name in ("kmc", "linear"):
        if f"{name}_error" in result:
            error = result[f"{name}_error"]
            result = result.assign({name: result[name] + shift * error, error.name: factor * error})
        figures = summary.get(name) or {}
        for figure in ("t_w", "K_max"):
            if error := figures.get(f"{figure}_error"):
                figures[figure] += shift * error
                figures[f"{figure}_error"] *= factor
    if interval := summary.get("t_w_error_interval"):
        middle, half = sum(interval) / 2, (interval[1] - interval[0]) / 2
        middle += shift * half / 1.96
        summary["t_w_error_interval"] = [middle - factor * half, middle + factor * half]
    return result.assign_attrs(summary=json.dumps(summary))


def pytest_configure():
    """As a plugin, in the process that runs one test."""
    name, mutant = os.environ["MUTANT"].split()
    function = getattr(analysis, name)

    @wraps(function)
    def mutated(*given, **named):
        return spoilt(function(*given, **named), *MUTANTS[mutant])

    setattr(analysis, name, mutated)


def is_caught(target, mutant):
    """Whether the test fails on its first assertion, that the results are calibrated."""
    function, test = TARGETS[target]
    command = [sys.executable, "-m", "pytest", "-p", "tests.mutants", "-m", "survey", "-k", test]
    done = subprocess.run(
        [*command, "--tb=short", SURVEY],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"MUTANT": f"{function} {mutant}"},
        capture_output=True,
        text=True,
    )
    caught = done.returncode == TESTS_FAILED and "    assert calibrated(each" in done.stdout
    print(f"{target}, {mutant}: {'caught' if caught else 'MISSED'}", flush=True)
    return caught


def main(targets):
    cases = [(target, mutant) for target in targets or TARGETS for mutant in MUTANTS]
    with ThreadPoolExecutor(2) as pool:
        return 0 if all(list(pool.map(lambda case: is_caught(*case), cases))) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
