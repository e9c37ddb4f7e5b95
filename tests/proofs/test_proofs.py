import json
import re
from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.linalg
import truth
from flint import fmpq_poly
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import DOUBLE_INTEGRATOR, HE1, planted

import sofdesign as sof
from sofdesign._base import Deadline
from sofdesign.cli import main
from sofdesign.goals.request import request
from sofdesign.plant.loop import Loop
from sofdesign.plant.structures.pattern import Pattern
from sofdesign.proofs.bounds import h2_bound, hinf_bound
from sofdesign.proofs.certificate import certify
from sofdesign.proofs.exact import Boundary, hurwitz_minors
from sofdesign.proofs.fixed_modes import nearly_fixed
from sofdesign.proofs.impossibility import examine_box
from sofdesign.search.knowledge import Knowledge
from sofdesign.search.task import compile_task

seeds = st.integers(0, 10_000)
CHAIN = np.eye(3, k=1)


@given(st.lists(st.integers(1, 30), min_size=3, max_size=9))
def test_minors_are_those_of_the_hurwitz_matrix(ascending):
    n, padded = len(ascending) - 1, dict(enumerate(ascending[::-1]))
    H = np.array([[padded.get(2 * j - i + 1, 0) for j in range(n)] for i in range(n)])
    for order, minor in enumerate(hurwitz_minors(ascending), 1):
        assert minor == round(np.linalg.det(H[:order, :order]))


@given(st.lists(st.integers(-9, 9), min_size=2, max_size=7), st.booleans())
def test_exact_test_agrees_with_clear_roots(coefficients, discrete):
    coefficients = [*coefficients, 12]
    roots = np.roots(coefficients[::-1])
    excess = np.abs(roots).max() - 1 if discrete else roots.real.max()
    if abs(excess) > 1e-4:
        assert Boundary.of_stability(discrete).encloses(fmpq_poly(coefficients), len(roots)) == (excess < 0)


def test_exact_check_sees_what_rounding_hides():
    # A + B K C is computed as exactly 0 for both gains, but is really just off it, on either side.
    for b, k in [(0.1, -10.0), (0.3, -10 / 3), (0.7, -1 / 0.7)]:
        assert 1 + b * k == 0
        proved = certify([sof.Plant(1, b, 1)], [[]], np.array([[k]])) is not None
        assert proved == (1 + Fraction(b) * Fraction(k) < 0)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("n", "kind"), [(5, "exact"), (45, "lyapunov")])
def test_certificate_holds_for_every_plant(dt, n, kind):
    K = np.array([[0.5, -1.0], [0.25, 2]])
    plants = [planted(0, 3, dt=dt, K=K), planted(1, n, dt=dt, K=K, feedthrough=True)]
    certificate = sof.verify(plants, K, region=sof.Region(decay=0.1)).certificate
    assert certificate.kind == kind
    for plant, P in zip(plants, certificate.matrices, strict=True):
        A = truth.closed(plant, K).A
        assert np.linalg.eigvalsh(P)[0] > 0
        assert np.linalg.eigvalsh(A.T @ P @ A - P if dt else A.T @ P + P @ A)[-1] < 0


def test_report_on_a_known_loop():
    plant = sof.Plant([[0, 1], [0, 0]], [0, 1], np.eye(2), B1=[0, 1], C1=[1, 0])
    report = sof.verify(plant, [-4, -2])  # s^2 + 2 s + 4
    assert (report.success, report.digits) == (True, 1)
    assert (*report.damping, *report.frequencies) == pytest.approx((0.5, 0.5, 2, 2))
    assert (report.h2, report.hinf) == pytest.approx((0.25, 1 / np.sqrt(12)))
    outside = sof.verify(plant, [-4, -2], region=sof.Region(damping=0.6))
    assert (outside.stable, outside.success, outside.certificate) == (True, False, None)
    assert (sof.verify(plant, [-4, 0]).stable, sof.verify(plant, [4, 0]).hinf) == (False, np.inf)


def test_digits_dynamic_controllers_and_bad_gains():
    assert sof.verify(sof.Plant(1, 1, 1), -1.00012).digits == 5
    assert sof.verify(DOUBLE_INTEGRATOR, control.tf([-3, -1], [1, 3])).stable
    with pytest.raises(ValueError, match="ill posed"):
        sof.verify(sof.Plant(1, 1, 1, 0.5), 2)
    with pytest.raises(ValueError, match="K must have the shape"):
        sof.verify(HE1, np.zeros((2, 2)))
    with pytest.raises(ValueError, match="sample time"):
        sof.verify(DOUBLE_INTEGRATOR, control.tf(1, [1, 0.5], 0.1))


def test_verify_and_infeasible_on_the_command_line(capsys):
    assert main(["verify", "HE1", "--gain", "-0.4293;0.5514", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["certificate"] == "exact"
    assert main(["verify", "HE1", "--gain", "0; 0"]) == 1
    assert main(["design", "HE1", "--gain-bound", "0.01"]) == 3
    assert "|K| <= 0.01" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("plant", "options", "words"),
    [
        ((np.diag([1.0, -1, 2]), np.eye(3)[:, :2], np.eye(3)), {"order": 2}, "mode at 2 .* uncontrollable"),
        (([[1, 1], [1, 1]], np.eye(2), [[1, -1]]), {}, "mode at 2 .* unobservable"),
        (sof.Plant(np.diag([-1.0, 0.5]), [0, 1], np.eye(2), dt=1), {}, "mode at -1 is not stable"),
        ((np.diag([-1.0, 2]), [0, 1], np.eye(2)), {"region": sof.Region(2)}, "mode at -1 lies outside the region"),
        ((np.diag([3.0, *-np.ones(60)]), np.arange(61), np.ones(61)), {}, "mode at 3 .* uncontrollable"),
        (
            (np.diag([-1.0, 3]), np.eye(2), np.eye(2)[::-1]),
            {"structure": [[np.nan, 0], [0, np.nan]], "gain_bound": 5},
            "positive",
        ),
        (
            (np.diag([3.0, -1, -2]), [[1, 0], [1, 0], [0, 1]], [[0, 1, 0], [1, 0, 1]]),
            {"structure": [[np.nan, 0], [0, np.nan]]},
            "mode at 3 .* fixed by the structure",
        ),
        (DOUBLE_INTEGRATOR, {}, "one free gain.*order=1"),
        (sof.Plant(2, 1, 1), {"gain_bound": 2}, r"\|K\| <= 2"),
        ([sof.Plant(1, 1, 1), sof.Plant(1, -1, 1)], {}, "all the plants"),
        ((CHAIN, [0, 0, 1], np.eye(3)[:2]), {}, r"that of s\^2 never is"),
        ((CHAIN - np.diag([0, 0, 1]), [0, 0, 1], [[1, -1, 0], [0, 0, 1]]), {}, r"s\^0 and s\^1 never are at once"),
        (control.tf(1, [1, 0, 0, 0]), {"structure": sof.PID(Tf=0.1, Ki=0)}, "never"),
        # s^3 + s^2 + a s + b is stable only for a > b; here a = 1 + k1 and b = 4 + k2.
        (
            ([[0, 1, 0], [0, 0, 1], [-4, -1, -1]], [0, 0, -1], np.eye(3)[:2]),
            {"gain_bound": 1.4},
            "1.4.* branch and bound",
        ),
    ],
)
def test_impossible_requests_are_proved_so(plant, options, words):
    design = sof.stabilize(plant, **options)
    assert (design.status, design.K, design.method) == ("infeasible", None, "proof")
    assert re.search(words, design.message), design.message


@pytest.mark.parametrize("bound", [1.4, 1.7])
def test_the_exact_box_finds_a_gain_just_where_there_is_one(bound):
    """The polynomial is s^3 + s^2 + (1 + k2) s + 4 + k1, which is stable where k2 - k1 > 3."""
    plant = sof.Plant([[0, 1, 0], [0, 0, 1], [-4, -1, -1]], [0, 0, -1], np.eye(3)[:2])
    asked = request(None, sof.Poles(plant), None, 0.0)
    found = examine_box(Knowledge(asked, compile_task(asked, Pattern(0, None), bound)).families, Deadline(60))
    assert "split into pieces" in found.reason.proof if bound < 1.5 else truth.is_stable(plant, found.witness[None])


def test_mode_hidden_only_up_to_rounding_is_not_called_infeasible():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    design = sof.stabilize((Q @ np.diag([1.0, -1, 2]) @ Q.T, Q[:, :2], np.eye(3)), starts=6)
    assert design.status == "not_found"
    assert "mode at 2 hardly moves" in design.message


def test_a_fast_pole_does_not_make_slow_modes_look_fixed():
    plant = sof.Plant(np.diag([1.0, -1, 2, -1e10]), [1, 1, 0, 1], [1, 1, 1, 1])
    fixed = nearly_fixed(Loop.of(plant), [np.array([[k]]) for k in (0.3, -0.7, 1.1)])
    assert fixed[np.abs(fixed) < 1e3] == pytest.approx([2])


@settings(max_examples=150)
@given(seeds, st.sampled_from([0, 0.1]), st.sampled_from([1e-6, 1e-3, 0.3]), st.booleans(), st.booleans())
def test_a_plant_with_a_known_gain_is_never_infeasible(seed, dt, margin, feedthrough, bounded):
    rng = np.random.default_rng(seed)
    n, nu, ny = rng.integers(1, 6), rng.integers(1, 3), rng.integers(1, 3)
    K = rng.standard_normal((nu, ny))
    plant = planted(seed, n, nu, ny, dt, K, margin, feedthrough)
    x, u, y = (2.0 ** rng.integers(-20, 20, size) for size in (n, nu, ny))
    A, B, C = plant.A * x / x[:, None], plant.B * u / x[:, None], plant.C * x / y[:, None]
    plant, K = sof.Plant(A, B, C, plant.D * u / y[:, None], dt=dt), K * y / u[:, None]
    structure = np.where(rng.random(K.shape) < 0.3, K, np.nan)
    structure[0, 0] = np.nan
    region = sof.Region(decay=margin / 2) if seed % 2 else None
    asked = request(None, sof.Poles(plant), region, 0.0)
    knowledge = Knowledge(asked, compile_task(asked, Pattern(0, structure), np.abs(K) if bounded else None))
    assert [knowledge.examine(Deadline(0.5), thorough=thorough).reason for thorough in (False, True)] == [None, None]


@given(seeds, st.sampled_from([0, 0.1]), st.booleans())
def test_intervals_match_a_scan_of_the_poles(seed, dt, feedthrough):
    plant = planted(seed, 4, 1, 1, dt, feedthrough=feedthrough)
    intervals = sof.stabilizing_intervals(plant)
    near_ends = [end * factor for span in intervals for end in span if np.isfinite(end) for factor in (0.9999, 1.0001)]
    assert intervals
    for k in [*np.linspace(-6, 6, 24), *near_ends]:
        assert any(low < k < high for low, high in intervals) == truth.is_stable(plant, np.array([[k]]))


def test_intervals_with_structure_and_decay():
    plant = sof.Plant(DOUBLE_INTEGRATOR.A, DOUBLE_INTEGRATOR.B, np.eye(2))
    assert sof.stabilizing_intervals(plant, structure=[-4, np.nan], decay=1) == [pytest.approx((-5, -2))]
    assert sof.stabilizing_intervals(DOUBLE_INTEGRATOR) == []
    with pytest.raises(ValueError, match="2 free entries"):
        sof.stabilizing_intervals(plant)


@pytest.mark.parametrize("seed", [0, 1, 220, 689])
def test_norm_bounds_are_the_full_order_optima(seed):
    plant = planted(seed, 3, 2, 1, noisy=True)
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    whole = control.ss(plant.A, np.hstack((plant.B1, plant.B)), np.vstack((plant.C1, plant.C)), D)
    best = control.system_norm(whole.lft(control.h2syn(whole, 1, 2)), 2)
    assert 0.999 * best < h2_bound(Loop.of(plant), Deadline(60)) <= best
    # slycot's H-infinity controller can be far from the optimum, and its gamma below it, so it only caps the bound.
    design = sof.minimize_hinf(plant, order=3, starts=3, method="direct")
    assert 0.97 * design.value < design.lower_bound <= design.value
    response = control.hinfsyn(whole, 1, 2)[1](1j * np.r_[0, np.geomspace(1e-2, 1e3, 200)])
    assert design.lower_bound <= np.linalg.norm(response, 2, axis=(0, 1)).max()


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 0.1]), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_norm_bounds_never_pass_an_achieved_norm(seed, dt, nw, nz, singular):
    plant = planted(seed, 3, 2, 2, dt, nw=nw, nz=nz, noisy=not singular)
    plant = plant._replace(D12=None) if singular else plant
    hinf, h2 = (design(plant, order=1, starts=1, method="direct") for design in (sof.minimize_hinf, sof.minimize_h2))
    assert not hinf.success or hinf_bound(Loop.of(plant), hinf.value, Deadline(60)) <= hinf.value
    assert not h2.success or h2_bound(Loop.of(plant), Deadline(60)) <= h2.value


def test_summary_shows_the_gap():
    plant = planted(2, 3)
    design = sof.minimize_h2((plant.A, plant.B, np.eye(3)), Q=1)
    optimum = np.sqrt(scipy.linalg.solve_continuous_are(plant.A, plant.B, np.eye(3), np.eye(2)).trace())
    assert 0.999 * optimum < design.lower_bound <= optimum
    assert "at most 0.01 % is left" in repr(design)
    assert sof.minimize_h2(plant, lower_bound=False).lower_bound is None
    assert sof.minimize_abscissa((np.diag([-0.25, 1]), [0, 1], [1, 1])).lower_bound == pytest.approx(-0.25)


def test_a_pid_is_infeasible_only_if_no_other_realisation_could_work():
    assert sof.stabilize(control.tf(1, [1, 2, 1]), structure=sof.PID(), region=sof.Region(max_frequency=10)).success
    assert sof.stabilize(control.tf([1, 0], [1, 3, 2]), structure=sof.PID()).pid.Ki == 0
    chain = control.tf(1, [1, 0, 0, 0, 0])
    assert sof.stabilize(chain, structure=sof.PID(Tf=0.1)).status == "infeasible"
    design = sof.stabilize(chain, structure=sof.PID())
    assert design.status == "not_found"
    assert re.search(r"in 1 start.*Tf=.*another Tf", design.message)
    assert sof.stabilize((np.diag([1.0, -1]), [0, 1], [1, 1]), structure=sof.PID()).status == "infeasible"


def test_poles_on_an_edge_and_at_extreme_ratios():
    assert sof.verify((np.diag([-1e-7, -1e9]), [1, 1], [1, 1]), 0).stable
    assert sof.verify(control.tf(1, [1, 3, 3, 1]), 0, region=sof.Region(decay=1)).success
    assert sof.stabilize((np.diag([-1.0, 1]), [0, 1], [0, 1]), region=sof.Region(decay=1), starts=2).success
    spiral = ([[-4, 3, 0], [-3, -4, 0], [0, 0, 1]], [0, 0, 1], [0, 0, 1])
    assert sof.stabilize(spiral, region=sof.Region(damping=0.8), starts=2).status != "infeasible"


def test_intervals_when_zero_gain_is_ill_posed():
    # The loop gain is g = 1 + k, and the pole is 1 + g / (1 - g) = -1 / k.
    assert sof.stabilizing_intervals(sof.Plant(1, [1, 1], 1, [1, 1]), structure=[1, np.nan]) == [(0, np.inf)]


def test_controllers_in_their_natural_forms(tmp_path):
    plant, tuned = control.tf(1, [1, 2, 1]), sof.PID(0.1, -1, -0.5, -0.2)
    s = control.tf("s")
    expected = control.feedback(plant, 1 + 0.5 / s + 0.2 * s / (0.1 * s + 1)).poles().real.max()
    assert sof.verify(plant, tuned).abscissa == pytest.approx(expected)
    design = sof.stabilize(plant, structure=sof.PID(Tf=0.1), initial=tuned)
    assert design.pid.Ki.item() == pytest.approx(-0.5)
    design.save(tmp_path / "design.json")
    assert sof.load_design(tmp_path / "design.json").options["initial"].Kd == -0.2
    assert sof.stabilize(plant, order=2, initial=design.controller).abscissa == pytest.approx(expected)
