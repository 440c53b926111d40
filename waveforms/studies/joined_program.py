"""The playlist, the protocol and the summary of programs that have been joined."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hardware.drivers import check_playlist, dead_times
from hardware.errors import UnplayableError
from hardware.playlist import Playlist
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment, Hold, Return, Step, Wait
from waveforms.files.text.limits import MAX_STEPS
from waveforms.model.repetition import PLAYS_ONCE
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.studies.part_forecasts import (
    PartForecast,
    fragility,
    in_a_row,
    limit_of,
    part_forecasts,
    summary_entries,
)
from waveforms.studies.shared_levels import SharedPart, is_for_one_rig
from waveforms.synthesis.planning.sampling import quiet_time, unplayed_rest
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.verdict.summary import Summary

_ERRORS = ("swap_error", "squeezing_quanta", "displacement_quanta", "total_error", "frequency_error")
_MOST = (*_ERRORS, "axis_error", "position_error", "peak_voltage", "peak_electrode_voltage", "excursion")
_LEAST = ("voltage_headroom", "softest_frequency_hz")
_OF_ONE_PROGRAM = ("tuning", "before_refinement", "inferred_errors", "attempts", "shims")


@dataclass(frozen=True, eq=False)
class Entry:
    """A `program` on the shared levels: the one with this `number` (from 1), or the step `back` from it.

    If it `continues`, it follows the one before it on the same trigger.
    """

    number: int
    program: Program
    parts: tuple[SharedPart, ...]
    back: Return | Hold | None = None
    continues: bool = False

    def figures(self, part: int) -> Mapping[str, Any]:
        """Its program's summary, with what the shared levels have made of a part."""
        if (assessment := self.parts[part].assessment) is None:
            return self.program.summary
        found = Summary(self.program.experiment, assessment=assessment).as_json()
        return {**self.program.summary, **{name: found[name] for name in (*_MOST, *_LEAST, "warnings")}}

    def forecast(self, part: int) -> PartForecast:
        changed = self.parts[part].forecast
        return part_forecasts(self.program)[part] if changed is None else changed


def assembled(model: TrapModel, entries: Sequence[Entry], dac: DacLevels, repeats: bool = True) -> Program:
    rig = model.rig
    pieces = [settled(model, part.codes) for entry in entries for part in entry.parts]
    parts = tuple(np.concatenate([pieces[index] for index in group]) for group in _triggers(entries))
    playlist = Playlist(rig.sample_rate, rig.channels, tuple(dac.levels), parts, repeats)
    try:
        check_playlist(rig, playlist)
    except UnplayableError as error:
        raise RefusedError(
            f"The joined program cannot be played: {error} Or join fewer.", "unplayable"
        ) from None
    offsets = np.cumsum([0.0, *(entry.program.design_time[-1] for entry in entries)])
    return Program(
        _experiment(entries),
        _summary(model, entries, playlist)
        | _timeline(entries, [len(piece) * model.period for piece in pieces]),
        np.concatenate(
            [entry.program.design_time + start for entry, start in zip(entries, offsets, strict=False)]
        ),
        np.concatenate([entry.program.design_curvature for entry in entries]),
        tuple(map(playlist.volts, range(len(parts)))),
        playlist=playlist,
    )


def _triggers(entries: Sequence[Entry]) -> list[list[int]]:
    """For each trigger, the indices of what it plays among the parts of all entries."""
    groups: list[list[int]] = []
    continuing = (entry.continues and not part for entry in entries for part in range(len(entry.parts)))
    for index, continues in enumerate(continuing):
        groups += [] if continues else [[]]
        groups[-1].append(index)
    return groups


def settled(model: TrapModel, codes: np.ndarray) -> np.ndarray:
    """The next move may come at once, and must find the lines at rest."""
    quiet = math.ceil(quiet_time(model) / model.period)
    changes = np.flatnonzero(np.diff(codes, axis=0).any(axis=1))
    lacking = changes[-1] + 2 + quiet - len(codes) if len(changes) else 0
    return np.pad(codes, ((0, max(lacking, 0)), (0, 0)), "edge")


def _experiment(entries: Sequence[Entry]) -> Experiment:
    """The first one's, with all the protocols in a row."""
    steps: list[Step] = []
    content: list[Mapping[str, Any]] = []
    for entry in entries:
        if entry.continues:
            del steps[-1], content[-1]
        if entry.back:
            steps += [entry.back, Wait()]
            content += [{"kind": type(entry.back).__name__.lower(), "duration": f"{entry.back.duration!r} s"}]
        else:
            steps += [*entry.program.experiment.protocol, Wait()]
            content += spelt_out(entry.program.experiment.document)
        content.append({"kind": "wait"})
    if len(steps) > MAX_STEPS:
        raise InputError(f"Together the programs have more steps than the limit of {MAX_STEPS}. Join fewer.")
    first = entries[0].program.experiment
    # Each part was checked against its own program's limit, so only the widest limit is true of them all.
    limits = [None if entry.program.experiment.correction else limit_of(entry.program) for entry in entries]
    limit = None if None in limits else max(filter(None, limits), default=0.0)
    document = {**first.document, "protocol": content[:-1], "correction": [], "expected_limit": limit}
    document = {key: value for key, value in document.items() if value is not None}
    return replace(first, protocol=tuple(steps[:-1]), document=document, correction=(), expected_limit=limit)


def spelt_out(document: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Its protocol with the wells in place of each name, which another program may use otherwise."""
    named = document.get("layouts", {})
    return [
        {
            key: named.get(value, value)
            if key in ("from", "to", "at") and step["kind"] in ("move", "hold") and isinstance(value, str)
            else value
            for key, value in step.items()
        }
        for step in document["protocol"]
    ]


def _summary(model: TrapModel, entries: Sequence[Entry], playlist: Playlist) -> dict[str, Any]:
    """Each error is the worst of any part, and the forecast is that of the most fragile part."""
    played = [(entry, part, entry.figures(part)) for entry in entries for part in range(len(entry.parts))]
    figures, triggers = [found for *_, found in played], _triggers(entries)
    alone = [entry.forecast(part) for entry, part, _ in played]
    forecasts = [in_a_row([alone[index] for index in group]) for group in triggers]
    fragile = played[alone.index(max(alone, key=fragility))][0].program.summary
    summary = {key: value for key, value in fragile.items() if key not in _OF_ONE_PROGRAM}
    summary |= summary_entries(forecasts)
    for names, pick in (((*_MOST, "settling_time"), max), (_LEAST, min)):
        known = {name: [found[name] for found in figures if found.get(name) is not None] for name in names}
        summary |= {name: pick(values) for name, values in known.items() if values}
    # Within a trigger the moves' amplitudes add, at worst all in phase.
    bounds = {
        name: [sum(math.sqrt(max(figures[index][name], 0)) for index in group) ** 2 for group in triggers]
        for name in _ERRORS[:4]
    }
    summary |= {name: max(values) for name, values in bounds.items() if len(triggers) < len(played)}
    ending, end = (figures[0], "start") if playlist.repeats else (figures[-1], "end")
    for name in ("frequencies_hz", "positions_um"):
        if (start := figures[0].get(f"start_{name}")) is not None:
            summary |= {f"start_{name}": start, f"end_{name}": ending[f"{end}_{name}"]}
    if (wells := figures[0].get("wells")) and ending.get("wells"):
        summary["wells"] = {"start": wells["start"], "end": ending["wells"][end]}
    places = np.array(summary["end_positions_um"])[:, entries[0].program.experiment.axis]
    order = (
        np.arange(len(places)) if playlist.repeats and len(triggers) == len(played) else np.argsort(places)
    )
    return summary | {
        "ion_order": (order + 1).tolist() if len(model.ions) > 1 else None,
        "parts": [
            {"samples": len(codes), "dead_time": max(dead, unplayed_rest(model))}
            for codes, dead in zip(playlist.parts, dead_times(model.rig, playlist), strict=True)
        ],
        "repeats": playlist.repeats,
        "triggers": [
            {
                "trigger": trigger + 1,
                "plays": "way back" if entry.back else "program",
                "program": entry.number,
                "part": part + 1,
                "rounded_again": entry.parts[part].assessment is not None,
                "total_error": found["total_error"] if len(group) == 1 else bounds["total_error"][trigger],
                "expected_quanta": forecasts[trigger].get("expected_quanta"),
                "tuned": is_for_one_rig(entry.program, part),
            }
            for trigger, group in enumerate(triggers)
            for entry, part, found in [played[group[0]]]
        ],
        "warnings": list(
            dict.fromkeys(
                f"on a way back, {warning}"
                if entry.back and warning not in figures[0]["warnings"]
                else warning
                for entry, _, entry_figures in played
                for warning in (*entry.program.summary["warnings"], *entry_figures["warnings"])
                if warning != PLAYS_ONCE
            )
        ),
    }


def _timeline(entries: Sequence[Entry], durations: Sequence[float]) -> dict[str, Any]:
    """The lists of all summaries, with times and parts counted on. The `durations` are the parts'."""
    lists: dict[str, list[Any]] = {
        name: [] for name in ("steps", "displacements", "repulsive_segments", "designed_repulsive_segments")
    }
    parts, designed = 0, 0.0
    for entry in entries:
        summary, start = entry.program.summary, sum(durations[:parts])
        lists["steps"] += [
            step | ({"start": step["start"] + start} if "start" in step else {}) for step in summary["steps"]
        ]
        lists["displacements"] += [left | {"part": left["part"] + parts} for left in summary["displacements"]]
        for name, shift in (("repulsive_segments", start), ("designed_repulsive_segments", designed)):
            lists[name] += [
                span | {edge: span[edge] + shift for edge in ("start", "end")}
                for span in summary.get(name, ())
            ]
        parts, designed = parts + len(entry.parts), designed + summary["duration"]
    # The modes' phases were not followed through several moves on one trigger, so no displacement is given.
    lists["displacements"] *= not any(entry.continues for entry in entries)
    return {**lists, "duration": designed, "angle": sum(step["angle"] for step in lists["steps"])}
