"""From an estimator to merged sums: blocks, where they run, and when to stop."""
