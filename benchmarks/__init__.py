"""Speed as a ratio to a peer that is measured in the same run. Start it with `make bench`."""
