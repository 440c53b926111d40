"""From the moves of a protocol to DAC codes: pre-compensate, fix the end codes, refine, round."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrations.errors import UnstableTrapError
from waveforms.arrays import Array
from waveforms.dynamics.deviations import stated_deviations
from waveforms.experiment import Experiment
from waveforms.progress import Progress
from waveforms.synthesis.apparatus import Apparatus
from waveforms.synthesis.compensation import Compensated, compensate
from waveforms.synthesis.compiled import GOAL, CodedMove, Compiled
from waveforms.synthesis.end_points import made_trap
from waveforms.synthesis.frame import Frame
from waveforms.synthesis.moves import Move, with_ends
from waveforms.synthesis.protocol import Course
from waveforms.synthesis.refinement import Problem, descend, refine
from waveforms.synthesis.robust import harden
from waveforms.synthesis.room import Room
from waveforms.synthesis.swing import with_least_swing

_USUAL_SETTLING = 2.9e-6
_GOOD_ENOUGH = 1e-6
# The share of the swing that an electrode may still lack when the samples end.
_ARRIVED = 0.1
_CODES_KEPT_CLEAR = 6


def time_allowance(experiment: Experiment, apparatus: Apparatus, whole: Course) -> float:
    """The most time, in s, that a move may gain."""
    for stated in (experiment.extra_time, experiment.max_settling):
        if stated is not None:
            return stated
    longest = max(piece.duration for piece in whole.pieces if piece.promise != "held")
    return (
        max(_USUAL_SETTLING, longest / 2, 8 * apparatus.period)
        + max(apparatus.delays)
        - min(apparatus.delays)
    )


def sample_plainly(apparatus: Apparatus, moves: Sequence[Move]) -> Compiled:
    """The design as it is, rounded to the nearest codes."""
    wanted = with_least_swing(apparatus, moves, [move.wanted for move in moves])
    frame = Frame.around(apparatus, moves, wanted, 0.0)
    return Compiled(frame, tuple(CodedMove.nearest(frame, index, own, 1) for index, own in enumerate(wanted)))


@dataclass(frozen=True, eq=False)
class Compiler:
    """Each move may grow by `allowance` (s). If `confining`, the refinement keeps the trap so."""

    experiment: Experiment
    apparatus: Apparatus
    moves: Sequence[Move]
    allowance: float
    confining: bool
    progress: Progress

    def compile(self) -> Compiled:
        """First with the least added time and the finest levels.

        If that falls short, with all that is allowed.
        """
        if self.experiment.extra_time is not None:
            return self._compiled(self._longest_starts, 0.3)
        tight = self._compiled(self._starts, 0.1)
        if tight.error < min(_GOOD_ENOUGH, self.experiment.error_limit / 2) or tight.late_line is not None:
            return tight
        generous = self._compiled(self._longest_starts, 0.1 if tight.unrounded_error < _GOOD_ENOUGH else 2.0)
        return generous if generous.error < tight.error / 2 else tight

    @cached_property
    def _starts(self) -> list[Compensated]:
        room = Room.of(self.apparatus.wiring.tightened(0.01), self.apparatus.period)
        return [
            compensate(
                self.apparatus,
                move.wanted,
                room,
                self._frequencies(move).max(),
                self._spare(move, move.wanted),
            )
            for move in self.moves
        ]

    @property
    def _longest_starts(self) -> list[Compensated]:
        def padded(move: Move, start: Compensated) -> Compensated:
            spare = self._spare(move, start.samples)
            samples = np.pad(start.samples, ((spare // 2, spare - spare // 2), (0, 0)), "edge")
            return replace(start, samples=samples, lead=start.lead + spare // 2)

        return list(map(padded, self.moves, self._starts))

    def _spare(self, move: Move, samples: Array) -> int:
        return max(
            math.floor((move.course.duration + self.allowance) / self.apparatus.period + 1e-9) - len(samples),
            0,
        )

    def _compiled(self, starts: list[Compensated], headroom: float) -> Compiled:
        samples = with_least_swing(self.apparatus, self.moves, [start.samples for start in starts])
        starts = [replace(start, samples=own) for start, own in zip(starts, samples, strict=True)]
        frame = Frame.around(self.apparatus, self.moves, samples, headroom)
        unsettled = np.max([start.unsettled for start in starts], axis=0)
        late_line = int(unsettled.argmax()) if unsettled.max() > _ARRIVED else None
        moves = [
            self._refined(frame, index, start)
            if late_line is None and not self.moves[index].is_hold
            else CodedMove.nearest(frame, index, start.samples, 1 + start.lead)
            for index, start in enumerate(starts)
        ]
        return Compiled(frame, tuple(moves), late_line, any(start.pressed for start in starts))

    def _refined(self, frame: Frame, index: int, start: Compensated) -> CodedMove:
        move, dac, lead = self.moves[index], frame.dac, 1 + start.lead
        room = dac.volt_room(frame.room).narrowed(_CODES_KEPT_CLEAR * dac.steps)
        samples = room.narrowed(2 * dac.steps).pressed(
            with_ends(start.samples, *dac.volts(frame.ends[index]))
        )
        problem = Problem(self.apparatus, move.course.target, room, self._frequencies(move), self.confining)
        try:
            trial = refine(problem, samples, GOAL, self.progress)
        except UnstableTrapError:
            return CodedMove.nearest(frame, index, start.samples, lead)
        deviations = stated_deviations(self.apparatus.chain, self.experiment.tolerances)
        if (
            self.experiment.extra_time is not None
            and deviations
            and trial.error < self.experiment.error_limit
        ):
            anchor = harden(trial, deviations, GOAL, self.progress)
            trial = descend(replace(problem, anchor=anchor).at(anchor.samples), GOAL)
        self.progress("Choosing codes", index / len(self.moves))
        return CodedMove.rounded(frame, index, trial, lead)

    def _frequencies(self, move: Move) -> Array:
        """(2, 3), in rad/s: the three modes at the start and at the end."""
        target = move.course.target
        ends = ((move.wanted[0], target.start), (move.wanted[-1], target.end))
        return np.array([made_trap(self.apparatus, volts, trap).frequencies for volts, trap in ends])
