"""From sums to estimates, error bars and verdicts."""
