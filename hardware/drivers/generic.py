"""A DAC with no driver, whose codes the user plays from the exports."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from numbers import Real
from types import MappingProxyType

from hardware.drivers.model import Model, check_levels, out_of_range, setting_error
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument

EXAMPLE = "For example: {model: generic, channels: 8, bits: 16, range: 10 V}."


class Generic(Model):
    """Its codes run from −top to +top, where top = 2^(bits−1) − 1 makes the voltage `range`."""

    name = "generic"
    options = MappingProxyType({"channels": "integer", "bits": "integer", "range": "voltage"})

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        super().validate(instrument, sample_rate, channel_numbers)
        self.levels(instrument, 0.0, 0.0)
        if instrument.address is not None:
            raise setting_error(
                instrument,
                "address",
                "A generic DAC is fed from a file. Remove `address`, or name its model.",
            )

    def channel_count(self, instrument: Instrument) -> int:
        return _whole_number(instrument, "channels", 1, 4096)

    def output_range(self, instrument: Instrument) -> tuple[float, float]:
        reach = _number(instrument, "range")
        if reach <= 0:
            raise setting_error(instrument, "range", f"`range` is the largest voltage, above 0 V. {EXAMPLE}")
        return -reach, reach

    def levels(self, instrument: Instrument, low: float, high: float) -> Levels:
        reach = self.output_range(instrument)
        top = 2 ** (_whole_number(instrument, "bits", 2, 32) - 1) - 1
        step = reach[1] / top
        if not reach[0] - step / 4 <= low <= high <= reach[1] + step / 4:
            raise out_of_range(instrument, low, high, reach)
        return Levels(step, 0.0, -top, top)

    def max_samples(self, instrument: Instrument) -> int:
        return sys.maxsize

    def check(self, instrument: Instrument, playlist: Playlist) -> None:
        check_levels(self, instrument, playlist)


def _number(instrument: Instrument, key: str) -> float:
    value = instrument.options.get(key)
    if not isinstance(value, Real) or not math.isfinite(value):
        raise setting_error(instrument, key, f"A generic DAC needs a value for `{key}`. {EXAMPLE}")
    return float(value)


def _whole_number(instrument: Instrument, key: str, least: int, most: int) -> int:
    value = _number(instrument, key)
    if not value.is_integer() or not least <= value <= most:
        raise setting_error(
            instrument, key, f"`{key}` is a whole number from {least} to {most}, not {value:g}."
        )
    return int(value)
