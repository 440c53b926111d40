"""Whole steps of many DAC codes that together cancel a few residuals: a closest-vector search.

The whole numbers n minimise |r + J n|² + price × |n|², where J has the effect of one step of each code on the
residuals r.

One code moves the residuals by far more than what is to be cancelled. But with more codes than residuals
there are combinations that nearly cancel one another, and lattice reduction finds them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array

_ROUNDS = 30
_PRICE_RISES = 12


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


def closest_steps(
    effects: Array, residuals: Array, price: float, allowed: Callable[[Array], bool]
) -> tuple[Array, float]:
    """Whole steps (unknowns,) that leave nearly the least of `residuals`, for `effects` (unknowns,
    residuals).

    `price` is what a squared step costs, in squared residual. It is raised until the steps are `allowed`,
    and returned with them.
    """
    moves = np.eye(len(effects))
    for _ in range(_PRICE_RISES):
        basis = np.hstack([effects, np.sqrt(price) * np.eye(len(effects))])
        moves = _reduced(moves, basis)
        directions, triangle = np.linalg.qr((moves @ basis).T)
        left, times = -residuals @ directions[: len(residuals)], np.zeros(len(moves))
        for k in reversed(range(len(moves))):
            times[k] = np.rint(left[k] / triangle[k, k])
            left -= times[k] * triangle[:, k]
        if allowed(steps := times @ moves):
            return steps, price
        price *= 20
    return np.zeros(len(effects)), price


def _reduced(moves: Array, basis: Array) -> Array:
    """Whole combinations of the `moves` whose effects are short and nearly orthogonal.

    Sorting and size reduction in turn come to much the same as the LLL algorithm with deep insertions.
    """
    count = len(moves)
    for done in range(_ROUNDS):
        order = _shortest_first(_triangular(moves @ basis))
        if done and np.array_equal(order, np.arange(count)):
            break
        rows = np.hstack([_triangular(moves[order] @ basis), moves[order]])
        for k in reversed(range(count - 1)):
            rows[k + 1 :] -= np.rint(rows[k + 1 :, k, None] / rows[k, k]) * rows[k]
        moves = rows[:, count:]
    return moves


def _triangular(vectors: Array) -> Array:
    """The same rows, turned so that each has one more coordinate than the one before."""
    return np.asarray(np.linalg.qr(vectors.T, mode="r")).T


def _shortest_first(vectors: Array) -> NDArray[np.int64]:
    """The order in which each vector is the shortest that is left, apart from those before it."""
    vectors, order = vectors.copy(), np.arange(len(vectors))
    for k in range(len(vectors) - 1):
        sizes = np.einsum("ij,ij->i", vectors[k:], vectors[k:])
        best = int(sizes.argmin()) if sizes.min() < 0.97 * sizes[0] else 0
        for array in (vectors, order):
            array[[k, k + best]] = array[[k + best, k]]
        vectors[k + 1 :] -= (vectors[k + 1 :] @ vectors[k] / sizes[best])[:, None] * vectors[k]
    return order
