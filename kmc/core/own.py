"""What lattice rules and processes share: a user's own code, and a user's own start."""

import builtins
import dis
import inspect
import linecache
import random
import re
import reprlib
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import EnumType
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kmc.core.fields import is_built_in
from kmc.core.history import INITIAL
from kmc.errors import InputError

# Reads a user's functions: which helpers they call, and which constants they read.
#
# It reads bytecode, since that is what runs: a source file may be missing, or edited since it was
# imported. All that it finds goes into the model's fingerprint.
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_MISSING = object()

Dotted = tuple[str, ...]


def place_in(file: str, line: int) -> str:
    """The file's name, and the number and text of that line."""
    text, place = linecache.getline(file, line).strip(), f"{Path(file).name}, line {line}"
    return f"{place}: {text}" if text else place


def place_of(function: Any, line: int | None = None) -> str:
    """The file, number and text of a line, by default the function's first."""
    if (code := getattr(function, "__code__", None)) is None:
        return "in compiled code"
    return place_in(code.co_filename, line or code.co_firstlineno)


def file_of(function: Any) -> str | None:
    return getattr(getattr(function, "__code__", None), "co_filename", None)


def last_line_in(file: str | None, error: BaseException) -> int | None:
    """The last line of that file that the error passed through."""
    frames = list(traceback.walk_tb(error.__traceback__))
    return next((line for frame, line in frames[::-1] if frame.f_code.co_filename == file), None)


@cache
def installed_folders() -> tuple[str, ...]:
    """Where this Python keeps its own modules, and the packages that were installed."""
    own = map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib"))
    paths = [*own, *site.getsitepackages(), site.getusersitepackages()]
    return tuple({str(Path(path).resolve()) for path in paths})


def _is_library(module_name: str, own_package: str) -> bool:
    package = module_name.partition(".")[0]
    if package == own_package:
        return False
    if package in sys.stdlib_module_names or package in ("kmc", "analysis"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    return bool(file) and any(map(Path(str(file)).resolve().is_relative_to, installed_folders()))


def contents_of(value: Any) -> Iterator[Any]:
    """A value as arrays and plain values, which a digest can take."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield from (value.dtype.str, value.real, value.imag if value.dtype.kind == "c" else None)
    elif isinstance(value, np.ndarray | tuple | list | dict):
        yield type(value).__name__, len(value), getattr(value, "_fields", None)
        for each in value.items() if isinstance(value, dict) else value:
            yield from contents_of(each)
    elif isinstance(value, set | frozenset | EnumType):
        yield sorted(map(repr, value))
    elif isinstance(value, Routine):
        yield from contents_of(value.function)
    elif isinstance(value, CodeType):
        yield value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
        for step in dis.get_instructions(value):
            yield step.opname, step.argrepr if step.opname == "BINARY_OP" else ""
            yield from contents_of(step.argval)
    elif isinstance(function := inspect.unwrap(value) if callable(value) else value, FunctionType):
        yield from contents_of((function.__code__, function.__defaults__, function.__kwdefaults__))
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield _ADDRESS.sub("", repr(value))


@dataclass(eq=False)
class Routine:
    """One of a user's functions, with what it reads as that stood when it was looked at."""

    function: FunctionType
    # Globals and the variables of its closure, by their dotted names. A helper is a Routine.
    outside: dict[Dotted, Any] = field(default_factory=dict)
    of_self: set[str] = field(default_factory=set)  # the attributes that it reads on `self`
    attributes: dict[str, int] = field(default_factory=dict)  # on anything, each with a line
    hands_on_self: bool = False

    def refusal(self, deed: str, line: int | None, remedy: str) -> InputError:
        place = place_of(self.function, line)
        return InputError(f"{self.function.__qualname__} {deed} ({place}). {remedy}")

    def contents(self) -> Iterator[Any]:
        return contents_of((self.function, *self.outside.values()))


def _steps_of(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the comprehensions and functions inside it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _steps_of(inner)


def _variables_loaded(step: dis.Instruction) -> tuple[str, ...]:
    """From Python 3.13 on, one instruction may load two."""
    if not re.search("LOAD_(FAST|DEREF)", step.opname):
        return ()
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def _is_stray_randomness(value: Any) -> bool:
    """Whether it is a generator that outlives a call, or leads to one."""
    is_shared = any(value is each for each in (random, np.random, np.random.ranf, np.random.sample))
    return is_shared or isinstance(getattr(value, "__self__", value), _GENERATORS)


class Reader:
    """Follows some methods of a model to all that they reach: its `methods` and its other
    `members`, by name, and the `routines` of every function on the way."""

    def __init__(self, model: Any, *names: str, into_properties: bool = True) -> None:
        self._into_properties = into_properties
        self._model, self._package = model, type(model).__module__.partition(".")[0]
        self.methods: dict[str, Routine] = {}
        self.members: dict[str, Routine | None] = {}  # with a property's code, or a function's
        self.routines: dict[FunctionType, Routine] = {}
        self.reads_temperature = False
        self._asked: set[str] = set()
        wanted = set(names)
        while wanted:
            for name in sorted(wanted):
                self._follow(name)
            self._asked |= wanted
            wanted = self._names_read() - self._asked

    def _names_read(self) -> set[str]:
        """Once `self` is handed on, any attribute may be one of its own."""
        every = self.routines.values()
        if any(routine.hands_on_self for routine in every):
            return {name for routine in every for name in routine.attributes}
        return {name for routine in every for name in routine.of_self}

    def _follow(self, name: str) -> None:
        cls = type(self._model)
        owner = next((base for base in cls.__mro__ if name in vars(base)), None)
        if name in cls.model_fields or name in cls.__private_attributes__:
            self.members[name] = self._helper(getattr(self._model, name, None))
        elif owner is None:
            self.reads_temperature |= name == "T"
        elif not is_built_in(owner) and not owner.__module__.startswith(("pydantic", "builtins")):
            member = vars(owner)[name]
            if isinstance(member, FunctionType):
                self.methods[name] = self._read(member, is_method=True)
            elif isinstance(member, property | cached_property):
                getter: Any = member.fget if isinstance(member, property) else member.func
                is_read = self._into_properties
                self.members[name] = (
                    self._read(getter, is_method=True) if is_read else Routine(getter)
                )
            else:
                self.members[name] = self._helper(getattr(member, "__func__", member))

    def _helper(self, value: Any) -> Routine | None:
        """Its code, if it is a function of the user's, with or without Numba's decorator."""
        function = getattr(value, "py_func", value) if callable(value) else None
        if not isinstance(function, FunctionType):
            return None
        if function is value and _is_library(str(function.__module__), self._package):
            return None
        return self._read(function, is_method=False)

    def _read(self, function: FunctionType, *, is_method: bool) -> Routine:
        if function in self.routines:
            return self.routines[function]
        routine = self.routines[function] = Routine(function)
        code, steps = function.__code__, list(_steps_of(function.__code__))
        own = code.co_varnames[0] if is_method and code.co_argcount else None
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        for index, step in enumerate(steps):
            line, then = step.positions and step.positions.lineno, list[str]()
            while steps[min(index + len(then) + 1, len(steps) - 1)].opname in _ATTRIBUTES:
                then.append(steps[index + len(then) + 1].argval)
            if step.opname in _ATTRIBUTES:
                routine.attributes.setdefault(step.argval, line or code.co_firstlineno)
            elif step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                self._note(routine, [step.argval, *then], function.__globals__[step.argval], line)
            elif step.opname == "LOAD_DEREF" and step.argval in cells:
                self._note(routine, [step.argval, *then], cells[step.argval].cell_contents, line)
            elif own in (loaded := _variables_loaded(step)):
                routine.of_self.update(then[:1] if loaded[-1] == own else ())
                routine.hands_on_self |= not then or own in loaded[:-1]
        return routine

    def _is_users_namespace(self, value: Any) -> bool:
        if isinstance(value, ModuleType):
            return not _is_library(value.__name__, self._package)
        is_class = isinstance(value, type) and not isinstance(value, EnumType)
        return is_class and not _is_library(value.__module__, self._package)

    def _note(self, routine: Routine, names: list[str], value: Any, line: int | None) -> None:
        """Of a dotted name, as much as leads through the user's own modules and classes."""
        length = 1
        while length < len(names) and self._is_users_namespace(value):
            if (inner := getattr(value, names[length], _MISSING)) is _MISSING:
                break
            value, length = inner, length + 1
        last = value
        for name in names[length:]:
            last = getattr(last, name, None) if isinstance(last, ModuleType) else last
        if _is_stray_randomness(last):
            raise routine.refusal(
                f"takes random numbers from {'.'.join(names)}, which no seed would repeat",
                line,
                "Take them from the rng that initial and jump are given",
            )
        kept = value.copy() if isinstance(value, np.ndarray) else value
        routine.outside[tuple(names[:length])] = self._helper(value) or kept

    def contents(self) -> Iterator[Any]:
        """The code and the constants, without the values of the model's members."""
        for routine in self.routines.values():
            yield from routine.contents()


def rebuilt(routine: Routine, stand_in: Callable[[Any], Any]) -> FunctionType:
    """The function with a stand-in for each helper and constant that was read outside it."""
    function, scope = routine.function, ModuleType("scope")
    for dotted, value in sorted(routine.outside.items(), key=lambda item: -len(item[0])):
        holder = scope
        for name in dotted[:-1]:
            holder = vars(holder).setdefault(name, ModuleType(name))
        vars(holder).setdefault(dotted[-1], stand_in(value))
    code = function.__code__
    names = vars(scope) | {"__name__": function.__module__, "__builtins__": builtins}
    cells = tuple(
        type(cell)(names[name]) if name in names else cell
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    copy = FunctionType(code, names, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__, copy.__qualname__ = function.__kwdefaults__, function.__qualname__
    return copy


_CALL_WORK, _NUMBER_WORK = 5000.0, 10.0
_TRIES = 4  # seeds, with each of which `initial` is called twice


def require_initial(start: str | None) -> None:
    """Refuses a history's `start` unless it names the model's own."""
    if start is None:
        raise InputError(
            "this model's stationary state cannot be drawn directly; begin with "
            f'start = "{INITIAL}", and a first stage in which it settles'
        )
    if start.strip().lower() != INITIAL:
        raise InputError(f'protocol.start = {start!r} is unknown; this model has only "{INITIAL}"')


def _given(configuration: NDArray[Any], rng: Any) -> NDArray[Any]:
    return configuration


class OwnStart:
    """Draws configurations. `understand` turns what `initial` returns into one, or raises a
    ValueError whose text says what it should return. `check` may raise one for a batch of them."""

    def __init__(
        self,
        initial: Callable[[Any], Any],
        understand: Callable[[Any], NDArray[Any]],
        check: Callable[[NDArray[Any]], None] | None = None,
    ) -> None:
        self._initial, self._understand, self._check = initial, understand, check

    @classmethod
    def always(cls, configuration: NDArray[Any]) -> Self:
        return cls(partial(_given, configuration), np.asarray)

    def _refusal(self, deed: str, remedy: str, line: int | None = None) -> InputError:
        name = getattr(self._initial, "__qualname__", INITIAL)
        return InputError(f"{name} {deed} ({place_of(self._initial, line)}). {remedy}")

    def _one(self, source: np.random.Generator) -> NDArray[Any]:
        try:
            given = self._initial(source)
        except (Exception, SystemExit) as error:
            line = last_line_in(file_of(self._initial), error)
            raise self._refusal(f"raises {error!r}", "Mend that line", line) from error
        try:
            return self._understand(given)
        except ValueError as remedy:
            shown = f"an array of shape {given.shape}" if isinstance(given, np.ndarray) else None
            raise self._refusal(f"returns {shown or reprlib.repr(given)}", str(remedy)) from None

    def _checked(self, states: NDArray[Any]) -> NDArray[Any]:
        try:
            if self._check:
                self._check(states)
        except ValueError as remedy:
            raise self._refusal("returns a forbidden configuration", str(remedy)) from None
        return states

    @cached_property
    def _tried(self) -> tuple[NDArray[Any], bool]:
        """The configuration of the first seed, and whether any random number was drawn."""
        found, draws = [], False
        for seed in range(_TRIES):
            source = np.random.default_rng(seed)
            unused, first = source.bit_generator.state, self._one(source).copy()
            draws |= source.bit_generator.state != unused
            draws |= bool(getattr(source.bit_generator.seed_seq, "n_children_spawned", 0))
            if not np.array_equal(first, self._one(np.random.default_rng(seed)), equal_nan=True):
                raise self._refusal(
                    "gives different states for the same rng",
                    "Take every random number from that rng, so that a seed repeats the run",
                )
            found.append(first)
        return self._checked(found[0][None])[0], draws

    @property
    def example(self) -> NDArray[Any]:
        """One configuration, always the same."""
        return self._tried[0]

    @property
    def is_random(self) -> bool:
        return self._tried[1]

    @property
    def work(self) -> float:
        """Of one draw, in events of the two-level system."""
        return _CALL_WORK + _NUMBER_WORK * self.example.size if self.is_random else 0.0

    def __call__(self, source: np.random.Generator, count: int) -> NDArray[Any]:
        example = self.example
        states = np.repeat(example[None], count, axis=0)
        for number in range(count if self.is_random else 0):
            state = self._one(source)
            if state.shape != example.shape or state.dtype != example.dtype:
                raise self._refusal(
                    f"returns {example.dtype} of shape {example.shape}, and then {state.dtype} of "
                    f"shape {state.shape}",
                    "Keep to one shape and type, and mark unused places with a value such as -1",
                )
            states[number] = state
        return self._checked(states) if self.is_random else states
