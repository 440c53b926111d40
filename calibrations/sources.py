"""Potentials as sums over point sources that stand outside the region where they hold.

Such a sum is harmonic and has no seam, however long the region is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.potentials import Potentials
from calibrations.taylor import CURVATURE

_PAIRS_AT_ONCE = 100_000
_RIDGES = 10.0 ** np.arange(-26, 0, 0.5)


@dataclass(frozen=True, eq=False)
class SourcePotentials(Potentials):
    """Each potential is the sum of `weights` (sources, electrodes + 1) over the distance to `sources` (n, 3).

    They hold at the points p with a·p + b ≤ 0 for every row (a, b) of `faces` (n, 4). All are in m.
    """

    electrodes: tuple[str, ...]
    origin: Array
    height: float
    sources: Array
    weights: Array
    faces: Array

    def gradients(self, points: Array) -> Array:
        gradients = np.empty((len(points), self.weights.shape[1], 3))
        step = max(1, _PAIRS_AT_ONCE // len(self.sources))
        for first in range(0, len(points), step):
            block = unit_gradients(points[first : first + step], self.sources) @ self.weights
            gradients[first : first + step] = np.moveaxis(block, 0, -1)
        return gradients

    def covers(self, points: Array) -> NDArray[np.bool_]:
        return beyond(self.faces, points) <= 1e-6 * self.height

    def expand(self, point: Array) -> tuple[Array, Array]:
        """The gradients (electrodes + 1, 3) and the curvatures (electrodes + 1, 3, 3) at `point`."""
        terms = self.taylor(point[None])[0]
        return terms[:, :3], terms[:, CURVATURE]


def beyond(faces: Array, points: Array) -> Array:
    """How far each of the `points` (n, 3) lies outside the face that it is farthest outside."""
    return (points @ faces[:, :3].T + faces[:, 3]).max(axis=1)


def unit_gradients(points: Array, sources: Array) -> Array:
    """The gradients (3, points, sources) of one over the distance."""
    distance = scipy.spatial.distance.cdist(points, sources)
    return (sources.T[:, None] - points.T[..., None]) / (distance * distance * distance)


def smooth_fit(design: Array, values: Array) -> tuple[Array, Array]:
    """Weights (columns, sets) that fit `values` (rows, sets), and each row's miss by a fit without it.

    Each set gets the ridge under which it is likeliest, so its noise is not fitted.
    """
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    along, spare = left.T @ values, len(design) - len(singular)
    rest = values - left @ along if spare else np.zeros_like(values)
    ridges = singular[0] ** 2 * _RIDGES[:, None]
    variances = singular**2 + ridges
    size = (1 / variances) @ along**2 + (rest**2).sum(axis=0) / ridges
    unlikely = len(design) * np.log(size + 1e-300) + np.log(variances).sum(axis=1, keepdims=True)
    ridge = ridges[(unlikely + spare * np.log(ridges)).argmin(axis=0), 0]
    damped = 1 / (singular[:, None] ** 2 + ridge)
    freedom = (1 - (left**2).sum(axis=1, keepdims=True)).clip(min=1e-14) if spare else 0.0
    misses = (rest + left @ (ridge * damped * along)) / (freedom + left**2 @ (ridge * damped))
    return right.T @ (singular[:, None] * damped * along), misses
