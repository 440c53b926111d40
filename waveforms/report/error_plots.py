"""What the ion is left with: on its way, at the end, and on a rig that is known only so well."""

from __future__ import annotations

import numpy as np

from waveforms.model.ensemble import LOST
from waveforms.report import style
from waveforms.report.colours import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from waveforms.report.figure import ShownFigure
from waveforms.report.style import MICRO
from waveforms.report.traces import Traces
from waveforms.verdict.tolerance_advice import AIM, CAUSES, quanta_text

_FLOOR = 1e-14
_BARS = 12
_BAR_RANGE = 1e-7
_ERRORS = {
    "swap_error": "swap error",
    "squeezing_quanta": "squeezing",
    "displacement_quanta": "displacement",
    "total_error": "total error",
}
_FORECAST = {"expected_quanta": "forecast"}
_ON_A_REAL_RIG = {
    "tolerance_quanta": "with the tolerances",
    "tolerance_all_at_once": "with all errors at once",
}
_KIND_COLOURS = {"cutoff": ORANGE, "gain": BLUE, "offset": GREEN, "delay": PURPLE}


def excitation(traces: Traces) -> ShownFigure | None:
    if (found := traces.excitation) is None:
        return None
    figure = style.new_figure(3.0)
    panel = style.add_panel(figure, right=0.75)
    panel.set_yscale("log")
    limit = traces.record.experiment.error_limit
    panel.set_ylim(
        style.decades(panel.yaxis, [limit, *found.squeezing_quanta, *found.displacement_quanta], _FLOOR)
    )
    shown = found.time <= traces.timeline.end
    curves = ("squeezing", found.squeezing_quanta, BLUE), ("displacement", found.displacement_quanta, ORANGE)
    for name, values, colour in curves:
        quanta = np.maximum(values, _FLOOR)
        panel.plot(MICRO * found.time[shown], quanta[shown], color=colour, linewidth=1.8, label=name)
        panel.plot(1.04, quanta[-1], "o", color=colour, transform=panel.get_yaxis_transform(), clip_on=False)
    panel.text(1.04, -0.04, "settled", transform=panel.transAxes, ha="center", va="top", size=9)
    panel.axhline(limit, color=RED, linewidth=1, linestyle="--", label="limit of the final error")
    panel.set_ylabel("quanta")
    style.time_axis(panel, traces)
    style.legend_above(panel)
    return figure


def errors(traces: Traces) -> ShownFigure | None:
    """Each term before and after the refinement, and below them what a real rig gives."""
    summary, experiment = traces.record.summary, traces.record.experiment
    if "total_error" not in summary:
        return None
    figure = style.new_figure(2.5)
    panel = style.add_panel(figure, left=1.75)
    panel.set_xscale("log")
    rows, after = np.arange(len(_ERRORS)), np.maximum([summary[key] for key in _ERRORS], _FLOOR)
    shown = [*after, experiment.error_limit]
    if "before_refinement" in summary:
        before = np.maximum([summary["before_refinement"][key] for key in _ERRORS], _FLOOR)
        shown += list(before)
        panel.hlines(rows, before, after, color=GREY, linewidth=1)
        panel.plot(before, rows, "o", color=GREY, markerfacecolor="white", ms=8, label="before refinement")
    panel.plot(after, rows, "o", color=BLUE, label="after refinement" if experiment.refine else "not refined")
    labels = list(_ERRORS.values())
    # A program from before there were forecasts has what its tolerances add to the error.
    forecast = "expected_quanta" in summary
    for key, label in (_FORECAST if forecast else _ON_A_REAL_RIG).items():
        if 0 < (summary.get(key) or 0) < LOST / 2:
            shown.append(summary[key] + (0 if forecast else after[-1]))
            panel.plot(shown[-1], len(labels), "D", color=ORANGE)
            labels.append(label)
    panel.axvline(experiment.error_limit, color=RED, linewidth=1, linestyle="--", label="limit")
    panel.set_xlim(style.decades(panel.xaxis, shown, _FLOOR))
    panel.set_xlabel("quanta")
    style.label_rows(panel, labels)
    style.legend_above(panel)
    return figure


def tolerances(traces: Traces) -> ShownFigure | None:
    """The largest entries of the budget, and the sum of the others."""
    budget = traces.record.summary.get("tolerance_budget")
    if not budget:
        return None
    largest, others = budget[:_BARS], budget[_BARS:]
    labels = [
        f"{entry['kind']} of {style.name_label(entry['electrode'])}" if entry["electrode"] else "RF amplitude"
        for entry in largest
    ]
    quanta = [entry["quanta"] for entry in largest]
    colours = [_KIND_COLOURS.get(entry["kind"], GREY) for entry in largest]
    if others:
        labels.append(f"the other {len(others)}")
        quanta.append(sum(entry["quanta"] for entry in others))
        colours.append(GREY)
    return _quanta_bars(labels, quanta, colours, "quanta added by an error as large as its tolerance")


def causes(traces: Traces) -> ShownFigure | None:
    """What each kind of error adds on its own, above the forecast for all at once."""
    summary = traces.record.summary
    if not (added := summary.get("expected_causes")):
        return None
    kept = " if not lost" * (0 < summary["loss_chance"] < 1)
    rows = {CAUSES.get(kind, kind): (quanta, BLUE) for kind, quanta in added.items()} | {
        f"forecast{kept}: all at once": (summary["expected_quanta"], ORANGE),
        "its 90th percentile": (summary["expected_quanta_90"], GREY),
    }
    quanta, colours = map(list, zip(*rows.values(), strict=True))
    return _quanta_bars(list(rows), quanta, colours, "quanta gained from the ground state")


def _quanta_bars(labels: list[str], quanta: list[float], colours: list[str], title: str) -> ShownFigure:
    """On a logarithmic axis. Where an ion is lost, the bar is red and runs to its end."""
    figure = style.new_figure(1.0 + 0.19 * len(labels))
    panel = style.add_panel(figure, left=max(1.75, style.room_for(labels)), right=style.COLUMN + 0.15)
    panel.set_xscale("log")
    kept = [AIM, *(value for value in quanta if value < LOST / 2)]
    low, high = style.decades(panel.xaxis, kept, min(AIM, max(kept) * _BAR_RANGE))
    colours = [RED if value >= LOST / 2 else colour for value, colour in zip(quanta, colours, strict=True)]
    panel.barh(range(len(labels)), np.clip(quanta, low, high) - low, 0.7, low, color=colours, alpha=0.85)
    style.right_column(panel, "quanta", map(quanta_text, quanta))
    panel.axvline(AIM, color=RED, linewidth=1, linestyle="--", label=f"aim for the sum: {AIM:g}")
    panel.set(xlim=(low, high), xlabel=title)
    style.label_rows(panel, labels)
    style.legend_above(panel)
    return figure
