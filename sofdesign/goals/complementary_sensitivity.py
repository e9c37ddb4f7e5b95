"""The peak of the complementary sensitivity."""

from .sensitivity import LoopPeak


class ComplementarySensitivity(LoopPeak):
    """The peak of T = G C S, from r to y.

    Parameters
    ----------
    process : Process or list of them
    weight, band : optional
        As for `Sensitivity`.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 1]))
    >>> design = sof.synthesize(sof.Abscissa(process), sof.ComplementarySensitivity(process) <= 0.75)
    >>> round(design.K.item(), 2)
    3.0
    """

    _path = "r", "y"
