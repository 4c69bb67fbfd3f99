"""The `self` of a process's compiled code.

It is passed by value, so its numbers stay in registers, and no method can change them. Its arrays
are borrowed from Python, so threads do not contend for their reference counts.
"""

from collections.abc import Mapping
from itertools import count
from typing import Any

from numba import types
from numba.core.imputils import impl_ret_untracked
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

_serial_numbers = count()


class Self(types.Type):  # type: ignore[misc]
    def __init__(
        self,
        name: str,
        passed: Mapping[str, Any],
        frozen: Mapping[str, tuple[Any, Any]],
        methods: Mapping[str, Any],
    ) -> None:
        """`passed` holds the types of the values that each call brings. `frozen` holds the type and
        the value of those that are compiled in, and `methods` are Numba's dispatchers."""
        super().__init__(f"{name}#{next(_serial_numbers)}")
        self.passed, self.frozen, self.methods = passed, frozen, methods


class Recursion(Exception):
    """A method calls itself, which could overflow the stack. Its argument is the function."""


class _Method(types.Callable):  # type: ignore[misc]
    """A method that is bound to a `Self`, whose data it holds."""

    def __init__(self, owner: Self, name: str) -> None:
        super().__init__(f"{owner}.{name}")
        self.owner, self.passed, self.function = owner, owner.passed, owner.methods[name]

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        if self.function.is_compiling:
            raise Recursion(self.function.py_func)
        found = types.Dispatcher(self.function).get_call_type(context, (self.owner, *args), kws)
        return found.as_method()

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return types.Dispatcher(self.function).get_impl_key(signature)


@register_model(Self)
@register_model(_Method)
class _Layout(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [(f"value{number}", each) for number, each in enumerate(kind.passed.values())]
        super().__init__(manager, kind, members)

    def traverse(self, builder: Any) -> list[Any]:
        """It holds nothing whose references are counted."""
        return []


@infer_getattr
class _Members(AttributeTemplate):  # type: ignore[misc]
    key = Self

    def generic_resolve(self, owner: Self, name: str) -> Any:
        if name in owner.methods:
            return _Method(owner, name)
        return owner.frozen[name][0] if name in owner.frozen else owner.passed.get(name)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
    return array._getvalue()


@lower_getattr_generic(Self)
def _member(context: Any, builder: Any, owner: Self, value: Any, name: str) -> Any:
    if name in owner.methods:
        return value
    if name in owner.frozen:
        return context.get_constant_generic(builder, *owner.frozen[name])
    kind, held = owner.passed[name], builder.extract_value(value, list(owner.passed).index(name))
    return impl_ret_untracked(context, builder, kind, _borrowed(context, builder, kind, held))


@intrinsic
def self_of(_: Any, owner: Any, values: Any) -> Any:
    """A `Self` of that type, from a tuple of the values that are passed."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        made = context.get_constant_undef(owner.instance_type)
        for index, kind in enumerate(owner.instance_type.passed.values()):
            value = builder.extract_value(arguments[1], index)
            made = builder.insert_value(
                made, context.cast(builder, value, values[index], kind), index
            )
        return made

    return owner.instance_type(owner, values), build


def setter_of(name: str) -> Any:
    """An intrinsic that copies a `Self` with another number for that member, if it has one."""

    @intrinsic
    def with_value(_: Any, owner: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if name not in owner.passed:
                return arguments[0]
            return builder.insert_value(*arguments, list(owner.passed).index(name))

        return owner(owner, types.float64), build

    return with_value


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """The same array, without a reference count. Its owner must outlive it."""
    return array(array), lambda context, builder, _, given: _borrowed(
        context, builder, array, *given
    )


@intrinsic
def read_only(_: Any, array: Any) -> Any:
    """A borrowed array, as one that cannot be changed."""
    return array.copy(readonly=True)(array), lambda context, builder, _, given: given[0]
