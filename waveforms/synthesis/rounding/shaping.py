"""Codes whose rounding errors leave the ions quiet all along the way, and at rest on the rig as described.

An error e in one code adds `effect` × e to the modes' last displacements d. On a real rig the modes' phases
drift, so errors cancel only if they are close in time. If the frequencies are off by a Lorentzian of width γ,
the mean of |d|² is that of a sum z which leaks at the rate γ:

    ⟨|d|²⟩ = |z(T)|² + 2γ ∫ |z|² dt.

The cost is this, plus a large weight on the exact d, plus a price on each e². Real lines differ, so a share
of each line's errors must cancel on that line alone, and has leaking sums of its own. A Riccati recursion
gives the best e for each code if all later ones were free, and each code is then rounded to that in turn
(Babai's method). Within a sample the weak electrodes come last, and so act as a finer DAC for the strong
ones.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array
from waveforms.model.lanes import kernel
from waveforms.model.scoring import Transfer
from waveforms.model.sensitivity import sample_jacobian
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.rounding.codes import DacLevels

# γ as a share of the slowest mode's frequency. Errors of 0.1% in the gains shift a well by about a
# micrometre, and that changes its frequency by about this much.
_FREQUENCY_SCATTER = 0.015
# The relative error of a line's response far above its cutoff. That share of a rounding error cannot be
# cancelled by another line.
_LINE_ERROR = 0.05
# The weight of the exact displacement, beside that of the quanta on real rigs.
_EXACTNESS = 300.0
# If the lines' errors would leave more than `_NEGLIGIBLE` quanta in a mode, the `_LINES_ALONE` strongest
# channels must each cancel their own rounding in it. The price of a change is then divided by
# `_SHAPED_ALONE`.
_LINES_ALONE, _NEGLIGIBLE, _SHAPED_ALONE = 12, 1e-4, 30.0
# The budget of the Riccati recursion in multiplications, which is about half a second.
_MOST_PRODUCTS = 1.5e9


class Shaper:
    """Shapes the rounding errors, given each code's `effects` (samples − 2, channels, 2 × modes).

    The slowest mode turns by `radians` in a sample.
    """

    def __init__(self, effects: Array, radians: float) -> None:
        sizes, size = np.einsum("ncd,ncd->nc", effects, effects), effects.shape[-1]
        self._effects, self._leak = np.ascontiguousarray(effects), math.exp(-_FREQUENCY_SCATTER * radians)
        self._order = np.argsort(-sizes, axis=1, kind="stable")
        self._places, self._weights, alone = _sums_of(effects)
        # Even an electrode that the ions hardly feel must not swing far.
        prices = _LINE_ERROR**2 * (sizes + sizes.max(axis=1, keepdims=True) / 4 + sizes.max(initial=0) / 1e3)
        count = 2 * size + alone
        self._gains = np.zeros((*sizes.shape, count), np.float32)
        cost = np.diag(np.repeat([_EXACTNESS, 1.0], [size, count - size]))
        prices = prices / (_SHAPED_ALONE if alone else 1) + 1e-30
        _riccati(
            self._effects,
            self._places,
            self._weights,
            self._order,
            prices,
            self._leak,
            cost,
            np.empty(count),
            self._gains,
        )

    @classmethod
    def of(cls, transfer: Transfer, dac: DacLevels, first: int = 0) -> Shaper:
        """The shaper for the samples of a motion from the `first` on."""
        motion = transfer.motion
        effects = sample_jacobian(
            transfer, slice(first + 1, motion.samples.shape[1] - 1), rigs=1, whole=False
        )[:, :, 0]
        effects *= dac.steps[:, None]
        return cls(effects, motion.first.frequencies.min() * motion.model.period)

    def codes(self, exact: Array, limits: Limits, displacements: Array | float = 0.0) -> Array:
        """Whole codes near `exact` (samples, channels).

        The ends of that are whole already, and it leaves those `displacements`.
        """
        codes, sums = np.rint(exact), np.zeros(self._gains.shape[-1])
        sums[: self._effects.shape[-1]] = displacements
        bounds = np.array([limits.low, limits.high, np.minimum(limits.slew, 1e18)], float)
        exact, sources = np.ascontiguousarray(exact), (self._effects, self._places, self._weights)
        _round(exact, *sources, self._gains, self._order, self._leak, bounds, sums, codes)
        return codes


def _sums_of(effects: Array) -> tuple[NDArray[np.intp], Array, int]:
    """The sums that each channel's effects enter, and with what weight: both (channels, 3, 2 × modes).

    The first is the exact sum and the second the leaking one. Where the lines' errors would leave too much,
    the loudest modes have a third for each of the strongest channels alone. Their number is returned too.
    """
    (count, channels, size), powers = effects.shape, np.einsum("ncd,ncd->cd", effects, effects) / 12
    places, weights = np.zeros((channels, 3, size), np.intp), np.zeros((channels, 3, size))
    places[:, :2], weights[:, :2] = np.arange(2 * size).reshape(2, size), 1
    left = _LINE_ERROR**2 * powers.sum(axis=0).reshape(-1, 2).sum(axis=1)
    affordable = max(math.sqrt(_MOST_PRODUCTS / max(count * channels, 1)) - 2 * size, 0) // (2 * _LINES_ALONE)
    loudest = np.argsort(-left)[: int(min(np.sum(left > max(_NEGLIGIBLE, left.max() / 30)), affordable))]
    # Weaker channels share a sum with a strong one.
    slots = np.argsort(np.argsort(-powers.sum(axis=1), kind="stable")) % _LINES_ALONE
    for index, term in enumerate(np.column_stack([2 * loudest, 2 * loudest + 1]).ravel()):
        places[:, 2, term], weights[:, 2, term] = 2 * size + index * _LINES_ALONE + slots, _LINE_ERROR
    return places, weights, 2 * len(loudest) * _LINES_ALONE


@kernel
def _riccati(
    effects: Array,
    places: NDArray[np.intp],
    weights: Array,
    order: NDArray[np.intp],
    prices: Array,
    leak: float,
    cost: Array,
    pull: Array,
    gains: Array,
) -> None:
    """Backwards through the codes. `cost` is the quadratic form of the sums."""
    size, count = effects.shape[2], len(pull)
    for sample in range(len(effects) - 1, -1, -1):
        for turn in range(effects.shape[1] - 1, -1, -1):
            channel = order[sample, turn]
            effect, total = effects[sample, channel], prices[sample, channel]
            for column in range(count):
                pull[column] = 0.0
            for kind in range(3):
                for term in range(size):
                    weight, line = (
                        weights[channel, kind, term] * effect[term],
                        cost[places[channel, kind, term]],
                    )
                    for column in range(count if weight else 0):
                        pull[column] += weight * line[column]
            for kind in range(3):
                for term in range(size):
                    total += weights[channel, kind, term] * effect[term] * pull[places[channel, kind, term]]
            for row in range(count):
                weight, line = pull[row] / total, cost[row]
                gains[sample, channel, row] = weight
                for column in range(count):
                    line[column] -= weight * pull[column]
        for row in range(count):
            for column in range(row + 1):
                factor = (1.0 if row < size else leak) * (1.0 if column < size else leak)
                cost[row, column] = cost[column, row] = factor * (cost[row, column] + cost[column, row]) / 2
        for row in range(size, count):
            cost[row, row] += 1 - leak * leak


@kernel
def _round(
    exact: Array,
    effects: Array,
    places: NDArray[np.intp],
    weights: Array,
    gains: Array,
    order: NDArray[np.intp],
    leak: float,
    bounds: Array,
    sums: Array,
    codes: Array,
) -> None:
    """Forwards through the codes. `bounds` (3, channels) are the lowest, the highest and the largest step."""
    size, last = effects.shape[2], len(codes) - 1
    for sample in range(len(effects)):
        for row in range(size, len(sums)):
            sums[row] *= leak
        for turn in range(effects.shape[1]):
            channel = order[sample, turn]
            aim, step = exact[sample + 1, channel], bounds[2, channel]
            for row in range(len(sums)):
                aim -= gains[sample, channel, row] * sums[row]
            code = min(max(np.rint(aim), bounds[0, channel]), bounds[1, channel])
            code = min(max(code, codes[sample, channel] - step), codes[sample, channel] + step)
            to_go = (last - 1 - sample) * step
            code = min(max(code, codes[last, channel] - to_go), codes[last, channel] + to_go)
            codes[sample + 1, channel], error = code, code - exact[sample + 1, channel]
            for kind in range(3):
                for term in range(size):
                    sums[places[channel, kind, term]] += (
                        error * weights[channel, kind, term] * effects[sample, channel, term]
                    )
