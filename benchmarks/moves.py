"""Each kind of move on the test traps, by the independent solver.

`python -m benchmarks.moves [--shortest] [--forecasts [--errors SHARE]] [--quick] [WORD ...]`, for the moves
with those words.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import waveforms
from benchmarks.reference import PHASES, Array, Reference, reference_score
from benchmarks.rigs import Content
from benchmarks.row import print_table, short
from benchmarks.traps import RING_ERRORS, moves
from waveforms.experiment import Exchange, Rotation

# Modes this alike have axes that rounding sets, so the solver cannot tell them apart.
_DEGENERATE = 1e-3


@dataclass(frozen=True)
class Confirmation:
    """The last wells miss their frequencies by the share `frequency_error`, and their places by so many m."""

    reference: Reference
    total_error: float
    frequency_error: float
    position_error: float


def followed(
    program: waveforms.Program, phases: Array, tolerance: float, settled: float = 1e-9, tail: float = 0.0
) -> Reference:
    """For a `tail` (s) after the samples, by default until the lines are within `settled` of a step.

    The summary only says where to look for the ions.
    """
    experiment, summary = program.experiment, program.summary
    tail = tail or max(
        program.rig.delay(line) + line.filter.settling_time(settled) for line in program.rig.lines
    )
    places = tuple(1e-6 * np.array(summary[f"{end}_positions_um"]) for end in ("start", "end"))
    angle = sum(step.angle for step in experiment.protocol if isinstance(step, Rotation))
    return reference_score(experiment, program.volts, angle, tail, tolerance, phases, places)


def confirm(
    program: waveforms.Program, phases: Array, tolerance: float, settled: float = 1e-9
) -> Confirmation:
    """Of a protocol of one move, on a trap whose axial modes are its slowest."""
    experiment, reference = program.experiment, followed(program, phases, tolerance, settled)
    (step,), ions = experiment.protocol, range(len(experiment.ions))
    if isinstance(step, Rotation):
        before, after = reference.start_frequencies, reference.end_frequencies
        allowed = {
            k: np.flatnonzero(np.abs(after / after[k] - 1) < _DEGENERATE).tolist()
            for k in range(2 if len(before) == 3 else len(before))
        }
        wells, angle = [(0.0, step.frequencies)], step.angle
    else:
        ends, angle = step.end or step.start, 0.0
        wells = [
            (place, [frequency])
            for place, frequency in zip(ends, np.resize(step.frequencies, len(ends)), strict=True)
        ]
        allowed = {k: [k] if len(ends) == len(step.start or [0]) else list(ions) for k in ions}
        allowed = {0: [1], 1: [0]} if isinstance(step, Exchange) else allowed
    misses, alone = [], replace(experiment, ions=experiment.ions[:1])
    for place, frequencies in wells:
        near = experiment.calibration.origin + np.array([[place, 0, 0]])
        well = reference_score(alone, program.volts[-1:], angle, 0, tolerance, phases[:1], (near, near))
        ratios = well.end_frequencies[: len(frequencies)] / frequencies
        misses.append([np.abs(ratios - 1).max(), abs(well.end_positions[0, 0] - place)])
    if len(wells) > 1:
        misses.append([0, np.abs(reference.end_positions[:, 0] - [place for place, _ in wells]).max()])
    total = reference.gained_quanta + reference.swap_error(allowed)
    return Confirmation(reference, total, *np.max(misses, axis=0).tolist())


def effort(quick: bool) -> tuple[Array, float]:
    """The solver's RF phases and tolerance."""
    return (PHASES[:1], 1e-8) if quick else (PHASES, 1e-10)


def accuracy_cells(content: Content, quick: bool) -> list[str]:
    program = waveforms.build(content)
    summary, found = program.summary, confirm(program, *effort(quick))
    return [
        *(f"{summary[key] * 1e6:.3g} µs" for key in ("duration", "settling_time")),
        *map(short, (summary["total_error"], found.total_error, found.frequency_error)),
        f"{found.position_error * 1e9:.2g} nm",
    ]


def forecast_cells(content: Content, share: float) -> list[str]:
    """With that `share` of the test ring's errors, and 2 µs more for `robust`."""
    sizes = {key: size.split() for key, size in RING_ERRORS.items()}
    tolerances = {key: f"{share * float(number)} {unit}" for key, (number, unit) in sizes.items()}
    plain = waveforms.build(content | {"tolerances": tolerances})
    duration = f"{plain.summary['duration']} s"
    cells = [f"{plain.summary['duration'] * 1e6:.3g} µs", _forecast(plain)]
    try:
        return [*cells, _forecast(plain.rebuild(duration=duration, robust={"extra_time": "2 us"}))]
    except waveforms.RefusedError as refusal:
        return [*cells, f"refused: {refusal.reason}"]


def _forecast(program: waveforms.Program) -> str:
    lost = program.summary["loss_chance"]
    return short(program.summary["expected_quanta"]) + f", {lost:.0%} lost" * bool(lost)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--shortest", action="store_true", help="with `duration: fastest`")
    parser.add_argument("--forecasts", action="store_true", help="the quanta, without and with `robust`")
    parser.add_argument("--errors", type=float, default=1.0, metavar="SHARE", help="scales the tolerances")
    parser.add_argument("--quick", action="store_true", help="solve at one RF phase, less precisely")
    options = parser.parse_args()
    chosen = {
        name: content | {"protocol": [content["protocol"][0] | {"duration": "fastest"}]}
        if options.shortest
        else content
        for name, content in moves().items()
        if any(word.lower() in name.lower() for word in options.words or [""])
    }
    header = ["Added", "Total error", "By `solve_ivp`", "Frequency error", "Position error"]
    header, cells = (
        (["Forecast", "Robust"], partial(forecast_cells, share=options.errors))
        if options.forecasts
        else (header, partial(accuracy_cells, quick=options.quick))
    )
    print_table(["Move", "Duration", *header], ([name, *cells(content)] for name, content in chosen.items()))


if __name__ == "__main__":
    main()
