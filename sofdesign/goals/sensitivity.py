"""The peak of the sensitivity, and what the other sensitivities share with it."""

from .hinf import Hinf
from .signals import Band, around, processes


class LoopPeak(Hinf):
    _path: tuple[str, str]  # its input and its output
    _lifted_alone = True

    def __init__(self, process: object, *, weight: object = None, band: Band | None = None) -> None:
        plants, (source, output) = processes(type(self).__name__, process), self._path
        self._select(plants, around(plants) if source == "r" else source, output, weight, band)

    def _details(self) -> list[str]:
        return self._shaping()


class Sensitivity(LoopPeak):
    """The peak of S = inv(I + G C), from r to e; without a weight, Ms.

    Parameters
    ----------
    process : Process or list of them
    weight : number, matrix or python-control system, optional
        It multiplies the output, and may have integrators. Its poles are not the loop's.
    band : (low, high), optional
        The frequencies that count, in radians per unit of time.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process, s = sof.Process(control.tf(1, [1, 1]), delay=1), control.tf("s")
    >>> strongest = sof.LoadSensitivity(process, weight=1 / s)
    >>> design = sof.synthesize(strongest, sof.Sensitivity(process) <= 1.4, structure=sof.PID(Kd=0))
    >>> round(sof.verify(design).Ms, 3)
    1.4
    """

    _path = "r", "e"
