"""What the generators are asked to play: integer codes, and the voltage of each."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hardware.arrays import Array
from hardware.errors import UnplayableError
from hardware.rig import Channel

Codes = NDArray[np.int32]


@dataclass(frozen=True)
class Levels:
    """A channel's voltages at its load: offset + code × step, from the `lowest` to the `highest` code."""

    step: float
    offset: float
    lowest: int
    highest: int

    def volts(self, codes: ArrayLike) -> Array:
        return self.offset + self.step * np.asarray(codes, dtype=float)

    def codes(self, volts: ArrayLike) -> Codes:
        """The nearest codes. A voltage out of range is an error, and is never clipped."""
        nearest = np.rint((np.asarray(volts, dtype=float) - self.offset) / self.step)
        inside = (self.lowest <= nearest) & (nearest <= self.highest)
        if not inside.all():
            low, high = self.volts([self.lowest, self.highest])
            first = np.asarray(volts).flat[np.argmin(inside)]
            raise UnplayableError(f"{first:g} V is outside the channel's range, {low:g} V to {high:g} V.")
        return nearest.astype(np.int32)


@dataclass(frozen=True, eq=False)
class Playlist:
    """Codes (samples, channels) for each part.

    A trigger starts a part, and its last level holds until the next. The first level holds before the first
    trigger, and each part starts on the level where the one before it ends. If the playlist `repeats`, the
    first part follows the last in the same way.
    """

    sample_rate: float
    channels: tuple[Channel, ...]
    levels: tuple[Levels, ...]
    parts: tuple[Codes, ...]
    repeats: bool = False

    @property
    def loops(self) -> bool:
        """Whether every trigger plays the same part."""
        return self.repeats and len(self.parts) == 1

    def volts(self, part: int) -> Array:
        """The voltages (samples, channels) of one part."""
        return np.column_stack(
            [lv.volts(codes) for lv, codes in zip(self.levels, self.parts[part].T, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class NamedMove:
    """`codes` (samples, channels) that lead from the layout called `start` to the one called `end`."""

    name: str
    start: str
    end: str
    codes: Codes


def fingerprint(playlist: Playlist) -> str:
    """Hexadecimal digits that change with anything that is played."""
    levels = [(float(lv.step), float(lv.offset)) for lv in playlist.levels]
    shape = [int(c.number) for c in playlist.channels], [len(part) for part in playlist.parts]
    digest = hashlib.sha256(
        repr((float(playlist.sample_rate), levels, shape, bool(playlist.repeats))).encode()
    )
    for part in playlist.parts:
        digest.update(np.ascontiguousarray(part, dtype="<i4").data)
    return digest.hexdigest()


def padded(codes: np.ndarray, length: int) -> np.ndarray:
    """At least `length` samples, made up with the last one."""
    return np.concatenate([codes, np.full(max(length - len(codes), 0), codes[-1])])
