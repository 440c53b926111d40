"""`trapwave library` and `shim`: moves that play in any order, and the day's compensation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from waveforms.cli.calibration import Text, option
from waveforms.cli.console import JsonOption, print_json, progress_bar, reporting_errors, warn
from waveforms.cli.run import ExperimentArgument, NoReportOption, OutOption, print_summary, warn_of
from waveforms.errors import InputError

if TYPE_CHECKING:
    from waveforms.studies.library import Library

Order = Annotated[
    Text, option("A,B,wait,...", "Also play these layouts in turn on the simulators, and export that.")
]

_SEQUENCE = "sequence"


def library(
    experiment: ExperimentArgument,
    out: OutOption = Path("library"),
    sequence: Order = None,
    workers: Annotated[int, typer.Option(min=1, max=256, help="How many moves to build at once.")] = 1,
    as_json: JsonOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Build each of an experiment's moves both ways. Those that --out has already are kept."""
    with reporting_errors(as_json):
        from waveforms.files.inputs.experiment_file import load_experiment
        from waveforms.files.text.writing import require_writable

        loaded = load_experiment(experiment, to_build=False, to_hold=True)
        require_writable(out)
        from waveforms.studies.library_building import build_library

        with progress_bar() as progress, _executor(workers) as executor:
            built = build_library(loaded, reuse=_earlier(out), executor=executor, progress=progress)
        _finish(built, out, sequence, as_json, not no_report)


def shim(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="A library's folder, or a program.npz.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the shimmed files go.")],
    field: Annotated[
        list[str] | None,
        option("EX,EY,EZ[@X]", "The stray field in V/m that has appeared, as in 0,40,-30 or 0,40,-30@140um."),
    ] = None,
    bias: Annotated[
        Text, option("FIELD", "The axial field at each split's softest point, as in 2V/m.")
    ] = None,
    sequence: Order = None,
    as_json: JsonOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Cancel a new stray field, or set the splits' bias, without building again."""
    with reporting_errors(as_json):
        from waveforms.files.outputs.exports import PROGRAM
        from waveforms.files.outputs.library_folder import INDEX
        from waveforms.program import load_program
        from waveforms.studies.library import load_library

        fields = [*map(_field, field or ())]
        if out.resolve() == (source.parent if source.is_file() else source).resolve():
            raise InputError(
                f"{out}: this would replace the build, which later shims start from. Choose another --out."
            )
        if (source / INDEX).is_file():
            _finish(load_library(source).shimmed(fields, bias=bias), out, sequence, as_json, not no_report)
            return
        if sequence:
            raise InputError(f"--sequence is for a library, and {source} is none. Leave it out.")
        program = load_program(source / PROGRAM if source.is_dir() else source).shimmed(fields, bias=bias)
        program.export(out, report=False)
    warn_of(program.summary)
    if as_json:
        print_json(program.summary)
    else:
        print_summary(program.summary, ("Wrote", f"{out / 'awg.csv'} and the other exports"))


def _field(text: str) -> dict[str, Any]:
    components, _, position = text.partition("@")
    parts = [part.strip() for part in components.split(";" if ";" in components else ",")]
    return {"field": [part if "V" in part else f"{part} V/m" for part in parts]} | (
        {"position": position} if position else {}
    )


@contextmanager
def _executor(workers: int) -> Iterator[Executor | None]:
    if workers == 1:
        yield None
        return
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        yield pool


def _earlier(out: Path) -> Library | None:
    from waveforms.files.outputs.library_folder import INDEX
    from waveforms.studies.library import load_library

    try:
        return load_library(out) if (out / INDEX).is_file() else None
    except InputError as error:
        if "Upgrade trapwave" in str(error):
            raise
        warn(f"{error} Every move is built afresh.")
        return None


def _finish(built: Library, out: Path, order: str | None, as_json: bool, report: bool) -> None:
    from waveforms.verdict.tolerance_advice import quanta_text, share_text

    built.export(out)
    summary: Mapping[str, Any] = built.summary
    warn_of(summary)
    if not as_json:
        for move in summary["moves"]:
            lost = f", {share_text(move['loss_chance'])} of rigs lose an ion" if move["loss_chance"] else ""
            quanta = (
                "no forecast"
                if move["expected_quanta"] is None
                else f"{quanta_text(move['expected_quanta'])} quanta"
            )
            print(
                f"{move['from']} -> {move['to']}: {move['duration'] * 1e6:.4g} µs, "
                f"{quanta}{lost}{', built' * move['built']}"
            )
        print(f"Wrote the library to {out}.")
    if order:
        program = built.sequence([name.strip() for name in order.split(",")], dry_run=True)
        program.export(out / _SEQUENCE, report=report and "shims" not in program.summary)
        summary = {**summary, "sequence": program.summary}
        if not as_json:
            print_summary(
                program.summary, ("Wrote", f"{out / _SEQUENCE / 'program.npz'}, for `trapwave upload`")
            )
    if as_json:
        print_json(summary)
