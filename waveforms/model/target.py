"""What a waveform is meant to do to the modes.

The motion is a_out = α a + β a† + d. A waveform should have β = 0 and d = 0, and its *promise* says which
entries of α must vanish too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from waveforms.arrays import Array
from waveforms.model.layout import Layout
from waveforms.theory.ideal import ModeMap

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Promise:
    """The quanta of first mode i may end in last mode j if `allowed[j, i]`. It binds the modes in `kept`."""

    allowed: NDArray[np.bool_]
    kept: NDArray[np.bool_]

    @classmethod
    def of(cls, modes: int, groups: Sequence[tuple[Sequence[int], Sequence[int]]]) -> Promise:
        """Each group's first modes go to its last modes, in any mixture. The rest mix freely."""
        allowed = np.zeros((modes, modes), bool)
        for first, last in groups:
            allowed[np.ix_(last, first)] = True
        kept = allowed.sum(axis=0) > 0
        return cls(allowed | np.outer(~allowed.any(axis=1), ~kept), kept)

    @classmethod
    def unchanged(cls, modes: int) -> Promise:
        """A lone ion's third mode takes no part in a move."""
        return cls.of(modes, [([mode], [mode]) for mode in range(2 if modes == 3 else modes)])

    def then(self, later: Promise) -> Promise:
        allowed = later.allowed @ self.allowed
        while not np.array_equal(closed := allowed @ allowed.T @ allowed, allowed):
            allowed = closed
        return Promise(allowed, self.kept & ~(~later.kept @ self.allowed))

    @cached_property
    def entries(self) -> tuple[Indices, Indices, Array]:
        """The rows, columns and weights of the entries of (α, β, d) that must vanish, with d last.

        The others follow, since the map is symplectic.
        """
        modes = len(self.kept)
        last = linear_sum_assignment(self.allowed.T, maximize=True)[1]
        alone = self.allowed.sum(axis=0) == 1
        pairs = [(j, i) for j in range(modes) for i in range(modes)]
        entries = [
            (last[j], i, 1.0)
            for j, i in pairs
            if j < i and not self.allowed[last[j], i] and (self.kept[i] or self.kept[j])
        ]
        entries += [
            (last[j], modes + i, 2**0.5 if j < i and alone[i] and alone[j] else 1.0)
            for j, i in pairs
            if j <= i or not (alone[i] and alone[j])
        ]
        rows, columns, weights = zip(*entries, *((j, 2 * modes, 1.0) for j in range(modes)), strict=True)
        return np.array(rows), np.array(columns), np.array(weights)


@dataclass(frozen=True, eq=False)
class Target:
    """A waveform should go from the layout `start` to the layout `end`, and keep a `promise`.

    Where none was made, `ideal` is what the ideal M(t) does to the modes, and the waveform is to do the same.
    The last modes are to have the `displacements` that cancel measured ones, in the order of a summary. If
    the wells `travel`, they follow the RF null along that lab axis.
    """

    start: Layout
    end: Layout
    promise: Promise
    ideal: ModeMap | None = None
    displacements: tuple[complex, ...] = ()
    travel: int | None = None

    @property
    def traps(self) -> tuple[Layout, Layout]:
        return self.start, self.end

    @property
    def parts_ions(self) -> bool:
        """Whether ions that share a well end in two."""
        return any(len({self.end.well_of(ion) for ion in well.ions}) > 1 for well in self.start.wells)

    @property
    def regroups(self) -> bool:
        """Whether a crystal is split, or two are merged."""
        first, last = ({frozenset(well.ions) for well in layout.occupied} for layout in self.traps)
        return first != last

    def listing(self, frequencies: Array) -> Indices:
        """The modes in the order of a summary: by axis for one ion that stays, else slowest first."""
        by_axis = len(frequencies) == 3 and self.travel is None
        return np.arange(3) if by_axis else np.argsort(frequencies, kind="stable")
