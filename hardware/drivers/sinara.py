"""What Sinara's DACs have in common: 32 channels of 16 bits and ±10 V, which an ARTIQ core feeds by DMA."""

from __future__ import annotations

from collections.abc import Sequence

from hardware.drivers.model import Model, check_levels, number_option, out_of_range, setting_error
from hardware.filters import Filter
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument, Line

# A code plus 0x8000 is the word that ARTIQ writes.
LEVELS = Levels(10 / 0x8000, 0.0, -0x8000, 0x7FFF)
# How far apart (s) a kernel may put two events.
SPACING = 8e-9
# What a Kasli's DMA has been reported to take for an event of 4 data bytes: at worst before ARTIQ 9, and
# since.
_EVENT_TIMES, _USUAL_VERSION = (265e-9, 65e-9), 8


class SinaraDac(Model):
    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        event_time(instrument)
        if instrument.address is not None:
            raise setting_error(instrument, "address", "ARTIQ feeds this DAC from a file. Remove `address`.")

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

    def warnings(self, instrument: Instrument, lines: Sequence[Line], sample_rate: float) -> tuple[str, ...]:
        if not (
            bare := [
                line.electrode for line in lines if not any(type(stage) is Filter for stage in line.filters)
            ]
        ):
            return ()
        return (
            f"{instrument.name}'s output filter differs from channel to channel, and the lines of "
            f"{', '.join(bare)} list none. Measure it with `trapwave selftest`.",
        )


def artiq_version(instrument: Instrument) -> int:
    if (version := instrument.options.get("artiq", _USUAL_VERSION)) not in range(7, 100):
        raise setting_error(instrument, "artiq", f"`artiq` is its major version, 7 or later, not {version}.")
    return int(version)


def event_time(instrument: Instrument) -> float:
    return number_option(
        instrument, "event_time", _EVENT_TIMES[artiq_version(instrument) >= 9], 1e-9, 1e-3, "s"
    )
