"""Ising spins with any couplings, and their parts."""

from functools import cached_property

from kmc.models.spins.bond_energy import BondEnergy
from kmc.models.spins.bond_equilibrium import BondEquilibrium
from kmc.models.spins.bond_kernels import BondKernels


class Coupled(BondEnergy):
    @cached_property
    def equilibrium_part(self) -> BondEquilibrium:
        return BondEquilibrium(self)

    @cached_property
    def kernel_part(self) -> BondKernels:
        return BondKernels(self, self.equilibrium_part)
