"""Loads, arms and disarms a Trueform generator."""

from __future__ import annotations

from hardware.drivers.driver import Status
from hardware.drivers.keysight import amplitude, store
from hardware.drivers.keysight.model import TOP_WORD, Trueform, load_gain, load_setting, peak_setting
from hardware.drivers.keysight.sequence import TrueformSequence, build_sequence, sequence_name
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
    "TRIG{}:SLOP": "POS",
    "TRIG{}:DEL": 0.0,
    "INIT{}:CONT": "ON",
}
USB_HANG_BYTES = 2**20


class TrueformDriver(ScpiDriver):
    """A channel that listens to the bus ignores its trigger input, yet keeps its level and its place."""

    makers = ("KEYSIGHT", "AGILENT")

    def __init__(self, model: Trueform, link: Link, rig: Rig, instrument: Instrument) -> None:
        super().__init__(link, rig, instrument)
        self.model, self.product = model, model.product
        self.source = "EXT" if instrument.trigger == "external" else "BUS"

    def inspect(self, playlist: Playlist) -> Status:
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
        if not self._holds(playlist):
            return Status(effect=effect)
        return Status(
            effect=effect,
            identical=True,
            armed=not self.differences(self.all_set("TRIG{}:SOUR", self.source)),
            next_part=0 if playlist.repeats and len(playlist.parts) == 1 else None,
        )

    def load(self, playlist: Playlist) -> None:
        for settings in (self.all_set("OUTP{}", "OFF"), self.all_set("TRIG{}:SOUR", "BUS"), self._plain()):
            self.ensure(settings)
        for number in self.numbers:
            amplitude.make_small(self, number)
        scaling = amplitude.find_scaling(self, self.numbers[0], self.model.series)
        for number, levels, sequence in self._channels(playlist):
            store.replace_all(self, number, sequence, self.model.series)
            # Selecting a waveform can bring its own rate and levels, so these come after.
            self.apply(self._timing(number, playlist.sample_rate))
            choices, offset = self._amplitudes(levels, sequence), levels.offset / load_gain(self.instrument)
            at_limit = abs(offset) + choices["range"] / 2 > (1 - PRECISION) * peak_setting(self.instrument)
            amplitude.set_amplitude(self, number, choices[scaling], at_limit=at_limit)
            self.apply({f"SOUR{number}:VOLT:OFFS": offset})
            self.verify({f"SOUR{number}:VOLT": choices[scaling]})
        self.verify(self._loaded(playlist) | self.all_set("TRIG{}:SOUR", "BUS"))
        self.ensure(self.all_set("OUTP{}", "ON"))

    def arm(self, playlist: Playlist) -> None:
        self.verify(self._loaded(playlist) | self.all_set("OUTP{}", "ON"))
        self._listen_to(self.source)

    def trigger(self) -> None:
        # Only the bus reaches both channels at one instant.
        self._listen_to("BUS")
        self.send("*TRG")
        self._listen_to(self.source)

    def disarm(self) -> str:
        self.discard_errors()
        self._listen_to("BUS")
        off = len(self.differences(self.all_set("OUTP{}", "ON")))
        if not off:
            return "with its outputs on and as they were"
        return "with its outputs off" if off == len(self.numbers) else "with one output off"

    def _listen_to(self, source: str) -> None:
        self.ensure(self.all_set("TRIG{}:SOUR", source))

    def _holds(self, playlist: Playlist) -> bool:
        if self.differences(self._loaded(playlist) | self.all_set("OUTP{}", "ON")):
            return False
        # With any other source it has been triggering itself.
        if not all(reply in ("EXT", "BUS") for reply in self.ask(*self.each("TRIG{}:SOUR?"))):
            return False
        for number, levels, sequence in self._channels(playlist):
            (reply,) = self.ask(f"SOUR{number}:VOLT?")
            if not any(agrees(reply, value) for value in self._amplitudes(levels, sequence).values()):
                return False
            if store.first_difference(self, number, sequence, self.model.series) is not None:
                return False
        return True

    def _channels(self, playlist: Playlist) -> list[tuple[int, Levels, TrueformSequence]]:
        label, series = fingerprint(playlist), self.model.series
        return [
            (
                number,
                levels,
                build_sequence(label, (p[:, k] for p in playlist.parts), playlist.repeats, series),
            )
            for k, (number, levels) in enumerate(zip(self.numbers, playlist.levels, strict=True))
        ]

    def _amplitudes(self, levels: Levels, sequence: TrueformSequence) -> dict[amplitude.Scaling, float]:
        whole = 2 * TOP_WORD * levels.step / self.model.series.words_per_code / load_gain(self.instrument)
        return {"range": whole, "span": whole * sequence.span}

    def _loaded(self, playlist: Playlist) -> dict[str, float | str]:
        """Every setting but the amplitude, the trigger source and the output switch."""
        settings = self._plain() | self.all_set("SOUR{}:FUNC", "ARB")
        settings |= self.all_set("SOUR{}:FUNC:ARB", sequence_name(fingerprint(playlist)))
        for number, levels in zip(self.numbers, playlist.levels, strict=True):
            settings |= self._timing(number, playlist.sample_rate)
            settings[f"SOUR{number}:VOLT:OFFS"] = levels.offset / load_gain(self.instrument)
        if self.instrument.clock == "external":
            settings["ROSC:SOUR:CURR"] = "EXT"
        return settings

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
        return settings | {"FORM:BORD": "SWAP", "ROSC:SOUR": self.instrument.clock[:3].upper()}

    def _timing(self, number: int, sample_rate: float) -> Settings:
        arb = f"SOUR{number}:FUNC:ARB"
        # The filter limits the rate, so the order depends on which way they go.
        if sample_rate <= self.model.series.max_unfiltered_rate:
            return {f"{arb}:ADV": "SRAT", f"{arb}:SRAT": sample_rate, f"{arb}:FILT": "OFF"}
        return {f"{arb}:ADV": "SRAT", f"{arb}:FILT": "NORM", f"{arb}:SRAT": sample_rate}
