"""Loads and arms an AWG5200."""

from __future__ import annotations

import time

from hardware.drivers.driver import Status
from hardware.drivers.scpi import Settings
from hardware.drivers.tektronix import store
from hardware.drivers.tektronix.model import (
    TOP_CODE,
    WITHOUT_DC_OPTION,
    load_gain,
    output_path,
    trigger_settings,
)
from hardware.drivers.tektronix.sequence import OWN_NAME, build_sequence, parking_step, part_at, sequence_name
from hardware.drivers.tektronix.sequencer import STOPPED, Awg5200Sequencer
from hardware.playlist import Playlist

# In time-outs. At 5 s, half again the 0.16 s a step and the 0.64 s a megabyte that a lab has seen.
WORK_A_STEP = 0.05
WORK_A_MEGABYTE = 0.2


class Awg5200Driver(Awg5200Sequencer):
    makers = ("TEKTRONIX",)

    @property
    def trigger_input(self) -> str:
        """Software uses input B, so that a cable left on input A starts nothing."""
        return "ATR" if self.instrument.trigger == "external" else "BTR"

    def inspect(self, playlist: Playlist) -> Status:
        asked, parts = time.monotonic(), len(playlist.parts)
        self._check_lengths(playlist)
        self._check_options(playlist)
        stopped = self.run_state() == STOPPED
        if not self._holds(playlist, stopped):
            stop = "It is stopped now, and stays so" if stopped else "The whole instrument stops"
            return Status(
                effect=f"{stop} while the new sequence is put in place. Its outputs are switched off, then "
                "at 0 V, and go to the first level on arming. A trapped ion will probably be lost."
            )
        if stopped:
            effect = "It is stopped, and its outputs go to the first level on arming."
            return Status(effect=effect, identical=True, next_part=0)
        steps = self.steps()
        if min(steps) <= parts and not playlist.loops:
            steps = self.resting_steps(sequence_name(playlist, self.trigger_input), asked)
        in_step = len(set(steps)) == 1 and 0 not in steps
        return Status(
            effect="Its outputs step straight to the first level.",
            identical=True,
            armed=max(steps) <= parts and not self.differences(self._listening()),
            next_part=part_at(max(steps), parts) if in_step else parts,
        )

    def stage(self, playlist: Playlist) -> None:
        self._expect_work(playlist)
        assigned = {match[0] for asset in self.assets().values() if (match := OWN_NAME.match(asset))}
        if sequence_name(playlist, self.trigger_input) not in assigned:
            store.delete_unused(self, assigned)
            store.upload(self, build_sequence(playlist, self.trigger_input))

    def load(self, playlist: Playlist) -> None:
        name = sequence_name(playlist, self.trigger_input)
        stale = [n for n, asset in self.assets().items() if asset == name]
        self.stop()
        if stale:  # it is under our name, yet did not pass for identical
            self.send(*(f"SOUR{n}:CASS:CLE" for n in stale), slow=True)
            self.stage(playlist)
        for settings in (*self._settings(playlist), self._listening()):
            self.ensure(settings, slow=True)
        self.send(*(f'SOUR{n}:CASS:SEQ "{name}",{m}' for m, n in enumerate(self.numbers, 1)), slow=True)
        self.verify(self._loaded(playlist))

    def rewind(self, playlist: Playlist) -> None:
        if self.run_state() != STOPPED:
            self.jump(parking_step(0, len(playlist.parts)))
        self.restore_thresholds()

    def arm(self, playlist: Playlist) -> None:
        self._expect_work(playlist)
        self.verify(self._loaded(playlist))
        parts, stopped = len(playlist.parts), self.run_state() == STOPPED
        # A change of slope or level can itself make an edge, so nothing may wait for one meanwhile.
        if not stopped and min(self.steps()) <= parts:
            self.park(sequence_name(playlist, self.trigger_input))
            if min(self.steps()) <= parts:
                raise self.failure("it is still playing, or its channels are out of step. Load it again.")
        self.ensure(self._listening())
        if stopped:
            self.start()
        else:
            self.jump(part_at(self.steps()[0], parts) + 1)
        # An output can go off with no error.
        self.verify(self._outputs_on())

    def trigger(self) -> None:
        self.send(f"TRIG:IMM {self.trigger_input}")

    def _expect_work(self, playlist: Playlist) -> None:
        samples = sum(self.model.played_lengths(self.instrument, playlist)) * len(self.numbers)
        self.work = WORK_A_STEP * (2 * len(playlist.parts) + 1) + WORK_A_MEGABYTE * 4e-6 * samples

    def _holds(self, playlist: Playlist, stopped: bool) -> bool:
        return (
            not self.differences(self._loaded(playlist))
            and (stopped or not self.differences(self._outputs_on()))
            and store.first_difference(self, build_sequence(playlist, self.trigger_input)) is None
        )

    def _listening(self) -> Settings:
        return {f"TRIG:{key} {self.trigger_input}": v for key, v in trigger_settings(self.instrument).items()}

    def _outputs_on(self) -> Settings:
        return self.all_set("OUTP{}", "ON") | {"OUTP:OFF": "OFF"}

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
            paths[f"OUTP{n}:SVAL:ANAL:STAT"] = "ZERO"
            levels[f"SOUR{n}:SKEW"] = 0.0
            levels[f"SOUR{n}:VOLT"] = 2 * TOP_CODE * lv.step / gain
            levels[f"SOUR{n}:VOLT:OFFS"] = lv.offset / gain
        return [
            {"INST:MODE": "AWG", "INST:COUP:SOUR": "NONE", "TRIG:SOUR": "EXT"},
            {"SYNC:ENAB": "OFF", "AWGC:ARS": "OFF", "CLOC:JITT": "OFF"},
            {"CLOC:SOUR": "INT" if self.instrument.clock == "internal" else "EFIX"},
            paths,
            {"CLOC:SRAT": playlist.sample_rate},
            levels,
        ]

    def _check_lengths(self, playlist: Playlist) -> None:
        least, most, unit = self.ask_numbers("WLIS:WAV:LMIN?", "WLIS:WAV:LMAX?", "WLIS:WAV:GRAN?")
        for length in self.model.played_lengths(self.instrument, playlist):
            if not least <= length <= most or length % max(unit, 1):
                raise self.failure(
                    f"it takes waveforms of {least:.0f} to {most:.0f} samples in multiples of {unit:.0f}, "
                    f"not {length}. Change the protocol's length or the sample rate."
                )

    def _check_options(self, playlist: Playlist) -> None:
        if not self.has_option("SEQ"):
            raise self.failure(
                "it lacks the sequencing option (SEQ), and so cannot hold a last level. Use another unit."
            )
        if output_path(self.instrument) == "DCHV" and not self.has_option("HV"):
            raise self.failure(
                "it lacks the high-voltage option (HV) that the path DCHV needs. Give it `path: DCHB`, "
                "and build again."
            )
        largest = 2 * TOP_CODE * max(lv.step for lv in playlist.levels) / load_gain(self.instrument)
        needs_option = output_path(self.instrument) == "DCHB" and largest > WITHOUT_DC_OPTION + 1e-6
        if needs_option and not self.has_option("DC"):
            raise self.failure(
                f"the program needs {largest:.4g} Vpp, and without the DC option its path gives "
                f"{WITHOUT_DC_OPTION} Vpp. Give it `max_amplitude: {WITHOUT_DC_OPTION} V`, and build again."
            )
