"""Questions that take many solutions or runs to answer.

A study is one module here, which defines its result and computes it. The module of the same name
in `presentation` shows it.
"""
