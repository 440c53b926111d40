"""Electrodes in the gapless plane z = 0, and the field of one volt on them.

The potential above such an electrode is its solid angle over 2π, so its gradient is a Biot-Savart integral
around the outline. It also takes complex points, which give the curvature to rounding error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.errors import CalibrationError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_PANELS = 2000
# How far inside its outline a shape is probed, as a share of its size: typed corners are rounded.
_INSET = 1e-3
# Arrays of so many points times edges stay in the processor's cache.
_PAIRS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Polygon:
    """The area inside `corners` (n, 2), in m and in either order. A `hole` is cut out of the other shapes."""

    corners: Array
    hole: bool = False
    verify: InitVar[bool] = True

    def __post_init__(self, verify: bool) -> None:
        if len(self.corners) < 3:
            raise CalibrationError("A polygon needs at least three corners.")
        if not verify:
            return
        start, end = self._edges
        sides = _cross(end - start, start[:, None] - start) * _cross(end - start, end[:, None] - start)
        crossing = sides < -1e-20 * np.ptp(self.corners) ** 4
        if np.any(crossing & crossing.T):
            raise CalibrationError("The polygon's edges cross. List the corners in order around it.")
        if abs(self._area) <= 1e-12 * np.ptp(self.corners, axis=0).max() ** 2:
            raise CalibrationError("The polygon has no area. Check its corners.")

    def gradient(self, points: Array) -> Array:
        """The gradient (..., 3), in 1/m, at `points` (..., 3) above the plane."""
        return edge_gradients(*self.anticlockwise, points)[..., 0]

    def contains(self, points: Array) -> NDArray[np.bool_]:
        start, end = (ends - points[:, None] for ends in self._edges)
        return np.abs(np.arctan2(_cross(start, end), (start * end).sum(axis=-1)).sum(axis=1)) > np.pi

    def probes(self) -> Array:
        """Points (n, 2) just inside the outline."""
        start, end = self._edges
        length = np.linalg.norm(end - start, axis=1, keepdims=True)
        inward = (end - start)[:, ::-1] * [-1, 1] / length * 2 * self._area / length.sum()
        shares = np.linspace(0.013, 0.987, 8)[:, None, None]
        points = (start + shares * (end - start) + _INSET * inward).reshape(-1, 2)
        return points[self.contains(points)]

    @property
    def anticlockwise(self) -> tuple[Array, Array]:
        """Where each edge starts and ends, in that sense."""
        start, end = self._edges
        return (start, end) if self._area > 0 else (end, start)

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        following = np.roll(self.corners, -1, axis=0)
        distinct = (following != self.corners).any(axis=1)
        return self.corners[distinct], following[distinct]

    @cached_property
    def _area(self) -> float:
        start, end = self._edges
        return float(_cross(start - self.corners[0], end - self.corners[0]).sum() / 2)


@dataclass(frozen=True)
class Sector:
    """The area between two `radii` (m) and, anticlockwise, two `angles` (rad). Also a disc or a ring."""

    radii: tuple[float, float]
    angles: tuple[float, float] = (0.0, 2 * math.pi)
    centre: tuple[float, float] = (0.0, 0.0)
    hole: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.radii[0] < self.radii[1]:
            raise CalibrationError("The radii must be positive, and the inner one first.")
        if not 0 < self.angles[1] - self.angles[0] <= 2 * math.pi + 1e-9:
            raise CalibrationError(
                "The second angle must be above the first, by a full turn at most. Across 0°, write -20 deg "
                "to 20 deg."
            )

    def gradient(self, points: Array) -> Array:
        """The gradient (..., 3), in 1/m, at `points` (..., 3) above the plane."""
        (inner, outer), angles = self.radii, np.array(self.angles)
        sides = edge_gradients(
            self._at(np.array([inner, outer]), angles), self._at(np.array([outer, inner]), angles), points
        )
        return sides[..., 0] + self._arc(outer, points) - self._arc(inner, points)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        x, y = (points - self.centre).T
        radius, turned = np.hypot(x, y), (np.arctan2(y, x) - self.angles[0]) % (2 * np.pi)
        return (
            (self.radii[0] <= radius) & (radius < self.radii[1]) & (turned <= self.angles[1] - self.angles[0])
        )

    def probes(self) -> Array:
        """Points (n, 2) just inside the outline, and across the shape."""
        radii = np.interp(np.linspace(_INSET, 1 - _INSET, 5), (0, 1), self.radii)
        angles = np.interp(np.linspace(_INSET, 1 - _INSET, 24), (0, 1), self.angles)
        return self._at(*(grid.ravel() for grid in np.meshgrid(radii, angles)))

    def _at(self, radius: Array | float, angle: Array) -> Array:
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]) + self.centre

    def _arc(self, radius: float, points: Array) -> Array:
        """Gauss-Legendre quadrature, on panels no longer than their distance from the nearest point."""
        across = np.linalg.norm(points.real[..., :2] - self.centre, axis=-1) - radius
        distance = np.hypot(across, points.real[..., 2]).min()
        sweep = self.angles[1] - self.angles[0]
        panels = min(math.ceil(sweep * max(radius / distance, 1.0)), _MOST_PANELS)
        angle = self.angles[0] + sweep / panels * (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel()
        step = radius * sweep / panels / 2 * np.tile(_WEIGHTS, panels)
        x, y, z = _from(points, self._at(radius, angle))
        square = x * x + y * y + z * z
        weight, cos, sin = step / (2 * np.pi * square * np.sqrt(square)), np.cos(angle), np.sin(angle)
        rise = weight * z
        return np.stack([rise @ cos, rise @ sin, -(weight * x) @ cos - (weight * y) @ sin], axis=-1)


Shape = Polygon | Sector


def edge_gradients(start: Array, end: Array, points: Array, firsts: Sequence[int] = (0,)) -> Array:
    """The gradients (..., 3, outlines) of outlines whose straight edges (edges, 2) begin at the `firsts`.

    The edges run anticlockwise, or clockwise round a hole. One of length L, with its ends at the distances a
    and b, has the weight (a + b) / (π a b ((a + b)² − L²)).
    """
    (along_x, along_y), flat = (end - start).T, points.reshape(-1, 3)
    squares, moments = along_x**2 + along_y**2, np.array([along_y, -along_x, _cross(start, end)]) / np.pi
    long = np.flatnonzero(squares > (2 * flat[:, 2].real.min(initial=np.inf)) ** 2)
    start, end = np.asfortranarray(start), np.asfortranarray(end)
    sums = np.empty((*flat.shape, np.size(firsts)), np.result_type(flat, float))
    for first in range(0, len(flat), count := max(_PAIRS_AT_ONCE // len(start), 1)):
        (ax, ay, z), (bx, by, _) = (_from(flat[first : first + count], ends) for ends in (start, end))
        a, b = np.sqrt(ax * ax + ay * ay + z * z), np.sqrt(bx * bx + by * by + z * z)
        spread = (total := a + b) * total - squares
        if len(long):
            # Beside a long edge that difference cancels, so it is written another way there.
            ax, ay = ax[:, long], ay[:, long]
            dot, product = ax * bx[:, long] + ay * by[:, long] + z * z, a[:, long] * b[:, long]
            normal_square = (ax * along_y[long] - ay * along_x[long]) ** 2 + z * z * squares[long]
            spread[:, long] = 2 * np.divide(
                normal_square, product - dot, out=product + dot, where=dot.real < 0
            )
        weights = total / (a * b * spread)
        sums[first : first + count] = np.add.reduceat(weights[:, None] * moments, firsts, axis=-1)
    sums[:, 2] = (flat[:, :2, None] * sums[:, :2]).sum(axis=1) - sums[:, 2]
    sums[:, :2] *= -flat[:, 2:, None]
    return sums.reshape(*points.shape, np.size(firsts))


def _from(points: Array, places: Array) -> tuple[Array, Array, Array]:
    """The three components (..., places) of the way from each point to each place in the plane."""
    return places[:, 0] - points[..., :1], places[:, 1] - points[..., 1:2], -points[..., 2:]


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
