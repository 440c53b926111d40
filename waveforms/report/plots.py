"""The plots of a record, by name."""

from __future__ import annotations

from collections.abc import Callable

from waveforms.errors import InputError
from waveforms.files.outputs.record import Record
from waveforms.report import error_plots, ion_plots, route_plots, trap_plots, voltage_plots, well_plots
from waveforms.report.figure import ShownFigure
from waveforms.report.traces import Traces

PLOTS: dict[str, Callable[[Traces], ShownFigure | None]] = {
    "overview": trap_plots.overview,
    "causes": error_plots.causes,
    "paths": ion_plots.paths,
    "positions": ion_plots.positions,
    "modes": ion_plots.modes,
    "wells": well_plots.wells,
    "route": route_plots.route,
    "loss": ion_plots.loss,
    "ellipse": trap_plots.ellipse,
    "eigenvalues": trap_plots.eigenvalues,
    "channels": voltage_plots.channels,
    "electrodes": voltage_plots.electrodes,
    "slew": voltage_plots.slew,
    "excitation": error_plots.excitation,
    "errors": error_plots.errors,
    "tolerances": error_plots.tolerances,
}
"""Each gives None if the record has nothing for it to show."""
_ONLY_FOR = {
    "wells": "ions that are shuttled, and kept",
    "route": "ions that pass a junction, and are kept",
    "loss": "a waveform that loses an ion on the way",
}


def plot_record(record: Record, name: str) -> ShownFigure:
    if not isinstance(name, str) or name not in PLOTS:
        raise InputError(f"There is no plot {name!r}. Choose from {', '.join(PLOTS)}.")
    if figure := PLOTS[name](Traces(record)):
        return figure
    raise InputError(f"The plot {name!r} would be empty: {_why_empty(record, name)}.")


def _why_empty(record: Record, name: str) -> str:
    summary = record.summary
    if name == "slew" and all(line.slew == float("inf") for line in record.rig.lines):
        return "no line has a `slew` limit"
    if name == "causes" and "expected_causes" in summary:
        return "all `tolerances` are zero"
    if name == "tolerances" and "tolerance_budget" in summary:
        return "the `tolerances` of the lines and of the RF are zero"
    if name in _ONLY_FOR:
        return f"it is only for {_ONLY_FOR[name]}"
    if name in ("paths", "positions", "modes", "excitation") and record.parts:
        return "the waveform does not hold the ions"
    if summary["status"] == "ok":
        return "the program has no forecast. Build it again"
    return "the build was refused before it had anything to show"
