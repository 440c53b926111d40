"""Voltages through time, beside how much of its limits each channel or line takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from calibrations.calibration import Array
from calibrations.wiring import half_width
from waveforms.report import style
from waveforms.report.style import RED, ShownFigure
from waveforms.report.traces import Curve, Traces

_BARS_WIDTH = 2.5
_FEW_LINES = 10
_NEAR = 0.75


def channels(traces: Traces) -> ShownFigure | None:
    if traces.channels is None:
        return None
    wiring, limits = traces.apparatus.wiring, np.transpose(traces.apparatus.wiring.channel_bounds)
    figure, curves, bars = _two_panels(wiring.channels)
    _draw_lines(curves, traces, traces.channels, held=bool(traces.record.parts))
    curves.set_ylabel("channel [V]" if traces.record.parts else "channel, as the design needs it [V]")
    _draw_limits(curves, bars, _extremes(traces.channels.values), limits)
    return figure


def electrodes(traces: Traces) -> ShownFigure | None:
    """Limits hold for what enters the filters, so the bars show that."""
    if traces.channels is None or traces.electrodes is None:
        return None
    wiring = traces.apparatus.wiring
    figure, curves, bars = _two_panels(wiring.electrodes)
    _draw_lines(curves, traces, traces.electrodes)
    curves.set_ylabel("electrode [V]" if traces.record.parts else "electrode, as the design needs it [V]")
    spans = _extremes(traces.channels.values), wiring.ranges
    entering, reach = (np.sort(wiring.electrode_volts(own.T).T) for own in spans)
    _draw_limits(curves, bars, entering, np.clip(wiring.limits, reach[:, :1], reach[:, 1:]))
    bars.set_xlabel("into the filters [V]")
    return figure


def slew(traces: Traces) -> ShownFigure | None:
    wiring = traces.apparatus.wiring
    limited = np.flatnonzero(np.isfinite(wiring.slew))
    if traces.channels is None or not len(limited):
        return None
    time, volts = traces.channels
    rates = np.diff(volts, axis=0) @ wiring.gains[limited].T / (style.MICRO * np.diff(time)[:, None])
    figure, curves, bars = _two_panels([wiring.electrodes[line] for line in limited])
    _draw_lines(curves, traces, Curve(time[1:], rates))
    curves.set_ylabel("slew into the filters [V/µs]")
    _draw_limits(curves, bars, _extremes(rates), np.outer(wiring.slew[limited] / style.MICRO, [-1, 1]))
    bars.set_xlabel("span [V/µs]")
    return figure


def draw_electrodes(panel: Axes, traces: Traces) -> None:
    """The voltages alone, under a title."""
    assert traces.electrodes is not None
    _draw_lines(panel, traces, traces.electrodes)
    panel.set_ylabel("voltage [V]")
    panel.set_title(f"The {len(traces.record.rig.lines)} electrodes", size=10)


def _two_panels(names: Sequence[str]) -> tuple[ShownFigure, Axes, Axes]:
    """The named rows of the second are the legend of the first."""
    labels = [style.name_label(name) for name in names]
    figure = style.new_figure(max(3.0, 0.85 + 0.15 * len(names)))
    curves = style.add_panel(figure, right=_BARS_WIDTH + style.room_for(labels) + 0.1)
    bars = style.add_panel(figure, left=style.WIDTH - _BARS_WIDTH, right=style.COLUMN + 0.15)
    style.label_rows(bars, labels)
    bars.set_xlabel("span [V]")
    return figure, curves, bars


def _draw_lines(panel: Axes, traces: Traces, curve: Curve, held: bool = False) -> None:
    count = curve.values.shape[1]
    panel.set_prop_cycle(color=style.line_colours(count))
    width = 1.4 if count <= _FEW_LINES else 1.0
    style.draw_curve(panel, traces, curve, linewidth=width, drawstyle="steps-post" if held else "default")
    style.time_axis(panel, traces)


def _draw_limits(curves: Axes, bars: Axes, spans: Array, limits: Array) -> None:
    """Each span (n, 2) within its limits. Across the curves go only the limits that are nearly reached."""
    shares, colours = limit_shares(spans, limits), style.line_colours(len(spans))
    _draw_bars(bars, spans, limits, shares.max(axis=1))
    near = {limits[row, side]: (row, side) for row, side in np.argwhere(shares > _NEAR)}
    for limit, (row, side) in near.items():
        # A limit that other lines do not have takes the colour of its own.
        is_common = (limits[:, side] == limit).all()
        name = "limit" if is_common else "limit of the line of this colour"
        label = "" if name in curves.get_legend_handles_labels()[1] else name
        curves.axhline(limit, color=RED if is_common else colours[row], lw=1, linestyle="--", label=label)
    if curves.get_legend_handles_labels()[0]:
        style.legend_above(curves)


def _draw_bars(bars: Axes, spans: Array, limits: Array, shares: Array) -> None:
    rows, known = np.arange(len(spans)), np.append(limits[np.isfinite(limits)], spans)
    margin = 0.04 * np.ptp(known) or 1.0
    edges = known.min() - margin, known.max() + margin
    bars.hlines(rows, *np.clip(limits, *edges).T, color=style.PALE, linewidth=8)
    bars.plot(limits.ravel(), rows.repeat(2), "|", color=RED, markersize=8, zorder=3)
    bars.hlines(rows, *spans.T, color=style.line_colours(len(rows)), linewidth=5)
    # A span too narrow to see still shows its colour.
    bars.scatter(spans.mean(axis=1), rows, 25, style.line_colours(len(rows)), marker="|", zorder=2)
    bars.set_xlim(edges)
    texts = [f"{100 * share:.{0 if share >= 0.1 else 1}f} %" for share in shares]
    for text, share in zip(style.right_column(bars, "share of the limit", texts), shares, strict=True):
        if share > 1 + 1e-9:
            text.set(color=RED, weight="bold")


def limit_shares(spans: Array, limits: Array) -> Array:
    """How far (n, 2) each span gets towards its limits: from zero, or from their middle if zero is outside."""
    low, high = limits.T
    inward = np.where(low >= 0, low + half_width(low, high), high - half_width(low, high))
    origin = np.where((low < 0) & (high > 0), 0.0, inward)[:, None]
    return ((spans - origin) * [-1, 1] / np.abs(limits - origin).clip(min=1e-12)).clip(min=0)


def _extremes(values: Array) -> Array:
    return np.column_stack([values.min(axis=0), values.max(axis=0)])
