"""The Sinara Fastino, whose codes an ARTIQ kernel plays from the exports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from hardware.drivers.model import setting_error
from hardware.drivers.sinara import SPACING, SinaraDac, event_time
from hardware.errors import RigError, UnplayableError
from hardware.filters import Filter
from hardware.playlist import Codes, Playlist
from hardware.rig import Instrument, Line

FRAME = 392e-9
# The events that one lane of the core's queue holds.
QUEUE = 128
# Of an event in a recording. A wide one is taken to be slower in proportion to its length.
HEADER_BYTES, NARROW_BYTES = 13, 4
# The interpolator's gain is 1 only at powers of two, and a row must fit between two of its inputs.
_INTERPOLATIONS = (1, *(2**power for power in range(2, 11)))


class Fastino(SinaraDac):
    name = "sinara-fastino"
    options = MappingProxyType(
        {"log2_width": "integer", "interpolation": "integer", "artiq": "integer", "event_time": "time"}
    )

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        _Row.of([(instrument, channel_numbers)])
        frames, rate = 1 / (sample_rate * FRAME), self.interpolation(instrument)
        if rate not in _INTERPOLATIONS:
            message = (
                f"`interpolation` is a power of two from 4 to 1024, not {rate}. Other rates change the gain."
            )
            raise setting_error(instrument, "interpolation", message)
        if rate > 1 and not math.isclose(frames, rate, rel_tol=1e-6):
            raise RigError(
                f"{instrument.name} interpolates each sample over {rate} frames. Use a sample rate of "
                f"{_rate(rate)}.",
                ("sample_rate",),
            )
        if not math.isclose(frames, max(round(frames), 1), rel_tol=1e-6):
            raise RigError(
                f"{instrument.name} ({self.name}) holds each sample for a whole number of 392 ns frames, not "
                f"{frames:.7g}. Try a sample rate of {_rate(max(round(frames), 1))}.",
                ("sample_rate",),
            )

    def interpolation(self, instrument: Instrument) -> int:
        return int(instrument.options.get("interpolation", 1))

    def interpolated(self, instrument: Instrument, codes: Codes) -> Codes:
        """The held codes through three moving averages, each as long as a sample, and then rounded down."""
        rate = self.interpolation(instrument)
        sums = np.repeat(codes.astype(np.int64) - codes[0], rate, axis=0)
        for _ in range(3):
            sums = sums.cumsum(axis=0)
            sums[rate:] -= sums[:-rate].copy()
        return (codes[0] + sums // rate**3).astype(np.int32)

    def response(self, instrument: Instrument, sample_rate: float) -> Filter | None:
        """For the interpolator: a fifth-order Bessel filter has the same delay and the same spread."""
        if (rate := self.interpolation(instrument)) == 1:
            return None
        shape = Filter.bessel(5, 1.0)
        return shape.scaled(shape.lag / (1.5 * (rate - 1) * FRAME))

    def fastest_rate(self, boards: Sequence[tuple[Instrument, Sequence[int]]]) -> float:
        return 1 / (
            FRAME * max(_Row.of(boards).steady_frames, *(self.interpolation(board) for board, _ in boards))
        )

    def check_together(self, instruments: Sequence[Instrument], playlist: Playlist) -> None:
        """One core feeds all boards, through one queue."""
        row = _Row.of(
            [
                (unit, [number for name, number in playlist.channels if name == unit.name])
                for unit in instruments
            ]
        )
        if len({self.interpolation(unit) for unit in instruments}) > 1:
            raise UnplayableError(f"{row.boards} differ in their `interpolation`. Give all the same.")
        if (
            self.interpolation(instruments[0]) > 1
            and row.events * SPACING > 0.5 / playlist.sample_rate - FRAME
        ):
            raise UnplayableError(
                f"A row of {row.boards} takes too long to write between two inputs of the interpolators. "
                "Raise `interpolation`, or use gateware with a larger `log2_width`."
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
        row = _Row.of([(instrument, [line.channel.number for line in lines])])
        notes = [row.shortfall(sample_rate)] if math.isfinite(row.most_samples(sample_rate)) else []
        return (*notes, *super().warnings(instrument, lines, sample_rate))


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
            feed_time += (groups * length + 1) * event_time(board)
            narrow_feed_time += (groups + 1) * event_time(board)
        names = " and ".join(board.name for board, _ in boards)
        return cls(names, writes, writes + len(boards), feed_time, narrow_feed_time)

    @property
    def fewest_frames(self) -> int:
        """An update may wait a whole frame, and no write of the next row may come before it has gone out."""
        return 1 + math.ceil(self.events * SPACING / FRAME) * (self.writes > 1)

    @property
    def steady_frames(self) -> int:
        """The fewest that serve for any length."""
        return max(math.ceil(self.feed_time / FRAME - 1e-9), self.fewest_frames)

    @property
    def steady_rate(self) -> str:
        return _rate(self.steady_frames)

    @property
    def steady_interpolation(self) -> int:
        return next((rate for rate in _INTERPOLATIONS[1:] if rate >= self.steady_frames), _INTERPOLATIONS[-1])

    def most_samples(self, sample_rate: float) -> float:
        """A part starts with a full queue, which drains if events are played faster than they are fed."""
        fed = 1 / (sample_rate * self.feed_time)
        return math.inf if fed > 1 - 1e-6 else math.floor(QUEUE / self.events / (1 - fed))

    def shortfall(self, sample_rate: float) -> str:
        return (
            f"A sample of {self.boards} lasts {1e9 / sample_rate:.4g} ns, and its {self.events} events take "
            f"{1e9 * self.feed_time:.4g} ns to feed, so it may underflow after "
            f"{self.most_samples(sample_rate)} samples. Use a sample rate of {self.steady_rate}, or give "
            "your system's `log2_width`, `artiq` version or `event_time`. If slower samples would drive a "
            f"mode, add `interpolation: {self.steady_interpolation}` at {_rate(self.steady_interpolation)}."
        )


def _rate(frames: int) -> str:
    return f"{1e-3 / (frames * FRAME):.10g} kS/s"
