"""Complex displacements from readings of their squares.

Each probe leaves displacements that are linear in some unknowns with a normal prior. A reading is the sum of
their squares over a group of modes, plus a floor that no kick changes. That has several explanations at
first, so the fit starts from many places, and each result is weighed by its evidence.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array, ComplexArray

# The rig may be worse than its tolerances say, and cooling may leave a floor of quanta. Each such alternative
# is listed with −2 ln of its prior odds.
_WIDENINGS = ((1.0, 0.0), (4.0, 2.0), (16.0, 6.0))
_FLOORS = ((0.0, 0.0), (0.05, 3.0), (1.0, 5.0))
_LEAST_FLOOR = 2e-3
_ITERATIONS = 40
_SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.005, 0.0])
_DRAWS = 400


@dataclass(frozen=True, eq=False)
class Posterior:
    """`draws` (draws, unknowns) of the unknowns, and the `likeliest` of them.

    `floors` (groups,) are the mean floors. `misfit` is the least χ², the prior's share included.
    """

    draws: Array
    likeliest: Array
    floors: Array
    misfit: float


@dataclass(frozen=True, eq=False)
class Retrieval:
    """Probe p leaves `known[p] + slopes[p] @ unknowns` (modes,), and each unknown is about 1 in size.

    Those that are `doubtful` may well be larger. `groups` (groups, modes) says which modes each column of
    `quanta` and `sigma` (probes, groups) sums, and `floors` are the floors to expect. NaN is no reading.
    """

    known: ComplexArray
    slopes: ComplexArray
    doubtful: NDArray[np.bool_]
    groups: Array
    floors: Array
    quanta: Array
    sigma: Array

    def posterior(self, starts: int) -> Posterior:
        random, count = np.random.default_rng(0), len(self.doubtful)
        scales, means, odds = (np.repeat(prior, starts, axis=0) for prior in self._priors())
        fits = _Fits(self, scales, means)
        found, costs = fits.descended(self._starts(scales, random))
        values = found * scales + means
        factors = np.linalg.cholesky(fits.precision(found))
        costs += odds
        evidence = costs + 2 * np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        twins = (np.abs(found[:, None] - found).max(axis=2) < 0.1) & (odds[:, None] == odds)
        weights = np.exp((evidence.min() - evidence) / 2) / twins.sum(axis=1)
        weights /= weights.sum()
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS // 2) + 0.5) / (_DRAWS // 2))
        spread = random.standard_normal((len(chosen), found.shape[1]))
        for fit in np.unique(chosen):
            spread[chosen == fit] = spread[chosen == fit] @ np.linalg.inv(factors[fit]) * scales[fit]
        draws = np.concatenate([values[chosen] + spread, values[chosen] - spread])
        return Posterior(
            random.permutation(draws[:, :count]),
            values[evidence.argmin(), :count],
            weights @ values[:, count:],
            float(costs.min()),
        )

    def _priors(self) -> tuple[Array, Array, Array]:
        """For each hypothesis: the deviations and the means of the unknowns and the floors, and its odds."""
        least = np.nan_to_num(np.fmin.reduce(self.quanta, axis=0, initial=np.nan))
        hypotheses = list(product(_WIDENINGS, _FLOORS))[: None if np.isfinite(self.quanta).any() else 1]
        rows = []
        for (widening, first), (floor, second) in hypotheses:
            floors = self.floors + floor * np.maximum(1, least * (floor >= 1))
            scales = np.append(np.where(self.doubtful, widening, 1), floors + _LEAST_FLOOR)
            rows.append((scales, np.append(np.zeros(len(self.doubtful)), floors), first + second))
        scales, means, odds = map(np.array, zip(*rows, strict=True))
        return scales, means, odds

    def _starts(self, scales: Array, random: np.random.Generator) -> Array:
        """The least unknowns that give one of the last probes its readings, with random phases."""
        fits, count, modes = len(scales), len(self.doubtful), self.known.shape[1]
        read = np.flatnonzero(np.isfinite(self.quanta).any(axis=1))
        if not len(read):
            return np.zeros_like(scales)
        probes = random.choice(read[-3:], fits)
        sizes = (
            np.sqrt(np.nan_to_num(self.quanta[probes]).clip(min=0) / self.groups.sum(axis=1)) @ self.groups
        )
        misses = sizes * np.exp(2j * np.pi * random.random((fits, modes))) - self.known[probes]
        rows = _stacked(self.slopes[probes], 1) * scales[:, None, :count]
        starts = np.linalg.pinv(rows) @ _stacked(misses, 1)[..., None]
        return np.pad(starts[..., 0], ((0, 0), (0, len(self.groups))))


class _Fits:
    """Many fits at once. Each counts the unknowns and the floors from its `means`, in its `scales`."""

    def __init__(self, problem: Retrieval, scales: Array, means: Array) -> None:
        self.scales, self.means, self.count = scales, means, len(problem.doubtful)
        self.known, self.slopes = _stacked(problem.known, 1), _stacked(problem.slopes, 1)
        self.groups = np.tile(problem.groups, 2)
        read = np.isfinite(problem.quanta)
        self.quanta, self.weights = np.where(read, problem.quanta, 0), np.where(read, 1 / problem.sigma, 0)
        # A reading also bounds the displacement across its own direction, which its derivative does not show.
        bounds = np.where(read, 0.5 / (problem.quanta.clip(min=0) + problem.sigma), 0) @ self.groups
        flat = self.slopes.reshape(-1, self.count)
        self.across = np.pad(flat.T * bounds.ravel() @ flat, (0, len(self.groups)))

    def descended(self, found: Array) -> tuple[Array, Array]:
        """Gauss-Newton with a line search. Returns where each fit ends, and its χ²."""
        costs, going = self._costs(found, slice(None)), np.arange(len(found))
        for _ in range(_ITERATIONS):
            rows, misses = self._linearised(found[going], going)
            slope = (misses[:, None] @ rows)[:, 0] + found[going]
            step = np.linalg.solve(self._normal(rows, going), slope[..., None])[..., 0]
            tried = found[going] - _SHARES[:, None, None] * step
            reached = self._costs(tried, going)
            gains, best = costs[going] - reached.min(axis=0), reached.argmin(axis=0)
            found[going], costs[going] = tried[best, np.arange(len(going))], reached.min(axis=0)
            # A fit that could not reach the best one at its present rate of progress is abandoned.
            going = going[(gains > 0.01) & (costs[going] - 30 * gains < costs.min() + 25)]
            if not len(going):
                break
        return found, costs

    def precision(self, found: Array) -> Array:
        return self._normal(self._linearised(found, slice(None))[0], slice(None))

    def _normal(self, rows: Array, fits: np.ndarray | slice) -> Array:
        scales = self.scales[fits]
        matrix = rows.mT @ rows + self.across * scales[:, None] * scales[..., None]
        return matrix + np.eye(scales.shape[1]) * (1 + 1e-13 * matrix)

    def _misses(self, found: Array, fits: np.ndarray | slice) -> tuple[Array, Array]:
        values = found * self.scales[fits] + self.means[fits]
        left = self.known + np.tensordot(values[..., : self.count], self.slopes, (-1, -1))
        return left, (left**2 @ self.groups.T + values[..., None, self.count :] - self.quanta) * self.weights

    def _costs(self, found: Array, fits: np.ndarray | slice) -> Array:
        return (self._misses(found, fits)[1] ** 2).sum(axis=(-2, -1)) + (found**2).sum(axis=-1)

    def _linearised(self, found: Array, fits: np.ndarray | slice) -> tuple[Array, Array]:
        left, misses = self._misses(found, fits)
        floors = np.broadcast_to(np.eye(len(self.groups)), (*misses.shape, len(self.groups)))
        rows = np.concatenate([2 * left[:, :, None] * self.groups @ self.slopes, floors], axis=-1)
        rows = (rows * self.weights[..., None]).reshape(len(found), -1, found.shape[1])
        return rows * self.scales[fits, None], misses.reshape(len(found), -1)


def _stacked(values: ComplexArray, axis: int) -> Array:
    return np.concatenate([values.real, values.imag], axis=axis)
