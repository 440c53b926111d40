"""The limits of a Trueform generator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import MappingProxyType

from hardware.drivers.model import (
    Model,
    channels_of,
    check_levels,
    check_parts,
    check_rate,
    divider,
    out_of_range,
    round_up,
    setting_error,
    status_lag,
    too_long,
)
from hardware.drivers.trigger import Edge, trigger_edge
from hardware.errors import UnplayableError
from hardware.filters import Filter
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument

TOP_WORD = 32767
OPEN_CIRCUIT_PEAK = 10.0
OPEN_CIRCUIT_MIN_AMPLITUDE = 2e-3
MAX_LOAD_SETTING = 10_000
MEMORY_UNIT = 128
# Besides its parts, a sequence has a waiting, a holding and a full-scale segment.
EXTRA_SEGMENTS = 3
MAX_PARTS = 512 - EXTRA_SEGMENTS
# Where its normal filter is 3 dB down, as a share of the sample rate.
FILTER_SHARE = 0.27


@dataclass(frozen=True)
class Series:
    """Samples travel as 16-bit words, of which a coarser DAC drops the lowest bits."""

    words_per_code: int
    min_samples: int
    max_unfiltered_rate: float
    memory: int

    @property
    def top_code(self) -> int:
        return TOP_WORD // self.words_per_code

    @property
    def usable(self) -> float:
        """The share of the amplitude that whole codes reach."""
        return self.top_code * self.words_per_code / TOP_WORD


SERIES_33500 = Series(words_per_code=1, min_samples=8, max_unfiltered_rate=62.5e6, memory=1_000_000)
SERIES_33600 = Series(words_per_code=4, min_samples=32, max_unfiltered_rate=250e6, memory=4_000_000)
# The products with one channel and with two, and their highest sample rate.
PRODUCTS = {
    ("33509B", "33510B"): 160e6,
    ("33511B", "33512B"): 160e6,
    ("33519B", "33520B"): 250e6,
    ("33521A", "33522A"): 250e6,
    ("33521B", "33522B"): 250e6,
    ("33611A", "33612A"): 660e6,
    ("33621A", "33622A"): 1e9,
}
NEED_ARB_OPTION = ("33509B", "33510B", "33519B", "33520B")


class Trueform(Model):
    options = MappingProxyType(
        {"playback": "text", "trigger_slope": "text", "trigger_level": "voltage", "status_lag": "time"}
    )
    needs_load = True

    def __init__(self, product: str, channels: int, max_rate: float) -> None:
        self.product = product
        self.name = f"keysight-{product.lower()}"
        self.series = SERIES_33600 if product.startswith("336") else SERIES_33500
        self._max_rate = max_rate
        self._channels = channels

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        check_rate(instrument, sample_rate, 1e-6, self._max_rate)
        for check in (load_setting, bursts, edge, status_lag):
            check(instrument)

    def channel_count(self, instrument: Instrument) -> int:
        return self._channels

    def output_range(self, instrument: Instrument) -> tuple[float, float]:
        reach = load_gain(instrument) * peak_setting(instrument) * self.series.usable
        return -reach, reach

    def levels(self, instrument: Instrument, low: float, high: float) -> Levels:
        gain, top, usable = load_gain(instrument), self.series.top_code, self.series.usable
        window = _window(instrument, low / gain, high / gain, usable)
        if window is None:
            raise out_of_range(instrument, low, high, self.output_range(instrument))
        amplitude, offset = window
        return Levels(gain * usable * amplitude / (2 * top), gain * offset, -top, top)

    def max_samples(self, instrument: Instrument) -> int:
        # Room is left for the extra segments and for the waveform that the instrument always keeps.
        return (self.series.memory // MEMORY_UNIT - EXTRA_SEGMENTS - 2) * MEMORY_UNIT

    def least_swing(self, instrument: Instrument) -> float:
        return OPEN_CIRCUIT_MIN_AMPLITUDE * divider(_load(instrument))

    def played_lengths(self, instrument: Instrument, playlist: Playlist) -> tuple[int, ...]:
        lengths = [max(len(part), self.series.min_samples) for part in playlist.parts]
        if playlist.repeats and not bursts(instrument):
            lengths[-1] += self.series.min_samples
        return tuple(lengths)

    def check(self, instrument: Instrument, playlist: Playlist) -> None:
        if bursts(instrument) and not playlist.loops:
            raise UnplayableError(
                f"A burst falls back to its first point, so {instrument.name} can play only one part that "
                "ends where it began. Use `hold` in place of waits and end with a `return`, or remove its "
                "`playback: burst`."
            )
        check_parts(instrument, playlist, MAX_PARTS)
        check_levels(self, instrument, playlist)
        taken = sum(math.ceil(len(part) / MEMORY_UNIT) * MEMORY_UNIT for part in playlist.parts)
        if taken > self.max_samples(instrument):
            raise too_long(instrument, taken, self.max_samples(instrument))
        if playlist.repeats:
            _check_swings(instrument, channels_of(instrument, playlist), self.least_swing(instrument))

    def response(self, instrument: Instrument, sample_rate: float) -> Filter | None:
        """Only the cutoff is documented. Two poles give the slight overshoot that it is known for."""
        if sample_rate <= self.series.max_unfiltered_rate:
            return None
        return Filter.butterworth(2, FILTER_SHARE * sample_rate)


def bursts(instrument: Instrument) -> bool:
    playback = str(instrument.options.get("playback", "sequence"))
    if playback.lower() not in ("sequence", "burst"):
        raise setting_error(instrument, "playback", f"`playback` is sequence or burst, not '{playback}'.")
    return playback.lower() == "burst"


def edge(instrument: Instrument) -> Edge:
    return trigger_edge(instrument, 0.45, 1.9)


def load_setting(instrument: Instrument) -> float:
    """The load that the instrument is told of. It takes whole ohms up to 10 kΩ, or an open circuit."""
    load = _load(instrument)
    return math.inf if load > MAX_LOAD_SETTING else float(round(load))


def load_gain(instrument: Instrument) -> float:
    """Volts at the load for each volt that the instrument is set to."""
    return divider(_load(instrument)) / divider(load_setting(instrument))


def peak_setting(instrument: Instrument) -> float:
    """The highest voltage that it can be set to, in whole steps of its largest amplitudes."""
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


def _window(instrument: Instrument, low: float, high: float, usable: float) -> tuple[float, float] | None:
    """The amplitude (four digits) and offset (whole millivolts) to set, if any fit between the rails."""
    rail = peak_setting(instrument) * (1 + 1e-13)
    if not -rail <= low <= high <= rail:
        return None
    least = OPEN_CIRCUIT_MIN_AMPLITUDE * divider(load_setting(instrument))
    millivolts = round((low + high) * 500)
    inwards = -1 if millivolts > 0 else 1
    # Near a rail the rounded window may stick out, so its centre moves inwards until it fits.
    for centre in range(millivolts, inwards, inwards):
        offset = centre / 1000
        needed = max(2 * max(high - offset, offset - low) / usable, least)
        amplitude = round_up(needed, max(1e-4, 10 ** (math.floor(math.log10(needed)) - 3)))
        if abs(offset) + amplitude / 2 <= rail:
            return amplitude, offset
    return None


def _check_swings(instrument: Instrument, playlist: Playlist, least: float) -> None:
    """The amplitude follows the span of the data, and a loop has no room for a segment that is not played."""
    for k, (channel, levels) in enumerate(zip(playlist.channels, playlist.levels, strict=True)):
        span = max(p[:, k].max() for p in playlist.parts) - min(p[:, k].min() for p in playlist.parts)
        if 0 < span * levels.step < least * (1 - 1e-9):
            raise UnplayableError(
                f"{channel} moves by only {1e3 * span * levels.step:.3g} mV, and in a repeating program "
                f"{instrument.model} needs {1e3 * least:.3g} mV or none. Attenuate its lines, and give them "
                "that smaller `gain`."
            )
