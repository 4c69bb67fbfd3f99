"""A large network with a known hump. The tests use it too, so it imports none of the peers."""

import numpy as np

import kmc

_CROSSED = 0.1  # the share of the saddles at which copies are joined


def crossed_copies(network: kmc.Network, copies: int) -> kmc.Network:
    """At some saddles, each copy leads to another one. The energy then moves just as in one copy.
    The network must be one of saddles."""
    rates, source = network._rates, np.random.default_rng(0)
    saddles, size = len(rates.source) // 2, rates.states
    first, second = rates.source[:saddles], rates.target[:saddles]
    own = np.tile(np.arange(copies), (saddles, 1))
    is_crossed = source.random((saddles, 1)) < _CROSSED
    other = np.where(is_crossed, source.permuted(own, axis=1), own)
    pairs = np.stack([first[:, None] + size * own, second[:, None] + size * other], axis=-1)
    energies, log_weights = network.level_energies, network.log_weights
    tops = rates.activation[:saddles] + energies[first]
    return kmc.Network.from_saddles(
        np.tile(energies, copies),
        pairs.reshape(-1, 2),
        np.repeat(np.maximum(tops, np.maximum(energies[first], energies[second])), copies),
        prefactors=np.repeat(np.exp(rates.log_prefactor[:saddles] + log_weights[first]), copies),
        degeneracies=np.tile(np.exp(log_weights), copies),
    )
