"""Takes a user's class through every step that copies or stores a model, and requires of each what
a fresh instance gives."""

import copy
import html
import pickle
import re
import sys
import tempfile
import traceback
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import numpy as np
import pytest

import analysis
from analysis.api.results import result_in
from analysis.api.runs import unfinished_study
from analysis.experiment.planning.outline import task_of
from analysis.inputs.model_table import KINDS
from analysis.studies import experiment_of
from kmc.sampling.blocks import Job
from kmc.sampling.cluster import pickled
from kmc.sampling.trial import Direct
from tests.classes.drawing import draw, spelled

TABLES = {
    "protocol": {"T0": 3.0, "stages": [{"T": 0.6, "duration": 2.0}]},
    "output": {"times": [0.5, 2.0]},
}
SAMPLED = {"trajectories": 64, "seed": 1, "estimator": "direct", "kernel": "rejection_free"}


def names_in(text):
    """What a file defines. Like one that is given by --models, it cannot be imported."""
    sys.modules["mine"] = module = ModuleType("mine")
    exec(text, vars(module))
    del sys.modules["mine"]
    return vars(module)


def study_of(model, ensemble=SAMPLED, **more):
    return analysis.Study(model=model, ensemble=ensemble, **TABLES, **more)


def curve_of(model):
    return analysis.run(study_of(model, {"trajectories": 0})).exact.values


class Trip:
    def __init__(self, seed, folder):
        self.drawn, self.folder = draw(seed), folder
        self.names = names_in(self.drawn.text)
        self.given = {key: eval(value, self.names) for key, value in self.drawn.given.items()}
        self.others = [eval(value, self.names) for value in self.drawn.others]
        self.model = self.fresh()
        self.study = study_of(self.model)
        self.result = analysis.run(self.study, threads=1)  # which fills the model's caches
        self.truth = self.result.exact.values
        self.changed = [self.fresh(**{self.drawn.key: value}) for value in self.others]
        self.truths = list(map(curve_of, self.changed))

    def fresh(self, **changes):
        return self.names["Mine"](**copy.deepcopy(self.given | changes))

    def require(self, model, expected, truth):
        for name in type(expected).model_fields:
            ours, theirs = (spelled(getattr(each, name)) for each in (model, expected))
            assert ours == theirs, f"{name} is {ours!r}, not {theirs!r}"
        np.testing.assert_array_equal(curve_of(model), truth)

    @contextmanager
    def registered(self, names=None):
        with patch.dict(KINDS):
            analysis.register_model((names or self.names)["Mine"])
            yield

    def building(self):
        defaults = {name: field.default for name, field in type(self.model).model_fields.items()}
        for name, value in (defaults | self.given).items():
            is_word = name in ("rule", "density") and isinstance(value, str) and value.isalpha()
            words = [value.lower()] if is_word else []  # a built-in one takes any letter case
            assert spelled(getattr(self.model, name)) in [spelled(value), *words], name
        if hasattr(self.model, "rule"):
            assert self.model.rule in ("glauber", "metropolis")

    def copying(self):
        self.require(self.model.model_copy(deep=True), self.model, self.truth)
        assert self.model == self.fresh()
        changes = {self.drawn.key: self.others[0]}
        self.require(self.model.model_copy(update=changes), self.changed[0], self.truths[0])

    def replacing(self):
        study = self.study
        for value, expected, truth in zip(self.others, self.changed, self.truths, strict=True):
            study = study.replace({f"model.{self.drawn.key}": self.as_a_setting(value)})
            self.require(study.model, expected, truth)

    @staticmethod
    def as_a_setting(value):
        """A table whose only key is "literal" has to be written as one."""
        is_like_a_literal = isinstance(value, dict) and list(value) == ["literal"]
        return {"literal": repr(value)} if is_like_a_literal else value

    def sweeping(self):
        sweep = {f"model.{self.drawn.key}": list(map(self.as_a_setting, self.others))}
        result = analysis.sweep(study_of(self.model, {"trajectories": 0}, sweep=sweep))
        np.testing.assert_array_equal(result.exact, self.truths)
        with self.registered():
            again = analysis.sweep(self.from_the_report(result))
        np.testing.assert_array_equal(again.exact, self.truths)

    def replaying(self):
        stored = analysis.load(analysis.save(self.result, self.folder / "stored.nc"))
        with self.registered():
            self.require(analysis.replay(stored).model, self.model, self.truth)
        try:  # unregistered, it is refused unless a built-in model is the same physics
            study = analysis.replay(stored)
        except analysis.InputError:
            return
        np.testing.assert_array_equal(curve_of(study.model), self.truth)

    def resuming(self):
        out, longer = self.folder / "run", {"ensemble.trajectories": 128}
        out.mkdir()
        analysis.save(self.result, out / "result.nc")
        with self.registered():
            resumed = analysis.run(unfinished_study(out).replace(longer), out=out, resume=True)
        np.testing.assert_array_equal(resumed.kmc, analysis.run(self.study.replace(longer)).kmc)
        for other in self.other_physics():
            with pytest.raises(analysis.InputError, match="cannot resume"):
                analysis.run(study_of(other), out=out, resume=True)

    def other_physics(self):
        for model, truth in zip(self.changed, self.truths, strict=True):
            if not np.allclose(truth, self.truth, rtol=1e-6):
                yield model
        if self.drawn.edited:
            names = names_in(self.drawn.edited)
            yield names["Mine"](**{k: eval(v, names) for k, v in self.drawn.given.items()})

    def merging(self):
        second = SAMPLED | {"seed": 2}
        merged = analysis.merge([self.result, analysis.run(study_of(self.fresh(), second))])
        assert merged.group_counts.sum() == 2 * SAMPLED["trajectories"]
        for other in self.other_physics():
            with pytest.raises(analysis.InputError, match="cannot merge"):
                analysis.merge([self.result, analysis.run(study_of(other, second))])

    def sending(self):
        """As a job travels to a Dask worker."""
        job = Job(Direct(task_of(result_in(self.result).plan, experiment_of(self.study))), 1, 32)
        arrived = pickle.loads(pickled(job))
        np.testing.assert_array_equal(arrived.block(0, 32).sums, job.block(0, 32).sums)

    def from_the_report(self, result):
        page = analysis.report(result, out=self.folder).read_text("utf-8")
        settings = html.unescape(re.search(r"<pre[^>]*>(.*?)</pre>", page, re.DOTALL)[1])
        (self.folder / "run.toml").write_text(settings, "utf-8")
        return analysis.Study.load(self.folder / "run.toml")

    def reporting(self):
        with self.registered():
            self.require(self.from_the_report(self.result).model, self.model, self.truth)

    def initialising(self):
        """The run file of `kovacs init` holds the defaults."""
        with self.registered():
            text = analysis.template(self.model.kind)
            (self.folder / "init.toml").write_text(text, "utf-8")
            given = {f"model.{key}": self.as_a_setting(v) for key, v in self.given.items()}
            model = analysis.Study.load(self.folder / "init.toml", given).model
        self.require(model, self.model, self.truth)


STEPS = ("building", "copying", "replacing", "sweeping", "replaying", "resuming", "merging")
STEPS += ("sending", "reporting", "initialising")


def judge(seed):
    """The case's features, and for each step that fails the end of its traceback."""
    faults = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("analysis.presentation.publish._render", lambda picture: b""),
    ):
        try:
            trip = Trip(seed, Path(folder))
        except Exception:
            return draw(seed).features, {"the first run": traceback.format_exc(-2)}
        for step in STEPS:
            try:
                getattr(trip, step)()
            except (Exception, pytest.fail.Exception):
                faults[step] = traceback.format_exc(-2)
    return trip.drawn.features, faults
