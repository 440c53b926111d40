"""Moves that follow one another without a pause."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from waveforms.arrays import Array
from waveforms.model.layout import Layout
from waveforms.model.target import Promise, Target
from waveforms.synthesis.planning.guides import Style
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.statics import map_of
from waveforms.synthesis.planning.terms import MARGIN
from waveforms.theory.ideal import mode_map, symplectic_map


@dataclass(frozen=True, eq=False)
class Trajectory:
    moves: tuple[Move, ...]

    @classmethod
    def joining(cls, trajectories: Sequence[Trajectory]) -> Trajectory:
        return cls(tuple(move for trajectory in trajectories for move in trajectory.moves))

    @cached_property
    def starts(self) -> Array:
        """When each move starts, and then when the last one ends."""
        return np.cumsum([0.0, *(move.duration for move in self.moves)])

    @property
    def duration(self) -> float:
        return float(self.starts[-1])

    @property
    def is_hold(self) -> bool:
        return all(move.held for move in self.moves)

    @property
    def is_free(self) -> bool:
        """Whether only its layouts were asked for, and not the way between them."""
        return not self.is_hold and all(move.is_free for move in self.moves)

    @property
    def is_exact(self) -> bool:
        """Whether it is one well throughout, which stays at its null and is made exactly."""
        return all(move.exact_turn for move in self.moves)

    def restyled(self, duration: float, style: Style) -> Trajectory:
        scale = duration / self.duration
        return Trajectory(tuple(move.restyled(scale * move.duration, style) for move in self.moves))

    def unbiased(self) -> Trajectory:
        return Trajectory(tuple(move.unbiased() for move in self.moves))

    def along(self, quantity: Callable[[Move, Array], Array], time: Array) -> Array:
        """A quantity of the moves at any times (n,). The ends hold before and after."""
        owners = np.searchsorted(self.starts[1:-1], time)
        values = np.empty((len(time), *quantity(self.moves[0], np.zeros(1)).shape[1:]))
        for index in np.unique(owners):
            move, within = self.moves[index], owners == index
            values[within] = quantity(move, np.clip(time[within] - self.starts[index], 0, move.duration))
        return values

    def curvature(self, time: Array) -> Array:
        return self.along(Move.curvature, time)

    def volts(self, time: Array, clock: Array) -> Array:
        """The channel voltages (n, channels) within the limits. An error gives its time by the `clock`."""
        volts, first = self.along(Move.volts, time), self.moves[0]
        if not self.is_exact:
            return volts
        return map_of(first.model, first.start.wells[0]).solver(volts).solve(time=clock, margin=MARGIN)

    def positions(self, time: Array) -> Array:
        """Where the voltages matter (n, ions, 3), or the null alone (1, 1, 3) for a well that stays there."""
        return (
            np.array([[self.moves[0].start.wells[0].null]])
            if self.is_exact
            else self.along(Move.positions, time)
        )

    @cached_property
    def target(self) -> Target:
        start, end = self.moves[0].start, self.moves[-1].end
        travel = None if self.is_exact else self.moves[0].axis
        promises = [move.promise or Promise.of(3, [([0, 1], [0, 1])]) for move in self.moves]
        if travel is None and not all(move.promise for move in self.moves):
            swaps = sum(move.promise is not None and move.promise.allowed[1, 0] for move in self.moves)
            last = end.wells[0].relabelled() if swaps % 2 else end.wells[0]
            breaks = [
                time + move.turn.breaks
                for time, move in zip(self.starts, self.moves, strict=False)
                if move.turn
            ]
            symplectic = symplectic_map(
                self.curvature, self.duration, breaks=np.unique(np.concatenate(breaks))
            )
            return Target(
                start, Layout((last,)), Promise.unchanged(3), mode_map(symplectic, start.wells[0], last)
            )
        promise = reduce(Promise.then, promises)
        if len(promise.kept) == 3 and travel is None and promise.allowed[1, 0]:
            # A lone ion's last modes are numbered after those whose quanta they get.
            return Target(start, Layout((end.wells[0].relabelled(),)), Promise.unchanged(3))
        return Target(start, end, promise, travel=travel)
