"""`join`: many programs in one upload, each on its own trigger, with a way back between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibrations.calibration import Ion
from waveforms.errors import InputError, RefusedError
from waveforms.model.layout import Layout
from waveforms.model.repetition import same_arrangement
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.progress import Progress, silent
from waveforms.studies.differences import changed_key
from waveforms.studies.joined_program import Entry, assembled
from waveforms.studies.part_forecasts import limit_of, part_forecasts, parts_beyond_limit
from waveforms.studies.shared_levels import SharedLevels, SharedPart, covering_levels, is_for_one_rig
from waveforms.studies.way_back import WayBack, bridge, moving_time, needs_way_back, shimmed_codes, way_back
from waveforms.synthesis.planning.protocol import shared_model, untimed_parts
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.verdict import refusals
from waveforms.verdict.assessment import assess
from waveforms.verdict.summary import Summary


@threadpool_limits.wrap(1)
def join(programs: Iterable[Program], *, progress: Progress = silent) -> Program:
    """One program that plays each of the `programs` on its own triggers.

    Each starts where the one before it starts, or else where that one ends. In the first case a way back
    comes between them, on a trigger of its own. The whole repeats if the first can follow the last in either
    way. The summary's `triggers` says which plays what. All must have the same ions, calibration and rig, and
    each part and each way back is held to the limits of its program's experiment.
    """
    given = [programs] if isinstance(programs, Program) else list(programs)
    if not given or not all(isinstance(program, Program) for program in given):
        raise InputError(
            "`join` takes a list of one or more programs, from `build`, `load_program` or a `Tuner`."
        )
    model = shared_model([program.experiment for program in given])
    designs = _designs(given, model)
    given = [_up_to_date(program, design, model) for program, design in zip(given, designs, strict=True)]
    for number, program in enumerate(given, 1):
        if faults := parts_beyond_limit(program):
            raise RefusedError(
                f"Program {number}: {faults[0]} Tune it, make it `robust` or slower, or raise the limit.",
                "expected_quanta",
            )
    following = [*designs[1:], designs[0]]
    goes_back = [
        _meets(design[0].target.start, later) for design, later in zip(designs, following, strict=True)
    ]
    repeats = goes_back[-1] or _meets(designs[-1][-1].target.end, designs[0], model.ions)
    ways = _ways_back(given, designs, goes_back, model, progress)
    shared = SharedLevels(
        model, DacLevels(covering_levels(model, given + [way.program for way in ways if way]))
    )
    starts = [
        shared.trap_codes(program.parts[0][0], design[0].target.start)
        for program, design in zip(given, designs, strict=True)
    ]
    entries: list[Entry] = []
    returns: dict[tuple[WayBack, bytes], SharedPart] = {}
    for index, (program, design, way) in enumerate(zip(given, designs, ways, strict=True)):
        progress("Joining", index / len(given))
        with _blaming(index + 1, program):
            later, is_followed = (index + 1) % len(given), repeats or index + 1 < len(given)
            shimmed = "shims" in program.summary or "shims" in given[later].summary
            # As in a library, a link of a chain ends on the codes that the next one starts with.
            keeps_end = goes_back[index] or shimmed or is_for_one_rig(program, len(design) - 1)
            end = starts[later] if is_followed and not keeps_end else None
            entries.append(
                Entry(index + 1, program, tuple(shared.between(program, design, starts[index], end)))
            )
            if not is_followed:
                break
            ends = np.array([entries[-1].parts[-1].codes[-1], starts[later]])
            if back := way or (None if np.array_equal(*ends) else bridge(program, progress)):
                if shimmed:
                    returns[back, ends.tobytes()] = SharedPart(shimmed_codes(back, program, shared.dac, ends))
                elif (back, ends.tobytes()) not in returns:
                    returns[back, ends.tobytes()] = shared.part(back.program, 0, back.trajectory, ends)
                entries.append(Entry(index + 1, back.program, (returns[back, ends.tobytes()],), back.step))
    return assembled(model, entries, shared.dac, repeats)


def _meets(layout: Layout, design: Sequence[Trajectory], ions: Sequence[Ion] = ()) -> bool:
    """Whether a program starts in that layout, and with each of any `ions` in a place of its species."""
    start = design[0].target.start
    return layout.is_like(start) and (
        not ions or same_arrangement(ions, layout.positions(ions), start.positions(ions))
    )


def _designs(programs: Sequence[Program], model: TrapModel) -> list[tuple[Trajectory, ...]]:
    """The trajectory of each part. Raises `InputError` unless the programs can follow one another."""
    first, designs = programs[0].experiment, []
    for number, program in enumerate(programs, 1):
        experiment = program.experiment
        differing = changed_key(program, first, ("ions", "rig", "calibration"))
        if not differing and (experiment.axis, experiment.plane) != (first.axis, first.plane):
            differing = "axis or plane"
        if not differing:
            designs.append(untimed_parts(experiment, model))
            before = designs[max(len(designs) - 2, 0)]
            if not (
                _meets(before[0].target.start, designs[-1])
                or _meets(before[-1].target.end, designs[-1], model.ions)
            ):
                raise InputError(
                    f"Program {number} ({experiment.origin}) differs from program {number - 1} in its first "
                    "trap, and does not start where that one ends either. Put a move between them, or "
                    "upload them one after another."
                )
        else:
            raise InputError(
                f"Program {number} ({experiment.origin}) differs from program 1 in its {differing}. "
                "Build all with the same, or upload them one after another."
            )
    return designs


def _up_to_date(program: Program, design: Sequence[Trajectory], model: TrapModel) -> Program:
    """With the figures that the release which saved it did not give. Those that it gave stay."""
    summary, experiment = dict(program.summary), program.experiment
    if "start_positions_um" not in summary:
        found = assess(experiment, model, [part.target for part in design], program.parts, None, silent)
        fresh = Summary(experiment, design=Trajectory.joining(design), assessment=found).as_json()
        steps = [new | old for new, old in zip(fresh["steps"], summary["steps"], strict=True)]
        summary = fresh | summary | {"steps": steps}
        if not experiment.correction and (objection := found.objection()):
            summary["warnings"] = [*summary["warnings"], f"in this release's model, {objection}"]
    return replace(program, summary=summary | {"part_forecasts": part_forecasts(program)})


def _ways_back(
    programs: Sequence[Program],
    designs: Sequence[Sequence[Trajectory]],
    goes_back: Sequence[bool],
    model: TrapModel,
    progress: Progress,
) -> list[WayBack | None]:
    """Programs that end in one trap, with the same limits, share the way back of the slowest of them."""
    ways: list[WayBack | None] = [None] * len(programs)
    for index in sorted(range(len(programs)), key=lambda k: -moving_time(programs[k])):
        if goes_back[index] and needs_way_back(programs[index], model):
            end = designs[index][-1].moves[-1].end
            known = (
                way
                for way in ways
                if way
                and way.trajectory.moves[0].start == end
                and _demands(way.program) == _demands(programs[index])
            )
            with _blaming(index + 1, programs[index]):
                ways[index] = next(known, None) or way_back(programs[index], progress)
    return ways


def _demands(program: Program) -> tuple[object, ...]:
    experiment, limit = program.experiment, limit_of(program)
    checks = experiment.error_limit, experiment.frequency_limit, experiment.repulsive
    return (*checks, limit, None if limit is None else experiment.tolerances)


@contextmanager
def _blaming(number: int, program: Program) -> Iterator[None]:
    try:
        yield
    except refusals.CAUSES as error:
        refusal = refusals.as_refusal(error, program.experiment)
        raise RefusedError(f"Program {number}: {refusal}", refusal.reason) from None
