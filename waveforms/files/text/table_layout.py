"""Finding the separator, the header and the first row of a table."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from waveforms.files.text.encodings import from_spreadsheet
from waveforms.files.text.numbers import plain_signs
from waveforms.files.text.units import is_unit

# A spreadsheet's #DIV/0! is a bad cell, and must not hide its row.
_COMMENT = re.compile(r'[\s"]*(?:%|//|#(?![A-Z/0]+[!?]|N/A|NV\b|#+\s*[,;\t]))')
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")
_WITH_UNIT = re.compile(r"[-+−]?[\d.,]+(?:[eE][-+]?\d+)? ?(.*)")
_NUMBER = re.compile(
    r"[+-]?(?:[.,]?\d(?:[\d.,' ]{0,40}\d)?\.?(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE
)
_SETTING = re.compile(r"\"?[^\W\d][\w .()\[\]/-]{0,80}[:=]")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_NAME_WITH_UNIT = re.compile(r'"([^"]*)"|(\S+(?: +(?:\[[^\]]{0,40}\]|\([^)]{0,40}\)))?)')
_SWEPT_NAME = re.compile(r"(?<=[\s,;])(?=[^\s,;=@(][^\s,;=@]{0,80}(?: \([^@\s]{0,40}\))? @ )")
_UNIT_SUFFIX = re.compile(r"(.*?)( ?)(?:\[([^\[\]]*)\]|\(([^()]*)\))")


class TextLine(NamedTuple):
    """A line of a file, with its number from 1."""

    number: int
    text: str


@dataclass(frozen=True)
class Layout:
    """Rows of `width` cells begin at the line `start`. A `separator` of None is any run of spaces.

    `header` has a cell for each column, the labels' included. `misfit` is a line that stands where a header
    would, with the wrong number of cells.
    """

    separator: str | None
    start: int
    width: int
    labelled: bool
    header: tuple[str, ...] | None
    preamble: tuple[TextLine, ...]
    misfit: TextLine | None


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def split_cells(text: str, separator: str | None) -> list[str]:
    """The cells of one line, without quotes or the spaces around them."""
    if '"' not in text:
        return [cell.strip() for cell in text.split(separator)]
    if separator is None:
        return [inside or bare for inside, bare in _WORD.findall(text)]
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [text]


def split_unit(cell: str) -> tuple[str, str | None]:
    """`time [s]` or `time (s)` as a name and a unit. The brackets in `DC[3]` belong to the name."""
    if len(cell) < 500 and (parts := _UNIT_SUFFIX.fullmatch(cell)):
        unit = (parts[3] or parts[4] or "").strip()
        if parts[1] and (parts[2] or is_unit(unit)):
            return parts[1].strip(), unit or None
    return cell, None


def find_layout(lines: Sequence[TextLine], numeric_header: bool) -> Layout | None:
    """The layout of a table that begins with these filled lines, or None if it has no numbers."""
    content = [line for line in lines if not is_comment(line.text)]
    separator = find_separator(content)
    cells = [split_cells(line.text, separator) for line in content]
    if not any(map(_is_row, cells)):
        return None
    first = _first_row(cells)
    above = [line for line in lines if line.number < content[first].number]
    rows = [row for row in cells[first:] if _is_row(row)]
    header, used = _header_above(above, rows, separator)
    if header is None and len(rows) > 1 and (numeric_header or _heads_the_rest(rows)):
        header, rows, first = trimmed(rows[0]), rows[1:], first + 1
    labelled = _has_labels(rows)
    width = _usual_width(rows)
    if header is not None:
        header = [""] * (labelled and len(header) == width - 1) + [from_spreadsheet(cell) for cell in header]
        width = len(header)
        # pandas leaves the corner empty above its row numbers, and a column with a unit holds no names.
        labelled = (labelled and not split_unit(header[0])[1]) if header[0] else any(row[0] for row in rows)
    preamble = tuple(line for line in above if line not in used)
    misfit = above[-1] if header is None and above and above[-1] in content else None
    names = None if header is None else tuple(header)
    return Layout(separator, content[first].number, width, labelled, names, preamble, misfit)


def find_separator(lines: Sequence[TextLine]) -> str | None:
    """The separator of most rows of numbers. Later lines win a tie, since titles come first."""
    votes = Counter(s for line in lines if _is_row(split_cells(line.text, s := _separator(line.text))))
    return max(reversed(votes), key=votes.__getitem__, default=None)


def is_number(cell: str) -> bool:
    """Whether the cell is meant as a number, which is not to say that it can be read."""
    return bool(_NUMBER.fullmatch(plain_signs(cell)))


def _is_row(cells: Sequence[str]) -> bool:
    """Whether these cells are data, be it with a label, a remark or a mistake among them."""
    filled = [cell for cell in cells if cell]
    numbers = sum(map(is_number, filled))
    if not numbers or _SETTING.match(filled[0]):
        return False
    return is_number(filled[0]) or 2 * numbers >= len(filled) or numbers > 2


def _separator(text: str) -> str | None:
    bare = re.sub(r'"[^"]*"', "0", text)
    words = bare.split()
    for separator in (";", "\t", "|"):
        if separator in bare and _is_row(cells := split_cells(text, separator)):
            padded = separator == "\t" and any(map(_holds_several_numbers, cells))
            return None if padded else separator
    decimal_commas = (
        len(words) > 1
        and all(is_number(word) and word.count(",") < 2 and word[0] != "," for word in words[1:])
        and ("," not in words[0] or (is_number(words[0]) and words[0].count(",") == 1))
    )
    return "," if "," in bare and not decimal_commas else None


def _holds_several_numbers(cell: str) -> bool:
    return " " in cell and all(map(is_number, cell.split())) and not _GROUPED.fullmatch(cell)


def _first_row(cells: Sequence[list[str]]) -> int:
    """Pass over titles that hold a number, such as `Run 12`, but never over a row that is merely damaged."""
    rows = [k for k, row in enumerate(cells) if _is_row(row)]
    width = _usual_width([cells[k] for k in rows])
    for k in rows[:-1]:
        current, following = trimmed(cells[k]), trimmed(cells[k + 1])
        under_header = k > 0 and len(trimmed(cells[k - 1])) >= max(2, width - 1)
        numeric = all(map(is_number, current))
        above_header = not _is_row(following) and not (numeric and len(current) == width)
        short_title = not is_number(current[0]) and 2 * len(cells[k]) <= width
        if under_header or not (above_header or short_title):
            return k
    return rows[-1]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _usual_width(rows: Sequence[list[str]]) -> int:
    usual = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    return max(len(trimmed(row)) for row in rows if len(row) == usual)


def _has_labels(rows: Sequence[list[str]]) -> bool:
    return 2 * sum(_is_label(row[0]) for row in rows) > len(rows)


def _is_label(cell: str) -> bool:
    with_unit = _WITH_UNIT.fullmatch(cell)
    return bool(cell) and not is_number(cell) and not (with_unit and is_unit(with_unit[1]))


def _heads_the_rest(rows: Sequence[list[str]]) -> bool:
    """Columns may be named 1, 2, 3. The corner cell then gives the header away."""
    corner, *names = trimmed(rows[0])
    if not all(name.isdecimal() for name in names) or len(set(names)) < len(names):
        return False
    return all(row[0] for row in rows[1:]) if not corner else not (is_number(corner) or _has_labels(rows[1:]))


def _header_above(
    above: Sequence[TextLine], rows: Sequence[list[str]], separator: str | None
) -> tuple[list[str] | None, Sequence[TextLine]]:
    """The names of the columns and their lines. They may be in a comment, as COMSOL's are."""
    fewest = max(1, _usual_width(rows) - _has_labels(rows))
    fitting = range(fewest, max(map(len, rows)) + 1)
    plain = [line for line in above if not is_comment(line.text)]
    for lines in (plain, above):
        if len(lines) > 1 and (names := header_cells(lines[-2].text, separator, fitting)):
            cells = header_cells(lines[-1].text, separator, range(1, len(names) + 1)) or []
            units = [cell.strip("[]()-") for cell in cells]
            # Spaces cannot show which column has no unit.
            aligned = cells and (separator or len(cells) == len(names))
            if aligned and all(is_unit(unit) or not unit for unit in units):
                return [_with_unit(*pair) for pair in zip_longest(names, units, fillvalue="")], lines[-2:]
        if lines and (header := header_cells(lines[-1].text, separator, fitting)):
            return header, lines[-1:]
    return None, ()


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit and unit != split_unit(name)[1] else name


def header_cells(line: str, separator: str | None, fitting: range) -> list[str] | None:
    """The names in a line, if their count is `fitting`."""
    text = re.sub(r"^\s*(?:[#%]+|//) *", "", line)
    if _SETTING.match(text) and not (separator and separator in text and text == line):
        return None
    if separator:
        readings = [split_cells(text, separator)]
    else:
        words = [inside or bare for inside, bare in _NAME_WITH_UNIT.findall(text)]
        readings = [words, re.split(r"\s{2,}|\t", text.strip())]
    if " @ " in text and '"' not in text:
        # COMSOL names a column `V (V) @ a=1, b=2`, and may leave only one space before the next.
        plain, *swept = _SWEPT_NAME.split(text)
        names = split_cells(plain, separator) if separator else header_cells(plain, None, range(len(text)))
        readings.append([*trimmed(names or []), *(name.strip(f" {separator or ''}") for name in swept)])
    return next((cells for cells in map(trimmed, readings) if len(cells) in fitting), None)
