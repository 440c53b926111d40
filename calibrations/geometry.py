"""The calibration of a surface trap from the outlines of its electrodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.calibration import Calibration, RfDrive
from calibrations.errors import CalibrationError
from calibrations.null import newton_null
from calibrations.potentials import Potentials
from calibrations.shapes import Polygon, Shape, edge_gradients

Electrode = Sequence[Shape]
# Nearer to the plane than this share of the null's height, the gaps would matter.
_LOWEST = 0.3


@dataclass(frozen=True, eq=False)
class SurfaceTrap:
    """Electrodes in the otherwise grounded plane z = 0, and their drive (Hz, and V zero to peak).

    The ion sits at the RF null that is closest to being above `near` (m).
    """

    electrodes: Mapping[str, Electrode]
    rf: Electrode
    frequency: float
    amplitude: float
    near: tuple[float, float] = (0.0, 0.0)
    valid_radius: float | None = None
    verify: InitVar[bool] = True

    def __post_init__(self, verify: bool) -> None:
        if verify:
            _require_disjoint([*self.electrodes.items(), ("the RF electrode", self.rf)])

    def null(self) -> Array:
        """Where the RF field vanishes (3,), in m."""
        outline = np.concatenate(
            [shape.corners if isinstance(shape, Polygon) else shape.probes() for shape in self.rf]
        )
        for foot in (np.array(self.near), (outline.min(axis=0) + outline.max(axis=0)) / 2):
            farthest = np.linalg.norm(outline - foot, axis=1).max()
            heights = np.geomspace(max(1e-5 * farthest, 1e-6), farthest, 16)
            found = [self._null_from(np.append(foot, height)) for height in heights]
            if nulls := [null for null in found if null is not None]:
                return min(nulls, key=lambda null: np.linalg.norm(null[:2] - self.near) + 1e-3 * null[2])
        raise CalibrationError(
            "The RF electrode makes no null above the plane. It must enclose or flank other electrodes or "
            "ground; if it does, set `near` to a point under the ion."
        )

    def calibration(self, point: Array) -> Calibration:
        """What each electrode makes at `point`, which should be the null."""
        gradients, curvatures = zip(
            *(expand(shapes, point) for shapes in self.electrodes.values()), strict=True
        )
        return Calibration(
            tuple(self.electrodes),
            np.array(gradients),
            np.array(curvatures),
            RfDrive(self.frequency, self.amplitude, expand(self.rf, point)[1]),
            valid_radius=self.valid_radius,
            potentials=SurfacePotentials(self.electrodes, self.rf, point),
        )

    def _null_from(self, start: Array) -> Array | None:
        return newton_null(lambda point: expand(self.rf, point), start, reach=lambda point: point[2])


class SurfacePotentials(Potentials):
    """The exact potentials of gapless electrodes in the plane z = 0, everywhere above it."""

    def __init__(self, outlines: Mapping[str, Electrode], rf: Electrode, origin: Array) -> None:
        self.outlines, self.rf = outlines, rf
        self.electrodes, self.origin, self.height = tuple(outlines), origin, float(origin[2])

    def gradients(self, points: Array) -> Array:
        start, end, owners = self._edges
        gradients = np.zeros((len(points), 3, len(self.outlines) + 1), points.dtype)
        if len(owners):
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            gradients[..., owners[firsts]] = edge_gradients(start, end, points, firsts.tolist())
        for index, electrode in enumerate((*self.outlines.values(), self.rf)):
            if curved := [shape for shape in electrode if not isinstance(shape, Polygon)]:
                gradients[..., index] += _gradient(curved, points)
        return gradients.mT

    @cached_property
    def _edges(self) -> tuple[Array, Array, NDArray[np.intp]]:
        """Of all polygons at once, which is far quicker: the starts, ends and electrodes."""
        rows = [
            (*start, *end, index)
            for index, electrode in enumerate((*self.outlines.values(), self.rf))
            for shape in electrode
            if isinstance(shape, Polygon)
            for start, end in zip(*shape.anticlockwise[:: _sign(shape)], strict=True)
        ]
        table = np.reshape(rows, (-1, 5))
        return table[:, :2], table[:, 2:4], table[:, 4].astype(np.intp)

    def covers(self, points: Array) -> NDArray[np.bool_]:
        return points[:, 2] > _LOWEST * self.height


def expand(electrode: Electrode, point: Array) -> tuple[Array, Array]:
    """The gradient (3,) and the curvature (3, 3) that one volt makes at `point`."""
    step = 1e-20 * point[2]
    shifted = _gradient(electrode, point + 1j * step * np.eye(3))
    return shifted[0].real, (shifted.imag + shifted.imag.T) / (2 * step)


def _gradient(electrode: Electrode, points: Array) -> Array:
    return sum((_sign(shape) * shape.gradient(points) for shape in electrode), np.zeros_like(points))


def _sign(shape: Shape) -> int:
    return -1 if shape.hole else 1


def _require_disjoint(electrodes: list[tuple[str, Electrode]]) -> None:
    """No probe may lie under two layers of metal, or in a hole with none around it."""
    points = np.concatenate([shape.probes() for _, shapes in electrodes for shape in shapes])
    owner = np.full(len(points), -1)
    for index, (name, shapes) in enumerate(electrodes):
        layers = np.sum([_sign(shape) * shape.contains(points) for shape in shapes], axis=0)
        wrong = (layers < 0) | (layers + (owner >= 0) > 1)
        if wrong.any():
            first = int(wrong.argmax())
            place = "at ({:.5g}, {:.5g}) µm".format(*points[first] * 1e6)
            if layers[first] < 0:
                raise CalibrationError(f"A hole in {name} reaches outside it {place}. Make the hole smaller.")
            other = "itself" if layers[first] > 1 else electrodes[owner[first]][0]
            raise CalibrationError(f"{name} overlaps {other} {place}. Move an edge, or cut a `hole`.")
        owner[layers > 0] = index
