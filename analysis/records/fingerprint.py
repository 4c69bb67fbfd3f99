"""What tells whether two runs simulated one model."""

from typing import NamedTuple, Self


class Fingerprint(NamedTuple):
    """It is stored as "outline:contents", and before format 5 as the outline alone."""

    # Of a built-in model, all that a result depends on. Of a user's class, its fields and its rule.
    outline: str
    # Of a user's class, all that a result depends on; empty for a built-in model, and None where
    # it was not stored.
    contents: str | None

    @classmethod
    def read(cls, text: str) -> Self:
        outline, colon, contents = text.partition(":")
        return cls(outline, contents if colon else None)

    def __str__(self) -> str:
        return self.outline if self.contents is None else f"{self.outline}:{self.contents}"

    def matches(self, other: Self) -> bool:
        """Whether both are of one model, by all that both know."""
        if self.contents is None or other.contents is None:
            return self.outline == other.outline
        if self.contents or other.contents:
            return self.contents == other.contents
        return self.outline == other.outline
