"""Times pytrans on the transport in an .npz file. It runs in pytrans's own environment: see transport.py."""

import sys
import time
from typing import Any, ClassVar

import numpy as np
from pytrans.abstract_model import AbstractTrapModel
from pytrans.analysis.simulate import simulate_waveform
from pytrans.ions import Ca40
from pytrans.objectives import (
    GradientObjective,
    HessianObjective,
    SlewRateObjective,
    VariableObjective,
    VoltageObjective,
)
from pytrans.solver import init_waveform, solver
from pytrans.transform.filter import TrapFilterTransform
from scipy import signal

problem = dict(np.load(sys.argv[1]))
period, height, stiffness = (float(problem[key]) for key in ("period", "height", "stiffness"))
RESTING = 30


def gradients(rectangles: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Per volt (rectangles, 3), from the x and the y (rectangles, 2, 2) of their sides."""
    x, y, z = rectangles[:, 0, :, None] - point[0], rectangles[:, 1, None] - point[1], point[2]
    r, a, b = np.sqrt(x * x + y * y + z * z), x * x + z * z, y * y + z * z
    terms = np.array([z * y / a, z * x / b, x * y * (r * r + z * z) / (a * b)]) / r
    return -(terms * [[1, -1], [-1, 1]]).sum(axis=(2, 3)).T / (2 * np.pi)


def hessians(rectangles: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.stack([gradients(rectangles, point + 1e-20j * axis).imag for axis in np.eye(3)], -1) * 1e20


class Trap(AbstractTrapModel):
    """For one ion. All electrodes are evaluated at once, which is quicker than one object for each."""

    _dc_electrodes: ClassVar[dict[str, Any]] = dict.fromkeys(map(str, range(len(problem["dc"]))))
    _rf_electrodes: ClassVar[dict[str, Any]] = {}
    _rf_voltage = _rf_freq_mhz = 0.0

    def dc_gradients(self, *at: Any) -> np.ndarray:
        return gradients(problem["dc"], np.ravel(at)).reshape(-1, *np.shape(at[0]), 3)

    def dc_hessians(self, *at: Any) -> np.ndarray:
        return hessians(problem["dc"], np.ravel(at)).reshape(-1, *np.shape(at[0]), 3, 3)

    def pseudo_gradient(self, x: Any, y: Any, z: Any, *_: Any, **__: Any) -> np.ndarray:
        bend, slope = (
            derivative(problem["rf"], np.ravel([x, y, z])).sum(axis=0) for derivative in (hessians, gradients)
        )
        return (problem["pseudo"] * bend @ slope).reshape(*np.shape(x), 3)

    def pseudo_hessian(self, x: Any, y: Any, z: Any, *_: Any, **__: Any) -> np.ndarray:
        bend = hessians(problem["rf"], np.ravel([x, y, z])).sum(axis=0)
        return (problem["pseudo"] * bend @ bend).reshape(*np.shape(x), 3, 3)


began = time.process_time()
trap, path = Trap(), np.pad(problem["path"], (0, RESTING), "edge")
line = TrapFilterTransform(
    signal.ZerosPolesGain([], problem["poles"], np.prod(-problem["poles"]).real).to_tf().to_discrete(1)
)
volts = init_waveform(len(problem["path"]), trap.n_electrodes)
# With a variable of its own for what arrives, the filter is compiled once, and not for every sample.
arriving = init_waveform(len(path), trap.n_electrodes, "arriving")
objectives = [
    VariableObjective(arriving - line.transform(volts, pad_after=RESTING), 0, constraint_type="=="),
    VoltageObjective(volts, 0, weight=1e-4),
    SlewRateObjective(volts, period, norm=1 / period, weight=1e-2),
    VoltageObjective(volts, float(problem["limit"]), constraint_type="<="),
    VoltageObjective(volts, -float(problem["limit"]), constraint_type=">="),
]
for sample, place in enumerate(path):
    at_well = (arriving[sample], trap, place, 0, height, Ca40)
    objectives += [
        GradientObjective(*at_well, value=0, norm=stiffness * 10e-9),
        HessianObjective(
            *at_well, value=[stiffness, 0, 0], entries=["xx", "xy", "xz"], norm=stiffness * 0.01
        ),
    ]
solver(objectives, solver="CLARABEL", verbose=False)
solved = time.process_time()
times = period * np.arange(len(path))
simulate_waveform(trap, arriving.value, [Ca40], times, period, np.array([[path[0], 0, height]]))
np.savez(sys.argv[2], volts=volts.value, seconds=[solved - began, time.process_time() - solved])
