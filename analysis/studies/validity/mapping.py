"""The misses of linear response on a grid of the two jumps."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from analysis.experiment.machine import Show
from analysis.inputs.study import Study
from analysis.studies.validity.plane import Miss, Plane
from analysis.studies.validity.result import own_jumps, reported_scale
from kmc.errors import InputError

_USUAL_RANGE = (1e-4, 0.5)
_MARGIN_BELOW, _MARGIN_ABOVE = 3, 1.4  # factors between a mark and the map's edge
_BELOW_A_KEY = 30  # the same, below the marks of a key, which has no usual range


def _range(marks: Sequence[float], *, lowers_T: bool) -> tuple[float, float]:
    """The range of one jump that the map covers. One that lowers the temperature ends at 1, which
    is T = 0."""
    top = _MARGIN_ABOVE * max(marks)
    if lowers_T:
        top = min(top, (1 + max(marks)) / 2)
    return min(_USUAL_RANGE[0], min(marks) / _MARGIN_BELOW), max(_USUAL_RANGE[1], top)


def _range_in_a_key(study: Study, marks: Sequence[float], way: int) -> tuple[float, float]:
    """The same for a jump of a key in that direction, which ends with the key's range."""
    top = _MARGIN_ABOVE * max(marks)
    try:
        study.conditions.family.at(study.jumps.final + way * top)
    except InputError:
        top = max(marks)
    return min(marks) / _BELOW_A_KEY, top


class ErrorMap:
    """It holds the run's own jumps and the limits. Both axes have one logarithmic step, so that the
    points on a diagonal share their linear hump."""

    def __init__(self, study: Study, limits: Sequence[float], points: int) -> None:
        first_way, self._scale = -1 if study.jumps.rises_first else 1, reported_scale(study)
        of_a, of_b = (
            _range_in_a_key(study, [own, *limits], way)
            if study.jumps.axis.key
            else _range([own, *limits], lowers_T=way < 0)
            for own, way in zip(own_jumps(study), (first_way, -first_way), strict=True)
        )
        shares = np.geomspace(min(low / high for low, high in (of_a, of_b)), 1, points)
        self._a, self._b = of_a[1] * shares, of_b[1] * shares
        self._misses = np.full((points, points, len(Miss._fields)), np.nan)

    def fill(self, plane: Plane, show: Show) -> bool:
        """Returns False if it was interrupted. A column shares its T1, and so its rates."""
        points = len(self._a)
        with suppress(KeyboardInterrupt):
            for done, (column, row) in enumerate(np.ndindex(points, points)):
                show("Mapping the error", done / points**2)
                a, b = float(self._a[row]), float(self._b[column])
                self._misses[row, column] = plane(a / self._scale, b / self._scale)
            return True
        return False

    @property
    def arrays(self) -> xr.Dataset:
        maps = {name: (("a", "b"), self._misses[..., i]) for i, name in enumerate(Miss._fields)}
        return xr.Dataset(maps, {"a": self._a, "b": self._b})
