"""`trapwave tune`: the tuner's rounds, through a folder and a table of readings."""

from __future__ import annotations

import math
import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from waveforms.cli.console import JsonOption, print_json, progress_bar, reporting_errors, warn
from waveforms.cli.run import NoReportOption
from waveforms.errors import InputError
from waveforms.examples import EXAMPLES

if TYPE_CHECKING:
    from waveforms.experiment import Experiment
    from waveforms.studies.tuning.simulated_lab import Stage
    from waveforms.studies.tuning.tuner import Tuner

_READINGS, _JOINED, _PLOT = "readings.csv", "joined", "tuning.png"


def tune(
    experiment: Annotated[
        Path | None,
        typer.Argument(metavar="[EXPERIMENT]", help="A YAML file.  [default: the built-in example]"),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder that keeps the tuning.")] = Path(
        "tuning"
    ),
    readings: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="The quanta read after the probes that were last written."),
    ] = None,
    part: Annotated[
        int | None,
        typer.Option(min=1, help="Which part to tune.  [default: 1, then any beyond expected_limit]"),
    ] = None,
    joined: Annotated[bool, typer.Option("--join", help="Also write the probes as one program.")] = False,
    best: Annotated[
        bool, typer.Option("--best", help="Stop here, and export the best waveform so far.")
    ] = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Rehearse the whole loop on a rig with hidden errors.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Which rig to simulate.")] = 0,
    as_json: JsonOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Tune a waveform from measured quanta: write probes, take their readings, and export the best."""
    with reporting_errors(as_json), warnings.catch_warnings():
        from waveforms.files.inputs.experiment_file import load_experiment
        from waveforms.files.outputs.tuning_state import STATE

        # The tuner's own are printed below, in the command's form.
        warnings.filterwarnings("ignore", r"round \d+: ")
        loaded, begun = (
            load_experiment(experiment or EXAMPLES["ring"]),
            (out / STATE).exists(),
        )
        if simulate and (readings or begun):
            raise InputError(
                f"{out}: a rehearsal makes its own readings, and must not mix with a real tuning. Leave out "
                "--readings, and choose a folder without a tuning (--out)."
            )
        if readings and not begun:
            raise InputError(
                f"{out}: there is no tuning here. Name its folder (--out), or begin without --readings."
            )
        from waveforms.studies.tuning.tuner import Tuner

        with progress_bar() as progress:
            tuner = Tuner(loaded, folder=None if simulate else out, part=part, progress=progress)
        if simulate:
            result = _rehearse(tuner, loaded, seed, out, as_json)
        else:
            with tuner.writing():
                if readings:
                    _tell(tuner, readings)
                finished = best or not tuner.ask()
                result = _finish(tuner, out, not no_report) if finished else _ask(tuner, out, joined)
    if as_json:
        print_json({"status": "ok", **result, "warnings": tuner.warnings})
    else:
        print(result["message"])


def _tell(tuner: Tuner, path: Path) -> None:
    """Says at once that the readings are safe, since the writes that follow may fail."""
    faults = tuner.tell_table(path)
    for fault in faults or ():
        warn(fault)
    if faults is None:
        warn(f"{path}: these readings were saved before. The tuning goes on, unless it is finished.")
    else:
        print(f"Saved the readings in {path}.", file=sys.stderr, flush=True)


def _ask(tuner: Tuner, out: Path, joined: bool) -> dict[str, Any]:
    from waveforms.files.inputs.readings import write_blank_readings
    from waveforms.files.outputs.tuning_folder import round_folder
    from waveforms.studies.joining import join

    probes, number = tuner.ask(), tuner.awaited_round
    assert number
    folder = round_folder(out, number)
    places = [folder / f"probe-{k + 1}" for k in range(len(probes))]
    for probe, place in zip(probes, places, strict=True):
        probe.export(place, report=False)
    # It may be half filled in.
    if not (table := folder / _READINGS).exists():
        write_blank_readings(table, number, len(probes), tuner.frequencies)
    has_parts = len(tuner.base.parts) > 1
    moment = f"its part {tuner.part}" if has_parts else "it"
    lines = [
        f"Round {number}: play each of the {len(probes)} probes in {folder}, and read the quanta after "
        f"{moment}."
    ]
    result = {"finished": False, "round": number, "part": tuner.part, "probes": list(map(str, places))}
    result["readings"] = str(table)
    if joined:
        (program := join(probes)).export(folder / _JOINED, report=False)
        triggers = program.summary["triggers"]
        order = ", ".join(
            "back"
            if trigger["plays"] == "way back"
            else f"probe {trigger['program']}" + f" part {trigger['part']}" * has_parts
            for trigger in triggers
        )
        lines.append(f"{folder / _JOINED} has them in one program, whose triggers play: {order}.")
        result |= {"joined": str(folder / _JOINED), "triggers": triggers}
    lines.append(f"Fill in {table}, and run this again with --readings {table}")
    return result | {"message": "\n".join(lines)}


def _finish(tuner: Tuner, out: Path, report: bool) -> dict[str, Any]:
    from waveforms.files.outputs.tuning_folder import BEST
    from waveforms.verdict.summary_text import forecast_sentence

    program = tuner.best()
    program.export(out / BEST, report=report)
    for warning in program.summary["warnings"]:
        warn(warning)
    readings = program.summary["tuning"]["readings"]
    message = f"After {readings} readings: {forecast_sentence(program.summary)}. Wrote {out / BEST}."
    return {"finished": True, "best": str(out / BEST), "summary": program.summary, "message": message}


def _rehearse(tuner: Tuner, experiment: Experiment, seed: int, out: Path, as_json: bool) -> dict[str, Any]:
    from waveforms.files.text.writing import atomic_write, require_writable
    from waveforms.studies.tuning.simulated_lab import SimulatedLab
    from waveforms.verdict.summary_text import quanta_text

    def report(stage: Stage) -> None:
        if not as_json:
            quanta, forecast = quanta_text(stage.quanta), quanta_text(stage.forecast)
            print(
                f"{stage.readings:>3} readings: {quanta} quanta on the hidden rig, {forecast} forecast"
                + f", in part {stage.part}" * (len(tuner.base.parts) > 1),
                flush=True,
            )

    require_writable(out)
    rehearsal = SimulatedLab(experiment, seed).rehearse(tuner, report)
    for warning in tuner.warnings:
        warn(warning)
    with atomic_write(out / _PLOT, binary=True) as stream:
        rehearsal.plot().savefig(stream, format="png", dpi=120)
    stages = [
        asdict(stage) | {"probes": [None if math.isnan(q) else q for q in stage.probes]}
        for stage in rehearsal.stages
    ]
    message = f"Nothing more can be gained. Wrote {out / _PLOT}."
    return {"finished": True, "stages": stages, "plot": str(out / _PLOT), "message": message}
