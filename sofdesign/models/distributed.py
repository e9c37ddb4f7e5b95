"""Plants that come at any size, with sparse matrices."""

import math

import numpy as np
import scipy

from .._base import whole_number
from ..plant.plant import Matrix, Plant
from ._parts import not_negative, positive, regulator

Patch = tuple[float, float, float, float]  # left, right, bottom and top, on the unit square
_HEATERS = ((0.2, 0.4, 0.2, 0.5), (0.6, 0.8, 0.5, 0.8))
_SENSORS = ((0.25, 0.35, 0.35, 0.45), (0.65, 0.75, 0.5, 0.6), (0.45, 0.55, 0.7, 0.8))
_LOAD = (0.6, 0.9, 0.1, 0.4)
_PLATE = (0.0, 1.0, 0.0, 1.0)


def _averages(side: int, *patches: Patch) -> Matrix:
    """Return a row for each patch that averages the cells over it. A cell counts by its overlap."""
    edges = np.linspace(0, 1, side + 1)

    def along(low: float, high: float) -> Matrix:
        return scipy.sparse.csr_array(np.diff(edges.clip(low, high))[None] / (high - low))

    return scipy.sparse.vstack([scipy.sparse.kron(along(*p[2:]), along(*p[:2]), "csr") for p in patches], "csr")


def heat_flow(n: int = 100, *, diffusivity: float = 0.1, reaction: float = 2.5) -> Plant:
    """A unit square plate that makes heat faster than its cold edges remove it. A, B and C are sparse.

    The temperature obeys ``dT/dt = diffusivity * Laplacian(T) + reaction * T + sources``, with T = 0 on the edges,
    and is discretised by finite volumes. As the grid is refined the poles tend to
    ``reaction - diffusivity * pi**2 * (i**2 + j**2)``; by default one is unstable, near 0.526.

    u is the heat put into two patches, and y the mean temperature of three others. w is a heat load on a further
    patch, and z is the plate's mean temperature followed by 0.1 u. The patches do not move with the grid.

    Parameters
    ----------
    n : int
        The number of states, rounded to the nearest square.
    diffusivity : float
        In m^2/s.
    reaction : float
        The rate of self-heating, in 1/s.

    Examples
    --------
    >>> heat_flow(4000).nx
    3969
    """
    side = round(math.sqrt(whole_number("n", n, 4)))
    positive(diffusivity=diffusivity)
    not_negative(reaction=reaction)
    centre = np.full(side, -2.0)
    centre[[0, -1]] = -3  # the edge is half a cell away
    line = scipy.sparse.diags_array([np.ones(side - 1), centre, np.ones(side - 1)], offsets=(-1, 0, 1))
    cells = side**2
    return regulator(
        f"heat_flow:{cells}",
        diffusivity * cells * scipy.sparse.kronsum(line, line, "csr") + reaction * scipy.sparse.eye_array(cells),
        cells * _averages(side, *_HEATERS).T,
        _averages(side, *_SENSORS),
        load=cells * _averages(side, _LOAD).T,
        error=_averages(side, _PLATE),
        effort=0.1,
    )


def flexible_beam(
    n: int = 10, *, length: float = 3.0, rigidity: float = 1.0, density: float = 1.0, damping: float = 0.005
) -> Plant:
    """A lightly damped Euler-Bernoulli beam, pinned at both ends. A is sparse.

    Mode k has the shape ``sin(k pi s / length)`` and the frequency ``(k pi / length)**2 * sqrt(rigidity / density)``.
    The states are each mode's amplitude times its frequency, and then the modes' rates.

    u is a force at 0.37 of the length, and y the deflection and velocity there. w is a force at 0.7 of the length,
    and z is the deflection at the middle followed by 0.5 u.

    Parameters
    ----------
    n : int
        The number of states, two for each mode; an odd number is rounded down.
    length, rigidity, density : float
        In m; the product EI in N m^2; and the mass per length in kg/m.
    damping : float
        The damping ratio of every mode.

    Examples
    --------
    >>> flexible_beam()
    Plant('flexible_beam:10', nx=10, nu=1, ny=2, nw=1, nz=2)
    """
    modes = whole_number("n", n, 2) // 2
    positive(length=length, rigidity=rigidity, density=density)
    not_negative(damping=damping)
    waves, zero = np.pi * np.arange(1, modes + 1), np.zeros(modes)
    frequency = (waves / length) ** 2 * math.sqrt(rigidity / density)
    actuator, load, middle = math.sqrt(2 / (density * length)) * np.sin(np.outer((0.37, 0.7, 0.5), waves))
    omega = scipy.sparse.diags_array(frequency)
    return regulator(
        f"flexible_beam:{2 * modes}",
        scipy.sparse.block_array([[None, omega], [-omega, -2 * damping * omega]]),
        np.r_[zero, actuator],
        [np.r_[actuator / frequency, zero], np.r_[zero, actuator]],
        load=np.r_[zero, load],
        error=np.r_[middle / frequency, zero],
        effort=0.5,
    )


def mass_chain(n: int = 8, *, mass: float = 1.0, stiffness: float = 1.0, damping: float = 0.01) -> Plant:
    """Equal masses in a row, joined by springs and dampers, with the first tied to a wall. A is sparse.

    The states are the positions, and then the velocities. u is a force on the last mass, and y that mass's position
    and velocity. w is a force on the first mass, and z is the mean position followed by 0.5 u.

    Parameters
    ----------
    n : int
        The number of states, two for each mass; an odd number is rounded down.
    mass, stiffness, damping : float
        Of each link, in kg, N/m and N s/m.

    Examples
    --------
    >>> mass_chain(20)
    Plant('mass_chain:20', nx=20, nu=1, ny=2, nw=1, nz=2)
    """
    count = whole_number("n", n, 2) // 2
    positive(mass=mass, stiffness=stiffness)
    not_negative(damping=damping)
    identity, zero = scipy.sparse.eye_array(count), np.zeros(count)
    stretch = identity - scipy.sparse.eye_array(count, k=-1)
    coupling = -(stretch.T @ stretch) / mass
    first, last = np.eye(1, count)[0], np.eye(1, count, count - 1)[0]
    return regulator(
        f"mass_chain:{2 * count}",
        scipy.sparse.block_array([[None, identity], [stiffness * coupling, damping * coupling]]),
        np.r_[zero, last / mass],
        [np.r_[last, zero], np.r_[zero, last]],
        load=np.r_[zero, first / mass],
        error=np.r_[np.full(count, 1 / count), zero],
        effort=0.5,
    )
