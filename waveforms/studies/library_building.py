"""`build_library`: each move is built alone, and all are then put on the same DAC levels."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.inputs.library_moves import Way, move_experiments
from waveforms.files.text.documents import Source
from waveforms.files.text.encodings import PathLike
from waveforms.program import Program, build
from waveforms.progress import Progress, silent
from waveforms.studies.differences import changed_key
from waveforms.studies.joined_program import Entry
from waveforms.studies.library import Library, load_library
from waveforms.studies.part_forecasts import summary_entries
from waveforms.studies.scan import outcomes_of
from waveforms.studies.shared_levels import SharedLevels, covering_levels
from waveforms.synthesis.planning.protocol import shared_model, untimed_parts
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.verdict import refusals


def build_library(
    experiment: Source | Experiment,
    changes: Mapping[str, Any] | None = None,
    *,
    reuse: Library | PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Library:
    """Each of an experiment's `moves`, both ways, with the same codes wherever they meet.

    Moves that an earlier library to `reuse` has already are not built again. The others are built on any
    `executor`. Raises `RefusedError` if a move fails a check.
    """
    loaded = load_experiment(experiment, changes, to_build=False, to_hold=True)
    if not (wanted := move_experiments(loaded)):
        raise InputError(f"{loaded.origin}: moves: this is missing. List the moves between its `layouts`.")
    earlier = load_library(reuse) if reuse is not None and not isinstance(reuse, Library) else reuse
    kept = {way: _built_before(each, earlier) for way, each in wanted.items()}
    programs = {way: program for way, program in kept.items() if program}
    waiting = [way for way in wanted if way not in programs]
    progress("Building the moves", 0.0)
    tasks = [replace(wanted[way], files=()) for way in waiting]
    for done, (index, outcome) in enumerate(outcomes_of(_built, tasks, executor), 1):
        progress("Building the moves", done / len(waiting))
        if isinstance(outcome, Exception):
            raise outcome
        programs[waiting[index]] = Program(wanted[waiting[index]], **outcome)
    ordered = {way: programs[way] for way in wanted}
    return Library(loaded, _on_shared_levels(ordered), tuple(waiting))


def _built(experiment: Experiment) -> dict[str, Any] | Exception:
    """The fields of its program, as plain values that another process can send."""
    try:
        program = build(experiment)
    except (InputError, RefusedError) as error:
        vars(error).pop("record", None)
        return error.with_traceback(None)
    return {
        name: getattr(program, name)
        for name in ("summary", "design_time", "design_curvature", "parts", "playlist")
    }


def _built_before(experiment: Experiment, earlier: Library | None) -> Program | None:
    """An earlier program that asked for the same voltages, under any names, and had the same limits."""
    limits = ("error_limit", "frequency_limit", "expected_limit")
    for program in earlier.moves.values() if earlier else ():
        same_limits = all(getattr(program.experiment, name) == getattr(experiment, name) for name in limits)
        same_order = program.rig.channels == experiment.rig.channels
        if (
            "shims" not in program.summary
            and same_limits
            and same_order
            and not changed_key(program, experiment)
        ):
            return replace(program, experiment=experiment)
    return None


@threadpool_limits.wrap(1)
def _on_shared_levels(programs: Mapping[Way, Program]) -> dict[Way, Program]:
    """A layout takes its codes from the first move that has it."""
    model = shared_model([program.experiment for program in programs.values()])
    shared = SharedLevels(model, DacLevels(covering_levels(model, list(programs.values()))))
    codes: dict[str, Array] = {}
    moved = {}
    for way, program in programs.items():
        design = untimed_parts(program.experiment, model)
        for name, volts, layout in zip(way, program.volts[[0, -1]], design[0].target.traps, strict=True):
            codes.setdefault(name, shared.trap_codes(volts, layout))
        try:
            entry = Entry(1, program, tuple(shared.between(program, design, codes[way[0]], codes[way[1]])))
        except refusals.CAUSES as error:
            raise refusals.as_refusal(error, program.experiment) from None
        playlist = replace(program.playlist, levels=tuple(shared.dac.levels), parts=(entry.parts[0].codes,))
        summary = {**entry.figures(0), **summary_entries([entry.forecast(0)])}
        moved[way] = replace(program, summary=summary, parts=(playlist.volts(0),), playlist=playlist)
    return moved
