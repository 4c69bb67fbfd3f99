"""The multispin kernel's steps for any lattice rule, whose table has become Boolean circuits.

A circuit reads bits of the sites around one site, and writes its outputs one after another. LLVM
compiles one in some hundredths of a second, without Numba's front end, and a kernel calls it by its
address. So the kernels themselves are the same for every rule.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numpy.typing import NDArray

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
    register_lanes,
    store,
    total,
)
from kmc.kernels.multispin import Bundle, Flat, attempt_for, energy_for, fetch_for
from kmc.kernels.streams import Stream

# A signal is twice its gate's number, plus 1 if it is negated. Gate 0 is a constant.
FALSE, TRUE = 0, 1

_WORD, _STEP = ir.IntType(64), ir.IntType(32)
# (the site's words, the steps from there to the words of each other site, the outputs)
_CALL = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer(), _STEP.as_pointer(), _WORD.as_pointer()])


class Gate(NamedTuple):
    """Passes one of two earlier signals on, as a binary digit of a site's value is 0 or 1."""

    neighbour: int
    digit: int
    if_zero: int
    if_one: int


class Circuit(NamedTuple):
    gates: tuple[Gate, ...]  # numbered from 1
    outputs: tuple[int, ...]


def _define(module: Any, name: str, circuit: Circuit) -> None:
    """It takes one register's worth of lanes at a time, so that few signals are spilled."""
    function, register = ir.Function(module, _CALL, name), ir.VectorType(_WORD, register_lanes())
    builder, (here, steps, out) = ir.IRBuilder(function.append_basic_block()), function.args
    places = {
        neighbour: builder.gep(here, [builder.load(builder.gep(steps, [_WORD(neighbour)]))])
        for neighbour in sorted({gate.neighbour for gate in circuit.gates})
    }
    with cgutils.for_range_slice(builder, _WORD(0), _WORD(LANES), _WORD(register.count)) as loop:

        def row(words: Any, number: int) -> Any:
            first = builder.gep(words, [builder.add(loop[0], _WORD(number * LANES))])
            return builder.bitcast(first, register.as_pointer())

        def signal(number: int) -> Any:
            return builder.not_(values[number // 2]) if number % 2 else values[number // 2]

        values = [register(None)]
        for gate in circuit.gates:
            bit = builder.load(row(places[gate.neighbour], gate.digit), align=8)
            if_zero, if_one = signal(gate.if_zero), signal(gate.if_one)
            values.append(builder.xor(if_zero, builder.and_(bit, builder.xor(if_zero, if_one))))
        for number, output in enumerate(circuit.outputs):
            builder.store(signal(output), row(out, number), align=8)
    builder.ret_void()


_LOADED: dict[str, tuple[Any, NDArray[np.int64]]] = {}  # code lives as long as its library


class Circuits:
    """Some that are compiled together, once in each process that needs them."""

    def __init__(self, circuits: Sequence[Circuit]) -> None:
        self.circuits = tuple(circuits)

    @cached_property
    def _name(self) -> str:
        return "circuits_" + hashlib.sha256(repr(self.circuits).encode()).hexdigest()

    @property
    def addresses(self) -> NDArray[np.int64]:
        if self._name not in _LOADED:
            with global_compiler_lock:
                if self._name not in _LOADED:
                    _LOADED[self._name] = self._compiled()
        return _LOADED[self._name][1]

    def _compiled(self) -> tuple[Any, NDArray[np.int64]]:
        library = cpu_target.target_context.codegen().create_library(self._name)
        module = library.create_ir_module(self._name)
        names = [f"{self._name}_{number}" for number in range(len(self.circuits))]
        for name, circuit in zip(names, self.circuits, strict=True):
            _define(module, name, circuit)
        library.add_ir_module(module)
        return library, np.array([library.get_pointer_to_function(name) for name in names])


@intrinsic  # type: ignore[untyped-decorator]
def run_circuit(_: Any, address: Any, words: Any, place: Any, steps: Any, out: Any) -> Any:
    """Run the circuit for the site whose words start at words[place]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words, steps, out = (
            context.make_array(signature.args[i])(context, builder, values[i]).data
            for i in (1, 3, 4)
        )
        function = builder.inttoptr(values[0], _CALL.as_pointer())
        builder.call(function, [builder.gep(words, [values[2]]), steps, out])

    return types.void(types.int64, words, types.intp, steps, out), emit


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
