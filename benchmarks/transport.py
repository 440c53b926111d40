"""A whole transport build, beside pytrans's filter-compensated solve and one of its simulations.

pytrans gets the same chip, filters and range, a minimum-jerk path and 1.8 µs more for the filters. It does
not round to DAC codes, and simulates the pseudopotential. As in solver.py, it runs as another process.
"""

from __future__ import annotations

import timeit
from dataclasses import replace
from time import process_time
from typing import Any

import numpy as np

import waveforms
from benchmarks.row import Row, duration, faster, short
from benchmarks.solver import peer_python, run_peer
from benchmarks.traps import moves
from waveforms.experiment import Experiment

_MOVE = "Transport, 210 µm"
_SPARE_SAMPLES = 30


def rows() -> list[Row]:
    if not (python := peer_python()):
        return []
    # pytrans knows of no errors, so the search for a real rig is left out.
    content = moves()[_MOVE] | {"tolerances": {"gain": 0, "cutoff": 0}}
    program = waveforms.build(content)

    def build() -> None:
        # A new calibration each time, so that its field is expanded again.
        waveforms.build(content | {"calibration": replace(content["calibration"])})

    seconds = min(timeit.repeat(build, timer=process_time, number=1, repeat=3))
    answer = run_peer(python, "transport_peer.py", _problem(program.experiment))
    solving, simulating = answer["seconds"]
    peer = f"pytrans 2.1, {duration(solving)} to solve and {duration(simulating)} to simulate"
    ours, theirs = program.summary["total_error"], waveforms.check(content, answer["volts"])["total_error"]
    return [
        faster(
            f"{_MOVE}: a whole build, with all tolerances at zero", seconds, peer, solving + simulating, 20
        ),
        Row(
            "Its total error, by `check`",
            short(ours),
            f"pytrans 2.1: {short(theirs)}",
            f"{short(theirs / ours, 0)} times less",
            "at most 1e-4",
            ours <= 1e-4,
        ),
    ]


def _problem(experiment: Experiment) -> dict[str, Any]:
    trap, ion, rig, (step,) = experiment.calibration, experiment.ion, experiment.rig, experiment.protocol
    share = np.pad(np.linspace(0, 1, round(step.duration * rig.sample_rate) + 1), _SPARE_SAMPLES, "edge")

    def rectangles(shapes: Any) -> np.ndarray:
        return np.array([np.sort(shape.corners, axis=0)[[0, -1]].T for shape in shapes])

    return {
        "dc": rectangles(shape for name in trap.electrodes for shape in trap.potentials.outlines[name]),
        "rf": rectangles(trap.potentials.rf),
        "pseudo": ion.charge_to_mass * (trap.rf.amplitude / trap.rf.angular_frequency) ** 2 / 2,
        "height": trap.height,
        "stiffness": (2 * np.pi * step.frequencies[0]) ** 2 / ion.charge_to_mass,
        "path": np.interp(share**3 * (10 - 15 * share + 6 * share**2), [0, 1], [*step.start, *step.end]),
        "period": 1 / rig.sample_rate,
        "poles": np.array(rig.lines[0].filter.poles) / rig.sample_rate,
        "limit": 10.0,
    }
