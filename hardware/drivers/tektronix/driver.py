"""Loads, arms and disarms an AWG5200."""

from __future__ import annotations

import re
import time

from hardware.drivers.driver import Status
from hardware.drivers.scpi import ScpiDriver, Settings
from hardware.drivers.tektronix import store
from hardware.drivers.tektronix.model import TOP_CODE, Awg5200, load_gain, output_path
from hardware.drivers.tektronix.sequence import OWN_NAME, build_sequence, parking_step, part_at, sequence_name
from hardware.errors import InstrumentError
from hardware.link import Link
from hardware.playlist import Playlist
from hardware.rig import Instrument, Rig

STOPPED, WAITING, RUNNING = 0, 1, 2


class Awg5200Driver(ScpiDriver):
    makers = ("TEKTRONIX",)

    def __init__(self, model: Awg5200, link: Link, rig: Rig, instrument: Instrument) -> None:
        super().__init__(link, rig, instrument)
        self.model, self.product = model, model.product
        # Software uses input B, so that a cable left on input A starts nothing.
        self.trigger_input = "ATR" if instrument.trigger == "external" else "BTR"

    def inspect(self, playlist: Playlist) -> Status:
        self._check_lengths(playlist)
        state = self._run_state()
        if not self._holds(playlist):
            stop = "It is stopped now, and stays so" if state == STOPPED else "The whole instrument stops"
            return Status(
                effect=f"{stop} while the new sequence is put in place. Its outputs are switched off, then "
                "at 0 V, and go to the first level on arming. A trapped ion will probably be lost."
            )
        if state == STOPPED:
            effect = "It is stopped, and its outputs go to the first level on arming."
            return Status(effect=effect, identical=True, next_part=0)
        parts, steps = len(playlist.parts), set(self._steps())
        in_step = len(steps) == 1 and 0 not in steps
        return Status(
            effect="Its outputs step straight to the first level.",
            identical=True,
            armed=max(steps) <= parts,
            next_part=part_at(max(steps), parts) if in_step else parts,
        )

    def stage(self, playlist: Playlist) -> None:
        assigned = self._assigned()
        if sequence_name(playlist, self.trigger_input) not in assigned:
            store.delete_unused(self, assigned)
            store.upload(self, build_sequence(playlist, self.trigger_input))

    def load(self, playlist: Playlist) -> None:
        name = sequence_name(playlist, self.trigger_input)
        stale = [n for n, asset in self._assets().items() if asset == name]
        self._stop()
        if stale:  # it is under our name, yet did not pass for identical
            self.send(*(f"SOUR{n}:CASS:CLE" for n in stale), slow=True)
            self.stage(playlist)
        for settings in self._settings(playlist):
            self.apply(settings, slow=True)
        self.send(*(f'SOUR{n}:CASS:SEQ "{name}",{m}' for m, n in enumerate(self.numbers, 1)), slow=True)
        self.verify(self._loaded(playlist))

    def rewind(self, playlist: Playlist) -> None:
        if self._run_state() != STOPPED:
            self._jump(parking_step(0, len(playlist.parts)))

    def arm(self, playlist: Playlist) -> None:
        self.verify(self._loaded(playlist))
        if self._run_state() == STOPPED:
            self.apply(self._outputs("ON"), slow=True)
            self.send("AWGC:RUN", slow=True)
            self._await_step(1)
        else:
            self._jump(part_at(self._steps()[0], len(playlist.parts)) + 1)
        # An output can fail to come on with no error.
        self.verify(self._outputs("ON"))

    def trigger(self) -> None:
        self.send(f"TRIG:IMM {self.trigger_input}")

    def disarm(self) -> str:
        self.discard_errors()
        state = self._run_state()
        if state == STOPPED:
            return "stopped, with its outputs off or at 0 V"
        names = {asset for n, asset in self._assets().items() if n in self.numbers}
        own = len(names) == 1 and OWN_NAME.fullmatch(min(names))
        try:
            if own and self._park(min(names), state):
                return "holding its level"
        except InstrumentError:
            if self.link.broken:
                raise
            self.discard_errors()
        if not own and state == RUNNING:
            return "still playing the waveform that another program started"
        self._stop()
        return "stopped, with its outputs off"

    def _park(self, name: str, state: int) -> bool:
        """Jumps to the endless step at the present level. Stopping would drop the outputs to 0 V."""
        parts = int(self.ask_numbers(f'SLIS:SEQ:LENG? "{name}"')[0]) // 2
        steps = self._steps()
        if state == RUNNING and 1 <= steps[0] <= parts:
            (waveform,) = self.ask(f'SLIS:SEQ:STEP{steps[0]}:TASS1? "{name}"')
            length, rate = self.ask_numbers(f'WLIS:WAV:LENG? "{waveform}"', "CLOC:SRAT?")
            time.sleep(min(length / rate, self.link.timeout))  # a part under way plays to its end
            steps = self._steps()
        if min(steps) > parts:
            return True
        if len(set(steps)) > 1 or steps[0] < 1:
            return False
        self._force(parking_step(steps[0] - 1, parts))
        return self._reaches(parking_step(steps[0] - 1, parts))

    def _stop(self) -> None:
        self.apply(self._outputs("OFF"), slow=True)
        self.send("AWGC:STOP", slow=True)
        self.verify({"AWGC:RST": STOPPED})

    def _jump(self, step: int) -> None:
        self._force(step)
        self._await_step(step)

    def _force(self, step: int) -> None:
        self.send(*(f"SOUR{n}:JUMP:FORC {step}" for n in self.numbers), slow=True)

    def _await_step(self, step: int) -> None:
        if not self._reaches(step):
            raise self.failure(
                f"it is not at step {step} of its sequence. Keep triggers off until arming is done."
            )

    def _reaches(self, step: int) -> bool:
        due = time.monotonic() + self.link.timeout / 2
        while self._run_state() == STOPPED or set(self._steps()) != {step}:
            if time.monotonic() > due:
                return False
            time.sleep(0.02)
        return True

    def _holds(self, playlist: Playlist) -> bool:
        return (
            not self.differences(self._loaded(playlist))
            and (self._run_state() == STOPPED or not self.differences(self._outputs("ON")))
            and store.first_difference(self, build_sequence(playlist, self.trigger_input)) is None
        )

    def _loaded(self, playlist: Playlist) -> Settings:
        name = sequence_name(playlist, self.trigger_input)
        settings = {key: value for group in self._settings(playlist) for key, value in group.items()}
        return settings | {f"SOUR{n}:CASS": f"{name},{m}" for m, n in enumerate(self.numbers, 1)}

    def _settings(self, playlist: Playlist) -> list[Settings]:
        """In groups, since a change in one can alter the limits or the values of the next."""
        gain = load_gain(self.instrument)
        paths: dict[str, float | str] = {}
        levels: dict[str, float | str] = {}
        for n, lv in zip(self.numbers, playlist.levels, strict=True):
            paths |= {f"OUTP{n}:PATH": output_path(self.instrument), f"SOUR{n}:DAC:RES": 16}
            paths |= {f"SOUR{n}:DMOD": "NRZ", f"SOUR{n}:DDR": "OFF", f"OUTP{n}:WVAL:ANAL:STAT": "FIRS"}
            levels[f"SOUR{n}:SKEW"] = 0.0
            levels[f"SOUR{n}:VOLT"] = 2 * TOP_CODE * lv.step / gain
            levels[f"SOUR{n}:VOLT:OFFS"] = lv.offset / gain
        return [
            {"INST:MODE": "AWG", "INST:COUP:SOUR": "NONE", "TRIG:SOUR": "EXT"},
            {"CLOC:SOUR": "INT" if self.instrument.clock == "internal" else "EFIX"},
            paths,
            {"CLOC:SRAT": playlist.sample_rate},
            levels,
        ]

    def _outputs(self, state: str) -> Settings:
        outputs = self.all_set("OUTP{}", state)
        return outputs | {"OUTP:OFF": "OFF"} if state == "ON" else outputs

    def _check_lengths(self, playlist: Playlist) -> None:
        least, most, unit = self.ask_numbers("WLIS:WAV:LMIN?", "WLIS:WAV:LMAX?", "WLIS:WAV:GRAN?")
        for length in self.model.played_lengths(self.instrument, playlist):
            if not least <= length <= most or length % max(unit, 1):
                raise self.failure(
                    f"it takes waveforms of {least:.0f} to {most:.0f} samples in multiples of {unit:.0f}, "
                    f"not {length}. Change the protocol's length or the sample rate."
                )

    def _run_state(self) -> int:
        return int(self.ask_numbers("AWGC:RST?")[0])

    def _steps(self) -> list[int]:
        """Each channel's step, or 0 where it names none."""
        found = [re.search(r"\d+$", reply) for reply in self.ask(*self.each("SOUR{}:SCST?"))]
        return [int(match[0]) if match else 0 for match in found]

    def _assets(self) -> dict[int, str]:
        """What each channel plays, ours or not."""
        numbers = range(1, self.model.channel_count(self.instrument) + 1)
        replies = self.ask(*(f"SOUR{n}:CASS?" for n in numbers))
        return {n: reply.split(",")[0] for n, reply in zip(numbers, replies, strict=True)}

    def _assigned(self) -> set[str]:
        return {own[0] for asset in self._assets().values() if (own := OWN_NAME.match(asset))}
