"""A cache of limited size."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The latest values that were asked for. It is pickled empty, since a worker gets what it needs
    with its job."""

    def __init__(self, most: int) -> None:
        self._most, self._values = most, OrderedDict[Hashable, Value]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._most,)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        value = self._values.pop(key, None)
        self._values[key] = value = make() if value is None else value
        if len(self._values) > self._most:
            self._values.popitem(last=False)
        return value

    def forget(self, key: Hashable) -> None:
        self._values.pop(key, None)
