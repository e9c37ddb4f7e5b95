"""The peak of the control sensitivity."""

from .sensitivity import LoopPeak


class ControlSensitivity(LoopPeak):
    """The peak of C S, from r or sensor noise to u.

    Parameters
    ----------
    process : Process or list of them
    weight, band : optional
        As for `Sensitivity`.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 1]))
    >>> design = sof.synthesize(sof.Abscissa(process), sof.ControlSensitivity(process) <= 4)
    >>> round(design.K.item(), 2)
    4.0
    """

    _path = "r", "u"
