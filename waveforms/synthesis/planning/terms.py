"""The eight terms that describe a well at a point of the route, and how much each of them matters.

With a along the route and b and c across it, they are the force per mass along a, b and c (the acceleration
is minus that), and the secular curvatures aa, ab, ac, bb − cc and bc. Laplace's equation gives the rest.
"""

from __future__ import annotations

import numpy as np
from scipy.constants import elementary_charge
from scipy.interpolate import CubicSpline

from calibrations.bounded import beyond_range
from calibrations.calibration import Ion
from calibrations.errors import UnreachableError
from calibrations.solver import Solver
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.model.layout import Well
from waveforms.model.made_wells import Profile
from waveforms.model.route import Route
from waveforms.model.secular import LocalResponse
from waveforms.model.trap_model import TrapModel

AXIAL_FORCE, AXIAL_CURVATURE, SPLITTING = 0, 3, 6
FORCES, CURVATURES, AXIS, RADIAL = slice(0, 3), slice(3, 8), slice(4, 6), slice(6, 8)

MARGIN = 0.04
"""The share of each limit that a design leaves unused where it can."""

# The tolerances, from the most important term to the least. They are shifts of the well in m, shares of its
# axial curvature, or shares of its radial curvature.
_AXIAL_SHIFT, _AXIAL_SHARE = 2e-9, 1e-3
_RADIAL_SHIFT, _AXIS_TURN, _TILT = 15e-9, 0.004, 0.0015
_STATED_SPLITTING, _FREE_RADIAL = 0.06, 0.2
DEPTH_TOLERANCE = 0.01
"""As a share of the depth."""


@cached_with_first
def solver_of(model: TrapModel) -> Solver:
    return Solver.of(model.wiring, model.calibration.span)


def term_rows(model: TrapModel, route: Route, points: Array, ion: Ion | None) -> Array:
    """The terms (..., 8, channels + 1) of an `ion` at `points` (..., 3), per volt and last at 0 V."""
    local = LocalResponse.at(model, points, ion)
    curvatures = np.moveaxis(curvature_terms(route, np.moveaxis(local.curvature, -1, 0)), 0, -1)
    return np.concatenate([route.frame @ local.push, curvatures], axis=-2)


def curvature_terms(route: Route, curvature: Array) -> Array:
    """The five terms (..., 5) of a `curvature` (..., 3, 3) in lab axes."""
    a, (b, c) = route.axis, route.across
    if route.heading is not None:
        a, b, c, curvature = 0, 1, 2, route.frame @ curvature @ route.frame.mT
    terms = curvature[..., [a, a, a, b, b], [a, b, c, b, c]]
    terms[..., 3] -= curvature[..., c, c]
    return terms


def secular_trace(model: TrapModel, well: Well) -> float:
    """The sum of the squares of its three frequencies. The RF makes it, and no static voltage changes it."""
    return float(np.trace(LocalResponse.at(model, well.point, well.species).curvature[..., -1]))


def in_space(well: Well, curvature: Array, trace: float) -> Array:
    """The curvature (..., 3, 3) in lab axes, of that `trace`, from the `curvature` (..., 2, 2) in a well's
    plane.
    """
    whole, third = np.zeros((*curvature.shape[:-2], 3, 3)), 3 - sum(well.plane)
    whole[..., np.array(well.plane)[:, None], well.plane] = curvature
    whole[..., third, third] = trace - np.trace(curvature, axis1=-2, axis2=-1)
    return whole


def states_radials(well: Well) -> bool:
    """Whether the request says anything of the radial modes."""
    return all(well.frequencies) or any(key is not None for key in (well.tilt, well.splitting, well.radial))


def tolerances(model: TrapModel, *wells: Well, turning: bool = False) -> Array:
    """The tolerances of the eight terms in a well's tilted axes, given what all the `wells` state.

    A well that is `turning` follows its whole curvature closely.
    """
    first = wells[0]
    axial = first.frequencies[first.weak] ** 2
    radial = max(secular_trace(model, first) / 2, axial)
    tilted = all(all(well.frequencies) or well.tilt is not None for well in wells)
    split = all(all(well.frequencies) or well.splitting or well.radial for well in wells)
    axis, splitting = _AXIS_TURN * radial, (_STATED_SPLITTING if split else _FREE_RADIAL) * radial
    tilt = _TILT * radial if tilted else splitting
    if turning:
        axis, splitting, tilt = _AXIAL_SHARE * axial, _TILT * radial, _TILT * radial
    return np.array(
        [
            _AXIAL_SHIFT * axial,
            *[_RADIAL_SHIFT * radial] * 2,
            _AXIAL_SHARE * axial,
            axis,
            axis,
            splitting,
            tilt,
        ]
    )


def tilt_of(terms: Array) -> Array:
    """The direction (...) of the slower radial mode, for the eight `terms` (..., 8)."""
    return np.arctan2(-2 * terms[..., 7], -terms[..., 6]) / 2


def tilting(tilt: Array) -> Array:
    """The matrices (..., 8, 8) that take the terms to radial axes which are turned by `tilt` (...).

    For a well of that tilt, the last two terms are then its splitting and its error of tilt.
    """
    matrices, cos, sin = np.tile(np.eye(8), (*np.shape(tilt), 1, 1)), np.cos(2 * tilt), np.sin(2 * tilt)
    matrices[..., RADIAL, RADIAL] = np.stack([cos, 2 * sin, -sin / 2, cos], axis=-1).reshape(
        *np.shape(tilt), 2, 2
    )
    return matrices


def barrier_rows(model: TrapModel, profile: Profile, ion: Ion, places: Array, barriers: Array) -> Array:
    """The energy (..., channels + 1), in eV, that an `ion` gains from `places` (...) to `barriers` (...)."""
    potentials = CubicSpline(profile.positions, profile.potentials)
    rise = ion.charge / elementary_charge * (potentials(barriers) - potentials(places))
    at_zero = rise[..., :-1] @ model.wiring.offsets + rise[..., -1]
    return np.concatenate([rise[..., :-1] @ model.rig.gains, at_zero[..., None]], axis=-1)


def cannot_hold(model: TrapModel, places: Array, volts: Array) -> Exception:
    """The error for wells at `places` (m), on the axis or in the plane, that the best `volts` miss."""
    texts = [", ".join(f"{value:zg}" for value in np.atleast_1d(place)) for place in (1e6 * places).round(1)]
    where = " and ".join(f"[{text}]" if places.ndim > 1 else text for text in texts)
    low, high = model.wiring.channel_bounds
    use = np.abs(2 * volts - low - high) / (high - low)
    if not np.nanmax(use, initial=0) > 0.8:
        return UnreachableError(
            f"the electrodes cannot hold an ion at {where} µm as asked. It takes more electrodes there, or "
            "separate channels for electrodes that share one."
        )
    channel = int(np.nanargmax(use))
    fault = (
        f"holding {'an ion' if len(places) == 1 else 'the ions'} at "
        f"{where} µm needs more voltage than the limits allow"
    )
    return beyond_range(fault, model.wiring, channel, bool(volts[channel] > (low + high)[channel] / 2))
