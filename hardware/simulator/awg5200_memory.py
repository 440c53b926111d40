"""The waveform list and the sequence list of a Tektronix AWG5200."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hardware.simulator import scpi
from hardware.simulator.common import Ieee488Unit
from hardware.simulator.dialect import command, constant
from hardware.simulator.faults import Schedule
from hardware.simulator.outputs import Build
from hardware.simulator.scpi import Argument, ScpiError

MIN_LENGTH = 2400
MAX_STEPS = 16383
MAX_TRACKS = 8
MAX_REPEATS = 1 << 20
INPUTS = "ATRigger|BTRigger|ITRigger"

_MAX_NAMES = 16384
_MAX_NAME_LENGTH = 256
_MAX_TOTAL_STEPS = 1 << 18
_STEP = "SLISt:SEQuence:STEP#"


@dataclass
class SequenceRow:
    """One step of a sequence, with a waveform for each track. Targets are keywords or step numbers."""

    waveforms: dict[int, str] = field(default_factory=dict)
    wait: str = "OFF"
    repeats: float = 1
    goto: str = "NEXT"
    jump_input: str = "OFF"
    jump: str = "NEXT"


@dataclass
class SequenceTable:
    rows: list[SequenceRow]
    tracks: int
    jump_timing: str = "END"


def _field_commands(
    mnemonic: str, attribute: str, choices: str, numbered: bool = False
) -> tuple[object, ...]:
    """The command and the query for one field of a step."""

    @command(f"{_STEP}:{mnemonic}")
    def write(unit: Awg5200Memory, step: int, name: Argument, value: Argument) -> None:
        if numbered and not scpi.keyword(value, choices):
            word = str(scpi.as_integer(value, 1, len(unit.table(name).rows)))
        else:
            word = scpi.as_choice(value, choices)
        setattr(unit.edited_row(step, name), attribute, word)

    @command(f"{_STEP}:{mnemonic}?")
    def read(unit: Awg5200Memory, step: int, name: Argument) -> str:
        return getattr(unit.row(step, name), attribute)

    return write, read


class Awg5200Memory(Ieee488Unit):
    def __init__(self, build: Build, faults: Schedule) -> None:
        self.waveforms: dict[str, NDArray[np.float32]] = {}
        self.sequences: dict[str, SequenceTable] = {}
        super().__init__(build, faults)

    @abstractmethod
    def touch(self, kind: str, name: str, *, deleted: bool = False) -> None:
        """A waveform (WAV) or a sequence (SEQ) is about to change, and may be in use."""

    def waveform(self, name: Argument) -> NDArray[np.float32]:
        if (samples := self.waveforms.get(scpi.as_string(name))) is None:
            raise ScpiError(-224, "no such waveform")
        return samples

    def table(self, name: Argument) -> SequenceTable:
        if (table := self.sequences.get(scpi.as_string(name))) is None:
            raise ScpiError(-224, "no such sequence")
        return table

    def row(self, step: int, name: Argument, track: int = 1) -> SequenceRow:
        table = self.table(name)
        if step > len(table.rows) or track > table.tracks:
            raise ScpiError(-114)
        return table.rows[step - 1]

    def edited_row(self, step: int, name: Argument, track: int = 1) -> SequenceRow:
        row = self.row(step, name, track)
        self.touch("SEQ", scpi.as_string(name))
        return row

    def _claim(self, argument: Argument, taken: Iterable[str]) -> str | None:
        """The name for something new, or None if the old owner of the name silently stays."""
        name = scpi.as_string(argument)
        if not 0 < len(name) <= _MAX_NAME_LENGTH:
            raise ScpiError(-224, "the name is empty or too long")
        if name not in taken or self.readings["name_reuse"] == "replace":
            return name
        if self.readings["name_reuse"] == "refuse":
            raise ScpiError(-293)
        return None

    @command("WLISt:WAVeform:NEW")
    def _new_waveform(self, name: Argument, size: Argument, form: Argument = "REAL") -> None:
        scpi.as_choice(form, "REAL")
        points = scpi.as_integer(size, 1, 2_000_000_000)
        if key := self._claim(name, self.waveforms):
            free = self.build.memory - sum(map(len, self.waveforms.values()))
            self.allocate(points, free if len(self.waveforms) < _MAX_NAMES else 0)
            self.touch("WAV", key)
            self.waveforms[key] = np.zeros(points, "<f4")

    @command("WLISt:WAVeform:DATA")
    def _write_samples(self, name: Argument, first: Argument, *others: Argument) -> None:
        *place, block = first, *others
        if len(place) > 2:
            raise ScpiError(-108)
        window = self._window(name, *place)
        samples = scpi.as_block(block, "<f4").view(np.float32)
        if len(samples) > len(window):
            raise ScpiError(-223)
        if len(place) == 2 and len(samples) < len(window):
            raise ScpiError(-161, "the block is shorter than the stated size")
        if len(samples) and not -1 <= samples.min() <= samples.max() <= 1:
            raise ScpiError(-222)
        self.touch("WAV", scpi.as_string(name))
        window[: len(samples)] = samples

    @command("WLISt:WAVeform:DATA?")
    def _read_samples(self, name: Argument, start: Argument = "0", size: Argument = "MAX") -> bytes:
        return self._window(name, start, size).tobytes()

    def _window(self, name: Argument, start: Argument = "0", size: Argument = "MAX") -> NDArray[np.float32]:
        samples = self.waveform(name)
        rest = samples[scpi.as_integer(start, 0, len(samples) - 1) :]
        return rest[: scpi.as_integer(size, 1, len(rest))]

    @command("WLISt:WAVeform:DELete")
    def _delete_waveform(self, name: Argument) -> None:
        if not scpi.keyword(name, "ALL"):
            self.waveform(name)
        for key in list(self.waveforms) if scpi.keyword(name, "ALL") else [scpi.as_string(name)]:
            self.touch("WAV", key, deleted=True)
            del self.waveforms[key]
        for row in (row for table in self.sequences.values() for row in table.rows):
            row.waveforms = {track: key for track, key in row.waveforms.items() if key in self.waveforms}

    @command("WLISt:WAVeform:LENGth?")
    def _waveform_length(self, name: Argument) -> int:
        return len(self.waveform(name))

    @command("WLISt:WAVeform:TYPE?", "WLISt:WAVeform:SFORmat?")
    def _waveform_type(self, name: Argument) -> str:
        self.waveform(name)
        return "REAL"

    @command("WLISt:WAVeform:LMAXimum?")
    def _longest(self) -> int:
        return self.build.memory

    @command("WLISt:SIZE?")
    def _waveform_count(self) -> int:
        return len(self.waveforms)

    @command("WLISt:LIST?")
    def _waveform_names(self) -> str:
        return scpi.quoted(",".join(self.waveforms))

    @command("WLISt:NAME?", "WLISt:LAST?")
    def _waveform_name(self, index: Argument = "MAX") -> str:
        return _name_at(index, list(self.waveforms))

    @command("SLISt:SEQuence:NEW")
    def _new_sequence(self, name: Argument, steps: Argument, tracks: Argument = "1") -> None:
        if not self.build.has("SEQ"):
            raise ScpiError(-241, "sequencing is not installed")
        length, width = scpi.as_integer(steps, 1, MAX_STEPS), scpi.as_integer(tracks, 1, MAX_TRACKS)
        if key := self._claim(name, self.sequences):
            self.allocate(length, _MAX_TOTAL_STEPS - sum(len(t.rows) for t in self.sequences.values()))
            self.touch("SEQ", key, deleted=True)
            self.sequences[key] = SequenceTable([SequenceRow() for _ in range(length)], width)

    @command("SLISt:SEQuence:DELete")
    def _delete_sequence(self, name: Argument) -> None:
        if not scpi.keyword(name, "ALL"):
            self.table(name)
        for key in list(self.sequences) if scpi.keyword(name, "ALL") else [scpi.as_string(name)]:
            self.touch("SEQ", key, deleted=True)
            del self.sequences[key]

    @command("SLISt:SIZE?")
    def _sequence_count(self) -> int:
        return len(self.sequences)

    @command("SLISt:NAME?")
    def _sequence_name(self, index: Argument) -> str:
        return _name_at(index, list(self.sequences))

    @command("SLISt:SEQuence:LENGth?")
    def _sequence_length(self, name: Argument) -> int:
        return len(self.table(name).rows)

    @command("SLISt:SEQuence:TRACk?")
    def _track_count(self, name: Argument) -> int:
        return self.table(name).tracks

    @command("SLISt:SEQuence:EVENt:JTIMing")
    def _set_jump_timing(self, name: Argument, timing: Argument) -> None:
        self.table(name).jump_timing = scpi.as_choice(timing, "END|IMMediate")

    @command("SLISt:SEQuence:EVENt:JTIMing?")
    def _jump_timing(self, name: Argument) -> str:
        return self.table(name).jump_timing

    @command(f"{_STEP}:TASSet#:WAVeform")
    def _set_step_waveform(self, step: int, track: int, name: Argument, waveform: Argument) -> None:
        self.waveform(waveform)
        self.edited_row(step, name, track).waveforms[track] = scpi.as_string(waveform)

    @command(f"{_STEP}:TASSet#?")
    def _step_waveform(self, step: int, track: int, name: Argument) -> str:
        return scpi.quoted(self.row(step, name, track).waveforms.get(track, ""))

    @command(f"{_STEP}:TASSet#:TYPE?")
    def _step_asset_type(self, step: int, track: int, name: Argument) -> str:
        return "WAV" if track in self.row(step, name, track).waveforms else "NONE"

    @command(f"{_STEP}:RCOunt")
    def _set_repeats(self, step: int, name: Argument, count: Argument) -> None:
        word = scpi.keyword(count, "ONCE|INFinite")
        repeats = {"ONCE": 1, "INF": math.inf}[word] if word else scpi.as_integer(count, 1, MAX_REPEATS)
        self.edited_row(step, name).repeats = repeats

    @command(f"{_STEP}:RCOunt?")
    def _repeats(self, step: int, name: Argument) -> str:
        repeats = self.row(step, name).repeats
        return {1: "ONCE", math.inf: "INF"}.get(repeats, str(repeats))

    _set_wait, _wait_input = _field_commands("WINPut", "wait", INPUTS + "|OFF")
    _set_jump_input, _jump_input = _field_commands("EJINput", "jump_input", INPUTS + "|OFF")
    _set_goto, _goto = _field_commands("GOTO", "goto", "NEXT|FIRSt|LAST|END", numbered=True)
    _set_jump, _jump = _field_commands("EJUMp", "jump", "NEXT|FIRSt|LAST|END", numbered=True)

    _shortest = constant("WLISt:WAVeform:LMINimum?", MIN_LENGTH)
    _granularity = constant("WLISt:WAVeform:GRANularity?", 1)
    _most_tracks = constant("SLISt:SEQuence:TRACk:MAX?", MAX_TRACKS)
    _most_steps = constant("SLISt:SEQuence:STEP:MAX?", MAX_STEPS)
    _most_repeats = constant("SLISt:SEQuence:STEP:RCOunt:MAX?", MAX_REPEATS)


def _name_at(index: Argument, names: list[str]) -> str:
    return scpi.quoted(names[scpi.as_integer(index, 1, len(names)) - 1])
