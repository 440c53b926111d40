"""A waveform that has passed every check, ready to export or to load onto the generators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hardware.playlist import Playlist
from waveforms.files.exports import REFUSED_REPORT, REPORT, check_destination, write_exports
from waveforms.files.saved_program import read_program, write_program
from waveforms.files.text import PathLike
from waveforms.files.writing import staged_directory
from waveforms.progress import Progress, silent
from waveforms.record import Record


@dataclass(frozen=True, eq=False, repr=False)
class Program(Record):
    """Made by `build` or `load_program`. `playlist` holds the DAC codes, and `summary` the figures."""

    playlist: Playlist = field(kw_only=True)

    def export(self, folder: PathLike, *, report: bool = True, progress: Progress = silent) -> None:
        """Write the CSV files, summary.json, program.npz and report.html. All of them appear, or none."""
        check_destination(self.experiment, folder)
        with staged_directory(folder, stale=[REPORT, REFUSED_REPORT]) as staged:
            write_exports(self, self.playlist, staged, progress)
            if report:
                from waveforms.report.page import write_report

                progress("Drawing the report", 0.0)
                write_report(self, staged / REPORT)

    def save(self, path: PathLike) -> None:
        """Write one file that `load_program` reads, with the experiment, the codes and the figures."""
        write_program(self, self.playlist, path)

    def rebuild(
        self, changes: Mapping[str, Any] | None = None, /, *, progress: Progress = silent, **keys: Any
    ) -> Program:
        """Build again with new values, as in `rebuild(duration="3 us")`, or by dotted key in `changes`."""
        from waveforms.pipeline import build

        return build(self.experiment, {**(changes or {}), **keys}, progress=progress)

    def __repr__(self) -> str:
        return (
            f"<Program: {sum(map(len, self.parts))} samples on {len(self.rig.channels)} channels, "
            f"total error {self.summary['total_error']:.1e}, "
            f"tolerance budget {self.summary['tolerance_quanta']:.1e} quanta>"
        )


def load_program(path: PathLike) -> Program:
    """A program that `Program.save` or `export` wrote, exactly as it was. Nothing is computed again."""
    record, playlist = read_program(path)
    return Program(**vars(record), playlist=playlist)
