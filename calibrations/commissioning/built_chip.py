"""A chip as it might have been built from its drawing, and what a lab would read of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import as_drawn
from calibrations.commissioning.readings import Readings, blank
from calibrations.commissioning.uncertainty import Uncertainty
from calibrations.geometry import SurfacePotentials
from calibrations.measurements import Measurements
from calibrations.shapes import Polygon, Shape
from calibrations.taylor import CURVATURE

# Standard deviations of a chip's errors: the common scale of the DC electrodes, each one's scale, the RF's
# scale, a line's offset (V), a corner's place (m), the stray field (V/m) and a patch's potential (V).
_COMMON, _EACH, _RF, _OFFSET, _CORNER, _FIELD, _PATCH = 0.07, 0.02, 0.03, 5e-3, 0.5e-6, 50.0, 0.7
# In heights of the ion: a patch's side, the length of chip for each, and how far to the side they lie.
_PATCH_SIDE, _PATCH_SPACING, _PATCH_SIDEWAYS = 0.175, 1.8, 1.5


def built_chip(drawn: Calibration, ion: Ion, axis: int, places: Array, seed: int) -> Calibration:
    """A chip with errors of the usual sizes, and charged patches about the `places` (m) along the axis.

    Outlines get misplaced corners and real patches, which no fit has among its unknowns. Grids cannot, so
    their errors are drawn from the fit's own priors.
    """
    random, outlines = np.random.default_rng([24, seed]), as_drawn(drawn.potentials)
    if not isinstance(outlines, SurfacePotentials) or outlines is not drawn.potentials or axis == 2:
        known = Uncertainty.of(drawn, ion, axis, places)
        change = known.draws(1, seed)
        return known.errors.changed(
            replace(change, **{key: value[0] for key, value in vars(change).items()}), ion
        )

    def misplaced(shape: Shape) -> Shape:
        if not isinstance(shape, Polygon):
            return shape
        return Polygon(random.normal(shape.corners, _CORNER), shape.hole, verify=False)

    shapes = {name: [*map(misplaced, electrode)] for name, electrode in outlines.outlines.items()}
    half = max(np.ptp(places) / drawn.height / 2 + 1.5, 3 * _PATCH_SPACING)
    square, volts = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * _PATCH_SIDE / 2, dict(drawn.stray_volts)
    for number in range(round(2 * half / _PATCH_SPACING)):
        centre = random.uniform(-1, 1, 2) * np.where(np.arange(2) == axis, half, _PATCH_SIDEWAYS)
        middle = np.where(np.arange(2) == axis, (places.min() + places.max()) / 2, drawn.origin[:2])
        shapes[name := f"patch {number + 1}"] = [Polygon(middle + drawn.height * (centre + square))]
        volts[name] = float(random.normal(0, _PATCH))
    volts |= {name: volts.get(name, 0.0) + random.normal(0, _OFFSET) for name in drawn.electrodes}
    return with_potentials(
        drawn,
        SurfacePotentials(shapes, outlines.rf, outlines.origin),
        ion,
        random.normal(1, _COMMON) * random.normal(1, _EACH, len(drawn.electrodes)),
        random.normal(1, _RF),
        volts,
        random.normal(0, _FIELD, 3),
    )


def with_potentials(
    drawn: Calibration,
    potentials: SurfacePotentials,
    ion: Ion,
    scales: Array,
    rf: float,
    volts: dict[str, float],
    gradient: Array,
) -> Calibration:
    """A calibration with `scales` on the electrodes, `rf` on the drive, stray `volts` and a uniform
    `gradient`.
    """
    assert drawn.rf
    terms = dict(zip(potentials.electrodes, potentials.taylor(potentials.origin[None])[0], strict=False))
    scales = scales * drawn.shares(ion)[:-2].sum(axis=1)
    electrodes = scales[:, None] * np.array([terms[name] for name in drawn.electrodes])
    stray = np.sum([voltage * terms[name] for name, voltage in volts.items()], axis=0)
    return replace(
        drawn,
        gradient=electrodes[:, :3],
        curvature=electrodes[:, CURVATURE],
        rf=drawn.rf.scaled(rf, ion),
        stray_gradient=stray[:3] + gradient,
        stray_curvature=stray[CURVATURE],
        potentials=potentials,
        stray_volts=volts,
    )


def true_readings(chip: Calibration, ion: Ion, axis: int, volts: Array, near: Array) -> Measurements:
    """Exact, with a careful lab's uncertainties. A trap with no ion `near` its place has no readings."""
    points = np.where(np.arange(3) == axis, near[:, None], chip.origin)
    readings = Readings.near(chip, ion, data := blank(volts, axis), points)
    held = np.abs(readings.places[:, [axis]] - near[:, None]) < chip.height
    return replace(data, values=np.where(held, -readings.misfit, np.nan))
