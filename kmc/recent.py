"""A cache of a few large things."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The latest values that were asked for. It is pickled empty, since a worker gets what it needs
    with its job."""

    def __init__(self, most: int) -> None:
        self._most, self._values = most, dict[Hashable, Value]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._most,)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        value = self._values.pop(key, None)
        value = make() if value is None else value
        self._values = dict([*self._values.items(), (key, value)][-self._most :])
        return value

    def forget(self, key: Hashable) -> None:
        self._values.pop(key, None)
