"""The peak of the complementary sensitivity."""

from .sensitivity import LoopPeak


class ComplementarySensitivity(LoopPeak):
    """The peak of T = G C S, from r to y. The arguments are those of `Sensitivity`."""

    _path = "r", "y"
