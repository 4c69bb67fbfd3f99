"""The classes of own-rule, hard-core and antiferromagnet, as they were when those were stored."""

from math import inf

import kmc


class Flipping(kmc.Lattice):
    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]})

    def energy(self, at):
        return at[0] == at[1]


class Hasty(Flipping):
    """Built with rule = "glauber" and h = None, neither of which format 4 stored."""

    rule: str = "metropolis"
    h: float | None = 1.0
    cap: float = inf

    def energy(self, at):
        return min(-1.0 * (at[0] == at[1]) + (self.h or 0.3) * at[0], self.cap)


class HardCore(Flipping):
    def energy(self, at):
        return 1e14 * at[0] * at[1] - at[0]
