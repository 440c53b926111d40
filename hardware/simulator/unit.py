"""What every simulated generator has: settings, an error queue, the common commands and watched outputs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

from hardware.arrays import Array
from hardware.simulator import scpi
from hardware.simulator.dialect import Dialect, Match, Setting, check_count, command
from hardware.simulator.faults import Schedule
from hardware.simulator.record import Change, State, Trace, UnitLog
from hardware.simulator.scpi import Argument, ScpiError

Reply = str | bytes | float | None

SOURCE_RESISTANCE = 50.0
_QUEUE_LENGTH = 20


class Output(NamedTuple):
    state: State
    level: float = math.nan


VARYING = Output("varying")


@dataclass(frozen=True)
class Build:
    """One unit as it left the factory and was wired. `memory` is in points, and `load` in Ω."""

    product: str
    channels: int
    max_rate: float
    memory: int
    options: tuple[str, ...] = ()
    load: float = 50.0
    readings: Mapping[str, str] = field(default_factory=dict)


def divider(load: float) -> float:
    """The share of the open-circuit voltage that a load gets."""
    return 1 / (1 + SOURCE_RESISTANCE / load)


@cache
def _dialect(family: type[Unit]) -> Dialect:
    return Dialect(family, family.SETTINGS)


class Unit(ABC):
    """A generator without its network port. Triggers are named BUS and EXT1, EXT2 and so on."""

    SETTINGS: ClassVar[tuple[Setting, ...]] = ()
    # Where the documentation is silent: the plausible behaviours, with the default first.
    READINGS: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    TRIGGER_INPUTS: ClassVar[int] = 1
    ERROR_FORMAT: ClassVar[str] = '{:d},"{}"'
    INTEGER_FORMAT: ClassVar[str] = "{:d}"
    REAL_FORMAT: ClassVar[str] = "{:.10E}"

    def __init__(self, build: Build, faults: Schedule) -> None:
        self.build = build
        self.faults = faults
        self.record = UnitLog()
        self.channels = range(1, build.channels + 1)
        self.readings = {name: choices[0] for name, choices in self.READINGS.items()} | dict(build.readings)
        self._dialect = _dialect(type(self))
        self._values: dict[tuple[Any, ...], Any] = {}
        self._errors: list[ScpiError] = []
        self._event_status = 0
        self._cause = "power on"
        self.power_on()
        self.outputs = {channel: self.output(channel) for channel in self.channels}

    @abstractmethod
    def power_on(self) -> None:
        """Set up the state that is not a plain setting."""

    @abstractmethod
    def output(self, channel: int) -> Output:
        """What the channel puts on its load now."""

    @abstractmethod
    def fire(self, channel: int, trigger: str) -> Trace | None:
        """Move on as the trigger demands. The trace's levels before and after are filled in by the caller."""

    @abstractmethod
    def awaits(self, channel: int, trigger: str) -> bool:
        """Whether this trigger, sent often enough, would change the output."""

    def get(self, name: str, *numbers: int) -> Any:
        return self._values.get((name, *numbers), self._dialect.defaults.get(name))

    def store(self, name: str, value: Any, *numbers: int) -> None:
        self._values[(name, *numbers)] = value

    def change(self, name: str, value: Any, *numbers: int) -> None:
        """A setting's command. A family adds the consequences."""
        self.store(name, value, *numbers)

    def find(self, header: str) -> Match:
        return self._dialect.find(header, self.build.channels)

    def execute(self, match: Match, arguments: Sequence[Argument], text: str) -> str | bytes | None:
        self._cause = text
        try:
            reply = self.dispatch(match, arguments)
        finally:
            if not match.spelling.endswith("?"):
                self.observe()
        return reply if isinstance(reply, bytes | None) else self.formatted(reply)

    def dispatch(self, match: Match, arguments: Sequence[Argument]) -> Reply:
        target, numbers, spelling = match
        if not isinstance(target, Setting):
            check_count(target, len(numbers) + len(arguments))
            return target(self, *numbers, *arguments)
        if spelling.endswith("?"):
            if not arguments:
                return self.get(target.name, *numbers)
            if len(arguments) > 1 or not isinstance(target.accepts, tuple):
                raise ScpiError(-108)
            return scpi.queried(arguments[0], self.get(target.name, *numbers), *target.accepts)
        if len(arguments) != 1:
            raise ScpiError(-108 if arguments else -109)
        self.change(target.name, target.parse(arguments[0]), *numbers)
        return None

    def formatted(self, value: str | float) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, int):
            return str(int(value)) if isinstance(value, bool) else self.INTEGER_FORMAT.format(value)
        return self.REAL_FORMAT.format(min(value, scpi.INFINITY))

    def complain(self, error: ScpiError) -> None:
        self.record.errors.append(self._described(error))
        self._event_status |= {1: 32, 2: 16}.get(-error.code // 100, 8)
        if len(self._errors) < _QUEUE_LENGTH:
            self._errors.append(error.with_traceback(None))
        else:
            self._errors[-1] = ScpiError(-350)

    def allocate(self, points: int, free: int, code: int = -225) -> None:
        if self.faults.take("full") or points > free:
            raise ScpiError(code)

    def open_circuit(self) -> Output:
        """A finite load pulls a disconnected output to 0 V. An infinite one leaves it floating."""
        return Output("open", 0.0 if math.isfinite(self.build.load) else math.nan)

    def observe(self, *channels: int) -> None:
        """Write into the history the outputs that have changed."""
        for channel in channels or self.channels:
            old, new = self.outputs[channel], self.output(channel)
            if new.state != old.state or (new.state == "held" and new.level != old.level):
                self._note(channel, new.level, new)

    def note_played(self, channel: int, samples: Array) -> None:
        if len(samples) and self.output(channel).state != "open":
            self._note(channel, float(samples[0]), Output("played", float(samples[-1])))
            self.outputs[channel] = Output("held", float(samples[-1]))

    def disturb(self, *channels: int) -> None:
        """Mark an operation that is not known to leave a live output alone."""
        for channel in channels:
            old = self.outputs[channel]
            if old.state != "open" and self.readings["live_changes"] == "glitch":
                change = Change(channel, self._cause, "glitch", old.level, math.nan, old.level)
                self.record.history.append(change)

    def _note(self, channel: int, first: float, new: Output) -> None:
        before = self.outputs[channel].level
        self.record.history.append(Change(channel, self._cause, new.state, before, first, new.level))
        self.outputs[channel] = new

    def pulse(self, trigger: str) -> None:
        """A trigger from outside."""
        self._cause = f"trigger {trigger}"
        self.trigger(trigger)

    def trigger(self, trigger: str) -> None:
        self.record_shot({channel: self.fire(channel, trigger) for channel in self.channels})

    def record_shot(self, traces: Mapping[int, Trace | None]) -> None:
        shot = {}
        for channel, trace in traces.items():
            before = self.outputs[channel]
            if trace is None or before.state == "open":
                continue
            self.note_played(channel, trace.samples)
            self.observe(channel)
            after = self.outputs[channel]
            trace.samples.flags.writeable = False
            shot[channel] = replace(
                trace, before=before.level, after=after.level, holds=after.state == "held"
            )
        if shot:
            self.record.add_shot(shot)

    def _described(self, error: ScpiError | None) -> str:
        return self.ERROR_FORMAT.format(*((error.code, error) if error else (0, "No error")))

    def pop_errors(self, count: int = _QUEUE_LENGTH) -> Sequence[ScpiError | None]:
        popped, self._errors = self._errors[:count], self._errors[count:]
        return popped or [None]

    @command("SYSTem:ERRor[:NEXT]?")
    def _next_error(self) -> str:
        return self._described(self.pop_errors(1)[0])

    @command("*RST")
    def reset(self) -> None:
        self._values.clear()
        self.power_on()

    @command("*CLS")
    def _clear_status(self) -> None:
        self._errors.clear()
        self._event_status = 0

    @command("*STB?")
    def _status_byte(self) -> int:
        return 4 if self._errors else 0

    @command("*TRG")
    def bus_trigger(self) -> None:
        self.trigger("BUS")


class ErrorListing(Unit):
    """A unit that can also count and list its errors."""

    @command("SYSTem:ERRor:ALL?")
    def _all_errors(self) -> str:
        return ",".join(map(self._described, self.pop_errors()))

    @command("SYSTem:ERRor:COUNt?")
    def _error_count(self) -> int:
        return len(self._errors)


class Ieee488Unit(Unit):
    """A unit with the other common commands. All work is done at once, so none is ever pending."""

    SETTINGS: ClassVar[tuple[Setting, ...]] = (
        Setting("event_mask", "*ESE", 0, (0, 255)),
        Setting("service_mask", "*SRE", 0, (0, 255)),
    )

    @command("*OPC?")
    def _is_complete(self) -> str:
        return "1"

    @command("*OPC")
    def _flag_complete(self) -> None:
        self._event_status |= 1

    @command("*WAI")
    def _wait(self) -> None:
        pass

    @command("*ESR?")
    def _read_event_status(self) -> int:
        status, self._event_status = self._event_status, 0
        return status
