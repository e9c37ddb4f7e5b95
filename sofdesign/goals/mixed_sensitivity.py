"""The mixed sensitivity."""

from .hinf import Hinf
from .signals import Weight, around, processes


class MixedSensitivity(Hinf):
    """The peak of ``[w1 S; w2 C S; w3 T]``, as in ``control.mixsyn``.

    Parameters
    ----------
    process : Process or list of them
    w1, w2, w3 : number, matrix or python-control system, optional
        None leaves that row out. Their poles are not the loop's.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 0]))
    >>> round(sof.synthesize(sof.MixedSensitivity(process, w1=control.tf(1, [1, 0]), w3=1), gain_bound=1).value, 2)
    1.41
    """

    _lifted_alone = True

    def __init__(self, process: object, w1: object = None, w2: object = None, w3: object = None) -> None:
        rows = {"e": ("w1", w1), "u": ("w2", w2), "y": ("w3", w3)}
        weights = {signal: Weight.of(*named) for signal, named in rows.items() if named[1] is not None}
        if not weights:
            raise ValueError("MixedSensitivity needs a weight; give w1, w2 or w3")
        self._weights = tuple(weights.values())
        self._select(plants := processes("MixedSensitivity", process), around(plants), list(weights))

    def _details(self) -> list[str]:
        return []
