"""Keeping grids within the memory of an ordinary computer."""

from __future__ import annotations

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.text.limits import MAX_CELLS, MAX_ROWS

SMALLER_GRID = "Export a smaller region around the ion, a coarser grid, or fewer electrodes."


def require_size(origin: str, points: int = 0, cells: int = 0) -> None:
    for count, limit, noun in ((points, MAX_ROWS, "points"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise InputError(f"{origin}: the grid is past the limit of {limit:,} {noun}. {SMALLER_GRID}")


class GridStore:
    """Counts the cells of all grids in an import, and lets those with equal points share one array."""

    def __init__(self) -> None:
        self._point_sets: list[Array] = []
        self._cells = 0

    def add(self, origin: str, points: Array, values: Array) -> Array:
        """The array to keep for these `points`."""
        same = (kept for kept in self._point_sets if kept is points or np.array_equal(kept, points))
        if (shared := next(same, None)) is None:
            self._point_sets.append(shared := points)
            self._cells += points.size
        self._cells += values.size
        require_size(origin, len(points), self._cells)
        return shared
