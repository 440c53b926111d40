"""The paths of the ions up to the moment at which one is lost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Array
from waveforms.model.dynamics import Dynamics
from waveforms.model.layout import Layout
from waveforms.model.motion import Motion
from waveforms.model.trap_model import TrapModel

_MOMENTS = 1500
# An ion counts as lost once it is this many of its heights from its way.
_FOLLOWED = 3.0


@dataclass(frozen=True, eq=False)
class Escape:
    """The `positions` (n, ions, 3) at each `time` (n,), with their micromotion.

    `ion` is the one that leaves.
    """

    time: Array
    positions: Array
    ion: int


def region_around(model: TrapModel, points: Array, heights: float = _FOLLOWED) -> Array:
    """The corners (2, 3) of the box that reaches so many ion `heights` beyond the `points` (..., 3)."""
    flat, margin = points.reshape(-1, 3), heights * model.calibration.height
    return np.array([flat.min(axis=0) - margin, flat.max(axis=0) + margin])


def escape(model: TrapModel, volts: Array, traps: tuple[Layout, Layout], region: Array) -> Escape | None:
    """The paths until an ion leaves the `region`. None if the first trap does not hold the ions."""
    motion = Motion(
        Dynamics(model, np.zeros(1), linearised=False, region=region), volts, traps, forgiving=True
    )
    if not motion.first.stable[0]:
        return None
    stride, steps, path = motion.length // _MOMENTS + 1, [0], [motion.first.centres[0]]
    for block in (block for block in motion.blocks if not block.hold):
        for step, state, _ in motion.states(block, list(range(block.start + 1, block.stop, stride))):
            positions = state[: len(state) // 2, 0].reshape(-1, 3)
            # The integrator stops where it has lost an ion, and a quadratic field would carry it on for ever.
            if (
                np.array_equal(positions, path[-1])
                or not ((region[0] < path[-1]) & (path[-1] < region[1])).all()
            ):
                return _ended(model, steps, path)
            steps.append(step)
            path.append(positions)
        if not model.cells.covers(path[-1]).all():
            break
    return _ended(model, steps, path)


def _ended(model: TrapModel, steps: list[int], path: list[Array]) -> Escape:
    last_moves = np.linalg.norm(np.diff(path[-3:], axis=0), axis=-1).sum(axis=0)
    return Escape(model.step * np.array(steps, float), np.array(path), int(last_moves.argmax()))
