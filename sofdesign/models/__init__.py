"""Plants derived from physics."""

from .distributed import heat_flow

__all__ = ["heat_flow"]
