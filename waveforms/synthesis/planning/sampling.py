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
from waveforms.model.layout import Well
from waveforms.model.secular import LocalResponse
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.guides import smooth_step
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.statics import static_volts
from waveforms.synthesis.planning.trajectory import Trajectory

_QUIET = 1e-5
# In samples. A longer tail is waited out as dead time, and takes no memory.
_LONGEST_REST = 20_000


@dataclass(frozen=True, eq=False)
class SampledMove:
    """A `trajectory` within part number `part`, with samples of rest before and after it.

    `wanted` (samples, channels) is the design at the middle of each sample, between its two end levels.
    The ions are at `positions` (samples or 1, ions, 3).
    """

    trajectory: Trajectory
    part: int
    rest_before: int
    rest_after: int
    wanted: Array
    positions: Array

    @classmethod
    def of(cls, trajectory: Trajectory, part: int, before: int, after: int, first: int = 0) -> SampledMove:
        """An error counts its time as if the move began at sample `first`."""
        period = trajectory.moves[0].model.period
        count = max(1, math.ceil(trajectory.duration / period - 0.5))
        time = np.concatenate([[0], period * (np.arange(count) + 0.5), [trajectory.duration]])
        wanted = trajectory.volts(time, period * np.arange(first, first + len(time), dtype=float))
        return cls(trajectory, part, before, after, wanted, trajectory.positions(time))

    @property
    def is_hold(self) -> bool:
        """A part may be nothing but a hold."""
        return self.trajectory.is_hold


def unplayed_rest(model: TrapModel) -> float:
    """The time (s) for which a slow filter's tail goes on after the rest that ends a part."""
    return model.settling_time(_QUIET) - quiet_time(model)


def quiet_time(model: TrapModel) -> float:
    return min(model.settling_time(_QUIET), _LONGEST_REST * model.period)


def plan_moves(model: TrapModel, parts: Sequence[Trajectory]) -> list[SampledMove]:
    """Raises `LimitError` or `UnreachableError` if the electrodes cannot follow the design."""
    period = model.period
    quiet = quiet_time(model)
    moves, clock = [], 0
    for number, part in enumerate(parts):
        stretches = _stretches(part, quiet)
        for index, (trajectory, before, after) in enumerate(stretches):
            # The next trigger may come at once, and must find the lines at rest.
            guard = math.ceil(quiet / period) if len(parts) > 1 and index == len(stretches) - 1 else 0
            rests = round(before / period), max(round(after / period), guard)
            moves.append(SampledMove.of(trajectory, number, *rests, clock + rests[0]))
            clock += sum(rests) + len(moves[-1].wanted)
    return moves


def split_at_rests(model: TrapModel, parts: Sequence[Trajectory], volts: Array) -> list[Array]:
    """Anyone's samples, cut where they rest in the trap that ends each part. In one piece if they do not."""
    runs = np.flatnonzero(np.append(True, np.diff(volts, axis=0).any(axis=1)))
    shortest = max(2, model.settling_time(1e-2) / model.period)
    rests = runs[1:][np.diff(runs) >= shortest] - 1
    cuts = [0]
    for part in parts[:-1]:
        moving = sum(move.duration for move in part.moves if not move.held) / model.period
        last = part.moves[-1]
        meant = static_volts(model, last.axis, last.end)
        fits = np.all([_makes(model, volts[rests], meant, well) for well in last.end.wells], axis=0)
        later = rests[fits & (rests > cuts[-1] + moving)]
        if not len(later):
            return [volts]
        cuts.append(int(later[0]))
    return np.split(volts, cuts[1:])


def _makes(model: TrapModel, volts: Array, meant: Array, well: Well) -> np.ndarray:
    """Which of the voltages (n, channels) make about the same well as those that are `meant` to."""
    local = LocalResponse.at(model, np.array(well.null), well.species)
    (push, curvature), wanted = local.made(volts), local.made(meant[None])[1]
    stated = np.flatnonzero(well.frequencies)
    axes, squares = well.lab_axes[stated], np.square(well.frequencies)[stated]
    fits = np.abs(axes @ (curvature - wanted) @ axes.T).max(axis=(1, 2)) < 0.05 * squares.max()
    shifted = any(well.centre) or any(well.field) or not model.calibration.potentials
    return fits & (shifted | (np.abs(push @ axes[0]) < 2e-6 * squares[0]))


def with_ends(samples: Array, first: Array, last: Array) -> Array:
    """The samples, shifted smoothly so as to begin and end on slightly different levels."""
    share = smooth_step(np.linspace(0, 1, len(samples)))[:, None]
    shifted = samples + (1 - share) * (first - samples[0]) + share * (last - samples[-1])
    shifted[[0, -1]] = first, last
    return shifted


def _stretches(part: Trajectory, quiet: float) -> list[tuple[Trajectory, float, float]]:
    """Each move, with the hold before and after it.

    A hold too short for the lines to settle joins two moves about one point. Other moves wait for that.
    """
    joined: list[list[Move]] = []
    rests = [0.0]
    held: list[Move] = []
    for move in part.moves:
        if move.held:
            held.append(move)
            rests[-1] += move.duration
        elif joined and rests[-1] < max(quiet, 1e-15) and joined[-1][-1].exact_turn and move.exact_turn:
            joined[-1] += [*held, move]
            held, rests[-1] = [], 0.0
        else:
            rests[-1] = max(rests[-1], quiet if joined else 0.0)
            joined.append([move])
            held = []
            rests.append(0.0)
    if not joined:
        return [(part, 0.0, 0.0)]
    return [
        (Trajectory(tuple(moves)), 0.0 if k else rests[0], rests[k + 1]) for k, moves in enumerate(joined)
    ]
