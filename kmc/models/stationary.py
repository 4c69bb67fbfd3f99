"""The stationary state of a chain, with or without detailed balance."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from kmc.arrays import Array, Indices, Sparse
from kmc.errors import InputError

_MAX_DENSE = 1500
_PANEL = 64


def closed_classes(rates: Sparse) -> list[Indices]:
    """The groups of states that communicate and are never left."""
    count, label = csgraph.connected_components(rates, connection="strong")
    source, target = rates.nonzero()
    leaky = label[source][label[source] != label[target]]
    members = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
    return [members[index] for index in np.setdiff1d(np.arange(count), leaky)]


def stationary_state(rates: Sparse, names: Sequence[str]) -> Array:
    """For rates[from, to]. Refuses a chain in which it depends on the start."""
    classes = closed_classes(rates)
    if len(classes) > 1:
        smallest = names[min(classes, key=len)[0]]
        raise InputError(
            f"the chain has no unique stationary state: {len(classes)} groups of states are never "
            f"left, one of them with {smallest!r}. Connect them, or give protocol.start and "
            "protocol.stages in place of T0"
        )
    (closed,) = classes
    inner = rates[closed][:, closed]
    p = np.zeros(rates.shape[0])
    p[closed] = _eliminate(inner.toarray()) if len(closed) <= _MAX_DENSE else _solve(inner)
    return p


def _eliminate(rates: Array) -> Array:
    """Grassmann, Taksar and Heyman's elimination. It never subtracts, so every probability has
    full relative precision however stiff the chain is."""
    size = len(rates)
    for top in range(size, 1, -_PANEL):
        low = max(top - _PANEL, 1)
        for last in range(top - 1, low - 1, -1):
            rates[:last, last] /= rates[last, :last].sum()
            rates[low:last, :last] += np.outer(rates[low:last, last], rates[last, :last])
            rates[:low, low:last] += np.outer(rates[:low, last], rates[last, low:last])
        rates[:low, :low] += rates[:low, low:top] @ rates[low:top, :low]
    p = np.ones(size)
    for state in range(1, size):
        p[state] = p[:state] @ rates[:state, state]
        p[: state + 1] /= p[: state + 1].sum()
    return p


def _solve(rates: Sparse) -> Array:
    """Sparse LU with one state held fixed. That does subtract, so a second choice of the state
    has to confirm the first."""
    generator = (sparse.diags_array(rates.sum(axis=1)) - rates.T).tocsc()

    def holding(state: int) -> Array:
        rest = np.arange(rates.shape[0]) != state
        p = np.ones(len(rest))
        factors = splu(generator[rest][:, rest], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        p[rest] = factors.solve(rates[[state]].toarray()[0][rest])
        return np.asarray(np.abs(p) / np.abs(p).sum())

    try:
        rough = holding(0)
        first, second = (holding(state) for state in np.argsort(rough)[-2:])
    except RuntimeError:  # singular in float64
        first = second = np.array([np.nan])
    if not np.abs(first - second).sum() < 1e-9:
        raise InputError(
            "the stationary state of this large, stiff chain is beyond float64. Describe it with "
            "saddles, which fix the equilibrium, or give protocol.start and protocol.stages"
        )
    return first
