"""How a fit of a whole trap misses its readings, along the axis."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from calibrations.commissioning.chip_fit import ChipFit, Survey
from waveforms.report.colours import BLUE, GREY, RED
from waveforms.report.figure import ShownFigure


def plot_survey(survey: Survey, fit: ChipFit, units: Mapping[str, tuple[float, str]]) -> Figure:
    """A row for each column that was measured. `units` has the scale and the name for each quantity."""
    shown = [index for index, values in enumerate(survey.data.values.T) if np.isfinite(values).any()]
    figure = ShownFigure(figsize=(10, 1 + 1.5 * len(shown)), layout="constrained")
    panels, places = (
        figure.subplots(len(shown), 2, sharex=True, squeeze=False),
        1e6 * fit.places[:, survey.axis],
    )
    for (before, after), index in zip(panels, shown, strict=True):
        column, used = survey.data.columns[index], fit.used[:, index]
        (scale, unit), aside = units[column.quantity], np.isfinite(survey.data.values[:, index]) & ~used
        before.plot(places[used], scale * fit.before[used, index], "o", color=GREY, markersize=4)
        misses, spreads = (scale * table[used, index] for table in (fit.left_out, fit.expected))
        after.errorbar(places[used], misses, spreads, fmt="o", color=BLUE, markersize=4)
        for place in places[aside]:
            after.axvline(place, color=RED, linestyle=":")
        before.set_ylabel(f"{column.name} [{unit}]")
        for panel in (before, after):
            panel.axhline(0, color=GREY, linewidth=0.6)
    panels[0, 0].set_title("Measured less the model, before the fit", fontsize=10)
    panels[0, 1].set_title("Measured less a fit without that row. Red: set aside", fontsize=10)
    for panel in panels[-1]:
        panel.set_xlabel(f"{'xyz'[survey.axis]} [µm]")
    return figure
