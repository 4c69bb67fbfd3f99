"""The multispin kernel's steps for any lattice rule, whose table has become circuits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.circuits import run_circuit
from kmc.kernels.digits import FAMILY, Digits, with_chance, with_chances, with_many_chances
from kmc.kernels.jit import inline
from kmc.kernels.lanes import (
    LANES,
    Integers,
    count_bits,
    fill,
    load,
    load_part,
    part,
    prefetch,
    store,
    total,
)
from kmc.kernels.multispin import Bundle, Flat, attempt_for, energy_for, fetch_for
from kmc.kernels.streams import Stream

# The first outputs of a channel's circuit. A replica moves if it is `sure` to or draws its chance,
# but not both. After them come the members of each later family of classes, and then the toggles.
SURE, OPEN, ODD, UPPER, LATER = range(0, 5 * LANES, LANES)


class Rules(NamedTuple):
    """Steps and places count words."""

    sites: int
    channels: int
    site_words: int
    classes: int  # of chances
    zone: NDArray[np.uint32]  # [site]
    steps: NDArray[np.int32]  # [zone, neighbour]
    # A channel may toggle the digits from its `first_toggle` to the next channel's.
    first_toggle: NDArray[np.uint32]
    toggles: NDArray[np.uint32]  # [toggle, 3]: the neighbour, its digit's place, the output's place
    energies: NDArray[np.float64]  # of a site, for each output of the energy's circuit
    addresses: Flat  # of each channel's circuit, and last of the energy's
    outputs: Flat  # scratch space for those of any circuit
    counts: Flat  # scratch space for the sums of the energy's


@inline
def _lucky(rules: Rules, digits: Digits, stream: Stream, lane: int) -> Integers:
    out = rules.outputs
    open_ = load_part(out, OPEN + lane)
    if rules.classes <= 1:
        return with_chance(digits, open_, stream, lane)
    odd, upper = load_part(out, ODD + lane), load_part(out, UPPER + lane)
    if rules.classes <= FAMILY:
        return with_chances(digits, odd, upper, open_, stream, lane)
    later = out[LATER : LATER + (rules.classes - 1) // FAMILY * LANES]
    return with_many_chances(digits, odd, upper, later, open_, stream, lane)


@attempt_for(Rules)
def _move(
    rules: Rules, digits: Digits, bundle: Bundle, site: Any, channel: Any, stream: Stream
) -> Integers:
    place, steps = np.int64(site) * rules.site_words, rules.steps[rules.zone[site]]
    out, counts = rules.outputs, load_part(bundle.used, 0) & 0
    run_circuit(rules.addresses[channel], bundle.spins, place, steps, out)
    for lane in range(0, LANES, part()):
        moved = _lucky(rules, digits, stream, lane) ^ load_part(out, SURE + lane)
        store(out, SURE + lane, moved)
        counts += count_bits(moved & load_part(bundle.used, lane))
    for index in range(rules.first_toggle[channel], rules.first_toggle[channel + np.uint64(1)]):
        toggle = rules.toggles[index]
        target, toggled = place + steps[toggle[0]] + toggle[1], load(out, toggle[2])
        store(bundle.spins, target, load(bundle.spins, target) ^ (load(out, SURE) & toggled))
    return counts


@energy_for(Rules)
def _energy(rules: Rules, bundle: Bundle) -> float:
    used, rows = load(bundle.used, 0), range(0, len(rules.counts), LANES)
    for row in rows:
        store(rules.counts, row, fill(0))
    for site in range(rules.sites):
        place, steps = site * rules.site_words, rules.steps[rules.zone[site]]
        run_circuit(rules.addresses[rules.channels], bundle.spins, place, steps, rules.outputs)
        for row in rows:
            found = count_bits(load(rules.outputs, row) & used)
            store(rules.counts, row, load(rules.counts, row) + found)
    energy = 0.0
    for level in range(len(rules.energies)):
        energy += rules.energies[level] * total(load(rules.counts, level * LANES))
    return energy


@fetch_for(Rules)
def _fetch(rules: Rules, bundle: Bundle, site: Any) -> None:
    place = np.int64(site) * rules.site_words
    for step in rules.steps[rules.zone[site]]:
        prefetch(bundle.spins, place + step)
