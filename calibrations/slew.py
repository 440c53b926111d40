"""Bring channel voltages inside their slew limits, again only along directions that the ion does not feel.

A slew limit ties each sample to the next, so a whole stretch is one quadratic program, too large for a dense
solver. Its matrix is block tridiagonal, which an interior-point method factorises in linear time.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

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
                moved = _Stretch(volts[part], spare, wiring, time[part], pinned).solve()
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


class _Stretch:
    """Minimise ½|y|² + price × overrun, with the levels in bounds and each step ≤ (1 + overrun) × its limit.

    The unknowns x are y (samples, spare), flattened, and then the overrun. The constraints are G x ≤ `room`:
    upper and lower levels, rising and falling steps, and overrun ≥ 0. Voltages are in units of the largest.
    """

    def __init__(self, volts: Array, spare: Array, wiring: Wiring, time: Array, pinned: bool) -> None:
        self.volts, self.spare, self.bounds = volts, spare, wiring.channel_bounds
        self.unit = float(np.abs(volts).max())
        self.free = np.ones((len(volts), 1))
        self.free[[0, -1]] = not pinned
        allowed = np.outer(np.diff(time), wiring.channel_slew) * (1 - _HEADROOM)
        # An absent bound becomes a distant one, so that all arrays keep their shape.
        self.allowed = np.minimum(allowed / self.unit, 1e3)
        steps = np.diff(volts, axis=0) / self.unit
        levels = np.minimum([self.bounds[1] - volts, volts - self.bounds[0]], 1e3 * self.unit) / self.unit
        levels[:, self.free[:, 0] == 0] = 1.0
        levels[:, :, ~spare.any(axis=1)] = 1.0
        self.room = np.concatenate([levels, self.allowed - steps, self.allowed + steps, [0.0]], axis=None)

    def solve(self) -> Array:
        """The voltages with the least overrun, by Mehrotra's predictor and corrector."""
        if not self.spare.size:
            return self.volts
        x = np.zeros(len(self.volts) * self.spare.shape[1] + 1)
        price = _OVERRUN_PRICE * len(self.volts)
        gap = np.maximum(self.room, 1.0)
        force = price / len(gap) / gap
        for _ in range(100):
            breach = self._rows(x) + gap - self.room
            if np.abs(breach).max() < 1e-11 and gap @ force < 1e-10 * (1 + x[:-1] @ x[:-1] + price * x[-1]):
                break
            try:
                newton = self._factorise(force / gap)
            except LinAlgError:
                break  # As near to the bounds as floating point can go; the caller judges the result.
            slope = np.append(x[:-1], price) + self._columns(force)
            aim = -gap * force
            for corrector in (False, True):
                dx = newton(-slope - self._columns((aim + force * breach) / gap))
                d_gap = -breach - self._rows(dx)
                d_force = (aim - force * d_gap) / gap
                length = 1 / max(1.0, (-d_gap / gap).max() / 0.995, (-d_force / force).max() / 0.995)
                if not corrector:
                    gain = (gap + length * d_gap) @ (force + length * d_force) / (gap @ force)
                    aim = aim - d_gap * d_force + gain**3 * (gap @ force) / len(gap)
            x, gap, force = x + length * dx, gap + length * d_gap, force + length * d_force
        moved = self.volts + self.unit * self._move(x)
        inside = np.clip(moved, *self.bounds)
        return inside if np.abs(inside - moved).max() < 1e-9 * self.unit else self.volts

    def _move(self, x: Array) -> Array:
        return self.free * (x[:-1].reshape(len(self.volts), -1) @ self.spare.T)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        levels = rows[: 2 * self.volts.size].reshape(2, *self.volts.shape)
        return levels, rows[2 * self.volts.size : -1].reshape(2, *self.allowed.shape)

    def _rows(self, x: Array) -> Array:
        """G x."""
        move = self._move(x)
        steps, extra = np.diff(move, axis=0), x[-1] * self.allowed
        return np.concatenate([move, -move, steps - extra, -steps - extra, [-x[-1]]], axis=None)

    def _columns(self, rows: Array) -> Array:
        """Gᵀ rows."""
        (upper, lower), (rising, falling) = self._split(rows)
        pull = upper - lower - np.diff(rising - falling, axis=0, prepend=0, append=0)
        return np.append(self.free * (pull @ self.spare), -np.vdot(rising + falling, self.allowed) - rows[-1])

    def _factorise(self, weights: Array) -> Callable[[Array], Array]:
        """A solver for the Hessian plus Gᵀ diag(weights) G. The overrun's row and column border the band."""
        levels, steps = (pair.sum(axis=0) for pair in self._split(weights))
        count, size = len(self.volts), self.spare.shape[1]
        levels[1:] += steps
        levels[:-1] += steps
        outer = self.spare[:, :, None] * self.spare[:, None, :]
        blocks = np.zeros((count, 3 * size, size))
        blocks[:, :size] = np.eye(size) + np.tensordot(self.free * levels, outer, axes=1)
        blocks[:-1, size : 2 * size] = -np.tensordot(self.free[1:] * self.free[:-1] * steps, outer, axes=1)
        column = np.arange(size)
        band = blocks[:, column[:, None] + np.arange(2 * size), column[:, None]].reshape(count * size, -1)
        factor = cholesky_banded(band.T, lower=True, check_finite=False), True
        border = self._columns(weights * self._rows(np.append(np.zeros(count * size), 1.0)))
        through = cho_solve_banded(factor, border[:-1], check_finite=False)
        corner = border[-1] - border[:-1] @ through
        if corner <= 0:
            raise LinAlgError("The border is lost in rounding error.")

        def solve(right: Array) -> Array:
            overrun = (right[-1] - through @ right[:-1]) / corner
            return np.append(
                cho_solve_banded(factor, right[:-1], check_finite=False) - overrun * through, overrun
            )

        return solve
