"""The peak of the load sensitivity."""

from .sensitivity import LoopPeak


class LoadSensitivity(LoopPeak):
    """The peak of S G, from the load d to y. The arguments are those of `Sensitivity`."""

    _path = "d", "y"
