"""Ions that are far apart throughout a protocol, whose small motions are followed as if uncoupled.

Every ion still feels the Coulomb force of every other. But the derivatives of the motion are kept only within
each *cluster*, and all clusters share the same columns of a state, so the work grows with the number of wells
and not with its cube.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import Array
from waveforms.model.layout import coordinates
from waveforms.model.target import Indices


@dataclass(frozen=True)
class Clusters:
    """The ion k is in the cluster `labels`[k]."""

    labels: tuple[int, ...]

    @cached_property
    def members(self) -> list[Indices]:
        """The ions of each."""
        return [np.flatnonzero(np.equal(self.labels, label)) for label in dict.fromkeys(self.labels)]

    @cached_property
    def states(self) -> list[Indices]:
        """The rows of each in a state, which has all positions and then all velocities."""
        return [
            np.concatenate([rows, 3 * len(self.labels) + rows]) for rows in map(coordinates, self.members)
        ]

    @property
    def width(self) -> int:
        """The number of columns that hold derivatives."""
        return max(map(len, self.states))

    def packed(self, state: Array) -> Array:
        """Pack (..., state, 1 + state), which has no derivatives between clusters, into (..., state, 1 +
        width).
        """
        packed = np.zeros((*state.shape[:-1], 1 + self.width))
        packed[..., 0] = state[..., 0]
        for rows in self.states:
            packed[..., rows, 1 : 1 + len(rows)] = state[..., rows[:, None], 1 + rows]
        return packed

    def unpacked(self, packed: Array) -> Array:
        """The inverse of `packed`. Where it has no derivatives at all, they are zero."""
        state = np.zeros((*packed.shape[:-1], 1 + packed.shape[-2]))
        state[..., 0] = packed[..., 0]
        for rows in self.states if packed.shape[-1] > 1 else ():
            state[..., rows[:, None], 1 + rows] = packed[..., rows, 1 : 1 + len(rows)]
        return state
