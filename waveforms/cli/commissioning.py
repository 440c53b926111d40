"""`trapwave calibration plan`, `fit` and `rehearse`: making the model match the chip."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from waveforms.cli.calibration import Source, Text, finish, option, picture_format
from waveforms.cli.console import JsonOption, print_json, reporting_errors
from waveforms.cli.run import ExperimentArgument, OutOption
from waveforms.errors import InputError

Count = Annotated[int, typer.Option(metavar="N", help="How many traps to measure.")]


def plan(
    experiment: ExperimentArgument,
    out: Annotated[Path, typer.Option(metavar="CSV", help="The table to write, and then to fill in.")],
    count: Count = 20,
    as_json: JsonOption = False,
) -> None:
    """Choose the static traps that teach most about an experiment's layouts and ways."""
    with reporting_errors(as_json):
        from waveforms.files.inputs.experiment_file import load_experiment

        loaded = load_experiment(experiment, to_build=False, to_hold=True)
        if out.is_file() and out.stat().st_size:
            raise InputError(
                f"{out} exists already, and may hold readings. Choose another name, or delete it."
            )
        from waveforms.studies.commissioning.survey_plan import plan_survey

        planned = plan_survey(loaded, count)
        planned.export(out)
    if as_json:
        print_json({"status": "done", **planned.figures, "out": str(out)})
    else:
        print(
            *planned.remarks,
            f"Wrote {out}. Fill in what you measure, and give it to `trapwave calibration fit`.",
            sep="\n",
        )


def fit(
    calibration: Source,
    measurements: Annotated[
        list[Path],
        typer.Argument(metavar="MEASUREMENTS...", help="Tables of voltages and readings, oldest first."),
    ],
    ion: Annotated[str, option("NAME", "The ion that was measured, such as 40Ca+.")],
    out: Annotated[Path | None, option("YAML", "Where to write the updated calibration.")] = None,
    vary: Annotated[
        Text, option("GROUPS", "Which of rf, scales, shapes and stray to fit. Default: all.")
    ] = None,
    plane: Annotated[str, typer.Option(metavar="A,B", help="The plane of the measured angles.")] = "x,y",
    scale_prior: Annotated[
        str, typer.Option(metavar="FRACTION", help="How far the electrodes' scale may be off.")
    ] = "10%",
    camera: Annotated[
        str,
        typer.Option(
            metavar="KIND", help="Its origin and scale: known, unknown, or auto to let the data say."
        ),
    ] = "auto",
    plot: Annotated[Path | None, option("PNG", "Where to draw the misses. Default: beside --out.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Update a calibration from frequencies, places and fields that were measured at known voltages."""
    from waveforms.studies.commissioning.fitting import draw_misses, fit_files

    with reporting_errors(as_json):
        plot = plot or (out and out.with_name(f"{out.stem}-fit.png"))
        kind = picture_format(plot) if plot else ""
        findings, found = fit_files(
            calibration, measurements, ion=ion, vary=vary, plane=plane, scale_prior=scale_prior, camera=camera
        )
        if found and plot:
            draw_misses(found, plot, kind)
            remarks = (*findings.remarks, f"{plot.name} shows the misses along the axis.")
            findings = replace(findings, remarks=remarks, figures={**findings.figures, "plot": str(plot)})
        finish(findings, "fit", [calibration, *measurements], out, as_json)


def rehearse(
    experiment: ExperimentArgument,
    out: OutOption = Path("rehearsal"),
    count: Count = 20,
    rounds: Annotated[int, typer.Option(min=1, max=10, help="How often to plan, measure and fit.")] = 2,
    seed: Annotated[int, typer.Option(min=0, help="Which chip to simulate.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Plan, measure, fit, build and tune, on a simulated chip that differs from its drawing."""
    with reporting_errors(as_json):
        from waveforms.studies.commissioning.rehearsal import rehearsal

        stages = []
        for stage in rehearsal(experiment, out, count, rounds, seed):
            stages.append(stage)
            if not as_json:
                print(f"{stage['measurements']:>3} measurements: {stage['message']}", flush=True)
    if as_json:
        print_json({"status": "done", "stages": stages})
