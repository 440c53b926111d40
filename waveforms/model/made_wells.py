"""The wells that static voltages really make: where they are, their modes, and their depth.

Along the RF null an ion has the energy U(s) = Q ∫ ∇φ · ds − F⊥² / 2k⊥ + its pseudopotential. The second term
is what it gains by leaving the null under the force F⊥ across it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.constants import elementary_charge

from calibrations.calibration import Ion
from calibrations.errors import UnstableTrapError
from calibrations.null import UNEVEN, step_to_null
from calibrations.rest import Rests
from calibrations.taylor import CURVATURE, TERMS
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.model.field import Cells
from waveforms.model.layout import Point
from waveforms.model.route import FARTHEST, Route

# In heights of the ion: the spacing of a profile, and how far a barrier is looked for.
_SPACING, BARRIER_REACH = 1 / 12, 16
# In eV. A shallower dip is a ripple of the far field, and holds no ion.
_SHALLOWEST = 1e-4
# An ion is followed downhill through so many Taylor series, each for a tenth of its height.
_SERIES_TRIED = 20
_HIGHEST_TILT = math.radians(91)


@dataclass(frozen=True, eq=False)
class Profile:
    """The energy along the null, at `positions` (n,) in m.

    `potentials` (n, electrodes + 1) are per volt, and last the stray one's. `gradients` (n, rows, 3) end with
    the RF's. `stiffness` is the RF's secular curvature across the axis, per (charge / mass)².
    """

    across: list[int]
    drive: float
    positions: Array
    potentials: Array
    gradients: Array
    stiffness: float

    @classmethod
    def about(cls, route: Route, null: Point, reach: float = BARRIER_REACH) -> Profile:
        """The profile within `reach` ion heights of a point of the null."""
        return _profile(route.cells, route.axis, null, reach)

    def energy(self, ion: Ion, volts: Array) -> Array:
        """The ion's energy (n,) in eV, at the electrode `volts`."""
        column = np.append(volts, 1)
        sideways = ((column @ self.gradients[:, :-1])[:, self.across] ** 2).sum(axis=1)
        pseudo = ion.charge_to_mass * (self.gradients[:, -1] ** 2).sum(axis=1) / (4 * self.drive**2)
        relaxed = sideways / (2 * self.stiffness * ion.charge_to_mass)
        return ion.charge / elementary_charge * (self.potentials @ column + pseudo - relaxed)

    def relaxation_slopes(self, ion: Ion, volts: Array) -> Array:
        """How what an ion gains by leaving the null changes the `energy`, in eV per volt (n, electrodes)."""
        sideways = self.gradients[:, :-1, self.across]
        slopes = sideways[:, :-1] @ (np.append(volts, 1) @ sideways)[..., None]
        return -ion.mass / elementary_charge / self.stiffness * slopes[..., 0]

    def barriers(self, ion: Ion, volts: Array, position: float) -> list[tuple[Array, Array]]:
        """On each side of the well at `position`: the places up to its barrier, and the energy gained."""
        energy = self.energy(ion, volts)
        middle = int(np.abs(self.positions - position).argmin())
        near = slice(max(middle - 3, 0), middle + 4)
        middle = near.start + int(energy[near].argmin())
        sides = []
        for side in (slice(middle, None, -1), slice(middle, None)):
            rise = energy[side] - energy[middle]
            top = int(np.append(np.diff(rise) < 0, True).argmax())
            sides.append((self.positions[side][: top + 1], rise[: top + 1]))
        return sides


@cached_with_first
def _profile(cells: Cells, axis: int, null: Point, reach: float) -> Profile:
    route = Route(cells, axis)
    count = round(reach / _SPACING)
    offsets = np.arange(-count, count + 1) * _SPACING * route.cells.calibration.height
    points, gradients = route.survey(np.array(null), offsets)
    # The trapezoidal rule, with its first correction.
    slopes = gradients[:, :-1]
    bends = np.pad(np.diff(slopes, 2, axis=0), ((1, 1), (0, 0), (0, 0))) if len(slopes) > 2 else 0
    means = (slopes - bends / 12)[1:] + (slopes - bends / 12)[:-1]
    rises = (means @ np.diff(points, axis=0)[..., None])[..., 0] / 2
    rf = route.cells.at(np.array(null))[-1, CURVATURE]
    stiffness = float((rf**2).sum() / (4 * route.cells.drive**2))
    potentials = np.pad(rises.cumsum(axis=0), ((1, 0), (0, 0)))
    return Profile(route.across, cells.drive, points[:, axis], potentials, gradients, stiffness)


@dataclass(frozen=True, eq=False)
class MadeWell:
    """One `ion` alone rests at `point` (m), with `frequencies` (rad/s) along `axes` (rows), slowest first.

    `field` (V/m) is the static field on the RF null beside it, `off_null` (m) away.
    """

    route: Route
    ion: Ion
    volts: Array
    point: Array
    frequencies: Array
    axes: Array
    off_null: float
    field: Array

    @classmethod
    def near(cls, route: Route, ion: Ion, volts: Array, point: Array, added: Array | float = 0.0) -> MadeWell:
        """The well that the electrode `volts` make, with a uniform field `added`.

        Raises `UnstableTrapError` if there is none.
        """
        cells, column, height = route.cells, np.append(volts, 1), route.cells.calibration.height
        for _ in range(_SERIES_TRIED):
            terms = ion.charge_to_mass * cells.at(point, count=len(TERMS))
            static = column @ terms[:-1]
            static[:3] -= ion.charge_to_mass * added
            rests = Rests.of(
                np.array([[static, terms[-1]]]), cells.drive, height, 0.1 if cells.spacing else 1e3
            )
            point = point + rests.offsets[0]
            if rests.found[0] or not cells.covers(point[None])[0]:
                break
        modes = rests.modes(0)
        if not rests.found[0]:
            raise UnstableTrapError("the voltages hold no ion near the well's place.")
        field, off_null = -rests.push_on_null[0] / ion.charge_to_mass - added, np.linalg.norm(rests.to_null)
        return cls(route, ion, volts, point, modes.frequencies, modes.axes, float(off_null), field)

    @property
    def _axial(self) -> int:
        return int(np.abs(self.axes @ self.route.frame[0]).argmax())

    @property
    def axial_frequency(self) -> float:
        return float(self.frequencies[self._axial])

    @property
    def radial_frequencies(self) -> Array:
        """The slower and the faster."""
        return np.delete(self.frequencies, self._axial)

    @property
    def tilt(self) -> float:
        """The direction of the slower radial mode, within a quarter turn.

        One that is about upright counts as +π/2.
        """
        along, up = self.route.frame[1:] @ np.delete(self.axes, self._axial, axis=0)[0]
        return _HIGHEST_TILT - (_HIGHEST_TILT - math.atan2(up, along)) % math.pi

    @property
    def axis_angle(self) -> float:
        """The angle between the axial mode and the trap's axis."""
        return math.acos(min(abs(self.axes[self._axial] @ self.route.frame[0]), 1.0))

    def depth(self, null: Point) -> float | None:
        """The lower of its two barriers along the axis, in eV. None if the calibration cannot tell."""
        if not (
            self.route.cells.calibration.potentials and self.route.heading is None and self.route.is_line
        ):
            return None
        profile = Profile.about(self.route, null)
        if len(profile.positions) < 3:
            return None
        sides = profile.barriers(self.ion, self.volts, self.point[self.route.axis])
        return float(min(rise[-1] for _, rise in sides))


def off_null(route: Route, points: Array) -> Array:
    """How far (n,) each of the `points` (n, 3) is from the RF null, in m."""
    rf = route.cells.at(points, slice(-1, None))[:, 0]
    return np.linalg.norm(step_to_null(rf[:, :3], rf[:, CURVATURE], UNEVEN), axis=1)


def find_wells(route: Route, ion: Ion, volts: Array) -> list[tuple[MadeWell, float]]:
    """Each well on the RF null that holds the `ion`, by rising position, with its depth in eV."""
    profile = Profile.about(route, tuple(route.cells.calibration.origin), FARTHEST)
    energy, found = profile.energy(ion, volts), []
    for index in 1 + np.flatnonzero((energy[1:-1] < energy[:-2]) & (energy[1:-1] <= energy[2:])):
        position = float(profile.positions[index])
        depth = float(min(rise[-1] for _, rise in profile.barriers(ion, volts, position)))
        if depth < _SHALLOWEST or np.isnan(point := route.points(position)).any():
            continue
        try:
            found.append((MadeWell.near(route, ion, volts, point), depth))
        except UnstableTrapError:
            continue
    return found
