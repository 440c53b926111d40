"""The radial modes of a well: as they are asked for, and otherwise as suits the rig."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.errors import RefusedError
from waveforms.model.layout import Well
from waveforms.model.route import Route
from waveforms.model.secular import LocalResponse, crystal_curvature
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.terms import (
    AXIAL_CURVATURE,
    RADIAL,
    in_space,
    secular_trace,
    solver_of,
    term_rows,
    tilt_of,
    tolerances,
)

# The differences of the two radial curvatures to choose from, as shares of their mean, and the usual one.
_ANISOTROPIES, _USUAL = np.linspace(0.06, 0.9, 85), 0.2
# An image of the sample rate drives a mode that is within the share `_IMAGE_SHARE` of the rate from it, or
# within `_IMAGE_WIDTH` (rad/s) if that is less. A well that passes an electrode in 10 µs broadens an image by
# about that much.
_IMAGE_SHARE, _IMAGE_WIDTH = 0.2, 2 * np.pi * 150e3
# Modes mix within this share of the axial frequency.
_DEGENERACY_WIDTH = 0.1


def wanted_curvature(model: TrapModel, route: Route, well: Well, trace: float) -> Array:
    """The curvature (3, 3) in lab axes of a well whose three squared frequencies sum to `trace`."""
    if all(well.frequencies):
        return in_space(well, well.curvature, trace)
    axial = well.frequencies[well.weak] ** 2
    radial, (tilt, anisotropy) = trace - axial, _free_choice(model, route.axis, _anywhere(model, well))
    difference = anisotropy * radial / 2
    if well.splitting is not None:
        if well.splitting**2 >= radial:
            raise RefusedError(
                f"a `radial_splitting` of {well.splitting / (2e3 * np.pi):.4g} kHz leaves the slower radial "
                "mode no confinement. Ask for less, or strengthen the RF.",
                "unstable",
            )
        difference = well.splitting * math.sqrt(2 * radial - well.splitting**2)
    elif well.radial is not None:
        difference = abs(radial - 2 * well.radial**2)
    return _curvature(route, axial, radial, tilt, np.array(difference))


def image_nearness(model: TrapModel, frequencies: Array) -> Array:
    """How near each frequency (rad/s) is to an image: 1 on a multiple of the sample rate, 0 far from any."""
    rate = 2 * np.pi * model.rig.sample_rate
    distance = frequencies - rate * np.maximum(np.rint(frequencies / rate), 1)
    return 1 / (1 + (distance / min(_IMAGE_SHARE * rate, _IMAGE_WIDTH)) ** 2) ** 2


def _curvature(route: Route, axial: float, radial: float, tilt: float, difference: Array) -> Array:
    """(..., 3, 3), with the radial curvatures summing to `radial`, and the lower one along `tilt`."""
    a, b, c = range(3)
    curvature = np.zeros((*difference.shape, 3, 3))
    curvature[..., a, a] = axial
    curvature[..., b, b] = (radial - difference * math.cos(2 * tilt)) / 2
    curvature[..., c, c] = radial - curvature[..., b, b]
    curvature[..., b, c] = curvature[..., c, b] = -difference * math.sin(2 * tilt) / 2
    return route.frame.T @ curvature @ route.frame


def _anywhere(model: TrapModel, well: Well) -> Well:
    """The like of it at the calibration's own null, so that a well keeps its radial modes as it travels."""
    first_of_species = sorted(model.ions.index(model.ions[ion]) for ion in well.ions)
    return Well(
        (well.frequencies[well.weak], 0.0),
        null=tuple(model.calibration.origin),
        ions=tuple(first_of_species),
        species=well.species,
        tilt=well.tilt,
    )


@cached_with_first
def _free_choice(model: TrapModel, axis: int, well: Well) -> tuple[float, float]:
    """The tilt that needs the least voltage, and a difference of the radial curvatures over their mean.

    That keeps a crystal in line, and its modes away from each other and from the sample rate's images.
    """
    route, solver, axial = Route(model.cells, axis), solver_of(model), well.frequencies[0] ** 2
    rows, radial = term_rows(model, route, well.point[None], well.species), secular_trace(model, well) - axial
    terms = Terms(rows, axial * np.eye(8)[[AXIAL_CURVATURE]], tolerances(model, replace(well, tilt=None)))
    if (tilt := well.tilt) is None:
        without_radials = Terms(
            rows[:, : RADIAL.start], terms.wanted[:, : RADIAL.start], terms.tolerances[: RADIAL.start]
        )
        natural = terms.made(solver.unbounded(without_radials))[0]
        clear = math.hypot(*natural[RADIAL] * [1, 2]) > axial / 20
        tilt = float(tilt_of(natural)) if clear else 0.0
    wanted = np.tile(terms.wanted, (len(_ANISOTROPIES), 1))
    wanted[:, RADIAL] = -np.outer(_ANISOTROPIES * radial / 2, [math.cos(2 * tilt), math.sin(2 * tilt) / 2])
    volts = solver.unbounded(terms := replace(terms, wanted=wanted))
    shares = solver.shares(volts)
    cost = 2 * (shares**2).sum(axis=1) + (terms.misses(volts) ** 2).sum(axis=1)
    cost += 0.05 * np.log(_ANISOTROPIES / _USUAL) ** 2
    if well.ions:
        cost += _mode_cost(model, route, well, volts)
    return tilt, float(_ANISOTROPIES[cost.argmin()])


def _mode_cost(model: TrapModel, route: Route, well: Well, volts: Array) -> Array:
    """About how many of the crystal's radial modes lie near an image or another mode, for each row of
    `volts`.
    """
    crystal = replace(model, ions=tuple(model.ions[ion] for ion in well.ions), grouping=())
    positions = np.outer(well.offsets(model.ions), np.eye(3)[route.axis])
    curvatures = [LocalResponse.at(model, well.point, ion).made(volts)[1] for ion in crystal.ions]
    whole = crystal_curvature(
        crystal, np.broadcast_to(positions, (len(volts), *positions.shape)), np.stack(curvatures, 1)
    )
    across = np.flatnonzero(np.arange(whole.shape[1]) % 3 != route.axis)
    squares, axial = np.linalg.eigvalsh(whole[:, across[:, None], across]), well.axial_modes(model.ions)[0]
    radial = np.sqrt(squares.clip(min=0))
    gaps = (radial[..., None] - axial) / (_DEGENERACY_WIDTH * axial[0])
    # A free splitting is held only loosely on the way, so the slowest radial mode needs a margin.
    buckling, softness = ((1 - squares[:, 0] / (factor * axial[0] ** 2)).clip(min=0) for factor in (1, 4))
    mixing = (1 / (1 + gaps**2) ** 2).sum(axis=(1, 2))
    return image_nearness(model, radial).sum(axis=1) + mixing / 2 + 100 * buckling**2 + 5 * softness**2
