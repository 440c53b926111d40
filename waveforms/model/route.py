"""The line along which wells move: the RF null of a linear trap, by its coordinate along the trap's axis.

The null at the coordinate s is where the two components of ∇φ_rf across the axis vanish.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from calibrations.taylor import CURVATURE
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.model.field import Cells
from waveforms.model.layout import Point, Well

# The RF must keep this share of its curvature across the axis, and have less than this along it.
_WEAKEST, _FLAT = 0.3, 0.1
# The step along the null, the farthest that it is followed, and its accuracy, in units of the ion's height.
_STRIDE, FARTHEST, _NEAR = 1 / 8, 300, 1e-4


@dataclass(frozen=True, eq=False)
class Route:
    """The RF null along the lab `axis`, in the field of the `cells`.

    Off that axis, its terms follow a `heading` (..., 3).
    """

    cells: Cells
    axis: int
    heading: Array | None = None

    def of(self, well: Well) -> Route:
        return replace(self, heading=well.lab_axes[well.weak] if well.in_channel else None)

    @property
    def frame(self) -> Array:
        """The directions (..., 3, 3) along it and across it, as rows. The last is upwards for a `heading`."""
        if self.heading is None:
            return np.eye(3)[[self.axis, *self.across]]
        up = np.broadcast_to([0.0, 0.0, 1.0], self.heading.shape)
        return np.stack([self.heading, np.cross(up, self.heading), up], axis=-2)

    @property
    def across(self) -> list[int]:
        """The two radial lab axes. A tilt is counted from the first towards the second."""
        return [axis for axis in range(3) if axis != self.axis]

    @property
    def is_line(self) -> bool:
        """Whether the RF null runs along the axis at all. That of a ring trap is a point."""
        return not np.isnan(self.points([self.cells.calibration.origin[self.axis]])).any()

    def point(self, position: float) -> Point:
        """Raises `RefusedError` beyond what the calibration covers."""
        calibration = self.cells.calibration
        if abs(position - calibration.origin[self.axis]) < _NEAR * calibration.height:
            return tuple(calibration.origin)
        point = self.points([position])[0]
        if np.isnan(point).any():
            raise RefusedError(
                f"{position * 1e6:.5g} µm is beyond the calibration. {self._coverage()}", "beyond_calibration"
            )
        return tuple(point.tolist())

    def points(self, positions: ArrayLike) -> Array:
        """The points (..., 3) at those `positions` along the axis, or NaN where there is no known null."""
        cells, calibration, axis, across = self.cells, self.cells.calibration, self.axis, self.across
        positions = np.asarray(positions)
        points = np.tile(calibration.origin, (positions.size, 1))
        points[:, axis] = positions.ravel()
        reach = FARTHEST * calibration.height if calibration.potentials else calibration.valid_radius or 0.0
        known = (np.abs(points[:, axis] - calibration.origin[axis]) <= reach) & cells.covers(points)
        strength = np.linalg.norm(cells.at(calibration.origin)[-1, CURVATURE])
        for _ in range(8):
            rf = cells.at(points[known], slice(-1, None))[:, 0]
            curvature = rf[:, CURVATURE[np.ix_(across, across)]]
            step = (np.linalg.pinv(curvature, hermitian=True) @ rf[:, across, None])[..., 0]
            points[np.ix_(known, across)] -= step
            strong = np.linalg.norm(curvature, axis=(1, 2)) > _WEAKEST * strength
            known[known] = strong & (np.abs(rf[:, CURVATURE[axis, axis]]) < _FLAT * strength)
            known &= cells.covers(points) & (
                np.abs(points - calibration.origin)[:, across].max(axis=1) < calibration.height
            )
            # Newton's method converges quadratically, so the error that is left is the square of this step.
            if np.abs(step).max(initial=0) < 1e-4 * calibration.height:
                break
        return np.where(known[:, None], points, np.nan).reshape(*positions.shape, 3)

    def survey(self, null: Array, offsets: Array) -> tuple[Array, Array]:
        """The null (n, 3) at rising `offsets` from one of its points, and the gradients (n, rows, 3) there.

        It needs no cells, and so is quick over long distances. It ends where the null does.
        """
        calibration, across = self.cells.calibration, self.across
        inverse = np.linalg.pinv(self.cells.at(null)[-1, CURVATURE[np.ix_(across, across)]])
        points = null + np.outer(offsets, np.eye(3)[self.axis])
        gradients = np.zeros((len(points), len(calibration.electrodes) + 2, 3))
        known, pending = np.ones(len(points), bool), np.ones(len(points), bool)
        for _ in range(20):
            known &= self.cells.covers(points) & (
                np.abs(points - null)[:, across].max(axis=1) < calibration.height
            )
            if not (pending := pending & known).any():
                break
            gradients[pending] = calibration.gradients(points[pending], self.cells.ion)
            steps = gradients[:, -1, across] @ inverse
            pending &= np.abs(steps).max(axis=1) > 1e-4 * calibration.height
            points[:, across] -= steps * pending[:, None]
        gaps = offsets[~known | pending]
        kept = (offsets > gaps[gaps < 0].max(initial=-np.inf)) & (
            offsets < gaps[gaps >= 0].min(initial=np.inf)
        )
        return points[kept], gradients[kept]

    def _coverage(self) -> str:
        calibration, name = self.cells.calibration, "xyz"[self.axis]
        if not self.is_line:
            return f"Its RF null is not a line along {name}. If the trap is linear, name its `axis`."
        if calibration.potentials is None:
            radius = calibration.valid_radius
            within = f"within {radius * 1e6:.3g} µm of 0 (its `valid_radius`)" if radius else "at 0 µm"
            return (
                f"It is quadratic, and holds only {within}. "
                "Make one from a geometry, or from a grid along the axis."
            )
        ends = []
        for stride in np.array([-1, 1]) * _STRIDE * calibration.height:
            end = calibration.origin[self.axis]
            for length in (16 * stride, stride, stride / 16):
                while not np.isnan(self.points([end + length])).any():
                    end += length
            ends.append(end * 1e6)
        low, high = np.ceil(10 * ends[0]) / 10, np.floor(10 * ends[1]) / 10
        return (
            f"It covers the RF null from {low:g} to {high:g} µm along {name}. Stay inside that, or give a "
            "`move` a position [x, y] in a junction or another arm."
        )


def linear_route(cells: Cells) -> Route | None:
    """The route along the axis in which the RF is weakest, if there are potentials and a null along it."""
    calibration = cells.calibration
    assert calibration.rf
    route = Route(cells, int(np.abs(calibration.rf.mathieu_q(cells.ion).diagonal()).argmin()))
    return route if calibration.potentials and route.is_line else None
