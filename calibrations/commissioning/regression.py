"""Normal values whose covariance is a sum of parts with unknown factors: C = fixed + Σ factor² × part.

The factors are those under which the values are likeliest. With the precision P = C⁻¹, a block b of the
values is missed by (P_bb)⁻¹ (P y)_b when it is left out, so wrong values are found without fitting again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from calibrations.arrays import Array

Block = NDArray[np.intp]

# A block of readings is an outlier if leaving it out lowers χ² by `_FIRST`, plus `_FURTHER` for each reading
# beyond the first.
_FIRST, _FURTHER = 20.0, 5.0


@dataclass(frozen=True, eq=False)
class Part:
    """One part of the covariance.

    Its factor lies within the `bounds`, and is expected to be `usual` within a factor of e^`spread`.
    """

    covariance: Array
    bounds: tuple[float, float]
    usual: float = 1.0
    spread: float = 1.0


def covariance(fixed: Array, parts: Mapping[str, Part], factors: Mapping[str, float]) -> Array:
    return sum((factors[name] ** 2 * part.covariance for name, part in parts.items()), fixed)


def inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse, and the logarithm of the determinant."""
    factor = cho_factor(matrix + np.diag(1e-14 * matrix.diagonal()), lower=True)
    return cho_solve(factor, np.eye(len(matrix))), 2 * float(np.log(factor[0].diagonal()).sum())


def likeliest_factors(
    values: Array, kept: Block, fixed: Array, parts: Mapping[str, Part], start: Mapping[str, float]
) -> tuple[dict[str, float], float]:
    """The likeliest factors for the values that are `kept`, and their negative log-likelihood."""
    square, values = np.ix_(kept, kept), values[kept]
    fixed, stack = fixed[square], np.array([part.covariance[square] for part in parts.values()])
    usual, spread = np.array([(np.log(part.usual), part.spread) for part in parts.values()]).T

    def cost(logs: Array) -> tuple[float, Array]:
        precision, determinant = inverse(fixed + np.tensordot(np.exp(2 * logs), stack, 1))
        pull, surprise = precision @ values, (logs - usual) / spread
        slopes = np.exp(2 * logs) * np.tensordot(stack, precision - np.outer(pull, pull), 2)
        return (values @ pull + determinant + surprise @ surprise) / 2, slopes + surprise / spread

    bounds = np.log([part.bounds for part in parts.values()])
    first = np.log([np.clip(start.get(name, part.usual), *part.bounds) for name, part in parts.items()])
    found = minimize(
        cost, first, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-5, "maxiter": 40}
    )
    return dict(zip(parts, np.exp(found.x).tolist(), strict=True)), float(found.fun)


def wrong_blocks(values: Array, matrix: Array, blocks: Sequence[Block], most: int) -> list[int]:
    """The indices of the `blocks` that the others contradict, worst first, until `most` values are out."""
    precision, left, wrong = inverse(matrix)[0], np.ones(len(values), bool), []

    def gain(block: Block, pull: Array) -> float:
        if not len(block := block[left[block]]):
            return 0.0
        square = pull[block] @ np.linalg.solve(precision[np.ix_(block, block)], pull[block])
        return float(square - _FIRST - _FURTHER * (len(block) - 1))

    while blocks and np.count_nonzero(~left) <= most:
        pull = precision @ np.where(left, values, 0)
        gains = np.array([gain(block, pull) for block in blocks])
        if gains.max() <= 0:
            break
        # A few gross errors would condemn any block that holds them all, so the gain for each value decides.
        sizes = np.array([max(np.count_nonzero(left[block]), 1) for block in blocks])
        wrong.append(int((gains / sizes**0.5).argmax()))
        out = blocks[wrong[-1]][left[blocks[wrong[-1]]]]
        precision = precision - precision[:, out] @ np.linalg.solve(
            precision[np.ix_(out, out)], precision[out]
        )
        left[out] = False
    return wrong


def left_out(values: Array, precision: Array, blocks: Sequence[Block]) -> tuple[Array, Array]:
    """Each value's miss by a fit without its block, and that miss's standard deviation."""
    pull, (misses, deviations) = precision @ values, np.full((2, len(values)), np.nan)
    for block in blocks:
        spread = np.linalg.inv(precision[np.ix_(block, block)])
        misses[block], deviations[block] = spread @ pull[block], np.sqrt(spread.diagonal())
    return misses, deviations
