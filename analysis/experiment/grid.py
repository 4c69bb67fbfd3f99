"""The times at which a run records."""

import math
from dataclasses import dataclass

import numpy as np

from analysis.inputs.sections import Output
from analysis.statistics.peak import WINDOW
from analysis.theory.hump import Hump
from kmc.arrays import Array, Indices
from kmc.protocol import LONGEST, History, Marks, marks_at

_WAIT_MARKS = 12
_ONSET = 0.05  # of K_max


@dataclass(frozen=True)
class Scales:
    """The times of a hump that are known before it is simulated."""

    t_w: float
    s_k: float  # where K_max is read
    typical: float  # s_k, unless that is 0
    faded: float  # when the hump is over
    onset: float = math.inf  # when it has hardly begun

    @classmethod
    def of(cls, hump: Hump) -> "Scales":
        s = hump.scan
        if hump.s_k is None:
            typical = hump.t_w or float(s[1]) * 64
            return cls(hump.t_w, typical, typical, 20 * typical)
        share = np.abs(hump(s) / hump.K_max)
        half, faded = (
            float(s[min(np.flatnonzero(share > x)[-1] + 1, len(s) - 1)]) for x in (0.5, 1e-3)
        )
        risen = np.abs((hump(s) - hump(0.0)) / hump.K_max) > _ONSET
        onset = float(s[max(int(risen.argmax()) - 1, 1)])
        return cls(hump.t_w, hump.s_k, hump.s_k or half, faded, onset)


def _round(value: float) -> float:
    return float(f"{value:.0e}")


@dataclass(frozen=True)
class KovacsGrid:
    """The user's times s, with the marks that the statistics need mixed in."""

    s: Array
    marks: Marks
    curve: Indices  # the mark of each s
    peak: int
    window: Indices | None

    @classmethod
    def of(cls, output: Output, scales: Scales) -> "KovacsGrid":
        if output.times:
            s = np.unique(output.times)
        else:
            first = output.s_min or _round(min(scales.typical / 100, scales.onset))
            last = output.s_max or min(max(_round(scales.faded), 10 * first), LONGEST)
            first = first if first < last else last / 1000
            zero = output.s_min == 0
            s = np.append([0.0] * zero, np.geomspace(last, first, output.points - zero)[::-1])
        before = np.unique(scales.t_w * np.linspace(0, 1, _WAIT_MARKS + 1)[1:] ** 2)
        around = scales.s_k * np.exp(WINDOW)
        after, place = np.unique(np.append(s, around), return_inverse=True)
        curve, window = np.split(place + len(before), [len(s)])
        return cls(
            s, (before, after), curve, int(window[len(window) // 2]), window if scales.s_k else None
        )


def stage_marks(history: History, output: Output) -> Marks:
    """The user's times, or time 0 and a share of the points on a logarithmic grid in each stage."""
    if output.times:
        return marks_at(history, set(output.times))
    lasting = sum(stage.duration > 0 for stage in history.stages)
    each = math.ceil((output.points - 1) / max(lasting, 1))
    shape = np.geomspace(1, 1e-3, each)[::-1]
    marks = [stage.duration * shape if stage.duration else np.empty(0) for stage in history.stages]
    marks[0] = np.append(0.0, marks[0])
    return tuple(marks)
