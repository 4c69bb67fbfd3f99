"""Two-state spins on a lattice or on any graph: one family, with two kernels."""
