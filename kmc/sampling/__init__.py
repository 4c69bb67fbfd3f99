"""From trajectories to merged sums: estimators, blocks, where they run, and when to stop."""
