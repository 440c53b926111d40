"""The dry run: plays a program on simulated instruments, and compares what comes out with what was meant."""

from __future__ import annotations

import numpy as np

from hardware.connection import connect
from hardware.errors import InstrumentError
from hardware.played import Played
from hardware.playlist import Playlist
from hardware.rig import Rig
from hardware.safety import Interrupted

# Of one DAC step: far below a wrong code, and above what settings and samples lose as text or float32.
TOLERANCE = 0.05
# Simulators cannot be mute, but they can be slow on a busy computer.
TIMEOUT = 60.0


def dry_run(rig: Rig, playlist: Playlist) -> tuple[Played, ...]:
    """What each part played. A repeating playlist goes round twice. No address of the rig is opened.

    Raises InstrumentError if a sample, or the level held before or after a part, is not as meant, or
    if an output steps between parts.
    """
    try:
        return _play_through(rig, playlist)
    except Interrupted:
        # Its message gives the state of each unit, which would be taken for that of the real ones.
        raise KeyboardInterrupt from None


def _play_through(rig: Rig, playlist: Playlist) -> tuple[Played, ...]:
    with connect(rig, simulate=True, timeout=TIMEOUT) as session:
        session.load(playlist)
        session.arm()
        rounds: list[Played] = []
        with session._simulated().forbidding_steps():
            for part in [*range(len(playlist.parts))] * (1 + playlist.repeats):
                session.trigger()
                rounds.append(session.played())
                _compare(rounds[-1], playlist, part)
    return tuple(rounds[: len(playlist.parts)])


def _compare(played: Played, playlist: Playlist, part: int) -> None:
    meant = playlist.volts(part)
    if len(played.volts) != len(meant):
        raise _difference(f"part {part + 1} has {len(played.volts)} samples, not {len(meant)}")
    tolerance = TOLERANCE * np.array([levels.step for levels in playlist.levels])
    for place, found, wanted in (
        ("before", played.before[None], meant[:1]),
        ("at sample {} of", played.volts, meant),
        ("after", played.after[None], meant[-1:]),
    ):
        wrong = ~(np.abs(found - wanted) <= tolerance)
        if wrong.any():
            row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
            raise _difference(
                f"{playlist.channels[column]} is at {found[row, column]:.9g} V {place.format(row + 1)} "
                f"part {part + 1}, not {wanted[row, column]:.9g} V"
            )


def _difference(what: str) -> InstrumentError:
    return InstrumentError(
        f"In the dry run, {what}. The driver and its simulator disagree: do not upload this."
    )
