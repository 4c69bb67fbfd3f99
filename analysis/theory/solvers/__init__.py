"""Solutions of the master equation, each with an estimate of its own error."""
