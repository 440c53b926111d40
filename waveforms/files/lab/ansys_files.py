"""The two header lines of the .fld files that Ansys Maxwell and HFSS export."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.table_layout import TextLine
from waveforms.files.text.wording import blaming, quoted

_BOUNDS = re.compile(
    r"Grid Output Min\W*?\[([^\]]*)\]\W*Max\W*?\[([^\]]*)\](?:\W*Grid Size\W*?\[([^\]]*)\])?"
)
_ROW_UNIT = re.compile(r"\bUnit:\W*(\w+)")
_COLUMNS = re.compile(r"\W*(\w+)\W+(\w+)\W+(\w+)\W+(?=[CSV])(Complex)? ?(Scalar|Vector)? ?data\b(.*)")
_LENGTH = re.compile(r"([-+−]?[\d.]+(?:,\d+(?=[^\W\d]))?(?:[eE][-+]?\d+)?) ?([^\W\d]*)")
_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "25.4mm": 25.4e-3, "25.4um": 25.4e-6}
_SPELLINGS = {"meter": "m", "": "m", "µm": "um", "μm": "um", "micron": "um", "in": "25.4mm", "mil": "25.4um"}
_POTENTIAL = re.compile(r"volt|phi|pot|^$", re.IGNORECASE)
_FIELD = re.compile(r"Ex\W+Ey\W+Ez|(?<![a-z])E(?![a-z])", re.IGNORECASE)


def as_remarks(lines: list[str]) -> None:
    """Mark the header as remarks, since its words could pass for a table's names or numbers."""
    for index, line in enumerate(lines[:20]):
        if re.match(r"\W*Grid (Output|Size)", line) or _COLUMNS.match(line):
            lines[index] = f"# ansys: {line}"


def ansys_header(preamble: Sequence[TextLine], width: int) -> list[tuple[str, str | None]]:
    """Each column's name and unit, or nothing for another program's table. Ansys gives values in SI."""
    parts = next(filter(None, (_COLUMNS.match(line) for line in _header_lines(preamble))), None)
    if parts is None:
        if width > 4 and _BOUNDS.search(" ".join(_header_lines(preamble))):
            raise InputError(
                "the header does not say what the columns after x, y and z are. Export Voltage or, if they "
                "are "
                'a field, add the line: X, Y, Z, Vector data "E"'
            )
        return []
    *axes, is_complex, shape, rest = parts.groups()
    if "".join(axes).casefold() != "xyz":
        raise InputError(f"the coordinates are {', '.join(axes)}. Export a Cartesian grid.")
    if is_complex:
        raise InputError("the data are complex. Export their real part, at the phase of the drive.")
    expression, is_vector = rest.strip(' \t",;|'), shape == "Vector"
    columns: list[tuple[str, str | None]]
    if _FIELD.search(expression) and is_vector:
        columns = [(f"E{axis}", "V/m") for axis in "xyz"]
    elif _FIELD.search(expression) and "mag" in expression.casefold():
        columns = [("Mag_E", "V/m")]
    elif _POTENTIAL.search(expression) and not is_vector:
        columns = [("Voltage", "V")]
    else:
        raise InputError(
            f"{quoted(expression)} is not known as a potential or a field. Export Voltage, E or Mag_E."
        )
    if width != 3 + len(columns):
        raise InputError(f"the header is for {3 + len(columns)} columns, not {width}. Export it again.")
    return [*((axis, None) for axis in "xyz"), *columns]


def ansys_unit(preamble: Sequence[TextLine], points: Array) -> str | None:
    """The unit in which the rows fill the header's bounds. That is often m, whatever the bounds are in."""
    header = " ".join(_header_lines(preamble))
    if not (bounds := _BOUNDS.search(header)):
        return None
    with blaming("the header's bounds"):
        low, high = _point(bounds[1]), _point(bounds[2])
        step = _point(bounds[3]) if bounds[3] else np.zeros(3)
    slack = 1e-3 * np.abs(high - low).max()
    first, last = points.min(axis=0), points.max(axis=0)
    for unit, scale in _UNITS.items():
        # The rows start at the lower bounds, and end within a step of the upper ones.
        if np.all(np.abs(first * scale - low) <= slack) and np.all(
            np.abs(last * scale - high) <= step + slack
        ):
            return unit
    stated = _ROW_UNIT.search(header)
    raise InputError(
        f"the rows run from {first.tolist()} to {last.tolist()}{f' {stated[1]}' if stated else ''}, and in "
        f"no unit does that fill the header's bounds, [{bounds[1]}] to [{bounds[2]}]. If rows were lost, "
        "export it again. If they were cut on purpose, remove the line with the bounds and give "
        "--length-unit."
    )


def _header_lines(preamble: Sequence[TextLine]) -> list[str]:
    return [line.text.removeprefix("# ansys: ") for line in preamble if line.text.startswith("# ansys: ")]


def _point(text: str) -> Array:
    lengths = [(number, _SPELLINGS.get(unit, unit)) for number, unit in _LENGTH.findall(text)]
    if len(lengths) != 3 or any(unit not in _UNITS for _, unit in lengths):
        raise InputError(f"{quoted(text)} is not three lengths. Export a Cartesian grid.")
    return np.array([parse_number(number, ".,") * _UNITS[unit] for number, unit in lengths])
