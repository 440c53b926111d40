"""Reading an experiment, with the calibration, the rig and the tables that it names."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

from calibrations.calibration import Calibration
from calibrations.diagnostics import calibration_warnings
from hardware.drivers import rig_warnings
from hardware.rig import Rig
from waveforms.experiment import Experiment, Step, Tolerances
from waveforms.files.inputs.calibration_file import calibration_source
from waveforms.files.inputs.calibration_schema import CalibrationFile
from waveforms.files.inputs.experiment_schema import ExperimentFile
from waveforms.files.inputs.feasibility import check_feasible
from waveforms.files.inputs.layout_entries import stated_wells
from waveforms.files.inputs.rf_feasibility import check_rf
from waveforms.files.inputs.rig_file import read_rig, rig_source
from waveforms.files.inputs.step_entries import (
    AXES,
    ExchangeEntry,
    HoldEntry,
    MoveEntry,
    RotationEntry,
    TableEntry,
    TransportEntry,
)
from waveforms.files.inputs.wiring import join
from waveforms.files.text.changes import changed
from waveforms.files.text.documents import FORMAT, Document, Source, plain_data, read_document
from waveforms.files.text.wording import quoted

_PARTS: dict[str, Callable[[Any], Document]] = {"calibration": calibration_source, "rig": rig_source}
_STEP_KEYS = {
    field.alias or name
    for entry in (RotationEntry, TableEntry, TransportEntry, ExchangeEntry, MoveEntry, HoldEntry)
    for name, field in entry.model_fields.items()
}


def load_experiment(
    source: Source | Experiment,
    changes: Mapping[str, Any] | None = None,
    *,
    to_build: bool = True,
    to_hold: bool = False,
) -> Experiment:
    """Read an experiment from a YAML file, or from a mapping with the same content.

    `changes` gives new values by dotted key, such as `protocol.0.duration` or `rig.lines.e1.gain`, and None
    removes an entry. A step's key alone, such as `duration`, is that of the first step. An experiment that is
    loaded already keeps its name, and no file is read again. Unless it is read `to_build`, it needs no
    protocol, and need not be feasible on this machine. If it is read `to_hold` its layouts, its RF must suit
    them.
    """
    if isinstance(source, Experiment) and changes is None:
        return source
    edits = _sort_changes(changes or {})
    document = changed(_experiment_source(source), edits["experiment"])
    given = document.validate(ExperimentFile)
    parts = {name: changed(_part(document, name), edits[name]) for name in _PARTS}
    trap = parts["calibration"].validate(CalibrationFile)
    if trap.rf is None:
        raise parts["calibration"].error(
            ("rf",),
            "an experiment needs the RF drive. Add `rf` with its `frequency`, and either `amplitude` with "
            "`curvature`, or `q`; for example `rf: {frequency: 40 MHz, q: [0.3, -0.3, 0]}`.",
        )
    whole, reading = trap.calibration(), read_rig(parts["rig"])
    calibration, rig = join(whole, reading, parts["rig"])
    protocol, steps, table_hashes = _read_protocol(given, document)

    content: dict[str, Any] = {"format": FORMAT}
    content |= given.model_dump(exclude_none=True, by_alias=True, exclude={"format", "protocol", *_PARTS})
    content |= {"protocol": steps} if steps else {}
    content["calibration"] = trap.model_dump(exclude_none=True) | {"format": trap.oldest_format}
    content["rig"] = reading.content
    hashes = {"experiment": document.digest or _digest(content)}
    hashes |= {name: part.digest or _digest(content[name]) for name, part in parts.items()}
    if changes:
        hashes["changes"] = _digest(content)
    tables = [
        document.path(entry.file).absolute()
        for entry in given.protocol
        if isinstance(entry, TableEntry) and entry.file
    ]
    files = [*document.files, *parts["calibration"].files, *reading.files, *tables]
    experiment = Experiment(
        ions=given.species,
        calibration=calibration,
        rig=rig,
        protocol=protocol,
        layouts={name: stated_wells(wells, {}) for name, wells in (given.layouts or {}).items()},
        plane=given.plane,
        axis=AXES.index(given.axis),
        repulsive=given.repulsive,
        refine=given.refine,
        error_limit=given.error_limit,
        frequency_limit=given.frequency_limit,
        expected_limit=given.expected_limit,
        max_settling=given.max_settling,
        tolerances=Tolerances(**dict(given.tolerances)),
        extra_time=given.robust.extra_time if given.robust else None,
        correction=given.displacements,
        document=content,
        hashes={**hashes, **reading.hashes, **table_hashes},
        warnings=(*calibration_warnings(whole), *reading.warnings, *rig_warnings(rig)),
        origin=document.origin,
        files=tuple(dict.fromkeys(files)),
    )
    if to_build and not protocol:
        other = (
            "`trapwave library` for the `moves`" if given.moves else "`trapwave wells` for the layouts alone"
        )
        raise document.error(("protocol",), f"this is missing. Add it, or use {other}.")
    if to_build:
        check_feasible(experiment, document, parts)
    elif to_hold:
        check_rf(experiment, document, parts["calibration"])
    return experiment


def check_uploadable(source: Source) -> None:
    """Raises `InputError`, at its place in the file, if the rig is good only for a dry run."""
    from hardware.connection import real_addresses

    document = read_document(source, "experiment")
    document.validate(ExperimentFile)
    part = _part(document, "rig")
    rig = read_rig(part).rig
    with part.at():
        real_addresses(rig, {})


def _experiment_source(source: Source | Experiment) -> Document:
    if isinstance(source, Experiment):
        return Document(plain_data(source.document), source.origin, files=source.files)
    return read_document(source, "experiment")


def _sort_changes(changes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The changes to each of the three documents."""
    edits: dict[str, dict[str, Any]] = {name: {} for name in ("experiment", *_PARTS)}
    for dotted, value in changes.items():
        head, _, rest = str(dotted).partition(".")
        if head in _PARTS and rest:
            edits[head][rest] = value
        else:
            # A misspelt key goes where its nearest match is, so that the error can suggest that.
            nearest = get_close_matches(head, [*_STEP_KEYS, *ExperimentFile.model_fields], n=1)
            edits["experiment"][f"protocol.{dotted}" if _STEP_KEYS & set(nearest) else str(dotted)] = value
    return edits


def _part(document: Document, name: str) -> Document:
    value = document.data[name]
    if isinstance(value, dict):
        return document.part(name)
    if isinstance(value, Calibration if name == "calibration" else Rig):
        return _PARTS[name](value)
    if not isinstance(value, str | os.PathLike):
        raise document.error(
            (name,), f"expected the path of a {name} file or its content, not {quoted(value)}."
        )
    path = document.path(str(value))
    if os.path.isfile(path):  # noqa: PTH113 (never raises)
        return _PARTS[name](path)
    with document.at(name):
        return _PARTS[name](path)


def _read_protocol(
    given: ExperimentFile, document: Document
) -> tuple[tuple[Step, ...], list[dict[str, Any]], dict[str, str]]:
    """The steps, the same as plain data, and the hashes of their files."""
    steps: list[Step] = []
    content, hashes = [], {}
    for index, entry in enumerate(given.protocol):
        if not isinstance(entry, TableEntry):
            among = isinstance(entry, MoveEntry | HoldEntry)
            steps.append(entry.step_among(given.layouts or {}) if among else entry.step())  # type: ignore[union-attr]
            content.append(entry.model_dump(exclude_none=True, by_alias=True))
            continue
        from waveforms.files.inputs.curvature_tables import read_table_step, table_document

        with document.at("protocol", index):
            table, digest = read_table_step(entry, document)
        steps.append(table)
        content.append(entry.model_dump(include={"kind", "plane"}, exclude_none=True) | table_document(table))
        if digest:
            hashes[f"protocol:{entry.file}"] = digest
    return tuple(steps), content, hashes


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()
