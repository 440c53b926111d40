"""The voltages that a waveform may take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrations.wiring import Wiring
from waveforms.arrays import Array


@dataclass(frozen=True, eq=False)
class Limits:
    """Each channel's `low` and `high` bound, and its `slew`: the most that it may change in a sample."""

    low: Array
    high: Array
    slew: Array

    @classmethod
    def of(cls, wiring: Wiring, period: float) -> Limits:
        return cls(*wiring.channel_bounds, wiring.channel_slew * period)

    def holds(self, samples: Array) -> bool:
        inside = (self.low <= samples) & (samples <= self.high)
        return bool(inside.all() and (np.abs(np.diff(samples, axis=0)) <= self.slew).all())

    def narrowed(self, margin: Array) -> Limits:
        """The limits with `margin` (channels,) kept clear, but no more than a small share of the range."""
        edge = np.minimum(margin, (self.high - self.low) / 200)
        return Limits(self.low + edge, self.high - edge, self.slew - np.minimum(margin, self.slew / 50))

    def of_channels(self, channels: np.ndarray) -> Limits:
        return Limits(self.low[channels], self.high[channels], self.slew[channels])

    def pressed(self, samples: Array) -> Array:
        """Nearby samples that lie inside, with the same first and last. A starting point, never a result."""
        inside = np.clip(samples, self.low, self.high)
        inside[[0, -1]] = samples[[0, -1]]
        for channel in np.flatnonzero((np.abs(np.diff(inside, axis=0)) > self.slew).any(axis=0)):
            volts, ramp = inside[:, channel], self.slew[channel] * np.arange(len(inside))
            middle = (_envelope(volts, ramp) - _envelope(-volts, ramp)) / 2
            from_first = np.clip(middle, volts[0] - ramp, volts[0] + ramp)
            inside[1:-1, channel] = np.clip(from_first, volts[-1] - ramp[::-1], volts[-1] + ramp[::-1])[1:-1]
        return inside


def _envelope(volts: Array, ramp: Array) -> Array:
    """The highest curve below `volts` that is nowhere steeper than `ramp`."""
    forward = np.minimum.accumulate(volts - ramp) + ramp
    return np.minimum.accumulate(forward[::-1] - ramp)[::-1] + ramp[::-1]
