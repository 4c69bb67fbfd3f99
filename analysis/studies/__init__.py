"""Questions that take many solutions or runs to answer."""
