"""The Sinara Fastino, whose codes an ARTIQ kernel plays from the exports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

from hardware.drivers.model import Model, check_levels, number_option, out_of_range, setting_error
from hardware.errors import RigError, UnplayableError
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument, Line

# A code plus 0x8000 is the word that ARTIQ writes.
LEVELS = Levels(10 / 0x8000, 0.0, -0x8000, 0x7FFF)
FRAME = 392e-9
# The slowest that a Kasli's DMA has been reported to sustain before ARTIQ 9, for an event of 4 data bytes.
EVENT_TIME = 265e-9
# The events that one lane of its queue holds, and how far apart (s) a kernel may put them.
QUEUE = 128
SPACING = 8e-9
# Of an event in a recording. A wide one is taken to be slower in proportion to its length.
HEADER_BYTES, NARROW_BYTES = 13, 4


class Fastino(Model):
    name = "sinara-fastino"
    options = MappingProxyType({"log2_width": "integer", "event_time": "time"})

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        _Row.of([(instrument, channel_numbers)])
        if instrument.address is not None:
            raise setting_error(instrument, "address", "ARTIQ feeds a Fastino from a file. Remove `address`.")
        frames = 1 / (sample_rate * FRAME)
        if not math.isclose(frames, max(round(frames), 1), rel_tol=1e-6):
            raise RigError(
                f"{instrument.name} ({self.name}) holds each sample for a whole number of 392 ns frames, not "
                f"{frames:.7g}. Try a sample rate of {_rate(max(round(frames), 1))}.",
                ("sample_rate",),
            )

    def channel_count(self, instrument: Instrument) -> int:
        return 32

    def output_range(self, instrument: Instrument) -> tuple[float, float]:
        return LEVELS.lowest * LEVELS.step, LEVELS.highest * LEVELS.step

    def levels(self, instrument: Instrument, low: float, high: float) -> Levels:
        bottom, top = self.output_range(instrument)
        if not bottom - LEVELS.step / 4 <= low <= high <= top + LEVELS.step / 4:
            raise out_of_range(instrument, low, high, (bottom, top))
        return LEVELS

    def max_samples(self, instrument: Instrument) -> int:
        return 2**31 - 1

    def check(self, instrument: Instrument, playlist: Playlist) -> None:
        check_levels(self, instrument, playlist)

    def check_together(self, instruments: Sequence[Instrument], playlist: Playlist) -> None:
        """One core feeds all boards, through one queue."""
        row = _Row.of(
            [
                (unit, [number for name, number in playlist.channels if name == unit.name])
                for unit in instruments
            ]
        )
        if round(1 / (playlist.sample_rate * FRAME)) < row.fewest_frames:
            raise UnplayableError(
                f"A frame of {row.boards} could mix two rows, since each row must go out before the next is "
                f"written. Use a sample rate of {row.steady_rate}."
            )
        # That wide events are slower is only inferred, and so gets a warning alone.
        narrow = replace(row, feed_time=row.narrow_feed_time)
        if (longest := max(map(len, playlist.parts))) > narrow.most_samples(playlist.sample_rate):
            raise UnplayableError(f"A part has {longest} samples. {row.shortfall(playlist.sample_rate)}")

    def warnings(self, instrument: Instrument, lines: Sequence[Line], sample_rate: float) -> tuple[str, ...]:
        row, notes = _Row.of([(instrument, [line.channel.number for line in lines])]), []
        if math.isfinite(row.most_samples(sample_rate)):
            notes.append(row.shortfall(sample_rate))
        if bare := [line.electrode for line in lines if not line.filters]:
            notes.append(
                f"{instrument.name}'s output filter differs from channel to channel, and the lines of "
                f"{', '.join(bare)} list none. Measure it with `trapwave selftest`."
            )
        return tuple(notes)


@dataclass(frozen=True)
class _Row:
    """One sample of the `boards`: `writes` to groups of channels, and on each board an update.

    Those are its `events`, and they take `feed_time` (s) to reach the queue, or `narrow_feed_time` if their
    width does not matter.
    """

    boards: str
    writes: int
    events: int
    feed_time: float
    narrow_feed_time: float

    @classmethod
    def of(cls, boards: Sequence[tuple[Instrument, Sequence[int]]]) -> _Row:
        """From each board, with the numbers of its channels in use."""
        writes, feed_time, narrow_feed_time = 0, 0.0, 0.0
        for board, numbers in boards:
            if (width := board.options.get("log2_width", 0)) not in range(6):
                raise setting_error(
                    board, "log2_width", f"`log2_width` is the gateware's, 0 to 5, not {width}."
                )
            groups = len({(number - 1) >> int(width) for number in numbers})
            length = (HEADER_BYTES + max(2 << int(width), NARROW_BYTES)) / (HEADER_BYTES + NARROW_BYTES)
            writes += groups
            event_time = number_option(board, "event_time", EVENT_TIME, 1e-9, 1e-3, "s")
            feed_time += (groups * length + 1) * event_time
            narrow_feed_time += (groups + 1) * event_time
        names = " and ".join(board.name for board, _ in boards)
        return cls(names, writes, writes + len(boards), feed_time, narrow_feed_time)

    @property
    def fewest_frames(self) -> int:
        """An update may wait a whole frame, and no write of the next row may come before it has gone out."""
        return 1 + math.ceil(self.events * SPACING / FRAME) * (self.writes > 1)

    @property
    def steady_rate(self) -> str:
        """The highest that serves for any length."""
        return _rate(max(math.ceil(self.feed_time / FRAME - 1e-9), self.fewest_frames))

    def most_samples(self, sample_rate: float) -> float:
        """A part starts with a full queue, which drains if events are played faster than they are fed."""
        fed = 1 / (sample_rate * self.feed_time)
        return math.inf if fed > 1 - 1e-6 else math.floor(QUEUE / self.events / (1 - fed))

    def shortfall(self, sample_rate: float) -> str:
        return (
            f"A sample of {self.boards} lasts {1e9 / sample_rate:.4g} ns, and its {self.events} events take "
            f"{1e9 * self.feed_time:.4g} ns to feed, so it may underflow after "
            f"{self.most_samples(sample_rate)} samples. Use a sample rate of {self.steady_rate}, or give "
            "your system's `log2_width` or `event_time` (65 ns from ARTIQ 9)."
        )


def _rate(frames: int) -> str:
    return f"{1e-3 / (frames * FRAME):.10g} kS/s"
