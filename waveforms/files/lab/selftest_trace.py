"""An oscilloscope's export of the self-test, with its signals matched to electrodes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from waveforms.errors import InputError
from waveforms.files.inputs.responses.headings import TIMES, Heading, find_signal
from waveforms.files.inputs.responses.instrument_table import instrument_table
from waveforms.files.inputs.responses.traces import Trace, Traces
from waveforms.files.text.encodings import from_spreadsheet
from waveforms.files.text.tables import read_lines
from waveforms.files.text.units import is_unit
from waveforms.files.text.wording import listed, offer, quoted


def read_traces(path: Path, electrodes: Sequence[str], chosen: Sequence[str]) -> dict[str, Trace]:
    """By electrode. Each of `chosen` is ELECTRODE=COLUMN, or an electrode alone.

    That takes the column of its name, or else the one in its place if every column is chosen. With none
    chosen, the columns that are named after electrodes are taken.
    """
    lines, digest = read_lines(path)
    table = instrument_table(lines, os.fspath(path), digest)
    headings = tuple(map(_as_signal, table.headings))
    export = Traces(replace(table, headings=headings))
    labels = {new.name: from_spreadsheet(old.name) for new, old in zip(headings, table.headings, strict=True)}
    names = list(export.signals)
    if not names:
        raise InputError(f"{path}: there is no column beside the time. Export the signals too.")
    # Never by a looser likeness, which would take CH1 for an electrode called 1.
    shown = {labels.get(name, name): name for name in names}
    named = {
        electrode: name
        for label, name in shown.items()
        for electrode in electrodes
        if label.casefold() == electrode.casefold() and label not in electrodes
    }
    named |= {label: name for label, name in shown.items() if label in electrodes}
    chosen = chosen or [name for name in electrodes if name in named or len(electrodes) == 1]

    def unmatched(problem: str, electrode: str) -> InputError:
        example = f"--line {electrode}={names[0]}"
        return InputError(f"{path}: {problem}, as in `{example}`. Its signals are: {listed(names)}.")

    if not chosen:
        raise unmatched("say which electrode each column shows", electrodes[0])
    traces = {}
    for place, choice in enumerate(chosen):
        electrode, column = _split(choice, electrodes)
        if electrode not in electrodes:
            raise InputError(f"--line: the rig drives no {quoted(electrode)}.{offer(electrode, electrodes)}")
        if electrode in traces:
            raise InputError(f"--line: {quoted(electrode)} is given twice. Remove one.")
        if column:
            name = shown.get(column) or find_signal(column, export.signals)
        else:
            name = named.get(electrode, names[place] if len(names) == len(chosen) else None)
        if name is None:
            raise unmatched(f"{quoted(choice)} fits no column. Name one", electrode)
        traces[electrode] = export.read(name)
    return traces


def _as_signal(heading: Heading) -> Heading:
    """Without the quote that keeps a spreadsheet from running a name. Volts are never the time."""
    if heading.name.casefold() in TIMES and is_unit(heading.unit or "", "voltage"):
        return heading._replace(name=heading.typed)
    return heading._replace(name=from_spreadsheet(heading.name))


def _split(choice: str, electrodes: Sequence[str]) -> tuple[str, str]:
    """The electrode and the column. Either may hold an equals sign itself."""
    cuts = [len(choice), *(k for k, sign in enumerate(choice) if sign == "=")]
    cut = next((k for k in cuts if choice[:k].strip() in electrodes), min(cuts))
    return choice[:cut].strip(), choice[cut + 1 :].strip()
