"""The words and the tables of a report, as HTML. Every text passes through `text`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from waveforms.files.outputs.record import Record
from waveforms.model.ensemble import LOST
from waveforms.report.colours import GREEN, ORANGE, RED
from waveforms.verdict.summary_text import forecast_sentence, summary_rows, time_text
from waveforms.verdict.tolerance_advice import AIM, CAUSES, quanta_text, tolerance_text

# The verdict also goes into notebooks, where a style sheet would reach other cells. So its styles are inline.
_CELL = "text-align:left;vertical-align:top;padding:1px 14px 1px 0;white-space:pre-wrap"
_FORECAST, _ADVICE = "Forecast", "To improve"
_LISTED_SEGMENTS = 20
_REASONS = {
    "repulsive": "the trap would repel the ion",
    "unreachable": "the electrodes cannot make this trap",
    "limit": "beyond a voltage or slew limit",
    "unstable": "the trap would not hold the ion",
    "unplayable": "the generators cannot play this",
    "expected_quanta": "the forecast is beyond its limit",
    "total_error": "the error is too large",
    "frequency_error": "an end frequency is off",
    "axis_error": "an end axis is off",
}


def text(words: object) -> str:
    """Safe in an element or in a quoted attribute. Control characters and broken ones are spelled out."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]", lambda c: ascii(c[0])[1:-1], escape(str(words)))


def paragraph(words: str) -> str:
    return f"<p>{text(words)}</p>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{text(name)}</th>" for name in header)
    body = "".join("<tr>" + "".join(f"<td>{text(cell)}</td>" for cell in row) + "</tr>\n" for row in rows)
    return f'<table class="data"><tr>{head}</tr>\n{body}</table>'


def folded(title: str, content: str) -> str:
    return f"<details><summary>{text(title)}</summary>{content}</details>"


def verdict_title(summary: Mapping[str, Any]) -> str:
    if summary["status"] != "ok":
        return "Refused: " + _REASONS.get(summary["reason"], summary["reason"].replace("_", " "))
    if _may_lose_an_ion(summary):
        return "Accepted, but the ion may be lost"
    return "Accepted" + ", with warnings" * bool(summary["warnings"])


def verdict(summary: Mapping[str, Any], heading: str) -> str:
    """Under a `heading` element, with the forecast and the warnings. Any doubt rules out green."""
    notes = [f"Warning: {warning}" for warning in summary["warnings"]]
    if summary["status"] != "ok":
        colour, words = RED, summary["message"]
    else:
        expected = summary.get("expected_quanta")
        if (_worst_budget(summary) if expected is None else expected) > AIM:
            notes.append(
                f"Fragile: on a real rig, expect more than {AIM:g} quanta, however small the total error is."
            )
        doubt = _doubt(summary)
        words = doubt or f"Forecast: {forecast_sentence(summary)}."
        if expected is None and (together := summary.get("tolerance_all_at_once")) and not doubt:
            words += f" With all of those errors at once: {quanta_text(together)}."
        colour = RED if _may_lose_an_ion(summary) else ORANGE if notes or doubt else GREEN
    title = f'<{heading} style="margin:0 0 4px;color:{colour}">{text(verdict_title(summary))}</{heading}>'
    return _note(colour, title + text(words)) + "".join(_note(ORANGE, text(note)) for note in notes)


def forecast_table(summary: Mapping[str, Any]) -> str:
    """The causes, what was left at zero, and all of the advice."""
    lines, accepted = _rows(summary).get(_FORECAST, []), summary["status"] == "ok"
    # The verdict of an accepted program has the forecast itself.
    said = forecast_sentence(summary) if accepted else None
    lines = [line for line in lines if line != said]
    if accepted and "expected_quanta" not in summary:
        lines.append("this program was saved without its causes; build it again to see them")
    return _labelled({_FORECAST: lines, _ADVICE: summary.get("tolerance_advice", []) if accepted else []})


def facts_table(summary: Mapping[str, Any]) -> str:
    return _labelled(_rows(summary) | {_FORECAST: [], _ADVICE: []})


def _rows(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    rows: dict[str, list[str]] = {}
    for label, line in summary_rows(summary):
        rows.setdefault(label or next(reversed(rows)), []).append(line)
    return rows


def _labelled(rows: Mapping[str, Sequence[str]]) -> str:
    body = "".join(
        f'<tr style="background:none"><th style="{_CELL};white-space:nowrap;width:7em">{text(label)}</th>'
        f'<td style="{_CELL}">{"<br>".join(map(text, lines))}</td></tr>'
        for label, lines in rows.items()
        if lines
    )
    return body and f'<table style="border-collapse:collapse;margin:12px 0;table-layout:auto">{body}</table>'


def _worst_budget(summary: Mapping[str, Any]) -> float:
    return max(summary.get("tolerance_quanta") or 0, summary.get("tolerance_all_at_once") or 0)


def _may_lose_an_ion(summary: Mapping[str, Any]) -> bool:
    alone = summary.get("expected_causes", {}).values()
    worst = max(_worst_budget(summary), summary.get("doppler_quanta") or 0, *alone)
    return bool(summary.get("loss_chance")) or worst >= LOST / 2


def _doubt(summary: Mapping[str, Any]) -> str:
    if not forecast_sentence(summary):
        return "There is no forecast, so this says nothing of a real rig."
    if not summary.get("expected_causes", summary.get("tolerance_budget")):
        return "All tolerances are zero, so this says nothing of a real rig."
    if list(summary.get("expected_causes", ())) == ["cubic"]:
        return (
            f"All tolerances are zero, so this counts only {CAUSES['cubic']}: {forecast_sentence(summary)}."
        )
    return ""


def _note(colour: str, content: str) -> str:
    return (
        f'<div style="border-left:5px solid {colour};background:{colour}14;padding:8px 14px;margin:8px 0;'
        f'white-space:pre-wrap;overflow-wrap:anywhere">{content}</div>'
    )


def repulsion_table(summary: Mapping[str, Any]) -> str:
    sources = {"design": summary.get("designed_repulsive_segments", [])}
    if "total_error" in summary:
        sources["waveform"] = summary["repulsive_segments"]
    rows = [
        (
            source,
            f"{segment['start'] * 1e6:.4f} µs",
            time_text(segment["end"] - segment["start"]),
            f"−(2π × {math.sqrt(-segment['depth']) / (2e6 * math.pi):.3g} MHz)²",
            ", ".join(f"{round(component, 2) + 0.0:g}" for component in segment["direction"]),
        )
        for source, segments in sources.items()
        for segment in segments
    ]
    if not rows:
        return ""
    listing = table(("Repels in the", "From, in its own time", "For", "Down to", "Along x, y, z"), rows)
    return folded(f"{len(rows)} repulsive segments", listing) if len(rows) > _LISTED_SEGMENTS else listing


def lines_table(record: Record) -> str:
    rows = [
        (
            line.electrode,
            line.channel,
            f"{line.gain:g}",
            f"{line.offset:g} V",
            time_text(record.rig.delay(line)),
            time_text(line.filter.lag) if line.filters else "no filter",
            f"{line.limits[0]:g} to {line.limits[1]:g} V" if any(map(math.isfinite, line.limits)) else "none",
            f"{line.slew / 1e6:g} V/µs" if math.isfinite(line.slew) else "none",
        )
        for line in record.rig.lines
    ]
    header = ("Electrode", "Channel", "Gain", "Offset", "Delay", "Filter lag", "Limits", "Slew limit")
    return folded(f"The {len(rows)} lines", table(header, rows))


def budget_table(summary: Mapping[str, Any]) -> str:
    if not summary.get("tolerance_budget"):
        return ""
    rows = [
        (
            entry["kind"].replace("rf_", "RF "),
            entry["electrode"] or "",
            tolerance_text(entry["kind"], entry["tolerance"]),
            quanta_text(entry["quanta"]),
            _needed(entry),
        )
        for entry in summary["tolerance_budget"]
    ]
    listing = table(("Error", "Electrode", "Tolerance", "Quanta", f"Needed for {AIM:g} quanta"), rows)
    return folded(f"All {len(rows)} entries ({summary['tolerance_method']})", listing)


def _needed(entry: Mapping[str, Any]) -> str:
    if entry["quanta"] >= LOST / 2:
        return "far less"
    return tolerance_text(entry["kind"], entry["needed"]) if entry["needed"] < entry["tolerance"] else "met"


def provenance(record: Record) -> str:
    experiment, summary = record.experiment, record.summary
    rows = [
        ("Made by", f"trapwave {summary['version']}"),
        ("Experiment", experiment.origin),
        ("Ion" + "s" * (len(experiment.ions) > 1), ", ".join(ion.name for ion in experiment.ions)),
        ("Instruments", ", ".join(f"{unit.name} ({unit.model})" for unit in record.rig.instruments)),
    ]
    listed = "".join(f"<tr><th>{text(label)}</th><td>{text(words)}</td></tr>" for label, words in rows)
    hashes = "".join(
        f"<tr><th>SHA-256 of {text(name)}</th><td><code>{text(digest)}</code></td></tr>"
        for name, digest in summary["inputs"].items()
    )
    return f'<table class="data">{listed}{hashes}</table>'
