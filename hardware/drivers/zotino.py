"""The Sinara Zotino. Its channels are written one by one over SPI, and then all change together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import MappingProxyType

from hardware.drivers.sinara import SPACING, SinaraDac, event_time
from hardware.errors import RigError, UnplayableError
from hardware.playlist import Playlist
from hardware.rig import Instrument

# In s: the write of one channel, the time for which the DAC is then busy, and the pulse that loads the row.
WRITE, BUSY, _LOAD = 808e-9, 1.5e-6, 16e-9


class Zotino(SinaraDac):
    name = "sinara-zotino"
    options = MappingProxyType({"artiq": "integer", "event_time": "time"})

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        shortest, nanoseconds = _row_time([(instrument, len(channel_numbers))]), 1e9 / sample_rate
        if nanoseconds < 1e9 * shortest - 1e-3 or not math.isclose(
            nanoseconds, round(nanoseconds), rel_tol=1e-7
        ):
            raise RigError(
                f"{instrument.name} ({self.name}) takes {shortest * 1e6:.4g} µs for a row of "
                f"{len(channel_numbers)} channels, and holds it for whole nanoseconds. Try a sample rate of "
                f"{_rate(max(shortest, 1 / sample_rate))}.",
                ("sample_rate",),
            )

    def fastest_rate(self, boards: Sequence[tuple[Instrument, Sequence[int]]]) -> float:
        return 1 / _whole_cycles(_row_time([(board, len(numbers)) for board, numbers in boards]))

    def check_together(self, instruments: Sequence[Instrument], playlist: Playlist) -> None:
        """One core feeds all boards."""
        boards = [(unit, sum(name == unit.name for name, _ in playlist.channels)) for unit in instruments]
        if (shortest := _row_time(boards)) * playlist.sample_rate > 1 + 1e-7:
            raise UnplayableError(
                f"A row of {' and '.join(unit.name for unit in instruments)} takes {shortest * 1e6:.4g} µs "
                f"to feed and write. Use a sample rate of {_rate(shortest)}, or state your version with "
                "`artiq`."
            )


def _row_time(boards: Sequence[tuple[Instrument, int]]) -> float:
    """For boards with so many channels in use, which are written side by side."""
    writing = max(count for _, count in boards) * WRITE + (len(boards) - 1) * SPACING + BUSY + _LOAD + SPACING
    return max(writing, sum((count + 2) * event_time(board) for board, count in boards))


def _whole_cycles(period: float) -> float:
    return math.ceil(period / SPACING - 1e-6) * SPACING


def _rate(period: float) -> str:
    return f"{1e-3 / _whole_cycles(period):.10g} kS/s"
