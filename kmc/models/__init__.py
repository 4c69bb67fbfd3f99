"""The systems that can be simulated. Each lives in one file."""
