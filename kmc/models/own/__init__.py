"""What lattice rules and processes share: a user's own code, and a user's own start."""
