import control
import numpy as np
import pytest
from processes import COLUMN, DELAYS, PI, measured, s, strongest

import sofdesign as sof

G = control.tf(2, [10, 1], inputs="$valve$", outputs="level")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("process", [sof.Process(G, 3), measured(G, 3), sof.Process(G.sample(0.5), 3)], ids=repr)
def test_pictures_of_a_process_show_the_true_loop(process):
    design = strongest(process, starts=1)
    curve = lines(design.plot_nyquist())["G C"]
    assert np.nanmin(np.hypot(curve[:, 0] + 1, curve[:, 1])) == pytest.approx(1 / 1.4, rel=1e-3)
    assert "S, peak 1.4" in lines(design.plot_gang_of_four().axes[0])
    assert "S, peak 1.4" in lines(design.plot_singular_values())
    bound = lines(design.plot_goals().axes[1])
    assert [each[:, 1].max() for each in bound.values()] == pytest.approx([1.4, 1.4], rel=1e-3)
    ax, report = design.plot_response(), sof.verify(design)
    t, y = next(iter(lines(ax).values())).T
    assert np.abs(y[t < 2.9]).max() < 0.005
    assert y.max() == pytest.approx(1 + report.overshoot, abs=1e-3)
    assert report.settling_time < ax.get_xlim()[1] < 3 * report.settling_time
    ax.figure.canvas.draw()


def test_every_goal_gets_a_panel_with_the_users_names():
    process = sof.Process(G, 1)
    constraints = [
        sof.Margins(process, gain=2),
        sof.StepResponse(process, overshoot=0.1),
        sof.Abscissa(process) <= -0.01,
    ]
    figure = sof.synthesize(sof.IAE(process, inputs="d"), constraints, structure=PI, starts=1).plot_goals()
    assert [ax.get_title().partition("(")[0] for ax in figure.axes] == ["IAE", "GainMargin", "Overshoot", "Abscissa"]
    assert "e[level] from d[$valve$]" in lines(figure.axes[0])
    assert lines(figure.axes[2])["limit"][0, 1] == pytest.approx(1.1)
    figure.canvas.draw()


def test_several_loops_show_their_eigenvalues():
    design = sof.stabilize(sof.Process(COLUMN, DELAYS), structure=PI, starts=1)
    assert "eigenvalue 2 of G C" in lines(design.plot_nyquist())
    assert design.closed_loop.noutputs == 6


def test_pictures_that_do_not_apply_say_why():
    with pytest.raises(ValueError, match=r"sofdesign\.Process"):
        sof.stabilize(1 / (s - 1)).plot_nyquist()
    with pytest.raises(ValueError, match="no goal"):
        sof.stabilize(1 / (s - 1)).plot_goals()
    with pytest.raises(ValueError, match="no poles"):
        strongest(measured(G), starts=1).plot_poles()
    with pytest.raises(ValueError, match="no delay"):
        strongest(sof.Process(G, 1), starts=1).plot_gain_plane()


def test_a_pure_delay_has_only_closed_loop_poles_to_draw():
    assert "closed loop" in lines(strongest(sof.Process(control.tf(1, 1), 1), starts=1).plot_poles())
