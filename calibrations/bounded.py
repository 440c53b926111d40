"""Bring channel voltages inside their bounds by moving only along directions that the ion does not feel.

Each sample is a small quadratic program: the shortest move y with low ≤ volts + spare @ y ≤ high. Its answer
is continuous in `volts`, and affine for as long as the same bounds are touched, so one call of the solver
settles every sample that shares them.
"""

from __future__ import annotations

import math

import daqp
import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.errors import LimitError, RangeError
from calibrations.wiring import Wiring, half_width, moment

_BLOCK = 4096
_SLACK = 1e-10
_NARROWEST = 1e-2
_OPTIMAL = 1
_NO_BOUND = 1e30


def fit_levels(volts: Array, spare: Array, low: Array, high: Array) -> int | None:
    """Move `volts` (n, channels) inside the bounds, in place. Returns a sample that is stuck, if any."""
    slack = _SLACK * half_width(low, high).clip(min=_NARROWEST)
    for start in range(0, len(volts), _BLOCK):
        block = volts[start : start + _BLOCK]
        pending = np.flatnonzero(((block < low - slack) | (block > high + slack)).any(axis=1))
        while len(pending):
            touching = _touched_bounds(block[pending[0]], spare, low, high)
            if touching is None:
                return start + int(pending[0])
            block[pending[0]], sides = touching
            pending = _settle(block, pending[1:], spare, sides, (low, high, slack))
        # Only rounding error is left to remove.
        np.clip(block, low, high, out=block)
    return None


def nearest_inside(volts: Array, freedom: Array, low: Array, high: Array) -> Array | None:
    """The same for one sample whose directions differ in cost by orders of magnitude. None if it is stuck.

    DAQP squares their condition number. Lawson and Hanson's least-distance method does not.
    """
    from scipy.optimize import nnls

    rows, needs = np.vstack([freedom, -freedom]), np.concatenate([low - volts, volts - high])
    kept = np.isfinite(needs) & rows.any(axis=1)
    sizes = np.linalg.norm(rows[kept], axis=1)
    rows, needs = rows[kept] / sizes[:, None], needs[kept] / sizes
    forces = nnls(
        np.vstack([rows.T, needs / needs.max()]), np.eye(rows.shape[1] + 1)[-1], maxiter=50 * len(rows)
    )[0]
    moved = volts + freedom @ np.linalg.lstsq(rows[forces > 0], needs[forces > 0])[0]
    inside = np.clip(moved, low, high)
    return (
        inside if (np.abs(inside - moved) < 1e-6 * half_width(low, high).clip(min=_NARROWEST)).all() else None
    )


def _touched_bounds(volts: Array, spare: Array, low: Array, high: Array) -> tuple[Array, Array] | None:
    """One sample inside its bounds, with +1 or −1 for each channel held at its upper or lower bound."""
    count = spare.shape[1]
    if not count:
        return None
    above, below = np.minimum(high - volts, _NO_BOUND), np.maximum(low - volts, -_NO_BOUND)
    move, _, status, info = daqp.solve(
        np.eye(count), np.zeros(count), np.ascontiguousarray(spare), above, below, primal_tol=1e-12
    )
    moved = volts + spare @ move
    slack = 10 * _SLACK * half_width(low, high).clip(min=_NARROWEST)
    if status != _OPTIMAL or not np.all((low - slack <= moved) & (moved <= high + slack)):
        return None
    return moved, np.sign(info["lam"])


def _settle(
    block: Array, pending: NDArray[np.intp], spare: Array, sides: Array, bounds: tuple[Array, Array, Array]
) -> NDArray[np.intp]:
    """Solve the pending samples for which touching these `sides` is optimal, and return the others."""
    low, high, slack = bounds
    held = np.flatnonzero(sides)
    inverse = np.linalg.pinv(spare[held])
    excess = block[np.ix_(pending, held)] - np.where(sides > 0, high, low)[held]
    pressing = np.flatnonzero((excess @ (inverse.T @ inverse) * sides[held] >= 0).all(axis=1))
    moved = block[pending[pressing]] - excess[pressing] @ (spare @ inverse).T
    inside = ((low - slack <= moved) & (moved <= high + slack)).all(axis=1)
    block[pending[pressing[inside]]] = moved[inside]
    return np.delete(pending, pressing[inside])


def range_refusal(volts: Array, spare: Array, wiring: Wiring, time: Array | None, sample: int) -> LimitError:
    """The error for a `sample` that is stuck: the worst moment, and the least range that would do."""
    low, high = wiring.channel_bounds
    width = half_width(low, high).clip(min=_NARROWEST)
    widening, worst = 0.0, None
    stuck: int | None = sample
    while stuck is not None:
        needed, best, weights = _least_widening(volts[stuck], spare, (low, high, width))
        if needed <= widening:
            break
        widening, worst = needed, (stuck, best, int(np.abs(weights * width).argmax()))
        # The multipliers bound every other sample's need from below, so they point at a worse one.
        pressure = volts @ weights
        if pressure.max() > pressure[stuck] + _SLACK:
            stuck = int(pressure.argmax())
        else:
            room = (widening + 1e-6) * width
            stuck = fit_levels(volts.copy(), spare, low - room, high + room)
    if worst is None:
        return LimitError(
            f"the voltages {moment(sample, time)} only just reach their limits. Widen them a little."
        )
    sample, best, channel = worst
    level = wiring.describe_level(channel, best[channel], moment(sample, time))
    fault = f"{level}, and no other voltages make this trap within the limits"
    return beyond_range(fault, wiring, channel, bool(best[channel] > high[channel]), max(widening, 1e-9))


def beyond_range(fault: str, wiring: Wiring, channel: int, upper: bool, widening: float = 0.0) -> RangeError:
    """For a `channel` that is held back by its `upper` bound, or else by its lower."""
    low, high = (bounds[channel] for bounds in wiring.channel_bounds)
    _, gain, offset = wiring.tightest(channel, upper)

    def advice(share: float) -> str:
        room = (share * 1.001 + 1e-6) * half_width(low, high).clip(min=_NARROWEST)
        least, most = np.sort(gain * np.array([low - room, high + room]) + offset)
        return (
            f"A range of {-round_up(-least):g} V to {round_up(most):g} V would do, with every other range "
            f"{round_up(100 * share):g}% wider too."
        )

    return RangeError(fault, widening, advice)


def _least_widening(
    volts: Array, spare: Array, bounds: tuple[Array, Array, Array]
) -> tuple[float, Array, Array]:
    """The least share by which all bounds must widen, the voltages then, and the multipliers."""
    from scipy.optimize import linprog

    low, high, width = bounds
    rows = np.block([[spare, -width[:, None]], [-spare, -width[:, None]]])
    room = np.concatenate([high - volts, volts - low])
    finite = np.isfinite(room)
    count = spare.shape[1]
    result = linprog(
        np.eye(count + 1)[-1], rows[finite], room[finite], bounds=[(None, None)] * count + [(0, None)]
    )
    if not result.success:
        raise LimitError(f"no voltages were found within the limits ({result.message}). Widen them.")
    multipliers = np.zeros(len(room))
    multipliers[finite] = -result.ineqlin.marginals
    return result.x[-1], volts + spare @ result.x[:-1], multipliers[: len(low)] - multipliers[len(low) :]


def round_up(value: float) -> float:
    """To three digits, and never less, so that a figure offered as enough is enough."""
    if not value or not math.isfinite(value):
        return value
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 2)
    return math.ceil(value / unit) * unit
