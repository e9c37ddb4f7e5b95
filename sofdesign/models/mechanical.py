"""Mechanical and electromechanical plants, linearised about an equilibrium, in SI units."""

import numpy as np

from ..plant.plant import Plant
from ._parts import not_negative, positive, regulator

GRAVITY = 9.81  # m/s^2


def two_mass_spring(*, mass1: float = 1.0, mass2: float = 1.0, stiffness: float = 1.0) -> Plant:
    """Two masses on a frictionless track, joined by a spring.

    The states are both positions, and then both velocities. u is a force on the first mass, and y that mass's
    position and velocity. w is a force on the second mass, and z is its position followed by u.

    Parameters
    ----------
    mass1, mass2 : float
        In kg.
    stiffness : float
        In N/m.

    Examples
    --------
    >>> two_mass_spring(stiffness=2)
    Plant('two_mass_spring', nx=4, nu=1, ny=2, nw=1, nz=2)
    """
    positive(mass1=mass1, mass2=mass2, stiffness=stiffness)
    a, b = stiffness / mass1, stiffness / mass2
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-a, a, 0, 0], [b, -b, 0, 0]]
    x = np.eye(4)
    return regulator("two_mass_spring", A, x[2] / mass1, x[[0, 2]], load=x[3] / mass2, error=x[1], effort=1)


def cart_pendulum(*, cart_mass: float = 1.0, bob_mass: float = 0.2, length: float = 0.5) -> Plant:
    """A point mass balanced upright on a light rod, hinged on a cart. It is unstable.

    The states are the cart's position, the rod's angle, and their rates; y is all four. u is a force on the cart.
    w is a horizontal force on the bob, and z is the position and the angle followed by 0.1 u.

    Parameters
    ----------
    cart_mass, bob_mass : float
        In kg.
    length : float
        Of the rod, in m.

    Examples
    --------
    >>> cart_pendulum(length=1)
    Plant('cart_pendulum', nx=4, nu=1, ny=4, nw=1, nz=3)
    """
    positive(cart_mass=cart_mass, bob_mass=bob_mass, length=length)
    ratio = bob_mass / cart_mass
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, -ratio * GRAVITY, 0, 0], [0, (1 + ratio) * GRAVITY / length, 0, 0]]
    x = np.eye(4)
    B = (x[2] - x[3] / length) / cart_mass
    return regulator("cart_pendulum", A, B, x, load=x[3] / (bob_mass * length), error=x[:2], effort=0.1)


def gantry_crane(*, trolley_mass: float = 10.0, load_mass: float = 5.0, length: float = 2.0) -> Plant:
    """A load that swings on a cable under a trolley.

    The states are the trolley's position, the cable's angle, and their rates. u is a force on the trolley, and y the
    position, the angle and the trolley's velocity. w is wind on the load, and z is the load's position followed by
    0.1 u.

    Parameters
    ----------
    trolley_mass, load_mass : float
        In kg.
    length : float
        Of the cable, in m.

    Examples
    --------
    >>> gantry_crane(load_mass=20)
    Plant('gantry_crane', nx=4, nu=1, ny=3, nw=1, nz=2)
    """
    positive(trolley_mass=trolley_mass, load_mass=load_mass, length=length)
    ratio = load_mass / trolley_mass
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, ratio * GRAVITY, 0, 0], [0, -(1 + ratio) * GRAVITY / length, 0, 0]]
    x = np.eye(4)
    B, wind = (x[2] - x[3] / length) / trolley_mass, x[3] / (load_mass * length)
    return regulator("gantry_crane", A, B, x[:3], load=wind, error=x[0] + length * x[1], effort=0.1)


def ball_and_beam(*, ball_mass: float = 0.1, inertia: float = 0.05, friction: float = 0.5) -> Plant:
    """A small solid ball that rolls near the pivot of a beam. It is unstable.

    The states are the ball's position, the beam's tilt, positive where the ball rolls forward, and their rates. u is a
    torque on the beam, and y the position, the tilt and the ball's velocity. w is a torque too, and z is the ball's
    position followed by 0.5 u.

    Parameters
    ----------
    ball_mass : float
        In kg.
    inertia, friction : float
        Of the beam, in kg m^2 and N m s. The friction is viscous.

    Examples
    --------
    >>> ball_and_beam(friction=0)
    Plant('ball_and_beam', nx=4, nu=1, ny=3, nw=1, nz=2)
    """
    positive(ball_mass=ball_mass, inertia=inertia)
    not_negative(friction=friction)
    rolling = 5 / 7 * GRAVITY  # a solid sphere puts 2/7 of its energy into spin
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, rolling, 0, 0], [ball_mass * GRAVITY / inertia, 0, 0, -friction / inertia]]
    x = np.eye(4)
    return regulator("ball_and_beam", A, x[3] / inertia, x[:3], load=x[3] / inertia, error=x[0], effort=0.5)


def quarter_car(
    *,
    body_mass: float = 300.0,
    wheel_mass: float = 40.0,
    stiffness: float = 16e3,
    damping: float = 1e3,
    tyre_stiffness: float = 160e3,
) -> Plant:
    """One corner of a car with an active suspension.

    The states are the suspension's extension, the tyre's extension, and the upward velocities of body and wheel.
    u is a force in kN that pushes body and wheel apart, and y the suspension's extension and the body's velocity.
    w is the road's upward velocity, and z is the body's velocity and ten times the tyre's extension, followed by
    0.2 u.

    Parameters
    ----------
    body_mass, wheel_mass : float
        In kg.
    stiffness, damping : float
        Of the suspension, in N/m and N s/m.
    tyre_stiffness : float
        In N/m.

    Examples
    --------
    >>> quarter_car(body_mass=400)
    Plant('quarter_car', nx=4, nu=1, ny=2, nw=1, nz=3)
    """
    positive(body_mass=body_mass, wheel_mass=wheel_mass, stiffness=stiffness, tyre_stiffness=tyre_stiffness)
    not_negative(damping=damping)
    x = np.eye(4)
    strut = -stiffness * x[0] - damping * (x[2] - x[3])
    A = [x[2] - x[3], x[3], strut / body_mass, (-strut - tyre_stiffness * x[1]) / wheel_mass]
    B = 1e3 * (x[2] / body_mass - x[3] / wheel_mass)
    return regulator("quarter_car", A, B, x[[0, 2]], load=-x[1], error=[x[2], 10 * x[1]], effort=0.2)


def satellite_orbit(*, orbit_rate: float = 1.0) -> Plant:
    """A satellite's drift in the plane of a circular orbit, by the Hill-Clohessy-Wiltshire equations.

    The states are the radial and along-track offsets, and their rates. u is the acceleration by thrusters in both
    directions, and y both offsets and the along-track rate. w is a disturbing acceleration in both directions, and z is
    the offsets followed by u.

    Parameters
    ----------
    orbit_rate : float
        In radians per unit of time.

    Examples
    --------
    >>> satellite_orbit()
    Plant('satellite_orbit', nx=4, nu=2, ny=3, nw=2, nz=4)
    """
    positive(orbit_rate=orbit_rate)
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * orbit_rate**2, 0, 0, 2 * orbit_rate], [0, 0, -2 * orbit_rate, 0]]
    x = np.eye(4)
    return regulator("satellite_orbit", A, x[:, 2:], x[[0, 1, 3]], load=x[:, 2:], error=x[:2], effort=1)


def dc_motor(
    *,
    inertia: float = 0.01,
    friction: float = 0.01,
    torque_constant: float = 0.1,
    resistance: float = 1.0,
    inductance: float = 0.05,
) -> Plant:
    """A permanent-magnet motor as a position servo.

    The states are the shaft's angle, its speed and the current. u is the voltage, and y the angle and the current.
    w is a load torque, and z is the angle followed by 0.1 u.

    Parameters
    ----------
    inertia, friction : float
        Of the shaft, in kg m^2 and N m s.
    torque_constant : float
        In N m/A.
    resistance, inductance : float
        Of the winding, in ohm and H.

    Examples
    --------
    >>> dc_motor(inertia=0.02)
    Plant('dc_motor', nx=3, nu=1, ny=2, nw=1, nz=2)
    """
    positive(inertia=inertia, torque_constant=torque_constant, resistance=resistance, inductance=inductance)
    not_negative(friction=friction)
    x = np.eye(3)
    torque, voltage = torque_constant * x[2] - friction * x[1], -torque_constant * x[1] - resistance * x[2]
    A = [x[1], torque / inertia, voltage / inductance]
    return regulator("dc_motor", A, x[2] / inductance, x[[0, 2]], load=-x[1] / inertia, error=x[0], effort=0.1)


def magnetic_levitation(
    *, mass: float = 0.05, gap: float = 0.02, current: float = 1.0, resistance: float = 10.0, inductance: float = 0.1
) -> Plant:
    """A steel ball that hangs under a coil. It is unstable.

    The magnet pulls in proportion to ``(current / gap)**2``. The states are the changes in the gap, its rate and
    the current. u is the change in voltage, and y the gap and its rate. w is a downward force, and z is the gap
    followed by 0.001 u.

    Parameters
    ----------
    mass : float
        Of the ball, in kg.
    gap, current : float
        At rest, in m and A.
    resistance, inductance : float
        Of the coil, in ohm and H.

    Examples
    --------
    >>> magnetic_levitation(gap=0.01)
    Plant('magnetic_levitation', nx=3, nu=1, ny=2, nw=1, nz=2)
    """
    positive(mass=mass, gap=gap, current=current, resistance=resistance, inductance=inductance)
    A = [[0, 1, 0], [2 * GRAVITY / gap, 0, -2 * GRAVITY / current], [0, 0, -resistance / inductance]]
    x = np.eye(3)
    return regulator("magnetic_levitation", A, x[2] / inductance, x[:2], load=x[1] / mass, error=x[0], effort=1e-3)
