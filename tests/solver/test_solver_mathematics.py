"""The numerical parts, each against a formula or a solver that shares no code with it."""

from itertools import pairwise

import numpy as np
import pytest
from qmi_examples import factored, known, planted, symmetric

from sofdesign._base import Deadline
from sofdesign.solver import solve
from sofdesign.solver.conic import convex
from sofdesign.solver.conic.clarabel_bridge import Clarabel
from sofdesign.solver.conic.cones import Lorentz, Orthant
from sofdesign.solver.conic.convex import solve_convex
from sofdesign.solver.conic.matrix_cones import Lifting, Semidefinite
from sofdesign.solver.lifting.relaxation import relax
from sofdesign.solver.malm import AugmentedLagrangian


@pytest.mark.parametrize("kind", ["semidefinite", "vector lifting", "matrix lifting"])
def test_schur_block_matches_the_dense_formula(kind):
    rng = np.random.default_rng(0)
    if kind == "semidefinite":
        cone = Semidefinite(np.eye(4), symmetric(rng, 5, 4), np.arange(5))
    else:
        cone = Lifting(rng.standard_normal((3, 4, 1 if kind == "vector lifting" else 2)), np.arange(3), 3)
    s, z = (root @ root.T + cone.identity for root in symmetric(rng, 2, cone.degree))
    frame = cone.frame(s, z)
    W = frame.R @ frame.R.T
    np.testing.assert_allclose(W @ s @ W, z, atol=1e-10)  # the Nesterov-Todd point
    G = [cone.linear(e) for e in np.eye(len(cone.columns))]
    np.testing.assert_allclose(frame.schur(cone), [[np.trace(W @ a @ W @ b) for b in G] for a in G], atol=1e-10)
    np.testing.assert_allclose(cone.adjoint(z), [np.vdot(a, z) for a in G], atol=1e-10)


@pytest.mark.parametrize("kind", [Orthant, Lorentz])
def test_vector_cones_scale_both_points_to_the_centre(kind):
    G = np.array([[1.0, 2, 0], [0, 3, 0], [-1, 1, 1]])
    s, z = np.array([3, 1, 2.0]), np.array([2, 0.5, 0.1])
    cone = kind(np.ones(3), G)
    frame = cone.frame(s, z)
    np.testing.assert_allclose(frame.to_dual(frame.to_frame(s)), z)
    np.testing.assert_allclose(frame.schur(cone), [frame.to_dual(frame.to_frame(g)) @ G for g in G.T])


@pytest.mark.parametrize("seed", range(8))
def test_newton_solver_matches_clarabel(seed, monkeypatch):
    problem = planted(seed)[0] if seed % 2 else factored(seed)
    ones = np.ones(len(problem.q))
    relaxation = relax(problem, ones, problem.upper, secants=True)
    program = relaxation.program
    monkeypatch.setattr(convex, "Clarabel", None)  # it must not take over
    ours = solve_convex(program, relaxation.point(0 * ones, 0.1), Deadline(60))
    assert ours.verdict == "optimal"
    oracle = Clarabel(program).solve(program.cost, Deadline(60))
    assert program.cost @ ours.v == pytest.approx(program.cost @ oracle.v, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_malm_gradient_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    method = AugmentedLagrangian(planted(seed)[0], Deadline(60))
    method.c = 3.0
    method.multipliers = [(draw + draw.T) for draw in (rng.standard_normal(m.shape) for m in method.multipliers)]
    x, h = rng.uniform(-2, 2, 4), 1e-6
    differences = [(method.lagrangian(x + h * e)[0] - method.lagrangian(x - h * e)[0]) / (2 * h) for e in np.eye(4)]
    np.testing.assert_allclose(method.lagrangian(x)[1], differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["two minima", "three minima", "bounded gain"])
def test_reference_obeys_theorem_2_and_the_published_schedule(name):
    history = solve(known(name)[0], method="reference").history
    lifted = slice(2) if name == "three minima" else slice(None)
    inner = [(a, b) for a, b in pairwise(history) if a.penalty == b.penalty]
    assert inner and history[0].penalty == pytest.approx(0.25)
    for a, b in inner:
        assert a.penalised - b.penalised >= a.penalty * np.sum((a.x - b.x)[lifted] ** 2) - 1e-6
    for a, b in pairwise(history):
        assert b.penalty / a.penalty in (1, pytest.approx(4 if a.lifting_gap > 0.1 else 1.4))
