"""The forecast and `robust` on the test ring, beside an independent Monte Carlo in the exact field.

`python -m benchmarks.monte_carlo [forecast | robust] [--rigs N]`
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np

import waveforms
from benchmarks.row import print_table, short
from benchmarks.shots import Errors, quanta
from benchmarks.traps import CORNER_ERROR, CORNER_TOLERANCES, RING_ERRORS, on_ring
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment

_NOISE = {"noise": "40 nV/sqrt(Hz)"}
_CAUSES = {
    "Line errors": {key: RING_ERRORS[key] for key in ("gain", "cutoff")},
    "Stray field": {"stray_field": RING_ERRORS["stray_field"]},
    "Noise": _NOISE,
    "All, with the RF amplitude": RING_ERRORS | _NOISE,
}
_EXTRA_TIMES = (0.5, 1, 2, 3, 5)
_TURN = on_ring()["protocol"][0]


def stated_errors(experiment: Experiment) -> Errors:
    return Errors(**{entry.name: getattr(experiment.tolerances, entry.name, 0.0) for entry in fields(Errors)})


def forecast_rows(rigs: int) -> Iterator[list[str]]:
    for name, keys in (("Plain", {}), ("Robust", {"robust": {"extra_time": "2 us"}})):
        volts = waveforms.build(on_ring(tolerances=RING_ERRORS | _NOISE, **keys)).volts
        for cause, tolerances in _CAUSES.items():
            content = on_ring(tolerances={"gain": 0, "cutoff": 0} | tolerances)
            summary, experiment = waveforms.check(content, volts), load_experiment(content)
            found = quanta(experiment, volts, stated_errors(experiment), rigs)
            yield [
                name,
                cause,
                short(summary["expected_quanta"], 2),
                _mean(found),
                f"{summary['expected_quanta'] / np.nanmean(found):.2f}",
                # The percentile is over rigs, and noise differs from shot to shot on one rig.
                ""
                if "noise" in tolerances
                else f"{summary['expected_quanta_90'] / np.nanquantile(found, 0.9):.2f}",
            ]


def robust_rows(rigs: int) -> Iterator[list[str]]:
    """The tool is told the sizes of the errors, and never the rigs."""
    turns = {"Plain, 3 µs": (_TURN, {})}
    for length in (5, 8):
        slow = _TURN | {"duration": f"{length} us"}
        turns[f"Plain, {length} µs"] = slow, {}
        turns[f"Plain, {length} µs, `smoothness: 2`"] = slow | {"smoothness": 2}, {}
    for extra in _EXTRA_TIMES:
        turns[f"Robust, 3 µs and {extra} µs more"] = _TURN, {"robust": {"extra_time": f"{extra} us"}}
    for name, (turn, keys) in turns.items():
        program = waveforms.build(on_ring(turn, tolerances=RING_ERRORS | CORNER_TOLERANCES, **keys))
        errors = replace(stated_errors(program.experiment), corners=CORNER_ERROR)
        found = quanta(program.experiment, program.volts, errors, rigs)
        yield [
            name,
            f"{len(program.volts) / program.rig.sample_rate * 1e6:.2f} µs",
            short(program.summary["expected_quanta"]),
            _mean(found),
            *map(short, np.nanquantile(found, [0.5, 0.9])),
        ]


def _mean(found: np.ndarray) -> str:
    """With its standard error."""
    lost, mean = int(np.isnan(found).sum()), np.nanmean(found)
    error = np.nanstd(found) / np.sqrt(len(found) - lost)
    return f"{short(mean, 2)} ± {error / mean:.0%}" + f", {lost} lost" * bool(lost)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["forecast", "robust"], help="both by default")
    parser.add_argument("--rigs", type=int, default=2000, help="for each row")
    options = parser.parse_args()
    if options.table != "robust":
        header = ["Waveform", "Errors", "Forecast", "Monte Carlo", "Ratio", "Ratio at the 90th percentile"]
        print_table(header, forecast_rows(options.rigs))
    if options.table != "forecast":
        header = ["Waveform", "Length", "Forecast", "Monte Carlo", "Median", "90th percentile"]
        print_table(header, robust_rows(options.rigs))


if __name__ == "__main__":
    main()
