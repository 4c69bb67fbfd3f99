"""A cache that travels light."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """A function that remembers its latest values. It is pickled empty, since a worker gets what it
    needs with its job."""

    def __init__(self, make: Callable[..., Value], most: int) -> None:
        self._given, self.get = (make, most), lru_cache(most)(make)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given
