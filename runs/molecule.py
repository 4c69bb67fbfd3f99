"""A model of one's own: kovacs run runs/molecule.toml --models runs/molecule.py"""

from typing import ClassVar

import numpy as np

import kmc

LENGTHS = np.array([0.0, 4.0, 10.0])  # folded, half open and unfolded
ENERGIES = np.array([0.0, 3.0, 9.0])  # without a force
SADDLES, SADDLE_LENGTHS = np.array([6.0, 13.0]), np.array([2.0, 7.0])


class Molecule(kmc.Settings, kmc.Chain):
    """A molecule that unfolds in two steps. A force lowers each energy by force × length."""

    kind: ClassVar[str] = "molecule"
    force: float = 0.0

    @property
    def level_energies(self):
        return ENERGIES - self.force * LENGTHS

    @property
    def observables(self):
        return {"extension": LENGTHS}

    def transitions(self, T):
        tops, E = SADDLES - self.force * SADDLE_LENGTHS, self.level_energies
        return np.diag(np.exp((E[:-1] - tops) / T), 1) + np.diag(np.exp((E[1:] - tops) / T), -1)
