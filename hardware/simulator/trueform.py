"""The channels of a Keysight 33500B or 33600A."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from hardware.arrays import Array
from hardware.simulator import scpi
from hardware.simulator.dialect import Setting, command, constant
from hardware.simulator.record import Trace
from hardware.simulator.scpi import Argument, ScpiError
from hardware.simulator.sequencer import Segment, Sequencer, Step
from hardware.simulator.trueform_levels import RAIL, OutputSettings, TrueformLevels
from hardware.simulator.trueform_memory import FULL_SCALE, Bank, Entry
from hardware.simulator.unit import VARYING, Output, divider

_ARB = "[SOURce@]:FUNCtion:ARBitrary"
_SHAPES = "SINusoid|SQUare|TRIangle|RAMP|PULSe|PRBS|NOISe|ARBitrary|DC"
_SOURCE_OF = {"EXT1": "EXT", "BUS": "BUS"}
_INPUT = "trigger"
# With any of these on, the output is not the waveform that was loaded.
_MODIFIERS = {
    "AM": "AM:STATe",
    "FM": "FM:STATe",
    "PM": "PM:STATe",
    "PWM": "PWM:STATe",
    "FSK": "FSKey:STATe",
    "BPSK": "BPSK:STATe",
    "sum": "SUM:STATe",
    "sweep": "SWEep:STATe",
    "level_coupling": "VOLTage:COUPle[:STATe]",
    "rate_coupling": "RATE:COUPle[:STATe]",
    "frequency_coupling": "FREQuency:COUPle[:STATe]",
}
_PLAIN = {"tracking": "OFF", "combined": "NONE", "gating": "NORM", "frequency_mode": "CW", "advance": "SRAT"}


class TrueformUnit(TrueformLevels):
    ERROR_FORMAT = '{:+d},"{}"'
    INTEGER_FORMAT = "{:+d}"
    REAL_FORMAT = "{:+.15E}"
    READINGS: ClassVar = {
        "sequence_scaling": ("span", "full", "segment"),
        "constant_scaling": ("full", "offset"),
        "wait_level": ("last", "offset"),
        "full_span": ("1", "2"),
        "vendor": ("Agilent", "Keysight"),
        "live_changes": ("glitch", "quiet"),
    }
    SETTINGS = (
        *TrueformLevels.SETTINGS,
        *(Setting(name, f"[SOURce@]:{path}", False) for name, path in _MODIFIERS.items()),
        Setting("tracking", "[SOURce@]:TRACk", "OFF", "OFF|ON|INVerted"),
        Setting("combined", "[SOURce@]:COMBine:FEED", "NONE", "NONE|CH1|CH2"),
        Setting("frequency_mode", "[SOURce@]:FREQuency:MODE", "CW", "CW|LIST|SWEep|FIXed"),
        Setting("gating", "OUTPut@:MODE", "NORM", "NORMal|GATed"),
        Setting("on", "OUTPut@[:STATe]", False),
        Setting("polarity", "OUTPut@:POLarity", "NORM", "NORMal|INVerted"),
        Setting("sync_output", "OUTPut:SYNC[:STATe]", True),
        Setting("trigger_output", "OUTPut:TRIGger[:STATe]", False),
        Setting("shape", "[SOURce@]:FUNCtion[:SHAPe]", "SIN", _SHAPES),
        Setting("frequency", "[SOURce@]:FREQuency", 1e3, (1e-6, 120e6)),
        Setting("phase", "[SOURce@]:PHASe", 0.0, (-360.0, 360.0)),
        Setting("unit", "[SOURce@]:VOLTage:UNIT", "VPP", "VPP|VRMS"),
        Setting("limited", "[SOURce@]:VOLTage:LIMit:STATe", False),
        Setting("high_limit", "[SOURce@]:VOLTage:LIMit:HIGH", 5.0, (-RAIL, RAIL)),
        Setting("low_limit", "[SOURce@]:VOLTage:LIMit:LOW", -5.0, (-RAIL, RAIL)),
        Setting("filter", _ARB + ":FILTer", "STEP", "NORMal|STEP|OFF"),
        Setting("advance", _ARB + ":ADVance", "SRAT", "SRATe|TRIGger"),
        Setting("burst", "[SOURce@]:BURSt:STATe", False),
        Setting("burst_mode", "[SOURce@]:BURSt:MODE", "TRIG", "TRIGgered|GATed"),
        Setting("cycles", "[SOURce@]:BURSt:NCYCles", 1.0, (1.0, math.inf)),
        Setting("burst_phase", "[SOURce@]:BURSt:PHASe", 0.0, (-360.0, 360.0)),
        Setting("burst_period", "[SOURce@]:BURSt:INTernal:PERiod", 0.01, (1e-6, 8000.0)),
        Setting("source", "TRIGger@:SOURce", "IMM", "IMMediate|EXTernal|TIMer|BUS"),
        Setting("slope", "TRIGger@:SLOPe", "POS", "POSitive|NEGative"),
        Setting("delay", "TRIGger@:DELay", 0.0, (0.0, 1000.0)),
        Setting("timer", "TRIGger@:TIMer", 1.0, (1e-6, 8000.0)),
        Setting("threshold", "TRIGger@:LEVel", 3.3, (0.9, 3.8)),
        Setting("trigger_count", "TRIGger@:COUNt", 1, (1, 1_000_000)),
        Setting("continuous", "INITiate@:CONTinuous", True),
        Setting("reference", "ROSCillator:SOURce", "INT", "INTernal|EXTernal"),
        Setting("auto_reference", "ROSCillator:SOURce:AUTO", "ON", "ON|OFF"),
        Setting("byte_order", "FORMat:BORDer", "NORM", "NORMal|SWAPped"),
        Setting("display", "DISPlay", True),
    )

    def power_on(self) -> None:
        self.banks = {channel: Bank.cleared() for channel in self.channels}
        self.levels = {channel: OutputSettings() for channel in self.channels}
        self._rates = dict.fromkeys(self.channels, 40e3)
        self._allowed_triggers = dict.fromkeys(self.channels, 0)
        self._used_range: dict[int, float] = {}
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
        """At the load: the offset, the volts per unit of amplitude, and the lowest and highest voltage."""
        levels, gain = self.levels[channel], divider(self.build.load)
        modified = any(self.get(name, channel) for name in _MODIFIERS)
        if modified or any(self.get(name, channel) not in (plain, "FIX") for name, plain in _PLAIN.items()):
            gain = math.nan
        low, high = -RAIL, RAIL
        if self.get("limited", channel):
            low, high = (self.get(name, channel) / levels.shown for name in ("low_limit", "high_limit"))
        sign = 1 if self.get("polarity", channel) == "NORM" else -1
        return gain * levels.offset, gain * sign * levels.amplitude, gain * low, gain * high

    def _volts(self, channel: int, samples: Any) -> Any:
        offset, amplitude, low, high = self._scale(channel)
        return np.minimum(np.maximum(offset + amplitude * samples, low), high)

    def _played(self, channel: int) -> Array:
        return self._playing[channel].volts(lambda x: self._volts(channel, x), self._scale(channel))

    def reach(self, channel: int) -> float:
        shape = self.get("shape", channel)
        if shape == "ARB":
            # Dropping the lowest bits can take a sample a hair past half the amplitude.
            return round(max(map(abs, self._playing[channel].extremes)), 4)
        return 0.0 if shape == "DC" else 0.5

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

    @command(_ARB + ":SRATe")
    def _set_rate(self, channel: int, value: Argument) -> None:
        rate = scpi.as_unbounded(value, 1e-6, self._max_rate(channel))
        if rate != self._rates[channel]:
            self.disturb(channel)
        self._rates[channel] = min(max(rate, 1e-6), self._max_rate(channel))
        if rate != self._rates[channel]:
            raise ScpiError(-222, "value clipped to its limit")

    @command(_ARB + ":SRATe?")
    def _rate(self, channel: int, limit: Argument = "") -> float:
        return scpi.queried(limit, self._rates[channel], 1e-6, self._max_rate(channel))

    @command(_ARB)
    def _select(self, channel: int, name: Argument) -> None:
        self.banks[channel].selected = self.stored_name(channel, name)
        self.restart(channel)

    @command(_ARB + "?")
    def _selected(self, channel: int) -> str:
        return scpi.quoted(self.banks[channel].selected)

    @command(_ARB + ":SYNChronize", "[SOURce@]:PHASe:SYNChronize")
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
        if self._is_ready(channel):
            self.record_shot({channel: self._advance(channel)})

    @command("*IDN?")
    def _identity(self) -> str:
        firmware = "A.02.03-3.15-03-64-02" if self.is_33600 else "5.00-1.19-2.00-58-00"
        return f"{self.readings['vendor']} Technologies,{self.build.product},SIMULATED,{firmware}"

    @command("*OPT?")
    def _options(self) -> str:
        return scpi.quoted(",".join(self.build.options) or "0")

    @command("ROSCillator:SOURce:CURRent?")
    def _current_reference(self) -> str:
        return self.get("reference")

    _beep = constant("SYSTem:BEEPer[:IMMediate]", None)


def _step(entry: Entry, segment: Segment, following: int) -> Step:
    repeats = {"REPEAT": entry.repeats, "REPEATINF": math.inf, "REPEATTILTRIG": math.inf}.get(entry.mode, 1)
    pause = _INPUT if entry.mode == "ONCEWAITTRIG" else None
    jump = _INPUT if entry.mode == "REPEATTILTRIG" else None
    return Step(segment, following, repeats, pause=pause, jump=jump, jump_to=following)
