"""The checks and the summary of a probe or a tuned waveform."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hardware.drivers import check_playlist, dead_times
from hardware.playlist import Playlist
from waveforms.arrays import Array
from waveforms.files.outputs.tuning_state import Effect
from waveforms.model.heating import NOISES
from waveforms.model.scoring import Score
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.progress import silent
from waveforms.studies.part_forecasts import PartForecast, fragility, summary_entries
from waveforms.studies.tuning.belief import Belief
from waveforms.synthesis.planning.protocol import model_of, untimed_parts
from waveforms.verdict.assessment import assess
from waveforms.verdict.summary import Summary

_MOVING = ("swap_error", "squeezing_quanta", "displacement_quanta", "displacements")


@dataclass(frozen=True, eq=False)
class Change:
    """Other codes for the part with this `index`, in a `program` that has passed the checks with them.

    `unkicked` is the part's score without its deliberate kick. `tuning` has entries for the summary's.
    """

    index: int
    program: Program
    unkicked: Score
    effect: Effect
    forecast: PartForecast
    tuning: Mapping[str, Any]
    notes: Sequence[str]


def moving_parts(program: Program) -> list[int]:
    """The indices of those that can be tuned."""
    return [index for index, volts in enumerate(program.parts) if np.diff(volts, axis=0).any()]


def described(
    base: Program, change: Change, others: Sequence[Change], labels: Mapping[str, Any], notes: Sequence[str]
) -> Program:
    """The `base` with the `change` that its summary's `tuning` is about, and `others` in other parts."""
    program, changes = change.program, {each.index: each for each in (change, *others)}
    if others:
        codes = [
            (changes[index].program if index in changes else base).playlist.parts[index]
            for index in range(len(base.parts))
        ]
        model = model_of(base.experiment)
        targets = [part.target for part in untimed_parts(base.experiment, model)]
        scores = {index: each.unkicked for index, each in changes.items()}
        program = checked_variant(base, model, replace(base.playlist, parts=tuple(codes)), targets, scores)
    playlist, summary = program.playlist, dict(program.summary)
    untuned = base.summary["part_forecasts"]
    forecasts = [changes[k].forecast if k in changes else part for k, part in enumerate(untuned)]
    summary |= summary_entries(forecasts)
    if max(forecasts, key=fragility) != max(untuned, key=fragility):
        summary["tolerance_advice"] = []
    timing = zip(playlist.parts, base.summary["parts"], dead_times(program.rig, playlist), strict=True)
    summary["parts"] = [
        {"samples": len(codes), "dead_time": max(part["dead_time"], dead)} for codes, part, dead in timing
    ]
    added = max(len(new) - len(old) for new, old in zip(playlist.parts, base.parts, strict=True))
    summary["settling_time"] += added / playlist.sample_rate
    summary["tuning"] = {**labels, **summary["tuning"], **change.tuning}
    found = [note for each in changes.values() for note in each.notes]
    summary["warnings"] = [*summary["warnings"], *found, *notes]
    return replace(program, summary=summary)


def checked_variant(
    base: Program,
    model: TrapModel,
    playlist: Playlist,
    targets: Sequence[Target],
    unkicked: Mapping[int, Score],
) -> Program:
    """The `base` with other codes. Raises `RefusedError` unless they pass the checks of any waveform.

    A deliberate kick is no error, so the errors of a part that has one are those of its `unkicked` score.
    """
    check_playlist(base.rig, playlist)
    parts = tuple(map(playlist.volts, range(len(playlist.parts))))
    assessment = assess(base.experiment, model, targets, parts, None, silent)
    kicked, scores = assessment.score, list(assessment.scores)
    for index, score in unkicked.items():
        scores[index] = replace(scores[index], **{name: getattr(score, name) for name in _MOVING})
    assessment = replace(assessment, scores=tuple(scores))
    if objection := assessment.objection():
        raise objection
    found = Summary(base.experiment, played=parts, assessment=assessment).as_json()
    summary = {**base.summary, **{key: value for key, value in found.items() if value is not None}}
    summary["warnings"] = list(dict.fromkeys([*base.summary["warnings"], *found["warnings"]]))
    summary["tuning"] = {"kicked_error": kicked.swap_error + kicked.squeezing_quanta}
    return replace(base, summary=summary, parts=parts, playlist=playlist)


def tuned_forecast(base: PartForecast, belief: Belief, left: Array) -> PartForecast:
    """From the untuned part's, for one that leaves one of the rows of quanta `left` (draws, modes)."""
    floors, seen = belief.floors, belief.measured
    totals = left.sum(axis=1) + floors.sum()
    steady = {kind: base["expected_causes"].get(kind, 0.0) for kind in NOISES}
    causes = steady | {
        "tuning": left[:, seen].sum(axis=1).mean(),
        "unmeasured": left[:, ~seen].sum(axis=1).mean(),
        "floor": floors.sum() - sum(steady.values()),
    }
    entries = {
        "expected_quanta": float(totals.mean()),
        "expected_quanta_median": float(np.median(totals)),
        "expected_quanta_90": float(np.quantile(totals, 0.9)),
        "expected_causes": {
            kind: float(causes[kind])
            for kind in sorted(causes, key=lambda kind: -causes[kind])
            if causes[kind] > 0
        },
        "tolerances_at_zero": [kind for kind in base["tolerances_at_zero"] if kind in steady],
        "forecast_rigs": len(totals),
    }
    # The lab has read its ions after this move, so it is not on one of the rigs that lose them.
    return {**base, **entries} | ({"loss_chance": 0.0} if seen.any() else {})
