"""From what the kernels record to the values that are summed."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.models.parts.master_equation import MasterEquation

_MAX_TABLE_ROWS = 20_000_000


class Readout(Protocol):
    record_type: Any

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        """Where each of records[walker, sample, mark] points in a table of weighted deviations, and
        that table, [walker, quantity, entry]."""


class TabledReadout:
    """Each record is a level."""

    record_type: Any = np.uint32

    def __init__(self, deviations: Array, weights: Array, firsts: NDArray[np.uint32]) -> None:
        """Where the control changes the levels' values, the table holds each set of them. `firsts`
        is where that of each mark begins."""
        self._table, self._firsts = np.multiply.outer(weights, deviations), firsts

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        return records + self._firsts if self._firsts.any() else records, self._table


class _Values:
    """Without levels, each record is its own entry."""

    record_type: Any = np.float64

    def __init__(self, origin: Array, weights: Array) -> None:
        self._origin, self._weights = origin[:, None], weights[:, None, None]

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        """With several quantities, the records are [walker, quantity, sample, mark]."""
        walkers, (samples, marks) = len(records), records.shape[-2:]
        entries = np.tile(np.arange(samples * marks, dtype=np.uint32), walkers)
        values = records.reshape(walkers, len(self._origin), samples * marks)
        table = self._weights * (values - self._origin)
        return entries.reshape(walkers, samples, marks), table


class _Named(_Values):
    """Each record has a field for each quantity."""

    def __init__(self, names: tuple[str, ...], origin: Array, weights: Array) -> None:
        super().__init__(origin, weights)
        self.record_type = np.dtype([(name, np.float64) for name in names])

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        return super().__call__(
            np.stack([records[name] for name in self.record_type.names], axis=1)
        )


def require_room_for(tables: int, rows: int, key: str) -> None:
    """Refuses so many values of the control, if each needs a table of so many rows."""
    if tables > 1 and tables * rows > _MAX_TABLE_ROWS:
        what = f"values of {key}" if key else "temperatures"
        raise InputError(
            f"protocol.stages has {tables} {what}, too many for a model this large: {what} × "
            f"states × quantities may be at most {_MAX_TABLE_ROWS:,}"
        )


def readout(task: Task, weights: Array) -> Readout:
    """The readout of walkers with these weights."""
    if task.model.kernel_part.records_names:
        return _Named(task.recorded.names, task.origin, weights)
    levels = task.family.levels
    if levels is None or not task.model.kernel_part.records_levels:
        if task.model.observables_part.listed_names:
            raise InputError(
                f"the kernels of a {task.model.kind} model record only its energy; remove its "
                "observables, or write it as a kmc.Chain"
            )
        return _Values(task.origin, weights)
    settings, which = np.unique(task.settings_at_points, return_inverse=True)
    size, held = len(levels.last.level_energies), {stage.last for stage in task.protocol.stages}
    tables = max(len(held) if isinstance(levels.last, MasterEquation) else 0, len(settings))
    require_room_for(tables, size * task.quantities, task.family.key)
    each = [task.recorded.picked(levels.at(X).level_values) for X in settings]
    return TabledReadout(
        np.hstack(each) - task.origin[:, None], weights, (size * which).astype(np.uint32)
    )
