"""The stretches of a protocol in which the trap changes, sampled and mapped to channel voltages.

Each move is refined on its own, from one static trap to the next. Between moves the codes stand still, so a
hold or a wait is right at any length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Array
from waveforms.synthesis.apparatus import Apparatus
from waveforms.synthesis.end_points import floquet_correction
from waveforms.synthesis.pieces import Piece, smooth_step
from waveforms.synthesis.protocol import Course

_MARGIN = 0.04
_QUIET = 1e-5
# In samples. A longer tail is waited out as dead time, and takes no memory.
_LONGEST_REST = 20_000


@dataclass(frozen=True, eq=False)
class Move:
    """A `course` within part number `part`, with samples of rest before and after it.

    `wanted` (samples, channels) is the design at the middle of each sample, between its two end levels.
    """

    course: Course
    part: int
    rest_before: int
    rest_after: int
    wanted: Array

    @property
    def is_hold(self) -> bool:
        """A part may be nothing but a hold."""
        return all(piece.promise == "held" for piece in self.course.pieces)


def unplayed_rest(apparatus: Apparatus) -> float:
    """For how long (s) a slow tail goes on after the rest that ends a part."""
    return apparatus.chain.settling_time(_QUIET) - _quiet_time(apparatus)


def _quiet_time(apparatus: Apparatus) -> float:
    return min(apparatus.chain.settling_time(_QUIET), _LONGEST_REST * apparatus.period)


def plan_moves(apparatus: Apparatus, parts: Sequence[Course]) -> list[Move]:
    """Raises `LimitError` or `UnreachableError` if the electrodes cannot follow the design."""
    period = apparatus.period
    quiet = _quiet_time(apparatus)
    layout = []
    for number, part in enumerate(parts):
        stretches = _stretches(part, quiet)
        for index, (course, before, after) in enumerate(stretches):
            # The next trigger may come at once, and must find the lines at rest.
            guard = math.ceil(quiet / period) if len(parts) > 1 and index == len(stretches) - 1 else 0
            layout.append((course, number, round(before / period), max(round(after / period), guard)))
    targets = [_targets(apparatus, course) for course, *_ in layout]
    curvature, push = (np.concatenate(column) for column in zip(*targets, strict=True))
    time, sample = np.empty(0), 0
    for (_, _, before, after), (_, own_push) in zip(layout, targets, strict=True):
        time = np.append(time, period * (sample + before + np.arange(len(own_push))))
        sample += before + len(own_push) + after
    volts = apparatus.voltage_map.solve(curvature, push=push, time=time, margin=_MARGIN)
    wanted = np.split(volts, np.cumsum([len(own_push) for _, own_push in targets])[:-1])
    return [Move(*place, own) for place, own in zip(layout, wanted, strict=True)]


def split_at_rests(apparatus: Apparatus, parts: Sequence[Course], volts: Array) -> list[Array]:
    """Anyone's samples, cut where they rest in the trap that ends each part. In one piece if they do not."""
    runs = np.flatnonzero(np.append(True, np.diff(volts, axis=0).any(axis=1)))
    shortest = max(2, apparatus.chain.settling_time(1e-2) / apparatus.period)
    rests = runs[1:][np.diff(runs) >= shortest] - 1
    in_plane = apparatus.voltage_map.terms(volts[rests])[:, [[3, 4], [4, 5]]]
    cuts = [0]
    for part in parts[:-1]:
        moving = sum(piece.duration for piece in part.pieces if piece.promise != "held") / apparatus.period
        wanted = part.pieces[-1].end.curvature
        fits = np.abs(in_plane - wanted).max(axis=(1, 2)) < 0.05 * np.abs(wanted).max()
        later = rests[fits & (rests > cuts[-1] + moving)]
        if not len(later):
            return [volts]
        cuts.append(int(later[0]))
    return np.split(volts, cuts[1:])


def with_ends(samples: Array, first: Array, last: Array) -> Array:
    """The samples, shifted smoothly so as to begin and end on slightly different levels."""
    share = smooth_step(np.linspace(0, 1, len(samples)))[:, None]
    shifted = samples + (1 - share) * (first - samples[0]) + share * (last - samples[-1])
    shifted[[0, -1]] = first, last
    return shifted


def _stretches(part: Course, quiet: float) -> list[tuple[Course, float, float]]:
    """Each move, with the hold before and after it.

    A hold too short for the lines to settle joins two moves.
    """
    moves: list[list[Piece]] = []
    rests = [0.0]
    held: list[Piece] = []
    for piece in part.pieces:
        if piece.promise == "held":
            held.append(piece)
            rests[-1] += piece.duration
        elif moves and rests[-1] < max(quiet, 1e-15):
            moves[-1] += [*held, piece]
            held, rests[-1] = [], 0.0
        else:
            moves.append([piece])
            held = []
            rests.append(0.0)
    if not moves:
        return [(part, 0.0, 0.0)]
    return [(Course(tuple(move)), 0.0 if k else rests[0], rests[k + 1]) for k, move in enumerate(moves)]


def _targets(apparatus: Apparatus, course: Course) -> tuple[Array, Array]:
    """The curvature and the push to ask of the voltage map."""
    count = max(1, math.ceil(course.duration / apparatus.period - 0.5))
    time = np.concatenate([[0], apparatus.period * (np.arange(count) + 0.5), [course.duration]])

    def correction(piece: Piece, times: Array, which: int) -> Array:
        first, last = (floquet_correction(apparatus, trap)[which] for trap in (piece.start, piece.end))
        return first + np.multiply.outer(smooth_step(times / piece.duration), last - first)

    curvature = course.along(lambda piece, t: piece.curvature(t) + correction(piece, t, 0), time)
    return curvature, course.along(lambda piece, t: piece.push(t) + correction(piece, t, 1), time)
