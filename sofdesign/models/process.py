"""Process plants, linearised about a steady state."""

import numpy as np

from ..plant.plant import Plant
from ._parts import not_negative, positive, regulator


def coupled_tanks(*, area: float = 1.0, flow: float = 0.5, level1: float = 2.0, level2: float = 1.0) -> Plant:
    """Two tanks in series.

    By Torricelli's law the flow between the tanks grows with the root of the difference in level, and the outflow
    with the root of the second level. The states are the changes in level, and time is in minutes. u is the flow
    into the first tank, and y the second level. w is a flow into the second tank, and z is its level followed by
    0.5 u.

    Parameters
    ----------
    area : float
        Of each tank, in m^2.
    flow : float
        The steady flow, in m^3/min.
    level1, level2 : float
        The steady levels, in m.

    Examples
    --------
    >>> coupled_tanks(flow=1)
    Plant('coupled_tanks', nx=2, nu=1, ny=1, nw=1, nz=2)
    """
    positive(area=area, flow=flow, level1=level1, level2=level2)
    if level1 <= level2:
        raise ValueError(f"level1 must be above level2 for the water to flow, but they are {level1} and {level2}")
    between, out = flow / (2 * area * (level1 - level2)), flow / (2 * area * level2)
    A = [[-between, between], [between, -between - out]]
    x = np.eye(2)
    return regulator("coupled_tanks", A, x[0] / area, x[1], load=x[1] / area, error=x[1], effort=0.5)


def stirred_reactor(*, conversion: float = 0.5, heat_release: float = 8.0, cooling: float = 0.3) -> Plant:
    """A stirred tank with an exothermic first-order reaction, by default at an unstable steady state.

    With time in residence times, the conversion c and the scaled temperature T obey::

        dc/dt = -c + r,   dT/dt = w - T + heat_release * r + cooling * (u - T),   r = Da * (1 - c) * exp(T)

    where Da is such that `conversion` is steady. The states are the changes in c and T. u is the coolant's
    temperature, and y is T. w is the feed's temperature, and z is c followed by 0.1 u.

    Parameters
    ----------
    conversion : float
        The steady c, below 1.
    heat_release, cooling : float
        As in the equations.

    Examples
    --------
    >>> stirred_reactor(conversion=0.2)
    Plant('stirred_reactor', nx=2, nu=1, ny=1, nw=1, nz=2)
    """
    positive(conversion=conversion, cooling=cooling)
    not_negative(heat_release=heat_release)
    if conversion >= 1:
        raise ValueError(f"conversion is a fraction and must be below 1, not {conversion}")
    x = np.eye(2)
    rate = conversion * (x[1] - x[0] / (1 - conversion))
    A = [rate - x[0], heat_release * rate - (1 + cooling) * x[1]]
    return regulator("stirred_reactor", A, cooling * x[1], x[1], load=x[1], error=x[0], effort=0.1)
