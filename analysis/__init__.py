"""The Kovacs experiment: runs, theory, statistics and reports.

The names in __init__.pyi and in `analysis.theory` are public. Everything else may change.
"""

import lazy_loader

from kmc import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
