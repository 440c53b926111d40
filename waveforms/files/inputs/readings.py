"""The quanta that the lab has read after each probe, from arrays or from a table."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.inputs.responses.headings import known_unit
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.tables import TextTable, read_table
from waveforms.files.text.units import unit_scale
from waveforms.files.text.wording import blaming
from waveforms.files.text.writing import atomic_write

_NOT_MEASURED = re.compile(r"|nan|#?n/?a|[-–—]", re.IGNORECASE)
# Beyond this, a number is a code for a failed reading.
_MOST_QUANTA = 1e9
# A frequency may be off by the default `frequency_limit`, or by a spreadsheet's rounding of MHz, in Hz.
_SAME_MODE, _TWO_DECIMALS = 5e-3, 5.1e3


def checked_readings(quanta: ArrayLike, sigma: ArrayLike, probes: int, modes: int) -> Array:
    """Both as one array (2, probes, modes), with NaN in both where a mode was not measured."""
    layout = (
        f"Give a row for each of the {probes} probes and a column for each of the {modes} modes, "
        "slowest first, with NaN where a mode was not measured."
    )
    try:
        values: Array = np.ma.filled(np.ma.asarray(quanta, float), np.nan)
        errors: Array = np.ma.filled(np.ma.asarray(sigma, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"`quanta` and `sigma` must be arrays of numbers. {layout}") from None
    for name, numbers in (("quanta", values), ("sigma", errors)):
        if numbers.shape != (probes, modes) and (name == "quanta" or numbers.ndim):
            raise InputError(f"`{name}` has the shape {numbers.shape}. {layout}")
    readings = np.where(np.isnan(values), np.nan, np.broadcast_arrays(values, errors))
    for probe, mode in np.argwhere(~np.isnan(values)):
        if fault := _fault(*readings[:, probe, mode]):
            raise InputError(f"Probe {probe + 1}, mode {mode + 1}: {fault}, or NaN for its quanta.")
    return readings


def _fault(quanta: float, sigma: float) -> str | None:
    if not abs(quanta) < _MOST_QUANTA:
        return f"{quanta:g} is not a number of quanta. Give the reading"
    if not 0 <= sigma < np.inf:
        found = "missing" if np.isnan(sigma) else f"{sigma:g}"
        return f"sigma is {found}. Give the reading's standard deviation"
    return None


def write_blank_readings(path: PathLike, number: int, probes: int, frequencies: list[float]) -> None:
    """The table for the lab to fill in after round `number`."""
    with atomic_write(path) as stream:
        stream.write("round,probe,mode,frequency [MHz],quanta,sigma\n")
        for probe in range(1, probes + 1):
            for mode, frequency in enumerate(frequencies, 1):
                stream.write(f"{number},{probe},{mode},{frequency / 1e6:.4f},,\n")


def rounds_in(path: PathLike) -> set[float]:
    """The rounds that a table has rows for."""
    table = read_table(path)
    return set(table.numbers([table.index("round")])[:, 0].tolist())


def read_readings(
    path: PathLike,
    number: int,
    probes: int,
    modes: int,
    frequencies: Sequence[float] = (),
    known: Collection[int] = (),
    required: bool = True,
) -> Array:
    """Those of round `number` (2, probes, modes). Rows of earlier and other `known` rounds may stay.

    Where the table states a mode's frequency, it must be the one in `frequencies` (Hz).
    """
    table = read_table(path)
    places = [table.index(name) for name in ("round", "probe", "mode")]
    columns = [table.index("quanta"), table.index("sigma")]
    labels = table.find("frequency") if frequencies else None
    readings, seen = np.full((2, probes, modes), np.nan), set()
    for row, place in enumerate(table.numbers(places).tolist()):
        if place[0] != number and (1 <= place[0] < number or place[0] in known):
            continue
        for column, index, most in zip(places, place, (number, probes, modes), strict=True):
            if index not in range(1, most + 1):
                raise table.error(
                    f"there is no such {table.names[column]}. Count from 1 to {most}.", row, column
                )
        if (key := (int(place[1]) - 1, int(place[2]) - 1)) in seen:
            raise table.error("this probe and mode have a row already. Average the two into one.", row)
        seen.add(key)
        if labels is not None and _is_another_mode(table, row, labels, expected := frequencies[key[1]]):
            raise table.error(
                f"mode {key[1] + 1} of this tuning is at {expected / 1e6:.4f} MHz, so these may be another "
                "trap's readings. Fill in the table that this round wrote, and leave its frequencies.",
                row,
                labels,
            )
        quanta, sigma = (_cell(table, row, column) for column in columns)
        if not np.isnan(quanta):
            if fault := _fault(quanta, sigma):
                raise table.error(f"{fault}, or leave its quanta empty.", row)
            readings[:, *key] = quanta, sigma
    if required and np.isnan(readings).all():
        raise table.error(
            f"it has no readings of round {number}, which is the one that awaits them. Fill them in."
        )
    return readings


def _is_another_mode(table: TextTable, row: int, column: int, expected: float) -> bool:
    unit = table.units[column] or "MHz"
    with blaming(f"{table.origin}, column `{table.names[column]}`"):
        scale = unit_scale(known_unit(unit) or unit, "frequency")
    stated = scale * _cell(table, row, column)
    return bool(abs(stated - expected) > max(_SAME_MODE * expected, _TWO_DECIMALS))


def _cell(table: TextTable, row: int, column: int) -> float:
    if _NOT_MEASURED.fullmatch(table.cell(row, column).strip()):
        return np.nan
    return float(table.numbers([column], rows=slice(row, row + 1))[0, 0])
