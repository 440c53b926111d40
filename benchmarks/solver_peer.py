"""Times pytrans on the problem in an .npz file. It runs in pytrans's own environment: see solver.py."""

import sys
import time
from typing import Any, ClassVar

import numpy as np
from pytrans.abstract_model import AbstractTrapModel
from pytrans.objectives import GradientObjective, HessianObjective, VoltageObjective
from pytrans.solver import init_waveform, solver

problem = dict(np.load(sys.argv[1]))


class Trap(AbstractTrapModel):
    """The same derivatives at the ion as trapwave has. The RF is already taken out of the target."""

    _dc_electrodes: ClassVar[dict[str, Any]] = {}
    _rf_electrodes: ClassVar[dict[str, Any]] = {}
    _rf_voltage = _rf_freq_mhz = 0.0

    def dc_gradients(self, *position: float) -> np.ndarray:
        return problem["gradient"]

    def dc_hessians(self, *position: float) -> np.ndarray:
        return problem["curvature"]


def solve(target: np.ndarray, limit: float, backend: str) -> np.ndarray:
    """One objective of each kind for the whole waveform, which is far quicker than one for each sample."""
    volts = init_waveform(len(target), len(problem["gradient"]))
    at_ion = (volts, Trap(), 0, 0, 0, None)
    objectives = [
        VoltageObjective(volts, 0),
        GradientObjective(*at_ion, value=0, pseudo=False, constraint_type="=="),
        HessianObjective(*at_ion, value=target.reshape(-1, 9), pseudo=False, constraint_type="=="),
    ]
    if np.isfinite(limit):
        objectives += [VoltageObjective(volts, limit, constraint_type="<=")]
        objectives += [VoltageObjective(volts, -limit, constraint_type=">=")]
    result = solver(objectives, solver=backend, verbose=False)
    return volts.value if result.problem.status == "optimal" else np.full(volts.shape, np.nan)


volts, seconds = [], []
for backend in ("OSQP", "CLARABEL"):
    solve(problem["target"][:3], np.inf, backend)
    began = time.process_time()
    volts.append(solve(problem["target"], float(problem["limit"]), backend))
    seconds.append(time.process_time() - began)
np.savez(sys.argv[2], volts=volts, seconds=seconds)
