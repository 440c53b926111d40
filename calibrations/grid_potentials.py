"""The potentials over the region that a field solver's grids cover, by a fit of point sources around it.

Each potential is φ(r) = Σ wⱼ / |r − sⱼ|, with the sources sⱼ outside the region and the weights wⱼ fitted by
least squares.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import cdist

from calibrations.arrays import Array
from calibrations.errors import CalibrationError
from calibrations.grids import GridFit, cubic_size
from calibrations.sources import SourcePotentials, beyond, smooth_fit, unit_gradients

# In heights: how far the sources stand from the region, and the half-widths to which it may be cut.
_STANDOFF, _REACHES = 0.7, (0.6, 0.4, 0.25)
_SOURCES_PER_STANDOFF = 2.4
_FEWEST_SOURCES, _MOST_SOURCES, _MOST_WEIGHTS = (300, 1000), 6000, 1_300_000
_MOST_LATTICE = 3e6
_POINTS_IN_HULL = 500_000
_GOOD_FIT = 1e-4
# A potential that spans this many volts touches its electrode, where no fit can follow it.
_METAL = 0.95


@dataclass(frozen=True, eq=False)
class Grid:
    """One volt's potential (n,), or its gradient (n, 3) in 1/m, at `points` (n, 3) in m."""

    points: Array
    values: Array


@dataclass(frozen=True, eq=False)
class RegionFit:
    """`bounds` (2, 3) are the corners of a box around the region, and `share` is its share of the points.

    `misses` are each grid's rms miss of a point that the fit leaves out, and `variations` its rms variation.
    """

    potentials: SourcePotentials
    bounds: Array
    share: float
    misses: Array
    variations: Array

    @property
    def residuals(self) -> Array:
        return self.misses / np.where(self.variations > 0, self.variations, 1.0)


def fit_region(
    electrodes: Mapping[str, Grid],
    origin: Array,
    local: Sequence[GridFit],
    *,
    radius: float | None = None,
    axis: int | None = None,
    rf: int | None = None,
) -> RegionFit:
    """The fit over the largest region where it is as good as the `local` fits, those about the `origin`.

    A grid that comes near an electrode is cut to a tube along `axis`, or else to a cube. `rf` is the
    index of the RF electrode, if it is among them.
    """
    grids = list(electrodes.values())
    height = electrode_height(grids, origin, local, rf)
    noise = max(
        fit.misfit * (height if grid.values.ndim > 1 else 1) for grid, fit in zip(grids, local, strict=True)
    )
    groups: list[list[int]] = []
    for index, grid in enumerate(grids):
        if alike := next((group for group in groups if _same_points(grids[group[0]], grid)), None):
            alike.append(index)
        else:
            groups.append([index])
    point_sets = [grids[group[0]].points for group in groups]
    extent = np.array([point_sets[0].min(axis=0), point_sets[0].max(axis=0)]) - origin
    if axis is None:
        axis = int(np.ptp(extent, axis=0).argmax())
    fits, tried = [], set()
    boxes = list(_half_widths(extent, height, axis, max(fit.radius for fit in local), len(grids)))
    if not any(grid.values.ndim == 1 and np.ptp(grid.values) > _METAL for grid in grids):
        boxes.insert(0, np.full(3, np.inf))
    for half in boxes:
        inside = [_within(points - origin, half, radius) for points in point_sets]
        if (counts := tuple(int(mask.sum()) for mask in inside)) in tried:
            continue
        tried.add(counts)
        cut = [(np.flatnonzero(kept), group) for kept, group in zip(inside, groups, strict=True)]
        if fit := _fit(electrodes, cut, origin, height, counts[0] / len(point_sets[0])):
            fits.append(fit)
            if fit.misses.max() <= max(5 * noise, _GOOD_FIT * fit.variations.max()):
                return fit
    if not fits:
        raise CalibrationError("The grids share no volume around the ion. Export all over the same region.")
    return min(fits, key=lambda fit: fit.misses.max() / fit.variations.max())


def _same_points(first: Grid, second: Grid) -> bool:
    return first.values.ndim == second.values.ndim and (
        first.points is second.points or np.array_equal(first.points, second.points)
    )


def _within(offsets: Array, half: Array, radius: float | None) -> NDArray[np.bool_]:
    in_box = np.logical_and.reduce((offsets <= half) & (offsets >= -half), axis=1)
    return in_box & (np.linalg.norm(offsets, axis=1) <= radius * (1 + 1e-9)) if radius else in_box


def electrode_height(grids: Sequence[Grid], origin: Array, local: Sequence[GridFit], rf: int | None) -> float:
    """The distance to the electrodes, from how fast the derivatives grow with their order.

    The RF's grid is taken alone, so that its scale, which may be wrong, has no effect.
    """
    if rf is not None and len(grids) > 1:
        static = [k for k in range(len(grids)) if k != rf]
        height = electrode_height([grids[k] for k in static], origin, [local[k] for k in static], None)
        cubic = cubic_size(grids[rf].points, grids[rf].values, origin, 0.3 * height)
        return min(height, float(3.3 * np.linalg.norm(local[rf].curvature) / cubic)) if cubic else height
    gradient, curvature = (
        float(np.linalg.norm(terms))
        for terms in zip(*((f.gradient, f.curvature) for f in local), strict=True)
    )
    reach = max(fit.radius for fit in local)
    height = min(2 * gradient / curvature, 1e3 * reach) if gradient and curvature else 10 * reach
    if height < 0.1 * reach:  # only the RF, at its null
        height = 10 * reach
    cubic = math.hypot(*(cubic_size(grid.points, grid.values, origin, 0.3 * height) for grid in grids))
    return float(3.3 * curvature / cubic if cubic and 3.3 * curvature < 3 * height * cubic else height)


def _half_widths(offsets: Array, height: float, axis: int, smallest: float, count: int) -> Iterator[Array]:
    """Boxes about the origin, from the largest down."""
    most = min(_MOST_SOURCES, _MOST_WEIGHTS // count)
    for reach in _REACHES:
        across = min(reach, np.delete(np.abs(offsets).max(axis=0), axis).max() / height)
        per_height = (8 * across + 2 * np.pi * _STANDOFF) * (_SOURCES_PER_STANDOFF / _STANDOFF) ** 2
        yield height * np.where(np.arange(3) == axis, 0.4 * most / per_height, reach)
    for half in (*(reach * height for reach in _REACHES), smallest * (1 + 1e-9)):
        yield np.full(3, half)


def _fit(
    electrodes: Mapping[str, Grid],
    groups: Sequence[tuple[NDArray[np.intp], list[int]]],
    origin: Array,
    height: float,
    share: float,
) -> RegionFit | None:
    """Each of the `groups` has the rows to fit, and the electrodes that share those points. None if unfit."""
    names, grids = tuple(electrodes), list(electrodes.values())
    if min(len(kept) for kept, _ in groups) < 14:
        return None

    def scaled(group: int, rows: NDArray[np.intp]) -> Array:
        return (grids[groups[group][1][0]].points[rows] - origin) / height

    try:
        hulls = [_hull(scaled(group, kept)) for group, (kept, _) in enumerate(groups)]
    except QhullError:
        return None
    faces = np.unique(np.concatenate([hull.equations for hull in hulls]).round(9) + 0, axis=0)
    count = len(grids)
    sources = _sources(scaled(0, groups[0][0]), faces, min(_MOST_SOURCES, _MOST_WEIGHTS // count))
    if sources is None or faces[:, 3].max() > 1e-6:
        return None
    weights, (misses, variations) = np.zeros((len(sources), len(names) + 1)), np.zeros((2, count))
    for group, (kept, columns) in enumerate(groups):
        is_field = grids[columns[0]].values.ndim > 1
        rows = kept[_some(len(kept), max(4000, 4 * len(sources)) // (3 if is_field else 1))]
        points, values = scaled(group, rows), np.stack([grids[k].values[rows] for k in columns], axis=-1)
        if is_field:
            design = unit_gradients(points, sources).reshape(-1, len(sources))
            wanted = height * np.moveaxis(values, 1, 0).reshape(-1, len(columns))
        else:
            # The last column takes up the constant, which makes no force.
            design = np.pad(1 / cdist(points, sources), ((0, 0), (0, 1)), constant_values=10)
            wanted = values - values.mean(axis=0)
        found, missed = smooth_fit(design, wanted)
        weights[:, columns] = height * found[: len(sources)]
        misses[columns], variations[columns] = (
            np.sqrt(np.mean(array**2, axis=0)) for array in (missed, wanted)
        )
    faces[:, 3] = height * faces[:, 3] - faces[:, :3] @ origin
    potentials = SourcePotentials(names, origin, height, origin + height * sources, weights, faces)
    bounds = [np.max([hull.min_bound for hull in hulls], 0), np.min([hull.max_bound for hull in hulls], 0)]
    return RegionFit(potentials, origin + height * np.array(bounds), share, misses, variations)


def _hull(points: Array) -> ConvexHull:
    """From the corners of its parts, since Qhull takes far more memory than the points do."""
    if len(points) <= _POINTS_IN_HULL:
        return ConvexHull(points)
    corners = []
    for part in np.array_split(points, len(points) // _POINTS_IN_HULL + 1):
        try:
            corners.append(part[ConvexHull(part).vertices])
        except QhullError:  # This part is flat.
            corners.append(part)
    return ConvexHull(np.concatenate(corners))


def _sources(points: Array, faces: Array, most: int) -> Array | None:
    """An even layer around the `points`, in heights, or None if that takes more than the `most`."""
    tree = KDTree(points[_some(len(points), 50_000)])
    # Sources nearer than the points are to each other could hide between them.
    standoff = max(_STANDOFF, 1.5 * float(np.median(tree.query(tree.data[:2000], 2)[0][:, 1])))
    low, high = points.min(axis=0) - 1.3 * standoff, points.max(axis=0) + 1.3 * standoff
    spacing = standoff / _SOURCES_PER_STANDOFF
    for _ in range(4):
        if np.prod((high - low) / spacing) > _MOST_LATTICE:
            return None
        axes = [np.arange(a, b + spacing, spacing) for a, b in zip(low, high, strict=True)]
        lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        distance, nearest = tree.query(lattice, distance_upper_bound=standoff + spacing / 2)
        layer = np.abs(distance - standoff) < spacing / 2
        feet = tree.data[nearest[layer]]
        sources = feet + (lattice[layer] - feet) * (standoff / distance[layer, None])
        sources = sources[beyond(faces, sources) > 0.4 * standoff]
        if len(sources) >= min(np.clip(len(points) / 3, *_FEWEST_SOURCES), most / 2):
            break
        spacing *= 0.8
    return sources if 0 < len(sources) <= most else None


def _some(count: int, most: int) -> NDArray[np.int64]:
    return np.random.default_rng(0).permutation(count)[:most]
