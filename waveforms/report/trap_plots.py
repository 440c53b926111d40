"""The trap through time: its ellipse, its eigenvalues and its angle."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Circle, Polygon

from waveforms.arrays import Array
from waveforms.report import style
from waveforms.report.colours import AXIS_COLOURS, BLUE, GREY, INK, ORANGE, PALE, PALE_RED, RED
from waveforms.report.figure import ShownFigure
from waveforms.report.ion_plots import draw_paths
from waveforms.report.scene import equipotential, filling_level
from waveforms.report.style import MICRO
from waveforms.report.traces import Curve, Traces
from waveforms.report.trap_axes import axes_of
from waveforms.report.voltage_plots import draw_electrodes

_COLUMNS = 9
_AROUND = 720
_DESIGNED: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (4, 3))}


def ellipse(traces: Traces) -> ShownFigure | None:
    """A strip of equipotentials, each in a round window."""
    if (trap := traces.made or traces.designed) is None:
        return None
    rows = min(3, max(1, sum(_shown_steps(traces))))
    times = _snapshot_times(traces, rows * _COLUMNS)
    shown, angles = trap.at(times), axes_of(trap, traces.designed).angle
    level = filling_level((traces.compared or trap).at(times))
    figure = style.new_figure(1.3 * rows + 0.1)
    panel = style.add_panel(figure, 0.1, 0.1, 0.05, 0.05)
    for index, time in enumerate(times):
        centre = np.array([2.2 * (index % _COLUMNS), -2.6 * (index // _COLUMNS)])
        repels = np.linalg.eigvalsh(shown[index])[0] < 0
        colour = RED if repels else BLUE
        panel.add_artist(Circle(tuple(centre), 1, color=PALE_RED if repels else PALE, alpha=0.5, linewidth=0))
        outline = equipotential(shown[index], level, _AROUND)
        _fill(panel, centre + outline, facecolor=(colour, 0.45), edgecolor=colour)
        if np.isfinite(angle := angles[np.searchsorted(trap.time[:-1], time)]):
            tip = outline[round(angle * _AROUND / 360) % _AROUND]
            _fill(panel, centre + np.array([-tip, tip]), color=colour, linewidth=1)
        if traces.compared:
            designed = equipotential(traces.compared.at(times)[index], level, _AROUND)
            _fill(panel, centre + designed, fill=False, **_DESIGNED)
        panel.text(centre[0], centre[1] - 1.1, f"{MICRO * time:.2f} µs", ha="center", va="top", size=9)
    _draw_lab_axes(panel, traces, -1.75 - 0.3j, 0.6)
    panel.set(xlim=(-1.9, 2.2 * _COLUMNS - 1.1), ylim=(1.1 - 2.6 * rows, 1.2), aspect=1)
    panel.set_axis_off()
    return figure


def eigenvalues(traces: Traces) -> ShownFigure | None:
    """As signed frequencies, above the angle of the first axis unless the wells only travel."""
    if (trap := traces.made or traces.designed) is None:
        return None
    figure = style.new_figure(4.6 if traces.turns else 3.0)
    upper = style.add_panel(figure, bottom=2.0) if traces.turns else style.add_panel(figure)
    time, angle, frequencies = axes_of(trap, traces.designed)
    designed = traces.compared and axes_of(traces.compared)
    names = ("axis 1", "axis 2", f"{'xyz'[3 - sum(traces.record.experiment.plane)]}, out of the plane")
    for frequency, colour, name in zip(frequencies.T, AXIS_COLOURS, names, strict=False):
        style.draw_curve(upper, traces, Curve(time, frequency), color=colour, linewidth=2, label=name)
    if frequencies.min() < 0.2 * np.abs(frequencies).max():
        upper.axhline(0, color=GREY, linewidth=0.8)
    if designed:
        style.draw_curve(upper, traces, Curve(designed.time, designed.frequencies), **_DESIGNED)
        upper.lines[-1].set_label("designed")
    style.time_axis(upper, traces)
    upper.set_ylabel("±√|eigenvalue| / 2π  [MHz]")
    style.legend_above(upper)
    if traces.turns:
        upper.set_xlabel("")
        upper.tick_params(labelbottom=False)
        lower = style.add_panel(figure, top=2.8)
        style.draw_curve(lower, traces, Curve(time, angle), color=BLUE, linewidth=2)
        if designed:
            style.draw_curve(lower, traces, Curve(designed.time, designed.angle), **_DESIGNED)
        style.time_axis(lower, traces)
        lower.set_ylabel("angle of axis 1 [°]")
        lower.update_datalim([(0, -3), (0, 3)])
        lower.locator_params(axis="y", nbins=5, steps=[1, 1.5, 3, 4.5, 9, 10])
    return figure


def overview(traces: Traces) -> ShownFigure | None:
    """The paths of ions that travel, or else the ellipses on top of one another, beside the voltages."""
    if (trap := traces.made or traces.designed) is None:
        return None
    figure = style.new_figure(450 / 140)
    if traces.travels and traces.path:
        draw_paths(style.add_panel(figure, right=style.WIDTH - 3.7), traces)
    else:
        _draw_ellipses(figure, traces, trap)
    if traces.electrodes:
        draw_electrodes(style.add_panel(figure, left=4.6), traces)
    return figure


def _draw_ellipses(figure: ShownFigure, traces: Traces, trap: Curve) -> None:
    panel = style.add_panel(figure, 0.15, style.WIDTH - 3.0, 0.05, 0.32)
    times = _snapshot_times(traces, 17)
    shown = trap.at(times)
    shades = ScalarMappable(
        Normalize(*MICRO * times[[0, -1]]), LinearSegmentedColormap.from_list("", [BLUE, "#b9b3c9", ORANGE])
    )
    for index, (curvature, colour) in enumerate(zip(shown, shades.to_rgba(MICRO * times), strict=True)):
        is_end = index in (0, len(times) - 1)
        looks = {"facecolor": (*colour[:3], 0.25 * is_end), "linewidth": 0.9 + is_end, "zorder": 1 + is_end}
        _fill(panel, equipotential(curvature, filling_level(shown), _AROUND), edgecolor=colour, **looks)
    _draw_lab_axes(panel, traces, -0.95 - 0.95j, 0.28)
    panel.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect=1)
    panel.set_axis_off()
    panel.set_title("Equipotential at the ion" + "s" * (len(traces.model.ions) > 1), size=10)
    scale = figure.colorbar(shades, style.add_panel(figure, 3.05, style.WIDTH - 3.13), label="time [µs]")
    scale.ax.yaxis.set_label_coords(6.5, 0.5)
    scale.outline.set_visible(False)  # type: ignore[operator]


def _shown_steps(traces: Traces) -> list[bool]:
    """Which steps are worth a snapshot. Beside a turn, those that only carry the well are not."""
    dull = ("hold", "transport", "separation", "merge", "exchange") if traces.turns else ("hold",)
    return [step["kind"] not in dull for step in traces.record.summary["steps"]]


def _snapshot_times(traces: Traces, count: int) -> Array:
    """The two ends, and times spread over the moves, with one in the longest repulsive segment."""
    if traces.made and not traces.compared:
        times = traces.timeline.time_at(np.linspace(0, 1, count))
    else:
        edges = traces.step_edges
        elapsed = np.append(0, np.cumsum(np.diff(edges) * np.add(_shown_steps(traces), 1e-9)))
        times = traces.on_axis(np.interp(np.linspace(1e-8, 1 - 1e-8, count) * elapsed[-1], elapsed, edges))
    times[[0, -1]] = 0, traces.timeline.end
    if len(traces.repulsive):
        middle = traces.repulsive[np.diff(traces.repulsive).argmax()].mean()
        times[1 + np.abs(times[1:-1] - middle).argmin()] = middle
    return np.sort(times)


def _fill(panel: Axes, outline: Array, **looks: Any) -> None:
    # `Axes.fill` would spend most of its time on data limits that are set anyway.
    panel.add_artist(Polygon(outline, **looks))


def _draw_lab_axes(panel: Axes, traces: Traces, origin: complex, length: float) -> None:
    shaft = {"arrowstyle": "<-", "color": GREY, "shrinkA": 0, "shrinkB": 0}
    x, y = origin.real, origin.imag
    for axis, tip in zip(traces.record.experiment.plane, ((x + length, y), (x, y + length)), strict=True):
        panel.annotate("xyz"[axis], (x, y), tip, arrowprops=shaft, ha="center", va="center", size=9)
