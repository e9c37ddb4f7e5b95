"""The classical pictures of a process in its loop, drawn by python-control from the true response."""

import itertools

import control
import matplotlib.pyplot as plt
import numpy as np
import scipy
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from .._base import Array
from ..analysis.curve import Curve
from ..plant.plant import Plant
from .goals import draw
from .style import BLUE, FREQUENCY, GREY, LINES, ORANGE, SHADE, SKY, axes, finish, titled

# The Nyquist picture reaches this far from the origin.
VIEW = 2.0
# A picture over frequency shows this many decades of gain below its top.
DECADES = 4
GANG = {"S": "r to e", "T": "r to y", "S G": "d to y", "C S": "r to u"}


def loci(L: Array) -> Array:
    """Return the eigenvalues of G C, a column for each. They too stay outside the Ms circle."""
    found = np.linalg.eigvals(L)
    for i in range(1, len(found) if found.shape[1] > 1 else 0):
        found[i] = found[i, scipy.optimize.linear_sum_assignment(np.abs(found[i - 1, :, None] - found[i]))[1]]
    return found


def plot_nyquist(process: Plant, frequencies: Array, loci: Array, Ms: float, ax: Axes | None) -> Axes:
    ax, handles = axes(ax), list[Artist]()
    for number, (locus, colour) in enumerate(zip(loci.T, itertools.cycle(LINES)), 1):
        first = max(int((np.abs(locus) < 1.5 * VIEW).argmax()) - 1, 0)  # so that the arrows fall inside the picture
        label = "G C" if loci.shape[1] == 1 else f"eigenvalue {number} of G C"
        data = control.NyquistResponseData(0, 1j * frequencies[first:], locus[first:].copy(), 0, sysname=label)
        drawn = control.nyquist_plot(
            data, ax=ax, color=colour, title=False, mirror_style=False, start_marker=False, max_curve_magnitude=1e9
        )
        handles.append(line := np.ravel(np.ravel(drawn.lines[0])[0])[0])
        line.set(linewidth=2, label=label)
    handles.append(ax.add_patch(Circle((-1, 0), 1 / Ms, color=ORANGE, alpha=2 * SHADE, label=f"Ms = {Ms:.3g}")))
    handles.append(ax.add_patch(Circle((0, 0), 1, color=GREY, fill=False, linestyle=":", label="gain 1")))
    ax.set(xlim=(-VIEW - 0.2, 0.7 * VIEW), ylim=(-0.8 * VIEW, 0.6 * VIEW), aspect="equal")
    return finish(ax, titled("Nyquist curve", [process]), "Real part", "Imaginary part", handles)


def plot_gains(
    ax: Axes, frequencies: Array, response: Array, label: str, colours: tuple[str, str] = (BLUE, SKY)
) -> list[Artist]:
    data = control.singular_values_response(control.frd(np.moveaxis(response, 0, -1), frequencies), frequencies)
    lines = control.singular_values_plot(data, ax=ax, title=False, dB=False, Hz=False, grid=False).lines[0]
    for line in lines[1:]:
        line.set(color=colours[1], label=f"{label}, other singular values")
    lines[0].set(color=colours[0], linewidth=2, label=f"{label}, peak {data.magnitude.max():.3g}")
    top = max(np.max(line.get_ydata()) for line in ax.lines)
    ax.set(xlim=frequencies[[0, -1]], ylim=(max(data.magnitude.min() / 1.5, top / 10**DECADES), 2 * top))
    return list(lines[:2])


def plot_gang_of_four(process: Plant, frequencies: Array, responses: dict[str, Array]) -> Figure:
    figure, grid = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    for ax, (name, response) in zip(grid.flat, responses.items(), strict=True):
        handles = plot_gains(ax, frequencies, response, name)
        finish(
            ax,
            f"{name}, from {GANG[name]}".replace("from r", f"from {'n' if process.ny > process._tracked else 'r'}"),
            FREQUENCY,
            "Gain",
            handles,
        )
    figure.suptitle(titled("Gang of four", [process]), fontsize=17, parse_math=False)
    return figure


def plot_sensitivities(process: Plant, frequencies: Array, responses: dict[str, Array], ax: Axes | None) -> Axes:
    ax = axes(ax)
    handles = plot_gains(ax, frequencies, responses["S"], "S")[:1]
    handles += plot_gains(ax, frequencies, responses["T"], "T", (ORANGE, "#E69F00"))[:1]
    return finish(ax, titled("Singular values", [process]), FREQUENCY, "Gain", handles)


def plot_step(process: Plant, curve: Curve, channel: int, ax: Axes | None) -> Axes:
    """The controls have units of their own, and so an axis of their own."""
    ax, ny = axes(ax), process._tracked
    handles, other = draw(ax, curve._replace(lines=curve.lines[:ny])), ax.twinx()
    for line in (controls := draw(other, curve._replace(lines=curve.lines[ny:]))):
        line.set(linestyle="--", linewidth=1.3, alpha=0.8)
    other.set_ylabel("Control (dashed)", fontsize=13)
    ax.set_xlim(curve.span)
    title = f"{titled('Response', [process])} to a step on {process.labels('w')[channel]}"
    return finish(ax, title, "Time", "Output", handles + controls)
