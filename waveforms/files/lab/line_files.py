"""Each electrode's potential and its derivatives at positions along a trap's axis, as named arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calibrations.calibration import Calibration
from calibrations.control_potentials import fit_line
from calibrations.grid_potentials import Grid
from calibrations.pseudopotential import well_root
from calibrations.taylor import CURVATURE
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.array_files import Arrays
from waveforms.files.lab.checks import POOR_FIT, USELESS_FIT, agreed_length, electrode_names, length_scale
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.grid_arrays import POINTS, contents
from waveforms.files.lab.grid_files import ENERGIES, PSEUDOPOTENTIAL, Quantity, coordinate
from waveforms.files.lab.grid_import import describe_well
from waveforms.files.lab.rf_options import RfOptions
from waveforms.files.lab.rf_scale import read_reference, well_drive
from waveforms.files.text import fields
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.units import is_unit
from waveforms.files.text.wording import blaming, listed, offer, quoted

LINE = "line"

# Ten rows, perhaps with the third and fourth derivatives along the line after them.
_ROWS = (10, 11, 12)
_ORDERS = np.repeat([0, 1, 2], [1, 3, 6])
_POSITIONS = ("position", "positions", "transport_axis")
_LAYOUT = (
    "The rows must be the potential of 1 V, its derivatives along x, y and z, then xx, xy, xz, yy, yz, zz."
)
_UNIFORM = 0.05


@dataclass(frozen=True, eq=False)
class LineFile:
    """`positions` (n,) and each name's `rows` (n, 10) are as written. `axis` is None if it is not named."""

    origin: str
    positions: Array
    axis: int | None
    rows: dict[str, Array]
    units: dict[str, str | None]
    length_units: list[str | None]
    position_units: list[str | None]
    left_out: list[str]


def line_of_arrays(origin: str, arrays: Arrays) -> LineFile | None:
    """None unless the arrays have a single coordinate, and ten derivatives at each of its values."""
    axes = {name: coordinate(name.rpartition("/")[2]) for name in arrays if np.size(arrays[name]) > 1}
    along = [name for name, axis in axes.items() if axis or name.casefold() in _POSITIONS]
    if len(along) != 1:
        return None
    numbers, units, stated, labels = contents(origin, arrays)
    if (positions := numbers.pop(along[0], None)) is None or positions.ndim != 1:
        return None
    rows: dict[str, Array] = {}
    left_out = [name for name, values in arrays.items() if values is None]
    for name, values in numbers.items():
        if (stack := _stack(values, len(positions))) is None:
            left_out.append(f"{name} (of the shape {values.shape})")
            continue
        short = name.rpartition("/")[2]
        names = labels if len(labels) == len(stack) else [f"{short}{k + 1}" for k in range(len(stack))]
        names = [short] if values.ndim == 2 else names
        with blaming(origin):
            electrode_names([*rows, *names], len(rows) + len(names))
        rows |= dict(zip(names, stack[..., :10], strict=True))
        units |= dict.fromkeys(names, units[name])
        left_out += [f"the rows of {name} after the tenth"] * (stack.shape[2] > 10)
    if not rows and any(name.casefold() in POINTS for name in numbers):
        return None
    if not rows:
        raise InputError(
            f"{origin}: there is one coordinate, {quoted(along[0])}, but no array (electrodes, 10, "
            f"{len(positions)}) of derivatives along it. {_LAYOUT} A grid needs all of x, y and z."
        )
    axis, unit = axes[along[0]] or (None, None)
    return LineFile(origin, positions, axis, rows, units, stated, [unit, units[along[0]]], left_out)


def _stack(values: Array, count: int) -> Array | None:
    """As (electrodes, positions, rows). Where two orders fit, the derivatives later show a wrong one."""
    values = values[None] if values.ndim == 2 else values
    orders = [(0, 2, 1), (0, 1, 2), (2, 0, 1), (1, 0, 2), (1, 2, 0), (2, 1, 0)] * (values.ndim == 3)
    stacks = map(values.transpose, orders)
    return next((stack for stack in stacks if stack.shape[1] == count and stack.shape[2] in _ROWS), None)


def import_line(
    file: LineFile,
    rf: RfOptions,
    *,
    length_unit: str | None,
    position_unit: str | None,
    position: str | None,
    axis: str | None,
    rf_unit: str | None,
    rf_reference: str | None,
) -> Findings:
    """About the `position`, or else the one nearest to zero."""
    if rf.electrode is not None and rf.electrode not in file.rows:
        raise InputError(
            f"--rf-electrode: there is no {quoted(rf.electrode)}.{offer(rf.electrode, file.rows)}"
        )
    with blaming(file.origin):
        unit = agreed_length(file.length_units, length_unit or next(filter(None, file.position_units), None))
        stated = any(file.position_units) or position_unit
        step = length_scale(
            agreed_length(file.position_units, position_unit, "--position-unit") if stated else unit
        )
        index, order = _axis(file, axis), np.argsort(file.positions)
        positions = file.positions[order] * step
        rows = {name: values[order] / length_scale(unit) ** _ORDERS for name, values in file.rows.items()}
        _require_numbers(positions, rows)
        middle = _middle(file.positions[order], position)
        wells = {
            name: rows.pop(name) for name in list(rows) if "pseudo" in name.casefold() or _is_well(rows[name])
        }
        if not rows:
            raise InputError("there is only a pseudopotential. Save the DC electrodes' derivatives too.")
        terms = np.stack(list(rows.values()), axis=1)
        _require_derivatives(terms, positions, index)
        gradients, curvatures = terms[..., 1:4], terms[..., 1:][..., CURVATURE]
        potentials, residual = fit_line(
            tuple(rows), gradients, curvatures, positions, index, positions[middle]
        )
        doubt = f"the fit misses by {residual:.1%}. Save the positions closer together, or with less noise."
        if residual > USELESS_FIT:
            raise InputError(doubt)
    warnings = [f"{file.origin}: {doubt}"] * (residual > POOR_FIT)
    remarks = [
        f"Read {len(rows)} electrodes at {len(positions)} positions. It holds for transport along "
        f"{'xyz'[index]}, from {positions[0] * 1e6:z.6g} to {positions[-1] * 1e6:z.6g} µm: give the "
        f"experiment `axis: {'xyz'[index]}`. The fit misses by at most {residual:.1e}."
    ]
    drive, name = None, rf.electrode or (next(iter(wells)) if len(wells) == 1 else None)
    if name in wells and name:
        well = wells.pop(name)
        place = f"{file.origin}, potential {quoted(name)}"
        stated_unit = file.units[name] or rf_unit
        if stated_unit and (rf_unit or stated_unit) != stated_unit:
            raise InputError(
                f"{place}: the file has it in {stated_unit}, but --rf-unit is {rf_unit}. Mend one."
            )
        if stated_unit and not (stated_unit in ENERGIES or is_unit(stated_unit, "voltage")):
            raise InputError(f"{place}: {quoted(stated_unit)} does not fit it. Give {listed(ENERGIES)} or V.")
        source = Quantity(name, place, PSEUDOPOTENTIAL, stated_unit, Grid(positions, well[:, 0]))
        reference = read_reference(rf_reference, source)
        with blaming(place):
            root = well_root(well[middle, 1:][CURVATURE])
            drive, doubts = well_drive(source, root, rf, reference)
        remarks.append(describe_well(source, root))
        warnings += [*doubts, *(f"{place}: {doubt}" for doubt in _unevenness(well, middle, index))]
    elif rf_unit or rf_reference:
        raise InputError(
            "Along a line, --rf-unit and --rf-reference are a pseudopotential's. Leave them out."
        )
    if left_out := [*file.left_out, *wells]:
        warnings.append(f"{file.origin}: left out {listed(left_out)}.")
    gradient, curvature = (derivative[:-1] for derivative in potentials.expand(potentials.origin))
    calibration = Calibration(potentials.electrodes, gradient, curvature, potentials=potentials)
    figures = {"layout": LINE, "position": potentials.origin.tolist(), "residual": residual}
    return Findings(replace(calibration, rf=drive), unit, tuple(remarks), tuple(warnings), figures)


def _axis(file: LineFile, given: str | None) -> int:
    with blaming("--axis"):
        chosen = None if given is None else "xyz".index(fields.choice("x", "y", "z").read(given))
    if file.axis is None:
        if chosen is None:
            raise InputError("the file does not say which axis its positions run along. Give --axis.")
        return chosen
    if chosen not in (None, file.axis):
        raise InputError(f"the positions run along {'xyz'[file.axis]}. Leave out --axis.")
    return file.axis


def _middle(positions: Array, given: str | None) -> int:
    with blaming("--position"):
        wanted = 0.0 if given is None else parse_number(given)
        if given is not None and not positions[0] <= wanted <= positions[-1]:
            raise InputError(f"give one from {positions[0]:g} to {positions[-1]:g}, in the file's unit.")
    return int(np.abs(positions - wanted).argmin())


def _require_numbers(positions: Array, rows: dict[str, Array]) -> None:
    for name, values in {"the positions": positions, **rows}.items():
        if not np.all(np.abs(values) < 1e30):
            raise InputError(
                f"there is NaN or infinity in {name}. Save only the positions that have numbers."
            )
    if len(positions) < 4 or not np.diff(positions).all():
        raise InputError("a line needs four or more positions, each once. Save it again so.")


def _is_well(rows: Array) -> bool:
    """Whether the curvature is nowhere negative, as no static potential's is."""
    sizes = np.linalg.eigvalsh(rows[:, 1:][:, CURVATURE])
    return bool(np.all(sizes[:, 0] > -0.1 * sizes[:, 2]))


def _require_derivatives(terms: Array, positions: Array, axis: int) -> None:
    """Laplace's equation shows the order of the rows, and their change along the line the units and signs."""
    curvatures = terms[..., 1:][..., CURVATURE]
    if np.linalg.norm(np.trace(curvatures, axis1=2, axis2=3)) > 0.05 * np.linalg.norm(curvatures):
        raise InputError(f"xx + yy + zz is not zero, as Laplace's equation has it. {_LAYOUT}")
    for values, slopes in (
        (terms[..., 1:4], curvatures[..., axis]),
        (terms[..., :1], terms[..., [1 + axis]]),
    ):
        change = np.diff(values, axis=0)
        expected = (slopes[1:] + slopes[:-1]) / 2 * np.diff(positions)[:, None, None]
        if not change.any() or np.linalg.norm(change - expected) <= 0.3 * np.linalg.norm(change):
            continue
        ratio = np.vdot(change, expected) / (np.vdot(expected, expected) or 1.0)
        if ratio > 0 and np.linalg.norm(change - ratio * expected) < 0.3 * np.linalg.norm(change):
            raise InputError(
                f"from one position to the next, the rows change {ratio:.3g} times as much as their "
                "derivatives say. Give the derivatives' unit with --length-unit, and the positions' with "
                "--position-unit."
            )
        raise InputError(
            f"the rows do not change along {'xyz'[axis]} as their derivatives say. {_LAYOUT} The positions "
            "must be closer together than half the ion's height."
        )


def _unevenness(well: Array, middle: int, axis: int) -> list[str]:
    """The calibration takes the RF to be the same all along the line, with its null on it."""
    curvatures = well[:, 1:][:, CURVATURE]
    strengths = np.linalg.norm(curvatures, axis=(1, 2)) ** 0.5
    change = np.abs(strengths / strengths[middle] - 1).max()
    offset = np.linalg.norm(np.delete(well[middle, 1:4], axis)) / np.linalg.norm(curvatures[middle], 2)
    return [
        *[f"the RF's strength changes by {change:.0%} along the line, but is taken to be uniform."]
        * bool(change > _UNIFORM),
        *[f"the RF null is {offset * 1e6:.3g} µm from the line, but is taken to be on it."]
        * bool(offset > 0.5e-6),
    ]
