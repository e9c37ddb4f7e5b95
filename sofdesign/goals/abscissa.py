"""The spectral abscissa."""

from functools import partial

from .._base import Array
from ..analysis.region import Disc, HalfPlane, abscissa
from ..plant.plant import Plant, as_plants
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.lifted import LiftedTest
from ..proofs.enclosures.outcome import AtLevel, BoxTest
from ..proofs.enclosures.poles import PoleTest
from ..proofs.enclosures.polynomial import Polynomial
from ..proofs.enclosures.pulled import Pulled
from ..proofs.enclosures.signs import SignTest
from .goal import Estimate, Goal, Site
from .measure import Measure
from .signals import modelled
from .stability import pole_excess


class Abscissa(Goal):
    """The largest real part of a closed-loop pole; in discrete time, the largest modulus.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(1, 1, 1)  # dx/dt = x + u
    >>> round(sof.synthesize(sof.Abscissa(plant), gain_bound=3).value, 3)
    -2.0
    """

    _subject = "poles"

    def __init__(self, plant: object) -> None:
        self.plants = modelled("Abscissa", as_plants(plant))

    def _measure(self, site: Site) -> Measure:
        return pole_excess(site, [Disc(0.0) if site.loop.discrete else HalfPlane()])

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        return Estimate(abscissa(poles, plant.dt))

    def _box_tests(self, plant: Plant, gains: Gains) -> list[BoxTest]:
        polynomial, discrete = Polynomial(Pulled(plant, gains)), bool(plant.dt)
        return [
            AtLevel(lambda edge: SignTest(polynomial, [edge]), discrete),
            PoleTest(polynomial.loop, Disc(0.0) if discrete else HalfPlane(), graded=True),
            AtLevel(partial(LiftedTest, polynomial), discrete),
        ]

    def _edge(self, limit: float, dt: float) -> HalfPlane | Disc:
        if dt and limit <= 0:
            raise ValueError(
                f"{self} <= {limit:g} is empty: in discrete time it bounds the spectral radius, which is positive"
            )
        return Disc(limit) if dt else HalfPlane(limit)
