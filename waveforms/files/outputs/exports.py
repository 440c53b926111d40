"""The files that a run leaves."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hardware.playlist import NamedMove, Playlist
from hardware.response import electrode_voltages
from waveforms.arrays import as_entries
from waveforms.design import principal_axes
from waveforms.errors import InputError
from waveforms.experiment import Experiment
from waveforms.files.inputs.workload import estimate_workload
from waveforms.files.outputs.named_moves import NAMED_FILES, write_named_moves
from waveforms.files.outputs.record import Record
from waveforms.files.outputs.saved_program import write_program
from waveforms.files.text.csv_writer import write_csv
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.wording import with_prefix
from waveforms.files.text.writing import atomic_write, require_writable
from waveforms.progress import Progress

REPORT = "report.html"
REFUSED_REPORT = "refused-report.html"
WAVEFORM = "awg.csv"
_ELECTRODES = "electrodes.csv"
_CODES = "codes.csv"
_DESIGN = "design.csv"
PROGRAM = "program.npz"
_SUMMARY = "summary.json"
_REPLACED = (WAVEFORM, _ELECTRODES, _CODES, _DESIGN, PROGRAM, _SUMMARY, REPORT, REFUSED_REPORT, *NAMED_FILES)
# A longer program is nearly all holds, which a control system makes by waiting.
_MOST_NAMED_ROWS = 100_000

_TIME = "time [s]"
_CURVATURE = "[rad^2/s^2]"
_DESIGN_HEADER = [
    _TIME,
    *(f"{name} {_CURVATURE}" for name in ("M11", "M12", "M22")),
    "angle [rad]",
    *(f"{name} {_CURVATURE}" for name in ("eigenvalue1", "eigenvalue2")),
]


def check_destination(experiment: Experiment, folder: PathLike) -> None:
    """Raises `InputError` if `folder` cannot take the exports, or if one would replace an input there."""
    require_writable(folder)
    work = estimate_workload(experiment)
    nearest = next(place for place in (Path(folder), *Path(folder).absolute().parents) if place.exists())
    # Some network drives report no size at all.
    if (disk := shutil.disk_usage(nearest)).total and work.disk > disk.free:
        raise InputError(
            f"{folder}: the files need about {with_prefix(work.disk, 'B')}, and "
            f"{with_prefix(disk.free, 'B')} are free. Write to another disk (--out), lower `sample_rate`, "
            f"or shorten {'.'.join(map(str, work.longest))} in {experiment.origin}."
        )
    require_no_input(experiment, folder, _REPLACED)


def require_no_input(experiment: Experiment, folder: PathLike, names: Iterable[str]) -> None:
    """Raises `InputError` if a file of one of those `names` in `folder` is an input of the experiment."""
    for path in (Path(folder, name) for name in names):
        if path.is_file() and any(source.is_file() and source.samefile(path) for source in experiment.files):
            raise InputError(
                f"{path}: this is an input of {experiment.origin}, and the output would replace it. "
                "Write to another folder (--out), or move the input."
            )


def write_exports(record: Record, playlist: Playlist, folder: Path, progress: Progress) -> None:
    rig, time, volts = record.rig, record.time, record.volts
    progress("Writing the files", 0.0)
    write_csv(folder / WAVEFORM, [_TIME, *(f"{channel} [V]" for channel in rig.channels)], [time, volts])
    progress("Writing the files", 0.35)
    electrodes = [f"{line.electrode} [V]" for line in rig.lines]
    write_csv(folder / _ELECTRODES, [_TIME, *electrodes], [time, electrode_voltages(rig, volts)])
    progress("Writing the files", 0.8)
    part = np.repeat(np.arange(len(playlist.parts), dtype=np.int32) + 1, list(map(len, playlist.parts)))
    write_csv(folder / _CODES, ["part", *map(str, rig.channels)], [part, np.concatenate(playlist.parts)])
    curvature = record.design_curvature
    columns = [record.design_time, as_entries(curvature), *principal_axes(curvature)]
    write_csv(folder / _DESIGN, _DESIGN_HEADER, columns)
    write_program(record, playlist, folder / PROGRAM)
    if len(volts) <= _MOST_NAMED_ROWS:
        write_named_moves(record.experiment, playlist, _named_parts(playlist), folder)
    with atomic_write(folder / _SUMMARY) as stream:
        stream.write(json.dumps(record.summary, indent=2, allow_nan=False) + "\n")


def _named_parts(playlist: Playlist) -> list[NamedMove]:
    names = [f"part {number}" for number in range(1, len(playlist.parts) + 1)]
    layouts = ["start", *(f"after {name}" for name in names[:-1]), "start" if playlist.repeats else "end"]
    return list(map(NamedMove, names, layouts, layouts[1:], playlist.parts))
