"""The DACs' levels, and codes moved by a few steps so as to cancel the last of an error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.rounding.lattice import closest_steps, nearest_plane

_REACH = 0.005
_SPREAD = 3000
# The number of codes that each attempt may change, and the number of spare codes beyond the residuals that is
# enough.
_REDUCED = (64, 80, 80, 96, 96, 96)
_ROOMY = 64


@dataclass(frozen=True)
class DacLevels:
    """The levels of all channels. Codes are held as floats while they are being chosen."""

    levels: Sequence[Levels]

    @cached_property
    def steps(self) -> Array:
        return np.array([levels.step for levels in self.levels])

    @cached_property
    def offsets(self) -> Array:
        return np.array([levels.offset for levels in self.levels])

    def volts(self, codes: Array) -> Array:
        return self.offsets + self.steps * codes

    def exact_codes(self, volts: Array) -> Array:
        return (volts - self.offsets) / self.steps

    def code_limits(self, limits: Limits) -> Limits:
        """The whole codes that exist and lie in `limits`."""
        return Limits(
            np.maximum(
                np.ceil(self.exact_codes(limits.low) - 1e-9), [levels.lowest for levels in self.levels]
            ),
            np.minimum(
                np.floor(self.exact_codes(limits.high) + 1e-9), [levels.highest for levels in self.levels]
            ),
            np.floor(limits.slew / self.steps + 1e-9),
        )

    def volt_limits(self, codes: Limits) -> Limits:
        return Limits(self.volts(codes.low), self.volts(codes.high), codes.slew * self.steps)


class Linearised(Protocol):
    @property
    def residuals(self) -> Array: ...

    @property
    def jacobian(self) -> Array:
        """(residuals, samples, channels), per volt, for the samples just before the last."""

    @property
    def channels(self) -> NDArray[np.intp]:
        """The channels that the Jacobian has."""


def cancel_rounding(
    codes: Array,
    dac: DacLevels,
    limits: Limits,
    at: Callable[[Array], Linearised],
    goal: float,
    step_price: float = 1.0,
) -> tuple[Array, float]:
    """Codes moved by a few steps, and their error: as small as it gets, or below `goal`. `at` takes volts.

    A higher `step_price` takes fewer steps.
    """
    state = at(dac.volts(codes))
    best, least = codes, float(state.residuals @ state.residuals)
    if least <= goal:
        return best, least
    window = np.ix_(np.arange(len(codes) - state.jacobian.shape[1] - 2, len(codes)), state.channels)
    stretch, limits = codes[window], limits.of_channels(state.channels)
    # With a coarse DAC, codes far from the design could cancel on paper, but only on a perfectly known rig.
    reach = np.ceil(_REACH * (limits.high - limits.low))
    limits = Limits(
        np.maximum(limits.low, stretch - reach), np.minimum(limits.high, stretch + reach), limits.slew
    )
    price, error = step_price * goal / 3000, least
    for attempt, count in enumerate(_REDUCED):
        # A few steps hardly change the derivatives, so they are kept for as long as they serve.
        if not attempt or error > least:
            effects = (state.jacobian * dac.steps[state.channels]).reshape(len(state.jacobian), -1)
            basis = _spanning_basis(effects, goal)
            effects = effects.T @ basis
        left = state.residuals @ basis
        shuffled = np.random.default_rng(attempt).permutation(len(effects))
        if not attempt:
            spread = shuffled[:_SPREAD]
            steps = nearest_plane(effects[spread], left, price, _free_steps(stretch, limits).ravel()[spread])
            stretch, left = _moved(stretch, spread, steps), left + steps @ effects[spread]
        cramped = -np.minimum(_free_steps(stretch, limits).ravel()[shuffled], _ROOMY)
        chosen = shuffled[np.argsort(cramped, kind="stable")[:count]]
        steps, price = closest_steps(effects[chosen], left, price, partial(_fits, limits, stretch, chosen))
        stretch, left = _moved(stretch, chosen, steps), left + steps @ effects[chosen]
        codes = codes.copy()
        codes[window] = stretch
        state = at(dac.volts(codes))
        if (error := float(state.residuals @ state.residuals)) < least:
            best, least = codes, error
        if least <= goal or not steps.any():
            break
        # Changing codes also leaves an error of second order. A higher price gives smaller changes, which
        # balances the two errors.
        second_order = np.sum((state.residuals @ basis - left) ** 2) / (left @ left)
        price *= float(np.clip(np.sqrt(second_order), 0.5, 100 if attempt else 10))
    return best, least


def _moved(stretch: Array, unknowns: NDArray[np.intp], steps: Array) -> Array:
    moved = stretch.copy()
    moved[1:].flat[unknowns] += steps
    return moved


def _fits(limits: Limits, stretch: Array, unknowns: NDArray[np.intp], steps: Array) -> bool:
    return limits.holds(_moved(stretch, unknowns, steps))


def _free_steps(stretch: Array, limits: Limits) -> Array:
    """How far each inner code may move either way, even if its neighbours move too."""
    leeway = (limits.slew - np.abs(np.diff(stretch, axis=0))) / 2
    headroom = np.minimum(limits.high - stretch, stretch - limits.low)[1:-1]
    return np.floor(np.minimum(headroom, np.minimum(leeway[:-1], leeway[1:]))).clip(min=0)


def _spanning_basis(columns: Array, goal: float) -> Array:
    """The directions in which the residuals can be moved by a few steps of every code."""
    powers, directions = np.linalg.eigh(columns @ columns.T)
    return directions[:, powers >= min(goal / 1e4, powers[-1])]
