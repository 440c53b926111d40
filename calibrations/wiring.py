"""Which channel drives which electrode, and how far and how fast each may go."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrations.arrays import Array
from calibrations.errors import CalibrationError, LimitError

_BLOCK = 1 << 14
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Wiring:
    """electrode voltages = `gains` (electrodes, channels) @ channel voltages + `offsets` (electrodes,).

    Each electrode has one line, so a row of `gains` has at most one entry.
    `limits` (electrodes, 2) in V and `slew` (electrodes,) in V/s bound the lines, and `ranges` (channels, 2)
    the channels. An absent bound is infinite.
    """

    electrodes: tuple[str, ...]
    channels: tuple[str, ...]
    gains: Array
    offsets: Array
    limits: Array
    slew: Array
    ranges: Array

    def __post_init__(self) -> None:
        if np.any(np.count_nonzero(self.gains, axis=1) > 1):
            raise CalibrationError("An electrode is wired to several channels. Give each one line.")

    @classmethod
    def direct(cls, electrodes: Sequence[str], *, limit: float = math.inf, slew: float = math.inf) -> Wiring:
        """One channel for each electrode, of the same name, with unit gain and a range of ±`limit`."""
        count = len(electrodes)
        return cls(
            electrodes=tuple(electrodes),
            channels=tuple(electrodes),
            gains=np.eye(count),
            offsets=np.zeros(count),
            limits=np.tile([-float(limit), float(limit)], (count, 1)),
            slew=np.full(count, float(slew)),
            ranges=np.tile([-math.inf, math.inf], (count, 1)),
        )

    def electrode_volts(self, channel_volts: Array) -> Array:
        return channel_volts @ self.gains.T + self.offsets

    @cached_property
    def channel_bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest voltage (channels,) that a channel's range and all its lines allow."""
        low, high = self.ranges.T.astype(float)
        for line, channel in zip(*np.nonzero(self.gains), strict=True):
            least, most = self._line_bounds(line, channel)
            low[channel], high[channel] = max(low[channel], least), min(high[channel], most)
        return low, high

    @cached_property
    def channel_slew(self) -> Array:
        """The fastest change (channels,), in V/s, that all of a channel's lines allow."""
        return self._line_slew().min(axis=0)

    def tightened(self, fraction: float) -> Wiring:
        """A copy with each interval shrunk about its middle, and each slew lowered, by `fraction`."""
        return replace(
            self,
            limits=self.limits + fraction * half_width(*self.limits.T)[:, None] * [1, -1],
            ranges=self.ranges + fraction * half_width(*self.ranges.T)[:, None] * [1, -1],
            slew=self.slew * (1 - fraction),
        )

    def check(self, samples: Array, time: Array | None = None) -> None:
        """Raise `LimitError` for the worst breach in `samples` (n, channels). Slew needs `time` (s)."""
        if not len(samples):
            return
        least, most = samples.min(axis=0), samples.max(axis=0)
        if not (np.isfinite(least).all() and np.isfinite(most).all()):
            sample, channel = np.argwhere(~np.isfinite(samples))[0]
            raise LimitError(f"channel {self.channels[channel]} is not a number {moment(sample, time)}.")
        low, high = self.channel_bounds
        excess = np.maximum(low - least, most - high) / half_width(low, high).clip(min=_ROUNDING)
        channel = int(excess.argmax())
        if excess[channel] > _ROUNDING:
            volts = samples[:, channel]
            sample = int(np.maximum(low[channel] - volts, volts - high[channel]).argmax())
            raise LimitError(self.describe_level(channel, volts[sample], moment(sample, time)) + ".")
        if time is not None and (use := self.slew_use(samples, time)).max(initial=0) > 1 + _ROUNDING:
            raise LimitError(self.describe_step(samples, time, int(use.argmax())) + ".")

    def slew_use(self, samples: Array, time: Array) -> Array:
        """For each step (n − 1,), the largest share of a slew limit that any channel takes."""
        use = np.zeros(max(len(samples) - 1, 0))
        if np.isfinite(self.channel_slew).any():
            for start in range(0, len(use), _BLOCK):
                steps = np.abs(np.diff(samples[start : start + _BLOCK + 1], axis=0))
                use[start : start + _BLOCK] = (steps / self.channel_slew).max(axis=1)
            np.divide(use, np.diff(time), out=use, where=use > 0)
        return use

    def tightest(self, channel: int, upper: bool) -> tuple[str, float, float]:
        """The name of what sets a channel's bound, and the gain and offset from the channel to it."""
        bound = self.channel_bounds[upper][channel]
        lines = np.flatnonzero(self.gains[:, channel]).tolist()
        for line in lines:
            if self._line_bounds(line, channel)[int(upper)] == bound:
                return f"line {self.electrodes[line]}", self.gains[line, channel], self.offsets[line]
        names = ", ".join(self.electrodes[line] for line in lines)
        return f"channel {self.channels[channel]} (line {names})", 1.0, 0.0

    def describe_level(self, channel: int, volts: float, when: str) -> str:
        """In words, a channel voltage beyond its bounds."""
        upper = bool(volts > self.channel_bounds[1][channel])
        name, gain, offset = self.tightest(channel, upper)
        level, limit = gain * volts + offset, gain * self.channel_bounds[upper][channel] + offset
        return (
            f"{name} needs {level:.4g} V {when}, {abs(level - limit):.3g} V beyond its limit of {limit:.4g} V"
        )

    def describe_step(self, samples: Array, time: Array, step: int) -> str:
        """In words, the fastest change from sample `step` to the next."""
        rates = np.abs(self.gains @ (samples[step + 1] - samples[step])) / (time[step + 1] - time[step])
        line = int((rates / self.slew).argmax())
        rate, limit = rates[line] * 1e-6, self.slew[line] * 1e-6
        return (
            f"line {self.electrodes[line]} needs {rate:.4g} V/µs {moment(step + 1, time)}, "
            f"{rate - limit:.3g} V/µs beyond its slew limit of {limit:.4g} V/µs"
        )

    def _line_bounds(self, line: int, channel: int) -> Array:
        return np.sort((self.limits[line] - self.offsets[line]) / self.gains[line, channel])

    def _line_slew(self) -> Array:
        allowed = np.full(self.gains.shape, math.inf)
        return np.divide(self.slew[:, None], np.abs(self.gains), out=allowed, where=self.gains != 0)


def half_width(low: Array, high: Array) -> Array:
    """The size of each interval, for scaling. An open one counts as its bound, or 1 V at least."""
    bound = np.abs(np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0)))
    return np.where(np.isfinite(high - low), (high - low) / 2, np.maximum(bound, 1.0))


def moment(sample: int, time: Array | None) -> str:
    return f"at sample {sample}" if time is None else f"at {time[sample] * 1e6:.6g} µs"
