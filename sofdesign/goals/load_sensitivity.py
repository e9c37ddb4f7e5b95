"""The peak of the load sensitivity."""

from .sensitivity import LoopPeak


class LoadSensitivity(LoopPeak):
    """The peak of S G, from the load d to y.

    Parameters
    ----------
    process : Process or list of them
    weight, band : optional
        As for `Sensitivity`.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 1]))
    >>> round(sof.synthesize(sof.LoadSensitivity(process), gain_bound=4).value, 3)  # 1 / (1 + K)
    0.2
    """

    _path = "d", "y"
