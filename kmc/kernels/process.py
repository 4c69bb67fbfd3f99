"""The loop of a process: wait at its `rate`, and then call its `jump`.

In a ramp the rate changes during a wait, so jumps are thinned (Lewis and Shedler). No formula for
the rate is known here. Its bound over a short span comes from its values at the span's two ends.
Each walker's spans begin at random, so together they look at the whole ramp. A peak that any of
them finds ends the call, which must be repeated with shorter spans.
"""

from collections.abc import Callable, Mapping
from itertools import count
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.imputils import impl_ret_untracked
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED
from kmc.kernels.lanes import peek
from kmc.kernels.rng import keep_words, rng_from

# The `self` of a process's compiled code.
#
# It is passed by value, so its numbers stay in registers, and no method can change them. Its arrays
# are borrowed from Python, so threads do not contend for their reference counts.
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


BAD_RATE, BAD_QUANTITY, PEAKED_RATE = -2, -3, -4  # what the loop returns, beside STOPPED
HIGHEST_RATE = 1e150
_NO_JUMP = 1e-9  # in a whole ramp: a rate that gives fewer has no peak that matters
_MOST_PROPOSALS = 4.0  # expected in a span over which the rate more than doubles
_BETWEEN_LOOKS = 2**8 - 1  # turns of the loop, between two looks at the limit

INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# The loop itself allocates nothing, so it can do without reference counts.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class Course(NamedTuple):
    """What the loop is asked for."""

    duration: float
    first: float  # the value of what a ramp moves
    last: float
    spans: int  # in a ramp, at least
    margin: float  # of a bound, over the higher of two different rates
    marks: NDArray[np.float64]  # closed by +inf
    wanted: NDArray[np.int64]  # the numbers of the quantities to record
    column: int  # where their record begins
    most_jumps: int  # a walker that has made so many stops where the next one would happen


class Trace(NamedTuple):
    """Where the loop has got to. That is enough to repeat a walker's way to a fault."""

    numbers: NDArray[Any]  # [walker, place]: a flat view of the states
    words: NDArray[np.int64]  # of the generator, as the present walker began
    before: NDArray[Any]  # its state then
    jumps: NDArray[np.int64]  # one cell: how many it has made
    moving: NDArray[np.float64]  # one cell: in a ramp, the value that was last used
    rates: NDArray[np.float64]  # [walker]: the last one


def _quantity_among(quantities: list[Any]) -> Any:
    """A compiled function that gives the quantity of a number."""
    *earlier, last = quantities
    own = len(earlier)
    others: Any = _quantity_among(earlier) if earlier else None

    def quantity(process: Any, state: Any, number: int) -> Any:
        if number == own:
            return np.float64(last(process, state))
        return others(process, state, number)

    def only(process: Any, state: Any, number: int) -> Any:
        return np.float64(last(process, state))

    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(quantity if earlier else only)


def loop_of(owner: Self, quantities: list[str], moving: str | None) -> Callable[..., int]:
    """The loop for that type of process, in which a ramp moves the member named `moving`. It
    carries states[walker] through a course in place, fills record[walker, mark, quantity], and
    returns the number of jumps, or a negative code."""
    quantity = _quantity_among([owner.methods[name] for name in quantities])
    ramps, with_value = moving is not None, setter_of(moving or "")

    @numba.njit(**_OPTIONS | INLINED)
    def at(process: Any, course: Course, trace: Trace, time: float) -> Any:
        if not ramps:
            return process
        share = min(time / course.duration, 1.0)
        trace.moving[0] = value = course.first * (1 - share) + course.last * share
        return with_value(process, value)

    @numba.njit(**_OPTIONS | INLINED)
    def rate_at(process: Any, course: Course, trace: Trace, state: Any, time: float) -> Any:
        return np.float64(at(process, course, trace, time).rate(read_only(state)))

    @numba.njit(nogil=True, **_OPTIONS)
    def loop(
        values: Any, states: Any, course: Course, record: Any, trace: Trace, limit: Any
    ) -> int:
        process, rng, states = self_of(owner, values), rng_from(trace.words), borrowed(states)
        events = turns = 0
        for walker in range(len(states)):
            keep_words(rng, trace.words)
            for place in range(len(trace.before)):
                trace.before[place] = trace.numbers[walker, place]
            state, time, mark, jumps = borrowed(states[walker]), 0.0, 0, 0
            next_mark, trace.jumps[0], rate = course.marks[0], 0, 0.0
            usual_span, is_proposed = course.duration / course.spans, True
            span = usual_span * (1 - rng.random()) if ramps else 0.0
            while True:
                turns += 1
                if not turns & _BETWEEN_LOOKS and events + jumps > peek(limit):
                    return STOPPED
                if is_proposed:  # or else the last span's end gave it
                    rate = rate_at(process, course, trace, state, time)
                if not 0 <= rate <= HIGHEST_RATE:
                    return BAD_RATE
                bound, later, end, is_proposed = rate, rate, course.duration, True
                while ramps:  # find a span with a bound that wastes few proposals
                    end = min(max(time + span, np.nextafter(time, np.inf)), course.duration)
                    later = rate_at(process, course, trace, state, end)
                    if not 0 <= later <= HIGHEST_RATE:
                        return BAD_RATE
                    if later > course.margin * rate and later * course.duration > _NO_JUMP:
                        beyond = rate_at(process, course, trace, state, end + span)
                        if later > course.margin * beyond:
                            at(process, course, trace, end)  # which notes the place
                            return PEAKED_RATE
                    if later <= 2 * rate or later * span <= _MOST_PROPOSALS:
                        bound = rate if later == rate else course.margin * max(rate, later)
                        span = usual_span
                        break
                    span /= 2
                time += rng.standard_exponential() / abs(bound)
                if ramps and time > end and end < course.duration:
                    time, is_proposed = end, False  # waits have no memory, so begin anew there

                while next_mark < time:
                    then = at(process, course, trace, next_mark)
                    for index in range(len(course.wanted)):
                        value = quantity(then, read_only(state), course.wanted[index])
                        if not np.isfinite(value):
                            return BAD_QUANTITY
                        record[walker, course.column + mark, index] = value
                    mark += 1
                    next_mark = course.marks[mark]
                if time > course.duration:
                    break

                now = at(process, course, trace, time)
                if ramps:
                    if not is_proposed:
                        rate = later
                        continue
                    rate = np.float64(now.rate(read_only(state)))
                    if not 0 <= rate <= bound * (1 + 1e-12):
                        return PEAKED_RATE if rate > bound else BAD_RATE
                    if rate < bound and rng.random() * bound >= rate:
                        continue
                if jumps == course.most_jumps:
                    break
                now.jump(state, rng)
                jumps += 1
                trace.jumps[0] = jumps
            events, trace.rates[walker] = events + jumps, rate
        keep_words(rng, trace.words)
        return events

    return loop  # type: ignore[no-any-return]
