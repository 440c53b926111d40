"""From any of a lab's files, and the options that explain it, to a calibration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from waveforms.errors import InputError
from waveforms.files.inputs.calibration_file import calibration_source
from waveforms.files.inputs.calibration_schema import CalibrationFile
from waveforms.files.lab.array_files import read_arrays
from waveforms.files.lab.checks import (
    agreed_length,
    length_in,
    length_scale,
    positive_option,
    split_list,
    stated_length,
)
from waveforms.files.lab.conventions import load_convention
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.formats import OUTLINES, TEXT, YAML, file_format
from waveforms.files.lab.grid_arrays import grid_of_arrays
from waveforms.files.lab.grid_files import MAGNITUDE, PSEUDOPOTENTIAL, GridFile, Quantity, read_quantities
from waveforms.files.lab.grid_import import GRID, import_grids
from waveforms.files.lab.grid_size import SMALLER_GRID, GridStore
from waveforms.files.lab.grid_tables import grid_of_table, is_grid, read_grid_table
from waveforms.files.lab.line_files import import_line, line_of_arrays
from waveforms.files.lab.multipole_tables import CONTROL, FORWARD, INVERSE, read_multipoles
from waveforms.files.lab.outline_import import OutlineOptions, import_outlines
from waveforms.files.lab.rf_figures import with_figures
from waveforms.files.lab.rf_options import RfOptions, off_null, three, with_rf
from waveforms.files.lab.stacked_grids import unstacked
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.units import is_unit
from waveforms.files.text.wording import blaming, listed, offer, quoted

LAYOUTS = (FORWARD, INVERSE, CONTROL, GRID)
_LINE_OPTIONS = ("length_unit", "position_unit", "position", "axis", "rf_unit", "rf_reference")


@dataclass(frozen=True)
class TableOptions:
    """What a lab's file does not say about itself, as typed."""

    length_unit: str | None = None
    convention: str | None = None
    layout: str | None = None
    multipoles: str | None = None
    position: str | None = None
    centre: str | None = None
    radius: str | None = None
    position_unit: str | None = None
    axis: str | None = None
    columns: str | None = None
    index_order: str | None = None
    rf_unit: str | None = None
    rf_reference: str | None = None
    each_polygon: bool | None = None

    def refuse(self, what: str, *names: str) -> None:
        """An option that would have no effect shows that the file is not what the user takes it for."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} does not apply to {what}. Leave it out.")


def import_calibration(
    paths: Sequence[Path],
    options: TableOptions,
    rf: RfOptions,
    valid_radius: str | None = None,
    *,
    missing_are_zero: bool = False,
) -> Findings:
    kinds = [file_format(path) for path in paths]
    if len(paths) > 1 and (
        whole := [path for path, kind in zip(paths, kinds, strict=True) if kind in (YAML, *OUTLINES)]
    ):
        raise InputError(f"{whole[0]}: only potential grids come in several files. Give this one alone.")
    if kinds[0] == YAML:
        imported = read_calibration(paths[0])
        options.refuse("a calibration file", *vars(options))
    elif kinds[0] in OUTLINES:
        options.refuse(
            "outlines", *(name for name in vars(options) if name not in ("length_unit", "each_polygon"))
        )
        amplitude = rf.amplitude or (rf.secular and "1 V")
        drawn = OutlineOptions(options.length_unit, rf.electrode, rf.frequency, amplitude)
        imported = import_outlines(paths[0], replace(drawn, each_polygon=options.each_polygon))
        rf = replace(rf, electrode=None)
    else:
        try:
            imported = _read_data(paths, kinds, options, rf)
        except MemoryError:
            raise InputError(f"{listed(paths)}: the memory ran out on this grid. {SMALLER_GRID}") from None
        if imported.calibration.rf:  # from a pseudopotential
            rf = replace(rf, electrode=None)
    calibration = with_rf(imported.calibration, rf, imported.length_unit)
    warnings = imported.warnings + off_null(imported.calibration, rf.electrode)
    if valid_radius is not None:
        calibration = replace(
            calibration, valid_radius=positive_option(valid_radius, "length", "--valid-radius")
        )
    if missing_are_zero and calibration.unknown:
        remark = f"Taken on your word: the voltages make none of {listed(calibration.unknown)}."
        imported, calibration = (
            replace(imported, remarks=(*imported.remarks, remark)),
            replace(calibration, unknown=()),
        )
    length_unit = (
        imported.length_unit if kinds[0] == YAML or is_unit(imported.length_unit, "length") else "mm"
    )
    imported = replace(imported, calibration=calibration, length_unit=length_unit, warnings=warnings)
    return with_figures(imported, rf.ion)


def read_calibration(path: Path) -> Findings:
    """A calibration file, with the length unit that it is written in."""
    content = calibration_source(path).validate(CalibrationFile)
    return Findings(content.calibration(), content.length_unit)


def _read_data(paths: Sequence[Path], kinds: Sequence[str], options: TableOptions, rf: RfOptions) -> Findings:
    layout = options.layout
    options.refuse("tables and grids", "each_polygon")
    if layout is not None and layout not in LAYOUTS:
        raise InputError(f"--layout: {quoted(layout)} is not a layout.{offer(layout, LAYOUTS)}")
    if options.length_unit is not None:
        with blaming("--length-unit"):
            length_scale(options.length_unit)
    if len(paths) > 1 or kinds[0] != TEXT:
        if layout not in (None, GRID):
            raise InputError(
                "Only potential grids come in several files, or as arrays. Give one table as text."
            )
        if len(paths) > 1:
            return _read_grids(_grid_files(paths, kinds, options), kinds, options, rf)
        arrays = read_arrays(paths[0], kinds[0])
        if line := line_of_arrays(str(paths[0]), arrays):
            options.refuse(
                "derivatives along a line", "multipoles", "centre", "radius", "columns", "index_order"
            )
            return import_line(line, rf, **{name: getattr(options, name) for name in _LINE_OPTIONS})
        files = [grid_of_arrays(str(paths[0]), arrays, options.index_order)]
        del arrays
        return _read_grids((files.pop() for _ in paths), kinds, options, rf)
    table = read_grid_table(paths[0])
    # A user's own convention may call its linear terms x, y and z.
    renamed_columns = options.convention and "x" in load_convention(options.convention)
    if layout == GRID or (layout is None and not renamed_columns and is_grid(table)):
        files = [grid_of_table(table)]
        del table  # Its text takes more memory than the fit does.
        return _read_grids((files.pop() for _ in paths), kinds, options, rf)
    if (
        options.convention is None
        and table.header is None
        and "multipoles" not in table.settings
        and not layout
    ):
        raise table.error(f"no header says what this is. Give --layout: {', '.join(LAYOUTS)}.")
    options.refuse(
        "a table of multipoles", "centre", "radius", "columns", "index_order", "rf_unit", "rf_reference"
    )
    with blaming(table.origin):
        unit = agreed_length([stated_length(table), *map(length_in, table.units)], options.length_unit)
    return read_multipoles(
        table,
        load_convention(options.convention),
        unit,
        layout=layout,
        multipoles=split_list(options.multipoles) if options.multipoles else None,
        position=options.position,
        position_unit=options.position_unit,
        axis=options.axis,
    )


def _grid_files(paths: Sequence[Path], kinds: Sequence[str], options: TableOptions) -> Iterator[GridFile]:
    for path, kind in zip(paths, kinds, strict=True):
        if kind == TEXT:
            yield grid_of_table(read_grid_table(path))
        else:
            yield grid_of_arrays(str(path), read_arrays(path, kind), options.index_order)


def _read_grids(
    files: Iterator[GridFile], kinds: Sequence[str], options: TableOptions, rf: RfOptions
) -> Findings:
    """The `files` are taken one at a time, so that only what is needed of each stays in memory."""
    options.refuse("potential grids", "multipoles", "position", "position_unit", "axis")
    if set(kinds) == {TEXT}:
        options.refuse("a grid in text", "index_order")
    with blaming("--centre"):
        centre = options.centre and [parse_quantity(item, "length") for item in three(options.centre)]
    radius = positive_option(options.radius, "length", "--radius") if options.radius else None
    chosen = split_list(options.columns) if options.columns else None
    quantities: list[Quantity] = []
    remarks: list[str] = []
    warnings, names, store = [], [], GridStore()
    for kind in kinds:
        file, repeats = unstacked(next(files))
        remarks += repeats
        found, unit, left_out = read_quantities(
            file,
            options.length_unit,
            store,
            chosen=chosen,
            rf=rf.electrode,
            rf_unit=options.rf_unit,
            by_file_name=kind == TEXT or len(kinds) > 1,
        )
        quantities += found
        names += [column.name for column in file.columns] + [quantity.name for quantity in found]
        if left_out and not chosen:
            warnings.append(f"{file.origin}: left out {listed(left_out)}: not an electrode's potential.")
        del file
    has_well = any(quantity.kind in (MAGNITUDE, PSEUDOPOTENTIAL) and quantity.unit for quantity in quantities)
    if options.rf_unit and not (rf.electrode or has_well):
        raise InputError("--rf-unit is that of the RF's grid. Name that with --rf-electrode.")
    for name in set(chosen or ()) - set(names):
        raise InputError(f"--columns: there is no {quoted(name)}.{offer(name, dict.fromkeys(names))}")
    findings = import_grids(
        quantities, unit, rf, np.array(centre) if centre else None, radius, options.rf_reference
    )
    return replace(findings, remarks=(*remarks, *findings.remarks), warnings=(*warnings, *findings.warnings))
