"""Lattice models that are written as a rule: a site's energy, and the moves that it proposes."""
