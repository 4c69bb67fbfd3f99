"""SIMD values for Numba: `LANES` numbers that kernels compute with as if they were one.

A value is an LLVM vector, which the compiler splits into whatever registers the CPU has. The
usual operators apply lane by lane and broadcast scalars. `>>` shifts in zeros.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

# Two AVX-512 registers, so that the work on one hides the latency of the other.
LANES = 16

# These exist only in compiled code.
Floats: TypeAlias = Any
Integers: TypeAlias = Any
Mask: TypeAlias = Any


def aligned(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no load straddles two."""
    padded = np.zeros(size + 16, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + size]


def aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """Flattened."""
    copy = aligned(array.size, array.dtype)
    copy.reshape(array.shape)[:] = array
    return copy


@cache
def _has(feature: str) -> bool:
    """Whether the CPU that Numba compiles for has it."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def register_lanes() -> int:
    """How many fit in one of the CPU's registers, or in two of its smallest."""
    return 8 if _has("avx512f") else 4


def _mask_width() -> int:
    """With AVX2, a mask is kept in pieces. A whole one would be packed into bytes and back."""
    return 4 if _has("avx2") and not _has("avx512f") else LANES


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"lanes({dtype}, {count})")

    @property
    def llvm(self) -> Any:
        if self.dtype == types.boolean:
            return ir.ArrayType(ir.VectorType(_I1, _mask_width()), LANES // _mask_width())
        floats = {types.float64: ir.DoubleType(), types.float32: ir.FloatType()}
        return ir.VectorType(floats.get(self.dtype, _I64), self.count)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))

_I1, _I32, _I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTEGERS, _MASK = map(_Vector, (types.float64, types.int64, types.boolean))
_VECTOR_OF = {types.float64: _FLOATS, types.int64: _INTEGERS}
_BITS = ir.VectorType(_I1, LANES)


def _shuffle(builder: Any, low: Any, high: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(low, high, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _pieces(builder: Any, value: Any, width: int) -> list[Any]:
    if isinstance(value.type, ir.ArrayType):
        return list(cgutils.unpack_tuple(builder, value))
    starts = range(0, value.type.count, width)
    return [_shuffle(builder, value, value, range(start, start + width)) for start in starts]


def _piecewise(builder: Any, apply: Callable[..., Any], *values: Any, width: int = 0) -> list[Any]:
    """The results of an operation on each piece of its operands, by default the pieces of a
    mask."""
    pieces = (_pieces(builder, value, width or _mask_width()) for value in values)
    return [apply(*operands) for operands in zip(*pieces, strict=True)]


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [_shuffle(builder, low, high, range(2 * low.type.count)) for low, high in pairs]
    return pieces[0]


def _splat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, count), None))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    return _splat(builder, context.cast(builder, value, given, vector.dtype), vector.count)


def _common(*kinds: Any) -> _Vector:
    """The vector type among `kinds`, or the one that their scalars broadcast to."""
    vectors = {kind for kind in kinds if isinstance(kind, _Vector)}
    (vector,) = vectors or {_FLOATS if types.float64 in kinds else _INTEGERS}
    return vector


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def _apart(builder: Any, piece: Any) -> Any:
    """The same piece, behind a fence that keeps the optimiser from joining it to the others."""
    if piece.type.count == LANES:
        return piece
    floats = builder.bitcast(piece, ir.VectorType(ir.DoubleType(), piece.type.count))
    fenced = _call(builder, f"llvm.arithmetic.fence.v{piece.type.count}f64", floats.type, floats)
    return builder.bitcast(fenced, piece.type)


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
        if isinstance(vector.dtype, types.Float):  # "contract" lets a * b + c be one instruction
            return getattr(builder, str(on_floats))(left, right, flags=["contract"])
        apply = getattr(builder, str(on_integers))
        if vector == _MASK:
            return cgutils.pack_array(builder, _piecewise(builder, apply, left, right))
        return apply(left, right)

    _define(getattr(operator, f"__{name}__"), emit)
    _define(getattr(operator, f"__i{name}__"), emit)


def _comparison(symbol: Any, sign: str) -> None:
    def emit(builder: Any, vector: _Vector, left: Any, right: Any) -> Any:
        compare = builder.fcmp_ordered if vector == _FLOATS else builder.icmp_signed
        pieces = _piecewise(builder, lambda a, b: compare(sign, _apart(builder, a), b), left, right)
        return cgutils.pack_array(builder, pieces)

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


def _slice(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    first = builder.gep(_address(context, builder, signature, values), [values[1]])
    return builder.bitcast(first, vector.as_pointer())


def _elements(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointers to array[index], for an array and integer lanes as the first two arguments."""
    base = _address(context, builder, signature, values)
    pointers = builder.gep(base, [_I64(0)])  # llvmlite accepts only a scalar index
    pointers.indices, pointers.type = [values[1]], ir.VectorType(base.type, LANES)
    return pointers


def _load(array: Any, count: int) -> Any:
    vector = _Vector(array.dtype, count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slice(context, builder, signature, values, vector.llvm), align=8)

    return vector(array, types.intp), emit


@_instruction
def load(_: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES]"""
    return _load(array, LANES)


def _part() -> int:
    return LANES if _has("avx512f") else 4


@_instruction
def part(_: Any) -> Any:
    """How many lanes a loop with many live values can take at a time, and stay in registers."""
    return types.intp(), lambda *_: _I64(_part())


@_instruction
def load_part(_: Any, array: Any, start: Any) -> Any:
    """array[start : start + part()]. It supports arithmetic, `reinterpret`, `store` and
    the functions of bits."""
    return _load(array, _part())


@_instruction
def as_doubles(_: Any, lanes: Any) -> Any:
    """Doubles from lanes of float32, which support only `load`, `store` and arithmetic."""
    return _FLOATS(lanes), lambda context, builder, _, v: builder.fpext(v[0], _FLOATS.llvm)


@_instruction
def as_singles(_: Any, lanes: Any) -> Any:
    singles = _Vector(types.float32)
    return singles(_FLOATS), lambda context, builder, _, v: builder.fptrunc(v[0], singles.llvm)


@_instruction
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write the lanes into the array, from `start` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _slice(context, builder, signature, values, lanes.llvm), align=8)

    return types.void(array, types.intp, _Vector(array.dtype, lanes.count)), emit


@_instruction
def gather(_: Any, array: Any, index: Any) -> Any:
    """array.flat[index]"""
    vector = _VECTOR_OF[array.dtype]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.masked.gather.v{LANES}{'f64' if vector == _FLOATS else 'i64'}.v{LANES}p0"
        pointers = _elements(context, builder, signature, values)
        mask, nothing = _BITS([1] * LANES), vector.llvm(None)
        return _call(builder, name, vector.llvm, pointers, _I32(8), mask, nothing)

    return vector(array, _INTEGERS), emit


@_instruction
def lookup(_: Any, table: Any, index: Any) -> Any:
    """table[index], for a tuple of four numbers. It stays in registers."""
    vector = _VECTOR_OF[table.dtype]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, index = cgutils.unpack_tuple(builder, values[0]), values[1]
        if _has("avx512f"):
            return _permute_words(builder, entries, index, vector)
        if _has("avx2"):
            return _permute_halves(builder, entries, index, vector)
        odd, upper = (
            builder.trunc(builder.lshr(index, _splat(builder, _I64(bit))), _BITS) for bit in (0, 1)
        )
        a, b, c, d = (_splat(builder, entry) for entry in entries)
        return builder.select(upper, builder.select(odd, d, c), builder.select(odd, b, a))

    return vector(table, _INTEGERS), emit


def _register(builder: Any, entries: list[Any], width: int) -> Any:
    table = ir.VectorType(entries[0].type, width)(None)
    for place, entry in enumerate(entries):
        table = builder.insert_element(table, entry, _I32(place))
    return table


def _permute_words(builder: Any, entries: list[Any], index: Any, vector: _Vector) -> Any:
    """With AVX-512, a lookup is one instruction for each register."""
    table = _register(builder, entries, 8)
    name = f"llvm.x86.avx512.permvar.{'df' if vector == _FLOATS else 'di'}.512"
    permute = partial(_call, builder, name, table.type, table)
    return _joined(builder, _piecewise(builder, permute, index, width=8))


def _permute_halves(builder: Any, entries: list[Any], index: Any, vector: _Vector) -> Any:
    """AVX2 permutes only 32-bit elements, so entry i is the pair 2i, 2i + 1."""
    table = builder.bitcast(_register(builder, entries, 4), ir.VectorType(_I32, 8))
    halves = builder.bitcast(index, ir.VectorType(_I32, 2 * LANES))
    twice = _shuffle(builder, halves, halves, [half & ~1 for half in range(2 * LANES)])
    pairs = builder.add(builder.add(twice, twice), halves.type([0, 1] * LANES))
    permute = partial(_call, builder, "llvm.x86.avx2.permd", table.type, table)
    return builder.bitcast(
        _joined(builder, _piecewise(builder, permute, pairs, width=8)), vector.llvm
    )


@_instruction
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes that the mask sets and `no` in the others, as in `numpy.where`."""
    vector = _common(yes, no)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        choices = (_broadcast(context, builder, *pair, vector) for pair in pairs)
        return _joined(builder, _piecewise(builder, builder.select, values[0], *choices))

    return vector(_MASK, yes, no), emit


@_instruction
def fill(_: Any, scalar: Any) -> Any:
    """The same number in every lane."""
    vector = _common(scalar)
    return vector(vector.dtype), lambda context, builder, _, values: _splat(builder, values[0])


@_instruction
def everywhere(_: Any) -> Any:
    """The mask that is true in every lane."""
    return _MASK(), lambda *_: _MASK.llvm([[1] * _mask_width()] * _MASK.llvm.count)


@_instruction
def reinterpret(_: Any, lanes: Any) -> Any:
    """The bits of floats as integers, or the bits of integers as floats."""
    other = _Vector(types.int64 if lanes.dtype == types.float64 else types.float64, lanes.count)
    return other(lanes), lambda context, builder, _, values: builder.bitcast(values[0], other.llvm)


@_instruction
def square_root(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{LANES}f64", _FLOATS.llvm, values[0])

    return _FLOATS(_FLOATS), emit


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
        bits, width = _I64(0), _mask_width()
        for index, piece in enumerate(_pieces(builder, values[0], width)):
            piece = builder.zext(builder.bitcast(piece, ir.IntType(width)), _I64)
            bits = builder.or_(bits, builder.shl(piece, _I64(index * width)))
        return bits

    return types.int64(_MASK), emit


@_instruction
def anywhere(_: Any, mask: Any) -> Any:
    """Whether any lane of the mask is true. It is cheaper than `as_bits`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        joined = reduce(builder.or_, _pieces(builder, values[0], _mask_width()))
        bits = builder.bitcast(joined, ir.IntType(_mask_width()))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_MASK), emit


@_instruction
def any_bit(_: Any, lanes: Any) -> Any:
    """Whether any bit of any lane is set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        joined = _call(builder, f"llvm.vector.reduce.or.v{lanes.count}i64", _I64, values[0])
        return builder.icmp_unsigned("!=", joined, _I64(0))

    return types.boolean(lanes), emit


@_instruction
def count_bits(_: Any, lanes: Any) -> Any:
    """How many bits of each lane are set."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.ctpop.v{lanes.count}i64", lanes.llvm, values[0])

    return lanes(lanes), emit


@_instruction
def total(_: Any, lanes: Any) -> Any:
    """The sum of integer lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.add.v{lanes.count}i64", _I64, values[0])

    return types.int64(lanes), emit


@_instruction
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Ask for array[start : start + LANES] ahead of its use."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _slice(context, builder, signature, values, ir.IntType(8))
        for offset in range(0, array.dtype.bitwidth // 8 * LANES, 64):
            line = builder.gep(first, [_I64(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(0), _I32(3), _I32(1))

    return types.void(array, types.intp), emit


@_instruction
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    never_zero = ir.IntType(1)(1)
    return types.int64(types.int64), lambda context, builder, _, v: builder.cttz(v[0], never_zero)


@_instruction
def align_stack(_: Any) -> Any:
    """Keep the vectors that a kernel spills from straddling cache lines."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        slot = cgutils.alloca_once(builder, _I64)
        slot.align = 64
        escape = ir.InlineAsm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", True)
        builder.call(escape, [slot])  # or the slot would be optimised away

    return types.void(), emit


@_instruction
def peek(_: Any, cell: Any) -> Any:
    """cell[0], read afresh each time, since another thread may have changed it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, values), "monotonic", 8)

    return types.int64(cell), emit
