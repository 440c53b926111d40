"""The limits of a Trueform generator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hardware.drivers.model import (
    Model,
    check_rate,
    divider,
    out_of_range,
    round_up,
    setting_error,
    too_long,
)
from hardware.errors import UnplayableError
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument

TOP_WORD = 32767
OPEN_CIRCUIT_PEAK = 10.0
OPEN_CIRCUIT_MIN_AMPLITUDE = 2e-3
MAX_LOAD_SETTING = 10e3
MAX_STEPS = 512
MEMORY_UNIT = 128
# A sequence has a waiting segment before its parts, and a holding and a full-scale one after them.
EXTRA_SEGMENTS = 3


@dataclass(frozen=True)
class Series:
    bits: int
    min_samples: int
    max_rate: float
    max_unfiltered_rate: float

    @property
    def words_per_code(self) -> int:
        """Samples travel as 16-bit words, whatever the DAC resolves."""
        return 2 ** (16 - self.bits)


SERIES_33500 = Series(bits=16, min_samples=8, max_rate=250e6, max_unfiltered_rate=62.5e6)
SERIES_33600 = Series(bits=14, min_samples=32, max_rate=1e9, max_unfiltered_rate=250e6)


class Trueform(Model):
    def __init__(self, product: str, channels: int, series: Series) -> None:
        self.product = product
        self.name = f"keysight-{product.lower()}"
        self.series = series
        self._channels = channels
        self._top_code = TOP_WORD // series.words_per_code
        self._usable = self._top_code * series.words_per_code / TOP_WORD

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        check_rate(instrument, sample_rate, 1e-6, self.series.max_rate)
        load_setting(instrument)

    def channel_count(self, instrument: Instrument) -> int:
        return self._channels

    def output_range(self, instrument: Instrument) -> tuple[float, float]:
        reach = load_gain(instrument) * _peak_setting(instrument) * self._usable
        return -reach, reach

    def levels(self, instrument: Instrument, low: float, high: float) -> Levels:
        reach = self.output_range(instrument)
        if not reach[0] * (1 + 1e-13) <= low <= high <= reach[1] * (1 + 1e-13):
            raise out_of_range(instrument, low, high, reach)
        gain = load_gain(instrument)
        amplitude, offset = self._window(instrument, low / gain, high / gain)
        step = gain * amplitude * self.series.words_per_code / (2 * TOP_WORD)
        return Levels(step, gain * offset, -self._top_code, self._top_code)

    def _window(self, instrument: Instrument, low: float, high: float) -> tuple[float, float]:
        """The amplitude (four digits) and offset (whole millivolts) to set."""
        peak = _peak_setting(instrument)
        least = OPEN_CIRCUIT_MIN_AMPLITUDE * divider(load_setting(instrument))
        millivolts = round((low + high) * 500)
        # Near a rail the rounded window may stick out, so its centre moves inwards until it fits.
        for centre in range(millivolts, 0, -1 if millivolts > 0 else 1):
            offset = centre / 1000
            amplitude = self._amplitude(max(high - offset, offset - low), least)
            if abs(offset) + amplitude / 2 <= peak * (1 + 1e-13):
                return amplitude, offset
        return min(self._amplitude(max(high, -low), least), 2 * peak), 0.0

    def _amplitude(self, swing: float, least: float) -> float:
        needed = max(2 * swing / self._usable, least)
        return round_up(needed, max(1e-4, 10 ** (math.floor(math.log10(needed)) - 3)))

    def max_samples(self, instrument: Instrument) -> int:
        return 1_000_000 // MEMORY_UNIT * MEMORY_UNIT - (EXTRA_SEGMENTS + 2) * MEMORY_UNIT

    def played_lengths(self, instrument: Instrument, playlist: Playlist) -> tuple[int, ...]:
        lengths = [max(len(part), self.series.min_samples) for part in playlist.parts]
        if playlist.repeats:
            lengths[-1] += self.series.min_samples
        return tuple(lengths)

    def check(self, instrument: Instrument, playlist: Playlist) -> None:
        if len(playlist.parts) > MAX_STEPS - EXTRA_SEGMENTS:
            raise UnplayableError(
                f"{instrument.name} ({self.name}) sequences at most {MAX_STEPS - EXTRA_SEGMENTS} triggered "
                f"parts, and this has {len(playlist.parts)}. Use fewer waits."
            )
        taken = sum(math.ceil(len(part) / MEMORY_UNIT) * MEMORY_UNIT for part in playlist.parts)
        if taken > self.max_samples(instrument):
            raise too_long(instrument, taken, self.max_samples(instrument))


def load_setting(instrument: Instrument) -> float:
    """The load that the instrument is told of. It takes whole ohms up to 10 kΩ, or an open circuit."""
    load = _load(instrument)
    return math.inf if load > MAX_LOAD_SETTING else float(round(load))


def load_gain(instrument: Instrument) -> float:
    """Volts at the load for each volt that the instrument is set to."""
    return divider(_load(instrument)) / divider(load_setting(instrument))


def _peak_setting(instrument: Instrument) -> float:
    return math.floor(100 * OPEN_CIRCUIT_PEAK * divider(load_setting(instrument)) + 1e-9) / 100


def _load(instrument: Instrument) -> float:
    if instrument.load is None or not instrument.load >= 1:
        raise setting_error(
            instrument,
            "load",
            f"{instrument.name} needs its `load`, of 1 ohm or more, since an open circuit gets twice the "
            "voltage of 50 ohm. Write `load: 50 ohm`, or the input impedance of what it drives.",
        )
    return instrument.load
