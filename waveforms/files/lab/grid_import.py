"""From a field solver's grids to a calibration that holds over their region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrations.calibration import Calibration
from calibrations.grid_potentials import Grid, RegionFit, electrode_height, fit_region
from calibrations.grids import GridFit, fit_grid, grid_null
from calibrations.null import newton_null
from calibrations.pseudopotential import fit_well
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.checks import POOR_FIT, USELESS_FIT, electrode_names, position_text
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.grid_files import FIELD, MAGNITUDE, POTENTIAL, PSEUDOPOTENTIAL, Quantity
from waveforms.files.lab.rf_options import RfOptions
from waveforms.files.lab.rf_scale import ask_field_unit, read_reference, well_drive
from waveforms.files.text.wording import blaming, offer, quoted

GRID = "grid"

# A miss below this share of the strongest electrode's variation is the noise on a distant electrode.
_NOISE = 1e-3
_FLAT = 0.05


def import_grids(
    quantities: Sequence[Quantity],
    length_unit: str,
    rf: RfOptions,
    centre: Array | None,
    radius: float | None,
    rf_reference: str | None,
) -> Findings:
    """About `centre`, or else the RF null, or else the grid's middle.

    The RF's potential or field stays among the electrodes. A pseudopotential becomes the drive.
    """
    everyone = electrode_names([quantity.name for quantity in quantities], len(quantities))
    wells = [quantity for quantity in quantities if quantity.kind in (MAGNITUDE, PSEUDOPOTENTIAL)]
    harmonic = [quantity for quantity in quantities if quantity not in wells]
    if rf.electrode is not None and rf.electrode not in everyone:
        raise InputError(
            f"--rf-electrode: there is no potential {quoted(rf.electrode)}.{offer(rf.electrode, everyone)}"
        )
    source = (
        quantities[everyone.index(rf.electrode)] if rf.electrode else wells[0] if len(wells) == 1 else None
    )
    if not harmonic:
        raise InputError(
            f"{wells[0].place}: this is a {wells[0].kind}. Give the DC electrodes' potentials too."
        )
    for quantity in harmonic:
        if quantity.kind == FIELD and not quantity.unit and quantity is not source:
            raise InputError(
                f"{quantity.place}: a field needs its unit. If this is the RF, give --rf-electrode "
                f"{quantity.name}. Otherwise put the unit in the header, or export the potential."
            )
    if rf_reference and not source:
        raise InputError("--rf-reference is that of the RF's grid. Name that with --rf-electrode.")
    reference = read_reference(rf_reference, source) if source else None
    row = harmonic.index(source) if source in harmonic and source else None
    if reference and source and row is not None:
        per_volt = Grid(source.grid.points, source.grid.values / reference.voltage)
        source = harmonic[row] = replace(source, grid=per_volt)
    warnings = [
        f"{quantity.place}: left out, since it is a {quantity.kind}."
        for quantity in wells
        if quantity is not source
    ]
    warnings += [
        f"{quantity.place}: the potential reaches {np.abs(quantity.grid.values).max():.3g} V. It must be "
        "that of 1 V on one electrode, with the others grounded."
        + " Give the amplitude that it was computed for with --rf-reference."
        * (quantity is source)
        for quantity in harmonic
        if quantity.kind == POTENTIAL and np.abs(quantity.grid.values).max() > 1.05
    ]
    grid = (source or harmonic[0]).grid
    null, which = (grid.points.min(axis=0) + grid.points.max(axis=0)) / 2, "the middle of the grid"
    remarks, drive, shape = [], None, None
    if source in wells and source:
        with blaming(source.place):
            well = fit_well(grid.points, grid.values**2 if source.kind == MAGNITUDE else grid.values)
        null, shape, which = well.null, well.root, "the RF null"
        remarks.append(describe_well(source, well.root))
        warnings += _misfit(source, well.residual, matters=True)
    elif source and centre is None:
        with blaming(source.place):
            null, which = grid_null(grid.points, grid.values, null, radius), "the RF null"
    origin = null if centre is None else centre
    local = []
    for quantity in harmonic:
        with blaming(quantity.place):
            local.append(fit_grid(quantity.grid.points, quantity.grid.values, origin, radius))
    _require_no_field(harmonic, local)
    shape = shape if row is None else local[row].curvature
    if source and shape is not None:
        with blaming(source.place):
            needs_unit = source.kind == FIELD or (source.kind == MAGNITUDE and rf.amplitude)
            if needs_unit and not source.unit:
                distance = electrode_height([quantity.grid for quantity in harmonic], origin, local, row)
                volts = reference.voltage if reference and row is None else 1.0
                raise ask_field_unit(shape / volts, distance, length_unit)
            if row is None:
                drive, doubts = well_drive(source, shape, rf, reference)
                warnings += doubts
    with blaming(harmonic[0].place):
        fit = fit_region(
            {quantity.name: quantity.grid for quantity in harmonic},
            origin,
            local,
            radius=radius,
            axis=_flat_axis(shape),
            rf=row,
        )
    potentials = fit.potentials
    if row is not None and centre is None:

        def expand(point: Array) -> tuple[Array, Array]:
            gradients, curvatures = fit.potentials.expand(point)
            return gradients[row], curvatures[row]

        if (exact := newton_null(expand, origin, reach=lambda _: potentials.height)) is not None:
            potentials = replace(potentials, origin=exact)
    # The potentials' own values, or the difference would grow with the distance from the null.
    gradient, curvature = (rows[:-1] for rows in potentials.expand(potentials.origin))
    residuals = dict(zip(potentials.electrodes, fit.residuals.tolist(), strict=True))
    for quantity, miss in zip(harmonic, fit.misses, strict=True):
        warnings += _misfit(quantity, residuals[quantity.name], matters=miss > _NOISE * fit.variations.max())
    remarks += [
        f"Fitted about {which if centre is None else 'the given centre'}, "
        f"{position_text(potentials.origin, 4)}.",
        _describe_region(fit),
        *(f"  {name}: residual {residual:.1e}" for name, residual in residuals.items()),
    ]
    figures = {"position": potentials.origin.tolist(), "residuals": residuals, "region": fit.bounds.tolist()}
    calibration = Calibration(potentials.electrodes, gradient, curvature, drive, potentials=potentials)
    return Findings(calibration, length_unit, tuple(remarks), tuple(warnings), {"layout": GRID, **figures})


def _misfit(quantity: Quantity, residual: float, *, matters: bool) -> list[str]:
    """A warning of a poor fit, or an error if it is useless and that `matters`."""
    miss = f"{quantity.place}: the fit misses by {residual:.1%}"
    if residual > USELESS_FIT and matters:
        raise InputError(
            f"{miss}, so this is not one electrode's {quantity.kind} in free space. If it is another "
            "quantity, name the others with --columns. If the grid reaches metal, keep to a --radius around "
            "the ion. If its rows hold several electrodes, give each a file. If it is noisy, export it on a "
            "finer mesh."
        )
    return [f"{miss}. Export it on a finer mesh, or with more digits."] * (residual > POOR_FIT)


def _flat_axis(curvature: Array | None) -> int | None:
    if curvature is None:
        return None
    sizes = np.linalg.norm(curvature, axis=0)
    return int(sizes.argmin()) if sizes.min() < _FLAT * sizes.max() else None


def _require_no_field(quantities: Sequence[Quantity], fits: Sequence[GridFit]) -> None:
    """A field's components are harmonic too, and would pass for three more electrodes."""
    for first in range(len(fits) - 3):
        curvature, slopes = (
            fits[first].curvature,
            np.array([fit.gradient for fit in fits[first + 1 : first + 4]]),
        )
        if abs(np.vdot(curvature, slopes)) > 0.99999 * np.linalg.norm(curvature) * np.linalg.norm(slopes):
            raise InputError(
                f"{quantities[first].place}: the next three columns are its field, not electrodes. Name "
                "them Ex, Ey and Ez in a header, or remove them."
            )


def _describe_region(fit: RegionFit) -> str:
    ranges = (
        f"{axis} {low:z.4g} to {high:z.4g}"
        for axis, (low, high) in zip("xyz", 1e6 * fit.bounds.T, strict=True)
    )
    cut = f", which has {fit.share:.0%} of the points" if fit.share < 1 else ""
    return f"It holds over {', '.join(ranges)} µm{cut}."


def describe_well(source: Quantity, root: Array) -> str:
    axis = _flat_axis(root)
    return (
        f"{source.name} is a {source.kind}{'' if axis is None else ', flat along ' + 'xyz'[axis]}. It gives "
        "the RF only to second order about the null, and not the direction of the micromotion."
    )
