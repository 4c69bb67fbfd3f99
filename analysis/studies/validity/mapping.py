"""The misses of linear response on a grid of the two jumps."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from analysis.experiment.machine import Show
from analysis.studies.validity.plane import Miss, Plane

_USUAL_RANGE = (1e-4, 0.5)
_MARGIN_BELOW, _MARGIN_ABOVE = 3, 1.4  # factors between a mark and the map's edge


def _range(marks: Sequence[float], *, lowers_T: bool) -> tuple[float, float]:
    """The range of one jump that the map covers. One that lowers the temperature ends at 1, which
    is T = 0."""
    top = _MARGIN_ABOVE * max(marks)
    if lowers_T:
        top = min(top, (1 + max(marks)) / 2)
    return min(_USUAL_RANGE[0], min(marks) / _MARGIN_BELOW), max(_USUAL_RANGE[1], top)


class ErrorMap:
    """It holds the run's own jumps and the limits. Both axes have one logarithmic step, so that the
    points on a diagonal share their linear hump."""

    def __init__(
        self, own: tuple[float, float], limits: Sequence[float], points: int, heating_first: bool
    ) -> None:
        of_a = _range([own[0], *limits], lowers_T=heating_first)
        of_b = _range([own[1], *limits], lowers_T=not heating_first)
        shares = np.geomspace(min(low / high for low, high in (of_a, of_b)), 1, points)
        self._a, self._b = of_a[1] * shares, of_b[1] * shares
        self._misses = np.full((points, points, len(Miss._fields)), np.nan)

    def fill(self, plane: Plane, show: Show) -> bool:
        """Returns False if it was interrupted. A column shares its T1, and so its rates."""
        points = len(self._a)
        with suppress(KeyboardInterrupt):
            for done, (column, row) in enumerate(np.ndindex(points, points)):
                show("Mapping the error", done / points**2)
                self._misses[row, column] = plane(float(self._a[row]), float(self._b[column]))
            return True
        return False

    @property
    def arrays(self) -> xr.Dataset:
        maps = {name: (("a", "b"), self._misses[..., i]) for i, name in enumerate(Miss._fields)}
        return xr.Dataset(maps, {"a": self._a, "b": self._b})
