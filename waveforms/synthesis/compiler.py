"""From the moves of a protocol to DAC codes: pre-compensate, fix the end codes, refine, round."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrations.calibration import Array
from calibrations.errors import UnstableTrapError
from hardware.filters import ComplexArray
from hardware.playlist import Playlist
from waveforms.dynamics.deviations import stated_deviations
from waveforms.experiment import Experiment
from waveforms.progress import Progress
from waveforms.synthesis.apparatus import Apparatus
from waveforms.synthesis.compensation import Compensated, compensate
from waveforms.synthesis.end_points import made_trap
from waveforms.synthesis.frame import Frame
from waveforms.synthesis.moves import Move, with_ends
from waveforms.synthesis.refinement import Problem, Trial, descend, refine
from waveforms.synthesis.robust import harden
from waveforms.synthesis.room import Room
from waveforms.synthesis.rounding import cancel_rounding, error_feedback, shaped_codes

_GOAL = 1e-9
_GOOD_ENOUGH = 1e-6
# The share of the swing that an electrode may still lack when the samples end.
_ARRIVED = 0.1
_CODES_KEPT_CLEAR = 6
# The last traces of a long head's rounding would take large voltages to cancel, and are better left.
_HEAD_DAMPING = 30.0


@dataclass(frozen=True, eq=False)
class Compiled:
    """A playlist, and what is known of how it came out.

    `settling` is the most time (s) added to a move, of which `lead` comes before the first design starts.
    `unrounded_error` is what the refinement reached, and `error` what was left after rounding. `late_line` is
    the index of a line that does not arrive in time, and `pressed` says that limits cut into the
    compensation.
    """

    playlist: Playlist
    settling: float
    lead: float
    unrounded_error: float = math.nan
    error: float = math.nan
    late_line: int | None = None
    pressed: bool = False


def sample_plainly(apparatus: Apparatus, moves: Sequence[Move]) -> Compiled:
    """The design as it is, rounded to the nearest codes."""
    frame = Frame.around(apparatus, moves, [move.wanted for move in moves], 0.0)
    codes = [_nearest_codes(frame, index, move.wanted) for index, move in enumerate(moves)]
    return Compiled(frame.playlist(codes), _settling(frame, codes), apparatus.period)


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
        frame = Frame.around(self.apparatus, self.moves, [start.samples for start in starts], headroom)
        unsettled = np.max([start.unsettled for start in starts], axis=0)
        late_line = int(unsettled.argmax()) if unsettled.max() > _ARRIVED else None
        results = [
            self._move(frame, index, start.samples, late_line is None) for index, start in enumerate(starts)
        ]
        codes, unrounded, rounded = zip(*results, strict=True)
        return Compiled(
            frame.playlist(codes),
            _settling(frame, codes),
            self.apparatus.period * (1 + starts[0].lead),
            max(unrounded),
            max(rounded),
            late_line,
            any(start.pressed for start in starts),
        )

    def _move(self, frame: Frame, index: int, start: Array, worthwhile: bool) -> tuple[Array, float, float]:
        """The codes, and the error before and after rounding."""
        move, dac = self.moves[index], frame.dac
        if move.is_hold:
            return np.tile(frame.ends[index][0], (len(move.wanted) - 2, 1)), 0.0, 0.0
        if not worthwhile:
            return _nearest_codes(frame, index, start), math.inf, math.inf
        room = dac.volt_room(frame.room).narrowed(_CODES_KEPT_CLEAR * dac.steps)
        samples = room.narrowed(2 * dac.steps).pressed(with_ends(start, *dac.volts(frame.ends[index])))
        problem = Problem(self.apparatus, move.course.target, room, self._frequencies(move), self.confining)
        try:
            trial = refine(problem, samples, _GOAL, self.progress)
        except UnstableTrapError:
            return _nearest_codes(frame, index, start), math.inf, math.inf
        if trial.error > max(1e-2, self.experiment.error_limit):
            return _nearest_codes(frame, index, trial.samples), trial.error, trial.error
        deviations = stated_deviations(self.apparatus.chain, self.experiment.tolerances)
        if self.experiment.extra_time is not None and deviations:
            anchor = harden(trial, deviations, _GOAL, self.progress)
            trial = descend(replace(problem, anchor=anchor).at(anchor.samples), _GOAL)
        if (aim := self._aim(index, trial)).any():
            target = replace(problem.target, displacements=tuple(aim))
            trial = descend(replace(problem, target=target).at(trial.samples), _GOAL)
        self.progress("Choosing codes", index / len(self.moves))
        codes, error = _rounded(trial, frame, self._frequencies_on_the_way(move))
        return codes, trial.error, error

    def _aim(self, index: int, trial: Trial) -> ComplexArray:
        """Displacements were measured after a part, so its last move cancels them."""
        part = self.moves[index].part
        is_last = index + 1 == len(self.moves) or self.moves[index + 1].part != part
        aim = is_last * self.experiment.aimed_displacements(part)
        # They were measured at the end of the part, and the modes turn during its last rest.
        rest = self.moves[index].rest_after * self.apparatus.period
        return trial.outcome.passage.last.free_evolution(-rest)[:3, :3] @ aim

    def _frequencies(self, move: Move) -> Array:
        """(2, 3), in rad/s: the three modes at the start and at the end."""
        target = move.course.target
        ends = ((move.wanted[0], target.start), (move.wanted[-1], target.end))
        return np.array([made_trap(self.apparatus, volts, trap).frequencies for volts, trap in ends])

    def _frequencies_on_the_way(self, move: Move) -> Array:
        curvature = self.apparatus.voltage_map.curvature(move.wanted[:: len(move.wanted) // 64 + 1])
        return np.sqrt(np.abs(np.linalg.eigvalsh(curvature)))


def _rounded(trial: Trial, frame: Frame, frequencies: Array) -> tuple[Array, float]:
    """The codes, and their error."""
    dac = frame.dac
    feedback = error_feedback(frequencies, frame.apparatus.chain.rf[1], frame.apparatus.period)
    codes = shaped_codes(dac.exact_codes(trial.samples), frame.room, feedback)
    if fixed := trial.problem.window(trial.samples).start - 1:
        # What a long head gathers is too much for a few codes, so the rest is refined once more to cancel it.
        samples = np.concatenate([dac.volts(codes[: fixed + 1]), trial.samples[fixed + 1 :]])
        trial = descend(trial.moved_to(samples), _GOAL, damping=_HEAD_DAMPING)
        codes[fixed:] = shaped_codes(dac.exact_codes(trial.samples[fixed:]), frame.room, feedback)
    codes, left = cancel_rounding(
        codes,
        frame.room,
        trial.jacobian * dac.steps,
        lambda own: trial.moved_to(dac.volts(own)).residuals,
        max(3 * _GOAL, 2 * trial.error),
    )
    return codes, float(left @ left)


def _nearest_codes(frame: Frame, index: int, volts: Array) -> Array:
    """The nearest of the codes that the limits allow."""
    codes = np.clip(np.rint(frame.dac.exact_codes(volts)), frame.room.low, frame.room.high)
    codes[[0, -1]] = frame.ends[index]
    return codes


def _settling(frame: Frame, codes: Sequence[Array]) -> float:
    added = (
        len(own) * frame.apparatus.period - move.course.duration
        for move, own in zip(frame.moves, codes, strict=True)
    )
    return max(0.0, *added)
