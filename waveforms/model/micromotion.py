"""What an ion feels on average where its micromotion is large, as in a junction.

Its orbit is r + Σ uₖ cos kΩt, with (kΩ)² uₖ equal to the k-th harmonic of the push along that orbit.
"""

from __future__ import annotations

import numpy as np

from calibrations.calibration import Ion
from calibrations.secular import secular_curvature
from calibrations.taylor import CURVATURE, TERMS, shifting
from waveforms.arrays import Array
from waveforms.model.trap_model import TrapModel

# The orbit is even in time, so the phases of half a period will do.
_PHASES = (np.arange(5) + 0.5) * np.pi / 5
_ORDERS = np.arange(4)
_WAVES = np.cos(np.outer(_ORDERS, _PHASES))
_ROUNDS = 5


def orbit_means(model: TrapModel, ion: Ion, points: Array, volts: Array) -> tuple[Array, Array]:
    """The push (n, 3) and the secular curvature (n, 3, 3), at `points` (n, 3) and `volts` (n, lines)."""
    terms, drive = ion.charge_to_mass * model.cells.at(points, count=len(TERMS)), model.drive
    static = np.pad(volts, ((0, 0), (0, 1)), constant_values=1)[:, None] @ terms[:, :-1]
    by_phase = static + _WAVES[1, :, None] * terms[:, -1:]
    orbit = np.zeros((len(points), len(_PHASES), 3))
    for _ in range(_ROUNDS):
        felt = (shifting(orbit.reshape(-1, 3)) @ by_phase.reshape(-1, len(TERMS), 1)).reshape(
            *orbit.shape[:2], 9
        )
        harmonics = (2 - (_ORDERS == 0))[:, None] * _WAVES @ felt / len(_PHASES)
        orbit = _WAVES[1:].T @ (harmonics[:, 1:, :3] / (drive * _ORDERS[1:, None]) ** 2)
    mean, first, second = np.moveaxis(harmonics[:, :3, CURVATURE], 1, 0)
    doubled = (
        second @ second / (8 * drive**2)
        + (first @ second @ first / 4 + (first @ first @ second + second @ first @ first) / 16) / drive**4
    )
    return harmonics[:, 0, :3], secular_curvature(mean, first, drive) + doubled
