"""DAC codes whose rounding errors do not reach the ion."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_toeplitz

from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.synthesis.lattice import Sieve, nearest_plane
from waveforms.synthesis.room import Room

_SHAPING_ORDER = 12
_SIDEBAND_WEIGHT = 0.1
_SHAPING_FLOOR = 1e-3
_REACH = 0.005
_SPREAD = 3000
_SIEVED = (300, 600, 800)


@dataclass(frozen=True)
class Dac:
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

    def code_room(self, room: Room) -> Room:
        """The whole codes that exist and lie in `room`."""
        return Room(
            np.maximum(np.ceil(self.exact_codes(room.low) - 1e-9), [levels.lowest for levels in self.levels]),
            np.minimum(
                np.floor(self.exact_codes(room.high) + 1e-9), [levels.highest for levels in self.levels]
            ),
            np.floor(room.stride / self.steps + 1e-9),
        )

    def volt_room(self, codes: Room) -> Room:
        return Room(self.volts(codes.low), self.volts(codes.high), codes.stride * self.steps)


def error_feedback(frequencies: Array, drive: float, period: float) -> Array:
    """Weights of the last few rounding errors, oldest first, that leave least noise where the ion is
    sensitive.

    That is at the `frequencies` of its modes at any time, and more weakly at their sidebands of the RF
    `drive`.
    """
    lags = period * np.arange(_SHAPING_ORDER + 1)
    secular = np.cos(np.outer(lags, frequencies.ravel())).mean(axis=1)
    correlation = secular * (1 + _SIDEBAND_WEIGHT * np.cos(drive * lags))
    correlation[0] += _SHAPING_FLOOR
    return solve_toeplitz(correlation[:-1], correlation[1:])[::-1]


def shaped_codes(exact: Array, room: Room, feedback: Array) -> Array:
    """Round `exact` (samples, channels), whose ends are whole already, feeding each error forward."""
    errors = np.zeros((len(exact) + _SHAPING_ORDER, exact.shape[1]))
    codes = np.rint(exact)
    slewed = np.isfinite(room.stride).any()
    for n in range(1, len(exact) - 1):
        aim = exact[n] - feedback @ errors[n : n + _SHAPING_ORDER]
        code = np.minimum(np.maximum(np.rint(aim), room.low), room.high)
        if slewed:
            to_go = (len(exact) - 1 - n) * room.stride
            code = code.clip(codes[n - 1] - room.stride, codes[n - 1] + room.stride)
            code = code.clip(codes[-1] - to_go, codes[-1] + to_go)
        codes[n] = code
        # What a limit holds back is not fed forward, or the loop would run away.
        errors[n + _SHAPING_ORDER] = np.minimum(np.maximum(code - aim, -1), 1)
    return codes


def cancel_rounding(
    codes: Array, room: Room, effects: Array, residuals: Callable[[Array], Array], goal: float
) -> tuple[Array, Array]:
    """Move codes by a few steps until `residuals(codes)` are as small as they get, or their error is below
    `goal`.

    `effects` (residuals, samples, channels) are those of one step, for the samples just before the last.
    Returns the codes and their residuals.
    """
    best, left = codes, residuals(codes)
    fixed, stretch = np.split(codes, [len(codes) - effects.shape[1] - 2])
    # With a coarse DAC, codes far from the design could cancel on paper, but only on a perfectly known rig.
    reach = np.ceil(_REACH * (room.high - room.low))
    room = Room(np.maximum(room.low, stretch - reach), np.minimum(room.high, stretch + reach), room.stride)
    columns = effects.reshape(len(effects), -1)
    basis = _spanning_basis(columns, goal)
    columns = columns.T @ basis
    for attempt, count in enumerate(_SIEVED):
        if left @ left <= goal:
            break
        random = np.random.default_rng(attempt)
        spread = random.permutation(len(columns))[:_SPREAD]
        aim = left @ basis
        steps = nearest_plane(columns[spread], aim, goal / 1e4, _free_steps(stretch, room).ravel()[spread])
        trial, aim = _moved(stretch, spread, steps), aim + steps @ columns[spread]
        runs = _runs(effects.shape[1:], count, random)
        sieve = Sieve(columns[runs], goal / 2000, rounds=20)
        # Each pass leaves what is of second order in its own steps, and the next pass takes that up.
        for _ in range(3):
            steps = sieve.cancel(aim, partial(_fits, room, trial, runs))
            trial = _moved(trial, runs, steps)
            found = residuals(np.concatenate([fixed, trial]))
            aim = found @ basis
            if found @ found < left @ left:
                stretch, left, best = trial, found, np.concatenate([fixed, trial])
            if left @ left <= goal or not steps.any():
                break
    return best, left


def _moved(stretch: Array, unknowns: NDArray[np.intp], steps: Array) -> Array:
    moved = stretch.copy()
    moved[1:].flat[unknowns] += steps
    return moved


def _fits(room: Room, stretch: Array, unknowns: NDArray[np.intp], steps: Array) -> bool:
    return room.holds(_moved(stretch, unknowns, steps))


def _free_steps(stretch: Array, room: Room) -> Array:
    """How far each inner code may move either way, even if its neighbours move too."""
    leeway = (room.stride - np.abs(np.diff(stretch, axis=0))) / 2
    headroom = np.minimum(room.high - stretch, stretch - room.low)[1:-1]
    return np.floor(np.minimum(headroom, np.minimum(leeway[:-1], leeway[1:]))).clip(min=0)


def _runs(shape: tuple[int, ...], count: int, random: np.random.Generator) -> NDArray[np.intp]:
    """`count` unknowns, in runs of neighbouring samples that are spread over time and channels."""
    samples, channels = shape
    runs = np.arange(samples)[:, None] // (count // 20) * channels + np.arange(channels)
    order = random.permutation(runs.max() + 1)
    return np.sort(np.argsort(order[runs].ravel(), kind="stable")[:count])


def _spanning_basis(columns: Array, goal: float) -> Array:
    """The directions in which the residuals can be moved by a few steps of every code."""
    powers, directions = np.linalg.eigh(columns @ columns.T)
    return directions[:, powers >= min(goal / 1e4, powers[-1])]
