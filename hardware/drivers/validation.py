"""Checks of a rig as a whole, and of a playlist against it. None of them contacts an instrument."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from hardware.drivers.generator_filters import doubts
from hardware.drivers.model import setting_error
from hardware.drivers.registry import get_model
from hardware.errors import RigError, UnplayableError
from hardware.playlist import Playlist
from hardware.rig import Channel, Instrument, Line, Rig


def validate_rig(rig: Rig) -> None:
    """Raises RigError for the first thing wrong. Its `key` starts at the top of the rig file."""
    if not 0 < rig.sample_rate < math.inf:
        raise RigError(f"The sample rate must be above 0, not {rig.sample_rate:g} S/s.", ("sample_rate",))
    if not rig.lines:
        raise RigError("The rig has no lines. Join each electrode to a channel.", ("lines",))
    _check_unique("instruments", [instrument.name for instrument in rig.instruments])
    _check_unique("lines", [line.electrode for line in rig.lines])
    for instrument in rig.instruments:
        _validate_instrument(instrument, rig.sample_rate)
    for line in rig.lines:
        _validate_line(rig, line)
    for instrument in rig.instruments:
        numbers = [channel.number for channel in rig.channels if channel.instrument == instrument.name]
        get_model(instrument.model).validate(instrument, rig.sample_rate, numbers)
    check_addresses(rig.instruments)
    _check_shared_trigger(rig)


def rig_warnings(rig: Rig) -> tuple[str, ...]:
    """What the user should know about a valid rig."""
    units = units_in_use(rig)
    notes = [
        note
        for unit in units
        for note in get_model(unit.model).warnings(
            unit, [line for line in rig.lines if line.channel.instrument == unit.name], rig.sample_rate
        )
    ]
    notes += doubts(rig)
    free = [u.name for u in units if u.clock == "internal" and get_model(u.model).has_driver]
    if len(free) > 1:
        notes.append(
            f"{', '.join(free)} each run on their own clock, so their samples slip against each other. "
            "Share a 10 MHz reference, and set `clock: external` on each unit that receives it."
        )
    if len({unit.model for unit in units}) > 1 and not any(unit.delay for unit in units):
        notes.append(
            "Different models answer a trigger after different times. Measure them, and give each "
            "instrument its `delay`."
        )
    return tuple(notes)


def check_playlist(rig: Rig, playlist: Playlist) -> None:
    """Raises UnplayableError unless the rig's instruments can play the playlist exactly, with no step."""
    check_form(rig, playlist)
    units = units_in_use(rig)
    for unit in units:
        get_model(unit.model).check(unit, playlist)
    for name in dict.fromkeys(unit.model.lower() for unit in units):
        get_model(name).check_together([unit for unit in units if unit.model.lower() == name], playlist)


def check_form(rig: Rig, playlist: Playlist) -> None:
    """The part of `check_playlist` that does not depend on what is known of the instruments."""
    if tuple(playlist.channels) != rig.channels or playlist.sample_rate != rig.sample_rate:
        raise UnplayableError(
            f"The program is for {', '.join(map(str, playlist.channels))} at {playlist.sample_rate / 1e6:g} "
            f"MS/s, but the rig has {', '.join(map(str, rig.channels))} at {rig.sample_rate / 1e6:g} MS/s. "
            "Build it again for this rig."
        )
    _check_codes(playlist)
    _check_joins(playlist)


def dead_times(rig: Rig, playlist: Playlist) -> tuple[float, ...]:
    """For each part, how long (s) after its end some unit still plays padding and misses a trigger."""
    lengths = [get_model(unit.model).played_lengths(unit, playlist) for unit in units_in_use(rig)]
    return tuple(
        (max(played) - len(part)) / rig.sample_rate
        for part, *played in zip(playlist.parts, *lengths, strict=True)
    )


def units_in_use(rig: Rig) -> tuple[Instrument, ...]:
    """The instruments that drive a line. No other is ever contacted."""
    used = {channel.instrument for channel in rig.channels}
    return tuple(instrument for instrument in rig.instruments if instrument.name in used)


def channel_range(rig: Rig, channel: Channel, lines: Sequence[Line]) -> tuple[float, float]:
    """The voltages that the channel can make within the limits of those of the `lines` that it drives."""
    instrument = rig.instrument(channel.instrument)
    low, high = get_model(instrument.model).output_range(instrument)
    for line in lines:
        if line.channel == channel:
            ends = sorted((limit - line.offset) / line.gain for limit in line.limits)
            low, high = max(low, ends[0]), min(high, ends[1])
    return low, high


def _check_unique(section: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise RigError(f"'{name}' is among the {section} twice. Remove or rename one.", (section, name))
        seen.add(name)


def _validate_instrument(instrument: Instrument, sample_rate: float) -> None:
    try:
        model = get_model(instrument.model)
    except RigError as error:
        raise setting_error(instrument, "model", str(error)) from error
    for key, valid, rule in (
        ("load", instrument.load is None or instrument.load > 0, "above 0 ohm"),
        ("delay", math.isfinite(instrument.delay), "a finite time"),
        ("trigger", instrument.trigger in ("external", "software"), "external or software"),
        ("clock", instrument.clock in ("internal", "external"), "internal or external"),
    ):
        if not valid:
            raise setting_error(instrument, key, f"`{key}` must be {rule}, not {getattr(instrument, key)}.")
    model.validate(instrument, sample_rate, ())


def _validate_line(rig: Rig, line: Line) -> None:
    def error(key: str, message: str) -> RigError:
        return RigError(message, ("lines", line.electrode, key))

    names = [instrument.name for instrument in rig.instruments]
    if line.channel.instrument not in names:
        raise error(
            "channel",
            f"There is no instrument '{line.channel.instrument}'. The rig has {', '.join(names) or 'none'}.",
        )
    instrument = rig.instrument(line.channel.instrument)
    model = get_model(instrument.model)
    count = model.channel_count(instrument)
    if not 1 <= line.channel.number <= count:
        raise error("channel", f"There is no {line.channel}: {instrument.name} has channels 1 to {count}.")
    for key, valid, rule in (
        ("gain", math.isfinite(line.gain) and line.gain != 0, "a finite number other than 0"),
        ("offset", math.isfinite(line.offset), "a finite voltage"),
        ("delay", math.isfinite(line.delay), "a finite time"),
        ("limits", line.limits[0] < line.limits[1], "a lower and then a higher voltage"),
        ("generator_filter", line.generator_filter in (None, "separate", "included"), "separate or included"),
        ("slew", line.slew > 0, "above 0"),
    ):
        if not valid:
            raise error(key, f"`{key}` must be {rule}, not {getattr(line, key)}.")
    low, high = channel_range(rig, line.channel, rig.lines[: rig.lines.index(line) + 1])
    if low >= high:
        raise error(
            "limits",
            f"No voltage that {line.channel} can make keeps its lines within their limits. "
            "Check their gains, offsets and limits.",
        )


def check_addresses(instruments: Sequence[Instrument]) -> None:
    owners: dict[str, str] = {}
    for instrument in instruments:
        if instrument.address is None:
            continue
        # VISA ignores case, and fills in board 0, device inst0 and the class INSTR.
        address = re.sub(r"^([a-z]+)0::", r"\1::", instrument.address.strip().lower())
        owner = owners.setdefault(address.removesuffix("::instr").removesuffix("::inst0"), instrument.name)
        if owner != instrument.name:
            raise setting_error(
                instrument, "address", f"{instrument.name} and {owner} have one address. Give each its own."
            )


def _check_shared_trigger(rig: Rig) -> None:
    units = units_in_use(rig)
    for unit in units:
        if len(units) > 1 and unit.trigger == "software":
            raise setting_error(
                unit,
                "trigger",
                "Software triggers reach several units milliseconds apart. Wire one trigger to all of them, "
                "and set `trigger: external`.",
            )


def _check_codes(playlist: Playlist) -> None:
    width = len(playlist.channels)
    shaped = all(part.ndim == 2 and len(part) and part.shape[1] == width for part in playlist.parts)
    if not playlist.parts or not shaped or len(playlist.levels) != width:
        raise UnplayableError(
            f"A playlist needs levels for {width} channels, and parts of (samples, {width})."
        )
    for number, part in enumerate(playlist.parts, 1):
        if not np.issubdtype(part.dtype, np.integer):
            raise UnplayableError(f"Part {number} holds {part.dtype} values. Make codes with Levels.codes.")
        for channel, levels, low, high in zip(
            playlist.channels, playlist.levels, part.min(axis=0), part.max(axis=0), strict=True
        ):
            if not (0 < levels.step < math.inf and math.isfinite(levels.offset)):
                raise UnplayableError(f"The levels of {channel} need a finite offset and a step above 0 V.")
            if low < levels.lowest or high > levels.highest:
                raise UnplayableError(
                    f"Part {number} has codes from {low} to {high} on {channel}, which takes {levels.lowest} "
                    f"to {levels.highest}. Make codes with Levels.codes."
                )


def _check_joins(playlist: Playlist) -> None:
    count = len(playlist.parts)
    for k in range(count if playlist.repeats else count - 1):
        steps = playlist.parts[(k + 1) % count][0] != playlist.parts[k][-1]
        if steps.any():
            raise UnplayableError(
                f"Part {(k + 1) % count + 1} does not start where part {k + 1} ends on "
                f"{playlist.channels[int(np.argmax(steps))]}, so the output would jump. Join the parts."
            )
