"""The front door: `build` and `check`, and the `Program` that has passed every check."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hardware.connection import connect as connect
from hardware.errors import InstrumentError as InstrumentError
from hardware.playlist import Playlist
from waveforms import pipeline
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.awg_csv import read_samples
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.outputs.exports import REFUSED_REPORT, REPORT, check_destination, write_exports
from waveforms.files.outputs.named_moves import NAMED_FILES
from waveforms.files.outputs.record import Record
from waveforms.files.outputs.saved_program import read_program, write_program
from waveforms.files.text.documents import Source
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.writing import staged_directory
from waveforms.progress import Progress, silent
from waveforms.shimming import Meeting, Shimmer
from waveforms.verdict.summary import Summary
from waveforms.verdict.summary_text import forecast_sentence

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def build(
    experiment: Source | Experiment,
    changes: Mapping[str, Any] | None = None,
    *,
    dry_run: bool = False,
    progress: Progress = silent,
) -> Program:
    """Design, map, refine and check an experiment: a YAML file, or a mapping with the same content.

    `changes` gives new values by dotted key. With `dry_run`, simulated instruments play the program, and what
    they put out is what is scored. Raises `InputError` for bad input, and `RefusedError` if a check fails.
    """
    with _plottable_refusals():
        summary = pipeline.build(load_experiment(experiment, changes), dry_run, progress)
    return Program.of(summary)


def check(
    experiment: Source,
    samples: PathLike | ArrayLike,
    changes: Mapping[str, Any] | None = None,
    *,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Score channel voltages against an experiment: a file like awg.csv, or an array (samples, channels).

    Returns the summary. Its `status` is "ok", or "refused" with a `reason` and a `message`. Raises
    `RefusedError` only if there is nothing to score, as when an end trap does not hold the ion.
    """
    loaded = load_experiment(experiment, changes)
    volts, warnings = read_samples(samples, loaded.rig)
    with _plottable_refusals():
        return pipeline.check(replace(loaded, warnings=(*loaded.warnings, *warnings)), volts, progress)


@contextmanager
def _plottable_refusals() -> Iterator[None]:
    try:
        yield
    except RefusedError as refusal:
        refusal.record = refusal.record and PlottableRecord(**vars(refusal.record))
        raise


class PlottableRecord(Record):
    """What a build has made, accepted or not, with its plots."""

    def plot(self, name: str = "overview") -> Figure:
        """One plot, as a Matplotlib figure.

        The names are "overview", "causes", "paths", "positions", "modes", "wells", "route", "loss",
        "ellipse", "eigenvalues", "channels", "electrodes", "slew", "excitation", "errors" and "tolerances".
        """
        from waveforms.report.plots import plot_record

        return plot_record(self, name)

    def _repr_html_(self) -> str:
        from waveforms.report.page import notebook_html

        return notebook_html(self)


@dataclass(frozen=True, eq=False, repr=False)
class Program(PlottableRecord):
    """Made by `build` or `load_program`. `playlist` holds the DAC codes, and `summary` the figures."""

    playlist: Playlist = field(kw_only=True)

    @classmethod
    def of(cls, summary: Summary) -> Program:
        """From what the pipeline has made and accepted."""
        assert summary.program and not summary.refusal
        return cls(**vars(summary.record()), playlist=summary.program.playlist)

    def export(self, folder: PathLike, *, report: bool = True, progress: Progress = silent) -> None:
        """Write the CSV files, summary.json, program.npz and report.html. All of them appear, or none."""
        check_destination(self.experiment, folder)
        with staged_directory(folder, stale=[REPORT, REFUSED_REPORT, *NAMED_FILES]) as staged:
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
        """Build again with new values, as in `rebuild(duration="3 us")`, or by dotted key in `changes`.

        A tuning is not part of the experiment, so it is dropped, with a warning. Shims are added again.
        """
        program = build(self.experiment, {**(changes or {}), **keys}, progress=progress)
        if "shims" in self.summary:
            return program.shimmed_to_meet(
                Meeting(), self.summary["shims"].get("fields"), self.summary["shims"].get("bias")
            )
        if not (self.is_tuned or any(entry.get("tuned") for entry in self.summary.get("triggers", ()))):
            return program
        dropped = "this was built afresh, without the tuning of the program that it came from. Tune it again."
        warnings.warn(dropped, stacklevel=2)
        return replace(
            program, summary={**program.summary, "warnings": [*program.summary["warnings"], dropped]}
        )

    @property
    def shims(self) -> Mapping[str, Array]:
        """By "Ex", "Ey", "Ez" and "bias": the volts (samples, channels) that add 1 V/m at the ions."""
        return self._shimmer.patterns

    def shimmed(
        self, fields: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (), *, bias: Any = None
    ) -> Program:
        """The same program, for a stray field that has appeared since the build, or with another `bias`.

        Each of the `fields` has a `position` and the three components of the `field` there. It is linear
        between them and constant beyond. Raises `RefusedError` if a limit or the confinement would fail.
        """
        return self.shimmed_to_meet(Meeting(), fields, bias, needs_split=True)

    def shimmed_to_meet(self, meeting: Meeting, fields: Any, bias: Any, needs_split: bool = False) -> Program:
        """As `shimmed`, but with the same codes in each static trap as all others that share `meeting`."""
        record, playlist = self._shimmer.shimmed(fields or [], bias, meeting, needs_split)
        return Program(**vars(record), playlist=playlist)

    @cached_property
    def _shimmer(self) -> Shimmer:
        return Shimmer(
            Record(self.experiment, self.summary, self.design_time, self.design_curvature, self.parts),
            self.playlist,
        )

    @property
    def is_tuned(self) -> bool:
        """Whether it is a `Tuner`'s probe or best waveform."""
        return "tuning" in self.summary

    def __repr__(self) -> str:
        return (
            f"<Program: {sum(map(len, self.parts))} samples on {len(self.rig.channels)} channels, "
            f"total error {self.summary['total_error']:.1e}, "
            f"{forecast_sentence(self.summary)}>"
        )


def load_program(path: PathLike) -> Program:
    """A program that `Program.save` or `export` wrote, with exactly its codes. Nothing is computed again."""
    record, playlist = read_program(path)
    return Program(**vars(record), playlist=playlist)
