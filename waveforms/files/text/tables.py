"""The one reader of tables, whatever their encoding, separator, decimal mark or title."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.text.encodings import PathLike, from_spreadsheet, read_parts
from waveforms.files.text.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, MAX_TABLE_BYTES
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.table_layout import (
    Layout,
    TextLine,
    find_layout,
    is_comment,
    split_cells,
    split_unit,
)
from waveforms.files.text.units import is_unit, unit_scale
from waveforms.files.text.wording import listed, quoted, suggest

_LINES_FOR_LAYOUT = 300
_CHARACTERS_FOR_LAYOUT = 400_000
_LAST_START = 100_000
_LONGEST_LINE = 40 * MAX_COLUMNS
_ROWS_AT_ONCE = 5000
_LINES_IN_CELL = 20
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]+$')
_CLOSE_QUOTE = re.compile(r'[^"]*(?<![,;\t])"(?:$|[,;\t])')
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_FILLED = re.compile(r'[^\s,;"|]')
_DECIMAL_MARK = r"(?:(?<![\d.,])(?:0|\d{{4}})?{0}\d|\d{0}(?:\d\d?(?![\d.,])|\d{{4}}|\d+[eE]))"
_COMMA_ADVICE = " If the numbers have decimal commas, separate the columns with semicolons or tabs."


@dataclass(frozen=True, eq=False)
class TextTable:
    """A table as read. `values` (rows, columns) has NaN wherever a cell is not a finite number.

    Take numbers through `column` or `numbers`, which name the first bad cell. A first column of row labels
    is no part of `values` or `header`. `line_numbers` has the line of each row, and `digest` the SHA-256.
    """

    origin: str
    digest: str
    values: Array
    line_numbers: NDArray[np.int64]
    _layout: Layout = field(repr=False)
    _rows: Sequence[str] = field(repr=False)
    _decimal_marks: str = field(repr=False)

    @property
    def preamble(self) -> tuple[TextLine, ...]:
        """The titles, comments and settings above the table."""
        return self._layout.preamble

    @cached_property
    def settings(self) -> dict[str, TextLine]:
        """The `key: value` and `key=value` lines of the preamble, by their key in lower case."""
        found = ((line.number, re.match(r"[\s#%]*([^:=]*)[:=](.*)", line.text)) for line in self.preamble)
        return {" ".join(m[1].casefold().split()): TextLine(n, m[2].strip(" \t,;")) for n, m in found if m}

    @cached_property
    def header(self) -> tuple[str, ...] | None:
        """The header's cells as typed, units included."""
        return self._layout.header and self._layout.header[self._layout.labelled :]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, without units. A table with no header is an error here."""
        if self.header is None:
            raise self.no_header()
        return tuple(split_unit(cell)[0] for cell in self.header)

    @cached_property
    def units(self) -> tuple[str | None, ...]:
        """The unit of each column, where its header gives one."""
        return tuple(split_unit(cell)[1] for cell in self.header or [""] * self.values.shape[1])

    @cached_property
    def labels(self) -> tuple[str, ...] | None:
        """The name of each row, if the first column holds names."""
        if not self._layout.labelled:
            return None
        labels = self.text(-1)
        if labels[-1].casefold().rstrip(":") in _SUMMARIES:
            raise self.error(f"the row {quoted(labels[-1])} sums up the others. Remove it.", -1)
        return labels

    def find(self, *names: str) -> int | None:
        """The column with one of these names, by exact spelling or else in any case, or None."""
        for fold in (str, str.casefold):
            wanted = {fold(name) for name in names}
            matches = [k for k, name in enumerate(self.names) if fold(name) in wanted]
            if len(matches) > 1:
                columns = " and ".join(str(k + 1 + self._layout.labelled) for k in matches[:2])
                raise self.error(f"columns {columns} are both {quoted(names[0])}. Remove or rename one.")
            if matches:
                return matches[0]
        return None

    def index(self, *names: str, kind: str | None = None) -> int:
        """Like `find`, but it must exist. Failing the names, take the only column in a unit of `kind`."""
        found = self.find(*names)
        alike = [k for k, unit in enumerate(self.units) if kind and unit and is_unit(unit, kind)]
        if found is None and len(alike) == 1:
            return alike[0]
        if found is None:
            raise self.error(
                f"there is no column {quoted(names[0])}. "
                f"The header has: {listed(self.names)}.{suggest(names[0], self.names)}"
            )
        return found

    def column(
        self, which: str | int, kind: str | None = None, *, default_unit: str = "", blanks: bool = False
    ) -> Array:
        """One column. With a `kind`, it is converted to SI from its header's unit, or else `default_unit`."""
        index = self.index(which) if isinstance(which, str) else which
        numbers = self.numbers([index], blanks=blanks)[:, 0]
        if kind is None:
            return numbers
        unit = self.units[index] or default_unit
        try:
            return numbers * unit_scale(unit, kind)
        except InputError as error:
            advice = "" if unit else " Put it in the header, in square brackets after the name."
            raise self.error(f"{error}{advice}", column=index) from None

    def numbers(
        self, columns: Iterable[int] | None = None, *, rows: slice = slice(None), blanks: bool = False
    ) -> Array:
        """The finite numbers (rows, columns) as typed. With `blanks`, an empty cell is NaN."""
        chosen = list(range(self.values.shape[1]) if columns is None else columns)
        block = self.values[rows, chosen]
        for place in np.flatnonzero(np.isnan(block)):
            row, column = range(len(self.values))[rows][place // len(chosen)], chosen[place % len(chosen)]
            if cell := self.cell(row, column):
                try:
                    parse_number(cell, self._decimal_marks)
                except InputError as error:
                    raise self.error(str(error), row, column) from None
            elif not blanks:
                raise self.error("the cell is empty. Fill it in, or remove the row.", row, column)
        return block

    def cell(self, row: int, column: int) -> str:
        """One cell as typed."""
        return split_cells(self._rows[row], self._layout.separator)[column + self._layout.labelled]

    def text(self, column: int) -> tuple[str, ...]:
        """One column as typed, for names that look like numbers."""
        return tuple(from_spreadsheet(self.cell(row, column)) for row in range(len(self.values)))

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        """An error that names the file, and the line and the column if they are given."""
        place = [self.origin]
        if row is not None:
            place.append(f"line {self.line_numbers[row]}")
        if column is not None:
            name = quoted(self.header[column]) if self.header else column + 1 + self._layout.labelled
            place.append(f"column {name}")
        return InputError(f"{', '.join(place)}: {message}")

    def no_header(self) -> InputError:
        layout = self._layout
        if layout.misfit is None:
            return self.error("the table has no header. Add a line above this one that names each column.", 0)
        return InputError(
            f"{self.origin}, line {layout.misfit.number}: {quoted(layout.misfit.text)} does not name the "
            f"{layout.width} columns below it. Give one name for each, with the same separator."
            + _COMMA_ADVICE
            * (layout.separator == ",")
        )


def read_table(path: PathLike, *, numeric_header: bool = False) -> TextTable:
    """Read a table. With `numeric_header`, the first row is the header unless names stand above it."""
    lines, digest = read_lines(path)
    return parse_table(lines, find_layout(opening(lines), numeric_header), os.fspath(path), digest)


def read_lines(path: PathLike) -> tuple[list[str], str]:
    """The lines of a file within the limits of a table, and its SHA-256."""
    origin = os.fspath(path)
    parts, digest = read_parts(path, MAX_TABLE_BYTES)
    lines, has_quotes = [""], False
    for text in parts:
        if len(lines) - 1 + text.count("\n") > MAX_ROWS:
            raise InputError(f"{origin}: the table has more lines than the limit of {MAX_ROWS:,}.")
        lines[-1:] = text.split("\n")
        has_quotes |= '"' in text
    if has_quotes:
        _join_quoted_lines(lines)
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"{origin}: a line is longer than the limit of {_LONGEST_LINE:,} characters.")
    return lines, digest


def parse_table(lines: Sequence[str], layout: Layout | None, origin: str, digest: str) -> TextTable:
    """The table in lines whose layout is known. None stands for lines in which none was found."""
    if layout is None:
        raise InputError(
            f"{origin}: found no rows of numbers. A table has a header, and then a row on each line."
        )
    numbers = layout.start + np.flatnonzero([*map(_holds_data, lines[layout.start - 1 :])])
    if layout.width > MAX_COLUMNS or layout.width * len(numbers) > MAX_CELLS:
        raise InputError(
            f"{origin}: the table is past the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells."
        )
    rows = [lines[n - 1] for n in map(int, numbers)]
    marks = _decimal_marks(rows, layout)
    values = np.empty((len(rows), layout.width - layout.labelled))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        block = _read_plain(rows[part], layout, marks)
        values[part] = (
            _read_cells(rows[part], numbers[part], layout, marks, origin) if block is None else block
        )
    values[np.isinf(values)] = np.nan
    return TextTable(origin, digest, values, numbers, layout, rows, marks)


def opening(lines: Sequence[str]) -> list[TextLine]:
    """Enough of the first lines to tell the layout by."""
    found, count, size = [], 0, 0
    for number, line in enumerate(lines[:_LAST_START], 1):
        if _FILLED.search(line) and not re.match(r'"?sep=.', line):
            found.append(TextLine(number, line))
            if _holds_data(line):
                count, size = count + 1, size + len(line)
        if count >= _LINES_FOR_LAYOUT or (size > _CHARACTERS_FOR_LAYOUT and count > 10):
            break
    return found


def _holds_data(line: str) -> bool:
    return line[:1].isdigit() or (bool(_FILLED.search(line)) and not is_comment(line))


def _join_quoted_lines(lines: list[str]) -> None:
    """A spreadsheet puts quotes around a cell with a line break. Empty lines keep the count as it was."""
    for first, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not is_comment(line):
            following = range(first + 1, min(first + _LINES_IN_CELL, len(lines)))
            last = next((k for k in following if lines[k].count('"') % 2), None)
            if last is not None and _CLOSE_QUOTE.match(lines[last]):
                lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)


def _decimal_marks(rows: Sequence[str], layout: Layout) -> str:
    """The marks that may be taken as decimal in `1,500` and `1.500`, going by the table's other numbers."""
    if layout.separator == ",":
        rows = [";".join(split_cells(row, ",")) for row in rows if '"' in row]
    comma, point = (re.compile(_DECIMAL_MARK.format(mark)) for mark in (",", r"\."))
    if not any("," in row and _shows(comma, row, layout) for row in rows):
        return "."
    return "" if any("." in row and _shows(point, row, layout) for row in rows) else ","


def _shows(mark: re.Pattern[str], row: str, layout: Layout) -> bool:
    cells = split_cells(row, ";" if layout.separator == "," else layout.separator)[layout.labelled :]
    return any(re.fullmatch(r"[-+−\d.,' eE]+", cell) and mark.search(cell) for cell in cells)


def _read_plain(rows: list[str], layout: Layout, marks: str) -> Array | None:
    """NumPy's reader, for rows that hold numbers and nothing else."""
    if marks != ".":
        if marks != "," or layout.separator == "," or any("." in row for row in rows):
            return None
        rows = [row.replace(",", ".") for row in rows]
    if layout.separator and rows[0].endswith(layout.separator):
        rows = [row.removesuffix(layout.separator) for row in rows]
    try:
        block = np.loadtxt(rows, delimiter=layout.separator, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return block[:, int(layout.labelled) :] if block.shape == (len(rows), layout.width) else None


def _read_cells(
    rows: list[str], numbers: NDArray[np.int64], layout: Layout, marks: str, origin: str
) -> Array:
    block = np.full((len(rows), layout.width - layout.labelled), np.nan)
    for values, number, row in zip(block, numbers, rows, strict=True):
        cells = split_cells(row, layout.separator)
        if len(cells) < layout.width or any(cells[layout.width :]):
            raise InputError(
                f"{origin}, line {number}: {quoted(row)} has {len(cells)} cells, but the table has "
                f"{layout.width} columns. Mend the line, or start it with # if it is a remark."
                + _COMMA_ADVICE
                * (layout.separator == "," and len(cells) > layout.width)
            )
        for column, cell in enumerate(cells[layout.labelled : layout.width]):
            try:
                values[column] = parse_number(cell, marks)
            except InputError:
                continue  # an error only if this column is asked for
    return block
