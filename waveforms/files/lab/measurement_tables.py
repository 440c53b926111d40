"""Tables of electrode voltages, alone or with what was measured at them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import cast

import numpy as np

from calibrations.measurements import Column, Measurements, Quantity
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.checks import split_list
from waveforms.files.text.csv_writer import write_csv
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.tables import TextTable, read_table
from waveforms.files.text.wording import blaming, listed, offer, quoted, suggest

_MOST_ROWS = 5000
_MEASURED = re.compile(r"(sigma[_ ]?)?(?:(f|angle)[_ ]?([123xyz])|(E?)[_ ]?([xyz]))", re.IGNORECASE)
_KINDS = {"f": "frequency", "angle": "angle", "place": "length", "E": "field"}
_WRITTEN = {"place": ("um", 1e6), "f": ("kHz", 1e-3), "E": ("V/m", 1.0)}


@dataclass(frozen=True, eq=False)
class SurveyTable:
    """The `data` of a `table`, and the places (m) `near` which its wells should be, or NaN."""

    data: Measurements
    near: Array
    table: TextTable
    warnings: tuple[str, ...]

    def require_ordered_modes(self, allowed: float) -> None:
        """Raises `InputError` if f1, f2 and f3 are out of order in more than that share of the rows."""
        columns = self.data.columns
        ranked = [
            self.data.values[:, columns.index(Column(mode))] for mode in "123" if Column(mode) in columns
        ]
        for slower, faster in combinations(ranked, 2):
            # Noise may swap two modes that are nearly equal, and a slipped unit is the fit's to name.
            swapped = (slower > 1.01 * faster) & ((slower < 30 * faster) | (not allowed))
            if swapped.sum() > allowed * np.isfinite(slower + faster).sum():
                message = (
                    "f1, f2 and f3 count from the slowest mode. Reorder them, or name them fx, fy and fz."
                )
                raise self.table.error(message, int(swapped.argmax()))


def read_volts(source: str, electrodes: Sequence[str]) -> Array:
    """Voltages (rows, electrodes) from a table, or from `e1=2V,e9=-1V`, where the rest is 0 V."""
    if "=" not in source or Path(source[:200]).is_file():
        table = _read(Path(source), electrodes)
        return _volts(table, electrodes)[0]
    volts: dict[str, float] = {}
    with blaming("--volts"):
        for item in split_list(source):
            name, _, value = (part.strip() for part in item.rpartition("="))
            if not name:
                raise InputError(f"{quoted(item)} is not NAME=VOLTS. Beside decimal commas, use semicolons.")
            if name not in electrodes:
                raise InputError(f"there is no electrode {quoted(name)}.{offer(name, electrodes)}")
            if name in volts:
                raise InputError(f"{quoted(name)} is given twice. Remove one.")
            volts[name] = parse_quantity(value, "voltage")
    return np.array([[volts.get(name, 0.0) for name in electrodes]])


def read_measurements(path: Path, electrodes: Sequence[str], plane: tuple[int, int] = (0, 1)) -> SurveyTable:
    table = _read(path, electrodes)
    volts, taken = _volts(table, electrodes)
    values: dict[Column, Array] = {}
    sigmas: dict[Column, Array] = {}
    ignored, near = [], np.full(len(volts), np.nan)
    for index, name in enumerate(table.names):
        if index in taken:
            continue
        if name.casefold() == "near":
            near = table.column(index, "length", blanks=True)
        elif parts := _MEASURED.fullmatch(name):
            quantity = cast(Quantity, (parts[2] or "").lower() or ("E" if parts[4] else "place"))
            column, found = Column((parts[3] or parts[5]).lower(), quantity), sigmas if parts[1] else values
            if column in found:
                raise table.error("an earlier column holds the same. Remove one.", column=index)
            found[column] = table.column(index, _KINDS[quantity], blanks=True)
            if (parts[1] or quantity == "f") and np.any(found[column] <= 0):
                row = int((found[column] <= 0).argmax())
                raise table.error(
                    "this must be above zero. Leave the cell empty if it is not known.", row, index
                )
        else:
            ignored.append(name)
    _require_columns(table, values, sigmas, ignored)
    uncertainties = np.column_stack([sigmas.get(column, np.nan * near) for column in values])
    data = Measurements(volts, tuple(values), np.column_stack(list(values.values())), uncertainties, plane)
    warning = (
        f"{table.origin}: left out the column {listed(ignored)}: neither an electrode nor a measurement."
    )
    return SurveyTable(data, near, table, (warning,) if ignored else ())


def write_survey(path: Path, electrodes: Sequence[str], near: Array, data: Measurements) -> None:
    """A table that `read_measurements` reads, with an empty cell for each NaN."""
    units, scales = zip(*(_WRITTEN[column.quantity] for column in data.columns), strict=True)
    names = [f"{column.name} [{unit}]" for column, unit in zip(data.columns, units, strict=True)]
    header = [
        *(f"{name} [V]" for name in electrodes),
        "near [um]",
        *names,
        *(f"sigma_{name}" for name in names),
    ]
    cells = (np.hstack([data.values, data.uncertainties]) * np.tile(scales, 2)).round(4)
    write_csv(
        path,
        header,
        [data.volts, (1e6 * near).round(2) + 0, np.where(np.isnan(cells), None, cells.astype(object))],
    )


def _read(path: Path, electrodes: Sequence[str]) -> TextTable:
    table = read_table(path, numeric_header=all(map(str.isdecimal, electrodes)))
    if len(table.values) > _MOST_ROWS:
        raise table.error(f"there are {len(table.values)} rows, and the limit is {_MOST_ROWS}.")
    return table


def _volts(table: TextTable, electrodes: Sequence[str]) -> tuple[Array, list[int]]:
    """The voltages (rows, electrodes), and the columns that they are from."""
    columns: list[int] = []
    for name in electrodes:
        column = table.find(name)
        if column is None or column in columns:
            others = [other for other in table.names if other not in electrodes]
            raise table.error(
                f"there is no column for the electrode {quoted(name)}.{suggest(name, others)} The header "
                f"has: {listed(table.names)}. Give each a column of bare numbers, zeros if it is grounded."
            )
        columns.append(column)
    return np.column_stack([table.column(k, "voltage", default_unit="V") for k in columns]), columns


def _require_columns(
    table: TextTable, values: dict[Column, Array], sigmas: dict[Column, Array], ignored: list[str]
) -> None:
    if all(column.quantity == "angle" for column in values):
        raise table.error(
            "there are no measured frequencies, places or fields. Name the columns `f1 [MHz]` to `f3 "
            "[MHz]` from the slowest mode or `fx [MHz]` to `fz [MHz]` by the nearest axis, `x [um]`, and "
            "`Ey [V/m]`." + f" These were not understood: {listed(ignored)}." * bool(ignored)
        )
    for column in sigmas:
        if column not in values:
            raise table.error(
                f"`sigma_{column.name}` has no column `{column.name}`. Add it, or mend the name."
            )
