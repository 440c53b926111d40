"""The channels of a chip, along which the RF field is least, and the way through them between two points.

A junction has no RF null, so a way minimises ∫ |E_rf|² / k² + L⁴ |r''|² ds, where k is the RF's curvature at
the calibration's null and L a length. It follows the null in the arms, and rounds a corner where the RF is
weak.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from calibrations.commissioning.fitted import as_drawn
from calibrations.geometry import SurfacePotentials
from calibrations.taylor import CURVATURE
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.errors import RefusedError
from waveforms.model.field import Cells
from waveforms.model.layout import Point

# The heights at which the map is sampled, its spacing, and its margin around a way. Lengths here are in units
# of the ion's height.
_LEVELS, _SPACING, _MARGIN = np.arange(0.5, 1.6, 0.25), 0.25, 3.0
# A step costs twice as much at the distance `_COSTLY` from an RF null. Beyond `NO_CHANNEL` there is no
# channel.
_COSTLY, NO_CHANNEL = 0.15, 0.6
# The spacing of a way's points, and the step of the RF's finite differences.
_STRIDE, _NUDGE = 0.1, 1e-3
# In m: how far beside a channel's middle a stated position may be.
_BESIDE = 3e-6
LARGEST_MAP = 50
"""The side of the largest square that is mapped, in heights of the ion."""
# Where the RF's curvature vanishes, undamped Gauss-Newton steps would overshoot from side to side.
_DAMPING = 0.3


@dataclass(frozen=True, eq=False)
class Way:
    """A smooth curve through `knots` (n, 3), which are about evenly spaced."""

    knots: Array

    def points(self, progress: Array) -> Array:
        """(..., 3), from 0 at its start to 1 at its end."""
        return self._spline(progress)

    def headings(self, progress: Array) -> Array:
        """The directions of travel (..., 3), level with the chip."""
        level = self._spline(progress, 1) * [1, 1, 0]
        return level / np.linalg.norm(level, axis=-1, keepdims=True)

    @cached_property
    def _spline(self) -> BSpline:
        return make_interp_spline(np.linspace(0, 1, len(self.knots)), self.knots, k=5)


def has_channels(cells: Cells) -> bool:
    potentials = as_drawn(cells.calibration.potentials)
    return potentials is not None and not potentials.transport_only


def channel_at(cells: Cells, position: tuple[float, float]) -> tuple[Point, Array]:
    """The point of least RF field above a `position` in the chip's plane, and the channel's direction there.

    That points towards rising x, or rising y in a channel that runs nearer to y.
    """
    height, heights = cells.calibration.height, _heights(cells, np.arange(0.5, 1.55, 0.05))
    column = np.column_stack([np.tile(position, (len(heights), 1)), heights])
    point = column[np.nan_to_num(_distance_to_null(*_rf(cells, column)), nan=np.inf).argmin()]
    for _ in range(6):
        (field,), (curvature,) = _rf(cells, point[None])
        point[2] -= np.clip(
            field @ curvature[2] / (curvature[2] @ curvature[2]), -0.05 * height, 0.05 * height
        )
    where = f"[{position[0] * 1e6:z.4g}, {position[1] * 1e6:z.4g}] µm"
    if not _distance_to_null(field, curvature) < NO_CHANNEL / 2 * height:
        raise RefusedError(
            f"{where} is not under the RF null, nor in any channel of the chip. Check the position, and "
            "that the "
            "calibration covers it.",
            "beyond_calibration",
        )
    squares, directions = np.linalg.eigh((curvature @ curvature)[:2, :2])
    heading, across = np.pad(directions.T, ((0, 0), (0, 1)))
    # In the middle of a junction no direction stands out, and any place will do.
    if squares[1] > 4 * squares[0] and abs(aside := field @ curvature @ across / squares[1]) > _BESIDE:
        middle = 1e6 * (point - aside * across)
        raise RefusedError(
            f"{where} is not under the RF null, which passes about [{middle[0]:z.0f}, {middle[1]:z.0f}] µm. "
            "Put the well there.",
            "beyond_calibration",
        )
    return tuple(point.tolist()), heading * np.sign(heading[int(abs(heading[1]) > 1.001 * abs(heading[0]))])


@cached_with_first
def way_between(cells: Cells, start: Point, end: Point, rounding: float, levelling: float) -> Way:
    """The best way, for L = `rounding` ion heights.

    `levelling` weighs a steady height against the RF field.
    """
    height, points = cells.calibration.height, _rough_way(cells, start, end)
    strength = np.linalg.norm(cells.at(cells.calibration.origin)[-1, CURVATURE]) / np.sqrt(2)
    bending = np.diff(np.eye(len(points)), 2, axis=0) * (rounding / _STRIDE) ** 2
    stiffness, level = np.kron(bending.T @ bending, np.eye(3)), np.linspace(start[2], end[2], len(points))
    inner = np.arange(1, len(points) - 1)
    for _ in range(12):
        field, curvature = (part / strength for part in _rf(cells, points))
        across = np.cross([0, 0, 1], np.gradient(points, axis=0))
        # Each inner point moves sideways and up, but not along the way.
        freedom = np.zeros((len(points), 3, len(inner), 2))
        freedom[inner, :, inner - 1, 0] = (across / np.linalg.norm(across, axis=1, keepdims=True))[inner]
        freedom[inner, 2, inner - 1, 1] = 1
        moves = freedom.reshape(len(points), 3, -1)
        slopes = np.vstack([(curvature @ moves).reshape(points.size, -1), levelling * moves[:, 2]])
        misses, flat = np.append(field, levelling * (points[:, 2] - level)), moves.reshape(points.size, -1)
        step = np.linalg.solve(
            slopes.T @ slopes + flat.T @ stiffness @ flat + _DAMPING * np.eye(flat.shape[1]),
            slopes.T @ misses + flat.T @ stiffness @ points.ravel(),
        )
        points = _evenly(points - moves @ step.clip(-0.1 * height, 0.1 * height), len(points))
    return Way(points)


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """A grid of points (n, 2) in the chip's `plane`, with the `distances` (n,) to an RF null above them.

    Those are in heights of the ion. The `graph` has the cost of each step between neighbours.
    """

    plane: Array
    distances: Array
    graph: csr_array

    @classmethod
    def of(cls, cells: Cells, low: Array, high: Array) -> ChannelMap:
        """The map of the rectangle between two corners (2,)."""
        height, heights = cells.calibration.height, _heights(cells, _LEVELS)
        spans = [np.arange(*ends, _SPACING * height) for ends in zip(low, high, strict=True)]
        grid = np.stack(np.meshgrid(*spans, heights, indexing="ij"), axis=-1)
        field = rf_gradient(cells, grid.reshape(-1, 3)).reshape(grid.shape)
        curvature = np.stack(np.gradient(field, *spans, heights, axis=(0, 1, 2)), axis=-1)
        distances = np.nan_to_num(_distance_to_null(field, curvature) / height, nan=10.0).min(axis=2).ravel()
        plane, index = grid[:, :, 0, :2].reshape(-1, 2), np.arange(len(distances)).reshape(grid.shape[:2])
        neighbours = (
            (index[1:], index[:-1]),
            (index[:, 1:], index[:, :-1]),
            (index[1:, 1:], index[:-1, :-1]),
            (index[1:, :-1], index[:-1, 1:]),
        )
        one, other = (np.concatenate([pair[side].ravel() for pair in neighbours]) for side in (0, 1))
        lengths = np.linalg.norm(plane[one] - plane[other], axis=1) / height
        costs = lengths * (1 + (distances[one] ** 2 + distances[other] ** 2) / (2 * _COSTLY**2))
        return cls(plane, distances, coo_array((costs, (one, other)), (len(plane), len(plane))).tocsr())


@cached_with_first
def _rough_way(cells: Cells, start: Point, end: Point) -> Array:
    """The cheapest points (n, 3) on a map of the channels."""
    height, ends = cells.calibration.height, np.array([start, end])
    low, high = np.sort(ends[:, :2], axis=0) + _MARGIN * height * np.array([[-1], [1]])
    where = " to ".join(f"[{x * 1e6:z.4g}, {y * 1e6:z.4g}]" for x, y, _ in ends)
    if np.prod((high - low) / height) > LARGEST_MAP**2:
        raise RefusedError(
            f"the way from {where} µm is too long for one move. Stop between them.", "several_moves"
        )
    found = ChannelMap.of(cells, low, high)
    plane, distance = found.plane, found.distances
    first, last = np.linalg.norm(plane - ends[:, None, :2], axis=-1).argmin(axis=1)
    following, visited = dijkstra(found.graph, False, last, True)[1], [first]
    while visited[-1] != last:
        visited.append(following[visited[-1]])
    if distance[visited].max() > NO_CHANNEL:
        x, y = 1e6 * plane[visited][distance[visited].argmax()]
        raise RefusedError(
            f"no channel leads from {where} µm: the calibration has no RF null near [{x:z.0f}, {y:z.0f}] µm. "
            "If the way is a detour, stop at its corners.",
            "beyond_calibration",
        )
    corners = np.vstack([ends[0, :2], plane[visited[2:-2]], ends[1, :2]])
    count = max(round(np.linalg.norm(np.diff(corners, axis=0), axis=1).sum() / (_STRIDE * height)), 8)
    points = np.column_stack([_evenly(corners, count, 1), np.linspace(start[2], end[2], count)])
    straight = np.linspace(start, end, count)
    mirrored = np.pad(points - straight, ((count - 1, count - 1), (0, 0)), "reflect", reflect_type="odd")
    return _evenly(
        straight + gaussian_filter1d(mirrored, 0.4 / _STRIDE, axis=0)[count - 1 : 1 - count], count
    )


def _evenly(points: Array, count: int, degree: int = 3) -> Array:
    """So many points at equal distances along the curve through the `points`."""
    gone = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    return make_interp_spline(gone, points, k=degree)(np.linspace(0, gone[-1], count))


def _heights(cells: Cells, levels: Array) -> Array:
    return cells.calibration.origin[2] + (levels - 1) * cells.calibration.height


def _distance_to_null(field: Array, curvature: Array) -> Array:
    """Exact beside a straight null."""
    return np.sqrt(2) * np.linalg.norm(field, axis=-1) / np.linalg.norm(curvature, axis=(-2, -1))


def _rf(cells: Cells, points: Array) -> tuple[Array, Array]:
    """The RF's gradient (n, 3) and curvature (n, 3, 3)."""
    nudge = _NUDGE * cells.calibration.height
    fields = rf_gradient(cells, (points[:, None] + nudge * np.eye(4, 3, -1)).reshape(-1, 3)).reshape(-1, 4, 3)
    curvature = (fields[:, 1:] - fields[:, :1]) / nudge
    return fields[:, 0], (curvature + curvature.mT) / 2


def rf_gradient(cells: Cells, points: Array) -> Array:
    """The RF's gradient (n, 3), or NaN beyond the calibration."""
    calibration, covered = cells.calibration, np.flatnonzero(cells.covers(points))
    drawn, field = calibration.potentials, np.full(points.shape, np.nan)
    # The RF's outlines alone are far quicker than all electrodes.
    alone = SurfacePotentials({}, drawn.rf, drawn.origin) if isinstance(drawn, SurfacePotentials) else None
    scale = calibration.shares(cells.ion)[-1, -1]
    for block in np.array_split(covered, len(covered) // 64 + 1):
        field[block] = (
            scale * alone.gradients(points[block])
            if alone
            else calibration.gradients(points[block], cells.ion)
        )[:, -1]
    return field
