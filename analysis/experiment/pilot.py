"""Simulation alone: what the theory would have supplied, from small independent ensembles.

Pilots have a fixed stream of their own. So runs with different seeds share their t_w and their
times, and can be pooled; and the main run, which measures how far that t_w misses the Kovacs
condition, corrects for the miss sample by sample.
"""

import itertools
import math

import numpy as np

from analysis.experiment.grid import KovacsGrid, Scales
from analysis.experiment.machine import Machine
from analysis.inputs.study import Study
from analysis.records.findings import Predicted
from analysis.records.plan import Correction
from analysis.statistics.peak import WINDOW, locate
from analysis.statistics.relaxation import FittedHump, describe, fit_exponentials
from analysis.theory.hump import NeverCrosses
from kmc.arrays import Array
from kmc.ensemble.blocks import Job, Purpose
from kmc.ensemble.driver import Goal
from kmc.ensemble.tally import Tally
from kmc.ensemble.trial import choose
from kmc.estimators.base import Task
from kmc.protocol import History, Marks, Stage

_ROUGH, _FINE = 0.04, 0.005  # standard errors on the scale of K*
_MIN_SAMPLES = 32
_WORK = 2**31  # the most that one pilot spends beyond its minimum
_STRETCH = 0.25  # the step in ln t_w that measures the sensitivity to t_w
_MAX_GROWTH = 40
_REPLICAS = 64


class Pilot:
    def __init__(self, study: Study, machine: Machine) -> None:
        self._study, self._machine, self._model = study, machine, study.levelled
        self._T0, self._T1, self._T = study.protocol.temperatures
        self._height = self._model.energy_shift(self._T0, self._T)
        if not self._height:
            raise NeverCrosses(
                "the equilibrium energy is the same at protocol.T0 and T; move them apart"
            )
        self._depth = abs(self._model.energy_shift(self._T1, self._T) / self._height)
        self._streams = itertools.count()

    def _measure(self, history: History, marks: Marks, error: float) -> Tally:
        trial = choose(Task(self._model, history, marks), "auto", list(range(sum(map(len, marks)))))
        max_seconds = self._study.ensemble.max_seconds
        self._machine.check_cost(trial, 10 * _MIN_SAMPLES, max_seconds)
        goal = Goal(
            trajectories=max(int(_WORK / trial.work), _MIN_SAMPLES),
            max_seconds=max_seconds and max(max_seconds, 60),
            precise_enough=lambda tally: (
                tally.count >= _MIN_SAMPLES and 0 < tally.error[0].max() <= error
            ),
        )
        job = Job(trial.estimator, next(self._streams), trial.block_size, Purpose.PILOT)
        self._machine.progress("Running pilot ensembles", None)
        ensemble = self._machine.simulate(job, goal, trial.seconds(trial.block_size))
        if ensemble.stopped_by == "interrupt":
            raise KeyboardInterrupt
        if ensemble.stopped_by == "max_seconds":
            raise NeverCrosses("the pilot ensembles ran out of time; raise ensemble.max_seconds")
        return ensemble.tally

    def _kovacs(self, t_w: float, marks: Marks, error: float) -> tuple[Array, Array, Array]:
        """K* at the marks, its error and its scatter."""
        history = self._study.protocol.history(t_w, marks[1].max(initial=0))
        tally, scale = self._measure(history, marks, error * abs(self._height)), self._height
        return tally.mean[0] / scale, tally.error[0] / abs(scale), tally.scatter / scale

    def _first_guess(self, T: float) -> float:
        """The time in which a site moves once."""
        activity = float(self._model.exit_rates(T) @ self._model.equilibrium(self._T0))
        return self._model.sites / max(activity, 1e-250)

    def waiting_time(self) -> float:
        if (given := self._study.protocol.waiting_time) is not None:
            return given
        room, end = min(self._depth, 1.0), self._first_guess(self._T1)
        for _ in range(_MAX_GROWTH):
            t = end * np.geomspace(1e-4, 1, 41)
            K, error, _ = self._kovacs(end, (t, np.empty(0)), _ROUGH * room)
            if K[-1] < -2 * error[-1]:
                break
            end *= 4
        else:
            raise NeverCrosses(
                "the simulated energy never reaches its target; give protocol.waiting_time"
            )

        t_w = float(t[np.argmax(K < 0)])
        for error_wanted in (_ROUGH * room / 3, _FINE * room):
            logs = np.linspace(-0.7, 0.7, 15)
            t = t_w * np.exp(logs)
            fit = np.polynomial.Polynomial.fit(
                logs, self._kovacs(t[-1], (t, np.empty(0)), error_wanted)[0], 2
            )
            candidates = np.linspace(-1, 1, 2001)
            t_w *= math.exp(candidates[np.abs(fit(candidates)).argmin()])
        return t_w

    def scales(self) -> Scales:
        t_w = self.waiting_time()
        end = 4 * (t_w or self._first_guess(self._T))
        for _ in range(8):
            s = end * np.geomspace(1e-4, 1, 41)
            K, error, _ = (x[..., 1:] for x in self._kovacs(t_w, (np.array([t_w]), s), 2 * _FINE))
            if abs(K[-1]) < max(0.05 * np.abs(K).max(), 3 * error[-1]):
                break
            end *= 3
        s_k = float(s[np.abs(np.convolve(K, np.ones(5), "same")).argmax()])
        K, _, scatter = self._kovacs(t_w, (np.array([t_w]), s_k * np.exp(WINDOW)), _FINE / 2)
        if top := locate(K[1:] * np.sign(K[1:].sum()), scatter[:, 1:]):
            s_k *= math.exp(top.place)
        return Scales(t_w, s_k, s_k, float(s[-1]))

    def sensitivity(self, t_w: float, grid: KovacsGrid) -> Correction | None:
        """None if the user chose t_w, or if noise hides how it matters."""
        if self._study.protocol.waiting_time is not None:
            return None
        (early, early_error, _), (late, late_error, _) = (
            self._kovacs(wait, (np.array([wait]), grid.marks[1]), _FINE * min(self._depth, 1))
            for wait in t_w * np.exp([-_STRETCH, _STRETCH])
        )
        change, noise = late - early, np.hypot(early_error, late_error)
        if change[0] > -3 * noise[0]:
            raise NeverCrosses(
                "the pilot ensembles are too noisy to locate t_w; widen the jump from protocol.T1 "
                "to T, or give protocol.waiting_time"
            )
        control, waiting = change[1:] / change[0], np.zeros(len(grid.marks[0]))
        error = np.hypot(noise[1:], control * noise[0]) / -change[0]
        return Correction(
            np.append(waiting, control), np.append(waiting, error), change[0] / (2 * _STRETCH)
        )

    def linear(self, scales: Scales) -> tuple[Predicted, list[FittedHump], float] | None:
        """From φ simulated in equilibrium at T: the hump's figures, the fit followed by its
        replicas, and the largest s that the simulation covers."""
        if self._model.log_weights is None:
            return None
        x, given = (self._T - self._T1) / (self._T0 - self._T1), self._study.protocol.waiting_time
        # After a vanishing jump, the reweighted walkers start from p·(E − ⟨E⟩), and so measure φ.
        T0 = self._T * (1 + 1e-7)
        scale = self._model.energy_shift(T0, self._T)

        def measure(end: float, error: float) -> tuple[Array, Array, Array]:
            t = end * np.geomspace(1e-3, 1, 40)
            history = History(T0=T0, stages=(Stage(T=self._T, duration=end),))
            tally = self._measure(history, (t,), error * scale)
            return t, tally.mean[0] / scale, tally.scatter / scale

        end = scales.typical
        for _ in range(8):
            t, phi, _ = measure(end, _ROUGH)
            if phi[-3:].mean() < x:
                break
            end *= 3
        t_w = (
            fit_exponentials(t, phi, starts_at_one=True).waiting_time(x) if given is None else given
        )
        t, phi, scatter = measure(1.5 * min(t_w, 10 * end) + 5 * scales.typical, _FINE)
        noise = np.random.default_rng(0).standard_normal((_REPLICAS, len(scatter))) @ scatter
        fits = (fit_exponentials(t, values, starts_at_one=True) for values in (phi, *(phi + noise)))
        humps = [FittedHump.of(fit, x, given) for fit in fits]
        return describe(humps[0], humps[1:]), humps, float(t[-1]) - humps[0].t_w
