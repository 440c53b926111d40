"""Loads, arms and disarms a Trueform generator."""

from __future__ import annotations

import time

from hardware.drivers.driver import Status
from hardware.drivers.keysight import amplitude, store
from hardware.drivers.keysight.model import (
    NEED_ARB_OPTION,
    TOP_WORD,
    Trueform,
    bursts,
    edge,
    load_gain,
    load_setting,
    peak_setting,
)
from hardware.drivers.keysight.sequence import TrueformSequence, build_burst, build_sequence
from hardware.drivers.scpi import PRECISION, ScpiDriver, Settings, agrees
from hardware.link import Link
from hardware.playlist import Levels, Playlist, fingerprint
from hardware.rig import Instrument, Rig

MODULATIONS = ("BURS", "SWE", "AM", "FM", "PM", "PWM", "FSK", "BPSK", "SUM")
PLAIN: Settings = {
    **{f"SOUR{{}}:{modulation}:STAT": "OFF" for modulation in MODULATIONS},
    "SOUR{}:FREQ:MODE": "CW",
    "SOUR{}:VOLT:UNIT": "VPP",
    "OUTP{}:POL": "NORM",
    "OUTP{}:MODE": "NORM",
    "SOUR{}:VOLT:RANG:AUTO": "ON",
    "TRIG{}:DEL": 0.0,
    "INIT{}:CONT": "ON",
}
# The state comes last, as the vendor's guide asks.
BURST: Settings = {"MODE": "TRIG", "NCYC": 1, "PHAS": 0, "STAT": "ON"}
LOGIC_THRESHOLD = 1.65
USB_HANG_BYTES = 2**20


class TrueformDriver(ScpiDriver):
    """A channel that listens to the bus ignores its trigger input, yet keeps its level and its place."""

    makers = ("KEYSIGHT", "AGILENT")

    def __init__(self, model: Trueform, link: Link, rig: Rig, instrument: Instrument) -> None:
        super().__init__(link, rig, instrument)
        self.model, self.product = model, model.product
        self.source = "EXT" if instrument.trigger == "external" else "BUS"
        self._has_level = False
        self._switching_on = False
        self._longest_part = 0.0

    def inspect(self, playlist: Playlist) -> Status:
        self._longest_part = max(self.model.played_lengths(self.instrument, playlist)) / playlist.sample_rate
        self._check_abilities()
        if self.differences(self.all_set("SOUR{}:VOLT:LIM:STAT", "OFF")):
            raise self.failure(
                "its voltage limits are on. They would clip the waveform and lock the load setting. "
                "Turn them off, and put the limits on the rig's lines."
            )
        effect = (
            "Its outputs are switched off while their waveform memory is erased and filled, and come back on "
            "at the first level. A trapped ion will probably be lost."
        )
        if self.link.address.upper().startswith("USB") and 2 * max(map(len, playlist.parts)) > USB_HANG_BYTES:
            effect += " Blocks over 1 MiB have been seen to hang on USB, so prefer LAN."
        if playlist.loops and not bursts(self.instrument):
            effect += " With `playback: burst`, a plain burst would play this, which is better documented."
        if not self._holds(playlist):
            return Status(effect=effect)
        return Status(
            effect=effect,
            identical=True,
            armed=not self.differences(self.all_set("TRIG{}:SOUR", self.source)),
            next_part=0 if playlist.loops else None,
        )

    def load(self, playlist: Playlist) -> None:
        self.ensure(self.all_set("OUTP{}", "OFF"), slow=True)
        self.ensure(self._deaf())
        self.ensure(self._clock(), slow=True)
        self.ensure(self._plain())
        for number in self.numbers:
            amplitude.make_small(self, number)
        # That a lone waveform's amplitude follows its span is documented.
        scaling: amplitude.Scaling = "span"
        if not bursts(self.instrument):
            scaling = amplitude.find_scaling(self, self.numbers[0], self.model.series)
        for number, levels, sequence in self._channels(playlist):
            store.replace_all(self, number, sequence, self.model.series)
            # Selecting a waveform can bring its own rate and levels, so these come after.
            self.apply(self._timing(number, playlist.sample_rate))
            self._set_levels(number, levels, sequence, scaling)
            self.apply(self._burst(number, sequence), slow=True)
        self.verify(self._locked(), self.link.timeout)
        self.verify(self._loaded(playlist) | self._deaf())
        self._switching_on = True
        self.ensure(self.all_set("OUTP{}", "ON"), slow=True)
        self._switching_on = False

    def arm(self, playlist: Playlist) -> None:
        self.verify(self._loaded(playlist) | self.all_set("OUTP{}", "ON"))
        self._listen_to(self.source)

    def trigger(self) -> None:
        # Only the bus reaches both channels at one instant.
        self._listen_to("BUS")
        self.send("*TRG")
        if self.source != "BUS":
            time.sleep(self._longest_part)  # a change of source is not known to leave a part alone
            self._listen_to(self.source)

    def disarm(self) -> str:
        self.halt()
        self.complete()
        self.discard_errors()
        self.verify(self._deaf() | self.all_set("OUTP{}", "OFF") if self._switching_on else self._deaf())
        self._switching_on = False
        off = len(self.differences(self.all_set("OUTP{}", "ON")))
        if not off:
            return "with its outputs on and as they were"
        return "with its outputs off" if off == len(self.numbers) else "with one output off"

    def halt(self) -> None:
        self.impose(self._deaf())
        if self._switching_on:  # they may be about to come on, though it says that they are off
            self.impose(self.all_set("OUTP{}", "OFF"))

    def _deaf(self) -> dict[str, float | str]:
        """Trigger-out goes off first, or the connector would drive the line that other units listen to."""
        return {"OUTP:TRIG": "OFF", **self.all_set("TRIG{}:SOUR", "BUS")}

    def _listen_to(self, source: str) -> None:
        self.ensure(self.all_set("TRIG{}:SOUR", source))

    def _check_abilities(self) -> None:
        if self.product in NEED_ARB_OPTION and not self.has_option("ARB"):
            raise self.failure("it lacks the ARB option, and so plays no waveform of ours. Use another unit.")
        # A unit with a fixed threshold leaves the second query unanswered.
        self._has_level = ";" in self.link.query("*OPC?;:TRIG1:LEV?")
        self.discard_errors()
        if not self._has_level and edge(self.instrument).level is not None:
            raise self.failure("its trigger input has a fixed logic threshold. Remove its `trigger_level`.")

    def _set_levels(
        self, number: int, levels: Levels, sequence: TrueformSequence, scaling: amplitude.Scaling
    ) -> None:
        choices, offset = self._amplitudes(levels, sequence), levels.offset / load_gain(self.instrument)
        at_limit = abs(offset) + choices["range"] / 2 > (1 - PRECISION) * peak_setting(self.instrument)
        amplitude.set_amplitude(self, number, choices[scaling], at_limit=at_limit)
        self.apply({f"SOUR{number}:VOLT:OFFS": offset})
        self.verify({f"SOUR{number}:VOLT": choices[scaling], f"SOUR{number}:VOLT:OFFS": offset})
        extremes = (offset + word * choices["range"] / (2 * TOP_WORD) for word in sequence.extremes)
        amplitude.check_extremes(self, number, *extremes)

    def _holds(self, playlist: Playlist) -> bool:
        if self.differences(self._loaded(playlist) | self.all_set("OUTP{}", "ON")):
            return False
        # With any other source it has been triggering itself.
        if not all(reply in ("EXT", "BUS") for reply in self.ask(*self.each("TRIG{}:SOUR?"))):
            return False
        for number, levels, sequence in self._channels(playlist):
            (reply,) = self.ask(f"SOUR{number}:VOLT?")
            choices = self._amplitudes(levels, sequence)
            if not (agrees(reply, choices["span"]) or (sequence.text and agrees(reply, choices["range"]))):
                return False
            if store.first_difference(self, number, sequence, self.model.series) is not None:
                return False
        return True

    def _channels(self, playlist: Playlist) -> list[tuple[int, Levels, TrueformSequence]]:
        label, series = fingerprint(playlist), self.model.series

        def build(k: int) -> TrueformSequence:
            if bursts(self.instrument):
                return build_burst(label, playlist.parts[0][:, k], series)
            return build_sequence(label, (part[:, k] for part in playlist.parts), playlist.repeats, series)

        return list(zip(self.numbers, playlist.levels, map(build, range(len(self.numbers))), strict=True))

    def _amplitudes(self, levels: Levels, sequence: TrueformSequence) -> dict[amplitude.Scaling, float]:
        whole = 2 * TOP_WORD * levels.step / self.model.series.words_per_code / load_gain(self.instrument)
        return {"range": whole, "span": whole * sequence.span}

    def _loaded(self, playlist: Playlist) -> dict[str, float | str]:
        """Every setting but the amplitude, the trigger source and the output switch."""
        settings = self._plain() | self._clock() | self._locked() | self.all_set("SOUR{}:FUNC", "ARB")
        for number, levels, sequence in self._channels(playlist):
            settings |= self._timing(number, playlist.sample_rate)
            settings |= {f"SOUR{number}:FUNC:ARB": sequence.name, **self._burst(number, sequence)}
            settings[f"SOUR{number}:VOLT:OFFS"] = levels.offset / load_gain(self.instrument)
        return settings

    def _burst(self, number: int, sequence: TrueformSequence) -> Settings:
        return {} if sequence.text else {f"SOUR{number}:BURS:{key}": value for key, value in BURST.items()}

    def _clock(self) -> dict[str, float | str]:
        return {"ROSC:SOUR:AUTO": "OFF", "ROSC:SOUR": self.instrument.clock[:3].upper()}

    def _locked(self) -> dict[str, float | str]:
        return {"ROSC:SOUR:CURR": "EXT"} if self.instrument.clock == "external" else {}

    def _plain(self) -> dict[str, float | str]:
        """Turns off all that an earlier user may have left to alter a waveform."""
        settings: dict[str, float | str] = {}
        if self.model.channel_count(self.instrument) == 2:
            for key in ("TRAC", "VOLT:COUP", "RATE:COUP", "FREQ:COUP"):
                settings |= {f"SOUR1:{key}": "OFF", f"SOUR2:{key}": "OFF"}
            settings |= self.all_set("SOUR{}:COMB:FEED", "NONE")
        for header, value in PLAIN.items():
            settings |= self.all_set(header, value)
        settings |= self.all_set("OUTP{}:LOAD", load_setting(self.instrument))
        trigger = edge(self.instrument)
        settings |= self.all_set("TRIG{}:SLOP", trigger.slope)
        if self._has_level:  # the input switches at half the level of the trigger output
            settings |= self.all_set("TRIG{}:LEV", 2 * (trigger.level or LOGIC_THRESHOLD))
        return settings | {"FORM:BORD": "SWAP", "OUTP:TRIG": "OFF"}

    def _timing(self, number: int, sample_rate: float) -> Settings:
        arb = f"SOUR{number}:FUNC:ARB"
        # The filter limits the rate, so the order depends on which way they go.
        if sample_rate <= self.model.series.max_unfiltered_rate:
            return {f"{arb}:ADV": "SRAT", f"{arb}:SRAT": sample_rate, f"{arb}:FILT": "OFF"}
        return {f"{arb}:ADV": "SRAT", f"{arb}:FILT": "NORM", f"{arb}:SRAT": sample_rate}
