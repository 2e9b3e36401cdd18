"""Kalman-filter analysis of fNIRS and other brain signals, for MNE-Python.

The names in this namespace are the whole public interface. Each loads on first use, so that
importing the package costs next to nothing; ``__init__.pyi`` lists them.
"""

import lazy_loader as _lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
