"""Grids in which points come more than once, as when several electrodes' rows follow one another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.grid_files import Column, GridFile

# A mesh lists a node once for each element. Its values there differ by less than this share of their spread.
_SAME_NODE = 0.02


def unstacked(file: GridFile) -> tuple[GridFile, tuple[str, ...]]:
    """The file with a column for each block of rows that repeats the points, and a remark if it had such."""
    order, starts = _equal_points(file.points)
    counts = np.diff(starts, append=len(order))
    if counts.max() == 1:
        return file, ()
    first = np.repeat(order[starts], counts)
    blocks, size = int(counts.max()), len(starts)
    differences = [_difference(column.values, order, first) for column in file.columns]
    if counts.min() == blocks and np.all(order.reshape(size, blocks) // size == np.arange(blocks)):
        rows = order.reshape(size, blocks)[np.argsort(order[starts])].T
        if max(differences, default=0) < 1e-9:
            columns = [replace(column, values=column.values[rows[0]]) for column in file.columns]
            remark = f"{file.origin}: the same rows come {blocks} times, and were read once."
        else:
            columns = _split(file, rows)
            remark = f"{file.origin}: the same points come {blocks} times, so each block is one electrode."
        return replace(file, points=file.points[rows[0]], columns=columns), (remark,)
    if max(differences, default=0) > _SAME_NODE:
        point = ", ".join(f"{value:g}" for value in file.points[order[starts[counts.argmax()]]])
        raise InputError(
            f"{file.origin}: points are repeated with different values: ({point}) comes {blocks} times. If "
            "these are several electrodes, give each a whole block of rows, a column or a file. Otherwise "
            "write the coordinates with more digits."
        )
    return file, ()


def _equal_points(points: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """An order of the rows that keeps equal points together and as they came, and where each run starts."""
    order = np.lexsort(points.T)
    changes = np.zeros(len(points) - 1, bool)
    for axis in points.T:
        ordered = axis[order]
        changes |= ordered[1:] != ordered[:-1]
    return order, np.flatnonzero(np.append(True, changes))


def _difference(values: Array, order: NDArray[np.intp], first: NDArray[np.intp]) -> float:
    """The rms difference from the first value at the same point, as a share of the values' spread."""
    values = np.where(np.abs(values) < 1e30, values, np.nan)
    if np.isnan(differences := values[order] - values[first]).all():
        return 0.0
    return float(np.sqrt(np.nanmean(differences**2)) / (np.nanstd(values) or 1.0))


def _split(file: GridFile, rows: NDArray[np.intp]) -> list[Column]:
    """`rows` is (blocks, points). A column that numbers the blocks gives the electrodes their numbers."""
    numbers, potentials = [str(block + 1) for block in range(len(rows))], []
    for column in file.columns:
        values = column.values[rows]
        if values.ndim == 2 and np.all(values == values[:, :1]) and len(set(values[:, 0])) == len(rows):
            numbers = [f"{number:g}" for number in values[:, 0]]
        else:
            potentials.append((column, values))
    # A name is kept where it tells the columns apart, or says what they hold.
    plain = len(potentials) == 1 and potentials[0][0].is_generic
    return [
        replace(
            column, name=f"e{number}" if plain else f"{column.name} {number}".strip(), values=values[block]
        )
        for block, number in enumerate(numbers)
        for column, values in potentials
    ]
