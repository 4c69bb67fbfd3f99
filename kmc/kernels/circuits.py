"""Boolean circuits on whole bundles, as machine code.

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

from kmc.kernels.lanes import LANES, register_lanes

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
