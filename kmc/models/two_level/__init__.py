"""Two-level systems, whose disorder is a list, a density or a table of defects."""
