"""The equations of motion on some rigs, eight rigs to a batch: what the compiled code needs, in one place.

Each ion obeys m r̈ = −Q ∇[Σ Vᵢ(t) φᵢ(r) + V_rf cos(Ωt + θ) φ_rf(r) + φ_stray(r)] + the Coulomb forces.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from calibrations.taylor import TERMS
from waveforms.arrays import Array
from waveforms.model.deviations import RigErrors
from waveforms.model.forces import CUBIC_TERMS, Field, FieldErrors
from waveforms.model.lanes import LANES, from_lanes, lane_zeros, to_lanes
from waveforms.model.lines import Lines
from waveforms.model.stepping import MOMENTS, NODES, Drive, Track, Workspace, advance, rf_turns
from waveforms.model.target import Indices
from waveforms.model.trap_model import TrapModel

RF_PHASES = np.arange(4) * np.pi / 2
"""The RF has any phase when the trigger comes, so a waveform is judged at each of these."""
_STILL = np.tile([1.0, 0.0], (len(NODES) + 1, 1))


class Dynamics:
    """Each rig has its row of `errors`, by default none, and its entry in `rf_phases`.

    Unless it is `linearised`, only the ions' own paths are followed, which is far quicker for a crystal.
    The field is not computed beyond the corners (2, 3) of a `region`, and an ion that needs it there is lost.
    """

    def __init__(
        self,
        model: TrapModel,
        rf_phases: Array = RF_PHASES,
        errors: RigErrors | None = None,
        linearised: bool = True,
        region: Array | None = None,
    ) -> None:
        self.model, self.rf_phases, self.linearised, self.region = model, rf_phases, linearised, region
        self.errors = errors = RigErrors.shared(model, len(rf_phases)) if errors is None else errors
        self.rigs, self.batches = len(errors), -(-len(errors) // LANES)
        self.columns = 1 + model.clusters.width * linearised
        self._stray = to_lanes(-errors.stray)
        self._chip_factors = to_lanes(errors.chip) if errors.chip.any() else lane_zeros(self.batches, 0)
        self._anharmonic = bool(errors.potential[..., 9:].any())

    @cached_property
    def lines(self) -> Lines:
        return Lines(self.model, self.errors)

    @property
    def field(self) -> Field:
        return self.model.cells.field(self._anharmonic)

    def state(self, start: Array) -> Array:
        """States (batches, ...) that begin at the positions and velocities `start` (rigs, 6 × ions)."""
        unit = np.tile(np.eye(start.shape[1]), (len(start), 1, 1))
        return self.packed(np.concatenate([start[..., None], unit], axis=-1))

    def packed(self, states: Array) -> Array:
        """Pack (rigs, state, 1 + state) into the batches that `advance` takes."""
        packed = self.model.clusters.packed(states)[..., : self.columns]
        return to_lanes(packed.reshape(len(states), 2, -1, self.columns))

    def unpacked(self, states: Array, rigs: int = 0) -> Array:
        """The inverse of `packed`, for the first `rigs`, by default all."""
        packed = from_lanes(states, rigs or self.rigs)
        return self.model.clusters.unpacked(packed.reshape(len(packed), -1, self.columns))

    def track(self, steps: int, derivatives: bool = False, columns: int = 0) -> Track:
        ions = len(self.model.ions)
        return Track(
            lane_zeros(steps, 3 * ions, columns or self.columns),
            np.zeros((steps, ions), np.int64),
            lane_zeros(steps * derivatives, ions, 2, 19),
        )

    def waves(self, time: ArrayLike) -> Array:
        """The RF's cosine and sine (batches, ..., 2, 8) at `time` (...), times its relative amplitude."""
        angle = np.add.outer(self.rf_phases, self.model.drive * np.asarray(time))
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        if self.model.averaged:
            waves[:] = 0, 1
        return to_lanes(waves * (1 + self.errors.rf_amplitude).reshape(-1, *[1] * angle.ndim))

    def field_errors(self, batch: int, ions: Indices | slice = slice(None)) -> FieldErrors:
        shares, sizes = self._potential_errors
        sizes, centres = (np.ascontiguousarray(array[:, ions]) for array in (sizes, self.errors.centres))
        chip, terms = (lane_zeros(centres.shape[1], shares.shape[1], CUBIC_TERMS) for _ in range(2))
        factors = self._chip_factors[batch]
        modes = self.model.cells.chip_modes() if len(factors) else np.zeros((0, 0, 0, 0), np.float32)
        return FieldErrors(shares[batch], sizes, centres, modes, factors, chip, np.full(len(chip), -1), terms)

    def advance(
        self, batch: int, state: Array, volts: Array, wave: Array, step: float, elapsed: int, track: Track
    ) -> Array:
        """Move a batch's `state` and RF `wave` on, in place.

        Returns for each lane the number, from 1, of an ion that it has lost, or 0.
        """
        model, ions, cells = self.model, len(self.model.ions), self.model.cells
        turns = _STILL if model.averaged else rf_turns(model.drive * step)
        drive = Drive(volts, self._stray[batch], wave, turns, step, model.substeps, elapsed)
        work = Workspace(
            lane_zeros(ions, MOMENTS + 3, len(TERMS)),
            np.zeros((ions, 3), np.int64),
            np.zeros(ions, np.int64),
            np.tile(model.calibration.origin, (ions, 1)),
            np.zeros(LANES),
        )
        averaged, done = model.drive if model.averaged else None, 0
        while True:
            errors = self.field_errors(batch)
            done = advance(state, done, model.species, drive, self.field, errors, work, track, averaged)
            if done == len(volts):
                return np.where(work.lost, work.lost, ~np.isfinite(state).all(axis=(0, 1, 2)))
            if work.lost.all():
                return work.lost
            covered = cells.covers(work.centres)
            if self.region is not None:
                covered = covered & ((self.region[0] < work.centres) & (work.centres < self.region[1])).all(
                    axis=1
                )
            if not covered.all():
                return np.full(LANES, 1.0 + covered.argmin())
            cells.add(work.cells)

    @cached_property
    def _potential_errors(self) -> tuple[Array, Array]:
        if not (self.errors.potential.any() or self.errors.chip.any()):
            return lane_zeros(self.batches, 0, CUBIC_TERMS), np.zeros((1, len(self.model.ions), 1, 1))
        return to_lanes(self.errors.potential), self.errors.sizes(self.model)
