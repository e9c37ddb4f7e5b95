"""Each enclosure holds the value that flint computes, and no test on a box excludes a gain in it."""

import operator

import control
import flint
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign._base import Deadline
from sofdesign.analysis.region import edges
from sofdesign.goals.request import request
from sofdesign.proofs.enclosures.balls import Ball
from sofdesign.proofs.enclosures.boxes import Boxes
from sofdesign.proofs.enclosures.gains import Gains
from sofdesign.proofs.enclosures.lifted import LiftedTest
from sofdesign.proofs.enclosures.outcome import RangeTest
from sofdesign.proofs.enclosures.poles import PoleTest
from sofdesign.proofs.enclosures.polynomial import Polynomial
from sofdesign.proofs.enclosures.pulled import Pulled
from sofdesign.proofs.enclosures.response import Enclosed
from sofdesign.proofs.enclosures.signs import SignTest
from sofdesign.search.criteria import Centres
from sofdesign.synthesis.settings import Settings

SEEDS = st.integers(0, 10**6)
STRUCTURES = [
    (1, 1, None),
    (1, 2, None),
    (3, 1, None),
    (2, 2, None),
    (2, 2, [[np.nan, 0.2], [0, np.nan]]),
    (2, 2, [[np.nan, np.nan], [0, np.nan]]),
    (3, 3, "diagonal"),
    (1, 1, sof.PID(Tf=0.1)),
    (2, 1, sof.PID(Kd=0)),
    (2, 2, sof.PID(Kp=np.diag([np.nan] * 2), Ki=np.diag([np.nan] * 2), Kd=0)),
]


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), flint.ctx.workprec(300):
        yield


def precise(array):
    return flint.acb_mat(np.atleast_2d(array).astype(complex).tolist())


def holds(ball, exact):
    pairs = zip(ball.mid.ravel().tolist(), ball.radius.ravel().tolist(), exact, strict=True)
    return not any(abs(value - mid) > radius for mid, radius, value in pairs)


def wild(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) * 10 ** rng.uniform(-9, 9, shape)


@given(SEEDS, st.sampled_from([operator.add, operator.sub, operator.mul, operator.truediv]), st.sampled_from([0, 0.3]))
def test_an_operation_on_balls_holds_its_result_on_their_rims(seed, operation, spread):
    rng = np.random.default_rng(seed)
    x, y = wild(rng, 2, 50)
    rims = [
        [
            flint.acb(mid) * (1 + spread * flint.acb(turn).exp_pi_i())
            for mid, turn in zip(z, rng.uniform(-1, 1, 50), strict=True)
        ]
        for z in (x, y)
    ]
    assert holds(operation(Ball.of(x, spread * (1 + 1e-15)), Ball.of(y, spread * (1 + 1e-15))), map(operation, *rims))


@given(SEEDS)
def test_products_and_solutions_of_matrices_are_held(seed):
    rng = np.random.default_rng(seed)
    A, B = scipy.linalg.hilbert(8) + 1e-9j * rng.standard_normal((8, 8)), wild(rng, 8, 2)
    solved = Ball.of(A).solve(Ball.of(B))
    assert holds(solved, precise(A).solve(precise(B)).entries())
    assert (solved.radius < 1e-2 * np.abs(solved.mid).max(axis=0)).all()
    assert holds(Ball.of(A) @ solved.mid, (precise(A) * precise(solved.mid)).entries())


def test_underflow_is_covered_and_zero_stays_exact():
    product = Ball.of([1e-200, 0.0]) * Ball.of([1e-200, 3.0])
    assert product.most[0] > 0
    assert product.most[1] == 0


@given(SEEDS, st.sampled_from(["plain", "stiff", "integrators", "defective"]), st.sampled_from([1.0, 1e-4, 1e-9]))
@settings(max_examples=40)
def test_response_and_determinant_are_held_near_poles_too(seed, kind, nearness):
    rng, n = np.random.default_rng(seed), 7
    system = rng.standard_normal((n + 2, n + 2))
    A, turn = system[:n, :n], np.linalg.qr(rng.standard_normal((n, n)))[0]
    if kind == "stiff":
        A *= 10 ** rng.uniform(-4, 4, (n, 1))
    elif kind != "plain":
        A[:, :3] = np.eye(n, 3, 1)
        A[:] = turn @ A @ turn.T if kind == "defective" else A
    points = np.linalg.eigvals(A) + nearness * np.exp(1j * rng.uniform(0, 6, n))
    enclosed = Enclosed(Ball.of(system), n)
    response, logs = enclosed(Ball.of(points)), enclosed.log_determinant(Ball.of(points))
    for i, point in enumerate(points):
        pencil = precise(np.eye(n)) * flint.acb(point) - precise(A)
        exact = precise(system[n:, :n]) * pencil.solve(precise(system[:n, n:])) + precise(system[n:, n:])
        assert holds(response[i], exact.entries())
        assert holds(logs[[i]], [abs(pencil.det()).log()])
    assert nearness < 1 or np.median(response.radius / np.abs(response.mid)) < 1e-6


def posed(seed, shape, dt, feedthrough, n=3):
    """Return a random plant, and the gains of a structure on it."""
    nu, ny, structure = shape
    plant = truth.planted(seed, n, nu, ny, dt, K=np.zeros((nu, ny)), feedthrough=feedthrough, noisy=bool(dt))
    structure = np.where(np.eye(nu), np.nan, 0) if isinstance(structure, str) else structure
    task = Settings(structure=structure, gain_bound=30).task(request(None, sof.Poles(plant), None, 0))
    return plant, Gains(task.controller, np.random.default_rng(seed).uniform(-0.1, 0.1, task.controller.size))


def some_boxes(gains, rng, count=24):
    """Return boxes of many sizes, half of them among small gains, and some gains in each."""
    whole = Boxes.covering(gains)
    boxes = whole[rng.integers(len(whole), size=count) * (np.arange(count) % 2)]
    lengths = boxes.high - boxes.low
    middles = np.where(np.arange(count)[:, None] % 2, boxes.low + rng.random(lengths.shape) * lengths, 0.0)
    middles += rng.standard_normal(lengths.shape) * 0.1 * (np.arange(count)[:, None] % 2 == 0)
    radii = np.minimum(lengths, 1) * 10 ** rng.uniform(-4, 0, (count, 1))
    low, high = (np.clip(middles + side * radii, boxes.low, boxes.high) for side in (-1, 1))
    boxes = Boxes(gains, boxes.reach, low, high, boxes.far, boxes.depth)
    places = np.clip(rng.uniform(-0.5, 1.5, (count, 5, low.shape[1])), 0, 1)
    samples = boxes.at(low[:, None] + places * (high - low)[:, None])
    return boxes, gains.controller.offset + np.tensordot(samples, gains.controller.directions, 1)


def lower_bounds(test, plant, boxes, level):
    poles = Centres(Pulled(plant, boxes.gains)).poles(boxes.centres, Deadline(np.inf))
    return test(boxes, poles, level, np.full(len(boxes), np.nan + 0j), Deadline(np.inf)).lower


@given(SEEDS, st.sampled_from(STRUCTURES), st.sampled_from([0, 0.1]), st.booleans(), st.sampled_from([3, 3, 45]))
@settings(max_examples=16)
def test_no_box_with_an_allowed_gain_is_ruled_out_for_its_poles(seed, shape, dt, feedthrough, n):
    plant, gains = posed(seed, shape, dt, feedthrough, n)
    boxes, samples = some_boxes(gains, np.random.default_rng(seed))
    poles, loop = np.array([[truth.poles(plant, K) for K in each] for each in samples]), Pulled(plant, gains)
    discards, polynomial = 0, Polynomial(loop)
    for edge in [*edges(sof.Region(), dt), *edges(sof.Region(0.3, 0.5, 4.0), dt)]:
        least, proved = edge.excess(poles).max(axis=2).min(axis=1), lower_bounds(PoleTest(loop, edge), plant, boxes, 0)
        signs = lower_bounds(SignTest(polynomial, [edge]), plant, boxes, 0)
        lifted = np.concatenate([lower_bounds(LiftedTest(polynomial, edge), plant, boxes[[i]], 0) for i in range(6)])
        assert (least[(proved > 0) | (signs > 0)] > 0).all() and (least[:6][lifted > 0] > 0).all()
        discards += (proved > 0).sum()
    worst = (np.abs(poles) if dt else poles.real).max(axis=2).min(axis=1)
    for test in sof.Abscissa(plant)._box_tests(plant, gains):
        assert not (lower_bounds(test, plant, boxes, np.quantile(worst, 0.2)) > worst).any()
    assert discards


@given(SEEDS, st.sampled_from(STRUCTURES), st.sampled_from([0, 0.1]), st.booleans(), st.sampled_from(["hinf", "h2"]))
def test_no_stable_gain_in_a_box_beats_its_bound_on_a_norm(seed, shape, dt, feedthrough, norm):
    plant, gains = posed(seed, shape, dt, feedthrough)
    boxes, samples = some_boxes(gains, np.random.default_rng(seed))
    measure, goal = getattr(truth, norm), {"hinf": sof.Hinf, "h2": sof.H2}[norm](plant)
    least = np.array([min(measure(plant, K) if truth.is_stable(plant, K) else np.inf for K in Ks) for Ks in samples])
    for test in goal._box_tests(plant, gains):
        for level in np.r_[1.0, least[least < np.inf][:3] * 0.99]:
            assert not (lower_bounds(test, plant, boxes, level) > least * (1 + 1e-7)).any()


@given(SEEDS, st.sampled_from(STRUCTURES))
def test_every_allowed_gain_is_in_a_first_box_that_keeps_it(seed, shape):
    rng, (plant, gains) = np.random.default_rng(seed), posed(seed, shape, 0, False)
    boxes, count = Boxes.covering(gains), gains.controller.size
    for p in rng.choice([-30, 30], (20, count)) * np.minimum(10 ** rng.uniform(-3, 1, (20, count)), 1):
        at = np.tile(p, (len(boxes), 1))
        for row, i in np.argwhere(boxes.far):
            h = boxes.far[row, i] / p[i]
            at[row, next(group for group in gains.groups if i in group)] *= h
            at[row, i] = h
            if gains.square:
                at[row, 3 - i] = p[3 - i] - p[i ^ 1] * p[i ^ 2] / p[i]
        room = 1e-12 * np.abs(at)
        inside = ((boxes.low - room <= at) & (at <= boxes.high + room)).all(axis=1)
        points = Boxes(gains, boxes.reach, at - room, at + room, boxes.far, boxes.depth)[inside]
        assert points.centres == pytest.approx(np.tile(p, (len(points), 1)))
        assert (lower_bounds(RangeTest(), plant, points, 0) <= 0).any()


@given(SEEDS)
def test_a_box_is_unstable_under_the_true_delay_where_its_test_says_so(seed):
    """A lag 1 / (s + 1) with a delay of 1 is stable for gains from -1 to 2.2618."""
    process = sof.Process(control.tf(1, [1, 1]), delay=1)
    gains = Gains(Settings(gain_bound=30).task(request(None, sof.Poles(process), None, 0)).controller, np.zeros(1))
    middles = np.random.default_rng(seed).choice([-1, 2.261826334], (50, 1)) + np.linspace(-0.3, 0.3, 50)[:, None] ** 3
    boxes = Boxes(gains, np.full(1, np.inf), middles - 1e-5, middles + 1e-5, 0 * middles, 0 * middles)
    ruled_out = lower_bounds(PoleTest(Pulled(process, gains), edges(sof.Region(), 0)[0]), process, boxes, 0) > 0
    beyond = np.maximum(-1 - middles, middles - 2.261826334)[:, 0]
    assert (beyond[ruled_out] > 1e-5).all()
    assert ruled_out[beyond > 1e-3].all()


@pytest.mark.parametrize(("bound", "ruled_out"), [(0.99, True), (1.01, False)])
def test_the_lifted_relaxation_is_tight_on_a_wide_box(bound, ruled_out):
    """The loop of 1 / (s^4 + 2 s^3 + 3 s^2 + 2 s + 3) is stable for gains from 1 to 3."""
    plant = sof.Plant.from_system(control.tf(1, [1, 2, 3, 2, 3]))
    task = Settings(gain_bound=bound).task(request(None, sof.Poles(plant), None, 0))
    gains = Gains(task.controller, np.zeros(1))
    test = LiftedTest(Polynomial(Pulled(plant, gains)), edges(sof.Region(), 0)[0])
    assert (lower_bounds(test, plant, Boxes.covering(gains), 0) > 0).tolist() == [ruled_out]
