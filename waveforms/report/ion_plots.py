"""The ions through a move: where they go, and the frequencies of their modes."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from waveforms.report import style
from waveforms.report.colours import AXIS_COLOURS, GOLD, GREY, PALE, RED, ion_colour
from waveforms.report.figure import ShownFigure
from waveforms.report.scene import Scene
from waveforms.report.style import MICRO
from waveforms.report.traces import Traces

_DASHES = ("-", "--", ":", "-.")


def paths(traces: Traces) -> ShownFigure | None:
    if traces.path is None:
        return None
    figure = style.new_figure(3.6 if traces.travels else 5.0)
    draw_paths(style.add_panel(figure), traces)
    return figure


def draw_paths(panel: Axes, traces: Traces) -> None:
    """Over the electrodes, if their outlines are known. An ion starts at a dot and ends in a ring."""
    scene = Scene(traces)
    view = scene.whole_view(panel.bbox.width / panel.bbox.height)
    for name, _, loops, anchor in scene.outlines(view):
        closed = [Path(MICRO * np.concatenate([loop, loop[:1]]), closed=True) for loop in loops]
        looks = {"facecolor": GOLD if name is None else PALE, "edgecolor": GREY, "linewidth": 0.6}
        panel.add_artist(PathPatch(Path.make_compound_path(*closed), **looks))
        if anchor is not None and panel.bbox.width > 4 * panel.figure.dpi:
            label = panel.text(
                MICRO * anchor[0], MICRO * anchor[1], style.name_label(name or "RF"), **style.LITERAL
            )
            label.set(ha="center", va="center", size=7, clip_on=True)
    for ion, trail in enumerate(MICRO * scene.path.values.swapaxes(0, 1) @ view.axes.T):
        colour = ion_colour(ion)
        panel.plot(*trail.T, "o-", color=colour, markevery=[0], markersize=5, label=f"ion {ion + 1}")
        panel.plot(*trail[-1], "o", color=colour, markerfacecolor="none", markersize=10)
    (left, bottom), (right, top) = MICRO * (view.centre - view.half), MICRO * (view.centre + view.half)
    across, up = view.names
    panel.set(xlim=(left, right), ylim=(bottom, top), xlabel=f"{across} [µm]", ylabel=f"{up} [µm]")
    _name_ions(panel, len(traces.model.ions))


def _name_ions(panel: Axes, count: int) -> None:
    """The colours repeat beyond a few ions, and a legend would only hide the plot."""
    if count <= len(_DASHES):
        style.legend_above(panel)


def positions(traces: Traces) -> ShownFigure | None:
    """Along the trap's axis if the ions travel, and otherwise along each lab axis from the RF null."""
    if (path := traces.path) is None:
        return None
    figure = style.new_figure(2.6)
    panel, axis = style.add_panel(figure), traces.record.experiment.axis
    offsets = path.positions - traces.null
    scale, unit = (MICRO, "µm") if np.abs(offsets).max() > 0.3e-6 else (1e9, "nm")
    for ion in range(count := len(traces.model.ions)):
        if traces.travels:
            along = MICRO * path.positions[:, ion, axis]
            panel.plot(MICRO * path.time, along, color=ion_colour(ion), label=f"ion {ion + 1}")
            continue
        for name, colour, offset in zip("xyz", AXIS_COLOURS, offsets[:, ion].T, strict=True):
            label = name + f" of ion {ion + 1}" * (count > 1)
            panel.plot(MICRO * path.time, scale * offset, color=colour, ls=_DASHES[ion % 4], label=label)
    panel.set_ylabel(f"{'xyz'[axis]} [µm]" if traces.travels else f"from the RF null [{unit}]")
    style.time_axis(panel, traces)
    _name_ions(panel, count)
    return figure


def loss(traces: Traces) -> ShownFigure | None:
    """Along each lab axis, until an ion has left."""
    if (found := traces.escape) is None:
        return None
    figure = style.new_figure(4.6)
    for axis, name in enumerate("xyz"):
        panel = style.add_panel(figure, bottom=0.52 + 1.3 * (2 - axis), top=0.32 + 1.3 * axis)
        panel.plot(MICRO * found.time, MICRO * found.positions[..., axis], color=GREY, linewidth=1)
        lost = MICRO * found.positions[:, found.ion, axis]
        panel.plot(MICRO * found.time, lost, "x-", color=RED, markevery=[-1], label=f"ion {found.ion + 1}")
        style.time_axis(panel, traces)
        panel.set(ylabel=f"{name} [µm]", xlabel=panel.get_xlabel() if axis == 2 else "")
        panel.tick_params(labelbottom=axis == 2)
    style.legend_above(figure.axes[0])
    return figure


def modes(traces: Traces) -> ShownFigure | None:
    """All 3N frequencies, each in the colour of the lab axis that its mode moves most along."""
    if traces.path is None or traces.frequencies is None:
        return None
    figure = style.new_figure(3.2)
    panel, (time, frequencies) = style.add_panel(figure), traces.frequencies
    shapes = np.linalg.eigh(traces.path.curvature)[1].reshape(len(time), -1, 3, frequencies.shape[1])
    along = (shapes**2).sum(axis=1).argmax(axis=1)
    for axis, colour in enumerate(AXIS_COLOURS):
        # One point more, so that a curve has no gap where it changes colour.
        shown = (along == axis) | (np.concatenate([along[:1], along[:-1]]) == axis)
        lines = panel.plot(MICRO * time, np.where(shown, frequencies / MICRO, np.nan), color=colour, lw=1.6)
        lines[0].set_label(f"mostly along {'xyz'[axis]}")
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.set_ylabel("mode frequency [MHz]")
    style.time_axis(panel, traces)
    style.legend_above(panel)
    return figure
