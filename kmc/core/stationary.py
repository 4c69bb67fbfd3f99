"""The stationary state of a chain, with or without detailed balance."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401 (its own BLAS must be loaded before it can be found)
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import gmres, splu
from scipy.special import logsumexp
from threadpoolctl import ThreadpoolController

from kmc.arrays import Array, Indices, Sparse
from kmc.errors import InputError

_controller = cache(ThreadpoolController)
# The setting belongs to the whole process: the first to come sets it, and the last restores it.
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, in which BLAS uses one thread."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


_MAX_DENSE = 1500
_MAX_IN_LOGS = 400
_MAX_BANDWIDTH = 2500
_PANEL = 64
_SMALLEST = 1e-290  # below this, a rate or a product of rates has begun to lose its digits


def factorisable(rates: Sparse) -> bool:
    """Whether sparse LU will fit, judged by the bandwidth once trees and chains are peeled off."""
    links = (rates + rates.T).tocsr()
    for _ in range(20):
        core = np.diff(links.indptr) > 2
        if core.all() or links.shape[0] <= 2 * _MAX_BANDWIDTH:
            break
        links = links[core][:, core]
    if links.shape[0] <= 2 * _MAX_BANDWIDTH:
        return True
    place = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True).argsort()
    source, target = links.nonzero()
    return bool(np.abs(place[source] - place[target]).max(initial=0) <= _MAX_BANDWIDTH)


def closed_classes(rates: Sparse) -> list[Indices]:
    """The groups of states that communicate and are never left."""
    count, label = csgraph.connected_components(rates, connection="strong")
    source, target = rates.nonzero()
    leaky = label[source][label[source] != label[target]]
    members = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
    return [members[index] for index in np.setdiff1d(np.arange(count), leaky)]


@one_blas_thread()
def stationary_state(rates: Sparse, logs: Sparse | None, names: Sequence[str]) -> Array:
    """The stationary state of rates[from, to]. Refuses a chain in which it depends on the start.

    `logs` holds their logarithms, if those are known where the rates themselves underflow.
    """
    links = (
        rates if logs is None else sparse.csr_array((np.ones(logs.nnz), logs.coords), logs.shape)
    )
    closed = _only_class(links, names)
    inner, p = rates[closed][:, closed], np.zeros(rates.shape[0])
    intact = inner.nnz == links[closed][:, closed].nnz and inner.data.min(initial=1) > _SMALLEST
    if intact and (found := _in_floats(inner)) is not None:
        p[closed] = found
    elif logs is not None and len(closed) <= _MAX_IN_LOGS:
        p[closed] = _eliminate_logs(_dense_logs(logs, closed))
    else:
        p[closed] = _without_the_slowest(inner)
    return p


def coldest_state(rates: Sparse, logs: Sparse | None, names: Sequence[str]) -> Array:
    """The stationary state at T = 0. The activations choose among the groups that are never left,
    and the rates that remain share out each group's weight."""
    if len(classes := closed_classes(rates)) == 1 or logs is None:
        return stationary_state(rates, None, names)
    p, shares = np.zeros(rates.shape[0]), stationary_state(rates, logs, names)
    for closed in classes:
        if weight := shares[closed].sum():
            p[closed] = weight * stationary_state(rates[closed][:, closed], None, names)
    return np.asarray(p / p.sum())


def _only_class(links: Sparse, names: Sequence[str]) -> Indices:
    if len(classes := closed_classes(links)) > 1:
        smallest = names[min(classes, key=len)[0]]
        raise InputError(
            f"the chain has no unique stationary state: {len(classes)} groups of states are never "
            f"left, one of them with {smallest!r}. Connect them, if it is not that their rates "
            "underflow to 0, or give protocol.start and protocol.stages in place of T0"
        )
    return classes[0]


def _in_floats(rates: Sparse) -> Array | None:
    return _eliminate(rates.toarray()) if rates.shape[0] <= _MAX_DENSE else _solve(rates)


def _without_the_slowest(rates: Sparse) -> Array:
    """Rates that underflow can be left out if the others hold the chain together."""
    kept = sparse.csr_array(rates.multiply(rates > _SMALLEST))
    kept.eliminate_zeros()
    if len(classes := closed_classes(kept)) == 1:
        (closed,), p = classes, np.zeros(rates.shape[0])
        if (found := _in_floats(kept[closed][:, closed])) is not None:
            p[closed] = found
            return p
    raise InputError(
        f"the stationary state rests on rates below {_SMALLEST:g}, where float64 underflows; raise "
        "the temperature, or describe the chain with saddles, which fix the equilibrium"
    )


def _dense_logs(logs: Sparse, states: Indices) -> Array:
    place = np.full(logs.shape[0], -1)
    place[states] = np.arange(len(states))
    source, target = place[logs.row], place[logs.col]
    dense, inside = np.full((len(states),) * 2, -np.inf), (source >= 0) & (target >= 0)
    np.logaddexp.at(dense, (source[inside], target[inside]), logs.data[inside])
    return dense


def _eliminate_logs(logs: Array) -> Array:
    """The result of `_eliminate`, worked out in logarithms."""
    for last in range(len(logs) - 1, 0, -1):
        logs[:last, last] -= logsumexp(logs[last, :last])
        detours = np.add.outer(logs[:last, last], logs[last, :last])
        logs[:last, :last] = np.logaddexp(logs[:last, :last], detours)
    log_p = np.zeros(len(logs))
    for state in range(1, len(logs)):
        log_p[state] = logsumexp(log_p[:state] + logs[:state, state])
    return np.asarray(np.exp(log_p - logsumexp(log_p)))


def _eliminate(rates: Array) -> Array | None:
    """Grassmann, Taksar and Heyman's elimination. It never subtracts, so every probability has
    full relative precision however stiff the chain is. None if a state's way out underflows."""
    size = len(rates)
    for top in range(size, 1, -_PANEL):
        low = max(top - _PANEL, 1)
        for last in range(top - 1, low - 1, -1):
            if (way_out := rates[last, :last].sum()) < _SMALLEST * max(rates[:last, last].max(), 1):
                return None
            rates[:last, last] /= way_out
            rates[low:last, :last] += np.outer(rates[low:last, last], rates[last, :last])
            rates[:low, low:last] += np.outer(rates[:low, last], rates[last, low:last])
        rates[:low, :low] += rates[:low, low:top] @ rates[low:top, :low]
    p = np.ones(size)
    for state in range(1, size):
        p[state] = p[:state] @ rates[:state, state]
        p[: state + 1] /= p[: state + 1].sum()
    return p


def _solve(rates: Sparse) -> Array:
    """Solve with one state held fixed, by sparse LU or else by a bounded iteration. Both subtract,
    so a second choice of the state has to confirm the first."""
    exits, direct = rates.sum(axis=1), factorisable(rates)
    generator = (sparse.diags_array(exits) - rates.T).tocsc()

    def holding(state: int) -> Array:
        rest = np.arange(rates.shape[0]) != state
        p = np.ones(len(rest))
        matrix = generator[rest][:, rest]
        inflow = rates[[state]].toarray()[0][rest]
        if direct:
            p[rest] = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(inflow)
        else:  # for the flux out of each state, which varies far less than its probability
            scaled = matrix @ sparse.diags_array(1 / exits[rest])
            rounds = max(int(3e9 / 60 / (rates.nnz + 60 * len(rest)) / 4), 1)
            p[rest] = gmres(scaled, inflow, rtol=1e-12, restart=60, maxiter=rounds)[0] / exits[rest]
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
