"""The channels of a Tektronix AWG5200.

A sample x from −1 to 1 gives (offset + amplitude/2 × round(32767 x)/32767) × 2R/(R + 50) at the load R, and
settings are rounded to 1 mV. That rounding and the doubling into an open circuit are assumed.

Documented, or seen in public drivers: By default play is continuous, waiting gives 0 V, and triggers need 1.4
V into 50 Ω. A stop or a sequence's end gives 0 V or an open circuit. Deleting a waveform in use stops play
and that output. Waveforms have at least 2400 points. `*OPC?` awaits one overlapped command.

Assumed: A triggered waveform falls back to the waiting level. A waiting step shows its first point.
Assigning, editing what is in use, or changing rate, clock or path stops the run. `*OPC?` ignores a slow
start. The options are `25`, `DC`, `HV` and `SEQ`, with any prefix.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hardware.arrays import Array
from hardware.simulator import scpi
from hardware.simulator.awg5200_memory import MIN_LENGTH, SequenceRow
from hardware.simulator.awg5200_system import LEVEL, Awg5200System
from hardware.simulator.dialect import command
from hardware.simulator.outputs import VARYING, Output, divider
from hardware.simulator.record import Trace
from hardware.simulator.scpi import Argument, ScpiError
from hardware.simulator.sequencer import Segment, Sequencer, Step

_INPUT_OF = {"EXT1": "ATR", "BUS": "ATR", "EXT2": "BTR"}
_OPTION_FOR = {"DCHV": "HV", "ACAM": "AC"}
_LEVEL_DECIMALS = 3
_MIN_RATE = 298.0


class Asset(NamedTuple):
    kind: str
    name: str
    track: int = 1


class Awg5200Unit(Awg5200System):
    TRIGGER_INPUTS = 2
    STATUS = ("run state", "step")
    READINGS: ClassVar = {
        # What storing under a name that is taken does. The first choice of each reading is the default.
        "name_reuse": ("keep", "refuse", "replace"),
        # The level when it is stopped or waiting.
        "zero_level": ("ground", "offset"),
        # Whether changing the data, amplitude, range or filter of a live output disturbs it.
        "live_changes": ("glitch", "quiet"),
    }

    def power_on(self) -> None:
        self.waveforms.clear()
        self.sequences.clear()
        self._assets: dict[int, Asset] = {}
        self._playing: dict[int, Sequencer] = {}
        self._started_from: dict[int, int] = {}
        self._rate = self.build.max_rate
        for channel in self.channels:
            self.store("amplitude", 0.5, channel)

    def output(self, channel: int) -> Output:
        if not self.get("on", channel) or self.get("all_off"):
            return self.open_circuit()
        # A unit that follows another's synchronisation plays when that one does.
        following = self.get("synchronized") and self.get("role") == "SLAV"
        if self.get("mode") != "AWG" or self.get("level_coupling") != "NONE" or following:
            return VARYING
        sequencer = self._playing.get(channel)
        if sequencer is None:
            return self.open_circuit() if self.get("stopped", channel) == "OFF" else self._zero(channel)
        phase = sequencer.rest.phase
        if phase == "ended" or (phase == "waiting" and self.get("waiting", channel) == "ZERO"):
            return VARYING if sequencer.awaited == "ITR" else self._zero(channel)
        level = self._volts(channel, sequencer.level())
        return VARYING if math.isnan(level) else Output("held", level)

    def fire(self, channel: int, trigger: str) -> Trace | None:
        sequencer = self._playing.get(channel)
        if sequencer is None or sequencer.awaited != _INPUT_OF[trigger]:
            return None
        asset = self._assets[channel]
        at_once = asset.kind == "SEQ" and self.sequences[asset.name].jump_timing == "IMM"
        lag = 0.0 if at_once else sequencer.lag / self._rate
        self._started_from[channel] = sequencer.rest.place
        sequencer.advance()
        samples = self._played(channel)
        sequencer.race("ITR")
        # Jitter reduction moves the clock to a nearby rate that suits its synthesiser.
        rate = self._rate * (1 + 1e-4 * self.get("jitter_reduction"))
        return Trace(math.nan, samples, math.nan, rate, lag=lag, delay=self.get("skew", channel))

    def awaits(self, channel: int, trigger: str) -> bool:
        sequencer = self._playing.get(channel)
        if sequencer is None or sequencer.awaited != _INPUT_OF[trigger]:
            return False
        return any(self._volts(channel, x) != self.outputs[channel].level for x in sequencer.extremes)

    def _scale(self, channel: int) -> tuple[float, float]:
        """The volts at the load for a sample of 0, and for each unit of full scale."""
        if self.get("path", channel).startswith("AC") or self.get("dac_mode", channel) != "NRZ":
            return math.nan, math.nan
        gain = 2 * divider(self.build.load)
        return gain * self.get("offset", channel), gain * self.get("amplitude", channel) / 2

    def _volts(self, channel: int, samples: Any) -> Any:
        offset, peak = self._scale(channel)
        return offset + peak * samples

    def _played(self, channel: int) -> Array:
        return self._playing[channel].volts(lambda x: self._volts(channel, x), self._scale(channel))

    def _zero(self, channel: int) -> Output:
        level = self._volts(channel, 0.0) if self.readings["zero_level"] == "offset" else 0.0
        return VARYING if math.isnan(level) else Output("held", level)

    def _amplitude_range(self, channel: int) -> tuple[float, float]:
        if self.get("path", channel) == "DCHV":
            return 0.01, 5.0
        return 0.025, 1.5 if self.build.has("DC") else 0.75

    @command(LEVEL + "[:AMPLitude]")
    def _set_amplitude(self, channel: int, value: Argument) -> None:
        self.change("amplitude", scpi.as_number(value, *self._amplitude_range(channel)), channel)

    @command(LEVEL + "[:AMPLitude]?")
    def _amplitude(self, channel: int, limit: Argument = "") -> float:
        return scpi.queried(limit, self.get("amplitude", channel), *self._amplitude_range(channel))

    def change(self, name: str, value: Any, *numbers: int) -> None:
        if name in ("amplitude", "offset"):
            value = round(value, _LEVEL_DECIMALS)
        if name == "path" and value in _OPTION_FOR and not self.build.has(_OPTION_FOR[value]):
            raise ScpiError(-241, "this path is not installed")
        if value == self.get(name, *numbers):
            return
        self.store(name, value, *numbers)
        if name == "path":
            low, high = self._amplitude_range(*numbers)
            self.store("amplitude", min(max(self.get("amplitude", *numbers), low), high), *numbers)
        if self.get("coupled") and name in ("coupled", "run_mode", "input"):
            for key in ("run_mode", "input"):
                for channel in self.channels:
                    self.store(key, self.get(key, *(numbers or (1,))), channel)
        if name in ("amplitude", "offset", "path"):
            self.disturb(*numbers)
        if name in ("path", "bits", "run_mode", "input", "mode", "clock", "synchronized"):
            self._stop()

    def touch(self, kind: str, name: str, *, deleted: bool = False) -> None:
        self.disturb(*self._playing)
        for channel, asset in list(self._assets.items()):
            used = asset[:2] == (kind, name)
            if (asset.kind, kind) == ("SEQ", "WAV"):
                used = any(row.waveforms.get(asset.track) == name for row in self.sequences[asset.name].rows)
            if used:
                self._stop()
            if used and deleted:
                del self._assets[channel]
                self.store("on", False, channel)

    def _steps(self, channel: int, asset: Asset) -> list[Step]:
        top = 2 ** (self.get("bits", channel) - 1) - 1
        rows = self._rows(channel, asset)
        segments = {}
        for name in {row.waveforms.get(asset.track, "") for row in rows}:
            if len(self.waveforms.get(name, ())) < MIN_LENGTH:
                raise ScpiError(-221, f"a waveform is missing, or has fewer than {MIN_LENGTH} points")
            segments[name] = Segment(np.rint(self.waveforms[name].astype(float) * top) / top)

        def target(word: str, index: int) -> int:
            named = {"NEXT": index + 1, "FIRS": 0, "LAST": len(rows) - 1, "END": len(rows)}
            return named[word] if word in named else int(word) - 1

        return [
            Step(
                segments[row.waveforms[asset.track]],
                then=target(row.goto, index),
                repeats=row.repeats,
                wait=None if row.wait == "OFF" else row.wait,
                jump=None if row.jump_input == "OFF" else row.jump_input,
                jump_to=target(row.jump, index),
            )
            for index, row in enumerate(rows)
        ]

    def _rows(self, channel: int, asset: Asset) -> list[SequenceRow]:
        """A lone waveform plays like a sequence of one step."""
        if asset.kind == "SEQ":
            return self.sequences[asset.name].rows
        mode = self.get("run_mode", channel)
        wait = "OFF" if mode == "CONT" else self.get("input", channel)
        return [SequenceRow({1: asset.name}, wait, math.inf if mode in ("CONT", "TCON") else 1, "FIRS")]

    @command("AWGControl:RUN[:IMMediate]")
    def _run(self) -> None:
        if not self._assets:
            raise ScpiError(-221, "nothing is assigned to a channel")
        if not self._playing and not self.clock.pending("start"):
            self.start(self._begin)

    def _begin(self) -> None:
        self._playing = {ch: Sequencer(self._steps(ch, asset)) for ch, asset in self._assets.items()}
        for channel in self._playing:
            self._note_untriggered(channel)

    def _note_untriggered(self, channel: int) -> None:
        self.note_played(channel, self._played(channel))
        if self._playing[channel].race("ITR"):
            self.note_played(channel, self._played(channel))

    @command("[SOURce@]:JUMP:FORCe")
    def _force_jump(self, channel: int, target: Argument) -> None:
        if channel not in self._playing or self._assets[channel].kind != "SEQ":
            raise ScpiError(-221, "no sequence is playing")
        sequencer = self._playing[channel]
        length = len(sequencer.steps)
        places = {"FIRS": 0, "CURR": sequencer.rest.place, "LAST": length - 1, "END": length}
        word = scpi.keyword(target, "FIRSt|CURRent|LAST|END")
        self.cut_short(channel)
        sequencer.force(places[word] if word else scpi.as_integer(target, 1, length) - 1)
        self._note_untriggered(channel)

    @command("AWGControl:STOP[:IMMediate]")
    def _stop(self) -> None:
        self.clock.cancel("start")
        for channel in self._playing:
            self.cut_short(channel)
        self._playing = {}

    def status(self, name: str, channel: int) -> int | str:
        if name == "run state":
            waiting = (s.rest.phase == "waiting" and not self.is_moving(c) for c, s in self._playing.items())
            return 0 if not self._playing else 1 if any(waiting) else 2
        if channel not in self._playing:
            return "0"
        if self.is_moving(channel):
            return str(self._started_from[channel] + 1)
        rest = self._playing[channel].rest
        return "END" if rest.phase == "ended" else str(rest.place + 1)

    @command("AWGControl:RSTate?")
    def _run_state(self) -> int:
        return self.reported("run state")

    @command("[SOURce@]:SCSTep?")
    def _current_step(self, channel: int) -> str:
        return scpi.quoted(self.reported("step", channel))

    @command("TRIGger[:IMMediate]")
    def _force_trigger(self, source: Argument = "ATR") -> None:
        self.trigger("EXT1" if scpi.as_choice(source, "ATRigger|BTRigger") == "ATR" else "EXT2")

    def _assign(self, channel: int, asset: Asset) -> None:
        self._steps(channel, asset)
        self._stop()
        self._assets[channel] = asset
        if self.get("recommended"):  # the asset brings the levels that it was made with
            self.store("amplitude", 0.5, channel)
            self.store("offset", 0.0, channel)

    @command("[SOURce@]:CASSet:WAVeform", "[SOURce@]:WAVeform")
    def _assign_waveform(self, channel: int, name: Argument) -> None:
        self.waveform(name)
        self._assign(channel, Asset("WAV", scpi.as_string(name)))

    @command("[SOURce@]:CASSet:SEQuence")
    def _assign_sequence(self, channel: int, name: Argument, track: Argument) -> None:
        number = scpi.as_integer(track, 1, self.table(name).tracks)
        self._assign(channel, Asset("SEQ", scpi.as_string(name), number))

    @command("[SOURce@]:CASSet:CLEar")
    def _unassign(self, channel: int) -> None:
        if self._assets.pop(channel, None):
            self._stop()

    @command("[SOURce@]:CASSet?", "[SOURce@]:WAVeform?")
    def _asset(self, channel: int) -> str:
        kind, name, track = self._assets.get(channel, Asset("NONE", ""))
        return scpi.quoted(f"{name},{track}" if kind == "SEQ" else name)

    @command("[SOURce@]:CASSet:TYPE?")
    def _asset_type(self, channel: int) -> str:
        return self._assets[channel].kind if channel in self._assets else "NONE"

    @command("CLOCk:SRATe", "[SOURce]:FREQuency")
    def _set_rate(self, rate: Argument) -> None:
        old, self._rate = self._rate, scpi.as_number(rate, _MIN_RATE, self.build.max_rate)
        if self._rate != old:
            self._stop()

    @command("CLOCk:SRATe?", "[SOURce]:FREQuency?")
    def _sample_rate(self, limit: Argument = "") -> float:
        return scpi.queried(limit, self._rate, _MIN_RATE, self.build.max_rate)
