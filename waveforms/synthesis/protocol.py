"""From the steps that were asked for to the ideal trap through each triggered part."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from waveforms.arrays import Array, Pair
from waveforms.design import Design, design_expansion, design_rotation, design_swap
from waveforms.dynamics.floquet import WantedTrap
from waveforms.dynamics.ideal import mode_map, symplectic_map
from waveforms.dynamics.scoring import Target
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Expansion, Experiment, Hold, Return, Rotation, Step, Swap, Table, Wait
from waveforms.synthesis.pieces import Piece, designed_piece, held_piece, table_piece

Fastest = Callable[[WantedTrap, float, Pair | None], Design]
"""Designs the fastest rotation from a trap, by an angle, to dimensionless final frequencies."""

_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class Course:
    """Pieces that follow one another without a pause."""

    pieces: tuple[Piece, ...]

    @classmethod
    def joining(cls, courses: Sequence[Course]) -> Course:
        return cls(tuple(piece for course in courses for piece in course.pieces))

    @cached_property
    def starts(self) -> Array:
        """When each piece starts, and then when the last one ends."""
        return np.cumsum([0.0, *(piece.duration for piece in self.pieces)])

    @property
    def duration(self) -> float:
        return float(self.starts[-1])

    def along(self, quantity: Callable[[Piece, Array], Array], time: Array) -> Array:
        """A quantity of the pieces at any times (n,). The ends hold before and after."""
        owners = np.searchsorted(self.starts[1:-1], time)
        values = np.empty((len(time), *quantity(self.pieces[0], np.zeros(1)).shape[1:]))
        for index in np.unique(owners):
            piece, own = self.pieces[index], owners == index
            values[own] = quantity(piece, np.clip(time[own] - self.starts[index], 0, piece.duration))
        return values

    def curvature(self, time: Array) -> Array:
        return self.along(lambda piece, t: piece.curvature(t), time)

    @property
    def knots(self) -> Array:
        return self._joined([piece.knots for piece in self.pieces])

    @cached_property
    def target(self) -> Target:
        start, end = self.pieces[0].start, self.pieces[-1].end
        promises = [piece.promise for piece in self.pieces]
        if promises.count("swapped") % 2:
            end = end.relabelled()
        if "unknown" not in promises:
            return Target(start, end)
        breaks = self._joined([piece.breaks for piece in self.pieces])
        return Target(
            start, end, mode_map(symplectic_map(self.curvature, self.duration, breaks=breaks), start, end)
        )

    def _joined(self, times: list[Array]) -> Array:
        return np.unique(
            np.concatenate([start + own for start, own in zip(self.starts, times, strict=False)])
        )


def plan_parts(experiment: Experiment, fastest: Fastest) -> tuple[Course, ...]:
    """One course for each trigger."""
    first = trap = _first_trap(experiment)
    parts: list[list[Piece]] = [[]]
    moving_time = 0.0
    for index, step in enumerate(experiment.protocol):
        if isinstance(step, Wait):
            parts.append([])
            continue
        try:
            if isinstance(step, Return):
                pieces, moving_time = _return(trap, first, step.duration, moving_time), 0.0
            else:
                pieces = [_piece(step, trap, fastest)]
                moving_time += 0 if isinstance(step, Hold) else pieces[0].duration
            for piece in pieces:
                _check_reach(piece, experiment.calibration.valid_radius)
        except (InputError, RefusedError) as error:
            error.args = (f"{place_of_step(experiment, index)}: {error}",)
            raise
        parts[-1] += [replace(piece, step=index) for piece in pieces]
        trap = pieces[-1].end if pieces else trap
    return tuple(Course(tuple(pieces)) for pieces in parts if pieces)


def place_of_step(experiment: Experiment, index: int) -> str:
    return f"{experiment.origin}: protocol" + (f", step {index + 1}" if len(experiment.protocol) > 1 else "")


def same_trap(one: WantedTrap, other: WantedTrap) -> bool:
    """Whether the two are alike, however their modes are numbered."""
    return _same_curvature(one, other.curvature) and np.allclose(one.centre, other.centre, rtol=0, atol=1e-12)


def _same_curvature(trap: WantedTrap, curvature: Array, tolerance: float = _SAME) -> bool:
    relative = (
        trap.axes @ (curvature - trap.curvature) @ trap.axes.T / np.outer(trap.frequencies, trap.frequencies)
    )
    return bool(np.abs(relative).max() < tolerance)


def _first_trap(experiment: Experiment) -> WantedTrap:
    for step in experiment.protocol:
        if isinstance(step, Table):
            return table_piece(step, None, experiment.plane).start
        if isinstance(step, Rotation | Swap | Expansion) and step.frequencies:
            return WantedTrap(_scaled(step.frequencies, 2 * math.pi), 0.0, experiment.plane)
    raise InputError(
        f"{experiment.origin}: protocol: no step gives `frequencies`. Add them to the first move."
    )


def _piece(step: Step, trap: WantedTrap, fastest: Fastest) -> Piece:
    if isinstance(step, Hold):
        return held_piece(trap, step.duration)
    if isinstance(step, Table):
        if not _same_curvature(trap, step.curvature[0], 10 * _SAME):
            raise InputError(f"the table does not start in {_described(trap)}. Begin it there.")
        return table_piece(step, trap, trap.plane)
    assert isinstance(step, Rotation | Swap | Expansion)
    order = _order_of_modes(step.frequencies, trap)
    unit, ratio = trap.frequencies[0], trap.frequencies[1] / trap.frequencies[0]
    if isinstance(step, Swap):
        piece = designed_piece(trap, design_swap(ratio, unit * step.duration, smoothness=step.smoothness))
        return replace(piece, end=trap, promise="swapped")
    if isinstance(step, Expansion):
        final = _scaled(step.final_frequencies[::order], 2 * math.pi / unit)
        return designed_piece(
            trap, design_expansion(ratio, unit * step.duration, final, smoothness=step.smoothness)
        )
    ends = step.final_frequencies and _scaled(step.final_frequencies[::order], 2 * math.pi / unit)
    if step.duration is None:
        return designed_piece(trap, fastest(trap, step.angle, ends), step.translation)
    design = design_rotation(
        ratio,
        unit * step.duration,
        step.angle,
        root=step.root,
        smoothness=step.smoothness,
        final_frequencies=ends,
    )
    return designed_piece(trap, design, step.translation)


def _order_of_modes(stated: Pair | None, trap: WantedTrap) -> int:
    """A later step may name the two frequencies in either order, but may not change them by a jump."""
    for order in (1, -1):
        if stated is None or np.allclose(_scaled(stated[::order], 2 * math.pi), trap.frequencies, rtol=_SAME):
            return order
    raise InputError(
        f"its `frequencies` are not those of {_described(trap)}. Leave them out, or put an "
        "`expansion` before it."
    )


def _return(trap: WantedTrap, first: WantedTrap, duration: float | None, moving_time: float) -> list[Piece]:
    """The shortest way round to the first trap. The slower mode becomes its slower mode."""
    if same_trap(trap, first):
        return [held_piece(trap, duration)] if duration else []
    if (trap.frequencies[0] < trap.frequencies[1]) != (first.frequencies[0] < first.frequencies[1]):
        first = first.relabelled()
    turn = first.angle - trap.angle
    # At a quarter turn both ways are as short, and the way back is taken.
    turn -= math.pi * round(turn / math.pi * (1 - 1e-9))
    unit, ratio = trap.frequencies[0], trap.frequencies[1] / trap.frequencies[0]
    time, final = unit * (duration or moving_time), _scaled(first.frequencies, 1 / unit)
    # An isotropic trap has no axes to turn.
    if abs(turn) < 1e-9 or _same_curvature(first, replace(first, angle=trap.angle).curvature):
        design = design_expansion(ratio, time, final)
    else:
        unchanged = np.allclose(trap.frequencies, first.frequencies, rtol=_SAME)
        design = design_rotation(ratio, time, turn, final_frequencies=None if unchanged else final)
    piece = designed_piece(trap, design)
    return [replace(piece, end=replace(piece.end, frequencies=first.frequencies, centre=first.centre))]


def _check_reach(piece: Piece, valid_radius: float | None) -> None:
    distance = math.hypot(*piece.end.centre)
    if distance and valid_radius is None:
        raise InputError(
            "a translation needs to know how far from the RF null the calibration holds. "
            "Add `valid_radius` to the calibration."
        )
    if valid_radius is not None and distance > valid_radius:
        raise RefusedError(
            f"the translation ends {distance * 1e6:.3g} µm from the RF null, and the calibration holds only "
            f"within {valid_radius * 1e6:.3g} µm (its `valid_radius`). Move the ion less far.",
            "beyond_calibration",
        )


def _scaled(pair: Sequence[float], factor: float) -> Pair:
    return pair[0] * factor, pair[1] * factor


def _described(trap: WantedTrap) -> str:
    first, second = _scaled(trap.frequencies, 1e-3 / (2 * math.pi))
    angle = math.degrees(trap.angle)
    return f"the trap that the step before leaves ({first:.6g} and {second:.6g} kHz, at {angle:.4g}°)"
