"""The engine: models, histories and Gillespie simulation.

The names in __init__.pyi are public. Everything in the sub-packages may change.
"""

import lazy_loader

__version__ = "0.10.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
