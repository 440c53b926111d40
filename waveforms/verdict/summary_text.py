"""A summary in a few lines of lab units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from waveforms.model.ensemble import LOST
from waveforms.model.field_window import QUIET_QUANTA
from waveforms.model.forecast import DOPPLER_TEMPERATURE
from waveforms.verdict.tolerance_advice import CAUSES, quanta_text, share_text
from waveforms.verdict.wells_text import point_text, well_line

_ADVICE_LINES = _CAUSES_SHOWN = 3
_STEPS_SHOWN = _WELLS_SHOWN = _MODES_SHOWN = 6
_IONS_SHOWN = 4


def summary_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and their text, for whatever the summary has. A label is empty where a row continues."""
    steps = summary.get("steps", [])
    rows = {
        "Forecast": _forecast(summary),
        # The advice is about measuring the rig, which cannot mend a waveform that is refused.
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
            "Search": _search(summary),
            "Motion": _motion(summary),
            "Last wells": _wells(summary),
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
    median = summary.get("expected_quanta_median")
    if chance := summary["loss_chance"]:
        others = (
            f"{share_text(chance)} of rigs lose the ion, and the others leave {quanta_text(quanta)} quanta"
        )
        return others + ("" if median is None else f" (median {quanta_text(median)})")
    half = "" if median is None else f"under {quanta_text(median)} on half of them, and "
    most = quanta_text(summary["expected_quanta_90"])
    return f"{quanta_text(quanta)} quanta on a real rig; {half}under {most} on nine in ten"


def time_text(seconds: float) -> str:
    """A time with the unit that suits it."""
    scale, unit = next(
        (choice for choice in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if abs(seconds) * choice[0] >= 0.99995),
        (1e9, "ns"),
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
    lines += _worst_modes(summary)
    if summary["tolerances_at_zero"]:
        lines.append(f"left at zero, so not counted: {', '.join(summary['tolerances_at_zero'])}")
    doppler, cooled = summary["doppler_quanta"], f"Doppler-cooled to {DOPPLER_TEMPERATURE * 1e3:g} mK"
    gain = "under 0.01" if doppler < 0.01 else f"about {quanta_text(doppler)}"
    return [
        *lines,
        f"{cooled}, an ion is lost" if doppler >= LOST / 2 else f"{cooled}, it gains {gain} quanta more",
    ]


def _worst_modes(summary: Mapping[str, Any]) -> list[str]:
    """The line that names a crystal's most displaced modes.

    The summary has the frequencies of the last part only.
    """
    displaced = summary.get("expected_displacements", ())
    if len(displaced) <= 3 or len(summary["part_forecasts"]) > 1 or not max(displaced) > 0:
        return []
    modes = sorted(zip(displaced, summary["end_frequencies_hz"], strict=True), reverse=True)[:_CAUSES_SHOWN]
    listed = (f"{frequency / 1e3:.1f} kHz ({quanta_text(quanta)})" for quanta, frequency in modes)
    return [f"the modes that are displaced most are at {', '.join(listed)}"]


def _motion(summary: Mapping[str, Any]) -> list[str]:
    facts = [f"at most {max(round(summary['excursion'] * 1e6, 2), 0.01):g} µm from the RF null"]
    if (loss := summary.get("axial_loss")) is not None:
        facts = [
            f"through a junction, with up to {summary['micromotion'] * 1e6:.2g} µm of micromotion",
            f"the axial modes keep {1 - loss:.1%} of their quanta",
        ]
    if any(step["kind"] == "rotation" for step in summary.get("steps", ())) and "angle" in summary:
        facts.insert(0, f"the trap turns by {round(math.degrees(summary['angle']), 2) + 0.0:g}°")
    lines, ends = ["; ".join(facts)], [summary.get(f"{end}_positions_um", []) for end in ("start", "end")]
    for number, (start, end) in enumerate(zip(*ends, strict=True), 1):
        if len(ends[0]) <= _IONS_SHOWN and (len(ends[0]) > 1 or math.dist(start, end) > 0.1):
            lines.append(f"ion {number} goes from {point_text(start)} to {point_text(end)} µm")
    if summary.get("ion_order") == [2, 1]:
        lines.append("the two ions change places")
    elif (order := summary.get("ion_order")) and order != sorted(order):
        lines.append(f"the ions end in the order {', '.join(map(str, order))}")
    if field := summary.get("splitting_field"):
        lines.append(f"an axial stray field of {float(f'{field:.2g}'):g} V/m leaves an ion in the wrong well")
    if window := summary.get("quiet_field_window"):
        low, high = (float(f"{edge:.2g}") for edge in window)
        lines.append(
            f"it gains under {QUIET_QUANTA:g} quantum more for axial fields from {low:g} to {high:g} V/m"
        )
    return lines


def _wells(summary: Mapping[str, Any]) -> list[str]:
    """One well that stays at its null is described by its modes."""
    wells = [well for well in (summary.get("wells") or {}).get("end", ()) if well["depth_mev"] is not None]
    lines = list(
        map(
            well_line,
            sorted(wells, key=lambda well: well["depth_mev"])[:_WELLS_SHOWN]
            if len(wells) > _WELLS_SHOWN
            else wells,
        )
    )
    return lines + [f"and {len(wells) - _WELLS_SHOWN} deeper ones, which summary.json lists"] * (
        len(wells) > _WELLS_SHOWN
    )


def _search(summary: Mapping[str, Any]) -> list[str]:
    """What each stage gained, for the attempt that was kept of each move that was reshaped."""
    kept = {attempt["step"]: attempt for attempt in summary.get("attempts", ()) if attempt["kept"]}
    lines = []
    for step, attempt in kept.items():
        facts = []
        if (detuning := (attempt.get("choices") or {}).get("detuning", 1)) != 1:
            facts.append(
                f"the axial frequency is {detuning:g} times as high on the way, where that is quieter"
            )
        if search := attempt.get("search"):
            before, after = search["quanta_before"], search["quanta_after"]
            if before is None:
                facts.append("too large to reshape, so the smooth start stands")
            elif after < before:
                facts.append(f"reshaping took {quanta_text(before)} quanta to {quanta_text(after)}")
            else:
                facts.append(f"reshaping gained nothing on {quanta_text(before)} quanta")
        lines += [f"step {step}: " * (len(summary["steps"]) > 1) + "; ".join(facts)] * bool(facts)
    return lines[:_STEPS_SHOWN]


def _softest(summary: Mapping[str, Any]) -> str:
    softest = summary.get("softest_frequency_hz")
    return f"; softest at {softest / 1e3:.0f} kHz" if softest else ""


def _kilohertz(frequencies: list[float]) -> str:
    if len(frequencies) > 2 * _MODES_SHOWN:
        return f"{len(frequencies)} from {min(frequencies) / 1e3:.1f} to {max(frequencies) / 1e3:.1f} kHz"
    return ", ".join(f"{frequency / 1e3:.1f}" for frequency in frequencies) + " kHz"
