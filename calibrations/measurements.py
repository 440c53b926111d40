"""Modes, places and fields that were measured at known voltages, and how a model misses them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array

_ORDERS = np.array(list(permutations(range(3))))
# A mode within 30° of an axis is surely the one that is named after it.
_SURELY_ALONG = 0.75


Quantity = Literal["f", "angle", "place", "E"]


@dataclass(frozen=True)
class Column:
    """A mode's frequency or angle, the ion's place, or the static field on the RF null beside it.

    `label` is an axis. For a mode it is the nearest axis, or else "1" to "3" from the slowest.
    """

    label: str
    quantity: Quantity = "f"

    @property
    def name(self) -> str:
        return self.label if self.quantity == "place" else self.quantity + self.label

    @property
    def of_a_mode(self) -> bool:
        return self.quantity in ("f", "angle")


@dataclass(frozen=True, eq=False)
class Measurements:
    """`values` (rows, columns), in SI units with frequencies in Hz, at `volts` (rows, electrodes).

    An angle is that of the mode's axis in `plane`, from its first axis towards its second. NaN marks a value
    that was not measured, or one of the `uncertainties` that is not stated.
    """

    volts: Array
    columns: tuple[Column, ...]
    values: Array
    uncertainties: Array
    plane: tuple[int, int] = (0, 1)

    @classmethod
    def joined(cls, tables: Sequence[Measurements]) -> Measurements:
        """The rows of all, with the columns of any."""
        columns = tuple(dict.fromkeys(column for table in tables for column in table.columns))
        cells = []
        for table in tables:
            cells.append(np.full((2, len(table.volts), len(columns)), np.nan))
            cells[-1][..., [*map(columns.index, table.columns)]] = table.values, table.uncertainties
        values, uncertainties = np.concatenate(cells, axis=1)
        return cls(
            np.concatenate([table.volts for table in tables]), columns, values, uncertainties, tables[0].plane
        )

    @property
    def quantities(self) -> NDArray[np.str_]:
        """Of the columns."""
        return np.array([column.quantity for column in self.columns])

    @property
    def frequencies(self) -> Array:
        return self.values[:, self.quantities == "f"]

    def of_rows(self, rows: NDArray[np.intp]) -> Measurements:
        return replace(
            self, volts=self.volts[rows], values=self.values[rows], uncertainties=self.uncertainties[rows]
        )

    def misfit(self, frequencies: Array, axes: Array, **vectors: Array) -> Array:
        """Measured minus model, from its ascending `frequencies` (rows, 3) and `axes` (rows, 3, 3).

        The `vectors` (rows, 3) are its `place` and its field `E`, if those were measured.
        """
        rows = np.arange(len(frequencies))
        along = self._modes_along_axes(frequencies, axes)
        misfit = np.empty(self.values.shape)
        for index, column in enumerate(self.columns):
            if not column.of_a_mode:
                misfit[:, index] = (
                    self.values[:, index] - vectors[column.quantity][:, "xyz".index(column.label)]
                )
                continue
            mode = int(column.label) - 1 if column.label.isdigit() else along[:, "xyz".index(column.label)]
            if column.quantity == "angle":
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
            if column.quantity == "f" and column.label in "xyz":
                named[:, "xyz".index(column.label)] = self.values[:, index]
        distance = np.nansum((frequencies[:, _ORDERS] - named[:, None]) ** 2, axis=2)
        # The overlap only breaks ties, among axes whose frequency was not measured.
        cost = np.where(plausible, distance - overlap.sum(axis=2), np.inf)
        return _ORDERS[cost.argmin(axis=1)]
