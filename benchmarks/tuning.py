"""Tuning on rigs with hidden errors: `python -m benchmarks.tuning [seeds] [move...]`.

The lab is `waveforms.check` on the hidden rig, and its readings are good to 10% + 0.005.
"""

from __future__ import annotations

import copy
import sys
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import waveforms
from benchmarks.rigs import Content, paired_rig, rc
from benchmarks.traps import RING_ERRORS, moves, on_chip, on_ring, ring
from calibrations import Calibration
from waveforms.files.inputs.experiment_file import load_experiment

_CHECKED = {"tolerances": {"gain": 0, "cutoff": 0}, "frequency_limit": 1}


def cases() -> dict[str, Content]:
    merge = {"kind": "merge", "from": ["-70 um", "70 um"], "frequency": "1.2 MHz", "duration": "15 us"}
    more = {"Merge": on_chip(merge), "Shared channels": on_ring(rig=paired_rig([rc(500)]))}
    return {name: content | {"tolerances": RING_ERRORS} for name, content in (moves() | more).items()}


def hidden(experiment: Content, seed: int, times: float = 1.0) -> Content:
    """With so many `times` the test ring's errors. Only the ring has misplaced corners."""
    random, rig = np.random.default_rng(seed), copy.deepcopy(experiment["rig"])
    for line in rig["lines"].values():
        line["gain"] *= 1 + times * 0.002 * random.standard_normal()
        speed = 1 + times * 0.03 * random.standard_normal()
        line["filters"] = [
            stage | {"cutoff": f"{float(stage['cutoff'].split()[0]) * speed} kHz"}
            for stage in line["filters"]
        ]
    trap: Calibration = experiment["calibration"]
    if trap is ring():
        trap = ring(times * 0.2e-6, seed)
    assert trap.rf
    rf = replace(trap.rf, amplitude=trap.rf.amplitude * (1 + times * 0.001 * random.standard_normal()))
    trap = replace(trap, rf=rf, stray_gradient=times * 5 * random.standard_normal(3))
    return experiment | {"rig": rig, "calibration": trap} | _CHECKED


def true_quanta(lab: Any, program: waveforms.Program) -> np.ndarray:
    """Slowest mode first. The summary has only the sum of the squeezing, which is shared out."""
    summary = waveforms.check(lab, program.volts)
    quanta = np.array([mode["amplitude"] ** 2 for mode in summary["displacements"]])
    return quanta[np.argsort(summary["end_frequencies_hz"])] + summary["squeezing_quanta"] / len(quanta)


@dataclass
class Run:
    """The best waveform's true quanta after so many readings, its last forecast, and each round's time."""

    quanta: dict[int, float] = field(default_factory=dict)
    forecast: float = 0.0
    seconds: list[float] = field(default_factory=list)
    warnings: int = 0

    def after(self, readings: int) -> float:
        return self.quanta[max(count for count in self.quanta if count <= readings)]


def tune(experiment: Content, seed: int, most: int = 24, times: float = 1.0) -> Run:
    # Read once, so that each check need not compute the hidden trap's field again.
    lab, random = load_experiment(hidden(experiment, seed, times)), np.random.default_rng(1000 + seed)
    tuner, readings, bests = waveforms.Tuner(experiment), 0, {}
    run, probes = Run(), tuner.ask()
    while probes and readings + len(probes) <= most:
        quanta = np.array([true_quanta(lab, probe) for probe in probes])
        run.quanta.setdefault(0, quanta[0].sum())  # The first probe has no kick.
        read = quanta + (0.1 * quanta + 0.005) * random.standard_normal(quanta.shape)
        readings, began = readings + len(probes), time.process_time()
        # A lab does not know the true quanta, so it takes each sigma from the reading.
        run.warnings += len(tuner.tell(read, 0.1 * np.abs(read) + 0.005))
        probes = tuner.ask()
        run.seconds += [time.process_time() - began] * bool(probes)
        if not probes or any(readings <= mark < readings + len(probes) for mark in (12, most)):
            bests[readings] = tuner.best()
    run.quanta |= {count: true_quanta(lab, best).sum() for count, best in bests.items()}
    run.forecast = bests[readings].summary["expected_quanta"]
    return run


def row(name: str, seeds: int) -> str:
    experiment = cases()[name]
    runs = [tune(experiment, seed) for seed in range(seeds)]
    began = time.process_time()
    waveforms.build(experiment)
    build = time.process_time() - began
    falling = [[run.after(readings) for run in runs] for readings in (0, 12, 24)]
    cells = [
        name,
        *(f"{np.median(quanta):.2g} ({max(quanta):.2g})" for quanta in falling),
        f"{np.median([run.forecast for run in runs]):.2g}",
        f"{np.median([max(run.quanta) for run in runs]):g}",
        str(sum(run.warnings for run in runs)),
        f"{np.median([spent for run in runs for spent in run.seconds]) / build:.2f}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Move | Untuned | 12 readings | 24 readings | Forecast | Readings | Warnings | Round / build |")
    print("|---" * 8 + "|")
    for move in sys.argv[2:] or ("Quarter turn", "Transport, 210 µm"):
        print(row(move, int(sys.argv[1]) if sys.argv[1:] else 20), flush=True)
