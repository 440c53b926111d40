"""The true minima of a smooth function, from samples that show where they are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from waveforms.arrays import Array

_ZOOM_POINTS = np.linspace(0, 1, 33)
_ZOOMS = 4


def least(function: Callable[[Array], Array], grid: Array) -> float:
    """The minimum of a vectorised function over the span of the grid."""
    values = function(grid)
    return float(refine_minima(function, grid, values, np.full(len(grid), values.min()))[1].min())


def refine_minima(
    function: Callable[[Array], Array], grid: Array, values: Array, to_beat: Array
) -> tuple[Array, Array]:
    """The places and the values of those local minima that may lie at or below `to_beat`."""
    padded = np.pad(values, 1, mode="reflect")
    before, after = padded[:-2], padded[2:]
    rise = np.maximum(before, after) - values
    local = (values <= after) & (values <= before) & (values - 4 * rise <= to_beat)
    # A flat stretch has nothing to refine, and may be very long.
    flat = rise <= 1e-13 * np.abs(values)
    index, kept = np.flatnonzero(local & ~flat), local & flat
    places, minima = grid[index], values[index]
    low, high = grid[np.maximum(index - 1, 0)], grid[np.minimum(index + 1, len(grid) - 1)]
    rows = np.arange(len(index))
    for _ in range(_ZOOMS if len(index) else 0):
        points = low[:, None] + (high - low)[:, None] * _ZOOM_POINTS
        found = function(points.ravel()).reshape(points.shape)
        best = found.argmin(axis=1)
        better = found[rows, best] < minima
        places, minima = np.where(better, points[rows, best], places), np.minimum(found[rows, best], minima)
        low, high = (points[rows, np.clip(best + side, 0, len(_ZOOM_POINTS) - 1)] for side in (-1, 1))
    return np.concatenate([places, grid[kept]]), np.concatenate([minima, values[kept]])
