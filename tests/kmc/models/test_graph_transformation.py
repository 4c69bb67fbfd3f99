"""Graph transformation, against linear algebra on the whole chain."""

import numpy as np
import pytest
from scipy import sparse

import kmc
from kmc.core import graph_transformation
from kmc.core.graph_transformation import Graph, Hierarchy
from kmc.kernels.graph_transformation import climb, descend
from tests.analysis.experiment.test_stiff import basins
from tests.combinations import lumped
from tests.helpers import consistent

WORDS = np.array([3, 1, 4, 15]) * 0x9E3779B97F4A7C1


def rates_of(chain):
    """[from, to], read back from the alias tables."""
    tables, size = chain.tables, len(chain.states)
    slots = tables.row & 0xFFFFFFFF
    source, rates = np.repeat(np.arange(size), slots), np.zeros((size, size))
    keep, each = np.minimum(tables.keep[:-1], 1), (1 / tables.lifetime[source]) / slots[source]
    np.add.at(rates, (source, tables.targets[:-1] & 0xFFFFFFFF), keep * each)
    np.add.at(rates, (source, tables.targets[:-1] >> 32), (1 - keep) * each)
    return rates


def shares(states, size):
    found = np.bincount(states, minlength=size) / len(states)
    return found, np.sqrt(np.maximum(found, 1 / len(states)) / len(states))


@pytest.mark.parametrize("seed", range(4))
def test_a_transformed_chain_is_the_schur_complement(seed):
    source = np.random.default_rng(seed)
    rates = 10 ** source.uniform(-4, 0, (30, 30)) * (source.random((30, 30)) < 0.12)
    rates += 1e-4 * np.roll(np.eye(30), 1, axis=1)
    np.fill_diagonal(rates, 0)
    values = source.normal(size=30)
    hierarchy = Hierarchy(Graph.of(sparse.csr_array(rates), values[None], None), 8)
    chain = hierarchy.at(2)
    left, gone = chain.states, np.flatnonzero(chain.place < 0)
    assert min(len(left), len(gone)) > 1
    assert chain.tables.lifetime.min() > 4**2

    stay = np.linalg.inv(np.diag(rates[gone].sum(axis=1)) - rates[np.ix_(gone, gone)])
    times, ways_out = rates[np.ix_(left, gone)] @ stay, rates[np.ix_(gone, left)]
    mass, joined = 1 + times.sum(axis=1), rates[np.ix_(left, left)] + times @ ways_out
    np.fill_diagonal(joined, 0)
    assert np.allclose(chain.mass, mass, rtol=1e-9)
    assert np.allclose(chain.values[0], (values[left] + times @ values[gone]) / mass, rtol=1e-9)
    assert np.allclose(rates_of(chain), joined / mass[:, None], rtol=1e-7, atol=1e-15)

    hierarchy.at(20)  # what is removed later must not matter
    arrivals = stay @ ways_out
    undecided = arrivals.max(axis=1).argmin()
    walkers = np.full(50_000, gone[undecided])
    climb(hierarchy.exits, chain.place, walkers, WORDS)
    assert consistent(*shares(walkers, len(left)), arrivals[undecided])
    assert not consistent(*shares(walkers, len(left)), arrivals[undecided] ** 2)

    heavy, within = mass.argmax(), np.zeros(30)
    within[left[heavy]], within[gone] = 1, times[heavy]
    walkers = np.full(50_000, left[heavy])
    descend(hierarchy.contents, np.full(50_000, mass[heavy]), walkers, WORDS)
    assert consistent(*shares(walkers, 30), within / mass[heavy])
    assert not consistent(*shares(walkers, 30), within > 0.5)


def test_a_capped_fill_keeps_detailed_balance(monkeypatch):
    monkeypatch.setattr(graph_transformation, "_REMOVED_IN_FULL", 0)
    monkeypatch.setattr(graph_transformation, "_FEW_LINKS", 0)
    model, T = basins(200, links=6), 1.0
    chain = model.kernel_part.transformations.take(T, 2, 2).at(2)
    assert chain.is_capped
    assert len(chain.states) > 5
    weights = model.equilibrium(T)[chain.states] * chain.mass
    flows = weights[:, None] * rates_of(chain)
    assert np.allclose(flows, flows.T, rtol=1e-6, atol=0)
    assert weights.sum() == pytest.approx(1, rel=1e-12)
    assert weights @ chain.values[0] == pytest.approx(model.equilibrium_energy(T), rel=1e-12)


@pytest.mark.parametrize("hubs", [1, 2])
def test_a_hub_gains_no_links(hubs):
    """Two hubs exchange their walker so fast that one of them is removed."""
    model = lumped.hubs([400, 80, 20], [0, -1, -2], hubs, joined=1e6, partners=False).model
    chain = model.kernel_part.transformations.take(0.3, 8, 3).at(3)
    assert len(chain.states) == 500 * hubs + 1
    assert np.count_nonzero(rates_of(chain)) < 3 * len(chain.states)


def test_only_a_balanced_chain_is_capped():
    ring = sparse.csr_array(np.roll(np.eye(3), 1, axis=1))
    assert Graph.of(ring + ring.T, np.zeros((1, 3)), np.zeros(3)).is_balanced
    assert not Graph.of(2 * ring + ring.T, np.zeros((1, 3)), np.zeros(3)).is_balanced
    assert not Graph.of(ring, np.zeros((1, 3)), np.zeros(3)).is_balanced


def test_a_long_path_keeps_its_time():
    """Each of its states is brief, and the way down them all is not."""
    size = 3000
    path = kmc.Network(np.zeros(size), lambda T: sparse.eye_array(size, k=1))
    lifetimes = path.kernel_part.transformations.take(1.0, 8, 2).at(2).tables.lifetime
    assert lifetimes[np.isfinite(lifetimes)].sum() == pytest.approx(size, rel=0.03)


def test_the_chains_do_not_depend_on_how_they_are_asked_for():
    at_once, in_turn = (basins(60).kernel_part.transformations for _ in range(2))
    for scale in range(8):
        in_turn.take(0.2, 8, scale)
    first, second = (each.take(0.2, 8, 9).at(5) for each in (at_once, in_turn))
    assert 1 < len(first.states) < 60
    assert np.array_equal(rates_of(first), rates_of(second))


def test_a_chain_that_fills_up_is_refused_long_before_its_limit(monkeypatch):
    """A driven network of cliques has more links at first, and never gains any."""
    monkeypatch.setattr(graph_transformation, "MAX_BYTES", 2**26)
    source, size = np.random.default_rng(0), 10_000
    ring = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)

    def hierarchy(links):
        return Hierarchy(Graph.of(sparse.csr_array(ring + links), np.zeros((1, size)), None), 8)

    ends = source.integers(size, size=(2, 4 * size))
    tangled = hierarchy(
        sparse.coo_array((1.0 * (ends[0] != ends[1]), tuple(ends)), shape=(size, size))
    )
    with pytest.raises(kmc.InputError, match="without known detailed balance"):
        tangled.at(20)
    assert tangled.size < graph_transformation.MAX_BYTES / 3
    cliques = sparse.kron(sparse.eye_array(size // 25), 1 - np.eye(25))
    assert len(hierarchy(cliques).at(20).states) == 1
