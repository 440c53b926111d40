"""The habits that all SCPI drivers share: check the identity, read the error queue, read settings back."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Mapping

import numpy as np

from hardware.drivers.driver import Driver
from hardware.drivers.model import status_lag
from hardware.errors import InstrumentError
from hardware.link import Link, abbreviated
from hardware.rig import Instrument, Rig

# Headers and their values, in the order of setting. A value is a number, or a word in its short form.
# A header may name its subject after a space, as in "TRIG:LEV ATR".
Settings = Mapping[str, float | str]

MAX_STALE_ERRORS = 200
SCPI_INFINITY = 9.9e37
# As an error of amplitude, a thirtieth of a 16-bit step at full scale.
PRECISION = 1e-6
POLL_INTERVAL = 0.01
# How long (s) disarming waits for a part under way. A longer one is left to end by itself.
LONGEST_WAIT = 60.0


class ScpiDriver(Driver):
    # How many commands may share a message.
    batch = 16
    # Words in the maker's name, and the product, as `*IDN?` gives them in capitals.
    makers: tuple[str, ...]
    product: str

    def __init__(self, link: Link, rig: Rig, instrument: Instrument) -> None:
        self.link = link
        link.speaks_scpi = True
        self.instrument = instrument
        self.lag = 0.0 if link.simulated else status_lag(instrument)
        # The further time-outs that a slow command may take, for the program in hand.
        self.work = 0.0
        self.numbers = tuple(c.number for c in rig.channels if c.instrument == instrument.name)

    def identify(self) -> None:
        """Only the exact product will do, since a near relative may read the same command differently."""
        identity = self.link.query("*IDN?")
        maker, _, rest = identity.upper().partition(",")
        if not any(name in maker for name in self.makers) or not self.is_product(rest.split(",")[0].strip()):
            raise self.failure(
                f"the rig says {self.instrument.model}, but the instrument says "
                f"'{abbreviated(identity, 80)}'. Correct its `model` or `address`."
            )
        self.discard_errors()

    def is_product(self, name: str) -> bool:
        return name == self.product

    def has_option(self, option: str) -> bool:
        """By substring, as Tektronix's own library tests, since a name may carry a prefix."""
        return option in self.ask("*OPT?")[0].upper()

    def discard_errors(self) -> None:
        """Empties the queue, so that older errors are not blamed on what comes next."""
        for _ in range(MAX_STALE_ERRORS):
            if self._next_error() is None:
                return
        raise self.failure("its error queue never empties. Clear it on the instrument.")

    def send(self, *commands: str, slow: bool = False) -> None:
        """Sends commands and checks that they were accepted. `slow` ones are waited for.

        They go one at a time, since *OPC? may wait only for the first of several.
        """
        batch = 1 if slow else self.batch
        for start in range(0, len(commands), batch):
            message = ";:".join(commands[start : start + batch])
            self.link.write(message)
            if slow:
                self.complete()
            self._check(message)

    def complete(self) -> None:
        self.link.query("*OPC?", slow=True, work=self.work)

    def impose(self, settings: Settings) -> None:
        """Writes them whatever the unit reports. Each has its own message, so an error skips no other."""
        for header, value in settings.items():
            self.link.write(_command(header, value))

    def poll(self, holds: Callable[[], bool], patience: float) -> bool:
        """Whether it comes true within `patience` (s), and the time that a status may lag."""
        due = time.monotonic() + patience + self.lag
        while True:
            last = time.monotonic() > due
            if holds():
                return True
            if last:
                return False
            time.sleep(POLL_INTERVAL)

    def outwait(self, since: float, duration: float = math.inf) -> None:
        """Until the status tells of the time `since`, or a part of that `duration` (s) is surely over."""
        time.sleep(max(since + min(self.lag, 1.01 * duration) - time.monotonic(), 0.0))

    def send_block(self, command: str, data: bytes | np.ndarray) -> None:
        self.link.write_block(command, data)
        self._check(f"{command}<block>")

    def ask(self, *queries: str) -> list[str]:
        """The replies, without their quotes."""
        replies = []
        for start in range(0, len(queries), self.batch):
            group = queries[start : start + self.batch]
            reply = self.link.query(";:".join(group))
            # A semicolon inside quotes belongs to a name.
            fields = re.findall(r'((?:"[^"]*"|[^;])*);', reply + ";") if len(group) > 1 else [reply]
            if len(fields) != len(group):
                self._check(";:".join(group))
                raise self._nonsense(group[0], reply)
            replies += [field.strip().replace('"', "") for field in fields]
        return replies

    def ask_numbers(self, *queries: str) -> list[float]:
        return [self.number(query, reply) for query, reply in zip(queries, self.ask(*queries), strict=True)]

    def number(self, query: str, reply: str) -> float:
        value = _as_number(reply)
        if not math.isfinite(value):
            raise self._nonsense(query, reply)
        return value

    def differences(self, settings: Settings) -> dict[str, str]:
        """The settings that are not as wanted, with what the instrument has instead."""
        replies = self.ask(*map(_query, settings))
        return {
            header: reply
            for (header, wanted), reply in zip(settings.items(), replies, strict=True)
            if not agrees(reply, wanted)
        }

    def apply(self, settings: Settings, *, slow: bool = False) -> None:
        """Changes only what differs, since even a needless write may click a relay. `verify` afterwards."""
        self.send(*(_command(key, settings[key]) for key in self.differences(settings)), slow=slow)

    def verify(self, settings: Settings, patience: float = 0.0) -> None:
        """A relay or a clock takes time, so it keeps asking for as long as the differences get fewer."""
        wrong = self.differences(settings)

        def fewer() -> bool:
            nonlocal wrong
            earlier, wrong = wrong, self.differences(settings)
            return len(wrong) < len(earlier) or not wrong

        for _ in settings:
            if not wrong or not self.poll(fewer, patience):
                break
        for header, reply in wrong.items():
            raise self.failure(
                f"{header} reads back as '{abbreviated(reply, 60)}', not {_spelt(settings[header])}. "
                "Check that the instrument offers this setting, and that nothing else controls it."
            )

    def each(self, template: str) -> list[str]:
        """The command for each channel in use, with its number in place of the braces."""
        return [template.format(number) for number in self.numbers]

    def all_set(self, template: str, value: float | str) -> dict[str, float | str]:
        return dict.fromkeys(self.each(template), value)

    def ensure(self, settings: Settings, *, slow: bool = False) -> None:
        self.apply(settings, slow=slow)
        self.verify(settings)

    def failure(self, cause: str) -> InstrumentError:
        return InstrumentError(f"{self.instrument.name}: {cause}")

    def _check(self, message: str) -> None:
        if (error := self._next_error()) is not None:
            raise self.failure(
                f"it answered {abbreviated(message, 120)} with the error {abbreviated(error, 200)}. "
                "Check its free memory, its options and its firmware."
            )

    def _next_error(self) -> str | None:
        reply = self.link.query("SYST:ERR?")
        code = re.match(r"([+-]?\d+)\s*,", reply)
        if code is None:
            raise self._nonsense("SYST:ERR?", reply)
        return reply if int(code[1]) else None

    def _nonsense(self, query: str, reply: str) -> InstrumentError:
        self.link.broken = True  # replies may be out of step with queries
        return self.failure(f"it answered {query} with '{abbreviated(reply, 60)}'. Try again.")


def agrees(reply: str, wanted: float | str) -> bool:
    if isinstance(wanted, str):
        found, word = reply.upper(), wanted.upper()
        return (
            found == word
            or (found, word) in {("1", "ON"), ("0", "OFF")}
            or (word.isalpha() and found.isalpha() and found.startswith(word))
        )
    return math.isclose(_as_number(reply), min(wanted, SCPI_INFINITY), rel_tol=PRECISION, abs_tol=1e-10)


def _as_number(reply: str) -> float:
    try:
        return float(reply)
    except ValueError:
        return math.nan


def _query(header: str) -> str:
    path, space, subject = header.partition(" ")
    return f"{path}?{space}{subject}"


def _command(header: str, value: float | str) -> str:
    path, _, subject = header.partition(" ")
    return f"{path} {_spelt(value)}{',' * bool(subject)}{subject}"


def _spelt(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return "INF" if value == math.inf else f"{value + 0.0:.12g}"
