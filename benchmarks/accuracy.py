"""The error at the ion on several rigs: `python -m benchmarks.accuracy [--robust] [--golden-gate TABLE]`."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import waveforms
from benchmarks import rigs
from benchmarks.moves import effort, followed
from benchmarks.row import print_table, short
from waveforms.examples import EXAMPLES
from waveforms.files.text.documents import Source


def refinement_row(experiment: Source, quick: bool) -> list[str]:
    """`solve_ivp` works in the exact field if the trap has a geometry."""
    program, seconds = _timed_build(experiment)
    summary, independent = program.summary, followed(program, *effort(quick))
    errors = summary["before_refinement"]["total_error"], summary["total_error"], independent.total_error
    return [
        "exact" if program.experiment.calibration.potentials else "quadratic",
        *map(short, (*errors, summary["frequency_error"])),
        f"{summary['excursion'] * 1e6:.2g} µm",
        f"{summary['settling_time'] * 1e6:.2f} µs",
        seconds,
    ]


def robust_row(experiment: Source) -> list[str]:
    plain, _ = _timed_build(experiment, {"robust": None, "expected_limit": None})
    robust, seconds = _timed_build(experiment, {"robust": {"extra_time": "3 us"}, "expected_limit": None})
    figures = [
        program.summary[key] for program in (plain, robust) for key in ("tolerance_quanta", "expected_quanta")
    ]
    peaks = (
        f"{plain.summary['peak_electrode_voltage']:.3g} → {robust.summary['peak_electrode_voltage']:.3g} V"
    )
    return [*map(short, (*figures, robust.summary["total_error"])), peaks, seconds]


def _cells(row: Callable[[Source], list[str]], experiment: Source) -> list[str]:
    try:
        return row(experiment)
    except waveforms.RefusedError as refusal:
        return [f"refused: {refusal.reason}"]


def _timed_build(experiment: Source, changes: dict | None = None) -> tuple[waveforms.Program, str]:
    began = time.perf_counter()
    return waveforms.build(experiment, changes), f"{time.perf_counter() - began:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--robust", action="store_true", help="the forecast, without and with 3 µs more")
    parser.add_argument("--golden-gate", type=Path, metavar="TABLE", help="goldengate_multipole_coeffs.txt")
    parser.add_argument("--quick", action="store_true", help="solve at one RF phase, less precisely")
    options = parser.parse_args()
    experiments = {"Built-in example": EXAMPLES["ring"], **rigs.ring_experiments()}
    header = ["Field", "Before", "After", "After, by `solve_ivp`", "Frequency error", "Swing", "Added"]
    row: Callable[[Source], list[str]] = partial(refinement_row, quick=options.quick)
    if options.robust:
        header, row = (
            ["Budget", "Forecast", "Robust budget", "Robust forecast", "Robust nominal", "Peak"],
            robust_row,
        )
        other = rigs.rotation(rigs.paired_rig([rigs.rc(500)]), ("400 kHz", "1.3 MHz"), "2.4 us")
        experiments["Ring, 400 kHz and 1.3 MHz in 2.4 µs, 500 kHz RC"] = other
    if options.golden_gate:
        experiments |= rigs.golden_gate_experiments(options.golden_gate)
    print_table(
        ["Rig", *header, "Build"], ([name, *_cells(row, content)] for name, content in experiments.items())
    )


if __name__ == "__main__":
    main()
