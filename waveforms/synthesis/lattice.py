"""Whole steps of many DAC codes that together cancel a few residuals: a closest-vector search.

One code moves the residuals by far more than what is to be cancelled. But neighbouring samples move them
nearly alike, so their difference is small, and differences of differences are smaller still. A sieve collects
such moves at every scale, and a greedy pursuit applies them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array

Steps = NDArray[np.float32]
"""Whole numbers, held as floats so that their products are fast."""


def nearest_plane(effects: Array, residuals: Array, price: float, largest: Array) -> Array:
    """Babai's method: fix each unknown in turn, at what is best if those after it could still move freely.

    `effects` is (unknowns, residuals), and no step exceeds `largest` (unknowns,). It cancels the residuals
    that need many steps, spreading those thinly, and leaves about the effect of one.
    """
    inverse = np.eye(effects.shape[1]) / price
    gains = np.empty_like(effects)
    for effect, gain in zip(effects[::-1], gains[::-1], strict=True):
        pull = inverse @ effect
        gain[:] = pull / (1 + pull @ effect)
        inverse -= pull[:, None] * gain
    steps = np.zeros(len(effects))
    for index, (effect, gain, limit) in enumerate(zip(effects, gains, largest.tolist(), strict=True)):
        if step := max(-limit, min(limit, round(-gain @ residuals))):
            steps[index], residuals = step, residuals + step * effect
    return steps


class Sieve:
    """Moves for the `effects` (unknowns, residuals) of one step of each unknown.

    `price` is what a step costs, in squared residual, and keeps the moves from growing large.
    """

    def __init__(self, effects: Array, price: float, rounds: int) -> None:
        self.price = price
        steps = np.eye(len(effects), dtype=np.float32)
        all_effects, all_steps = [effects], [steps]
        for _ in range(rounds):
            partner, times, shorter = _best_partners(effects, steps, price)
            if not shorter.any():
                break
            effects = effects - times[:, None] * effects[partner]
            steps = steps - times[:, None].astype(np.float32) * steps[partner]
            all_effects.append(effects[shorter])
            all_steps.append(steps[shorter])
        self.effects, self.steps = np.concatenate(all_effects), np.concatenate(all_steps)

    def cancel(self, residuals: Array, allowed: Callable[[Array], bool]) -> Array:
        """The steps (unknowns,) that leave least of `residuals`, among those that are `allowed`."""
        total = np.zeros(self.steps.shape[1])
        prices = self.price * (self.steps**2).sum(axis=1)
        sizes = (self.effects**2).sum(axis=1) + prices
        used = np.zeros(len(sizes))
        barred = np.zeros(len(sizes), dtype=bool)
        for _ in range(2000):
            overlap = self.effects @ residuals + prices * used
            times = np.clip(np.rint(-overlap / sizes), -2, 2)
            gain = np.where(barred, 0, -times * (2 * overlap + times * sizes))
            best = int(gain.argmax())
            if gain[best] <= 1e-4 * residuals @ residuals:
                break
            trial = total + times[best] * self.steps[best]
            if allowed(trial):
                total, residuals = trial, residuals + times[best] * self.effects[best]
                used[best] += times[best]
            else:
                barred[best] = True
        return total


def _best_partners(
    effects: Array, steps: Steps, price: float
) -> tuple[NDArray[np.intp], Array, NDArray[np.bool_]]:
    """For each move, the shorter one and its multiple to take away, and whether that helps at all.

    Taking away only shorter moves keeps them independent, so that none collapses to nothing.
    """
    gram = effects @ effects.T + price * (steps @ steps.T)
    sizes = gram.diagonal().copy()
    rank = np.argsort(np.argsort(sizes, kind="stable"))
    times = np.clip(np.rint(gram / sizes), -8, 8)
    gain = times * (2 * gram - times * sizes) * (rank < rank[:, None])
    partner = gain.argmax(axis=1)
    rows = np.arange(len(gram))
    shorter = gain[rows, partner] > 1e-2 * sizes
    return partner, times[rows, partner] * shorter, shorter
