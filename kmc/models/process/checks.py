"""Where Numba's arithmetic is not Python's, the compiled code of a process gets a check.

Numba wraps whole numbers round, casts what is stored, compares no shapes, gives NaN where `math`
raises, and takes a name without a value as 0. Two passes of its compiler find those places. A check
that fails raises a refusal which quotes the line.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import analysis, cgutils, ir, ir_utils
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import intrinsic

from kmc.core.own import place_in
from kmc.errors import InputError
from kmc.kernels.process import INLINED

_LARGEST_WHOLE = 2.0**63
_ROUNDINGS = (int, round, math.floor, math.ceil, math.trunc)
_AS_FLOATS = "Work with floats, as in float(n)"
_test = numba.njit(**INLINED, error_model="numpy", boundscheck=False)


@_test
def _product_fits(a: int, b: int) -> bool:
    return abs(float(a) * float(b)) < _LARGEST_WHOLE


@_test
def _power_fits(a: int, b: int) -> bool:
    return bool(b >= 0 and abs(float(a)) ** b < _LARGEST_WHOLE)


@_test
def _shift_fits(a: int, b: int) -> bool:
    return 0 <= b < 64 and (a << b) >> b == a


@_test
def _is_no_less(a: int, b: int) -> bool:
    return a >= b


@_test
def _has_real_power(a: float, b: float) -> bool:
    return not (a < 0 and b != np.floor(b))


@_test
def _can_be_rounded(x: float) -> bool:
    return abs(x) < _LARGEST_WHOLE


@_test
def _is_defined(result: float, x: float) -> bool:
    return math.isfinite(result) or (math.isinf(result) and math.isinf(x))


@_test
def _holds_number(array: Any, value: Any) -> bool:
    return bool(array.dtype.type(value) == value)


@_test
def _holds_array(array: Any, values: Any) -> bool:
    return bool((values.astype(array.dtype) == values).all())


@_test
def _mask_fits(array: Any, mask: Any) -> bool:
    return bool(array.shape[: mask.ndim] == mask.shape)


@_test
def _broadcasts(array: Any, other: Any) -> bool:
    return bool(np.broadcast_shapes(array.shape, other.shape) == array.shape)


@_test
def _copy(array: Any) -> Any:
    return array.copy()


_WHOLE_TESTS = {
    operator.mul: _product_fits,
    operator.pow: _power_fits,
    operator.lshift: _shift_fits,
}


def _raising(message: str) -> Any:
    """A function for compiled code, which refuses the run unless it is given True."""

    @intrinsic
    def require(_: Any, holds: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            with cgutils.if_unlikely(builder, builder.not_(arguments[0])):
                context.call_conv.return_user_exc(builder, InputError, (message,))
            return context.get_dummy_value()

        return types.none(types.boolean), build

    return require


class _Writer:
    """Writes a block of a function anew, with further statements."""

    def __init__(self, state: Any, block: Any) -> None:
        self._state, self._block, self._place = state, block, block.loc

    def statements(self) -> Iterator[Any]:
        """The old ones, which the caller must `keep`."""
        old, self._block.body = self._block.body, []
        for statement in old:
            self._place = statement.loc
            yield statement

    def keep(self, statement: Any) -> None:
        self._block.append(statement)

    def type_of(self, variable: Any) -> Any:
        return types.unliteral(self._state.typemap[variable.name])

    def assign(self, value: Any, kind: Any = None, target: Any = None) -> Any:
        target = target or self._block.scope.redefine("$check", self._place)
        self.keep(ir.Assign(value, target, self._place))
        if kind is not None:
            self._state.typemap[target.name] = kind
        return target

    def constant(self, value: Any, target: Any = None) -> Any:
        return self.assign(ir.Const(value, self._place), target=target)

    def call(self, function: Any, *arguments: Any) -> Any:
        state, named = self._state, ir.Global("check", function, self._place)
        if not state.typemap:  # types are yet to be inferred
            return self.assign(ir.Expr.call(self.assign(named), arguments, (), self._place))
        kind = state.typingctx.resolve_value_type(function)
        call = ir.Expr.call(self.assign(named, kind), arguments, (), self._place)
        signature = kind.get_call_type(state.typingctx, tuple(map(self.type_of, arguments)), {})
        state.calltypes[call] = signature
        return self.assign(call, signature.return_type)

    def require(self, holds: Any, deed: str, remedy: str) -> None:
        name, place = self._state.func_id.func_qualname, self._place
        check = _raising(f"{name} {deed} ({place_in(place.filename, place.line)}). {remedy}")
        self._state.typingctx.refresh()
        self.call(check, holds)


def _expression(statement: Any) -> tuple[str, Any]:
    """What kind of expression it assigns, and that."""
    value = getattr(statement, "value", None)
    return (value.op, value) if isinstance(value, ir.Expr) else ("", None)


def _read_first(blocks: dict[int, Any]) -> set[str]:
    """The names that some way through the function reads before it assigns them."""
    flow, names = analysis.compute_cfg_from_blocks(blocks), analysis.compute_use_defs(blocks)
    needed, before = {label: set(names.usemap[label]) for label in blocks}, -1
    while before < (count := sum(map(len, needed.values()))):
        before = count
        for label in blocks:
            for following, _ in flow.successors(label):
                needed[label] |= needed[following] - names.defmap[label]
    return needed[min(blocks)]


class _Pass(FunctionPass):  # type: ignore[misc]
    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        self.rewrite(state)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _BeforeTyping(_Pass):
    """A negative power is a float, and a name that may lack a value gets a flag."""

    _name = "kmc_before_typing"

    def rewrite(self, state: Any) -> None:
        blocks = state.func_ir.blocks
        entry = blocks[min(blocks)]
        flags = {
            n: entry.scope.redefine(f"{n}_is_set", entry.loc)
            for n in sorted(_read_first(blocks))
            if n[0] != "$"
        }
        for block in blocks.values():
            writer = _Writer(state, block)
            for number, statement in enumerate(writer.statements()):
                for flag in flags.values() if block is entry and not number else ():
                    writer.constant(False, flag)
                is_assignment = isinstance(statement, ir.Assign)
                read = statement.list_vars()
                if is_assignment:
                    read.remove(statement.target)
                for name in (each.name for each in read if each.name in flags):
                    writer.require(
                        flags[name], f"reads {name} before it has a value", "Give it one"
                    )
                self._float_the_base(state, writer, statement)
                writer.keep(statement)
                if is_assignment and statement.target.name in flags:
                    writer.constant(True, flags[statement.target.name])

    def _float_the_base(self, state: Any, writer: _Writer, statement: Any) -> None:
        kind, power = _expression(statement)
        if kind == "binop" and power.fn is operator.pow:
            exponent = ir_utils.guard(ir_utils.find_const, state.func_ir, power.rhs)
            if isinstance(exponent, int) and exponent < 0:
                times_one = ir.Expr.binop(operator.mul, power.lhs, writer.constant(1.0), power.loc)
                power.lhs = writer.assign(times_one)


def _check_operation(state: Any, writer: _Writer, operation: Any) -> None:
    operands = operation.lhs, operation.rhs
    left, right = map(writer.type_of, operands)
    function = operation.immutable_fn if operation.op == "inplace_binop" else operation.fn
    are_whole = isinstance(left, types.Integer) and isinstance(right, types.Integer)
    if are_whole and function in _WHOLE_TESTS and state.calltypes[operation].return_type.signed:
        deed = "gives a number that is no whole number of 64 bits"
        writer.require(writer.call(_WHOLE_TESTS[function], *operands), deed, _AS_FLOATS)
    elif are_whole and function is operator.sub and not (left.signed or right.signed):
        deed = "gives a negative number, in a type without a sign"
        writer.require(writer.call(_is_no_less, *operands), deed, "Use arrays of int")
    elif function is operator.pow and isinstance(right, types.Float) and left in types.real_domain:
        deed = "takes a fractional power of a negative number"
        writer.require(writer.call(_has_real_power, *operands), deed, "Mend that line")
    elif operation.op == "inplace_binop" and all(isinstance(k, types.Array) for k in (left, right)):
        deed = "combines arrays whose shapes differ"
        writer.require(writer.call(_broadcasts, *operands), deed, "Mend that line")
        operation.rhs = writer.call(_copy, operation.rhs)  # the two may overlap
        del state.calltypes[operation]
        kinds = left, writer.type_of(operation.rhs)
        state.calltypes[operation] = state.typingctx.resolve_function_type(operation.fn, kinds, {})


def _check_mask(writer: _Writer, array: Any, index: Any) -> None:
    kinds = writer.type_of(array), writer.type_of(index)
    if all(isinstance(each, types.Array) for each in kinds) and kinds[1].dtype == types.boolean:
        deed = "uses a mask whose shape is not the array's"
        writer.require(writer.call(_mask_fits, array, index), deed, "Mend that line")


def _check_store(writer: _Writer, array: Any, value: Any) -> None:
    held, given = writer.type_of(array), writer.type_of(value)
    if not (isinstance(held, types.Array) and isinstance(held.dtype, types.Integer)):
        return
    is_array = isinstance(given, types.Array)
    number = given.dtype if is_array else given
    if isinstance(number, types.Integer | types.Float) and number != held.dtype:
        writer.require(
            writer.call(_holds_array if is_array else _holds_number, array, value),
            f"stores a number that an array of {held.dtype} cannot hold",
            "Give the array a wider type such as float, or round the number with int()",
        )


def _called(writer: _Writer, call: Any) -> Callable[..., Any] | None:
    """The function, if its first argument is one real number."""
    if call.args and isinstance(writer.type_of(call.args[0]), types.Float | types.Integer):
        return getattr(writer.type_of(call.func), "typing_key", None)
    return None


@register_pass(mutates_CFG=False, analysis_only=False)
class _AfterTyping(_Pass):
    _name = "kmc_after_typing"

    def rewrite(self, state: Any) -> None:
        for block in state.func_ir.blocks.values():
            writer = _Writer(state, block)
            for statement in writer.statements():
                kind, value = _expression(statement)
                function = _called(writer, value) if kind == "call" else None
                if kind in ("binop", "inplace_binop"):
                    _check_operation(state, writer, value)
                elif kind == "getitem":
                    _check_mask(writer, value.value, value.index)
                elif isinstance(statement, ir.SetItem):
                    _check_mask(writer, statement.target, statement.index)
                if isinstance(statement, ir.SetItem | ir.StaticSetItem):
                    _check_store(writer, statement.target, statement.value)
                writer.keep(statement)
                if function:
                    self._check_result(writer, function, statement.target, value.args[0])

    def _check_result(self, writer: _Writer, function: Any, result: Any, argument: Any) -> None:
        is_whole = isinstance(writer.type_of(result), types.Integer)
        if function in _ROUNDINGS and is_whole and writer.type_of(argument) in types.real_domain:
            deed = "rounds a number that is NaN, or beyond 64 bits"
            writer.require(writer.call(_can_be_rounded, argument), deed, "Mend that line")
        elif (
            getattr(function, "__module__", "") == "math"
            and writer.type_of(result) in types.real_domain
        ):
            writer.require(
                writer.call(_is_defined, result, argument),
                f"calls math.{function.__name__} where that has no finite value",
                "Mend that line; where infinity is meant, use NumPy's function",
            )


class Checked(CompilerBase):  # type: ignore[misc]
    """Numba's compiler with those two passes."""

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_BeforeTyping, InlineClosureLikes)
        passes.add_pass_after(_AfterTyping, NopythonTypeInference)
        passes.finalize()
        return [passes]
