"""Voltages through time, beside how much of its limits each channel or line takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from calibrations.wiring import half_width
from waveforms.arrays import Array
from waveforms.report import style
from waveforms.report.colours import RED
from waveforms.report.figure import ShownFigure
from waveforms.report.traces import Curve, Traces

_BARS_WIDTH = 2.5
_FEW_LINES = 10
_NEAR = 0.75
_SAME = 4e-3
_MOST_ROWS, _NEAREST_ROWS = 32, 16


def channels(traces: Traces) -> ShownFigure | None:
    if traces.channels is None:
        return None
    wiring = traces.model.wiring
    limits, spans = np.transpose(wiring.channel_bounds), _extremes(traces.channels.values)
    figure = _against_limits(traces, wiring.channels, traces.channels, spans, limits)
    for line in figure.axes[0].lines[: len(limits) * bool(traces.record.parts)]:
        line.set_drawstyle("steps-post")
    return _labelled(figure, "channel [V]", "span [V]")


def electrodes(traces: Traces) -> ShownFigure | None:
    """Limits hold for what enters the filters, so the bars show that."""
    if traces.channels is None or traces.electrodes is None:
        return None
    wiring = traces.model.wiring
    spans = _extremes(traces.channels.values), wiring.ranges
    entering, reach = (np.sort(wiring.electrode_volts(span.T).T) for span in spans)
    limits = np.clip(wiring.limits, reach[:, :1], reach[:, 1:])
    figure = _against_limits(traces, wiring.electrodes, traces.electrodes, entering, limits)
    return _labelled(figure, "electrode [V]", "into the filters [V]")


def slew(traces: Traces) -> ShownFigure | None:
    wiring = traces.model.wiring
    limited = np.flatnonzero(np.isfinite(wiring.slew))
    if traces.channels is None or not len(limited):
        return None
    time, volts = traces.channels
    rates = np.diff(volts, axis=0) @ wiring.gains[limited].T / (style.MICRO * np.diff(time)[:, None])
    names, limits = [wiring.electrodes[line] for line in limited], np.outer(wiring.slew[limited], [-1, 1])
    figure = _against_limits(traces, names, Curve(time[1:], rates), _extremes(rates), limits / style.MICRO)
    return _labelled(figure, "slew into the filters [V/µs]", "span [V/µs]")


def draw_electrodes(panel: Axes, traces: Traces) -> None:
    """The voltages alone, under a title."""
    assert traces.electrodes is not None
    _draw_lines(panel, traces, traces.electrodes)
    panel.set_ylabel("voltage [V]")
    panel.set_title(f"Voltages at the {len(traces.record.rig.lines)} electrodes", size=10)


def _against_limits(
    traces: Traces, names: Sequence[str], curve: Curve, spans: Array, limits: Array
) -> ShownFigure:
    """The curves, beside a named row for each that holds its span (2,) within its limits (2,).

    Of many, only those nearest to their limits get a row.
    """
    shares, rows = limit_shares(spans, limits).max(axis=1), np.arange(len(names))
    if len(rows) > _MOST_ROWS:
        rows = np.sort(np.lexsort((-np.ptp(spans, axis=1), -shares))[:_NEAREST_ROWS])
    labels = [style.name_label(name) for name in names]
    listed = [labels[row] for row in rows]
    figure = style.new_figure(max(3.0, 0.85 + 0.15 * len(rows)))
    curves = style.add_panel(figure, right=_BARS_WIDTH + style.room_for(listed) + 0.1)
    colours = _draw_lines(curves, traces, curve)
    _draw_near_limits(curves, labels, limit_shares(_extremes(curve.values), limits), limits)
    bars = style.add_panel(figure, left=style.WIDTH - _BARS_WIDTH, right=style.COLUMN + 0.15)
    title = "share of the limit" + f": top {len(rows)} of {len(names)}" * (len(rows) < len(names))
    _draw_bars(bars, title, spans[rows], limits[rows], shares[rows], colours[rows])
    style.label_rows(bars, listed)
    return figure


def _labelled(figure: ShownFigure, curves: str, bars: str) -> ShownFigure:
    figure.axes[0].set_ylabel(curves)
    figure.axes[1].set_xlabel(bars)
    return figure


def _draw_lines(panel: Axes, traces: Traces, curve: Curve) -> Array:
    """Gives their colours. Curves that would cover one another have the same colour."""
    time, values = traces.timeline.envelope(*curve)
    outlines = np.vstack([values[:: len(values) // 64 + 1], _extremes(values).T]).T
    alike = np.abs(outlines[:, None] - outlines).max(axis=2) <= _SAME * np.ptp(outlines)
    distinct, owners = np.unique(alike.argmax(axis=1), return_inverse=True)
    colours = style.line_colours(len(distinct))[owners]
    panel.set_prop_cycle(color=colours)
    panel.plot(style.MICRO * time, values, linewidth=1.4 if len(distinct) <= _FEW_LINES else 1.0)
    style.time_axis(panel, traces)
    if panel.get_legend_handles_labels()[0]:
        style.legend_above(panel)
    return colours


def _draw_near_limits(panel: Axes, labels: Sequence[str], shares: Array, limits: Array) -> None:
    """On each side, the limit that is most nearly reached. One that is far away would flatten the curves."""
    for side, row in enumerate(shares.argmax(axis=0)):
        if shares[row, side] < _NEAR:
            continue
        limit = limits[row, side]
        others = limits[:, side].tolist().count(limit) - 1
        whose = f" of {labels[row]}" + f" and {others} more" * (others > 0)
        panel.axhline(limit, color=RED, linewidth=1, linestyle="--")
        place = (0.01, limit), (0, 3 if side else -3), ("axes fraction", "data"), "offset points"
        looks = {"color": RED, "size": 8, "va": "bottom" if side else "top", **style.LITERAL}
        panel.annotate("limit" + whose * (others < len(labels) - 1), *place, **looks)
        panel.margins(y=0.1)


def _draw_bars(bars: Axes, title: str, spans: Array, limits: Array, shares: Array, colours: Array) -> None:
    rows, known = np.arange(len(spans)), np.append(limits[np.isfinite(limits)], spans)
    margin = 0.04 * np.ptp(known) or 1.0
    edges = known.min() - margin, known.max() + margin
    bars.hlines(rows, *np.clip(limits, *edges).T, color=colours, alpha=0.2, linewidth=8)
    bars.plot(limits.ravel(), rows.repeat(2), "|", color=RED, markersize=8, zorder=3)
    bars.hlines(rows, *spans.T, color=colours, linewidth=5)
    # A span too narrow to see still shows.
    bars.scatter(spans.mean(axis=1), rows, 25, colours, marker="|", zorder=2)
    bars.set_xlim(edges)
    texts = [f"{100 * share:.{int(share < 0.1 or 0.99 < share < 1.01)}f} %" for share in shares]
    for text, share in zip(style.right_column(bars, title, texts), shares, strict=True):
        if share > 1 + 1e-9:
            text.set(color=RED, weight="bold")


def limit_shares(spans: Array, limits: Array) -> Array:
    """How far (n, 2) each span gets towards its limits: from zero if that is inside, else their middle."""
    low, high = limits.T
    inward = np.where(low >= 0, low + half_width(low, high), high - half_width(low, high))
    origin = np.where((low < 0) & (high > 0), 0.0, inward)[:, None]
    return ((spans - origin) * [-1, 1] / np.abs(limits - origin).clip(min=1e-12)).clip(min=0)


def _extremes(values: Array) -> Array:
    return np.column_stack([values.min(axis=0), values.max(axis=0)])
