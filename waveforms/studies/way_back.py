"""What leads from the end of one program to the start of the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hardware.playlist import Codes
from waveforms import pipeline
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.experiment import Hold, Return, Wait, asks_fastest, with_durations
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.progress import Progress
from waveforms.shimming import Meeting, Shimmer
from waveforms.studies.part_forecasts import limit_of
from waveforms.synthesis.planning.protocol import untimed_parts
from waveforms.synthesis.planning.sampling import with_ends
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.rounding.codes import DacLevels

# A way back that fails a check is tried again this much more slowly.
_SLOWER = (1, 2, 4)
# A way back is not tuned, so its duration may grow by these further factors to meet the `expected_limit`.
_QUIETER = (8, 16, 32)
# In periods of the slowest mode: the time to change from one set of codes for a trap to another.
_BRIDGE = 10


@dataclass(frozen=True, eq=False)
class WayBack:
    """A `program` of one part, with its `trajectory`, and the `step` that it would be in a protocol."""

    program: Program
    trajectory: Trajectory
    step: Return | Hold


def needs_way_back(program: Program, model: TrapModel) -> bool:
    """Whether it ends in another trap than its first, or with the ions in another order."""
    returning = replace(program.experiment, protocol=(*program.experiment.protocol, Wait(), Return()))
    return len(untimed_parts(returning, model)) > len(program.parts)


def moving_time(program: Program) -> float:
    return float(sum(step["duration"] for step in program.summary["steps"] if step["kind"] != "hold"))


def way_back(program: Program, progress: Progress) -> WayBack:
    """In as long as the program's moves, or else more slowly, and on its DAC levels if they reach."""
    for slower in (*_SLOWER, *_QUIETER):
        for within_levels in (True, False):
            step = Return(slower * moving_time(program))
            try:
                return _built(program, step, within_levels, progress)
            except RefusedError as error:
                refusal = error
            if refusal.reason == "expected_quanta":
                break
        if slower >= _SLOWER[-1] and refusal.reason != "expected_quanta":
            break
    raise RefusedError(
        f"there is no way back to the first trap, even in {slower} times its duration: {refusal}\n"
        "End its protocol with a `wait` and a `return` of your own, which can be tuned.",
        refusal.reason,
    )


def bridge(program: Program, progress: Progress) -> WayBack:
    """A hold in the last trap, during which its codes can change to those that another program has for it."""
    step = Hold(_BRIDGE / min(program.summary["end_frequencies_hz"]))
    return _built(program, step, False, progress)


def shimmed_codes(back: WayBack, program: Program, dac: DacLevels, ends: Array) -> Codes:
    """A way back with the shims of its `program`, between the codes `ends` (2, channels).

    It ends with a slow change to the shims of the program that follows.
    """
    shims, way = program.summary.get("shims", {}), back.program
    shimmer = Shimmer(way, way.playlist, (back.trajectory,))
    volts = shimmer.shimmed(shims.get("fields", []), shims.get("bias"), Meeting(), needs_split=False)[0].volts
    exact = dac.exact_codes(volts)
    exact = with_ends(exact, ends[0], np.rint(exact[-1]))
    count = math.ceil(3 * _BRIDGE * way.rig.sample_rate / min(way.summary["end_frequencies_hz"]))
    ramp = with_ends(np.tile(exact[-1], (count + 2, 1)), exact[-1], ends[1])
    if not np.array_equal(exact[-1], ends[1]):
        exact = np.concatenate([exact, ramp])
    return np.rint(exact).astype(np.int32)


def _built(program: Program, step: Return | Hold, within_levels: bool, progress: Progress) -> WayBack:
    experiment, rig = program.experiment, program.rig
    steps = enumerate(experiment.protocol)
    fastest = [k for k, step in steps if asks_fastest(step)]
    timed = with_durations(experiment, dict.fromkeys(fastest, moving_time(program)))
    if within_levels:
        spans = {
            channel: levels.volts([levels.lowest, levels.highest])
            for channel, levels in zip(rig.channels, program.playlist.levels, strict=True)
        }
        reached = (np.sort(line.offset + line.gain * spans[line.channel]) for line in rig.lines)
        lines = [
            replace(line, limits=(max(line.limits[0], float(low)), min(line.limits[1], float(high))))
            for line, (low, high) in zip(rig.lines, reached, strict=True)
        ]
        rig = replace(rig, lines=tuple(lines))
    protocol = (*timed.protocol, Wait(), step)
    back = replace(timed, rig=rig, protocol=protocol, correction=(), expected_limit=limit_of(program))
    if isinstance(step, Hold):
        back = replace(back, refine=False, extra_time=None)
    summary = pipeline.build_step(back, len(back.protocol) - 1, progress)
    if summary.refusal:
        raise summary.refusal
    assert summary.design
    return WayBack(
        replace(Program.of(summary), experiment=replace(back, rig=program.rig)), summary.design, step
    )
