"""Which of many traps to measure: one after another, each the one that teaches most about what is wanted.

What is wanted are values with tolerances. Each trap is the one that lowers Σ weight × variance / tolerance²
the most. The choice is made several times, with more weight on the values that stayed least known.
"""

from __future__ import annotations

import numpy as np

from calibrations.arrays import Array
from calibrations.commissioning.uncertainty import Uncertainty

_PASSES = 4


def most_telling(
    known: Uncertainty, offered: Array, wanted: Array, count: int
) -> tuple[list[int], Array, Array]:
    """The indices of `count` traps, and the standard deviations of the wanted values before and after.

    `offered` (traps, readings, unknowns) is in units of the noise, and `wanted` (values, unknowns) of the
    tolerances.
    """
    traps, readings, _ = offered.shape
    flat, wanted = offered.reshape(traps * readings, -1) * known.sizes, wanted * known.sizes
    # The covariances among the values are the priors' less those of the `learnt` rows.
    learnt, learnt_of_wanted = known.explained @ flat.T, known.explained @ wanted.T
    shared = flat @ wanted.T - learnt.T @ learnt_of_wanted
    blocks = (by_trap := flat.reshape(offered.shape)) @ by_trap.mT + np.eye(readings) - _blocks(learnt, traps)
    before = (wanted**2).sum(axis=1) - (learnt_of_wanted**2).sum(axis=0)

    def one_by_one(learnt: Array, shared: Array, blocks: Array, weights: Array) -> tuple[list[int], Array]:
        chosen: list[int] = []
        variances = before
        for _ in range(count):
            whitening = np.linalg.inv(np.linalg.cholesky(blocks))
            told = whitening @ shared.reshape(traps, readings, -1)
            costs = -(told**2).sum(axis=1) @ weights
            costs[chosen if len(chosen) < traps else []] = np.inf
            chosen.append(best := int(costs.argmin()))
            rows = slice(best * readings, (best + 1) * readings)
            new = whitening[best] @ (flat[rows] @ flat.T - learnt[:, rows].T @ learnt)
            learnt, blocks = np.vstack([learnt, new]), blocks - _blocks(new, traps)
            shared, variances = shared - new.T @ told[best], variances - (told[best] ** 2).sum(axis=0)
        return chosen, variances.clip(min=0)

    weights, passes = np.ones(len(wanted)), []
    for _ in range(_PASSES):
        passes.append(one_by_one(learnt, shared, blocks, weights))
        weights = 0.6 * weights + 0.4 * (passes[-1][1] / np.quantile(passes[-1][1], 0.75)).clip(0.1, 2) ** 2
    chosen, after = min(passes, key=lambda choice: (choice[1] ** 2).sum())
    return chosen, np.sqrt(before.clip(min=0)), np.sqrt(after)


def _blocks(rows: Array, traps: int) -> Array:
    """The products (traps, readings, readings) of the columns that belong to each trap."""
    columns = rows.T.reshape(traps, rows.shape[1] // traps, len(rows))
    return columns @ columns.mT
