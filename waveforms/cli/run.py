"""`trapwave run` and `check`: from an experiment to files."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from waveforms.cli.console import JsonOption, print_json, progress_bar, reporting_errors, warn
from waveforms.errors import InputError, RefusedError
from waveforms.examples import EXAMPLES

if TYPE_CHECKING:
    from waveforms.experiment import Experiment
    from waveforms.files.outputs.record import Record
    from waveforms.program import Program

_LONG_SECONDS = 10
_LARGE_BYTES = 2e8

ExperimentArgument = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment's YAML file.")]
OutOption = Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")]
NoReportOption = Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")]


def run(
    experiment: Annotated[
        Path | None,
        typer.Argument(metavar="[EXPERIMENT]", help="A YAML file.  [default: the built-in example]"),
    ] = None,
    out: OutOption = Path("out"),
    as_json: JsonOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Design, map, check, play on simulated instruments, and export. No real instrument is opened."""
    with reporting_errors(as_json):
        program = rehearse(experiment or EXAMPLES["ring"], out, not no_report)
    if as_json:
        print_json(program.summary)
    else:
        print_summary(program.summary, *export_rows(program, out, not no_report))


def check(
    experiment: ExperimentArgument,
    samples: Annotated[
        Path, typer.Argument(metavar="AWG_CSV", help="Channel voltages, laid out like awg.csv.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Score channel samples from any source against an experiment."""
    with reporting_errors(as_json):
        from waveforms import program

        with progress_bar() as progress:
            summary = program.check(experiment, samples, progress=progress)
        warn_of(summary)
        if not as_json:
            print_summary(summary)
        if summary["status"] != "ok":
            raise RefusedError(f"{samples}: {summary['message']}", summary["reason"], summary)
    if as_json:
        print_json(summary)


def rehearse(experiment: Path, out: Path, report: bool) -> Program:
    """Build, dry-run and export. A refusal leaves only its report."""
    from waveforms.files.inputs.experiment_file import load_experiment
    from waveforms.files.outputs.exports import check_destination

    loaded = load_experiment(experiment)
    check_destination(loaded, out)
    _announce(loaded, out)
    # Imported only now, so that a slip is answered before the numerical libraries load.
    from waveforms.program import build

    try:
        with progress_bar() as progress:
            program = build(loaded, dry_run=True, progress=progress)
            program.export(out, report=report, progress=progress)
    except RefusedError as refusal:
        warn_of(refusal.details)
        if report and refusal.record:
            refusal.args = (f"{refusal}\n{_explain(refusal.record, out)}",)
        raise
    warn_of(program.summary)
    return program


def _announce(experiment: Experiment, out: Path) -> None:
    from waveforms.files.inputs.workload import estimate_workload
    from waveforms.files.text.wording import time_span, with_prefix

    work = estimate_workload(experiment)
    if work.seconds > _LONG_SECONDS or work.disk > _LARGE_BYTES:
        print(
            f"Estimate: about {time_span(work.seconds)}, and {with_prefix(work.disk, 'B')} of disk in {out}, "
            f"for {work.samples:,.0f} samples.",
            file=sys.stderr,
            flush=True,
        )


def export_rows(program: Program, out: Path, report: bool) -> list[tuple[str, str]]:
    from hardware.drivers import get_model
    from hardware.drivers.validation import units_in_use

    units = [
        f"{unit.name} ({'simulated ' * get_model(unit.model).has_driver}{unit.model})"
        for unit in units_in_use(program.rig)
    ]
    written = f"{out / 'awg.csv'} and the other exports" + f"; see {out / 'report.html'}" * report
    return [("Dry run", f"played as meant by {', '.join(units)}"), ("Wrote", written)]


def print_summary(summary: Mapping[str, Any], *more: tuple[str, str]) -> None:
    from waveforms.verdict.summary_text import summary_rows

    for label, text in (*summary_rows(summary), *more):
        print(f"{label:<13}{text}")


def warn_of(summary: Mapping[str, Any]) -> None:
    for warning in summary.get("warnings", ()):
        warn(warning)


def _explain(record: Record, out: Path) -> str:
    """Write the report of a refusal, beside any earlier output and not over it."""
    from waveforms.files.outputs.exports import REFUSED_REPORT, REPORT, WAVEFORM
    from waveforms.report.page import write_report

    path = out / (REFUSED_REPORT if (out / WAVEFORM).exists() else REPORT)
    try:
        write_report(record, path)
    except InputError as error:
        return f"There is no report: {error}"
    return f"No waveform was written. {path} shows more."
