"""What a chain offers to the coarse-grained kernel."""

from collections.abc import Callable

from kmc.models.folding.graph import Graph
from kmc.models.folding.hierarchy import Hierarchy
from kmc.recent import Recent

_KEPT = 4  # two temperatures, each also at the resolution that tests it


class Foldings:
    """Keeps the latest hierarchies, since pilots ask for the same ones again and again."""

    def __init__(self, graph_at: Callable[[float], Graph]) -> None:
        self._kept = Recent(lambda T, exits: Hierarchy(graph_at(T), exits), _KEPT)

    def take(self, T: float, exits: int, scale: float) -> Hierarchy:
        """The hierarchy, folded up to that scale."""
        hierarchy = self._kept.get(T, exits)
        try:
            hierarchy.at(scale)
        except BaseException:  # an interruption or a refusal leaves it half folded
            self._kept.get.cache_clear()
            raise
        return hierarchy
