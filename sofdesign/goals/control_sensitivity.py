"""The peak of the control sensitivity."""

from .sensitivity import LoopPeak


class ControlSensitivity(LoopPeak):
    """The peak of C S, from r or sensor noise to u. The arguments are those of `Sensitivity`."""

    _path = "r", "u"
