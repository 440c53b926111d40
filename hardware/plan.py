"""Decides whether a program needs loading, and says what that would do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hardware.drivers.driver import Status


@dataclass(frozen=True)
class Plan:
    """What loading a program would do. Printed, it is a line for each instrument.

    If `changes_outputs` is false, every unit holds the program already and is left alone. `identical` names
    the units that hold it. `next_part`, from 0, is what a trigger plays after loading, or None if unknown.
    """

    changes_outputs: bool
    effects: Mapping[str, str]
    identical: tuple[str, ...]
    next_part: int | None

    def __str__(self) -> str:
        return "\n".join(f"{name}: {effect}" for name, effect in self.effects.items())


def make_plan(statuses: Mapping[str, Status], parts: int, known_part: int | None, restart: bool) -> Plan:
    """`known_part` is the next part by the session's own count of triggers, if it has one.

    The units are left alone all together or not at all, so that they cannot end up on different parts.
    """
    identical = tuple(name for name, status in statuses.items() if status.identical)
    told = {status.next_part for status in statuses.values()}
    positions = (told | {known_part}) - {None}
    # Units that cannot tell their place are in step only if none has been kept from the triggers.
    in_step = known_part is not None or None not in told or all(s.armed for s in statuses.values())
    can_go_on = in_step and len(positions) <= 1 and parts not in positions
    if len(identical) == len(statuses) and can_go_on and not restart:
        part = positions.pop() if positions else None
        effect = f"It holds this program already, and is left alone. {_whereabouts(part, parts)}"
        return Plan(False, dict.fromkeys(statuses, effect), identical, part)
    effects = {
        name: f"It holds this program, but must go back to its start. {s.effect}" if s.identical else s.effect
        for name, s in statuses.items()
    }
    return Plan(True, effects, identical, 0)


def _whereabouts(part: int | None, parts: int) -> str:
    if part is None:
        return "It cannot tell what it has played, and carries on from there unless it is restarted."
    return f"The next trigger plays part {part + 1} of {parts}."
