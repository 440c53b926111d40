"""The outputs of a QDevil QDAC-II. Each is the sum of its running generators.

Levels are multiples of range/(2^19 − 1) at any load, and 32 times finer for a fixed level behind the DC
filter. Those bits are assumed, as is the rounding of a dwell to 1 µs.

Documented, or seen in public drivers: The earlier level stays until the trigger, and the last after the list.
`INIT:CONT ON` replays from the first point. The slew limit slows a list. `NCL?` is 0 both waiting and played.

Assumed: No `*OPC?` or `*WAI`. A level is refused outside fixed mode. Generators add up. A change of range
keeps the code. A change of filter glitches, except at 0 V.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hardware.arrays import Array
from hardware.simulator import qdac_generators as generators
from hardware.simulator import scpi
from hardware.simulator.dialect import Setting, command, constant
from hardware.simulator.outputs import VARYING, Output
from hardware.simulator.qdac_generators import INTERNAL_TRIGGERS, MNEMONICS, TICK
from hardware.simulator.qdac_memory import RANGES, QdacMemory
from hardware.simulator.record import Trace
from hardware.simulator.scpi import Argument, ScpiError
from hardware.simulator.sequencer import joined

_LEVEL = "SOURce@[:DC]:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
_TRIGGER_OUTPUTS = 5
_MAX_SHOT = 1 << 21
# In V/s: 200 nA into a line of 1 nF.
_STARVED_SLEW = 200.0
# Within this (V) of zero, the filter's capacitors hold no charge to speak of.
_DISCHARGED = 1e-3


@dataclass
class _Channel:
    level: float = 0.0  # of the DC generator
    fixed: float = 0.0  # the last level written in fixed mode
    next_point: int = 0
    initiated: set[str] = field(default_factory=set)
    endless: set[str] = field(default_factory=set)


def _generator_commands(generator: str) -> tuple[object, ...]:
    root = f"SOURce@{MNEMONICS[generator]}"

    @command(f"{root}:INITiate[:IMMediate]")
    def initiate(unit: Qdac, channel: int) -> None:
        unit.initiate(channel, generator)

    @command(f"{root}:ABORt")
    def abort(unit: Qdac, channel: int) -> None:
        unit.abort(channel, generator)

    @command(
        *([f"{root}:LIST:NCLeft?", f"{root}:SWEep:NCLeft?"] if generator == "DC" else [f"{root}:NCLeft?"])
    )
    def cycles_left(unit: Qdac, channel: int) -> int:
        return unit.reported(generator, channel)

    return initiate, abort, cycles_left


class Qdac(QdacMemory):
    TRIGGER_INPUTS = 4
    OVERLAPPED = r"SOUR\d+:(RANG|FILT)|SYST:CLOC:SOUR"
    STATUS = ("level", *MNEMONICS)
    ERROR_FORMAT = '{:d}, "{}"'
    REAL_FORMAT = "{:.9g}"
    READINGS: ClassVar = {
        # The level on leaving a list: the last fixed one, the present one, or 0 V. The first is the default.
        "fixed_mode": ("revert", "hold", "zero"),
        # The digits in the reply to `LIST:VOLT?`.
        "list_digits": ("6", "4", "9"),
        # The grid of levels and replies. A truncated one takes the level below.
        "grid": ("nominal", "calibrated", "truncated"),
        # Whether the 200 nA sensing range limits a list to 200 V/s.
        "low_current": ("limits", "measures"),
        # Whether changing the data, amplitude, range or filter of a live output disturbs it.
        "live_changes": ("glitch", "quiet"),
    }
    SETTINGS = (
        *generators.settings(),
        Setting("range", "SOURce@[:VOLTage]:RANGe", "HIGH", "LOW|HIGH"),
        Setting("filter", "SOURce@[:VOLTage]:FILTer[:LOWPass]", "HIGH", "DC|MEDium|HIGH"),
        Setting("current_range", "SENSe@[:CURRent]:RANGe", "HIGH", "LOW|HIGH"),
        Setting("clock", "SYSTem:CLOCk:SOURce", "INT", "INTernal|EXTernal"),
        Setting("clock_out", "SYSTem:CLOCk:SEND", False),
        Setting("out.source", "OUTPut:TRIGger@:SOURce", "HOLD", generators.SOURCES),
        Setting("out.width", "OUTPut:TRIGger@:WIDTh", 1e-5, (1e-6, 3600.0)),
        Setting("out.delay", "OUTPut:TRIGger@:DELay", 0.0, (0.0, 3600.0)),
        Setting("out.polarity", "OUTPut:TRIGger@:POLarity", "NORM", "NORMal|INVerted"),
    )

    def power_on(self) -> None:
        super().power_on()
        self.states = {channel: _Channel() for channel in self.channels}
        self._markers: list[int] = []

    def output(self, channel: int) -> Output:
        state = self.states[channel]
        return VARYING if state.endless else Output("held", float(self.rounded(channel, state.level)))

    def status(self, name: str, channel: int) -> float:
        """The level, or the cycles that a generator has left."""
        state, under_way = self.states[channel], self.clock.level_under_way(channel)
        if name == "level":
            return float(self.rounded(channel, state.level)) if under_way is None else under_way
        return -1 if name in state.endless else int(name == "DC" and under_way is not None)

    def cut_short(self, channel: int) -> float | None:
        if (level := super().cut_short(channel)) is not None:
            self.states[channel].level = level
        return level

    def _listening(self, channel: int, trigger: str) -> list[str]:
        state = self.states[channel]
        if trigger.startswith("IMM"):  # meant for one generator of one channel
            return [g for g in state.initiated if trigger == f"IMM {channel} {g}"]
        return [
            g for g in sorted(state.initiated - state.endless) if self.get(f"{g}.source", channel) == trigger
        ]

    def awaits(self, channel: int, trigger: str) -> bool:
        listening = self._listening(channel, trigger)
        if listening != ["DC"]:
            return bool(listening)
        return bool(np.any(self.rounded(channel, self._points(channel)) != self.outputs[channel].level))

    def _points(self, channel: int) -> Array:
        """One pass of the DC generator."""
        mode = self.get("DC.mode", channel)
        if mode == "FIX":
            return np.empty(0)
        points = self.lists[channel]
        if mode == "SWE":
            points = np.linspace(*(self.get(f"DC.SWE.{key}", channel) for key in ("start", "stop", "points")))
        return points if self.get(f"DC.{mode}.direction", channel) == "UP" else points[::-1]

    def fire(self, channel: int, trigger: str) -> Trace | None:
        state, listening = self.states[channel], self._listening(channel, trigger)
        for generator in listening:
            if not self.get(f"{generator}.continuous", channel):
                state.initiated.discard(generator)
            elif trigger.startswith("IMM") and (generator != "DC" or len(self._points(channel))):
                state.endless.add(generator)
            self._markers += [self.get(f"{generator}.{marker}", channel) for marker in ("STARt", "END")]
        samples, dwell = self._play_dc(channel) if "DC" in listening else (np.empty(0), TICK)
        for generator in (g for g in listening if g != "DC"):
            wave = self._play_wave(channel, generator)
            ticks = np.repeat(samples[: int(_MAX_SHOT * TICK / dwell)], min(round(dwell / TICK), _MAX_SHOT))
            samples, dwell = np.append(ticks, np.full(max(len(wave) - len(ticks), 0), state.level)), TICK
            samples[: len(wave)] += wave
        if not len(samples) and not (listening and state.endless):
            return None
        delay, smoothing = self.get(f"{listening[0]}.delay", channel), self.get("filter", channel)
        volts = self.rounded(channel, samples)
        return Trace(math.nan, volts, math.nan, 1 / dwell, delay=delay, filter=smoothing)

    def _play_dc(self, channel: int) -> tuple[Array, float]:
        state, points, mode = self.states[channel], self._points(channel), self.get("DC.mode", channel)
        if not len(points):
            return points, TICK
        count, dwell = (self.get(f"DC.{mode}.{key}", channel) for key in ("count", "dwell"))
        if mode == "LIST" and self.get("DC.stepping", channel) == "STEP":
            points, count = points[[state.next_point % len(points)]], 1
            state.next_point += 1
        elif count in (-1, math.inf):
            state.endless.add("DC")
            count = 1
        if not len(samples := joined([(points, count)], max(_MAX_SHOT, len(points)))):
            return samples, dwell
        slew = self.get("DC.slew", channel)
        if self.get("current_range", channel) == "LOW" and self.readings["low_current"] == "limits":
            slew = min(slew, _STARVED_SLEW)
        samples = generators.slewed(state.level, samples, slew * dwell)
        state.level = float(points[-1])
        return samples, dwell

    def _play_wave(self, channel: int, generator: str) -> Array:
        def get(name: str) -> Any:
            return self.get(f"{generator}.{name}", channel)

        if get("count") in (-1, math.inf):
            self.states[channel].endless.add(generator)
            return np.empty(0)
        if generator == "AWG":
            wave = get("offset") + get("scale") * self.traces.get(get("trace"), np.empty(0))
        else:
            wave = generators.one_period(generator, get)
        return joined([(wave, get("count"))], max(_MAX_SHOT, len(wave)))

    def trigger(self, trigger: str) -> None:
        """Markers pass a trigger on. Each internal line fires once, so that a ring of them ends."""
        pending, fired = [trigger], {"INT0"}
        while pending:
            if (line := pending.pop(0)) not in fired:
                fired.add(line)
                super().trigger(line)
                pending += [f"INT{number}" for number in self._markers]
                self._markers.clear()

    def initiate(self, channel: int, generator: str) -> None:
        state = self.states[channel]
        if generator not in state.endless:
            state.initiated.add(generator)
            if self.get(f"{generator}.source", channel) == "IMM":
                self.start(lambda: self._begin(channel, generator))

    def _begin(self, channel: int, generator: str) -> None:
        if self.get(f"{generator}.source", channel) == "IMM":
            self.trigger(f"IMM {channel} {generator}")

    def abort(self, channel: int, generator: str) -> None:
        state = self.states[channel]
        state.initiated.discard(generator)
        state.endless.discard(generator)
        self.store(f"{generator}.continuous", False, channel)
        if generator == "DC":
            state.next_point = 0
            self.cut_short(channel)

    def change(self, name: str, value: Any, *numbers: int) -> None:
        generator, _, key = name.partition(".")
        if key.endswith("dwell"):
            value = round(value / TICK) * TICK
        if key == "slew":
            value = min(value, generators.MAX_SLEW)
        old = self.get(name, *numbers)
        self.store(name, value, *numbers)
        if key in ("continuous", "source") and self.get(f"{generator}.continuous", *numbers):
            self.initiate(numbers[0], generator)
        elif value != old and name == "DC.mode":
            self._switch_mode(numbers[0], value)
        elif value != old and name == "filter":
            if not abs(self.outputs[numbers[0]].level) < _DISCHARGED:
                self.glitch(numbers[0])
        elif value != old and name in ("range", "current_range", "clock"):
            self.disturb(*(numbers or self.channels))
            if name == "range":  # the code stays, and so the voltage scales
                self.states[numbers[0]].level *= RANGES[value] / RANGES[old]

    def _switch_mode(self, channel: int, mode: str) -> None:
        state = self.states[channel]
        state.endless.discard("DC")
        if mode == "FIX":
            choices = {"revert": state.fixed, "hold": state.level, "zero": 0.0}
            state.level = state.fixed = choices[self.readings["fixed_mode"]]

    @command(_LEVEL)
    def _set_level(self, channel: int, value: Argument) -> None:
        limit = RANGES[self.get("range", channel)]
        level = scpi.as_number(value, -limit, limit)
        if self.get("DC.mode", channel) != "FIX":
            raise ScpiError(-221, "the channel is not in fixed mode")
        self.states[channel].level = self.states[channel].fixed = level

    @command(_LEVEL + "?")
    def _level(self, channel: int) -> float:
        return self.reported("level", channel)

    @command("SOURce@[:DC]:VOLTage:LAST?")
    def _last_level(self, channel: int) -> float:
        return self.states[channel].fixed

    @command("SOURce@:ALL:ABORt")
    def _abort_channel(self, channel: int) -> None:
        for generator in MNEMONICS:
            self.abort(channel, generator)

    @command("ABORt")
    def _abort_all(self) -> None:
        for channel in self.channels:
            self._abort_channel(channel)

    @command("TINT[:SIGNal]")
    def _internal_trigger(self, number: Argument) -> None:
        self.trigger(f"INT{scpi.as_integer(number, 1, INTERNAL_TRIGGERS)}")

    @command("OUTPut:TRIGger@:SIGNal")
    def _signal(self, number: int) -> None:
        if number > _TRIGGER_OUTPUTS:
            raise ScpiError(-114)

    @command("*IDN?")
    def _identity(self) -> str:
        return f"QDevil, {self.build.product}, 0, 14-1.70"

    _align_clock = constant("SYSTem:CLOCk:SYNChronize", None)
    _align_outputs = constant("OUTPut:SYNChronize:SIGNal", None)
    _initiate_dc, _abort_dc, _dc_left = _generator_commands("DC")
    _initiate_awg, _abort_awg, _awg_left = _generator_commands("AWG")
    _initiate_sine, _abort_sine, _sine_left = _generator_commands("SINE")
    _initiate_square, _abort_square, _square_left = _generator_commands("SQU")
    _initiate_triangle, _abort_triangle, _triangle_left = _generator_commands("TRI")
