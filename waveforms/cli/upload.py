"""`trapwave upload`: a run or a saved program, and then the rig's own instruments."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from waveforms.cli.console import JsonOption, print_json, reporting_errors, warn
from waveforms.cli.run import (
    NoReportOption,
    OutOption,
    export_rows,
    print_summary,
    rehearse,
)
from waveforms.errors import InputError, RefusedError

if TYPE_CHECKING:
    from waveforms.program import Program


def _seconds(text: str | float) -> float:
    from waveforms.files.text.quantities import parse_quantity

    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = parse_quantity(text, "time")
        except InputError as error:
            raise typer.BadParameter(str(error)) from None
    if not 0 < seconds <= 3600:
        raise typer.BadParameter(f"give a time above 0 s and up to an hour, not {text}.")
    return seconds


VisaOption = Annotated[str, typer.Option(metavar="NAME", help="For PyVISA, such as @py.")]
TimeoutOption = Annotated[
    float,
    typer.Option(
        parser=_seconds, metavar="TIME", help="How long a reply may take: seconds, or as in '1 min'."
    ),
]


def upload(
    context: typer.Context,
    experiment: Annotated[
        Path, typer.Argument(metavar="EXPERIMENT", help="The experiment's YAML file, or a saved program.npz.")
    ],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before disturbing the outputs.")] = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Rewind a program that is already loaded.")
    ] = False,
    visa_library: VisaOption = "",
    timeout: TimeoutOption = 5.0,
    out: OutOption = Path("out"),
    as_json: JsonOption = False,
    no_report: NoReportOption = False,
    rig: Annotated[
        Path | None, typer.Option(metavar="YAML", help="Today's addresses, for a saved program.")
    ] = None,
) -> None:
    """As run, and then load, verify and arm the rig's own instruments. A saved program keeps its codes."""
    talk = sys.stderr if as_json else sys.stdout
    with reporting_errors(as_json):
        import hardware
        from waveforms.files.inputs.experiment_file import check_uploadable

        if saved := _saved_program(experiment):
            program = _prepared(saved, rig)
            # A saved program is exported only on request, since `out` may be where it came from.
            source = context.get_parameter_source("out")
            if exported := source is not None and source.name != "DEFAULT":
                program.export(out, report=not no_report)
        elif rig:
            raise InputError(f"--rig is for a saved program. Name the rig in {experiment} instead.")
        else:
            check_uploadable(experiment)
            program, exported = rehearse(experiment, out, not no_report), True
        if not as_json:
            print_summary(program.summary, *export_rows(program, out, not no_report)[: 1 + exported])
        with hardware.connect(program.rig, visa_library=visa_library, timeout=timeout) as session:
            plan = session.plan(program, restart=restart)
            print(f"\n{plan}", file=talk, flush=True)
            if plan.changes_outputs and not yes and not agreed(program.summary["warnings"]):
                raise RefusedError(
                    "nothing was loaded. Answer y, or pass --yes.", "declined", program.summary
                )
            loaded = session.load(program, restart=restart).changes_outputs
            session.arm()
    print("Verified and armed." if loaded else "Left as it was, and armed.", file=talk)
    if as_json:
        print_json({**program.summary, "loaded": loaded})


def _saved_program(path: Path) -> Path | None:
    """The file itself, or the one in a folder of exports."""
    if path.suffix.lower() in (".yaml", ".yml"):
        return None
    from waveforms.files.outputs.exports import PROGRAM
    from waveforms.files.outputs.saved_program import is_saved_program

    if (path / PROGRAM).is_file():
        return path / PROGRAM
    return path if is_saved_program(path) else None


def _prepared(path: Path, rig: Path | None) -> Program:
    """Loaded, and played on the simulators, with a warning for each part beyond the `expected_limit`."""
    from hardware.connection import real_addresses
    from hardware.errors import RigError
    from hardware.rehearsal import dry_run
    from waveforms.program import load_program
    from waveforms.studies.differences import on_rig
    from waveforms.studies.part_forecasts import parts_beyond_limit

    program = on_rig(load_program(path), str(rig.absolute())) if rig else load_program(path)
    try:
        real_addresses(program.rig, {})
    except RigError as error:
        remedy = "" if rig else " This is the rig that was saved with it; name today's with --rig."
        raise InputError(f"{rig or path}: {error}{remedy}") from None
    dry_run(program.rig, program.playlist)
    notes = [*program.summary["warnings"], *parts_beyond_limit(program)]
    for note in notes:
        warn(note)
    return replace(program, summary={**program.summary, "warnings": notes})


def agreed(warnings: Sequence[str] = ()) -> bool:
    """No answer is no."""
    return answer("".join(f"Warning: {warning}\n" for warning in warnings) + "Go on? [y/N] ").lower() in (
        "y",
        "yes",
    )


def answer(question: str) -> str:
    print(question, end="", file=sys.stderr, flush=True)
    typed = sys.stdin.readline() if sys.stdin else ""
    if not (typed and sys.stdin.isatty()):
        print(file=sys.stderr)  # no terminal has echoed the end of the line
    return typed.strip()
