"""What a model says that a survey reads, and how each reading depends on the potential at its ion."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import SENSED_TERMS
from calibrations.errors import UnstableTrapError
from calibrations.measurements import Column, Measurements
from calibrations.rest import Rests
from calibrations.taylor import CURVATURE, TERMS

USUAL_NOISE = {"place": 50e-9, "f": 500.0, "E": 2.0, "angle": 0.02}
"""Of a careful reading, in SI units."""

# The step of the finite differences, in V/m. A higher term changes by as much over the ion's height.
_NUDGE = 0.01
_DEGREES = np.sum(TERMS[:SENSED_TERMS], axis=1)


def all_columns(axis: int) -> tuple[Column, ...]:
    """The place along the axis, the three frequencies, and the field across the axis."""
    across = [Column(name, "E") for name in "xyz" if name != "xyz"[axis]]
    return (Column("xyz"[axis], "place"), *map(Column, "123"), *across)


def blank(volts: Array, axis: int) -> Measurements:
    """A table with all columns at 0, so that its misfit is minus the model's readings."""
    zeros = np.zeros((len(volts), len(columns := all_columns(axis))))
    return Measurements(volts, columns, zeros, zeros + [USUAL_NOISE[column.quantity] for column in columns])


def trap_terms(calibration: Calibration, ion: Ion, volts: Array, points: Array) -> Array:
    """The static and RF terms (m, 2, 49), in V, at the `volts` (m, electrodes) and `points` (m, 3)."""
    terms = calibration.taylor(points, ion)
    return np.stack([np.einsum("me,met->mt", volts, terms[:, :-2]) + terms[:, -2], terms[:, -1]], axis=1)


@dataclass(frozen=True, eq=False)
class Readings:
    """What the model reads in the traps of the `data`, whose `terms` (m, 2, 49) are about the `points` (m,
    3).
    """

    calibration: Calibration
    ion: Ion
    data: Measurements
    points: Array
    terms: Array

    @classmethod
    def near(cls, calibration: Calibration, ion: Ion, data: Measurements, points: Array) -> Readings:
        """The readings where the ions come to rest, if they start from the `points`."""
        for _ in range(6):
            readings = cls(calibration, ion, data, points, trap_terms(calibration, ion, data.volts, points))
            if np.abs(readings.rests.offsets).max(initial=0) < 0.01 * calibration.height:
                break
            points = readings.next_points
        return readings

    @cached_property
    def rests(self) -> Rests:
        return self._rests(self.terms)

    @property
    def places(self) -> Array:
        """The ions' places (m, 3)."""
        return self.points + self.rests.offsets

    @property
    def next_points(self) -> Array:
        """The places, as far as the calibration covers them. A trap that repels there keeps its point."""
        assert self.calibration.potentials
        confines = np.linalg.eigvalsh(self.rests.curvature)[:, 0] > 0
        return np.where(
            (confines & self.calibration.potentials.covers(self.places))[:, None], self.places, self.points
        )

    @cached_property
    def misfit(self) -> Array:
        """Measured minus model (m, columns). A trap that holds no ion has NaN."""
        frequencies, axes = (
            np.full((len(self.points), 3), np.nan),
            np.tile(np.eye(3), (len(self.points), 1, 1)),
        )
        for trap in np.flatnonzero(self.rests.found).tolist():
            try:
                modes = self.rests.modes(trap)
            except UnstableTrapError:
                continue
            frequencies[trap], axes[trap] = modes.frequencies, modes.axes
        misfit = self._misfit(self.data, self.rests, self.points, frequencies, axes)
        return np.where(np.isnan(frequencies[:, :1]), np.nan, misfit)

    @property
    def held(self) -> NDArray[np.bool_]:
        """Which traps hold their ion, as far as they have a reading."""
        return np.asarray(np.isfinite(self.misfit).any(axis=1))

    @cached_property
    def slopes(self) -> Array:
        """The derivatives (m, columns, 2, 16) of the model's readings by the static and the RF's terms."""
        count, nudges = len(self.points), np.tile(_NUDGE / self.calibration.height ** (_DEGREES - 1), 2)
        changes = np.zeros((1 + len(nudges), 2, len(TERMS)))
        changes[1:, :, :SENSED_TERMS] = np.diag(nudges).reshape(-1, 2, SENSED_TERMS)
        traps = np.repeat(np.arange(count), len(changes))
        rests = self._rests((self.terms[:, None] + changes).reshape(len(traps), 2, -1))
        squares, axes = np.linalg.eigh(rests.curvature)
        misfits = self._misfit(
            self.data.of_rows(traps), rests, self.points[traps], np.sqrt(np.abs(squares)), axes.mT
        )
        misfits = misfits.reshape(count, len(changes), -1)
        return np.nan_to_num((misfits[:, :1] - misfits[:, 1:]).mT / nudges).reshape(
            count, -1, 2, SENSED_TERMS
        )

    @property
    def radial_coupling(self) -> tuple[Array, Array]:
        """The gap (m,) between the two fastest modes, in Hz, and the slopes (m, 2, 16) of their coupling."""
        squares, axes = np.linalg.eigh(self.rests.curvature)
        frequencies, slopes = np.sqrt(np.abs(squares[:, 1:])), np.zeros((len(squares), 2, SENSED_TERMS))
        between = np.einsum("mi,mj,ijt->mt", axes[..., 1], axes[..., 2], np.eye(SENSED_TERMS)[CURVATURE])
        slopes[:, 0] = (
            self.ion.charge_to_mass * between / (2 * np.pi * frequencies.sum(axis=1, keepdims=True))
        )
        return np.diff(frequencies)[:, 0] / (2 * np.pi), slopes

    def _rests(self, terms: Array) -> Rests:
        assert self.calibration.rf
        return Rests.of(
            self.ion.charge_to_mass * terms, self.calibration.rf.angular_frequency, self.calibration.height
        )

    def _misfit(
        self, data: Measurements, rests: Rests, points: Array, frequencies: Array, axes: Array
    ) -> Array:
        field = -rests.push_on_null / self.ion.charge_to_mass
        return data.misfit(frequencies / (2 * np.pi), axes, place=points + rests.offsets, E=field)
