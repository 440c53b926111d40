"""Where the ions go during a motion, and the trap that they feel there, on its first rig."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrations.secular import secular_curvature
from calibrations.taylor import CURVATURE
from hardware.response import electrode_voltages
from waveforms.arrays import Array
from waveforms.model.micromotion import orbit_means
from waveforms.model.motion import Motion
from waveforms.model.secular import crystal_curvature
from waveforms.model.target import Indices
from waveforms.model.trap_model import TrapModel


@dataclass(frozen=True, eq=False)
class Path:
    """The ions' `positions` (steps, ions, 3) without their micromotion, at the start of some `steps`.

    `terms` (steps, ions, 2, 9) are the static potential's and the RF's there, times charge over mass. In
    junctions those do not tell the curvature, so the lines' `volts` (steps, lines) are kept too.
    """

    model: TrapModel
    steps: Indices
    positions: Array
    terms: Array
    volts: Array

    @classmethod
    def of(cls, motion: Motion, stride: int, start: int = 0, stop: int = 0) -> Path:
        """The path at every step that is a multiple of `stride`, but not in long holds."""
        blocks = [block.at(block.steps % stride == 0) for block in paths(motion, start, stop)][::-1]
        columns = ("steps", "positions", "terms", "volts")
        return cls(
            motion.model, *(np.concatenate([getattr(block, name) for block in blocks]) for name in columns)
        )

    @property
    def time(self) -> Array:
        return self.steps.astype(float) * self.model.step

    @cached_property
    def trap_curvature(self) -> Array:
        """The trap's secular curvature (steps, ions, 3, 3) at each ion, in rad²/s²."""
        if self.model.in_junctions:
            ions = zip(self.model.ions, self.positions.swapaxes(0, 1), strict=True)
            return np.stack(
                [orbit_means(self.model, ion, points, self.volts)[1] for ion, points in ions], axis=1
            )
        return secular_curvature(
            self.terms[:, :, 0, CURVATURE], self.terms[:, :, 1, CURVATURE], self.model.drive
        )

    @cached_property
    def curvature(self) -> Array:
        """The curvature of all ions together. Its eigenvalues are the squares of the modes' frequencies."""
        return crystal_curvature(self.model, self.positions, self.trap_curvature)

    @property
    def micromotion(self) -> Array:
        """The micromotion's amplitude (steps, ions), in m."""
        return np.linalg.norm(self.terms[:, :, 1, :3], axis=-1) / self.model.drive**2

    def off_null(self, axis: int) -> Array:
        """How far (steps, ions) each ion is from the RF null along `axis`.

        A junction has no null, so there it is the RF's field over its curvature.
        """
        across, rf = np.delete(np.arange(3), axis), self.terms[:, :, 1]
        curvature = rf[..., CURVATURE]
        strength = np.linalg.norm(curvature, axis=(-2, -1)) / np.sqrt(2)
        distance, along = (
            np.linalg.norm(rf[..., :3], axis=-1) / strength,
            np.linalg.norm(curvature[..., axis], axis=-1) < 0.2 * strength,
        )
        shift = np.linalg.solve(curvature[along][:, across[:, None], across], rf[along][:, across, None])
        distance[along] = np.linalg.norm(shift[..., 0], axis=-1)
        return distance

    def at(self, chosen: np.ndarray | slice) -> Path:
        return Path(
            self.model, self.steps[chosen], self.positions[chosen], self.terms[chosen], self.volts[chosen]
        )


def paths(motion: Motion, start: int = 0, stop: int = 0) -> Iterator[Path]:
    """The path of each block, from the last to the first."""
    model, dynamics = motion.model, motion.dynamics
    ratios = (model.species.charges / model.species.masses)[:, None, None]
    lines = electrode_voltages(model.rig, motion.samples[0]) if model.in_junctions else np.empty((1, 0))
    for first, track in motion.tracks(start, stop or motion.length, 2, linearised=False):
        steps = first + np.arange(len(track.cells))
        terms = track.derivatives[..., :9, 0] * ratios
        terms[:, :, 1] *= 1 + dynamics.errors.rf_amplitude[0]
        cosine = np.cos(dynamics.rf_phases[0] + model.drive * model.step * steps)[:, None, None]
        micromotion = terms[:, :, 1, :3] * cosine / model.drive**2 * (not model.averaged)
        terms[:, :, 1, :3] -= (terms[:, :, 1, CURVATURE] @ micromotion[..., None])[..., 0]
        volts = lines[np.rint(steps / model.substeps).astype(int).clip(max=len(lines) - 1)]
        yield Path(
            model, steps, track.positions[:, :, 0, 0].reshape(len(steps), -1, 3) - micromotion, terms, volts
        )


def well_centres(motion: Motion) -> Array:
    """Where (samples, ions, 3) the wells are in each sample until the lines settle, judged by the ions."""
    path, model = Path.of(motion, motion.model.substeps), motion.model
    known = np.searchsorted(path.steps, np.arange(0, path.steps[-1] + 1, model.substeps))
    positions = path.positions[known]
    # Ions that are close share a well. Each one's weight in it falls with its distance.
    gaps = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=-1) / (
        model.calibration.height / 2
    )
    shares = 1 - np.minimum(gaps, 1) ** 2
    return shares @ positions / shares.sum(axis=-1, keepdims=True)
