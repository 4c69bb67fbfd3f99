"""What can be measured on a ring or a graph, from its definition."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Spins:
    values: np.ndarray  # [state, site]: numbers, or labels
    ring: bool = True
    disordered: bool = False
    sign: int | None = 1  # of the order between neighbours; None if it has no length
    own: dict = field(default_factory=dict)

    @property
    def offered(self):
        spatial = ["correlation" if self.sign is None else "length"] * self.ring
        magnetic = ["magnetisation", "magnetisation_squared"] * (not self.disordered)
        return [*magnetic, "autocorrelation", *spatial, *self.own]

    @property
    def _are_labels(self):
        return self.values.dtype.kind == "U"

    def _products(self, a, b):
        return 1.0 * (a == b if self._are_labels else a * b)

    def _pairs(self):
        """[distance − 1, state, site]"""
        distances = range(1, self.values.shape[1] // 2 + 1)
        return np.array(
            [self._products(self.values, np.roll(self.values, r, 1)) for r in distances]
        )

    def _with_length(self, correlations):
        found = {f"correlation_{r}": each for r, each in enumerate(correlations, 1)}
        signs = (self.sign or 1) ** np.arange(1, len(correlations) + 1)
        return found | ({} if self.sign is None else {"length": 0.5 + signs @ correlations})

    def of_each_state(self):
        if self.disordered:  # the oracle's two samples stand for all others only up to a gauge
            return {}
        squared = self._products(self.values[:, None], self.values[..., None]).mean(axis=(1, 2))
        if self._are_labels:
            labels = np.unique(self.values)
            commonest = (self.values[..., None] == labels).mean(axis=1).max(axis=1)
            mean, squared = (
                (len(labels) * x - 1) / (len(labels) - 1) for x in (commonest, squared)
            )
        else:
            mean = self.values.mean(axis=1)
        spatial = self._with_length(self._pairs().mean(axis=2)) if self.ring else {}
        return {"magnetisation": mean, "magnetisation_squared": squared} | spatial | self.own

    def length_by_equality(self, energies):
        """[state], for a rule that happens to favour none of its values. It alternates if equal
        neighbours cost energy."""
        count, distances = len(np.unique(self.values)), range(1, self.values.shape[1] // 2 + 1)
        equal = np.array([(self.values == np.roll(self.values, r, 1)).mean(1) for r in distances])
        sign = -1 if np.cov(equal[0], energies)[0, 1] > 1e-12 * np.ptp(energies) else 1
        return 0.5 + sign ** np.array(distances) @ ((count * equal - 1) / (count - 1))

    def overlaps(self, system, states):
        """For states[part, state, time]. Two replicas of one part are independent."""
        means = np.einsum("rsi,pst->prit", self._pairs(), np.array(states, float))
        return self._with_length(np.tensordot(system.shares[:, 0], (means**2).mean(axis=2), 1))

    def autocorrelation(self, system, state, later):
        total = 0
        for site in self.values.T:
            for value in np.unique(site):
                total += system.mean(later(state * (site == value)), self._products(site, value))
        return np.array(total / self.values.shape[1], float)
