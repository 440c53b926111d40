"""Moves that have their codes, and how a refined move gets them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hardware.playlist import Playlist
from waveforms.arrays import Array
from waveforms.dynamics.deviations import Deviation
from waveforms.synthesis.frame import Frame
from waveforms.synthesis.refinement import Problem, Trial, descend
from waveforms.synthesis.rounding import cancel_rounding, error_feedback, shaped_codes

GOAL = 1e-9
"""The error at which the refinement stops."""

# The last traces of a long head's rounding would take large voltages to cancel, and are better left.
_HEAD_DAMPING = 30.0


@dataclass(frozen=True, eq=False)
class CodedMove:
    """`codes` (samples, channels), whose design starts at sample `lead`.

    A move that was refined has its errors, and keeps its `problem` and its `unrounded` samples.
    """

    codes: Array
    lead: int
    unrounded_error: float = math.inf
    error: float = math.inf
    problem: Problem | None = None
    unrounded: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def nearest(cls, frame: Frame, index: int, volts: Array, lead: int) -> CodedMove:
        """The nearest of the codes that the limits allow."""
        if frame.moves[index].is_hold:
            return cls(np.tile(frame.ends[index][0], (len(frame.moves[index].wanted) - 2, 1)), 0, 0.0, 0.0)
        codes = np.clip(np.rint(frame.dac.exact_codes(volts)), frame.room.low, frame.room.high)
        codes[[0, -1]] = frame.ends[index]
        return cls(codes, lead)

    @classmethod
    def rounded(cls, frame: Frame, index: int, refined: Trial, lead: int) -> CodedMove:
        """Codes whose rounding errors cancel. A refinement that has failed is not worth that."""
        if refined.error > 1:
            return cls(
                cls.nearest(frame, index, refined.samples, lead).codes, lead, refined.error, refined.error
            )
        apparatus, dac, wanted, trial = frame.apparatus, frame.dac, frame.moves[index].wanted, refined
        curvatures = np.linalg.eigvalsh(apparatus.voltage_map.curvature(wanted[:: len(wanted) // 64 + 1]))
        feedback = error_feedback(np.sqrt(np.abs(curvatures)), apparatus.chain.rf[1], apparatus.period)
        codes = shaped_codes(dac.exact_codes(trial.samples), frame.room, feedback)
        if fixed := trial.problem.window(trial.samples).start - 1:
            # What a long head gathers is too much for a few codes, so the rest is refined again to cancel it.
            samples = np.concatenate([dac.volts(codes[: fixed + 1]), trial.samples[fixed + 1 :]])
            trial = descend(trial.moved_to(samples), GOAL, damping=_HEAD_DAMPING)
            codes[fixed:] = shaped_codes(dac.exact_codes(trial.samples[fixed:]), frame.room, feedback)
        codes, error = cancel_rounding(codes, dac, frame.room, trial.moved_to, max(3 * GOAL, 2 * trial.error))
        return cls(codes, lead, trial.error, error, refined.problem, refined.samples)


@dataclass(frozen=True, eq=False)
class Compiled:
    """All moves of a program.

    `late_line` is the index of a line that does not arrive in time, and `pressed` says that limits cut into
    the compensation. After a correction, the moves are made for a rig with the `inferred` deviations, and aim
    at the `displacements`, by part, that cancel what those leave unexplained.
    """

    frame: Frame
    moves: tuple[CodedMove, ...]
    late_line: int | None = None
    pressed: bool = False
    inferred: tuple[Deviation, ...] = ()
    displacements: dict[int, tuple[complex, ...]] = field(default_factory=dict)

    @cached_property
    def playlist(self) -> Playlist:
        return self.frame.playlist([move.codes for move in self.moves])

    @cached_property
    def parts(self) -> tuple[Array, ...]:
        """The voltages (samples, channels) of each part."""
        return tuple(map(self.playlist.volts, range(len(self.playlist.parts))))

    @property
    def error(self) -> float:
        return max(move.error for move in self.moves)

    @property
    def unrounded_error(self) -> float:
        return max(move.unrounded_error for move in self.moves)

    @property
    def settling(self) -> float:
        """The most time, in s, that is added to a move."""
        period, pairs = self.frame.apparatus.period, zip(self.frame.moves, self.moves, strict=True)
        return max(0.0, *(len(own.codes) * period - move.course.duration for move, own in pairs))

    @property
    def step_starts(self) -> dict[int, float]:
        """When each step within a move starts at the electrodes, in s, by its place in the protocol."""
        apparatus, sample = self.frame.apparatus, 0
        starts: dict[int, float] = {}
        for move, own in zip(self.frame.moves, self.moves, strict=True):
            began = (sample + move.rest_before + own.lead) * apparatus.period + min(apparatus.delays)
            starts |= {
                p.step: began + t
                for p, t in zip(move.course.pieces, move.course.starts.tolist(), strict=False)
            }
            sample += move.rest_before + len(own.codes) + move.rest_after
        return starts
