"""The lists and traces of a QDAC-II, its ranges, and its lists of channels."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hardware.arrays import Array
from hardware.simulator import scpi
from hardware.simulator.common import ErrorListing
from hardware.simulator.dialect import Match, command, constant
from hardware.simulator.scpi import Argument, ScpiError
from hardware.simulator.unit import Reply

RANGES = {"LOW": 2.0, "HIGH": 10.0}

_TOP_CODE = 2**19 - 1
_FINE_STEPS = 32
_LIST = "SOURce@[:DC]:LIST"
_RANGE = "SOURce@[:VOLTage]:RANGe"
_CHANNEL_SPAN = re.compile(r"\s*(\d{1,3})(?::(\d{1,3}))?\s*")
_MAX_TRACES = 24
_MAX_TRACE_POINTS = 6_291_456
_MAX_TOTAL_POINTS = 1 << 25


class QdacMemory(ErrorListing):
    def power_on(self) -> None:
        self.lists: dict[int, Array] = {channel: np.empty(0) for channel in self.channels}
        self.traces: dict[str, Array] = {}

    def rounded(self, channel: int, volts: Any) -> Any:
        """The DAC has 20 bits, and 25 for a fixed level behind the DC filter."""
        limit = RANGES[self.get("range", channel)]
        fine = self.get("filter", channel) == "DC" and self.get("DC.mode", channel) == "FIX"
        step, zero = limit / _TOP_CODE / (_FINE_STEPS if fine else 1), 0.0
        if self.readings["grid"] != "nominal":  # each channel's own gain and offset
            step, zero = step * (1.03 + 0.001 * channel), step * math.sin(channel)
        if self.readings["grid"] == "truncated":
            return zero + np.floor((np.clip(volts, -limit, limit) - zero) / step + 1e-6) * step
        if isinstance(volts, float):
            if math.isnan(volts):
                return volts
            return zero + round((min(max(volts, -limit), limit) - zero) / step) * step
        return zero + np.rint((np.clip(volts, -limit, limit) - zero) / step) * step

    def dispatch(self, match: Match, arguments: Sequence[Argument]) -> Reply:
        """A last argument such as (@1,3:5) repeats the command for those channels."""
        last = arguments[-1] if arguments else ""
        if not (isinstance(last, str) and last.startswith("(@") and match.spelling[:4] in ("SOUR", "SENS")):
            return super().dispatch(match, arguments)
        channels: list[int] = []
        for part in last[2:-1].split(",", len(self.channels)):
            if not (span := _CHANNEL_SPAN.fullmatch(part)):
                raise ScpiError(-102)
            channels += range(int(span[1]), int(span[2] or span[1]) + 1)
        if not channels or not set(channels) <= set(self.channels):
            raise ScpiError(-222)
        replies = [self.dispatch(match._replace(numbers=(c,)), arguments[:-1]) for c in channels]
        return ",".join(self.formatted(r) for r in replies if isinstance(r, str | int | float)) or None

    def _write_list(self, channel: int, start: Array, values: Sequence[Argument]) -> None:
        points = scpi.as_samples(values, "<f4", RANGES[self.get("range", channel)])
        self.allocate(len(start) + len(points), self.build.memory)
        self.lists[channel] = np.append(start, points.astype(np.float32))
        self.cut_short(channel)
        self.disturb(channel)

    @command(_LIST + ":VOLTage")
    def _set_list(self, channel: int, *values: Argument) -> None:
        self._write_list(channel, np.empty(0), values)

    @command(_LIST + ":VOLTage:APPend")
    def _append(self, channel: int, *values: Argument) -> None:
        self._write_list(channel, self.lists[channel], values)

    @command(_LIST + ":VOLTage?")
    def _list(self, channel: int) -> str:
        points = self.lists[channel]
        if self.readings["grid"] == "calibrated":
            points = self.rounded(channel, points)
        return ",".join(map(f"{{:.{self.readings['list_digits']}g}}".format, points.tolist()))

    @command(_LIST + "[:VOLTage]:POINts?")
    def _list_length(self, channel: int) -> int:
        return len(self.lists[channel])

    @command("TRACe:DEFine")
    def _define_trace(self, name: Argument, size: Argument) -> None:
        key, points = scpi.as_string(name), scpi.as_integer(size, 2, _MAX_TRACE_POINTS)
        if not 0 < len(key) <= 16 or points % 2:
            raise ScpiError(-224, "a trace has a name of up to 16 characters and an even length")
        if key in self.traces:
            raise ScpiError(-293)
        free = _MAX_TOTAL_POINTS - sum(map(len, self.traces.values()))
        self.allocate(points, free if len(self.traces) < _MAX_TRACES else 0)
        self.traces[key] = np.zeros(points)

    def _trace_name(self, name: Argument) -> str:
        if (key := scpi.as_string(name)) not in self.traces:
            raise ScpiError(-224, "no such trace")
        return key

    @command("TRACe:DATA")
    def _fill_trace(self, name: Argument, *values: Argument) -> None:
        key, samples = self._trace_name(name), scpi.as_samples(values, "<f4", 1)
        if len(samples) != len(self.traces[key]):
            raise ScpiError(-221, "the data differs in length from the trace")
        self.traces[key] = samples

    @command("TRACe:CATalog?")
    def _trace_names(self) -> str:
        return ",".join(self.traces)

    @command("TRACe:REMove:ALL")
    def _remove_traces(self) -> None:
        self.traces.clear()

    @command("SOURce@:AWG:DEFine")
    def _choose_trace(self, channel: int, name: Argument) -> None:
        self.store("AWG.trace", self._trace_name(name), channel)

    @command("SOURce@:AWG:DEFine?")
    def _chosen_trace(self, channel: int) -> str:
        return scpi.quoted(self.get("AWG.trace", channel) or "")

    _low_minimum = constant(_RANGE + ":LOW:MINimum?", -RANGES["LOW"])
    _low_maximum = constant(_RANGE + ":LOW:MAXimum?", RANGES["LOW"])
    _high_minimum = constant(_RANGE + ":HIGH:MINimum?", -RANGES["HIGH"])
    _high_maximum = constant(_RANGE + ":HIGH:MAXimum?", RANGES["HIGH"])
