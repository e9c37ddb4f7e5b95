"""Static and fixed-order output feedback design, u = +K y.

Only the names in ``__init__.pyi``, and those that `solver`, `compleib` and `models` export, are public. They load
on first use, so that importing the package, and the command line's help, stay fast.
"""

import lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
