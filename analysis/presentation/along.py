"""What the figures and tables of every sweep share: an axis along one setting."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from analysis.presentation.labels import (
    FIGURE_LABELS,
    distinct_labels,
    literal,
    setting_name,
    setting_value,
    with_unit,
)
from analysis.presentation.page import Table, common_unit
from analysis.presentation.style import (
    BAND,
    EXACT,
    LINEAR,
    PALETTE,
    Axes,
    FigureBase,
    curves,
    grid_of,
    known,
    log_if_wide,
    log_scale,
    shared_legend,
    tinted,
    tints,
)
from analysis.studies.sweeping import Swept
from kmc.arrays import Array

MOST_ROWS = 300
MOST_CURVES = len(PALETTE)
_APART = (
    EXACT | {"marker": "_", "markersize": 9, "linestyle": ""},
    LINEAR | {"marker": "x", "markersize": 4, "linestyle": ""},
)

# A figure along a cut, as `style.curves` takes it, and the two edges of a band around it, if any.
Reading = tuple[list[Array], tuple[Array, Array] | None]


def cuts_of(
    sweep: Swept[Any], dimensions: list[str], keys: list[str], most: int = MOST_CURVES
) -> dict[str, xr.Dataset]:
    """Slices across the dimensions by their labels, evenly spread and by default no more than a
    legend holds."""
    arrays, unit = sweep.arrays, sweep.provenance.unit
    if not dimensions:
        return {"": arrays}
    shape = [arrays.sizes[name] for name in dimensions]
    total = int(np.prod(shape))
    chosen = np.unique(np.linspace(0, total - 1, min(total, most)).round().astype(int))
    cuts = [
        arrays.isel(dict(zip(dimensions, np.unravel_index(i, shape), strict=True))) for i in chosen
    ]
    labels = distinct_labels(
        [{key: cut[key].item() for key in keys} for cut in cuts],
        unit,
        sweep.provenance.control,
        drawn=True,
    )
    return dict(zip(labels, cuts, strict=True))


def leading_setting(sweep: Swept[Any]) -> str:
    """The one with the most values."""
    settings: list[str] = sweep.summary.settings
    return max(settings, key=lambda key: sweep.arrays[key].size)


def setting_columns(sweep: Swept[Any]) -> dict[str, Any]:
    """Each setting's value at every point."""
    arrays, status = sweep.arrays, sweep.arrays.status
    return {
        key: arrays[key].broadcast_like(status).transpose(*status.dims).values.ravel().tolist()
        for key in sweep.summary.settings
    }


def points_table(
    sweep: Swept[Any], headings: list[str], rows: Iterable[Sequence[str]], note: str
) -> Table:
    """Each of the rows follows its point's number and settings. Failures are listed below."""
    unit, control = sweep.provenance.unit, sweep.provenance.control
    settings = setting_columns(sweep)
    named = [with_unit(setting_name(key, control), key, unit, control) for key in settings]
    numbered = [
        [
            str(index + 1),
            *(setting_value(key, each[index], 5) for key, each in settings.items()),
            *row,
        ]
        for index, row in enumerate(islice(rows, MOST_ROWS))
    ]
    return Table(
        "Points", ["point", *named, *headings], numbered, note, True, sweep.summary.failures
    )


def _is_logarithmic(values: Array) -> bool:
    """Whether they grow by one factor, as those of scale = "log" do."""
    if len(values) < 3 or values.min() <= 0:
        return False
    steps = np.diff(np.log(values))
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


class Along:
    """Sweeps as curves along their leading setting: one for each sweep and each value of the other
    settings. Where that setting is no finite number, its `names` stand at 0, 1, 2 and so on."""

    def __init__(self, sweeps: Mapping[str, Swept[Any]]) -> None:
        self.key = leading_setting(next(iter(sweeps.values())))
        self._unit = common_unit(sweep.provenance.unit for sweep in sweeps.values())
        self.control = common_unit(sweep.provenance.control for sweep in sweeps.values())
        self.cuts: dict[str, xr.Dataset] = {}
        for name, sweep in sweeps.items():
            own = sweep.arrays[self.key].dims
            others = [
                str(dimension) for dimension in sweep.arrays.status.dims if dimension not in own
            ]
            for label, cut in cuts_of(sweep, others, others).items():
                self.cuts[", ".join(filter(None, (name, label)))] = cut
        self._values = np.concatenate([cut[self.key].values for cut in self.cuts.values()])
        is_numeric = self._values.dtype.kind in "iuf" and np.isfinite(self._values).all()
        self.names = None if is_numeric else list(dict.fromkeys(self._values.tolist()))

    def places(self, cut: xr.Dataset) -> Array:
        place = self.names.index if self.names else float
        return np.array(list(map(place, cut[self.key].values)), float)

    def label(self, axes: Axes) -> None:
        """Gives the horizontal axis its name, scale and ticks."""
        name = setting_name(self.key, self.control, drawn=True)
        axes.set_xlabel(with_unit(name, self.key, self._unit, self.control))
        if self.names:
            ticks = [literal(setting_value(self.key, value)) for value in self.names]
            axes.set_xticks(range(len(ticks)), ticks, rotation=30, ha="right")
            axes.margins(x=0.2)
        elif self._values.min() > 0 and (
            self.key == "protocol.jump"
            or any(_is_logarithmic(self.places(cut)) for cut in self.cuts.values())
        ):
            log_scale(axes, "x", self._values.astype(float))
        else:
            log_if_wide(axes, "x", self._values.astype(float))

    def figures(self, figure: FigureBase, read: Callable[[xr.Dataset, str], Reading]) -> list[Axes]:
        """A panel each for K_max, s_k and t_w. Only numbers along the axis are joined by lines."""
        panels = grid_of(figure, len(FIGURE_LABELS), len(FIGURE_LABELS))
        for axes, (name, heading) in zip(panels, FIGURE_LABELS.items(), strict=True):
            shown = []
            for (label, cut), colour in zip(self.cuts.items(), tints(len(self.cuts)), strict=True):
                x, (by_method, band) = self.places(cut), read(cut, name)
                lines = _APART if self.names or len(x) < 2 else (EXACT, LINEAR)
                curves(axes, x, by_method, colour, label, lines, markersize=2.6)
                if band is not None:
                    axes.fill_between(
                        x, *band, **tinted(BAND, EXACT["color"] if colour is None else colour)
                    )
                shown += by_method[:2] if known(by_method[0]) else by_method[:3]
            self.label(axes)
            axes.set_ylabel(heading)
            log_if_wide(axes, "y", np.concatenate(shown))
        shared_legend(figure, loc="outside lower center", ncols=5)
        return panels
