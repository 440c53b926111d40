"""Potential grids as text: `x y z V` on each line, with a file or a column for each electrode."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.ansys_files import ansys_header, ansys_unit, as_remarks
from waveforms.files.lab.checks import stated_length
from waveforms.files.lab.grid_files import Column, GridFile, coordinate
from waveforms.files.text.table_layout import find_layout, split_unit
from waveforms.files.text.tables import TextTable, opening, parse_table, read_lines
from waveforms.files.text.wording import blaming, quoted

_NOT_A_VOLUME = "this is not a grid in three dimensions. Export x, y and z over a volume around the ion."
# COMSOL writes `es.V (V) @ n=1` for each value of a swept parameter.
_SWEPT = re.compile(r"\S+ \(([^()]*)\) @ .*")


def read_grid_table(path: Path) -> TextTable:
    """Any table. COMSOL's other two formats, which have sections, are named as such."""
    lines, digest = read_lines(path)
    if any(re.fullmatch(r"% ?(Grid|Coordinates)\W*", line) for line in lines[:50]):
        raise InputError(f"{path}: this is COMSOL's Grid or Sectionwise format. Export it as a Spreadsheet.")
    as_remarks(lines)
    return parse_table(lines, find_layout(opening(lines), False), str(path), digest)


def is_grid(table: TextTable) -> bool:
    return len(_axes(table)) > 1 or any("Grid Output Min" in line.text for line in table.preamble)


def grid_of_table(table: TextTable) -> GridFile:
    width = table.values.shape[1]
    if any(re.match(r"\W*Dimension\W+[12]\b", line.text) for line in table.preamble):
        raise table.error(_NOT_A_VOLUME)
    if table.labels:
        raise table.error(f"{quoted(table.labels[0])} is not a number. A grid's rows start with one.", 0)
    if width < 4:
        raise table.error("a grid has the columns x, y and z, and then a potential for each electrode.")
    named, header = _axes(table), _header(table)
    if len(named) == 2:
        raise table.error(_NOT_A_VOLUME)
    if not header and width > 4 and any(re.match(r"\W*x\W+y\W+z\W", line.text) for line in table.preamble):
        raise table.error(
            f"the header does not name each of the {width} columns. Export it with tabs between them."
        )
    axes = [named[axis][0] for axis in range(3)] if len(named) == 3 else [0, 1, 2]
    points = table.numbers(axes)
    with blaming(table.origin):
        filled_unit = ansys_unit(table.preamble, points)
    units = [
        filled_unit or stated_length(table),
        *(header[axis][1] for axis in axes if header),
        *(column for _, column in named.values()),
    ]
    columns, left_out = [], []
    for index in (index for index in range(width) if index not in axes):
        name, unit = header[index] if header else ("", None)
        if (
            name
            and np.isnan(table.values[:, index]).all()
            and table.cell(0, index).casefold() not in ("", "nan")
        ):
            left_out.append(name)
            continue
        swept = _SWEPT.fullmatch(name)
        columns.append(Column(name, swept[1] if swept else unit, _values(table, index)))
    return GridFile(table.origin, points, units, columns, left_out)


def _header(table: TextTable) -> list[tuple[str, str | None]]:
    """Each column's name and unit, also from above a rule such as CST draws under them."""
    with blaming(table.origin):
        if header := ansys_header(table.preamble, table.values.shape[1]):
            return header
    if table.header:
        return [(name.lstrip("% "), unit) for name, unit in zip(table.names, table.units, strict=True)]
    for line in reversed(table.preamble):
        cells = [split_unit(cell) for cell in re.split(r"\s{2,}|\t", line.text.strip("%# \t"))]
        if len(cells) == table.values.shape[1] and coordinate(cells[0][0]):
            return cells
    return []


def _axes(table: TextTable) -> dict[int, tuple[int, str | None]]:
    """For each axis, its column and the unit in that column's name."""
    axes = {}
    for index, (name, _) in enumerate(_header(table)):
        if found := coordinate(name):
            if found[0] in axes:
                raise table.error("an earlier column holds the same coordinate. Remove one.", column=index)
            axes[found[0]] = index, found[1]
    return axes


def _values(table: TextTable, column: int) -> Array:
    """A solver writes NaN inside metal. Any other cell that is not a number is a mistake."""
    for row in np.flatnonzero(np.isnan(table.values[:, column])).tolist():
        if table.cell(row, column).casefold().lstrip("-") != "nan":
            table.numbers([column], rows=slice(row, row + 1))
    return table.values[:, column]
