"""The gradient and the curvature of a potential that is known on a grid, by a fit of harmonic polynomials.

The coefficients c minimise Σ |φ(rₖ) − Σ cⱼ hⱼ(rₖ)|² over the grid's points rₖ, where ∇² hⱼ = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.special import factorial

from calibrations.arrays import Array
from calibrations.errors import CalibrationError
from calibrations.null import newton_null

_HIGHEST_DEGREE = 6
_MOST_POINTS = 20_000
_FEWEST_POINTS = 100
_WORST_CONDITION = 1e7


@dataclass(frozen=True, eq=False)
class GridFit:
    """The `gradient` (3,) in 1/m and the `curvature` (3, 3) in 1/m², from `points` within `radius` (m).

    `residual` is the rms `misfit`, as a share of the potential's rms variation over those points. `cubic` is
    the norm of the third derivatives.
    """

    gradient: Array
    curvature: Array
    residual: float
    degree: int
    points: int
    radius: float
    misfit: float
    cubic: float


def fit_grid(points: Array, potential: Array, centre: Array, radius: float | None = None) -> GridFit:
    """Expand `potential` (n,) or its gradient (n, 3), given at `points` (n, 3), about `centre`.

    Without a `radius`, the region shrinks for as long as that clearly improves the fit.
    """
    if not _inside(points, centre):
        raise CalibrationError("The ion's position lies outside the grid. Check it, and the length unit.")
    distance = np.linalg.norm(points - centre, axis=1)
    count = min(len(points), _MOST_POINTS)
    ordered = np.sort(np.partition(distance, count - 1)[:count])

    def within(limit: float) -> GridFit | None:
        near = distance <= limit * (1 + 1e-9)
        return _fit(points[near] - centre, potential[near])

    best = within(min(radius or np.inf, ordered[count - 1]))
    if best is None:
        raise CalibrationError(
            "The grid cannot fix a curvature. It needs points on all sides of the ion, 3 × 3 × 3 at least. "
            + ("Try a larger radius." if radius else "Export a volume, not a plane or a line.")
        )
    while radius is None and (count := count // 2) >= _FEWEST_POINTS and best.residual > 1e-9:
        smaller = within(ordered[count - 1])
        # Noise gives a larger share in a smaller region, and the missing orders a smaller one.
        if smaller and smaller.residual < 0.9 * best.residual:
            best = smaller
    return best


def grid_null(points: Array, potential: Array, start: Array, radius: float | None = None) -> Array:
    """The null (3,) of an RF potential, from a search that begins at `start`."""
    size = float(np.ptp(points, axis=0).max())
    centre = start
    for _ in range(4):
        region = fit_grid(points, potential, centre, radius).radius
        # The points are kept during a search, or the fit would jump as it moves.
        near = np.linalg.norm(points - centre, axis=1) <= region * (1 + 1e-9)
        null = newton_null(partial(_expand, points[near], potential[near]), centre, reach=lambda _: size)
        if null is None or not _inside(points, null):
            raise CalibrationError("The RF potential has no null inside the grid. Check which is the RF.")
        moved, centre = np.linalg.norm(null - centre), null
        if moved < 1e-2 * region:
            break
    return centre


def cubic_size(points: Array, potential: Array, centre: Array, radius: float) -> float:
    """The norm of the third derivatives at `centre`, from within `radius`. Zero if noise hides it."""
    distance = np.linalg.norm(points - centre, axis=1)
    near = np.argsort(distance)[: np.clip((distance < radius).sum(), _FEWEST_POINTS, 2000)]
    lower, fit = (_fit(points[near] - centre, potential[near], degree) for degree in (2, 4))
    return fit.cubic if lower and fit and fit.residual < 0.7 * lower.residual > 1e-10 else 0.0


def _expand(points: Array, potential: Array, centre: Array) -> tuple[Array, Array]:
    fit = _fit(points - centre, potential)
    return (fit.gradient, fit.curvature) if fit else (np.zeros(3), np.zeros((3, 3)))


def _inside(points: Array, centre: Array) -> bool:
    low, high = points.min(axis=0), points.max(axis=0)
    return bool(np.all(np.abs(centre - (low + high) / 2) <= (high - low) / 2 + 1e-9 * (high - low).max()))


def _fit(offsets: Array, potential: Array, highest: int = _HIGHEST_DEGREE) -> GridFit | None:
    """The fit of the highest degree that the points can fix, with some to spare."""
    radius = float(np.linalg.norm(offsets, axis=1).max(initial=0))
    for degree in range(highest, 1, -1):
        powers, harmonics = _harmonics(degree)
        if len(offsets) < 1.5 * harmonics.shape[1] or not radius:
            continue
        if potential.ndim == 1:
            design, varying = _monomials(offsets / radius, powers) @ harmonics, potential - potential.mean()
        else:
            slopes = [_monomials(offsets / radius, powers - a) * (powers @ a) for a in np.eye(3, dtype=int)]
            # A last row sets the constant, which a gradient does not.
            design = np.vstack([*slopes, np.eye(len(powers))[0]]) @ harmonics / radius
            varying = np.append(potential.T, 0)
        weights, _, _, singular = np.linalg.lstsq(design, varying)
        if singular[0] > _WORST_CONDITION * singular[-1]:
            continue
        coefficient = dict(zip(map(tuple, powers), harmonics @ weights, strict=True))
        unit = np.eye(3, dtype=int)
        gradient = np.array([coefficient[tuple(a)] for a in unit]) / radius
        curvature = (
            np.array([[coefficient[tuple(a + b)] for a in unit] for b in unit]) * (1 + unit) / radius**2
        )
        misfit = np.linalg.norm(design @ weights - varying) / np.sqrt(len(varying) - len(weights))
        third = (harmonics @ weights) ** 2 * 6 * factorial(powers).prod(axis=1)
        cubic = float(np.sqrt(third[powers.sum(axis=1) == 3].sum())) / radius**3
        residual = float(misfit / (varying.std() or 1.0))
        return GridFit(gradient, curvature, residual, degree, len(offsets), radius, float(misfit), cubic)
    return None


def _monomials(offsets: Array, powers: NDArray[np.int64]) -> Array:
    x, y, z = (np.vander(axis, powers.max() + 1, increasing=True) for axis in offsets.T)
    return x[:, powers[:, 0]] * y[:, powers[:, 1]] * z[:, powers[:, 2]]


@cache
def _harmonics(degree: int) -> tuple[NDArray[np.int64], Array]:
    """The powers (monomials, 3) up to `degree`, and the combinations of them that have no Laplacian."""
    powers = [power for power in product(range(degree + 1), repeat=3) if sum(power) <= degree]
    laplacian = np.zeros((len(powers), len(powers)))
    for (column, power), axis in product(enumerate(powers), range(3)):
        if power[axis] >= 2:
            lower = tuple(p - 2 * (k == axis) for k, p in enumerate(power))
            laplacian[powers.index(lower), column] = power[axis] * (power[axis] - 1)
    return np.array(powers), null_space(laplacian)
