"""What the report's plots have in common. Nothing here touches pyplot or Matplotlib's settings."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation, Transform

from waveforms.arrays import Array
from waveforms.report.colours import GREY, INK, PALE, PALE_RED
from waveforms.report.figure import ShownFigure
from waveforms.report.traces import Curve, Traces
from waveforms.verdict.summary_text import time_text

WIDTH = 10.0
"""Of every figure, in inches. Margins are in inches too, since a layout engine would double the drawing."""

COLUMN = 0.6
"""The width of the column of numbers beside a panel."""

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text that holds a user's name."""

MICRO = 1e6
_LONGEST_NAME = 22
# The width of a digit, as a share of a time axis.
_DIGIT = 0.014


def new_figure(height: float) -> ShownFigure:
    figure = ShownFigure(figsize=(WIDTH, height), dpi=140)
    figure.set_layout_engine("none")
    return figure


def add_panel(
    figure: Figure, left: float = 0.8, right: float = 0.2, bottom: float = 0.52, top: float = 0.32
) -> Axes:
    """Axes with these margins to the edges of the figure."""
    width, height = figure.get_size_inches()
    panel = figure.add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(GREY)
    panel.tick_params(color=GREY, labelsize=9)
    panel.locator_params(nbins=6)
    panel.set_axisbelow(True)
    # To place these itself, Matplotlib would measure every tick label several times over.
    panel.set_title("", y=1)
    panel.xaxis.set_label_coords(0.5, -0.28 / (height - bottom - top))
    panel.yaxis.set_label_coords(-0.54 / (width - left - right), 0.5)
    return panel


def legend_above(panel: Axes, *entries: Any) -> None:
    panel.legend(
        *entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False, fontsize=9, borderpad=0
    )


def time_axis(panel: Axes, traces: Traces) -> None:
    """In µs, with long rests squeezed, triggers marked and repulsive segments shaded."""
    timeline, across = traces.timeline, panel.get_xaxis_transform()
    if len(timeline.rests):
        _squeeze_rests(panel, traces)
    panel.set_xlim(0, MICRO * timeline.end)
    panel.set_xlabel("time [µs]" if traces.record.parts else "time of the design [µs]")
    panel.grid(color=PALE, linewidth=0.6)
    if len(traces.triggers):
        panel.vlines(MICRO * traces.triggers, 0, 1, INK, ":", transform=across, lw=1, label="next trigger")
    if len(traces.repulsive):
        # The edge keeps a segment visible however short it is.
        spans = [(start, end - start) for start, end in MICRO * traces.repulsive]
        panel.broken_barh(spans, (0, 1), transform=across, color=PALE_RED, zorder=0, label="repulsive")


def _squeeze_rests(panel: Axes, traces: Traces) -> None:
    timeline = traces.timeline
    panel.set_xscale(
        "function", functions=(lambda t: timeline.position(t / MICRO), lambda x: MICRO * timeline.time_at(x))
    )
    stretches = MICRO * timeline.stretches
    step = np.diff(MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(0, np.diff(stretches).sum()))[0]
    ticks = step * np.concatenate([np.arange(np.ceil(start / step), end / step) for start, end in stretches])
    labels = [f"{tick:.10g}" for tick in ticks]
    # Late times have many digits, so a tick that would crowd the one before it goes without its label.
    free = -1.0
    for index, position in enumerate(timeline.position(ticks / MICRO)):
        half = _DIGIT * (len(labels[index]) + 1) / 2
        labels[index], free = (labels[index], position + half) if position - half > free else ("", free)
    panel.set_xticks(ticks, labels)
    for index, rest in enumerate(timeline.rests):
        panel.axvspan(*MICRO * rest, color=PALE, lw=0, zorder=0.6, label="" if index else "rest, squeezed")
        if np.ptp(timeline.position(rest)) > 2 * _DIGIT:
            note = panel.text(MICRO * rest.mean(), 0.5, time_text(np.ptp(rest)), size=8)
            note.set(transform=panel.get_xaxis_transform(), rotation=90, ha="center", va="center")
            note.set_bbox({"color": PALE, "pad": 1})


def draw_curve(panel: Axes, traces: Traces, curve: Curve, **style: Any) -> None:
    time, values = traces.timeline.envelope(*curve)
    panel.plot(MICRO * time, values, **style)


def decades(axis: Axis, values: Iterable[float], floor: float) -> tuple[float, float]:
    """Tick a logarithmic axis, and give the whole decades that cover the `values` above `floor`."""
    powers = [math.log10(max(value, floor)) for value in values if math.isfinite(value)]
    low, high = math.floor(min(powers) - 0.2), math.ceil(max(powers) + 0.1)
    stride = math.ceil((high - low) / 6)
    ticks = [power for power in range(low, high + 1) if power % stride == 0]
    raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    axis.set_ticks([10.0**power for power in ticks], ["10" + str(power).translate(raised) for power in ticks])
    axis.set_minor_locator(NullLocator())
    return 10.0**low, 10.0**high


def line_colours(count: int) -> Array:
    """RGBA (count, 4). Many lines go through the spectrum in their order."""
    if count <= 10:
        return colormaps["tab10"](np.arange(count))
    return colormaps["turbo"](np.linspace(0.03, 0.97, count)) * [0.88, 0.88, 0.88, 1]


def name_label(name: str) -> str:
    """A user's name, short enough for a margin. What the font lacks is written as its code point."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    shown = [c if c.isprintable() and font.get_char_index(ord(c)) else f"‹{ord(c):X}›" for c in name]
    if sum(map(len, shown)) <= _LONGEST_NAME:
        return "".join(shown)
    head, tail = (
        np.cumsum([len(c) for c in characters]) <= _LONGEST_NAME // 2 for characters in (shown, shown[::-1])
    )
    return "".join([*shown[: head.sum()], "…", *shown[len(shown) - tail.sum() :]])


def label_rows(panel: Axes, labels: list[str]) -> None:
    """One row for each label, from the top down."""
    # A text is drawn several times faster than a tick.
    panel.set_yticks([])
    beside = _beside_rows(panel, -0.06)
    for row, label in enumerate(labels):
        panel.text(0, row, label, transform=beside, ha="right", va="center", size=9, gid="row", **LITERAL)
    panel.set_ylim(len(labels) - 0.4, -0.6)
    panel.spines["left"].set_visible(False)
    panel.grid(axis="x", color=PALE, linewidth=0.6)


def right_column(panel: Axes, title: str, texts: Iterable[str]) -> list[Text]:
    """A text to the right of each row, under a title."""
    beside = _beside_rows(panel, COLUMN)
    panel.annotate(title, (1, 1), (72 * COLUMN, 5), "axes fraction", "offset points", ha="right", size=9)
    place: dict[str, Any] = {"transform": beside, "ha": "right", "va": "center", "size": 9}
    return [panel.text(1, row, text, **place) for row, text in enumerate(texts)]


def _beside_rows(panel: Axes, inches: float) -> Transform:
    return panel.get_yaxis_transform() + ScaledTranslation(inches, 0, panel.figure.dpi_scale_trans)


def room_for(labels: Iterable[str]) -> float:
    """The margin that the longest of the labels needs."""
    return 0.25 + max(sum(0.125 if c.isupper() or c in "mw@%" else 0.075 for c in label) for label in labels)
