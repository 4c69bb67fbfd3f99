"""Models whose disorder is a density, and not a list."""
