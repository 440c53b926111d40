"""The ions among the electrodes, and the well that holds them, at a series of moments."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from calibrations.commissioning.fitted import as_drawn
from calibrations.geometry import Electrode, SurfacePotentials
from calibrations.secular import secular_curvature
from calibrations.shapes import Polygon, Shape
from calibrations.taylor import CURVATURE
from waveforms.arrays import Array
from waveforms.report.traces import Curve, Traces

MOMENTS = 161
_AXIS_POINTS, _POINTS_PER_HEIGHT = 90, 8
_LEAST_CLOSE_UP = 0.5e-6


class View(NamedTuple):
    """A window of `half` its size (2,) about `centre` (2,), in m. `axes` (2, 3) point right and up."""

    axes: Array
    centre: Array
    half: Array

    @property
    def names(self) -> list[str]:
        return ["−" * int(axis.sum() < 0) + "xyz"[np.abs(axis).argmax()] for axis in self.axes]


class Outline(NamedTuple):
    """An electrode's `loops`, each (n, 2) along a view's axes, with those of holes running the other way.

    The RF has no `name`, and a fixed electrode has no `line`. A label fits at `anchor`.
    """

    name: str | None
    line: int | None
    loops: list[Array]
    anchor: Array | None


@dataclass(frozen=True, eq=False)
class Scene:
    """Of `traces` that have a path. Lengths are in m, in the calibration's own coordinates."""

    traces: Traces

    @cached_property
    def path(self) -> Curve:
        """The positions (n, ions, 3)."""
        assert self.traces.path
        return Curve(self.traces.path.time, self.traces.path.positions)

    @cached_property
    def time(self) -> Array:
        """The moments, which are evenly spread along the plots' time axis."""
        return self.traces.timeline.time_at(np.linspace(0, 1, MOMENTS))

    @cached_property
    def positions(self) -> Array:
        return self.path.at(self.time)

    @cached_property
    def volts(self) -> Array:
        """At the electrodes (moments, lines)."""
        assert self.traces.electrodes
        return self.traces.electrodes.at(self.time)

    @property
    def geometry(self) -> SurfacePotentials | None:
        potentials = as_drawn(self.traces.model.calibration.potentials)
        return potentials if isinstance(potentials, SurfacePotentials) else None

    def whole_view(self, aspect: float) -> View:
        """All of the paths, with the electrodes around them. A chip is seen from above."""
        experiment, height = self.traces.record.experiment, self.traces.model.calibration.height
        if not (self.geometry or self.traces.travels):
            close = self.close_view
            return close._replace(centre=close.axes @ self.centres[0], half=close.half * [aspect, 1])
        along = experiment.axis if self.traces.travels else 0
        right = np.eye(3)[along]
        if self.geometry and along != 2:
            up = np.cross([0, 0, 1], right)
        else:
            up = np.eye(3)[next(axis for axis in experiment.plane if axis != along)]
        axes = np.array([right, up])
        points = self.path.values.reshape(-1, 3) @ axes.T
        needed = np.ptp(points, axis=0) / 2 + height * np.array(
            [1.8, 1.1] if self.traces.travels else [3.6, 3.6]
        )
        if self.geometry and self.traces.travels and along != 2:
            # A five-wire trap has most of its electrodes outside the RF rails.
            across = [
                np.concatenate([*chain(*map(loops_of, shapes))]) @ up[:2] - points[0, 1]
                for shapes in self.geometry.outlines.values()
                if shapes
            ]
            gap = np.median([max(offsets.min(), -offsets.max(), 0) for offsets in across])
            needed[1] = max(needed[1], min(1.4 * gap, 4 * height))
        half = max(needed[0] / aspect, needed[1]) * np.array([aspect, 1])
        return View(axes, (points.min(axis=0) + points.max(axis=0)) / 2, half)

    @cached_property
    def centres(self) -> Array:
        """What the close view is centred on (moments, 3): the RF null, or the ions if they travel."""
        if self.traces.travels:
            return self.positions.mean(axis=1)
        return np.tile(self.traces.null, (MOMENTS, 1))

    @cached_property
    def close_view(self) -> View:
        """In the plane of the move, about the `centres`. Ions in separate wells may be outside it."""
        axes = np.eye(3)[list(self.traces.record.experiment.plane)]
        if self.traces.travels:
            size = np.linalg.norm(self.positions - self.centres[:, None], axis=-1).max(axis=1).min()
            # A well that speeds up runs ahead of its ions.
            ahead = np.linalg.norm(self.well[0] - self.centres, axis=-1).max()
            reach = 1.2 * max(size, min(ahead, self.traces.model.calibration.height / 30))
        else:
            reach = np.linalg.norm((self.path.values - self.traces.null) @ axes.T, axis=-1).max()
        return View(axes, np.zeros(2), np.full(2, max(1.6 * reach, _LEAST_CLOSE_UP)))

    @cached_property
    def well(self) -> tuple[Array, Array]:
        """The centre (moments, 3) and the curvature (moments, 3, 3) of the parabola that the ions feel."""
        model, middle = self.traces.model, self.positions.mean(axis=1)
        static, rf = self.traces.terms(self.volts, middle)
        push = static[:, :3] + (rf[:, CURVATURE] @ rf[:, :3, None])[..., 0] / (2 * model.drive**2)
        curvature = secular_curvature(static[:, CURVATURE], rf[:, CURVATURE], model.drive)
        return middle - (np.linalg.pinv(curvature, 1e-6) @ push[..., None])[..., 0], curvature

    def axial_potential(self) -> tuple[Array, Array]:
        """Places (n,) along the trap's axis, and the static potential (moments, n) there in V.

        It is counted from its mean at the ions, and has the sign of their energy.
        """
        model, axis = self.traces.model, self.traces.record.experiment.axis
        reached, margin = self.path.values[..., axis], 1.5 * model.calibration.height
        count = max(_AXIS_POINTS, round(_POINTS_PER_HEIGHT * np.ptp(reached) / model.calibration.height))
        points = np.tile(self.traces.null, (count, 1))
        points[:, axis] = np.linspace(reached.min() - margin, reached.max() + margin, count)
        between = (points[:, axis] >= reached.min()) & (points[:, axis] <= reached.max())
        points = points[between | model.cells.covers(points)]
        places, slopes = points[:, axis], model.cells.at(points)[..., axis]
        slope = np.sign(model.ions[0].charge) * (self.volts @ slopes[:, :-2].T + slopes[:, -2])
        rises = np.diff(places) * (slope[:, 1:] + slope[:, :-1]) / 2
        potential = np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
        pairs = zip(self.positions[..., axis], potential, strict=True)
        return places, np.array([row - np.interp(ions, places, row).mean() for ions, row in pairs])

    def outlines(self, view: View) -> list[Outline]:
        """Of the electrodes that reach into a view from above. There are none without a geometry."""
        if not self.geometry or view.axes[:, 2].any():
            return []
        lines = {name: index for index, name in enumerate(self.traces.model.calibration.electrodes)}
        found = []
        for name, shapes in [(None, self.geometry.rf), *self.geometry.outlines.items()]:
            loops = [loop @ view.axes[:, :2].T for shape in shapes for loop in loops_of(shape)]
            corners = np.concatenate([np.empty((0, 2)), *loops])
            low = np.maximum(corners.min(axis=0, initial=np.inf), view.centre - view.half)
            high = np.minimum(corners.max(axis=0, initial=-np.inf), view.centre + view.half)
            if (low < high).all():
                found.append(Outline(name, lines.get(name or ""), loops, _anchor(shapes, view, low, high)))
        return found


def loops_of(shape: Shape) -> list[Array]:
    """Its edges, each (n, 2), which run anticlockwise around metal."""
    if isinstance(shape, Polygon):
        x, y = (shape.corners - shape.corners[0]).T
        loops = [shape.corners if x @ np.roll(y, -1) > y @ np.roll(x, -1) else shape.corners[::-1]]
    else:
        sweep = shape.angles[1] - shape.angles[0]
        angles = np.linspace(*shape.angles, 2 + math.ceil(15 * sweep))
        arc = np.column_stack([np.cos(angles), np.sin(angles)])
        inner, outer = (shape.centre + radius * arc for radius in shape.radii)
        loops = [outer, inner[::-1]] if sweep > 2 * np.pi - 1e-9 else [np.concatenate([outer, inner[::-1]])]
    return [loop[::-1] if shape.hole else loop for loop in loops]


def _anchor(shapes: Electrode, view: View, low: Array, high: Array) -> Array | None:
    """A point well inside the part of an electrode that lies between two corners, unless that is small."""
    if ((high - low) < 0.12 * view.half[1]).any():
        return None
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 13).T), axis=-1)
    points = grid[1:-1, 1:-1].reshape(-1, 2)
    layers = [(1 - 2 * shape.hole) * shape.contains(points @ view.axes[:, :2]) for shape in shapes]
    inside = np.sum(layers, axis=0) > 0
    if not inside.any():
        return None
    outside = np.concatenate([points[~inside], grid[0], grid[-1], grid[:, 0], grid[:, -1]])
    clearance = 1 / (1 / np.linalg.norm(points[inside, None] - outside, axis=-1) ** 4).sum(axis=1)
    return points[inside][clearance.argmax()]


def equipotential(curvature: Array, level: float, points: int) -> Array:
    """The edge (points + 1, 2) of r·M·r < `level` within the unit circle, for M's first two axes."""
    angles = np.linspace(0, 2 * np.pi, points + 1)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    along = np.einsum("ni,ij,nj->n", directions, curvature[:2, :2], directions)
    return directions * np.sqrt(level / np.maximum(along, level))[:, None]


def filling_level(curvature: Array) -> float:
    """The level at which the longest of some ellipses nearly fills the circle, unless it dwarfs the ends."""
    softest = np.linalg.eigvalsh(curvature[:, :2, :2])[:, 0]
    return 0.9 * max(softest.min(), 0.5 * np.abs(softest[[0, -1]]).min())
