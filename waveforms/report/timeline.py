"""A time axis on which long rests are squeezed, and curves thinned to fit it without losing a peak."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array

_BINS = 1200
# The width of a squeezed rest, beside that of the mean stretch between rests.
_REST_WIDTH = 0.15


@dataclass(frozen=True, eq=False)
class Timeline:
    """From 0 to `end`, in s. `rests` (n, 2) holds the start and the end of each stretch that is squeezed."""

    end: float
    rests: Array

    @classmethod
    def of(cls, time: Array, values: Array, end: float, settling: float = 0.0) -> Timeline:
        """For `values` (n, ...) that go on acting for `settling` after each change."""
        changes = np.flatnonzero(
            (values[1:] != values[:-1]).reshape(len(time) - 1, values[0].size).any(axis=1)
        )
        starts, stops = np.append(0, time[changes + 1] + settling), np.append(time[changes], end)
        still = stops - starts > 10 * (time[-1] - time[0]) / max(len(time) - 1, 1)
        long = still & (stops - starts > (end - (stops - starts)[still].sum()) / 2) & (len(changes) > 0)
        return cls(end, np.column_stack([starts[long], stops[long]]))

    @property
    def stretches(self) -> Array:
        """The start and the end (n + 1, 2) of what lies between the rests."""
        return np.concatenate([[0], self.rests.ravel(), [self.end]]).reshape(-1, 2)

    def position(self, time: Array) -> Array:
        """Where a time lies on the axis, from 0 to 1."""
        return np.interp(time, *self._knots)

    def time_at(self, position: Array) -> Array:
        return np.interp(position, *self._knots[::-1])

    def shown(self, time: Array) -> NDArray[np.bool_]:
        """Which of the rising times lie outside the rests, or next to their edges."""
        outside = np.searchsorted(self.rests.ravel(), time) % 2 == 0
        outside[[0, -1]] = True
        return np.convolve(outside, np.ones(3, bool))[1:-1]

    def envelope(self, time: Array, values: Array) -> tuple[Array, Array]:
        """Few enough points to draw: the least and the greatest of `values` (n, ...) in each narrow bin."""
        if len(time) <= 4 * _BINS:
            return time, values
        starts = np.unique(np.searchsorted(time[:-1], self.time_at(np.arange(_BINS) / _BINS)))
        ends = np.append(starts[1:], len(time)) - 1
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        rising = values[ends] >= values[starts]
        pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=1)
        return np.column_stack([time[starts], time[ends]]).ravel(), pairs.reshape(-1, *values.shape[1:])

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """Times and their positions. The outer two let a plot reach beyond the ends."""
        times = np.concatenate([[-self.end], self.stretches.ravel(), [2 * self.end]])
        widths = np.diff(times)
        moving = widths[1::2]
        widths[2:-1:2] = _REST_WIDTH * moving[moving > 0].mean()
        return times, (np.append(0, np.cumsum(widths)) - widths[0]) / widths[1:-1].sum()
