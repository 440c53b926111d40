"""Samples from any source: by channel as in `awg.csv`, or by electrode as labs keep their waveforms."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hardware.response import electrode_voltages, samples_behind
from hardware.rig import Channel, Line, Rig
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.inputs.responses.headings import TIMES, read_heading
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.quantities import is_pint, parse_quantity
from waveforms.files.text.table_layout import is_number
from waveforms.files.text.tables import TextTable, read_table
from waveforms.files.text.units import is_unit, unit_scale
from waveforms.files.text.wording import blaming, listed, quoted

_MOST_UNDONE = 4000
_RATE = re.compile(r"(sampl(e|ing)|update|clock)[ _]?(rate|freq\w*)|rate|fs")
_PERIOD = re.compile(r"(sampl(e|ing)|update|clock)[ _]?(period|interval|time)|time[ _]?step|dt")


def read_samples(source: Any, rig: Rig) -> tuple[Array, tuple[str, ...]]:
    """The voltages (samples, channels) of a file or an array, in volts or with a pint unit, and warnings."""
    if isinstance(source, str | os.PathLike):
        return _read_table(source, rig)
    with suppress(TypeError, ValueError):
        volts = np.asarray(source.m_as("V") if is_pint(source) else source, dtype=float)
        if volts.shape[1:] == (len(rig.channels),) and len(volts) and np.isfinite(volts).all():
            return volts, ()
    raise InputError(
        "The samples must be finite voltages, with a row for each sample and the columns "
        f"{listed(rig.channels)}."
    )


def read_awg_csv(path: PathLike, rig: Rig) -> Array:
    """The voltages (samples, channels) in the order of `rig.channels`."""
    return _read_table(path, rig)[0]


def _read_table(path: PathLike, rig: Rig) -> tuple[Array, tuple[str, ...]]:
    table = read_table(path, numeric_header=any(is_number(line.electrode) for line in rig.lines))
    by_channel = {channel: table.find(str(channel)) for channel in rig.channels}
    by_line = {
        line: column
        for line in rig.lines
        if by_channel[line.channel] is None and (column := table.find(line.electrode)) is not None
    }
    _require_columns(table, rig, [c for c, column in by_channel.items() if column is None], by_line)
    used = {*by_channel.values(), *by_line.values()}
    time = _time_column(table, used)
    warnings = (
        _check_rate(table, rig.sample_rate) if time is None else _check_times(table, time, rig.sample_rate)
    )
    filtered = time is not None and Path(path).stem.casefold().startswith("electrodes")
    volts = np.empty((len(table.values), len(rig.channels)))
    for index, (channel, column) in enumerate(by_channel.items()):
        lines = {line: column for line, column in by_line.items() if line.channel == channel}
        # Behind unlike filters, the lines of one channel differ.
        lines = dict(list(lines.items())[:1]) if filtered else lines
        volts[:, index] = _behind_lines(table, lines) if column is None else table.column(column, "voltage")
    unused = [name for column, name in enumerate(table.names) if column not in (*used, time)]
    if unused and (by_line or time is None):
        warnings.append(f"left out the columns {listed(unused)}, which name nothing that the rig drives.")
    if any(line.filter.poles or rig.delay(line) for line in by_line):
        if filtered:
            volts, remark = _before_filters(Path(path), rig, volts)
            warnings += remark
        else:
            warnings.append(
                "the electrodes' voltages are taken to be those before the lines' filters and delays."
            )
    return volts, tuple(f"{table.origin}: {warning}" for warning in warnings)


def _before_filters(path: Path, rig: Rig, arriving: Array) -> tuple[Array, list[str]]:
    """For a run's electrodes.csv, with the volts `arriving` (samples, channels) on each first line."""
    lines = [next(line for line in rig.lines if line.channel == channel) for channel in rig.channels]
    with suppress(InputError):
        sent = _read_table(path.with_name("awg.csv"), rig)[0]
        made = electrode_voltages(replace(rig, lines=tuple(lines)), sent)
        if made.shape == arriving.shape and np.allclose(
            made, [line.gain for line in lines] * arriving + [line.offset for line in lines], 0, 1e-7
        ):
            return sent, []
    if len(arriving) > _MOST_UNDONE:
        raise InputError(
            f"{path}: this has too many rows to undo the lines' filters. Check the run's awg.csv."
        )
    sent = np.column_stack(
        [samples_behind(rig, line, column) for line, column in zip(lines, arriving.T, strict=True)]
    )
    return sent, [
        "these are taken to be voltages behind the lines' filters, as a run writes them. What the filters "
        "hide, and the last samples, can only be guessed, so the run's awg.csv gives a surer score."
    ]


def _require_columns(table: TextTable, rig: Rig, unnamed: list[Channel], by_line: dict[Line, int]) -> None:
    if missing := [channel for channel in unnamed if all(line.channel != channel for line in by_line)]:
        electrodes = [line.electrode for line in rig.lines if line.channel in missing]
        raise table.error(
            f"there is no column for the rig's channel{'s' * (len(missing) > 1)} {listed(missing)}, or for "
            f"{listed(electrodes)}. The header has: {listed(table.names)}. Name each column after its "
            f"channel, as in `{missing[0]} [V]`, or after its electrode."
        )
    for column in (column for column in by_line.values() if list(by_line.values()).count(column) > 1):
        raise table.error(
            "two electrodes have this name but for its case. Give each a column.", column=column
        )


def _behind_lines(table: TextTable, columns: dict[Line, int]) -> Array:
    """The voltage of the one channel that gives these lines the voltages in their `columns`."""
    # A bare column is in volts, unless the others show that this table has another unit.
    bare = "V" if all(unit in (None, "V") or not is_unit(unit, "voltage") for unit in table.units) else ""
    wanted = {line: table.column(column, "voltage", default_unit=bare) for line, column in columns.items()}
    first = max(wanted, key=lambda line: abs(line.gain))
    channel = (wanted[first] - first.offset) / first.gain
    for line, volts in wanted.items():
        made = line.gain * channel + line.offset
        rounding = max(_last_digit(volts), _last_digit(wanted[first]))
        if (wrong := np.abs(made - volts) > 1.01 * rounding).any():
            row = int(wrong.argmax())
            raise table.error(
                f"{quoted(line.electrode)} shares the channel {line.channel} with {quoted(first.electrode)}, "
                f"which puts it at {made[row]:.7g} V, not {volts[row]:.7g} V. Mend the table or the rig's "
                "`lines`. If these are voltages behind unlike filters, give the channels' instead.",
                row,
                columns[line],
            )
    return channel


def _last_digit(volts: Array) -> float:
    """The step to which the voltages were rounded, between a millivolt and a microvolt."""
    return next((10.0**-n for n in (3, 4, 5) if np.abs(volts - volts.round(n)).max() < 1e-12), 1e-6)


def _time_column(table: TextTable, used: set[int | None]) -> int | None:
    headings = {k: read_heading(cell) for k, cell in enumerate(table.header or ()) if k not in used}
    named = [k for k, heading in headings.items() if heading.name.casefold() in TIMES]
    found = named or [k for k, heading in headings.items() if is_unit(heading.unit or "", "time")]
    if len(found) > 1:
        raise table.error("an earlier column is the time too. Remove or rename one.", column=found[1])
    return found[0] if found else None


def _check_rate(table: TextTable, sample_rate: float) -> list[str]:
    """For a table with no times. A rate or a period in a line above it must be the rig's."""
    for key, setting in table.settings.items():
        name, unit = read_heading(key)[1:]
        kind = "sample_rate" if _RATE.fullmatch(name) else "time" if _PERIOD.fullmatch(name) else None
        if kind is None:
            continue
        with blaming(f"{table.origin}, line {setting.number}"):
            # A bare number is taken in SI, since any other unit would not match the rig.
            bare = unit or ("s" if kind == "time" else "Hz")
            value = parse_quantity(
                f"{setting.text} {bare}" if is_number(setting.text) else setting.text, kind
            )
            if abs(value * sample_rate ** (1 if kind == "time" else -1) - 1) > 1e-3:
                raise InputError(
                    f"{quoted(key)} is {quoted(setting.text)}, but the rig's sample rate is "
                    f"{sample_rate / 1e6:g} MS/s. Give this line its unit, or change the rig's `sample_rate`."
                )
        return []
    return [f"there is no time column, so each row is taken as one sample at {sample_rate / 1e6:g} MS/s."]


def _check_times(table: TextTable, column: int, sample_rate: float) -> list[str]:
    unit = read_heading((table.header or ())[column]).unit
    time = (
        table.column(column) * unit_scale(unit, "time")
        if unit and is_unit(unit, "time")
        else table.column(column, "time")
    )
    periods = (time - time[0]) * sample_rate
    # Times may be printed with six digits, but half a period is a row too many or too few.
    wrong = np.abs(periods - np.arange(len(time))) > np.minimum(
        0.01 + 1e-5 * np.abs(time) * sample_rate, 0.49
    )
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(
            f"this row comes {time[row] - time[0]:.7g} s after the first, but the rig's sample rate of "
            f"{sample_rate / 1e6:g} MS/s puts it at {row / sample_rate:.7g} s. "
            "Give one row for each sample with enough digits in its time, or change the rig's `sample_rate`.",
            row,
            column,
        )
    return []
