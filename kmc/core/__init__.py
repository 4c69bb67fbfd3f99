"""Protocols, conditions, and the interfaces through which general code sees a model."""
