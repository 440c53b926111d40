"""What simulated instruments really put out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hardware.arrays import Array
from hardware.rig import Channel


@dataclass(frozen=True, eq=False)
class Played:
    """The `volts` (samples, channels) at the loads after one trigger, and those held `before` and `after`.

    `played["awg.1"]` is one channel, and `numpy.asarray(played)` all of them.
    """

    channels: tuple[Channel, ...]
    sample_rate: float
    volts: Array
    before: Array
    after: Array

    def __post_init__(self) -> None:
        for array in (self.volts, self.before, self.after):
            array.flags.writeable = False

    @property
    def time(self) -> Array:
        """The start of each sample, in s after the trigger."""
        return np.arange(len(self.volts)) / self.sample_rate

    def __getitem__(self, channel: str | Channel) -> Array:
        names = [str(known) for known in self.channels]
        if str(channel) not in names:
            raise KeyError(f"There is no channel {channel}. The channels are {', '.join(names)}.")
        return self.volts[:, names.index(str(channel))]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.volts, dtype=dtype, copy=copy)
