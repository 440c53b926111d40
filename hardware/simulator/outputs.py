"""A unit's outputs and trigger inputs, and the record of what they do."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

from hardware.arrays import Array
from hardware.simulator.pulse import Pulse, TriggerInput
from hardware.simulator.record import Change, State, Trace, UnitLog
from hardware.simulator.timing import Clock, Event, Move, Timing

SOURCE_RESISTANCE = 50.0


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
    timing: Timing = field(default_factory=Timing)

    def has(self, option: str) -> bool:
        """An option's name may carry a prefix, such as the number of channels."""
        return any(option in name for name in self.options)


def divider(load: float) -> float:
    """The share of the open-circuit voltage that a load gets."""
    return 1 / (1 + SOURCE_RESISTANCE / load)


class Outputs(ABC):
    """Triggers are named BUS and EXT1, EXT2 and so on."""

    # Where the documentation is silent: the plausible behaviours, with the default first.
    READINGS: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    TRIGGER_INPUTS: ClassVar[int] = 1

    def __init__(self, build: Build) -> None:
        self.build = build
        self.record = UnitLog()
        self.clock = Clock(build.timing)
        self.channels = range(1, build.channels + 1)
        self.readings = {name: choices[0] for name, choices in self.READINGS.items()} | dict(build.readings)
        self.outputs: dict[int, Output] = {}
        self._cause = "power on"
        self._pulse: Pulse | None = None

    @abstractmethod
    def output(self, channel: int) -> Output:
        """What the channel puts on its load now."""

    @abstractmethod
    def fire(self, channel: int, trigger: str) -> Trace | None:
        """Move on as the trigger demands. The trace's levels before and after are filled in by the caller."""

    @abstractmethod
    def awaits(self, channel: int, trigger: str) -> bool:
        """Whether this trigger, sent often enough, would change the output."""

    def trigger_input(self, channel: int, trigger: str) -> TriggerInput:
        """How the channel hears an external input."""
        return TriggerInput()

    def is_moving(self, channel: int) -> bool:
        return self.clock.level_under_way(channel) is not None

    def cut_short(self, channel: int) -> float | None:
        """End a part that is under way, and give the level that it had reached."""
        if (level := self.clock.level_under_way(channel)) is not None:
            del self.clock.moves[channel]
            self.record.history.append(Change(channel, self._cause, "cut", level, level, level))
            self.outputs[channel] = Output("held", level)
        return level

    def open_circuit(self) -> Output:
        """A finite load pulls a disconnected output to 0 V. An infinite one leaves it floating."""
        return Output("open", 0.0 if math.isfinite(self.build.load) else math.nan)

    def observe(self, *channels: int) -> None:
        """Write into the history the outputs that have changed."""
        for channel in channels or self.channels:
            new = self.output(channel)
            if new.state == "open":
                self.cut_short(channel)
            old = self.outputs[channel]
            if new.state != old.state or (new.state == "held" and new.level != old.level):
                self._note(channel, new.level, new)

    def note_played(self, channel: int, samples: Array) -> None:
        if len(samples) and self.output(channel).state != "open":
            self._note(channel, float(samples[0]), Output("played", float(samples[-1])))
            self.outputs[channel] = Output("held", float(samples[-1]))

    def disturb(self, *channels: int) -> None:
        """Mark an operation that is not known to leave a live output alone."""
        for channel in channels:
            if self.outputs[channel].state != "open" and self.readings["live_changes"] == "glitch":
                self.glitch(channel)

    def glitch(self, channel: int) -> None:
        level = self.outputs[channel].level
        self.record.history.append(Change(channel, self._cause, "glitch", level, math.nan, level))

    def _note(self, channel: int, first: float, new: Output) -> None:
        before = self.outputs[channel].level
        self.record.history.append(Change(channel, self._cause, new.state, before, first, new.level))
        self.outputs[channel] = new

    def pulse(self, trigger: str, pulse: Pulse) -> None:
        """A trigger from outside."""
        self._cause, self._pulse = f"trigger {trigger}", pulse
        try:
            self.trigger(trigger)
        finally:
            self._pulse = None

    def trigger(self, trigger: str) -> None:
        self.record_shot({channel: self._heard(channel, trigger) for channel in self.channels})

    def _heard(self, channel: int, trigger: str) -> Trace | None:
        late = self._pulse.delay_at(self.trigger_input(channel, trigger)) if self._pulse else 0.0
        if late is None or self.is_moving(channel):
            return None
        trace = self.fire(channel, trigger)
        return replace(trace, delay=trace.delay + late) if trace and late else trace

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
            if self.build.timing.real_time and len(trace.samples):
                self.clock.moves[channel] = move = Move(self.clock.now, trace.samples, trace.sample_rate)
                self.clock.add(Event(move.end, "end of part", self._cause, lambda: None))
            shot[channel] = replace(
                trace, before=before.level, after=after.level, holds=after.state == "held"
            )
        if shot:
            self.record.add_shot(shot)
