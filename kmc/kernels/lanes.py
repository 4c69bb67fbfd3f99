"""SIMD values for Numba: `LANES` numbers that kernels compute with as if they were one.

A value is an LLVM vector, which the compiler splits into whatever registers the CPU has. The
usual operators apply lane by lane and broadcast scalars. `>>` shifts in zeros.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

# Two AVX-512 registers, so that the work on one hides the latency of the other.
LANES = 16

# These exist only in compiled code.
Floats: TypeAlias = Any
Integers: TypeAlias = Any
Mask: TypeAlias = Any


def aligned(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Zeros of an 8-byte type that start on a cache line, so that no load straddles two."""
    padded = np.zeros(size + 8, dtype)
    start = -padded.ctypes.data % 64 // 8
    return padded[start : start + size]


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, element: Any) -> None:
        self.dtype = dtype
        self.llvm = ir.VectorType(element, LANES)
        super().__init__(name=f"lanes({dtype})")


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FLOATS = _Vector(types.float64, ir.DoubleType())
_INTEGERS = _Vector(types.int64, _I64)
_MASK = _Vector(types.boolean, ir.IntType(1))
_VECTOR_OF = {types.float64: _FLOATS, types.int64: _INTEGERS}


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, LANES), None))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    return _splat(builder, context.cast(builder, value, given, vector.dtype))


def _common(*kinds: Any) -> _Vector:
    """The vector type among `kinds`, or the one that their scalars broadcast to."""
    vectors = {kind for kind in kinds if isinstance(kind, _Vector)}
    (vector,) = vectors or {_FLOATS if types.float64 in kinds else _INTEGERS}
    return vector


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def _define(symbol: Any, emit: Callable[..., Any], result: _Vector | None = None) -> None:
    def infer(left: Any, right: Any) -> _Vector | None:
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return result or _common(left, right)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, vector, *(_broadcast(context, builder, *p, vector) for p in pairs))

    type_callable(symbol)(lambda context: infer)
    for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(symbol, *operands)(lower)


def _arithmetic(name: str, on_integers: str | None, on_floats: str | None) -> None:
    def emit(builder: Any, vector: _Vector, left: Any, right: Any) -> Any:
        if vector == _FLOATS:  # "contract" lets a * b + c become one fused instruction
            return getattr(builder, str(on_floats))(left, right, flags=["contract"])
        return getattr(builder, str(on_integers))(left, right)

    _define(getattr(operator, f"__{name}__"), emit)
    _define(getattr(operator, f"__i{name}__"), emit)


def _comparison(symbol: Any, sign: str) -> None:
    def emit(builder: Any, vector: _Vector, left: Any, right: Any) -> Any:
        compare = builder.fcmp_ordered if vector == _FLOATS else builder.icmp_signed
        return compare(sign, left, right)

    _define(symbol, emit, _MASK)


_arithmetic("add", "add", "fadd")
_arithmetic("sub", "sub", "fsub")
_arithmetic("mul", "mul", "fmul")
_arithmetic("truediv", None, "fdiv")
_arithmetic("and", "and_", None)
_arithmetic("or", "or_", None)
_arithmetic("xor", "xor", None)
_arithmetic("lshift", "shl", None)
_arithmetic("rshift", "lshr", None)
_comparison(operator.lt, "<")
_comparison(operator.gt, ">")
_comparison(operator.eq, "==")
_comparison(operator.ne, "!=")


def _instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a function that maps argument types to a signature and the code to emit."""
    return intrinsic(definition)  # type: ignore[no-any-return]


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The data pointer of the first argument, a contiguous array."""
    return context.make_array(signature.args[0])(context, builder, values[0]).data


def _slice(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.gep(_address(context, builder, signature, values), [values[1]])
    return builder.bitcast(first, _VECTOR_OF[signature.args[0].dtype].llvm.as_pointer())


def _elements(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointers to array[index], for an array and integer lanes as the first two arguments."""
    base = _address(context, builder, signature, values)
    pointers = builder.gep(base, [_I64(0)])  # llvmlite accepts only a scalar index
    pointers.indices, pointers.type = [values[1]], ir.VectorType(base.type, LANES)
    return pointers


@_instruction
def load(_: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES]"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slice(context, builder, signature, values), align=8)

    return _VECTOR_OF[array.dtype](array, types.intp), emit


@_instruction
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """array[start : start + LANES] = lanes"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _slice(context, builder, signature, values), align=8)

    return types.void(array, types.intp, _VECTOR_OF[array.dtype]), emit


@_instruction
def gather(_: Any, array: Any, index: Any) -> Any:
    """array.flat[index]"""
    vector = _VECTOR_OF[array.dtype]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.masked.gather.v{LANES}{'f64' if vector == _FLOATS else 'i64'}.v{LANES}p0"
        pointers = _elements(context, builder, signature, values)
        mask, nothing = _MASK.llvm([1] * LANES), vector.llvm(None)
        return _call(builder, name, vector.llvm, pointers, _I32(8), mask, nothing)

    return vector(array, _INTEGERS), emit


@_instruction
def lookup(_: Any, table: Any, index: Any) -> Any:
    """table[index], for a tuple of four numbers. It stays in registers."""
    vector = _VECTOR_OF[table.dtype]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, index = cgutils.unpack_tuple(builder, values[0]), values[1]
        if "+avx512f" in context.codegen().magic_tuple()[2].split(","):
            return _permute(builder, entries, index, vector)
        odd, upper = (
            builder.trunc(builder.lshr(index, _splat(builder, _I64(bit))), _MASK.llvm)
            for bit in (0, 1)
        )
        a, b, c, d = (_splat(builder, entry) for entry in entries)
        return builder.select(upper, builder.select(odd, d, c), builder.select(odd, b, a))

    return vector(table, _INTEGERS), emit


def _permute(builder: Any, entries: list[Any], index: Any, vector: _Vector) -> Any:
    """With AVX-512, a lookup is one instruction for each of the two registers."""

    def shuffle(low: Any, high: Any, lanes: range) -> Any:
        return builder.shuffle_vector(low, high, ir.VectorType(_I32, len(lanes))(list(lanes)))

    table = ir.VectorType(entries[0].type, 8)(None)
    for place, entry in enumerate(entries):
        table = builder.insert_element(table, entry, _I32(place))
    name = f"llvm.x86.avx512.permvar.{'df' if vector == _FLOATS else 'di'}.512"
    low, high = (
        _call(builder, name, table.type, table, shuffle(index, index, range(i, i + 8)))
        for i in (0, 8)
    )
    return shuffle(low, high, range(LANES))


@_instruction
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """As `numpy.where`."""
    vector = _common(yes, no)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_broadcast(context, builder, *p, vector) for p in pairs))

    return vector(_MASK, yes, no), emit


@_instruction
def fill(_: Any, scalar: Any) -> Any:
    """The same number in every lane."""
    vector = _common(scalar)
    return vector(vector.dtype), lambda context, builder, _, values: _splat(builder, values[0])


@_instruction
def everywhere(_: Any) -> Any:
    """The mask that is true in every lane."""
    return _MASK(), lambda *_: _MASK.llvm([1] * LANES)


@_instruction
def reinterpret(_: Any, lanes: Any) -> Any:
    """The bits of floats as integers, or the bits of integers as floats."""
    other = _INTEGERS if lanes == _FLOATS else _FLOATS
    return other(lanes), lambda context, builder, _, values: builder.bitcast(values[0], other.llvm)


@_instruction
def split(_: Any, lanes: Any) -> Any:
    """The whole and the fractional part of floats from 0 to 2³¹."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Only AVX-512 converts to 64-bit integers; every CPU converts to 32 bits.
        whole = builder.fptosi(values[0], ir.VectorType(_I32, LANES))
        fraction = builder.fsub(values[0], builder.sitofp(whole, _FLOATS.llvm))
        parts = [builder.zext(whole, _INTEGERS.llvm), fraction]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple([_INTEGERS, _FLOATS])(_FLOATS), emit


@_instruction
def as_bits(_: Any, mask: Any) -> Any:
    """An integer whose bit i is lane i of the mask."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), _I64)

    return types.int64(_MASK), emit


@_instruction
def any_bit(_: Any, lanes: Any) -> Any:
    """Whether any bit of any lane is set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        joined = _call(builder, f"llvm.vector.reduce.or.v{LANES}i64", _I64, values[0])
        return builder.icmp_unsigned("!=", joined, _I64(0))

    return types.boolean(_INTEGERS), emit


@_instruction
def count_bits(_: Any, lanes: Any) -> Any:
    """How many bits of each lane are set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.ctpop.v{LANES}i64", _INTEGERS.llvm, values[0])

    return _INTEGERS(_INTEGERS), emit


@_instruction
def total(_: Any, lanes: Any) -> Any:
    """The sum of integer lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.add.v{LANES}i64", _I64, values[0])

    return types.int64(_INTEGERS), emit


@_instruction
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Ask for array[start : start + LANES], of 8-byte numbers, ahead of its use."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = builder.bitcast(_slice(context, builder, signature, values), cgutils.voidptr_t)
        for offset in range(0, 8 * LANES, 64):
            line = builder.gep(first, [_I64(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(0), _I32(3), _I32(1))

    return types.void(array, types.intp), emit


@_instruction
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    never_zero = ir.IntType(1)(1)
    return types.int64(types.int64), lambda context, builder, _, v: builder.cttz(v[0], never_zero)


@_instruction
def peek(_: Any, cell: Any) -> Any:
    """cell[0], read afresh each time, since another thread may have changed it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, values), "monotonic", 8)

    return types.int64(cell), emit
