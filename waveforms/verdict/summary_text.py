"""A summary in a few lines of lab units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from waveforms.model.ensemble import LOST
from waveforms.model.forecast import DOPPLER_TEMPERATURE
from waveforms.verdict.tolerance_advice import CAUSES, share_text

_ADVICE_LINES = _CAUSES_SHOWN = 3
_STEPS_SHOWN = 6


def summary_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and their text, for whatever the summary has. A label is empty where a row continues."""
    steps = summary.get("steps", [])
    rows = {
        "Forecast": _forecast(summary),
        # Nothing that a lab could measure mends a waveform that is refused.
        "To improve": summary.get("tolerance_advice", [])[: _ADVICE_LINES * (summary.get("status") == "ok")],
        "Protocol": [", ".join(map(_step, steps[:_STEPS_SHOWN])) + ", …" * (len(steps) > _STEPS_SHOWN)]
        * bool(steps)
        + ["designed with the in-plane trace fixed, since the electrodes cannot change it"]
        * summary.get("fixed_trace", False),
    }
    if "total_error" in summary:
        repulsive, before = len(summary["repulsive_segments"]), summary.get("before_refinement")
        headroom = summary.get("voltage_headroom")
        rows |= {
            "Waveform": [_waveform(summary)] if "parts" in summary else [],
            "Motion": _motion(summary),
            "Modes": [
                f"{_kilohertz(summary['start_frequencies_hz'])} at the start",
                f"{_kilohertz(summary['end_frequencies_hz'])} at the end; "
                f"frequency error {summary['frequency_error']:.1e}",
            ],
            "Peak": [
                f"{summary['peak_voltage']:.3g} V on a channel, "
                f"{summary['peak_electrode_voltage']:.3g} V on a line"
                + ("" if headroom is None else f"; {share_text(headroom)} headroom to the nearest limit")
            ],
            "Confinement": [
                f"{repulsive} repulsive segment{'s' * (repulsive > 1)}"
                if repulsive
                else "all three axes, throughout" + _softest(summary)
            ],
            "Total error": [
                f"{summary['total_error']:.1e} if the rig is exactly as described"
                + (f" ({before['total_error']:.1e} before refinement)" if before else ""),
                f"swap {summary['swap_error']:.1e}, squeezing {summary['squeezing_quanta']:.1e}, "
                f"displacement {summary['displacement_quanta']:.1e}",
            ],
        }
    if summary.get("beyond_calibration"):
        rows["Total error"] = ["not known: the ion goes beyond where the calibration holds"]
    return [(label * (index == 0), line) for label, lines in rows.items() for index, line in enumerate(lines)]


def forecast_sentence(summary: Mapping[str, Any]) -> str:
    """A program from before there were forecasts has only its budget. Empty if there is neither."""
    if (quanta := summary.get("expected_quanta")) is None:
        budget = summary.get("tolerance_quanta")
        return "" if budget is None else f"{quanta_text(budget)} quanta, summed over the rig's tolerances"
    if quanta >= LOST / 2:
        return "every rig within the tolerances loses the ion"
    if chance := summary["loss_chance"]:
        return f"{share_text(chance)} of rigs lose the ion, and the others leave {quanta_text(quanta)} quanta"
    return (
        f"{quanta_text(quanta)} quanta on a real rig; "
        f"under {quanta_text(summary['expected_quanta_90'])} on nine in ten"
    )


def quanta_text(quanta: float) -> str:
    """To two digits."""
    if quanta >= LOST / 2:
        return "ion lost"
    return f"{float(f'{quanta:.2g}'):g}" if 1e-3 <= quanta < 1e3 else f"{quanta:.1e}"


def time_text(seconds: float) -> str:
    """With the unit that suits it."""
    scale, unit = next(
        (own for own in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if abs(seconds) * own[0] >= 0.99995), (1e9, "ns")
    )
    return f"{seconds * scale:.4g} {unit}"


def _step(step: Mapping[str, Any]) -> str:
    design = "" if step["lambda"] is None else f" (λ = {step['lambda']:.5g})"
    duration = step["duration"]
    length = f"{duration * 1e6:.4g} µs" if duration < 1e-3 else time_text(duration)
    return f"{step['kind']} {'for' if step['kind'] == 'hold' else 'in'} {length}{design}"


def _waveform(summary: Mapping[str, Any]) -> str:
    parts = summary["parts"]
    return (
        f"{sum(part['samples'] for part in parts):,} samples at {summary['sample_rate'] / 1e6:.6g} MS/s"
        + f" in {len(parts)} triggered parts" * (len(parts) > 1)
        + f", {summary['settling_time'] * 1e6:.2f} µs added"
        + ("; it repeats" if summary["repeats"] else "; it plays once")
    )


def _forecast(summary: Mapping[str, Any]) -> list[str]:
    lines = [sentence] if (sentence := forecast_sentence(summary)) else []
    if "expected_causes" not in summary:
        return lines
    causes = list(summary["expected_causes"].items())
    if causes:
        listed = ", ".join(
            f"{CAUSES[kind]} ({quanta_text(quanta)})" for kind, quanta in causes[:_CAUSES_SHOWN]
        )
        alone = sum(quanta for _, quanta in causes) + summary.get("total_error", 0)
        lines.append(
            f"most from {listed}"
            + ", and more from their acting together" * (summary["expected_quanta"] > 2 * alone)
        )
    if summary["tolerances_at_zero"]:
        lines.append(f"left at zero, so not counted: {', '.join(summary['tolerances_at_zero'])}")
    doppler, cooled = summary["doppler_quanta"], f"Doppler-cooled to {DOPPLER_TEMPERATURE * 1e3:g} mK"
    gain = "under 0.01" if doppler < 0.01 else f"about {quanta_text(doppler)}"
    return [
        *lines,
        f"{cooled}, an ion is lost" if doppler >= LOST / 2 else f"{cooled}, it gains {gain} quanta more",
    ]


def _motion(summary: Mapping[str, Any]) -> list[str]:
    facts = [f"at most {max(round(summary['excursion'] * 1e6, 2), 0.01):g} µm from the RF null"]
    if any(step["kind"] == "rotation" for step in summary.get("steps", ())) and "angle" in summary:
        facts.insert(0, f"the trap turns by {round(math.degrees(summary['angle']), 2) + 0.0:g}°")
    lines, ends = ["; ".join(facts)], [summary.get(f"{end}_positions_um", []) for end in ("start", "end")]
    for number, (start, end) in enumerate(zip(*ends, strict=True), 1):
        if len(ends[0]) > 1 or math.dist(start, end) > 0.1:
            lines.append(f"ion {number} goes from {_point(start)} to {_point(end)} µm")
    if summary.get("ion_order") == [2, 1]:
        lines.append("the two ions change places")
    if field := summary.get("splitting_field"):
        lines.append(f"an axial stray field of {float(f'{field:.2g}'):g} V/m leaves both ions in one well")
    return lines


def _softest(summary: Mapping[str, Any]) -> str:
    softest = summary.get("softest_frequency_hz")
    return f"; softest at {softest / 1e3:.0f} kHz" if softest else ""


def _point(micrometres: list[float]) -> str:
    return f"({', '.join(f'{own:z.2f}' for own in micrometres)})"


def _kilohertz(frequencies: list[float]) -> str:
    return ", ".join(f"{frequency / 1e3:.1f}" for frequency in frequencies) + " kHz"
