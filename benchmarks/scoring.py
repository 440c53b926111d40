"""Scoring a quarter turn at four RF phases, beside `solve_ivp` on the same model."""

from __future__ import annotations

import time
import timeit

import numpy as np

import waveforms
from benchmarks.reference import reference_score
from benchmarks.rigs import QUARTER_TURN
from benchmarks.row import Row, faster
from waveforms.model.scoring import Transfer
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.protocol import plan_parts


def rows() -> list[Row]:
    """The baseline takes the four phases in one state vector, at the loosest tolerance as accurate."""
    program = waveforms.build(QUARTER_TURN / "experiment.yaml")
    experiment, volts = program.experiment, program.volts
    target = plan_parts(experiment, TrapModel.of(experiment))[0].target

    def ours() -> Transfer:
        # A new model each time, so that the Floquet modes are found again.
        return Transfer.of(TrapModel.of(experiment), volts, target, tracked=0)

    tail = ours().motion.model.settling_time(1e-8)
    exact = np.abs(reference_score(experiment, volts, np.pi / 2, tail, 3e-14).played)
    error, tolerance = np.abs(np.abs(ours().error_map[:, :3]) - exact).max(), 1e-5
    while True:
        began = time.process_time()
        found = reference_score(experiment, volts, np.pi / 2, tail, tolerance)
        baseline = time.process_time() - began
        if np.abs(np.abs(found.played) - exact).max() <= error:
            break
        tolerance /= 10**0.5
    seconds = min(timeit.repeat(lambda: ours().score, timer=time.process_time, number=20, repeat=5)) / 20
    return [
        faster(f"Scoring a quarter turn, to {error:.0e} in amplitude", seconds, "`solve_ivp`", baseline, 50)
    ]
