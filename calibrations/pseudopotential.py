"""The RF's null and curvature, from a grid of its pseudopotential or of any multiple of its squared field.

Near a null, |∇φ|² = rᵀ Q² r, where Q is the RF's curvature. So a fit gives Q up to the signs of its
eigenvalues.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from calibrations.arrays import Array
from calibrations.errors import CalibrationError
from calibrations.null import step_to_null

_FEWEST_POINTS = 120
_LAPLACE = 0.1
_FLAT = 2e-3


@dataclass(frozen=True, eq=False)
class Well:
    """About its `null` (3,) the grid is |`root` r|², where `root` (3, 3) is symmetric and traceless.

    `residual` is the fit's rms misfit, as a share of the grid's variation.
    """

    null: Array
    root: Array
    residual: float


def is_well(points: Array, values: Array) -> bool:
    """Whether the values fall to about zero inside the grid and rise around there, as no potential does."""
    if values.ndim > 1 or values.min() < -1e-3 * values.max() or values.min() > 0.3 * np.median(values):
        return False
    _, curvature, residual = _quadratic(points, values, points[_lowest(points, values)])
    weakest, _, strongest = np.linalg.eigvalsh(curvature)
    return bool(weakest > -0.1 * strongest and np.trace(curvature) > 1.3 * strongest and residual < 0.3)


def is_cone(points: Array, values: Array, margin: float = 1.0) -> bool:
    """Whether a well is the size of a field, whose square is the smoother one by this `margin`."""
    centre = points[_lowest(points, values)]
    plain, squared = (_quadratic(points, power, centre)[2] for power in (values, values**2))
    # A bowl and its square may both be fitted to rounding error.
    return plain > max(margin * squared, 1e-6)


def fit_well(points: Array, values: Array) -> Well:
    null = points[_lowest(points, values)]
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    for attempt in range(4):
        gradient, curvature, residual = _quadratic(points, values, null)
        sizes, axes = np.linalg.eigh(curvature)
        if sizes[2] <= 0:
            raise CalibrationError(
                "The pseudopotential has no minimum inside the grid. Check which is the RF."
            )
        flat = axes[:, sizes < _FLAT * sizes[2]]
        null = (
            null + step_to_null(gradient, curvature) + (flat @ flat.T @ (middle - null) if not attempt else 0)
        )
    if np.any(np.abs(null - middle) > np.ptp(points, axis=0) / 2):
        raise CalibrationError("The pseudopotential has no minimum inside the grid. Check which is the RF.")
    return Well(null, well_root(curvature), residual)


def well_root(curvature: Array) -> Array:
    """The symmetric, traceless matrix (3, 3) for which |root r|² has this `curvature`."""
    sizes, axes = np.linalg.eigh(curvature)
    if sizes[2] <= 0:
        raise CalibrationError("The pseudopotential has no minimum here. Check which is the RF.")
    # Squaring hides the signs. Laplace's equation sets the strongest against the other two.
    weak, second, strongest = np.sqrt(sizes.clip(min=0) / 2)
    if abs(strongest - second - weak) > _LAPLACE * strongest:
        raise CalibrationError(
            f"No RF field makes this pseudopotential: its frequencies are as {weak / strongest:.2f} : "
            f"{second / strongest:.2f} : 1, and the first two must add up to the third. Export it without "
            "the DC potential."
        )
    # The root magnifies noise on the weak axis, so that one is taken from the other two.
    weak = strongest - second if sizes[0] >= _FLAT * sizes[2] else 0.0
    strongest = strongest if weak else (strongest + second) / 2
    if strongest - second < 1e-2 * strongest or second - weak < 1e-2 * strongest:
        axes = _nearest_to_coordinates(axes, 0 if second - weak > strongest / 2 else 2)
    return axes * [weak, strongest - weak, -strongest] @ axes.T


def _nearest_to_coordinates(axes: Array, single: int) -> Array:
    """Two equal curvatures leave their axes open. These are turned about the `single` third."""
    kept = axes[:, single]
    first = np.eye(3)[1 if np.abs(kept).argmax() == 0 else 0]
    first = first - (first @ kept) * kept
    first /= np.linalg.norm(first)
    return np.insert(np.column_stack([first, np.cross(kept, first)]), single, kept, axis=1)


def _lowest(points: Array, values: Array) -> int:
    """The lowest of the points around the grid's middle: far from a trap the field vanishes too."""
    distance = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1)
    near = np.argsort(distance)[: max(len(points) // 8, _FEWEST_POINTS)]
    return int(near[values[near].argmin()])


def _quadratic(points: Array, values: Array, centre: Array) -> tuple[Array, Array, float]:
    """The gradient, the curvature and the residual of a polynomial through the points nearest to `centre`."""
    # Counted in steps of the grid, so that the points surround the centre along a coarse axis too.
    steps = np.ptp(points, axis=0) / [len(np.unique(coordinates)) for coordinates in points.T]
    near = np.argsort(np.linalg.norm((points - centre) / np.where(steps, steps, 1), axis=1))[
        : 3 * _FEWEST_POINTS
    ]
    offsets, varying = points[near] - centre, values[near] - values[near].mean()
    scale = np.abs(offsets).max(axis=0).clip(min=1e-30)
    for degree in (6, 4, 3, 2):
        powers = [power for power in product(range(degree + 1), repeat=3) if sum(power) <= degree]
        design = np.prod((offsets / scale)[:, None] ** np.array(powers), axis=2)
        weights, _, rank, _ = np.linalg.lstsq(design, varying, rcond=1e-8)
        if rank == len(powers) and len(near) > 1.5 * rank:
            break
    coefficient, unit = dict(zip(powers, weights, strict=True)), np.eye(3, dtype=int)
    gradient = np.array([coefficient[tuple(a)] for a in unit]) / scale
    curvature = np.array([[coefficient[tuple(a + b)] for a in unit] for b in unit]) * (1 + unit)
    residual = np.linalg.norm(design @ weights - varying) / (np.linalg.norm(varying) or 1.0)
    return gradient, curvature / np.outer(scale, scale), float(residual)
