"""Mode frequencies and axes that were measured at known voltages, and how a model misses them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array

_ORDERS = np.array(list(permutations(range(3))))
# A mode within 30° of an axis is surely the one that is named after it.
_SURELY_ALONG = 0.75


@dataclass(frozen=True)
class Column:
    """The frequency or `angle` of a mode: "1" to "3" from the slowest, or that nearest "x", "y" or "z"."""

    mode: str
    angle: bool = False

    @property
    def name(self) -> str:
        return ("angle" if self.angle else "f") + self.mode


@dataclass(frozen=True, eq=False)
class Measurements:
    """`values` (rows, columns), in Hz and radians, at `volts` (rows, electrodes).

    An angle is that of the mode's axis in `plane`, from its first axis towards its second. NaN marks a value
    that was not measured, or one of the `uncertainties` that is not stated.
    """

    volts: Array
    columns: tuple[Column, ...]
    values: Array
    uncertainties: Array
    plane: tuple[int, int] = (0, 1)

    @property
    def frequencies(self) -> Array:
        return self.values[:, [not column.angle for column in self.columns]]

    def misfit(self, frequencies: Array, axes: Array) -> Array:
        """Measured minus model, from its ascending `frequencies` (rows, 3) and `axes` (rows, 3, 3)."""
        rows = np.arange(len(frequencies))
        along = self._modes_along_axes(frequencies, axes)
        misfit = np.empty(self.values.shape)
        for index, column in enumerate(self.columns):
            mode = int(column.mode) - 1 if column.mode.isdigit() else along[:, "xyz".index(column.mode)]
            if column.angle:
                first, second = axes[rows, mode][:, self.plane].T
                turn = self.values[:, index] - np.arctan2(second, first)
                misfit[:, index] = (turn + np.pi / 2) % np.pi - np.pi / 2
            else:
                misfit[:, index] = self.values[:, index] - frequencies[rows, mode]
        return misfit

    def _modes_along_axes(self, frequencies: Array, axes: Array) -> NDArray[np.int64]:
        """The mode (rows, 3) that goes by the name of each axis. Near 45° the measured frequencies decide."""
        overlap = (axes**2)[:, _ORDERS, np.arange(3)]
        best = overlap.sum(axis=2).argmax(axis=1)
        chosen = overlap[np.arange(len(axes)), best]
        plausible = (np.equal(_ORDERS, _ORDERS[best][:, None]) | (chosen < _SURELY_ALONG)[:, None]).all(
            axis=2
        )
        named = np.full(frequencies.shape, np.nan)
        for index, column in enumerate(self.columns):
            if not column.angle and column.mode in "xyz":
                named[:, "xyz".index(column.mode)] = self.values[:, index]
        distance = np.nansum((frequencies[:, _ORDERS] - named[:, None]) ** 2, axis=2)
        # The overlap only breaks ties, among axes whose frequency was not measured.
        cost = np.where(plausible, distance - overlap.sum(axis=2), np.inf)
        return _ORDERS[cost.argmin(axis=1)]
