"""The channels of a Keysight 33500B or 33600A.

A code gives (offset + amplitude × code/span) × R/(R + 50) × (L + 50)/L at the true load R, where L is the
load setting. The span rule and the source resistance are documented. It is assumed that settings are rounded
to four digits, and that a 33600A drops a code's two lowest bits after taking the span.

Documented, or seen in public drivers: Names cannot be reused. Clearing memory reloads the default waveform. A
bad level is adjusted, *then* reported. Data using part of the DAC's range gets that part of the amplitude.
Blocks are big-endian until swapped. Held ranging costs resolution. Trigger-out can make the connector an
output.

Assumed: A burst rests on its first point. A sequence wraps, and runs through its waits on source `IMM`.
`ABORt` restarts it; a change of source does not. Filter `OFF` limits the rate.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from hardware.arrays import Array
from hardware.simulator import scpi
from hardware.simulator.dialect import command
from hardware.simulator.outputs import VARYING, Output, divider
from hardware.simulator.record import Trace
from hardware.simulator.scpi import Argument, ScpiError
from hardware.simulator.sequencer import Segment, Sequencer, Step
from hardware.simulator.trueform_levels import RAIL, OutputSettings
from hardware.simulator.trueform_memory import FULL_SCALE, Bank, Entry
from hardware.simulator.trueform_system import ARB, TrueformSystem

_SOURCE_OF = {"EXT1": "EXT", "BUS": "BUS"}
_INPUT = "trigger"


class TrueformUnit(TrueformSystem):
    READINGS: ClassVar = {
        # What a sequence's amplitude spans: all steps, the full range, or each segment. The first is the
        # default.
        "sequence_scaling": ("span", "full", "segment"),
        # Data with no span is scaled to the full range, or gives the offset alone.
        "constant_scaling": ("full", "offset"),
        # The level that `onceWaitTrig` holds.
        "wait_level": ("last", "offset"),
        # The reply to `PTP?` for full-scale data.
        "full_span": ("1", "2"),
        # Whether the high and the low level are those of the data.
        "high_and_low": ("data", "nominal"),
        "trigger_level": ("settable", "fixed"),
        "vendor": ("Agilent", "Keysight"),
        # Whether changing the data, amplitude, range or filter of a live output disturbs it.
        "live_changes": ("glitch", "quiet"),
    }

    def power_on(self) -> None:
        self.banks = {channel: Bank.cleared() for channel in self.channels}
        self.levels = {channel: OutputSettings() for channel in self.channels}
        self._rates = dict.fromkeys(self.channels, 40e3)
        self._allowed_triggers = dict.fromkeys(self.channels, 0)
        self._used_range: dict[int, float] = {}
        self._wanted_on: dict[int, bool] = {}
        self._playing = {channel: Sequencer(self._steps(channel)) for channel in self.channels}

    def output(self, channel: int) -> Output:
        if not self.get("on", channel):
            return self.open_circuit()
        sequencer, shape = self._playing[channel], self.get("shape", channel)
        if shape == "ARB":
            at_offset = sequencer.rest.phase == "paused" and self.readings["wait_level"] == "offset"
            level = 0.0 if at_offset else sequencer.level()
        else:
            level = 0.0 if shape == "DC" else math.nan
        level = float(self._volts(channel, level))
        return VARYING if math.isnan(level) else Output("held", level)

    def fire(self, channel: int, trigger: str) -> Trace | None:
        return self._advance(channel) if self._listens(channel, trigger) else None

    def _advance(self, channel: int) -> Trace:
        sequencer, rate, smoothing = self._playing[channel], self._rates[channel], self.get("filter", channel)
        self._allowed_triggers[channel] = max(self._allowed_triggers[channel] - 1, 0)
        lag = sequencer.lag / rate
        sequencer.advance()
        timing = {"lag": lag, "delay": self.get("delay", channel)}
        name = None if smoothing == "OFF" else smoothing
        return Trace(math.nan, self._played(channel), math.nan, rate, filter=name, **timing)

    def awaits(self, channel: int, trigger: str) -> bool:
        reached = (self._volts(channel, x) for x in self._playing[channel].extremes)
        return self._listens(channel, trigger) and any(x != self.outputs[channel].level for x in reached)

    def _listens(self, channel: int, trigger: str) -> bool:
        return self.get("source", channel) == _SOURCE_OF[trigger] and self._is_ready(channel)

    def _is_ready(self, channel: int) -> bool:
        initiated = self.get("continuous", channel) or self._allowed_triggers[channel] > 0
        return initiated and self.get("shape", channel) == "ARB" and bool(self._playing[channel].awaited)

    def _scale(self, channel: int) -> tuple[float, ...]:
        """At the load: the offset, the volts per unit of amplitude, the two limits, and any coarser step."""
        levels, gain = self.levels[channel], divider(self.build.load)
        if self.is_modified(channel):
            gain = math.nan
        low, high = -RAIL, RAIL
        if self.get("limited", channel):
            low, high = (self.get(name, channel) / levels.shown for name in ("low_limit", "high_limit"))
        sign = 1 if self.get("polarity", channel) == "NORM" else -1
        # With its attenuators held, a smaller amplitude uses fewer of the DAC's levels.
        step = levels.held_range / (2 * FULL_SCALE) if levels.held_range > levels.amplitude else 0.0
        return gain * levels.offset, gain * sign * levels.amplitude, gain * low, gain * high, gain * step

    def _volts(self, channel: int, samples: Any) -> Any:
        offset, amplitude, low, high, step = self._scale(channel)
        swing = np.rint(amplitude * samples / step) * step if step else amplitude * samples
        return np.minimum(np.maximum(offset + swing, low), high)

    def _played(self, channel: int) -> Array:
        return self._playing[channel].volts(lambda x: self._volts(channel, x), self._scale(channel))

    def reach(self, channel: int) -> float:
        shape = self.get("shape", channel)
        if shape == "ARB":
            # Dropping the lowest bits can take a sample a hair past half the amplitude.
            return round(max(map(abs, self._playing[channel].extremes)), 4)
        return 0.0 if shape == "DC" else 0.5

    def extremes(self, channel: int) -> tuple[float, float]:
        by_data = self.get("shape", channel) == "ARB" and self.readings["high_and_low"] == "data"
        return self._playing[channel].extremes if by_data else (-0.5, 0.5)

    def largest_amplitude(self, channel: int) -> float:
        return 2 * RAIL * (self._used_range[channel] if self.get("shape", channel) == "ARB" else 1.0)

    def _segments(self, channel: int) -> dict[str, Segment]:
        """The selected waveforms after the DAC, in units of the amplitude, which follows their span."""
        bank = self.banks[channel]
        codes = {entry.name: bank.waveforms[entry.name] for entry in bank.entries(bank.selected)}
        scaling = self.readings["sequence_scaling"] if bank.selected in bank.sequences else "segment"
        whole = max(c.max() for c in codes.values()) - min(c.min() for c in codes.values())
        flat = 2 * FULL_SCALE if self.readings["constant_scaling"] == "full" else math.inf
        words_per_level = 4 if self.is_33600 else 1  # a 14-bit DAC drops the two lowest bits
        segments, self._used_range[channel] = {}, 1.0
        for name, each in codes.items():
            span = {"span": whole, "full": 2 * FULL_SCALE, "segment": np.ptp(each)}[scaling] or flat
            self._used_range[channel] = min(self._used_range[channel], float(span) / (2 * FULL_SCALE))
            segments[name] = Segment(np.floor(each / words_per_level) * (words_per_level / span))
        return segments

    def _steps(self, channel: int) -> list[Step]:
        bank, segments = self.banks[channel], self._segments(channel)
        if entries := bank.sequences.get(bank.selected):
            return [_step(e, segments[e.name], (k + 1) % len(entries)) for k, e in enumerate(entries)]
        samples = segments[bank.selected].samples
        if not self.get("burst", channel):
            return [Step(Segment(samples), then=0, repeats=math.inf)]
        start = round(self.get("burst_phase", channel) / 360 * len(samples))
        return [Step(Segment(np.roll(samples, -start)), 0, self.get("cycles", channel), wait=_INPUT)]

    def restart(self, channel: int) -> None:
        bank = self.banks[channel]
        self.cut_short(channel)
        if self.get("burst", channel) and bank.selected in bank.sequences:
            self.store("burst", False, channel)
            self.complain(ScpiError(-221, "a sequence cannot be burst, so burst is turned off"))
        self._playing[channel] = Sequencer(self._steps(channel))
        self.fit_amplitude(channel)
        if self.get("shape", channel) == "ARB":
            self.disturb(channel)
            self.note_played(channel, self._played(channel))
        self._follow_source(channel)

    def _follow_source(self, channel: int) -> None:
        automatic = self.get("source", channel) in ("IMM", "TIM") and self._is_ready(channel)
        if self._playing[channel].race(_INPUT if automatic else None):
            self.note_played(channel, self._played(channel))

    def change(self, name: str, value: Any, *numbers: int) -> None:
        if name == "on":
            self._wanted_on[numbers[0]] = value
            if value:  # the relay closes when a slow start is over, unless it has been called off
                self.start(lambda: self.store("on", self._wanted_on[numbers[0]], *numbers))
                return
        if value == self.get(name, *numbers):
            return
        self.store(name, value, *numbers)
        if name in ("shape", "burst") or (name in ("cycles", "burst_phase") and self.get("burst", *numbers)):
            self.restart(*numbers)
        elif name in ("source", "continuous"):
            self._follow_source(*numbers)
        elif name == "filter":
            self.disturb(*numbers)
            if self._rates[numbers[0]] > self._max_rate(*numbers):
                self._rates[numbers[0]] = self._max_rate(*numbers)
                self.complain(ScpiError(-221, "sample rate changed due to the filter"))
        elif name == "reference":
            self.store("auto_reference", "OFF")
            self.disturb(*self.channels)

    def _max_rate(self, channel: int) -> float:
        unfiltered = 250e6 if self.is_33600 else 62.5e6
        return unfiltered if self.get("filter", channel) == "OFF" else self.build.max_rate

    @command(ARB + ":SRATe")
    def _set_rate(self, channel: int, value: Argument) -> None:
        rate = scpi.as_unbounded(value, 1e-6, self._max_rate(channel))
        if rate != self._rates[channel]:
            self.disturb(channel)
        self._rates[channel] = min(max(rate, 1e-6), self._max_rate(channel))
        if rate != self._rates[channel]:
            raise ScpiError(-222, "value clipped to its limit")

    @command(ARB + ":SRATe?")
    def _rate(self, channel: int, limit: Argument = "") -> float:
        return scpi.queried(limit, self._rates[channel], 1e-6, self._max_rate(channel))

    @command(ARB)
    def _select(self, channel: int, name: Argument) -> None:
        self.banks[channel].selected = self.stored_name(channel, name)
        self.restart(channel)

    @command(ARB + "?")
    def _selected(self, channel: int) -> str:
        return scpi.quoted(self.banks[channel].selected)

    @command(ARB + ":SYNChronize", "[SOURce@]:PHASe:SYNChronize")
    def _synchronize(self, _: int) -> None:
        self._abort()

    @command("ABORt")
    def _abort(self) -> None:
        for channel in self.channels:
            self._allowed_triggers[channel] = 0
            self.restart(channel)

    @command("INITiate@[:IMMediate]")
    def _initiate(self, channel: int) -> None:
        self._allowed_triggers[channel] = self.get("trigger_count", channel)
        self._follow_source(channel)

    @command("INITiate[:IMMediate]:ALL")
    def _initiate_all(self) -> None:
        for channel in self.channels:
            self._initiate(channel)

    @command("INITiate:CONTinuous:ALL")
    def _set_all_continuous(self, value: Argument) -> None:
        for channel in self.channels:
            self.change("continuous", scpi.as_switch(value), channel)

    @command("*TRG")
    def bus_trigger(self) -> None:
        if all(self.get("source", channel) != "BUS" for channel in self.channels):
            raise ScpiError(-211)
        super().bus_trigger()

    @command("TRIGger@[:IMMediate]")
    def _force_trigger(self, channel: int) -> None:
        if self._is_ready(channel) and not self.is_moving(channel):
            self.record_shot({channel: self._advance(channel)})


def _step(entry: Entry, segment: Segment, following: int) -> Step:
    repeats = {"REPEAT": entry.repeats, "REPEATINF": math.inf, "REPEATTILTRIG": math.inf}.get(entry.mode, 1)
    pause = _INPUT if entry.mode == "ONCEWAITTRIG" else None
    jump = _INPUT if entry.mode == "REPEATTILTRIG" else None
    return Step(segment, following, repeats, pause=pause, jump=jump, jump_to=following)
