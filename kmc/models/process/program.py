"""A process's code and data, as they stood when it was first used."""

import hashlib
import inspect
from collections.abc import Iterator
from functools import cached_property
from numbers import Number
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from kmc.core.fields import digest_of_contents, is_built_in, without_caches
from kmc.core.history import ANY_TEMPERATURE
from kmc.core.own import OwnStart, Reader, contents_of, file_of, last_line_in, place_of
from kmc.errors import InputError

MAX_STATE = 1_000_000  # numbers
SIGNATURES = {"initial": "self, rng", "rate": "self, state", "jump": "self, state, rng"}
_UNCHECKED = {"flat": "ravel()", "ctypes": "the array itself"}  # Numba checks no bounds on these


def _parameters(function: FunctionType) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def quantities_of(cls: type) -> list[str]:
    """The public methods that take only the state: the energy, and then the others in the order of
    their first definition. Refuses a class that lacks a part."""
    own = (base for base in reversed(cls.__mro__) if not is_built_in(base))
    defined = (name for base in own if base is not BaseModel for name in vars(base))
    members = {name: inspect.getattr_static(cls, name) for name in defined}
    methods = {name: each for name, each in members.items() if isinstance(each, FunctionType)}
    expected = SIGNATURES | ({"energy": "self, state"} if "energy" in methods else {})
    for name, signature in expected.items():
        if name not in methods:
            raise InputError(f"{cls.__name__} has no {name}; add def {name}({signature})")
        if len(_parameters(methods[name])) != signature.count(","):
            raise InputError(
                f"{cls.__name__}.{name} has the wrong arguments ({place_of(methods[name])}). "
                f"Write def {name}({signature})"
            )
    of_the_state = ["state"], _parameters(methods["rate"])
    names = [
        name
        for name, method in methods.items()
        if name[0] != "_" and name not in expected and _parameters(method) in of_the_state
    ]
    if not (names := ["energy", *names] if "energy" in methods else names):
        raise InputError(f"{cls.__name__} has nothing to measure; add def energy(self, state)")
    return names


def _as_state(given: Any) -> NDArray[Any]:
    remedy = "Return a NumPy array of numbers, as np.zeros(10) or np.array([x]) is"
    try:
        state = np.asarray(given)
    except ValueError:
        raise ValueError(remedy) from None
    if state.dtype.char not in "?bhilqBHILQfdFD" or not state.ndim or not state.size:
        raise ValueError(remedy)
    if state.size > MAX_STATE:
        raise ValueError(f"A state may hold {MAX_STATE:,} numbers; make the system smaller")
    return state if state.dtype.isnative else state.astype(state.dtype.newbyteorder("="))


def as_compiled_code_reads(value: Any) -> Any:
    """Lists of numbers become arrays, and no array can be changed."""
    if isinstance(value, list):
        try:
            value = np.array(value) if np.array(value).dtype.kind in "biufc" else tuple(value)
        except ValueError:  # its rows differ in length
            return value
    if isinstance(value, np.ndarray):
        value = np.array(value, order="C")
        value.flags.writeable = False
    return value


def is_passed(value: Any) -> bool:
    """Whether a member can change from call to call. Any other is compiled in."""
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return is_array or isinstance(value, Number | np.bool_)


def _is_precompiled(value: Any) -> bool:
    """By numba.vectorize or its like. That froze its globals, and may draw random numbers."""
    value = getattr(value, "__func__", value)
    is_numbas = type(value).__module__.startswith("numba") and not isinstance(
        value, numba.types.Type
    )
    return is_numbas and callable(value) and not hasattr(value, "py_func")


def exact_digest(contents: Iterator[Any]) -> str:
    digest = hashlib.sha256()
    for each in contents:
        is_array = isinstance(each, np.ndarray)
        digest.update(
            repr(each.shape).encode() + each.tobytes() if is_array else repr(each).encode()
        )
    return digest.hexdigest()


class Program:
    def __init__(self, process: Any) -> None:
        self._process, self.name = process, type(process).__name__
        self.quantities = quantities_of(type(process))
        self.reader = Reader(process, "rate", "jump", *self.quantities, into_properties=False)
        self._initial = Reader(process, "initial")
        self._derived = Reader(process, *self._properties)
        self._starts: dict[float, OwnStart] = {}
        self._members: dict[float, dict[str, Any]] = {}
        self.protocols_T = ANY_TEMPERATURE  # one that it is run at, once that is known
        for name, routine in self.reader.members.items():
            if routine and isinstance(inspect.getattr_static(process, name, None), classmethod):
                raise routine.refusal("is a classmethod", None, "Make it an ordinary method")
        for routine in self.reader.routines.values():
            read = {".".join(names): value for names, value in routine.outside.items()}
            read |= {
                f"self.{name}": inspect.getattr_static(process, name, 0) for name in routine.of_self
            }
            for name in (name for name, value in read.items() if _is_precompiled(value)):
                deed = f"calls {name}, whose code cannot be read"
                remedy = "Make that a plain function, or use numba.njit"
                raise routine.refusal(deed, None, remedy)
            for name in sorted(_UNCHECKED.keys() & routine.attributes.keys() - routine.of_self):
                deed = f"uses .{name}, whose indices cannot be checked"
                raise routine.refusal(deed, routine.attributes[name], f"Use {_UNCHECKED[name]}")

    @property
    def reads_temperature(self) -> bool:
        return any(each.reads_temperature for each in (self.reader, self._initial, self._derived))

    @cached_property
    def usual_T(self) -> float:
        """For what needs a temperature, and does not depend on which."""
        try:
            self.members(ANY_TEMPERATURE)
            self.start(ANY_TEMPERATURE).example  # noqa: B018 (this calls `initial`)
        except InputError:
            return self.protocols_T
        return ANY_TEMPERATURE

    def derives_from(self, member: str) -> bool:
        """Whether a property that compiled code uses reads that field, or T."""
        return self._derived.reads_temperature if member == "T" else member in self._derived.members

    def _held(self, T: float) -> Any:
        """A fresh copy of the process, on which plain Python can read `self.T`."""
        held = without_caches(self._process)
        vars(held)["T"] = T
        return held

    def start(self, T: float) -> OwnStart:
        T = T if self._initial.reads_temperature else ANY_TEMPERATURE
        if T not in self._starts:
            self._starts[T] = OwnStart(self._held(T).initial, _as_state)
        return self._starts[T]

    @cached_property
    def _properties(self) -> list[str]:
        cls = type(self._process)
        kinds = {name: inspect.getattr_static(cls, name, None) for name in self.reader.members}
        return [
            name for name, kind in kinds.items() if isinstance(kind, property | cached_property)
        ]

    def _value_of(self, held: Any, name: str) -> Any:
        routine = self.reader.members[name]
        try:
            value = getattr(held, name)
        except Exception as error:
            if routine is None:
                raise InputError(f"{self.name}.{name} has no value; give it one") from error
            line = last_line_in(file_of(routine.function), error)
            raise routine.refusal(f"raises {error!r}", line, "Mend that line") from error
        is_function = routine is not None and name not in self._properties
        return routine if is_function else as_compiled_code_reads(value)

    def _evaluated(self, T: float) -> dict[str, Any]:
        held, twin = self._held(T), self._held(T)
        members = {name: self._value_of(held, name) for name in sorted(self.reader.members)}
        for name in self._properties:
            both = members[name], self._value_of(twin, name)
            if len({exact_digest(contents_of(value)) for value in both}) > 1:
                raise self.reader.members[name].refusal(  # type: ignore[union-attr]
                    "is another each time",
                    None,
                    "Give its generator a seed, as in np.random.default_rng(self.seed)",
                )
        return members

    def members(self, T: float) -> dict[str, Any]:
        """The values that compiled code reads on `self`. A function is a `Routine`."""
        key = T if self._derived.reads_temperature else ANY_TEMPERATURE
        if key not in self._members:
            self._members[key] = self._evaluated(key)
        return self._members[key] | ({"T": T} if self.reader.reads_temperature else {})

    def plain_members(self, T: float) -> dict[str, Any]:
        """The same as plain Python reads them, with lists as they are."""
        held, members = self._held(T), self.members(T)
        given = {name: getattr(held, name) for name in members}
        return members | {name: each for name, each in given.items() if isinstance(each, list)}

    def inputs_of(self, quantity: str, T: float) -> str:
        """A digest of what that quantity reads beside the state."""
        reader, members = Reader(self._process, quantity, into_properties=False), self.members(T)
        names = [*sorted(reader.members), *(["T"] if reader.reads_temperature else [])]
        return exact_digest(contents_of({name: members[name] for name in names}))

    @cached_property
    def digest(self) -> str:
        """Of all the code, its constants, and what it makes of the fields."""
        held = self._held(self.usual_T)
        of_initial = {n: getattr(held, n) for n, code in self._initial.members.items() if not code}
        return digest_of_contents(
            [
                self.quantities,
                *self.reader.contents(),
                *self._initial.contents(),
                *self._derived.contents(),
                *contents_of(self.members(self.usual_T)),
                *contents_of(of_initial),
                *contents_of(self.start(self.usual_T).example),
            ]
        )

    def compiled_in(self, T: float) -> str:
        """A digest of all that the compiler takes, but for the types of what is passed."""
        frozen = {name: each for name, each in self.members(T).items() if not is_passed(each)}
        return self._code_digest + exact_digest(contents_of(frozen))

    @cached_property
    def _code_digest(self) -> str:
        places = [place_of(function) for function in self.reader.routines]
        names = self.name, self.quantities, list(self.reader.methods), places
        return exact_digest(iter([names, *self.reader.contents()]))
