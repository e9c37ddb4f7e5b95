import matplotlib.pyplot as plt
import numpy as np
import pytest
from truth import DOUBLE_INTEGRATOR, HE1, is_stable, planted

import sofdesign as sof
from sofdesign.cli import main
from sofdesign.cli.design import PICTURES
from sofdesign.solver import solve

PLOTS = ["plot_poles", "plot_gain_plane", "plot_convergence", "plot_response", "plot_singular_values"]
AWKWARD = r"$\nonsense{$ <b>&"


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_each_picture_draws_on_given_axes_and_keeps_names_as_text(dt):
    plant = planted(3, 3, 2, 1, dt, feedthrough=True)._replace(name=AWKWARD, labels={"z": ["_z", AWKWARD, "z"]})
    design = sof.minimize_hinf(plant, starts=2, gain_bound=5)
    figure, axes = plt.subplots(1, 5)
    for name, ax in zip(PLOTS, axes, strict=True):
        assert getattr(design, name)(ax=ax) is ax
        assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
    figure.canvas.draw()
    assert AWKWARD in axes[0].get_title()
    assert line(axes[4], "peak").get_ydata()[0] == pytest.approx(design.value)
    assert line(axes[4], "closed loop, largest").get_ydata().max() == pytest.approx(design.value, rel=1e-3)


def test_poles_are_where_the_design_says_and_in_view():
    design = sof.stabilize(sof.Plant(np.diag([1e-2, -1, -1e4]), np.ones(3), np.ones(3)))
    ax = design.plot_poles(paths=True)
    assert line(ax, "closed loop").get_xdata() == pytest.approx(design.poles.real)
    assert ax.get_xscale() == "symlog"
    assert ax.get_xlim()[0] < -1e4 < 1e-2 < ax.get_xlim()[1]


def test_shaded_gains_are_the_stabilising_ones():
    ax = sof.stabilize(HE1).plot_gain_plane(limits=((-2, 2), (-1, 4)))
    (outline,) = ax.collections[0].get_paths()
    for point in [(-1.5, 3.5), (0.1, 0.9), (1.5, 0.5), (0, -0.5), (0.5, 3)]:
        assert outline.contains_point(point) == is_stable(HE1, np.array(point)[:, None])


def test_solver_history_shows_gap_and_penalty():
    solution = solve(sof.formulate(HE1, "hermite", gain_bound=50).problem, method="reference", time_limit=1)
    panels = sof.plot_convergence(solution).figure.axes
    assert [panel.get_ylabel() for panel in panels] == ["Objective", "Lifting gap", "Penalty"]
    assert line(panels[2], "penalty").get_ydata()[-1] == solution.history[-1].penalty


def test_pictures_that_cannot_be_drawn_say_why():
    design = sof.stabilize(DOUBLE_INTEGRATOR)
    assert line(design.plot_poles(), "open loop")
    with pytest.raises(ValueError, match="exactly two free gains"):
        design.plot_gain_plane()
    with pytest.raises(ValueError, match="no controller"):
        design.plot_response()


def test_every_picture_on_the_command_line(tmp_path):
    flags = [word for flag in PICTURES for word in (flag, str(tmp_path / f"{flag}.png"))]
    assert main(["design", "1/(s+1)^3", "--structure", "pi", "--ms", "1.4", *flags]) == 0
    assert len(list(tmp_path.glob("*.png"))) == len(PICTURES)


def test_notebook_display_escapes_names():
    page = sof.stabilize([DOUBLE_INTEGRATOR._replace(name=AWKWARD), sof.Plant(1, 0, 1, name=AWKWARD)])._repr_html_()
    assert "&lt;b&gt;&amp;" in page
    assert "<b>" not in page
