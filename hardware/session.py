"""Loading, arming and triggering all the instruments of a rig as one."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Protocol, Self

from hardware.bench import Bench
from hardware.drivers.driver import Status
from hardware.drivers.model import channels_of
from hardware.drivers.registry import get_model
from hardware.drivers.validation import check_playlist, units_in_use
from hardware.errors import InstrumentError, RigError
from hardware.plan import Plan, make_plan
from hardware.played import Played
from hardware.playlist import Playlist, fingerprint
from hardware.rig import Rig
from hardware.safety import Interrupted, OpenUnit, disarm_all

log = logging.getLogger("trapwave")


class HasPlaylist(Protocol):
    @property
    def playlist(self) -> Playlist: ...


class Session:
    """The open instruments of a rig, made by `connect`.

    Leaving its `with` block normally leaves them armed and holding. A fault, Ctrl-C or any other exception
    disarms whatever the session has loaded or armed.
    """

    def __init__(
        self, rig: Rig, units: Sequence[OpenUnit], bench: Bench | None, resources: ExitStack
    ) -> None:
        self.rig = rig
        # A unit that leads the others' clocks is loaded last, when they are ready to follow.
        self._units = sorted(units, key=lambda unit: unit.instrument.clock == "internal")
        self._bench = bench
        self._resources: ExitStack | None = resources
        self._playlist: Playlist | None = None
        self._shares: dict[str, Playlist] = {}
        self._armed: set[str] = set()
        self._ready = False
        self._engaged = False
        self._next_part: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            leaves_well = error is None or (isinstance(error, SystemExit) and not error.code)
            if error is not None and not leaves_well and self._engaged and self._resources is not None:
                states = self._make_safe()
                if isinstance(error, KeyboardInterrupt):
                    raise Interrupted(f"Interrupted.\n{states}") from error
                error.add_note(states)
        finally:
            self.close()

    def close(self) -> None:
        """Lets go of the instruments, and leaves them as they are."""
        resources, self._resources = self._resources, None
        if resources is not None:
            resources.close()

    @property
    def next_part(self) -> int | None:
        """What the next trigger plays, from 0, by the session's own count.

        It is None while external triggers reach real units, and the number of parts once all have played.
        """
        return self._next_part

    def plan(self, program: Playlist | HasPlaylist, *, restart: bool = False) -> Plan:
        """What `load` would do to each unit. It only asks, and changes nothing."""
        return self._inspect(_playlist_of(program), restart)[0]

    def load(self, program: Playlist | HasPlaylist, *, restart: bool = False) -> Plan:
        """Checks every unit, then loads and verifies each, and returns what it did.

        A program that is already there is left alone, at whatever part it has reached, unless it has played
        to its end or `restart` is set.
        """
        playlist = _playlist_of(program)
        plan, statuses = self._inspect(playlist, restart)
        self._playlist, self._next_part, self._ready, self._engaged = playlist, plan.next_part, False, True
        self._shares = {u.instrument.name: channels_of(u.instrument, playlist) for u in self._units}
        self._armed = {name for name, status in statuses.items() if status.armed and not plan.changes_outputs}
        if plan.changes_outputs:
            with self._guarded():
                self._replace(statuses)
        elif plan.next_part != 0:
            log.warning("%s", plan)
        return plan

    def arm(self) -> None:
        """Lets triggers play the program. Keep external triggers off until this returns."""
        playlist = self._loaded()
        if self._next_part == len(playlist.parts):
            raise RuntimeError(_FINISHED)
        with self._guarded():
            self._engaged = True
            for unit in self._units:
                if unit.instrument.name not in self._armed:
                    unit.driver.arm(self._shares[unit.instrument.name])
                    self._armed.add(unit.instrument.name)
        self._ready = True
        external = any(unit.instrument.trigger == "external" for unit in self._units)
        if external and self._bench is None and (len(playlist.parts) > 1 or not playlist.repeats):
            self._next_part = None

    def trigger(self) -> None:
        """Plays the next part, and returns once the instruments would hear another trigger."""
        playlist = self._loaded()
        if not self._ready:
            raise RuntimeError("The instruments are not armed. Call arm() first.")
        if self._next_part == len(playlist.parts):
            raise RuntimeError(_FINISHED)
        if self._bench is None and len(units_in_use(self.rig)) > 1:
            raise RigError(
                "Software cannot start several units at one instant. Pulse their shared trigger line instead."
            )
        with self._guarded():
            self._fire(playlist)
            if self._next_part is not None:
                self._next_part = (self._next_part + 1) % (len(playlist.parts) + (not playlist.repeats))
                if self._next_part < len(playlist.parts):
                    for unit in self._units:
                        unit.driver.advance(self._shares[unit.instrument.name], self._next_part)

    def disarm(self) -> None:
        """Ignores triggers from now on, and keeps the levels. `arm` carries on from the same part."""
        with self._guarded():
            self._identify()
            self._engaged, self._ready = True, False
            self._armed.clear()
            for unit in self._units:
                log.info("%s: not armed, %s.", unit.instrument.name, unit.driver.disarm())

    def played(self) -> Played:
        """What the simulated instruments put out after the last trigger."""
        return self._simulated().played()

    def _simulated(self) -> Bench:
        if self._bench is None:
            raise RuntimeError("Only a simulated rig records its output. Connect with simulate=True.")
        return self._bench

    def _identify(self) -> None:
        for unit in self._units:
            unit.driver.identify()

    def _inspect(self, playlist: Playlist, restart: bool) -> tuple[Plan, dict[str, Status]]:
        check_playlist(self.rig, playlist)
        with self._guarded():
            self._identify()
            statuses = {
                unit.instrument.name: unit.driver.inspect(channels_of(unit.instrument, playlist))
                for unit in self._units
            }
        same = self._playlist is not None and fingerprint(self._playlist) == fingerprint(playlist)
        known_part = self._next_part if same else None
        shown = dict(statuses)
        for instrument in units_in_use(self.rig):
            if instrument.name not in statuses and self._bench is not None:
                effect = "It is played from memory, exactly."
                shown[instrument.name] = Status(effect=effect, identical=same, next_part=known_part)
        plan = make_plan(shown, len(playlist.parts), known_part, restart)
        effects = {
            unit.name: plan.effects.get(unit.name, "It is fed from a file. Load the export onto it yourself.")
            for unit in units_in_use(self.rig)
        }
        return replace(plan, effects=effects), statuses

    def _replace(self, statuses: dict[str, Status]) -> None:
        """All that can be done and verified under the old program comes first, to shorten the disturbance."""
        for unit in self._units:
            unit.driver.stage(self._shares[unit.instrument.name])
        for unit in self._units:
            unit.driver.suspend()
        for unit in self._units:
            put = unit.driver.rewind if statuses[unit.instrument.name].identical else unit.driver.load
            put(self._shares[unit.instrument.name])

    def _fire(self, playlist: Playlist) -> None:
        part = self._next_part
        with self._bench.recording(playlist, part or 0) if self._bench else nullcontext():
            if self._bench and all(unit.instrument.trigger == "external" for unit in self._units):
                self._bench.pulse()
            else:
                self._units[0].driver.trigger()
        if self._bench is None:
            instrument = self._units[0].instrument
            lengths = get_model(instrument.model).played_lengths(instrument, playlist)
            time.sleep((max(lengths) if part is None else lengths[part]) / playlist.sample_rate)

    def _loaded(self) -> Playlist:
        if self._playlist is None:
            raise RuntimeError("No program is loaded. Call load() first.")
        return self._playlist

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        if self._resources is None:
            raise RuntimeError("The session is closed. Connect again.")
        try:
            for unit in self._units:
                if unit.link.broken:
                    unit.link.restart()
            yield
        except InstrumentError as error:
            raise InstrumentError(f"{error}\n{self._make_safe()}") from error
        except KeyboardInterrupt as error:
            raise Interrupted(f"Interrupted.\n{self._make_safe()}") from error
        except BaseException as error:
            error.add_note(self._make_safe())
            raise

    def _make_safe(self) -> str:
        """Units that the session has only asked are not touched: one of them may be somebody else's."""
        if self._engaged:
            states = disarm_all(self._units)
        else:
            states = [
                f"{unit.instrument.name}: unchanged, and armed only if it was before." for unit in self._units
            ]
        self._playlist, self._next_part, self._ready, self._engaged = None, None, False, False
        self._armed.clear()
        return "\n".join(f"  {state}" for state in states)


_FINISHED = (
    "Every part has played, and the program does not repeat. End its protocol with a `return`, "
    "or load it again."
)


def _playlist_of(program: Playlist | HasPlaylist) -> Playlist:
    playlist = getattr(program, "playlist", program)
    if not isinstance(playlist, Playlist):
        raise TypeError(f"Expected a built program or a Playlist, not {type(program).__name__}.")
    return playlist
