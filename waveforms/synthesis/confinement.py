"""How near a waveform comes to repelling the ion, as constraints on a change of its samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrations.calibration import Array
from calibrations.secular import secular_curvature
from waveforms.dynamics.chain import STIFFNESS
from waveforms.dynamics.passage import Passage

_MOST_CONSTRAINTS = 120


@dataclass(frozen=True, eq=False)
class Confinement:
    """For each sample from the start of `window` on: the lowest eigenvalue of the 3D curvature, and its
    direction.

    `margins` are in units of `floor` (rad²/s²), and count from it.
    """

    passage: Passage
    window: slice
    floor: float
    margins: Array
    directions: Array

    @classmethod
    def of(cls, passage: Passage, window: slice, floor: float) -> Confinement:
        chain = passage.chain
        terms = chain.terms(passage.samples, window.start, window.stop, passage.length)
        static = (terms @ chain.grid.weights / chain.grid.period).T[:, STIFFNESS]
        values, vectors = np.linalg.eigh(secular_curvature(static, *chain.rf))
        return cls(passage, window, floor, values[:, 0] / floor - 1, vectors[:, :, 0])

    @property
    def shortfall(self) -> float:
        """How far the curvature dips below half the floor.

        Aiming at the whole floor leaves room for rounding.
        """
        return max(0.0, -0.5 - float(self.margins.min()))

    def constraints(self, within: float) -> tuple[Array, Array]:
        """The margins (rows,) that are below `within`, and their derivatives (rows, samples, channels)."""
        near = np.flatnonzero(self.margins < within)
        near = np.union1d(
            near[:: len(near) // _MOST_CONSTRAINTS + 1], near[np.argsort(self.margins[near])[:8]]
        )
        chain = self.passage.chain
        pulses, transfer = chain.transfer(self.passage.length)
        mean = pulses.shapes @ chain.grid.weights / chain.grid.period
        per_term = np.einsum("ltrc,r->ltc", transfer.reshape(len(transfer), 9, len(mean), -1), mean)
        unit_terms = np.eye(9)[:, STIFFNESS]
        secular = secular_curvature(unit_terms, *chain.rf) - secular_curvature(np.zeros((3, 3)), *chain.rf)
        rows = np.zeros((len(near), len(self.margins), transfer.shape[-1]))
        for row, sample in zip(rows, near, strict=True):
            along = self.directions[sample] @ secular @ self.directions[sample] / self.floor
            row[sample::-1][: len(per_term)] = along @ per_term[: sample + 1]
        # A margin that is good enough need not be restored, only kept.
        return (self.margins[near] if self.shortfall else self.margins[near].clip(min=0)), rows
