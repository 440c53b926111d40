"""The slow motion's view of the trap: forces and curvatures with the RF averaged out.

With the RF's gradient g and curvature Q, both times charge over mass, the pseudopotential per mass is |g|² /
4Ω², and its gradient is Q g / 2Ω².
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calibrations.calibration import Ion, RfDrive
from calibrations.secular import secular_curvature
from calibrations.taylor import CURVATURE
from calibrations.voltage_map import VoltageMap
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.model.layout import Point
from waveforms.model.trap_model import TrapModel

_UNIT_CURVATURES = np.eye(9)[3:, CURVATURE]


@dataclass(frozen=True, eq=False)
class LocalResponse:
    """The `push` (..., 3, channels + 1), in m/s², and the secular `curvature` (..., 3, 3, channels + 1).

    The last column is what is there with all channels at 0 V, and the others are per volt. The acceleration
    is minus the push.
    """

    push: Array
    curvature: Array

    @classmethod
    def at(cls, model: TrapModel, points: Array, ion: Ion | None = None) -> LocalResponse:
        """The response of an ion, by default the first, at `points` (..., 3) near the RF null."""
        terms = (ion or model.ions[0]).charge_to_mass * model.cells.at(points)
        rig, rf, drive = model.rig, terms[..., -1:, CURVATURE], model.drive
        wiring = np.block([[rig.gains.T, np.zeros((len(rig.channels), 1))], [model.wiring.offsets, 1]])
        static = (wiring @ terms[..., :-1, :]).mT
        # The secular curvature is affine in the static one, so six unit curvatures give that of all channels.
        rf_alone = secular_curvature(0 * rf, rf, drive)
        per_term = (secular_curvature(_UNIT_CURVATURES, rf, drive) - rf_alone).reshape(*rf.shape[:-3], 6, 9)
        curvature = (per_term.mT @ static[..., 3:, :]).reshape(*rf.shape[:-3], 3, 3, -1)
        curvature[..., -1] += rf_alone[..., 0, :, :]
        static[..., :3, -1] += (rf[..., 0, :, :] @ terms[..., -1, :3, None])[..., 0] / (2 * drive**2)
        return cls(static[..., :3, :], curvature)

    def made(self, volts: Array) -> tuple[Array, Array]:
        """The push and the curvature at the channel voltages `volts` (..., channels)."""
        column = np.concatenate([volts, np.ones((*volts.shape[:-1], 1))], axis=-1)[..., None]
        return (self.push @ column)[..., 0], (self.curvature @ column[..., None, :, :])[..., 0]


@cached_with_first
def voltage_map(model: TrapModel, plane: tuple[int, int], null: Point) -> VoltageMap:
    """The map from a trap in the `plane`, about a point of the RF `null`, to channel voltages."""
    local = model.calibration
    if null != tuple(local.origin):
        terms = model.cells.at(np.array(null))
        gradient, curvature = terms[:, :3], terms[:, CURVATURE]
        local = replace(
            local,
            gradient=gradient[:-2],
            curvature=curvature[:-2],
            stray_gradient=gradient[-2],
            stray_curvature=curvature[-2],
            rf=RfDrive(model.drive / (2 * np.pi), 1.0, curvature[-1]),
            span=None,
            potentials=None,
        )
    return VoltageMap(local, model.ions[0], model.wiring, plane)


def crystal_curvature(model: TrapModel, positions: Array, curvature: Array) -> Array:
    """The mass-weighted curvature (..., 3 × ions, 3 × ions) of all ions, with their Coulomb energy.

    The ions are at `positions` (..., ions, 3), and each feels its `curvature` (..., ions, 3, 3) in rad²/s².
    """
    species, ions = model.species, np.arange(len(model.ions))
    apart = positions[..., :, None, :] - positions[..., None, :, :]
    square = ((apart**2).sum(axis=-1) + np.eye(len(ions)))[..., None, None]
    pull = (3 * apart[..., None] * apart[..., None, :] - square * np.eye(3)) / square**2.5
    pull *= (species.coulomb[..., 0] * (1 - np.eye(len(ions))))[..., None, None]
    whole = -pull / np.sqrt(np.outer(species.masses, species.masses))[..., None, None]
    whole[..., ions, ions, :, :] = curvature + pull.sum(axis=-3) / species.masses[:, None, None]
    return whole.swapaxes(-3, -2).reshape(*positions.shape[:-2], 3 * len(ions), 3 * len(ions))
