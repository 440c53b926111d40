"""Where one ion rests in a static trap, on or off the RF null, and its modes there.

With the static potential's gradient F and curvature S, and the RF's g and Q, the orbit is
r + a₁ cos Ωt + a₂ cos 2Ωt, where

    (Ω² − S) a₁ = g + Q a₂/2,    (4Ω² − S) a₂ = Q a₁/2,    F + Q a₁/2 = 0.

The micromotion carries the ion through the cubic terms, which adds to the curvatures that its modes feel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.null import UNEVEN, step_to_null
from calibrations.secular import SecularModes, secular_curvature, secular_modes
from calibrations.taylor import CURVATURE, shifting

_NEWTON_STEPS = 30
# A share of the reach, and then in heights of the ion.
_LONGEST_STEP, _SETTLED, _FOUND = 0.2, 1e-9, 1e-6


@dataclass(frozen=True, eq=False)
class Rests:
    """For n traps with the `terms` (n, 2, 49), static and RF, per mass and each about a point of its own.

    The ions rest at the `offsets` (n, 3) from those points, if they were `found`.
    """

    terms: Array
    drive: float
    offsets: Array
    found: NDArray[np.bool_]

    @classmethod
    def of(cls, terms: Array, drive: float, height: float, reach: float = 0.25) -> Rests:
        """By Newton's method, within so many heights as the `reach`, where the Taylor series hold."""
        offsets, farthest = np.zeros((len(terms), 3)), reach * height
        for _ in range(_NEWTON_STEPS):
            rests = cls(terms, drive, offsets, np.ones(len(terms), bool))
            static, rf = rests._local
            force = static[:, :3] + (rf[:, CURVATURE] @ rests._micromotion[0][..., None])[..., 0] / 2
            # Going downhill along a direction that repels leads to a well, and not to the top beside it.
            values, vectors = np.linalg.eigh(rests.curvature)
            along = (force[:, None] @ vectors)[:, 0] / np.abs(values).clip(min=1.0)
            steps = -(vectors @ along[..., None])[..., 0]
            lengths = np.linalg.norm(steps, axis=1)
            offsets = offsets + steps / np.maximum(lengths / (_LONGEST_STEP * farthest), 1)[:, None]
            distances = np.linalg.norm(offsets, axis=1)
            offsets /= np.maximum(distances / farthest, 1)[:, None]
            if ((lengths < _SETTLED * height) | (distances > farthest)).all():
                break
        return cls(terms, drive, offsets, (lengths < _FOUND * height) & (values[:, 0] > 0))

    @property
    def curvature(self) -> Array:
        """The secular one (n, 3, 3), to fourth order in q."""
        return secular_curvature(*self._harmonics[:2], self.drive)

    def modes(self, index: int) -> SecularModes:
        """The exact ones of one trap. Raises `UnstableTrapError`."""
        static, rf, doubled = (harmonic[index] for harmonic in self._harmonics)
        return secular_modes(static, rf, self.drive, doubled)

    @cached_property
    def to_null(self) -> Array:
        """The way (n, 3) from each ion to the RF null beside it."""
        way = np.zeros_like(self.offsets)
        for _ in range(2):
            rf = self._at(self.offsets + way)[1]
            way = way + step_to_null(rf[:, :3], rf[:, CURVATURE], UNEVEN)
        return way

    @property
    def push_on_null(self) -> Array:
        """The static potential's gradient (n, 3) there, per mass."""
        return self._at(self.offsets + self.to_null)[0, :, :3]

    def _at(self, offsets: Array) -> Array:
        """The static and the RF's gradient and curvature (2, n, 9)."""
        return (self.terms @ shifting(offsets).mT).swapaxes(0, 1)

    @cached_property
    def _local(self) -> Array:
        return self._at(self.offsets)

    @cached_property
    def _micromotion(self) -> tuple[Array, Array]:
        (static, rf), square = self._local[..., CURVATURE], self.drive**2 * np.eye(3)
        second = np.linalg.solve(4 * square - static - rf @ rf / (36 * self.drive**2), rf / 2)
        first = np.linalg.solve(square - static - rf @ second / 2, self._local[1, :, :3, None])
        return first[..., 0], (second @ first)[..., 0]

    @cached_property
    def _harmonics(self) -> tuple[Array, Array, Array]:
        """Of the curvature along the orbit: its mean, and what goes as cos Ωt and as cos 2Ωt."""
        static, rf = self._local[..., CURVATURE]
        first, second = self._micromotion
        of_static, of_rf = (self._at(self.offsets + first) - self._at(self.offsets - first))[
            ..., CURVATURE
        ] / 2
        by_second = self._at(self.offsets + second)[1][:, CURVATURE] - rf
        return static + of_rf / 2, rf + of_static + by_second / 2, of_rf / 2
