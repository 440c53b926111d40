"""Loads, arms and disarms a QDAC-II."""

from __future__ import annotations

import time

import numpy as np

from hardware.arrays import Array
from hardware.drivers.driver import Status
from hardware.drivers.qdac.model import RANGES, TOP_CODE, Qdac2, trigger_input
from hardware.drivers.scpi import ScpiDriver
from hardware.link import Link
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument, Rig

MAX_SLEW = 2e7
FEWEST_DIGITS = 4


class Qdac2Driver(ScpiDriver):
    """Each channel's DC generator plays a list, and stays where the list ends."""

    batch = 1
    makers = ("QDEVIL", "QUANTUM MACHINES")
    product = "QDAC-II"

    def __init__(self, model: Qdac2, link: Link, rig: Rig, instrument: Instrument) -> None:
        super().__init__(link, rig, instrument)
        self.source = f"EXT{trigger_input(instrument)}" if instrument.trigger == "external" else "BUS"
        followers = [u for u in rig.instruments if u.model.lower() == model.name and u.clock == "external"]
        self.leads = bool(followers) and instrument.clock == "internal"
        self._rearms = False

    def inspect(self, playlist: Playlist) -> Status:
        self._check_limits(playlist)
        effect = "Its outputs step straight to the first level."
        if self.differences(self._ranges(playlist)):
            effect = "Its outputs go to the first level, by way of 0 V where the range has to change."
        effect += " Whether writing a list disturbs an output is not known."
        if len(playlist.parts) > 1:
            effect += " It stores one part at a time, and only a Python session's trigger() loads the next."
        places = self._places(playlist)
        if not places:
            return Status(effect=effect)
        # It cannot say whether a single shot is armed, so that is armed again, which moves no output.
        armed = _loops(playlist) and not self.differences(self._listening(self.source, loops=True))
        return Status(
            effect=effect, identical=True, armed=armed, next_part=places[0] if len(places) == 1 else None
        )

    def stage(self, playlist: Playlist) -> None:
        if self.leads:
            self.send("SYST:CLOC:SEND ON")

    def load(self, playlist: Playlist) -> None:
        self.send(*self.each("SOUR{}:ALL:ABOR"))  # the other generators would add to the list
        self.ensure(self._playback(playlist))
        ranges = self._ranges(playlist)
        for number, levels, first in zip(self.numbers, playlist.levels, playlist.volts(0)[0], strict=True):
            if self.differences(wanted := {f"SOUR{number}:RANG": ranges[f"SOUR{number}:RANG"]}):
                # A change of range would multiply any other level by five, or divide it.
                self._move(number, 0.0, levels)
                self.ensure(wanted)
            self._move(number, first, levels)
        self.apply(self.all_set("SOUR{}:VOLT:MODE", "LIST"))
        self._write_part(playlist, 0)
        if self.instrument.clock == "external" or self.leads:
            self.send("SYST:CLOC:SYNC", *["OUTP:SYNC:SIGN"] * self.leads)
        if 0 not in self._places(playlist):
            raise self.failure("it does not read back as it was loaded. Check that nothing else controls it.")

    def arm(self, playlist: Playlist) -> None:
        self.verify(self._loaded(playlist))
        self._rearms = _loops(playlist)
        self._listen_to(self.source, self._rearms)

    def trigger(self) -> None:
        if self.source == "BUS":
            self.send("*TRG")
            return
        self._listen_to("BUS", loops=False)
        self.send("*TRG")
        self._finish()
        if self._rearms:
            self._listen_to(self.source, loops=True)

    def advance(self, playlist: Playlist, part: int) -> None:
        if len(playlist.parts) == 1:
            return
        self._finish()
        if not self._is_at(playlist, playlist.volts(part)[0]):
            raise self.failure(
                "it has not reached the end of the part just triggered. Load the program again."
            )
        self._write_part(playlist, part)
        self.send(*self.each("SOUR{}:DC:INIT"))

    def disarm(self) -> str:
        self.discard_errors()
        deaf = self._listening("HOLD", loops=False)
        self.apply(deaf)
        self._finish()
        self.send(*self.each("SOUR{}:DC:ABOR"))
        self.verify(deaf)
        return "holding its level"

    def _listen_to(self, source: str, loops: bool) -> None:
        self.send(*self.each("SOUR{}:DC:ABOR"))
        self.apply(self._listening(source, loops=False))
        # Checked before it is started, since with the wrong source it would play at once.
        self.verify(self._listening(source, loops=False))
        self.send(*self.each("SOUR{}:DC:INIT:CONT ON" if loops else "SOUR{}:DC:INIT"))
        self.verify(self._listening(source, loops))

    def _finish(self) -> None:
        """Gives a list under way the time to end, since an abort would freeze it in the middle."""
        due = time.monotonic() + self.link.timeout / 2
        while max(self.ask_numbers(*self.each("SOUR{}:LIST:NCL?"))) > 0 and time.monotonic() < due:
            time.sleep(0.005)

    def _move(self, number: int, volts: float, levels: Levels) -> None:
        """Never returns to fixed mode, which might first bring back an older level."""
        source = f"SOUR{number}"
        if not self.differences({f"{source}:VOLT:MODE": "FIX"}):
            self.send(f"{source}:VOLT {volts:.9g}")
        elif not _same(self.ask(f"{source}:VOLT?"), np.array([volts]), levels):
            self.ensure({f"{source}:VOLT:MODE": "LIST"})
            self._write_list(number, np.full(2, volts), levels)
            self.send(f"{source}:DC:TRIG:SOUR IMM", f"{source}:DC:INIT")
            self._finish()
            self.send(f"{source}:DC:TRIG:SOUR HOLD")
            self.verify({f"{source}:DC:TRIG:SOUR": "HOLD"})
        if not _same(self.ask(f"{source}:VOLT?"), np.array([volts]), levels):
            raise self.failure(f"channel {number} did not go to {volts:.7g} V. Check what else controls it.")

    def _write_part(self, playlist: Playlist, part: int) -> None:
        for number, levels, volts in zip(self.numbers, playlist.levels, playlist.volts(part).T, strict=True):
            self._write_list(number, volts, levels)

    def _write_list(self, number: int, volts: Array, levels: Levels) -> None:
        self.send_block(f"SOUR{number}:LIST:VOLT ", volts.astype("<f4"))
        if not _same(self._read_list(number), volts, levels):
            raise self.failure(
                f"the list of channel {number} reads back different from what was sent. "
                "Check the link and try again."
            )

    def _read_list(self, number: int) -> list[str]:
        return self.link.query(f"SOUR{number}:LIST:VOLT?", slow=True).split(",")

    def _places(self, playlist: Playlist) -> list[int]:
        """The parts that may come next, to judge by its lists and levels. Another program has none."""
        if self.differences(self._loaded(playlist)):
            return []
        if not set(self.ask_numbers(*self.each("SOUR{}:LIST:POIN?"))) <= set(map(len, playlist.parts)):
            return []
        lists = [self._read_list(number) for number in self.numbers]
        count, places = len(playlist.parts), []
        for part in range(count):
            volts = playlist.volts(part)
            if all(map(_same, lists, volts.T, playlist.levels)):
                if self._is_at(playlist, volts[0]):
                    places.append(part)
                elif part == count - 1 and not playlist.repeats and self._is_at(playlist, volts[-1]):
                    places.append(count)
        return places

    def _is_at(self, playlist: Playlist, volts: Array) -> bool:
        replies = self.ask(*self.each("SOUR{}:VOLT?"))
        return all(map(_same, ([reply] for reply in replies), volts[:, None], playlist.levels))

    def _check_limits(self, playlist: Playlist) -> None:
        """Each channel's calibration leaves it a range of its own."""
        codes = np.concatenate(playlist.parts)
        for number, levels, column in zip(self.numbers, playlist.levels, codes.T, strict=True):
            name = _range_name(levels)
            low, high = self.ask_numbers(f"SOUR{number}:RANG:{name}:MIN?", f"SOUR{number}:RANG:{name}:MAX?")
            least, most = levels.volts([column.min(), column.max()])
            if least < low - levels.step / 2 or most > high + levels.step / 2:
                raise self.failure(
                    f"channel {number} reaches {low:.7g} V to {high:.7g} V, and the program needs "
                    f"{least:.7g} V to {most:.7g} V. Give its lines narrower `limits`."
                )

    def _loaded(self, playlist: Playlist) -> dict[str, float | str]:
        return self._playback(playlist) | self._ranges(playlist) | self.all_set("SOUR{}:VOLT:MODE", "LIST")

    def _ranges(self, playlist: Playlist) -> dict[str, float | str]:
        return {f"SOUR{n}:RANG": _range_name(lv) for n, lv in zip(self.numbers, playlist.levels, strict=True)}

    def _playback(self, playlist: Playlist) -> dict[str, float | str]:
        settings: dict[str, float | str] = {"SYST:CLOC:SOUR": self.instrument.clock[:3].upper()}
        for header, value in (
            ("FILT", "HIGH"),
            ("VOLT:SLEW", MAX_SLEW),
            ("DC:DEL", 0.0),
            ("LIST:DWEL", round(1e6 / playlist.sample_rate) / 1e6),
            ("LIST:TMOD", "AUTO"),
            ("LIST:DIR", "UP"),
            ("LIST:COUN", 1),
        ):
            settings |= self.all_set(f"SOUR{{}}:{header}", value)
        return settings

    def _listening(self, source: str, loops: bool) -> dict[str, float | str]:
        continuous = self.all_set("SOUR{}:DC:INIT:CONT", "ON" if loops else "OFF")
        return self.all_set("SOUR{}:DC:TRIG:SOUR", source) | continuous


def _loops(playlist: Playlist) -> bool:
    """Whether one list serves every trigger. Otherwise a stray trigger must find nothing armed."""
    return playlist.repeats and len(playlist.parts) == 1


def _range_name(levels: Levels) -> str:
    return min(RANGES, key=lambda name: abs(RANGES[name] - levels.step * TOP_CODE))


def _same(replies: list[str], volts: Array, levels: Levels) -> bool:
    """Whether they are the same codes, as far as the digits of the replies can tell."""
    try:
        found = np.array(replies, dtype=float)
    except ValueError:
        return False
    if found.shape != volts.shape:
        return False
    digits = max(len(r.upper().partition("E")[0].strip().replace(".", "").lstrip("+-0")) for r in replies)
    decade = np.floor(np.log10(np.maximum(np.abs(volts), levels.step)))
    rounding = 0.5 * 10 ** (decade + 1 - max(digits, FEWEST_DIGITS))
    return bool(np.all(np.abs(found - volts) <= 0.4 * levels.step + rounding))
