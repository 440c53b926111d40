"""Loads, arms and disarms a QDAC-II."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np

from hardware.arrays import Array
from hardware.drivers.driver import Status
from hardware.drivers.qdac.model import NAMES, RANGES, TOP_CODE, Qdac2, trigger_input
from hardware.drivers.qdac.readback import ADJACENT, NEAREST, same_codes
from hardware.drivers.scpi import LONGEST_WAIT, ScpiDriver
from hardware.link import Link
from hardware.playlist import Levels, Playlist
from hardware.rig import Instrument, Rig

MAX_SLEW = 2e7
# Each channel's other generators, which add to its DC generator.
OTHERS = ("SINE", "SQU", "TRI", "AWG")
# In s: ten time constants of the DC filter, whose output trails the level that is reported.
DC_FILTER_SETTLING = 0.16


class Qdac2Driver(ScpiDriver):
    """Each channel's DC generator plays a list, and stays where the list ends."""

    batch = 1
    makers = ("QDEVIL", "QUANTUM MACHINES")
    product = "QDAC-II"

    def __init__(self, model: Qdac2, link: Link, rig: Rig, instrument: Instrument) -> None:
        super().__init__(link, rig, instrument)
        self.source = f"EXT{trigger_input(instrument)}" if instrument.trigger == "external" else "BUS"
        followers = [u for u in rig.instruments if u.model.lower() in NAMES and u.clock == "external"]
        self.leads = bool(followers) and instrument.clock == "internal"
        self._rearms = False
        self._deaf_since = self._longest_part = 0.0

    def is_product(self, name: str) -> bool:
        return name.lower().replace(" ", "-") in NAMES

    def inspect(self, playlist: Playlist) -> Status:
        asked, self._longest_part = time.monotonic(), max(map(len, playlist.parts)) / playlist.sample_rate
        self._check_limits(playlist)
        effect = "Its outputs step straight to the first level."
        if self.differences(self._output_stages(playlist)):
            effect = "Its outputs go to the first level, by way of 0 V where a range or filter has to change."
        effect += " Whether writing a list disturbs an output is not known."
        if len(playlist.parts) > 1:
            effect += " It stores one part at a time, and only a Python session's trigger() loads the next."
        places = self._places(playlist)
        if places and not playlist.loops:  # it may have played since the level that it reports
            self.outwait(asked)
            places = self._places(playlist)
        if not places:
            return Status(effect=effect)
        # It cannot say whether a single shot is armed, so that is armed again, which moves no output.
        armed = playlist.loops and not self.differences(self._listening(self.source, loops=True))
        return Status(
            effect=effect, identical=True, armed=armed, next_part=places[0] if len(places) == 1 else None
        )

    def stage(self, playlist: Playlist) -> None:
        if self.leads:
            self.send("SYST:CLOC:SEND ON")

    def load(self, playlist: Playlist) -> None:
        self.send(*self.each("SOUR{}:ALL:ABOR"))
        self.ensure(self._playback(playlist))
        self._set_output_stages(playlist)
        for number, levels, first in zip(self.numbers, playlist.levels, playlist.volts(0)[0], strict=True):
            self._move(number, first, levels)
        self._await_rest()
        self.ensure(self.all_set("SOUR{}:VOLT:MODE", "LIST"))
        self._write_part(playlist, 0)
        if self.instrument.clock == "external" or self.leads:
            self.send("SYST:CLOC:SYNC", *["OUTP:SYNC:SIGN"] * self.leads)
        if not self.poll(lambda: 0 in self._places(playlist), 0.0):
            raise self.failure("it does not read back as it was loaded. Check that nothing else controls it.")

    def arm(self, playlist: Playlist) -> None:
        self.verify(self._loaded(playlist))
        is_single_shot = len(playlist.parts) == 1 and not playlist.repeats
        if is_single_shot and not self.poll(lambda: self._is_at(playlist, playlist.volts(0)[0]), 0.0):
            raise self.failure("it has played its only shot, and would jump back. Load the program again.")
        self._rearms = playlist.loops
        self._listen_to(self.source, self._rearms)

    def trigger(self) -> None:
        if self.source == "BUS":
            self.send("*TRG")
            return
        self._listen_to("BUS", loops=False)
        self.send("*TRG")
        self._await_rest()
        if self._rearms:
            self._listen_to(self.source, loops=True)

    def advance(self, playlist: Playlist, part: int) -> None:
        if len(playlist.parts) == 1:
            return
        self._await_rest()
        if not self.poll(lambda: self._is_at(playlist, playlist.volts(part)[0]), 0.0):
            raise self.failure(
                "it has not reached the end of the part just triggered. Load the program again."
            )
        self._write_part(playlist, part)
        self.send(*self.each("SOUR{}:DC:INIT"))

    def disarm(self) -> str:
        self.halt()
        self.discard_errors()
        self.verify(self._deaf())
        self._deaf_since = time.monotonic()
        if not self._finish(LONGEST_WAIT):
            return "still playing a list, whose last level it will hold"
        self.send(*self.each("SOUR{}:ALL:ABOR"))
        self.verify(self._deaf() | self._others_idle())
        return "holding its level"

    def halt(self) -> None:
        self.impose(self._deaf())

    def _listen_to(self, source: str, loops: bool) -> None:
        # Deaf first, so that no trigger can start a list between the wait and the abort.
        self.ensure(self._listening("HOLD", loops=False))
        self._await_rest()
        self.send(*self.each("SOUR{}:DC:ABOR"))
        # Checked before it is started, since with the wrong source it would play at once.
        self.ensure(self._listening(source, loops=False))
        self.send(*self.each("SOUR{}:DC:INIT:CONT ON" if loops else "SOUR{}:DC:INIT"))
        self.verify(self._listening(source, loops))

    def _finish(self, patience: float) -> bool:
        """Lets a list under way end, since an abort would freeze it in the middle. False if it goes on."""
        since = time.monotonic()
        if self.lag:
            points, dwells, counts, delays = (
                np.array(self.ask_numbers(*self.each(f"SOUR{{}}:{key}?")))
                for key in ("LIST:POIN", "LIST:DWEL", "LIST:COUN", "DC:DEL")
            )
            self.outwait(since, float(np.max(delays + points * dwells * np.maximum(counts, 1))))
        return self.poll(lambda: max(self.ask_numbers(*self.each("SOUR{}:LIST:NCL?"))) <= 0, patience)

    def _await_rest(self) -> None:
        if not self._finish(self._longest_part + self.link.timeout):
            raise self.failure("it is still playing a list. Try again when that has ended.")

    def _set_output_stages(self, playlist: Playlist) -> None:
        """At 0 V, since a new range scales any other level by five, and a new filter makes it glitch."""
        wanted = self._output_stages(playlist)
        if not (wrong := self.differences(wanted)):
            return
        for number, levels in zip(self.numbers, playlist.levels, strict=True):
            if any(header.startswith(f"SOUR{number}:") for header in wrong):
                self._move(number, 0.0, replace(levels, step=RANGES["HIGH"] / TOP_CODE))
        if "DC" in map(str.upper, wrong.values()) and not self.link.simulated:
            time.sleep(DC_FILTER_SETTLING)
        self.ensure(wanted)

    def _move(self, number: int, volts: float, levels: Levels) -> None:
        """Never returns to fixed mode, which might first bring back an older level."""
        source, target = f"SOUR{number}", np.array([volts])

        def is_there(steps: float = ADJACENT) -> bool:
            return same_codes(self.ask(f"{source}:VOLT?"), target, levels, steps)

        if not self.differences({f"{source}:VOLT:MODE": "FIX"}):
            self.send(f"{source}:VOLT {volts:.9g}")
        else:
            # If its list ends elsewhere, it may have played since the level that it reports.
            if (
                self.lag
                and is_there()
                and not same_codes(self._read_list(number)[-1:], target, levels, NEAREST)
            ):
                self.outwait(self._deaf_since)
            if is_there(NEAREST):
                return
            self.ensure({f"{source}:VOLT:MODE": "LIST"})
            self._write_list(number, np.full(2, volts), levels)
            self.send(f"{source}:DC:TRIG:SOUR IMM", f"{source}:DC:INIT")
        if not self.poll(is_there, self.link.timeout / 2):
            raise self.failure(f"channel {number} did not go to {volts:.7g} V. Check what else controls it.")
        self.ensure({f"{source}:DC:TRIG:SOUR": "HOLD"})

    def _write_part(self, playlist: Playlist, part: int) -> None:
        for number, levels, volts in zip(self.numbers, playlist.levels, playlist.volts(part).T, strict=True):
            self._write_list(number, volts, levels)

    def _write_list(self, number: int, volts: Array, levels: Levels) -> None:
        self.send_block(f"SOUR{number}:LIST:VOLT ", volts.astype("<f4"))
        if not same_codes(self._read_list(number), volts, levels, NEAREST):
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
            if all(map(partial(same_codes, steps=NEAREST), lists, volts.T, playlist.levels)):
                if self._is_at(playlist, volts[0]):
                    places.append(part)
                elif part == count - 1 and not playlist.repeats and self._is_at(playlist, volts[-1]):
                    places.append(count)
        return places

    def _is_at(self, playlist: Playlist, volts: Array) -> bool:
        replies = self.ask(*self.each("SOUR{}:VOLT?"))
        return all(map(same_codes, ([reply] for reply in replies), volts[:, None], playlist.levels))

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
        settings = (
            self._playback(playlist)
            | self._output_stages(playlist)
            | self.all_set("SOUR{}:VOLT:MODE", "LIST")
        )
        return settings | self._others("TRIG:SOUR", "HOLD") | self._others_idle()

    def _others(self, header: str, value: float | str) -> dict[str, float | str]:
        return {f"SOUR{n}:{generator}:{header}": value for n in self.numbers for generator in OTHERS}

    def _others_idle(self) -> dict[str, float | str]:
        return self._others("NCL", 0)

    def _deaf(self) -> dict[str, float | str]:
        return self._listening("HOLD", loops=False) | self._others("TRIG:SOUR", "HOLD")

    def _output_stages(self, playlist: Playlist) -> dict[str, float | str]:
        ranges = {
            f"SOUR{n}:RANG": _range_name(lv) for n, lv in zip(self.numbers, playlist.levels, strict=True)
        }
        return self.all_set("SOUR{}:FILT", "HIGH") | ranges

    def _playback(self, playlist: Playlist) -> dict[str, float | str]:
        settings: dict[str, float | str] = {"SYST:CLOC:SOUR": self.instrument.clock[:3].upper()}
        # A current measurement may have left the 200 nA range, which is thought to limit the drive too.
        settings |= self.all_set("SENS{}:RANG", "HIGH")
        for header, value in (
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


def _range_name(levels: Levels) -> str:
    return min(RANGES, key=lambda name: abs(RANGES[name] - levels.step * TOP_CODE))
