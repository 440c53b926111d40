"""Where the three-dimensional trap repels the ion: as designed, and as the waveform really makes it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from waveforms.design import RepulsiveSegment, repulsive_segments
from waveforms.model.path import Path
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.statics import map_of
from waveforms.synthesis.planning.trajectory import Trajectory


def move_repulsion(model: TrapModel, move: Move) -> tuple[RepulsiveSegment, ...]:
    """Where a move's M(t) repels.

    The third axis counts too, since by Laplace's equation it takes up every change in the trace.
    """
    if not (turn := move.turn):
        return ()
    mapping = map_of(model, turn.start[0])
    return repulsive_segments(
        lambda t: mapping.curvature(mapping.unbounded(mapping.makeable(turn.profile(t)))), turn.knots
    )


def designed_repulsion(model: TrapModel, parts: Sequence[Trajectory]) -> list[tuple[Move, RepulsiveSegment]]:
    """Each repulsive stretch with its move. Time runs through the parts, one after another."""
    whole = Trajectory.joining(parts)
    return [
        (move, _later(repulsive, start))
        for move, start in zip(whole.moves, whole.starts.tolist(), strict=False)
        for repulsive in move_repulsion(model, move)
    ]


def played_repulsion(path: Path, start: float) -> list[RepulsiveSegment]:
    """Where the trap repels along a path of single steps, which is `start` (s) into the program."""
    values, vectors = np.linalg.eigh(path.curvature)
    lowest, time, found = values[:, 0], start + path.time, []

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(time):
            return time[inside] + (outside - inside) * path.model.step / 2
        return time[inside] + (time[outside] - time[inside]) * lowest[inside] / (
            lowest[inside] - lowest[outside]
        )

    for first, stop in np.flatnonzero(np.diff(lowest < 0, prepend=False, append=False)).reshape(-1, 2):
        deepest = first + lowest[first:stop].argmin()
        along = max(vectors[deepest, :, 0].reshape(-1, 3), key=lambda vector: vector @ vector)
        along = along / np.linalg.norm(along) * np.sign(along[np.abs(along).argmax()])
        ends = float(crossing(first, first - 1)), float(crossing(stop - 1, stop))
        found.append(
            RepulsiveSegment(*ends, float(lowest[deepest]), float(time[deepest]), tuple(along.tolist()))
        )
    return found


def _later(segment: RepulsiveSegment, shift: float) -> RepulsiveSegment:
    return replace(segment, start=segment.start + shift, end=segment.end + shift, time=segment.time + shift)


def joined(segments: Iterable[RepulsiveSegment], gap: float) -> tuple[RepulsiveSegment, ...]:
    whole: list[RepulsiveSegment] = []
    for segment in sorted(segments, key=lambda part: part.start):
        if whole and segment.start - whole[-1].end < gap:
            deeper = min(whole[-1], segment, key=lambda part: part.depth)
            whole[-1] = replace(deeper, start=whole[-1].start, end=segment.end)
        else:
            whole.append(segment)
    return tuple(whole)


def describe_repulsion(segments: Sequence[RepulsiveSegment]) -> str:
    """The first few, in lab units."""

    def described(segment: RepulsiveSegment) -> str:
        along = np.round(segment.direction, 2) + 0.0
        direction = (
            "xyz"[along.argmax()] if along.max() == 1 else f"({along[0]:g}, {along[1]:g}, {along[2]:g})"
        )
        depth = np.sqrt(-segment.depth) / (2e6 * np.pi)
        return (
            f"  from {segment.start * 1e6:.4g} to {segment.end * 1e6:.4g} µs, along {direction}, "
            f"down to −(2π × {depth:.3g} MHz)²"
        )

    more = [f"  and {len(segments) - 4} more"] if len(segments) > 4 else []
    return "\n".join([*map(described, segments[:4]), *more])
