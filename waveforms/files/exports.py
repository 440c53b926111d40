"""The files that a run leaves."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from hardware.playlist import Playlist
from hardware.response import electrode_voltages
from waveforms.arrays import as_entries
from waveforms.design import principal_axes
from waveforms.files.csv_writer import write_csv
from waveforms.files.saved_program import write_program
from waveforms.files.writing import atomic_write
from waveforms.progress import Progress
from waveforms.record import Record

REPORT = "report.html"
REFUSED_REPORT = "refused-report.html"
WAVEFORM = "awg.csv"

_TIME = "time [s]"
_CURVATURE = "[rad^2/s^2]"
_DESIGN_HEADER = [
    _TIME,
    *(f"{name} {_CURVATURE}" for name in ("M11", "M12", "M22")),
    "angle [rad]",
    *(f"{name} {_CURVATURE}" for name in ("eigenvalue1", "eigenvalue2")),
]


def write_exports(record: Record, playlist: Playlist, folder: Path, progress: Progress) -> None:
    rig, time, volts = record.rig, record.time, record.volts
    progress("Writing the files", 0.0)
    write_csv(folder / WAVEFORM, [_TIME, *(f"{channel} [V]" for channel in rig.channels)], [time, volts])
    progress("Writing the files", 0.35)
    electrodes = [f"{line.electrode} [V]" for line in rig.lines]
    write_csv(folder / "electrodes.csv", [_TIME, *electrodes], [time, electrode_voltages(rig, volts)])
    progress("Writing the files", 0.8)
    part = np.repeat(np.arange(len(playlist.parts), dtype=np.int32) + 1, list(map(len, playlist.parts)))
    write_csv(folder / "codes.csv", ["part", *map(str, rig.channels)], [part, np.concatenate(playlist.parts)])
    curvature = record.design_curvature
    columns = [record.design_time, as_entries(curvature), *principal_axes(curvature)]
    write_csv(folder / "design.csv", _DESIGN_HEADER, columns)
    write_program(record, playlist, folder / "program.npz")
    with atomic_write(folder / "summary.json") as stream:
        stream.write(json.dumps(record.summary, indent=2, allow_nan=False) + "\n")
