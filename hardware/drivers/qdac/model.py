"""The limits of a QDAC-II playing DC lists."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import MappingProxyType

from hardware.drivers.model import Model, check_levels, out_of_range, setting_error, status_lag, too_long
from hardware.drivers.trigger import trigger_edge
from hardware.errors import RigError, UnplayableError
from hardware.filters import Filter
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument, Line

TOP_CODE = 2**19 - 1
RANGES = {"LOW": 2.0, "HIGH": 10.0}
MIN_DWELL_US = 2
# Of the widest filter: as a public driver gives it, and as the vendor advertises it.
FILTER_CUTOFF, ADVERTISED_CUTOFF = 230e3, 300e3
# One manual and one firmware serve both.
NAMES = ("qdac-ii", "qdac-ii-compact")


class Qdac2(Model):
    options = MappingProxyType({"trigger_input": "integer", "trigger_slope": "text", "status_lag": "time"})
    baud_rate = 921_600

    def __init__(self, name: str) -> None:
        self.name = name

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        trigger_input(instrument)
        status_lag(instrument)
        if not trigger_edge(instrument).rising:
            raise setting_error(
                instrument,
                "trigger_slope",
                f"{self.name} has no setting for the slope. Send it a rising edge.",
            )
        dwell = 1e6 / sample_rate
        if round(dwell) < MIN_DWELL_US or not math.isclose(dwell, round(dwell), rel_tol=1e-9):
            near = max(MIN_DWELL_US, math.floor(dwell))
            while 10**9 % near:
                near -= 1
            raise RigError(
                f"{instrument.name} ({self.name}) holds each sample for a whole number of microseconds, "
                f"{MIN_DWELL_US} or more, not {dwell:.10g} us. Try a sample rate of {1e3 / near:.10g} kS/s.",
                ("sample_rate",),
            )

    def channel_count(self, instrument: Instrument) -> int:
        return 24

    def output_range(self, instrument: Instrument) -> tuple[float, float]:
        return -RANGES["HIGH"], RANGES["HIGH"]

    def levels(self, instrument: Instrument, low: float, high: float) -> Levels:
        for reach in RANGES.values():
            step = reach / TOP_CODE
            if -reach - step / 4 <= low <= high <= reach + step / 4:
                return Levels(step, 0.0, -TOP_CODE, TOP_CODE)
        raise out_of_range(instrument, low, high, self.output_range(instrument))

    def max_samples(self, instrument: Instrument) -> int:
        return 65_536

    def check(self, instrument: Instrument, playlist: Playlist) -> None:
        check_levels(self, instrument, playlist)
        longest = max(len(part) for part in playlist.parts)
        if longest > self.max_samples(instrument):
            raise too_long(instrument, longest, self.max_samples(instrument))
        if len(playlist.parts) > 1 and instrument.trigger != "software":
            raise UnplayableError(
                f"{instrument.name} ({self.name}) stores one list a channel, so external triggers cannot "
                f"step it through {len(playlist.parts)} parts. Use `hold` in place of the waits, or set "
                "`trigger: software` and trigger from Python, which loads each part in turn."
            )

    def response(self, instrument: Instrument, sample_rate: float) -> Filter:
        """Its widest filter. One pole is assumed."""
        return Filter.rc(FILTER_CUTOFF)

    def advertised_response(self, instrument: Instrument, sample_rate: float) -> Filter:
        return Filter.rc(ADVERTISED_CUTOFF)

    def warnings(self, instrument: Instrument, lines: Sequence[Line], sample_rate: float) -> tuple[str, ...]:
        if instrument.trigger != "software":
            return ()
        return (
            f"{instrument.name} plays several parts by writing a new list between triggers. Check on an "
            "oscilloscope that this leaves its outputs quiet.",
        )


def trigger_input(instrument: Instrument) -> int:
    number = instrument.options.get("trigger_input", 1)
    if number not in (1, 2, 3, 4):
        raise setting_error(instrument, "trigger_input", f"`trigger_input` is 1, 2, 3 or 4, not {number}.")
    return int(number)
