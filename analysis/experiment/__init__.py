"""One run, from a study to a stored result."""
