"""The built-in models, against closed forms."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import sofdesign as sof
from sofdesign import models
from sofdesign.cli import main
from sofdesign.plant.plant import dense

g = 9.81


def poles(plant):
    return np.linalg.eigvals(dense(plant.A))


def response(plant, s):
    """From (u, w) to (y, z), without feedthrough."""
    B, C = np.hstack([dense(plant.B), dense(plant.B1)]), np.vstack([dense(plant.C), dense(plant.C1)])
    return C @ np.linalg.solve(s * np.eye(plant.nx) - dense(plant.A), B)


@pytest.mark.parametrize("name", models.names())
def test_each_is_documented_has_a_channel_and_can_be_stabilised(name):
    plant = models.load(name)
    assert plant.name.startswith(name) and getattr(models, name).__doc__
    assert plant.nw and np.linalg.matrix_rank(plant.D12) == plant.nu
    K = sof.stabilize(plant, method="direct").K
    assert np.linalg.eigvals(dense(plant.A) + dense(plant.B) @ K @ dense(plant.C)).real.max() < 0


def test_two_mass_spring():
    s, plant = 0.7j, models.two_mass_spring(mass1=2, mass2=3, stiffness=5)
    assert_allclose(response(plant, s)[2], np.array([5, 2 * s**2 + 5]) / (s**2 * (6 * s**2 + 25)))


@pytest.mark.parametrize(
    ("plant", "gravity"),
    [
        (models.cart_pendulum(cart_mass=2, bob_mass=3, length=0.7), -g),
        (models.gantry_crane(trolley_mass=2, load_mass=3, length=0.7), g),
    ],
)
def test_pendulums_obey_lagranges_equations(plant, gravity):
    s, m, length = 0.9j, 3, 0.7
    stiffness = s**2 * np.array([[2 + m, m * length], [m * length, m * length**2]]) + np.diag([0, m * gravity * length])
    assert_allclose(response(plant, s)[:2], np.linalg.solve(stiffness, [[1, 1], [0, length]]))


def test_ball_and_beam():
    s, plant = 2j, models.ball_and_beam(ball_mass=0.2, inertia=0.3, friction=0.4)
    assert_allclose(response(plant, s)[0, 0], 1 / ((0.3 * s**2 + 0.4 * s) * s**2 * 7 / (5 * g) - 0.2 * g))


def test_quarter_car():
    plant = models.quarter_car()
    assert_allclose(response(plant, 0)[:2], [[1e3 / 16e3, 0], [0, 1]], atol=1e-12)
    hop = 1j * np.sqrt(160e3 / 40)  # at the wheel's own frequency no force between body and wheel moves the body
    assert abs(response(plant, hop)[1, 0]) < 1e-12


def test_satellite_orbit():
    plant = models.satellite_orbit(orbit_rate=2)
    assert_allclose(np.poly(plant.A), [1, 0, 4, 0, 0], atol=1e-9)
    assert_allclose(plant.A @ [1, 0, 0, -3], [0, -3, 0, 0])  # a higher circular orbit falls behind at 1.5 n x


def test_dc_motor():
    s, plant = 3j, models.dc_motor(inertia=2, friction=3, torque_constant=5, resistance=7, inductance=11)
    assert_allclose(response(plant, s)[0, 0], 5 / (s * ((2 * s + 3) * (11 * s + 7) + 25)))


def test_magnetic_levitation():
    plant = models.magnetic_levitation(gap=0.03, current=2)
    assert_allclose(np.sort(poles(plant)), [-100, -np.sqrt(2 * g / 0.03), np.sqrt(2 * g / 0.03)])
    assert_allclose(response(plant, 0)[0, 0], 0.03 / (2 * 10))  # in balance the gap is proportional to the current


def test_coupled_tanks():
    plant = models.coupled_tanks(area=3, flow=0.4, level1=5, level2=2)
    assert_allclose(-np.linalg.solve(plant.A, plant.B).ravel(), [2 * 5 / 0.4, 2 * 2 / 0.4])  # levels go as flow^2


def test_stirred_reactor_is_the_derivative_of_its_equations():
    c, release, cooling = 0.6, 7, 0.5
    T = release * c / (1 + cooling)

    def rates(x):
        r = c / (1 - c) * (1 - x[0]) * np.exp(x[1] - T)
        return np.array([r - x[0], release * r - (1 + cooling) * x[1]])

    jacobian = np.transpose([rates([c, T] + 1e-20j * step).imag / 1e-20 for step in np.eye(2)])
    assert_allclose(models.stirred_reactor(conversion=c, heat_release=release, cooling=cooling).A, jacobian)


def test_mass_chain():
    plant = models.mass_chain(10, mass=2, stiffness=3, damping=0)
    assert_allclose(np.sort(poles(plant).imag)[5:], 2 * np.sqrt(1.5) * np.sin(np.arange(1, 10, 2) * np.pi / 22))
    assert_allclose(response(plant, 0)[0], [5 / 3, 1 / 3])


def test_flexible_beam():
    plant = models.flexible_beam(200, length=2, rigidity=3, density=5, damping=0.02)
    slowest = min(poles(plant), key=abs)
    assert_allclose([abs(slowest), -slowest.real / abs(slowest)], [(np.pi / 2) ** 2 * np.sqrt(3 / 5), 0.02])
    assert_allclose(response(plant, 0)[0, 0], 0.74**2 * 1.26**2 / (3 * 3 * 2), rtol=1e-5)  # a^2 b^2 / (3 EI L)


def test_heat_flow_converges_with_the_grid():
    errors = [poles(models.heat_flow(n)).real.max() - (2.5 - 0.2 * np.pi**2) for n in (100, 400)]
    assert_allclose(errors[0] / errors[1], 4, rtol=0.01)
    coarse, fine = (p.C @ scipy.sparse.linalg.spsolve(p.A, dense(p.B)) for p in map(models.heat_flow, (2000, 9000)))
    assert_allclose(coarse, fine, rtol=0.01)


@pytest.mark.parametrize("name", ["heat_flow", "flexible_beam", "mass_chain"])
def test_large_models_are_sparse(name):
    plant = models.load(f"{name}:40000")
    assert plant.nx == 40000 and plant.A.nnz <= 5 * plant.nx and scipy.sparse.issparse(plant.C1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.dc_motor(inertia=0), "inertia must be positive"),
        (lambda: models.mass_chain(damping=float("nan")), "damping must be"),
        (lambda: models.heat_flow(2.5), "whole number"),
        (lambda: models.heat_flow(1), "at least 4"),
        (lambda: models.coupled_tanks(level1=1), "above level2"),
        (lambda: models.load("load"), "choose from"),
        (lambda: models.load("dc_motor:4"), "fixed size"),
        (lambda: models.load("heat_flow:big"), "number of states"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_names_work_on_the_command_line(capsys):
    assert main(["verify", "mass_chain:6", "--gain", "0 -1"]) == 0
    assert main(["design", "dc_moter"]) == 2
    assert "Did you mean dc_motor?" in capsys.readouterr().err
