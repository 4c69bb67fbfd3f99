"""Chains whose short-lived states are folded away, for the coarse-grained kernel."""
