"""A configuration of low energy, by simulated annealing with cluster flips.

Single flips alone leave a strongly bound cluster as it froze, however weak bonds would turn it.
Swendsen and Wang's flips turn whole clusters, so every scale of the couplings gets its turn.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import expit

from kmc.arrays import Array
from kmc.models.spins.geometry import Geometry
from kmc.models.spins.kernels import Spins

_COOLING = 1.15  # the ratio of one temperature to the next
_MOST_STEPS = 200
_FROZEN = 0.2  # T/|J|, at which a bond is broken with the chance 5e-5
_MOST_REPLICAS, _REPLICAS_SITES = 64, 2**14


def _flip_clusters(
    geometry: Geometry,
    couplings: Array,
    fields: Array,
    spins: Spins,
    T: float,
    source: np.random.Generator,
) -> None:
    """Flip clusters of spins[replica, site], in place."""
    alike = spins[:, geometry.tails] == spins[:, geometry.heads]
    satisfied = alike == (couplings > 0)
    holds = source.random(alike.shape) > np.exp(-2 * np.abs(couplings) / T)
    replica, bond = np.nonzero(satisfied & holds)
    ends = [replica * geometry.sites + end[bond] for end in (geometry.tails, geometry.heads)]
    links = sparse.coo_array((np.ones(len(bond)), ends), (spins.size, spins.size))
    count, cluster = csgraph.connected_components(links, directed=False)
    rises = np.bincount(cluster, ((4.0 * spins - 2) * fields).ravel())  # if a cluster turns
    turned = source.random(count) < expit(-rises / T)
    spins[:] = spins != turned[cluster].reshape(spins.shape)


def annealed(
    geometry: Geometry,
    couplings: Array,
    fields: Array,
    draw: Callable[[np.random.Generator, int], Spins],
    relax: Callable[[Spins, float, np.random.Generator], object],
) -> Spins:
    """Some replicas, each cooled from above its strongest field to below its weakest bond.

    `draw` gives so many random ones, and `relax` makes single flips at a temperature, in place.
    """
    source, sizes = np.random.default_rng(0), np.abs(couplings)
    _, site, bond = geometry.links
    hot = (np.bincount(site, sizes[bond], geometry.sites) + np.abs(fields)).max()
    cold = _FROZEN * np.abs(fields[fields != 0]).min(initial=sizes.min())
    steps = min(math.ceil(math.log(hot / cold, _COOLING)), _MOST_STEPS)
    spins = draw(source, min(math.ceil(_REPLICAS_SITES / geometry.sites), _MOST_REPLICAS))
    for T in np.geomspace(hot, cold, steps).tolist():
        _flip_clusters(geometry, couplings, fields, spins, T, source)
        relax(spins, T, source)
    return spins
