import json

import control
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import PI, measured, response, s, strongest

import sofdesign as sof
from sofdesign.analysis.counting import inside_on_plane
from sofdesign.cli import main
from sofdesign.plant.loop import Loop
from sofdesign.search import branching

SEEDS = st.integers(0, 10**6)
GLOBAL = {"global_search": True, "lower_bound": False}
LAG = sof.Process(1 / (s + 1) ** 3)


def resonant(seed, modes=3, ny=2, dt=0, damping=0.03):
    """Return lightly damped modes whose sensors disagree in sign, so that each norm has several local minima."""
    rng = np.random.default_rng(seed)
    A = scipy.linalg.block_diag(*([[-damping * w, w], [-w, -damping * w]] for w in rng.uniform(0.5, 4, modes)))
    B, C, B1, C1 = (
        rng.standard_normal(shape) for shape in ((2 * modes, 1), (ny, 2 * modes), (2 * modes, 2), (2, 2 * modes))
    )
    return sof.Plant(scipy.linalg.expm(A * dt) if dt else A, B * (dt or 1), C, B1=B1, C1=C1, D12=[[0], [0.3]], dt=dt)


def scan(plant, bound, count):
    """Return a grid of gains that is fine near zero too, and the poles at each."""
    axis = bound * np.sinh(np.linspace(-5, 5, count)) / np.sinh(5)
    gains = np.stack(np.meshgrid(*[axis] * plant.ny), axis=-1).reshape(-1, 1, plant.ny)
    return gains, np.linalg.eigvals(plant.A + plant.B @ gains @ plant.C)


def worst(plant, poles):
    return (np.abs(poles) - 1 if plant.dt else poles.real).max(axis=-1)


@pytest.fixture
def few_boxes(monkeypatch):
    """End a search that cannot finish on a count of boxes, so that a slow machine tests as many as a fast one."""
    run = branching.Branching.run

    def counted(self, offer, deadline, most=np.inf):
        run(self, offer, deadline, min(most, 1500))
        assert not deadline.expired

    monkeypatch.setattr(branching.Branching, "run", counted)


def closes(design, gap=0.01):
    return design.value - design.lower_bound <= gap * abs(design.value) and "globally optimal within" in design.message


@given(SEEDS, st.sampled_from(["h2", "hinf"]), st.sampled_from([0, 0.2]), st.sampled_from([1, 2]))
@settings(max_examples=6)
def test_no_bracket_on_a_norm_excludes_what_a_scan_finds(seed, norm, dt, ny):
    plant = resonant(seed, ny=ny, dt=dt)
    design = getattr(sof, f"minimize_{norm}")(plant, gain_bound=5, starts=1, **GLOBAL)
    gains, poles = scan(plant, 5, 31 if ny == 2 else 401)
    best = min(getattr(truth, norm)(plant, K) for K in gains[worst(plant, poles) < 0])
    assert design.lower_bound <= min(best, getattr(truth, norm)(plant, design.K))
    assert closes(design)


@given(SEEDS, st.sampled_from([0, 0.2]))
@settings(max_examples=4)
def test_no_bracket_on_the_abscissa_excludes_what_a_scan_finds(seed, dt):
    plant = resonant(seed, dt=dt)
    design = sof.minimize_abscissa(plant, gain_bound=5, starts=1, **GLOBAL)
    assert design.lower_bound <= worst(plant, scan(plant, 5, 101)[1]).min() + bool(dt)
    assert closes(design)
    assert not dt or design.value - design.lower_bound <= 0.01 * (1 - design.value)


@given(SEEDS, st.sampled_from([0, 0.2]), st.sampled_from([1e-1, 1e-2]), st.sampled_from([1, 2]))
@settings(max_examples=6)
def test_a_narrow_window_is_found_and_its_closing_is_proved(seed, dt, width, ny):
    """Move the poles until the best gain has just this much margin, or lacks it."""
    plant = resonant(seed, ny=ny, dt=dt)
    best = sof.minimize_abscissa(plant, gain_bound=5, gap=width / 2, **GLOBAL).value

    def moved(margin):
        if not dt:
            return sof.Plant(plant.A - best * (1 - margin) * np.eye(plant.nx), plant.B, plant.C)
        factor = 1 / (best + margin * (1 - best))
        return sof.Plant(plant.A * factor, plant.B * factor, plant.C, dt=dt)

    found = sof.stabilize(moved(width), gain_bound=5, starts=1)
    assert found.success and truth.is_stable(moved(width), found.K)
    assert sof.stabilize(moved(-width), gain_bound=5, starts=1).status == "infeasible"


@given(SEEDS, st.sampled_from([0, 0.2]), st.sampled_from([sof.Region(), sof.Region(0.1, 0.2, 6.0)]))
@settings(max_examples=10)
def test_the_whole_plane_gets_a_verdict_that_a_scan_bears_out(seed, dt, region):
    plant = resonant(seed, dt=dt, damping=-0.1)
    design = sof.stabilize(plant, region=region, starts=1)
    if design.success:
        assert region.contains(truth.poles(plant, design.K), dt).all()
    else:
        assert design.status == "infeasible"
        assert not region.contains(scan(plant, 300, 101)[1], dt).all(axis=1).any()


def test_a_better_gain_than_the_starts_found_becomes_the_result():
    plant = resonant(4, ny=1)
    options = {"gain_bound": 5, "initial": [[0.0]], "starts": 1, "method": "direct"}
    local, settled = sof.minimize_hinf(plant, **options), sof.minimize_hinf(plant, **options, **GLOBAL)
    assert settled.value < 0.9 * local.value
    assert settled.method.startswith("branching") and "which the starts had missed" in settled.message
    assert closes(settled) and sof.verify(settled).stable


def test_four_gains_bracket_the_lqr_optimum():
    rng = np.random.default_rng(1)
    A, B = rng.standard_normal((2, 2, 2))
    design = sof.minimize_h2((A, B, np.eye(2)), Q=1, R=1, gain_bound=10, gap=0.05, **GLOBAL)
    assert design.lower_bound <= np.sqrt(np.trace(control.lqr(A, B, np.eye(2), np.eye(2))[1]))
    assert closes(design, 0.05)


@pytest.mark.parametrize("kind", ["rescaled", "stiff", "integrating"])
def test_the_bracket_survives_units_a_fast_pole_and_integrators(kind):
    G = 1 / (s**2 * (s + 1)) if kind == "integrating" else 1 / ((s - 0.2) * (s + 1) * (s + 2))
    time, size = (1e3, 1e-5) if kind == "rescaled" else (1, 1)
    G = control.ss(G / (1e-7 * s + 1) if kind == "stiff" else G)
    process = sof.Process((G.A * time, G.B * time * size, G.C))
    design = sof.synthesize(
        sof.Sensitivity(process), structure=sof.PID(0.05 / time, Kp=0.5 / size, Ki=0), gain_bound=50 / size, **GLOBAL
    )
    frequencies = np.geomspace(1e-5, 1e2, 2000)
    loops = [G * (0.5 + Kd * s / (0.05 * s + 1)) for Kd in np.linspace(0, 4, 21)]
    best = min(
        np.abs(1 / (1 + response(L, frequencies))).max() for L in loops if control.feedback(L).poles().real.max() < 0
    )
    assert design.lower_bound <= best * (1 + 1e-4) <= design.value * 1.01
    assert closes(design)


@pytest.mark.parametrize(
    ("G", "delay"), [(1 / (s + 1) ** 3, 0), (1 / (s + 1), 1.0), (control.c2d(1 / (s + 1) ** 2, 0.2), 0.4)]
)
def test_no_pi_does_better(G, delay):
    process = sof.Process(G, delay)
    design = strongest(process, gain_bound=10, **GLOBAL)
    frequencies, dt = np.geomspace(1e-3, np.pi / (G.dt or 0.1), 1500), G.dt
    g, integral = (
        response(G, frequencies, delay)[:, 0, 0],
        dt / np.expm1(1j * frequencies * dt) if dt else 1 / (1j * frequencies),
    )
    Kp, Ki = (each.reshape(-1, 1) for each in np.meshgrid(np.linspace(0, 1, 50), np.linspace(0.01, 0.6, 50)))
    difference = 1 + g * (Kp + Ki * integral)
    allowed = (np.abs(difference).min(axis=1) > 1 / 1.4) & (np.abs(np.unwrap(np.angle(difference))[:, -1]) < 1)
    best = np.abs(g / difference / frequencies).max(axis=1)[allowed].min()
    assert design.lower_bound <= best <= 1.06 * design.value
    assert closes(design)


def test_a_pid_without_its_integrator_is_within_the_bracket():
    """With an integrator the slowest pole never passes the plant's zero at -0.1, and without one it does."""
    plant = sof.Plant.from_system((s + 0.1) / (s + 1) / (s + 2))
    design = sof.minimize_abscissa(plant, structure="pi", gain_bound=10, **GLOBAL)
    assert design.lower_bound <= design.value < -1.3
    assert not np.any(design.pid.Ki) and closes(design)


def test_a_band_and_a_weight_count_as_they_do_in_the_goal():
    goal, limit = sof.Sensitivity(LAG, band=(0.01, 0.2), weight=(s + 2) ** 2 / (s + 1) ** 2), sof.Sensitivity(LAG) <= 2
    design = sof.synthesize(goal, limit, structure=PI, gain_bound=10, **GLOBAL)
    assert design.lower_bound <= sof.synthesize(goal, limit, structure=PI, seed=3).value
    assert closes(design)


def test_a_specification_that_no_gain_meets_is_infeasible():
    def attempt(load, **options):
        bounds = [sof.Sensitivity(LAG) <= 1.4, sof.LoadSensitivity(LAG, weight=1 / s) <= load]
        return sof.synthesize(None, bounds, structure=PI, gain_bound=10, starts=2, **options)

    best = strongest(LAG).value
    assert attempt(0.99 * best).status == "not_found"
    proved = attempt(0.99 * best, global_search=True)
    assert (proved.status, proved.method) == ("infeasible", "proof") and "looser bounds" in proved.message
    assert attempt(1.001 * best, global_search=True).success


def test_a_filter_time_that_the_user_left_open_is_named_as_an_assumption():
    design = sof.synthesize(
        None, sof.Sensitivity(LAG) <= 0.9, structure=sof.PID(Ki=0), gain_bound=5, starts=1, **GLOBAL
    )
    assert design.status == "not_found" and design.message.startswith("It is impossible while the PID has Tf=")
    given = sof.synthesize(
        None, sof.Sensitivity(LAG) <= 0.9, structure=sof.PID(0.1, Ki=0), gain_bound=5, starts=1, **GLOBAL
    )
    assert given.status == "infeasible"


def test_gains_that_the_starts_leave_out_are_still_in_the_bracket(few_boxes):
    """With this D the search cancels the feedthrough in one way only, and K = [[0, 0], [-1, 0]] has a norm of 0."""
    A, B, D = np.diag([-1.0, -2]), [[0, 1], [1, 0]], [[0.1, 0], [0, 0]]
    plant = sof.Plant(A, B, np.eye(2), D, B1=[[1], [0]], C1=[[1, 0]], D12=[[1, 0]], D21=[[1], [0]])
    options = {"structure": [[np.nan, 0], [np.nan, np.nan]], "gain_bound": 5, "starts": 2, **GLOBAL}
    assert not sof.minimize_h2(plant, **options).lower_bound
    assert sof.synthesize(None, sof.H2(plant) <= 0.5, **options).status != "infeasible"


def test_either_state_may_be_the_integrator_that_a_weight_needs(few_boxes):
    goal = sof.Sensitivity(sof.Process(1 / (s + 1)), weight=1 / s)
    options = {"order": 2, "gain_bound": 5, "starts": 2}
    swapped = sof.synthesize(goal, structure=[[np.nan, 0, 1], [0, np.nan, 1], [0.1, 2, 0]], **options)
    design = sof.synthesize(goal, structure=[[np.nan, 0, 1], [0, np.nan, 1], [2, 0.1, 0]], **options, **GLOBAL)
    assert (design.lower_bound or 0) <= swapped.value


def test_a_pole_on_the_frequency_limit_is_allowed(few_boxes):
    plant = sof.Plant(np.diag([-1.0, 0.5]), [0, 1], [[0, 1], [1, 0]])
    assert sof.stabilize(plant, region=sof.Region(max_frequency=1), starts=2, **GLOBAL).status != "infeasible"


def test_several_plants_and_weights_share_one_bracket():
    one, other = resonant(1), resonant(2)
    design = sof.synthesize([sof.Hinf(one), 3 * sof.H2(other)], sof.Abscissa(one) <= -0.01, gain_bound=2, **GLOBAL)
    gains, poles = scan(one, 2, 31)
    allowed = gains[(worst(one, poles) <= -0.01) & (worst(other, scan(other, 2, 31)[1]) < 0)]
    assert design.lower_bound <= min(max(truth.hinf(one, K), 3 * truth.h2(other, K)) for K in allowed)
    assert closes(design)


@pytest.mark.parametrize("states", [42, 130])
def test_poles_that_go_to_infinity_are_followed_on_a_large_plant(states):
    """The first two states do not damp 1 / (s^3 (s - 1)), and no zero holds a pole back as the gains grow."""
    rng = np.random.default_rng(0)
    A = scipy.linalg.block_diag(np.eye(4, k=1) + np.diag([0, 0, 0, 1]), np.diag(-rng.uniform(2, 9, states)))
    A[3, 4:], A[4:, 0] = 0.1 * rng.standard_normal((2, states))
    design = sof.stabilize((A, np.eye(len(A))[3], np.eye(2, len(A))), starts=1)
    assert design.status == "infeasible" and "branch and bound" in design.message


def test_the_lifted_relaxation_follows_poles_that_run_beside_the_edge():
    """Position and speed do not damp 1 / (s^2 (s - 1)): two poles go up the line Re s = 0.5, past some lags."""
    rng = np.random.default_rng(0)
    A = scipy.linalg.block_diag(np.eye(3, k=1) + np.diag([0, 0, 1]), np.diag(-rng.uniform(2, 9, 6)))
    A[2, 3:], A[3:, 0] = 0.1 * rng.standard_normal((2, 6))
    assert sof.stabilize((A, np.eye(9)[2], np.eye(2, 9)), starts=1).status == "infeasible"


def test_where_rounding_hides_the_answer_there_is_evidence_and_no_proof(few_boxes):
    """Every gain leaves the poles symmetric about the axis, which only exact arithmetic can see."""
    A = scipy.linalg.block_diag(*([[0, 1], [-(w**2), 0]] for w in range(1, 23)))
    design = sof.stabilize((A, np.tile([0.0, 1], 22), np.tile([1.0, 0], 22)), starts=1)
    assert design.status == "not_found"
    assert "found none that passes" in design.message and "that is no proof" in design.message


def test_lifting_takes_no_gain_from_the_plane():
    plant = sof.Plant.from_system((s**2 + 0.2 * s + 4) / (s**2 - 0.1 * s + 1) / (s + 1))
    assert "branching" not in sof.stabilize(plant, method="lifting", starts=1).method


def test_a_full_queue_ends_the_search_with_its_bracket(monkeypatch):
    monkeypatch.setattr(branching, "MOST_BYTES", 3000)
    design = sof.minimize_hinf(resonant(0), gain_bound=5, gap=1e-6, **GLOBAL)
    assert design.success and design.lower_bound < (1 - 1e-6) * design.value
    assert "lies between" in design.message and "queue of boxes is full" in design.message


def test_the_same_seed_gives_the_same_bracket_and_it_is_saved(tmp_path):
    first, second = (sof.minimize_h2(truth.HE1, Q=1, gain_bound=10, **GLOBAL) for _ in range(2))
    assert (first.lower_bound, first.message) == (second.lower_bound, second.message)
    first.save(tmp_path / "design.json")
    loaded = sof.load_design(tmp_path / "design.json")
    assert (loaded.lower_bound, loaded.options["global_search"]) == (first.lower_bound, True)
    assert "globally optimal within 1 %" in " ".join(repr(loaded).split())


@pytest.mark.parametrize(
    ("goal", "options", "remedy"),
    [
        (sof.Hinf(truth.planted(0, nu=2, ny=3)), {"gain_bound": 1}, "not 6; fix some with structure"),
        (sof.LQ(truth.HE1), {}, r"bound on K\[0, 0\], K\[1, 0\]; set gain_bound"),
        (sof.IAE(LAG), {"structure": PI, "gain_bound": 1}, "does not cover IAE.*Hinf"),
        (sof.LQ(truth.HE1), {"gain_bound": 1, "gain_penalty": 1}, "gain_penalty; limit the gain"),
        (sof.Sensitivity(LAG), {"structure": sof.PID((0.1, 1)), "gain_bound": 1}, "fix Tf"),
        (sof.Sensitivity(measured(1 / (s + 1) ** 3)), {"gain_bound": 1}, "fit a model"),
        (sof.Sensitivity(sof.Uncertain(lambda k: sof.Process(k / (s + 1)), k=(1, 2))), {}, "list of plants"),
        (sof.Abscissa((-np.eye(601), np.ones(601), np.ones(601))), {"gain_bound": 1}, "600 states"),
        (sof.LQ(truth.HE1), {"gain_bound": 1, "gap": 1}, "such as 0.01"),
    ],
)
def test_what_cannot_be_searched_names_the_remedy(goal, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        sof.synthesize(goal, global_search=True, **options)


def test_the_command_line_brackets_too(capsys):
    assert (
        main(
            ["design", "HE1", "--objective", "lq", "--gain-bound", "10", "--global-search", "--gap", "0.001", "--json"]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert 0.999 * found["value"] <= found["lower_bound"] and "within 0.1 %" in found["message"]
    assert main(["design", "HE1", "--gap", "0.1"]) != 0
    assert "--global-search" in capsys.readouterr().err


def test_the_discarded_boxes_tile_the_gain_plane():
    ax = sof.minimize_h2(truth.HE1, Q=1, gain_bound=10, **GLOBAL).plot_gain_plane()
    boxes = [
        path.vertices for each in ax.collections if type(each).__name__ == "PolyCollection" for path in each.get_paths()
    ]
    assert sum(np.ptp(box, axis=0).prod() for box in boxes) == pytest.approx(400)
    assert "discarded: a pole fails" in [text.get_text() for text in ax.get_legend().get_texts()]


@given(SEEDS, st.sampled_from([0, 0.2]), st.sampled_from([sof.Region(), sof.Region(0.02, 0.01, 6.0)]))
def test_counting_poles_agrees_with_computing_them(seed, dt, region):
    plant, axis = resonant(seed, modes=5, dt=dt, damping=0.1), np.linspace(-0.3, 0.4, 25)
    gains = np.stack(np.meshgrid(axis, axis), axis=-1)[:, :, None]
    exact = region.contains(np.linalg.eigvals(plant.A + plant.B @ gains @ plant.C), dt).all(axis=-1)
    counted = inside_on_plane(Loop.of(plant), dt, [region], gains[::24, ::24], 25)
    assert (counted != exact).sum() <= 2


def test_the_gain_plane_of_a_large_plant_shades_its_stabilising_gains():
    plant = resonant(0, modes=70, damping=0.1)
    ax = sof.stabilize(plant, starts=1).plot_gain_plane(limits=((-0.3, 0.3), (-0.3, 0.3)))
    (outline,) = ax.collections[0].get_paths()
    points = np.random.default_rng(0).uniform(-0.2, 0.2, (12, 2))
    stable = [truth.is_stable(plant, point[None]) for point in points]
    assert outline.contains_points(points).tolist() == stable and 0 < sum(stable) < 12
