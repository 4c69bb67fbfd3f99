"""A chain at one temperature, as the graph that is folded."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.arrays import Array, Indices, Sparse

_IMBALANCE = 1e-6  # in the logarithm of the ratio of a link's two flows
_UNDERFLOW = -690.0  # the logarithm of a rate that may have become 0


class Graph(NamedTuple):
    """Its links are sorted by state, and each is listed at both of its ends."""

    counts: Indices  # [state]: of its links
    neighbour: NDArray[np.int32]  # [link]
    out: Array  # [link]: the rate to the neighbour
    back: Array  # [link]: the rate from it
    mass: Array  # [state]: 1, but 0 for a junction
    values: Array  # [state, quantity]
    is_balanced: bool  # whether it is known to have detailed balance

    @classmethod
    def of(cls, channels: Sparse, values: Array, log_equilibrium: Array | None) -> Self:
        """`channels` are rates[from, to], in which a jump to the state itself stands for one to any
        other. `values` are [quantity, state]."""
        size, mass = channels.shape[0], np.ones(channels.shape[0])
        if channels.diagonal().any():
            channels, mass = _through_a_junction(channels), np.append(mass, 0.0)
            values, log_equilibrium = np.pad(values, ((0, 0), (0, 1))), None
        both = sparse.csr_array(channels + 1j * channels.T)
        counts, out, back = np.diff(both.indptr), both.data.real, both.data.imag
        is_balanced = False
        if log_equilibrium is not None:
            ratios = log_equilibrium[both.indices] - np.repeat(log_equilibrium, counts[:size])
            is_balanced = _are_in_ratio(out, back, ratios)
        return cls(counts.astype(np.int64), both.indices, out, back, mass, values.T, is_balanced)


def _through_a_junction(channels: Sparse) -> Sparse:
    """Jumps to any state go by one more, where no time is spent. That takes two links for each
    state, and not one for each pair. It may lead back to where it came from."""
    size, anywhere = channels.shape[0], channels.diagonal()
    inward = sparse.csr_array(anywhere[:, None] * (size / (size - 1)))
    listed = channels - sparse.diags_array(anywhere)
    return sparse.block_array([[listed, inward], [np.ones((1, size)), None]], format="csr")


def _are_in_ratio(out: Array, back: Array, log_ratios: Array) -> bool:
    """Whether out/back is that ratio on each link, where neither of them underflows."""
    is_faster = out >= back
    expected = np.log(out[is_faster]) - log_ratios[is_faster]
    with np.errstate(divide="ignore"):
        found = np.log(back[is_faster])
    apart = np.maximum(found, _UNDERFLOW) - np.maximum(expected, _UNDERFLOW)
    return bool((np.abs(apart) < _IMBALANCE).all())
