"""The parts that a model has. Each is one small interface, and general code asks only these."""
