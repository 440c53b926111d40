"""`trapwave calibration`: make, improve and inspect a calibration file."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from waveforms.cli.console import JsonOption, print_json, reporting_errors, warn
from waveforms.errors import InputError

if TYPE_CHECKING:
    from calibrations.geometry import Electrode
    from waveforms.files.lab.findings import Findings

app = typer.Typer(
    help="Make, improve and inspect a calibration file.", no_args_is_help=True, rich_markup_mode=None
)

Out = Annotated[Path, typer.Option(metavar="YAML", help="The calibration file to write.")]
Source = Annotated[Path, typer.Argument(metavar="CALIBRATION", help="A calibration file.")]
EachPolygon = Annotated[
    bool, typer.Option("--each-polygon", help="GDS: polygons that touch are separate electrodes.")
]
Text = str | None


def option(metavar: str, explanation: str) -> Any:
    return typer.Option(metavar=metavar, help=explanation, show_default=False)


@app.command("import")
def import_(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A table, grids, outlines, or a calibration file.")
    ],
    out: Out,
    convention: Annotated[
        Text, option("NAME", "innsbruck, berkeley, trapsim, or your own YAML file.")
    ] = None,
    length_unit: Annotated[Text, option("UNIT", "The file's unit of length, such as mm or 50um.")] = None,
    layout: Annotated[
        Text, option("NAME", "multipoles-per-volt (default), volts-per-multipole, control-file or grid.")
    ] = None,
    multipoles: Annotated[
        Text, option("A,B,...", "The multipoles in order, if the file has no header.")
    ] = None,
    position: Annotated[
        Text, option("N", "Control file, line: the position's label, or else its column.")
    ] = None,
    position_unit: Annotated[
        Text, option("UNIT", "Control file, line: keep all positions, whose unit this is.")
    ] = None,
    axis: Annotated[Text, option("X|Y|Z", "Control file: the axis of the positions. Default: z.")] = None,
    missing_are_zero: Annotated[
        bool,
        typer.Option(
            "--missing-are-zero", help="The voltages make none of the multipoles that the file lacks."
        ),
    ] = False,
    columns: Annotated[Text, option("A,B,...", "Grids: the only columns or arrays to read.")] = None,
    index_order: Annotated[Text, option("XYZ", "Grids: the axes of an array's indices, such as yxz.")] = None,
    centre: Annotated[Text, option("X,Y,Z", "Grids: where the ion is, with units.")] = None,
    radius: Annotated[Text, option("LENGTH", "Grids: fit only the points this near the ion.")] = None,
    rf_frequency: Annotated[Text, option("FREQUENCY", "The frequency of the RF drive.")] = None,
    rf_amplitude: Annotated[Text, option("VOLTS", "Its amplitude, zero to peak.")] = None,
    rf_electrode: Annotated[Text, option("NAME", "The row or the grid that is the RF electrode.")] = None,
    rf_unit: Annotated[Text, option("UNIT", "That grid's unit, such as V/m, V/50um or eV.")] = None,
    rf_reference: Annotated[
        Text,
        option(
            "VOLTS,FREQUENCY,MASS", "What a pseudopotential was computed for. For a field, the volts alone."
        ),
    ] = None,
    rf_curvature: Annotated[
        Text, option("XX,YY,ZZ", "The RF curvature per volt, in the length unit.")
    ] = None,
    rf_q: Annotated[Text, option("QX,QY,QZ", "The Mathieu q values, with signs.")] = None,
    rf_secular: Annotated[Text, option("FX,FY,FZ", "Scale the RF to these measured frequencies.")] = None,
    ion: Annotated[Text, option("NAME", "The ion for --rf-q, --rf-secular and the figures.")] = None,
    valid_radius: Annotated[Text, option("LENGTH", "How far from the RF null the calibration holds.")] = None,
    each_polygon: EachPolygon = False,
    as_json: JsonOption = False,
) -> None:
    """Turn a lab's table, grids or derivatives into a calibration file, or add the RF drive to one."""
    from waveforms.files.lab.importing import TableOptions, import_calibration
    from waveforms.files.lab.rf_options import RfOptions

    table = TableOptions(
        length_unit,
        convention,
        layout,
        multipoles,
        position,
        centre,
        radius,
        position_unit,
        axis,
        columns,
        index_order,
        rf_unit,
        rf_reference,
        each_polygon or None,
    )
    rf = RfOptions(rf_frequency, rf_amplitude, rf_electrode, rf_curvature, rf_q, rf_secular, ion)
    with reporting_errors(as_json):
        imported = import_calibration(files, table, rf, valid_radius, missing_are_zero=missing_are_zero)
        finish(imported, "import", [*files, *([Path(convention)] if convention else [])], out, as_json)


@app.command()
def geometry(
    file: Annotated[
        Path, typer.Argument(metavar="GEOMETRY", help="The electrodes' outlines, in YAML, JSON or GDS.")
    ],
    out: Annotated[Path | None, option("YAML", "The calibration file to write.")] = None,
    length_unit: Annotated[Text, option("UNIT", "JSON: the unit of length, such as um.")] = None,
    rf_electrode: Annotated[Text, option("A,B,...", "JSON, GDS: the outlines that carry the RF.")] = None,
    rf_frequency: Annotated[Text, option("FREQUENCY", "JSON, GDS: the frequency of the RF drive.")] = None,
    rf_amplitude: Annotated[Text, option("VOLTS", "JSON, GDS: its amplitude, zero to peak.")] = None,
    near: Annotated[Text, option("X,Y", "JSON, GDS: a point under the ion, with units.")] = None,
    gap: Annotated[Text, option("LENGTH", "JSON, GDS: the widest gap to split, or 0 for none.")] = None,
    layer: Annotated[Text, option("N,N,...", "GDS: the layers of the electrodes.")] = None,
    cell: Annotated[Text, option("NAME", "GDS: the cell of the chip.")] = None,
    each_polygon: EachPolygon = False,
    ion: Annotated[
        Text, option("NAME", "The ion to give q and the radial frequency for. Default: 40Ca+.")
    ] = None,
    plot: Annotated[
        Path | None, option("PNG", "Draw the electrodes as read, with their names. Also PDF or SVG.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Compute the calibration of a surface trap from the outlines of its electrodes."""
    from waveforms.files.lab.outline_import import OutlineOptions, import_outlines, read_electrodes
    from waveforms.files.lab.rf_figures import with_figures

    options = OutlineOptions(
        length_unit, rf_electrode, rf_frequency, rf_amplitude, near, gap, layer, cell, each_polygon or None
    )
    with reporting_errors(as_json):
        if plot:
            # Drawn first, since the picture helps most where the rest then fails.
            electrodes, warnings = read_electrodes(file, options)
            _draw(plot, electrodes)
        if out:
            findings = with_figures(import_outlines(file, options), ion)
            finish(findings, "geometry", [file], out, as_json)
        elif not plot:
            raise InputError("Give --out for the calibration, --plot for a picture, or both.")
        else:
            for warning in warnings:
                warn(warning)
            if as_json:
                print_json({"status": "done", "electrodes": [*electrodes], "warnings": warnings, "out": None})


def picture_format(path: Path) -> str:
    if (kind := path.suffix.casefold()[1:]) not in ("png", "pdf", "svg"):
        raise InputError(f"--plot: {path} is no picture's name. End it in .png, .pdf or .svg.")
    return kind


def _draw(path: Path, electrodes: Mapping[str, Electrode]) -> None:
    from waveforms.files.text.writing import atomic_write
    from waveforms.report.electrode_plot import plot_electrodes

    kind = picture_format(path)
    with atomic_write(path, binary=True) as stream:
        plot_electrodes(electrodes).savefig(stream, format=kind)
    print(f"Drew the electrodes in {path}.", file=sys.stderr)


@app.command()
def show(
    calibration: Source,
    ion: Annotated[Text, option("NAME", "The ion. Default: that of the RF's q values, or 40Ca+.")] = None,
    volts: Annotated[
        Text, option("VOLTS", "Find the wells that are made by e1=2V,e9=-1V or by each row of a table.")
    ] = None,
    routes: Annotated[
        bool, typer.Option("--routes", help="Find the chip's channels, junctions and bends.")
    ] = False,
    plot: Annotated[Path | None, option("PICTURE", "Draw them over the RF's pseudopotential.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what a calibration's electrodes can do, and the wells that given voltages make."""
    from waveforms.studies.calibration_overview import overview

    with reporting_errors(as_json):
        kind = picture_format(plot) if plot else None
        found = overview(calibration, ion=ion, volts=volts, routes=routes or bool(plot))
        if plot:
            from waveforms.files.lab.checks import ion_option
            from waveforms.files.text.writing import atomic_write
            from waveforms.report.route_plots import plot_channels

            figure = plot_channels(
                found.calibration, ion_option(found.figures["ion"]), found.figures["routes"]
            )
            with atomic_write(plot, binary=True) as stream:
                figure.savefig(stream, format=kind)
        finish(found, "show", [calibration], None, as_json)


def finish(result: Findings, command: str, inputs: Sequence[Path], out: Path | None, as_json: bool) -> None:
    from calibrations.diagnostics import calibration_warnings
    from waveforms.files.lab.saving import save_findings

    calibration = result.calibration
    warnings = [*result.warnings, *calibration_warnings(calibration)]
    if calibration.unknown:
        warnings.append(
            f"the term {', '.join(calibration.unknown)} is unknown, and a run needs all eight. If these "
            "voltages make none of it, import it with --missing-are-zero."
        )
    if calibration.rf is None:
        warnings.append("there is no RF drive yet. Add it with the --rf options of `calibration import`.")
    written = [] if out is None else save_findings(result, out, inputs, f"trapwave calibration {command}")
    for warning in warnings:
        warn(warning)
    if as_json:
        common = {"electrodes": calibration.electrodes, "unknown": calibration.unknown, "warnings": warnings}
        print_json({"status": "done", **result.figures, **common, "out": out and str(out)})
    else:
        print(*result.remarks, *written, sep="\n")
