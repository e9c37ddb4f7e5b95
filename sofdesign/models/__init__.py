"""Plants derived from physics, each a function of its physical parameters, with a performance channel."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
