"""Any Markov process: a user's own state, rate and jump, compiled into one loop."""
