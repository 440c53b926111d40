"""Bring channel voltages inside their slew limits, again only along directions that the ion does not feel.

A slew limit ties each sample to the next, so a whole stretch is one sparse quadratic program. For the moves y
it minimises ½|y|² + price × overrun, with every level within its bounds and every step at most (1 + overrun)
times its limit.
"""

from __future__ import annotations

import numpy as np
import piqp
from scipy import sparse

from calibrations.arrays import Array
from calibrations.bounded import round_up
from calibrations.errors import LimitError
from calibrations.wiring import Wiring

_FIRST_REACH = 64
_HEADROOM = 1e-6
_OVERRUN_PRICE = 1e5


def fit_slew(volts: Array, spare: Array, wiring: Wiring, time: Array) -> None:
    """Move `volts` (n, channels), which are inside their bounds, until they keep to the slew limits too.

    The first and the last sample stay as they are unless nothing else will do.
    """
    reach = _FIRST_REACH
    while len(steep := np.flatnonzero(wiring.slew_use(volts, time) > 1 + 1e-9)):
        failures = []
        for group in np.split(steep, np.flatnonzero(np.diff(steep) > 2 * reach) + 1):
            part = slice(max(group[0] - reach, 0), group[-1] + reach + 2)
            for pinned in (True, False):
                moved = _least_overrun(volts[part], spare, wiring, time[part], pinned)
                use = wiring.slew_use(moved, time[part]).max()
                if use <= 1:
                    # Free ends fit the rest of the waveform only if there is no rest.
                    if pinned or len(moved) == len(volts):
                        volts[part] = moved
                    break
            else:
                failures.append((use, moved, time[part]))
        if failures:
            raise _refusal(wiring, *max(failures, key=lambda failure: failure[0]))
        reach *= 4


def _refusal(wiring: Wiring, use: float, best: Array, time: Array) -> LimitError:
    step = int(wiring.slew_use(best, time).argmax())
    return LimitError(
        f"{wiring.describe_step(best, time, step)}, and no other voltages make this trap within the limits. "
        f"It takes slew limits {round_up(100.1 * (use - 1)):g}% higher, or more time."
    )


def _least_overrun(volts: Array, spare: Array, wiring: Wiring, time: Array, pinned: bool) -> Array:
    """The `volts` of one stretch, moved by `spare` @ y. Its first and last sample stay if it is `pinned`."""
    if not spare.size:
        return volts
    count, (low, high), unit = len(volts), wiring.channel_bounds, float(np.abs(volts).max())
    free = np.ones(count)
    free[[0, -1]] = not pinned
    moves = sparse.kron(sparse.diags_array(free), spare, format="csr")
    changes = moves[len(spare) :] - moves[: -len(spare)]
    allowed = (np.outer(np.diff(time), wiring.channel_slew) * (1 - _HEADROOM) / unit).ravel()
    steps, limited = np.diff(volts, axis=0).ravel() / unit, np.flatnonzero(np.isfinite(allowed))
    movable = np.flatnonzero(np.outer(free, spare.any(axis=1)))
    # The unknowns are y and then the overrun. The rows bound the levels, the rising and the falling steps.
    overrun = sparse.csr_array(-allowed[limited, None])
    rows = sparse.block_array(
        [[moves[movable], None], [changes[limited], overrun], [-changes[limited], overrun]]
    )
    lowest = np.append(((low - volts) / unit).ravel()[movable], np.full(2 * len(limited), -np.inf))
    highest = np.concatenate(
        [((high - volts) / unit).ravel()[movable], (allowed - steps)[limited], (allowed + steps)[limited]]
    )
    is_overrun = np.arange(rows.shape[1]) == rows.shape[1] - 1
    bounded = np.flatnonzero(np.isfinite(lowest) | np.isfinite(highest))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-10, 1e-11
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(1.0 - is_overrun)),
        _OVERRUN_PRICE * count * is_overrun,
        G=sparse.csc_matrix(rows.tocsr()[bounded]),
        h_l=lowest[bounded],
        h_u=highest[bounded],
        x_l=np.where(is_overrun, 0.0, -np.inf),
    )
    # Whatever the solver's status, the result counts only if it is inside the bounds.
    solver.solve()
    moved = volts + unit * (moves @ solver.result.x[:-1]).reshape(volts.shape)
    inside = np.clip(moved, low, high)
    return inside if np.abs(inside - moved).max() < 1e-9 * unit else volts
