"""The terms that give a well at rest its depth: on each side, the energy must rise to a barrier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.constants import elementary_charge

from calibrations import Ion
from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.model.layout import Layout
from waveforms.model.made_wells import Profile
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.terms import DEPTH_TOLERANCE, barrier_rows

# The distances at which a barrier is tried, in units of the ion's height, and the factor by which it exceeds
# the depth.
_DISTANCES, _DEPTH_MARGIN = np.array([0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0]), 1.05
# Towards a barrier, the energy must rise by the share `_LEAST_RISE` of the depth over every `_STRIDE` points
# of the profile.
_LEAST_RISE, _STRIDE = 0.02, 2


@dataclass(frozen=True, eq=False)
class Barrier:
    """The energy of the `ion` must rise to the `depth` (eV) through the `points` of its well's `profile`."""

    model: TrapModel
    profile: Profile
    ion: Ion
    points: np.ndarray
    depth: float

    def rises(self, tangent: Array) -> Terms:
        """Floors: from each point to the next, and last from the well to the top.

        What an ion gains by leaving the null is not linear in the voltages, and is taken along its tangent at
        the channel voltages `tangent`.
        """
        model, profile, points = self.model, self.profile, self.points
        low, high = np.append(points[:-1], points[0]), np.append(points[1:], points[-1])
        rows = barrier_rows(model, profile, self.ion, profile.positions[low], profile.positions[high])
        electrodes = model.rig.line_inputs(tangent)
        slopes, energy = profile.relaxation_slopes(self.ion, electrodes), profile.energy(self.ion, electrodes)
        rows[:, :-1] += (slopes[high] - slopes[low]) @ model.rig.gains
        rows[:, -1] += energy[high] - energy[low] - rows @ np.append(tangent, 1)
        wanted = self.depth * np.append(np.full(len(points) - 1, _LEAST_RISE), _DEPTH_MARGIN)
        return Terms(rows[None], wanted[None], np.full(len(wanted), DEPTH_TOLERANCE * self.depth))

    def sideways(self, lowering: float) -> Terms:
        """The two fields across the axis at each point. Their tolerance takes `lowering` times the depth."""
        model, profile = self.model, self.profile
        gradients = profile.gradients[self.points, :-1]
        fields = gradients[..., profile.across].mT.reshape(-1, gradients.shape[1])
        at_zero = fields @ np.append(model.wiring.offsets, 1)
        rows = np.column_stack([fields[:, :-1] @ model.rig.gains, at_zero])
        tolerance = np.sqrt(lowering * self.depth * 2 * profile.stiffness * elementary_charge / self.ion.mass)
        return Terms(rows[None], np.zeros((1, len(rows))), np.full(len(rows), tolerance))


def possible_barriers(model: TrapModel, route: Route, layout: Layout, index: int, side: int) -> list[Barrier]:
    """Below (−1) or above (1) the well of that `index`, and short of its neighbour."""
    well, height = layout.wells[index], model.calibration.height
    places = [-np.inf, *(other.null[route.axis] for other in layout.wells), np.inf]
    profile, room = Profile.about(route, well.null), 0.6 * abs(places[index + 1 + side] - places[index + 1])
    distances = side * (profile.positions - places[index + 1])
    outwards = np.flatnonzero(distances > -1e-6 * height)[::side][::_STRIDE]
    counts = np.searchsorted(
        distances[outwards] - distances[outwards[0]], np.minimum(_DISTANCES * height, room), "right"
    )
    return [
        Barrier(model, profile, well.species or model.ions[0], outwards[:count], well.depth or 0.0)
        for count in np.unique(counts.clip(min=2))
    ]


def missing_depth(model: TrapModel, route: Route, layout: Layout, volts: Array) -> float:
    """The shares of their depths that the wells lack at the channel voltages `volts`, summed."""
    missing, electrodes = 0.0, model.rig.line_inputs(volts)
    for well in layout.wells:
        if well.depth:
            profile, ion = Profile.about(route, well.null), well.species or model.ions[0]
            depth = min(rise[-1] for _, rise in profile.barriers(ion, electrodes, well.null[route.axis]))
            missing += max(1 - depth / well.depth, 0)
    return missing
