"""The fit of a linear trap to survey tables: where each row's ion is, the camera, and whether to trust it."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.stats import theilslopes

from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.chip_fit import ChipFit, ChipFitter, Survey
from calibrations.commissioning.priors import STRAY_KINDS, USUAL
from calibrations.commissioning.readings import Readings, blank
from calibrations.measurements import Measurements
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.measurement_tables import SurveyTable
from waveforms.model.made_wells import MadeWell, find_wells
from waveforms.model.route import Route

Camera = Literal["auto", "known", "unknown"]

KINDS = {
    "rf": ("rf",),
    "scales": ("common", "scales"),
    "shapes": ("edges", "rf_edges", "surroundings"),
    "stray": STRAY_KINDS,
}
"""The kinds of error in each group that can be varied."""

# Above this χ², the camera's origin and scale are not the chip's. It is high because an unknown camera would
# hardly come so near to them by chance, while errors that the fit lacks can.
_CAMERA_DIFFERS = 36.0
# A fit must keep the share `_LEAST_KEPT` of the readings, and predict left-out readings within `_WORST_MISS`
# σ rms.
_LEAST_KEPT, _WORST_MISS = 0.65, 2.0
_FARTHEST_SCALE = 0.6
_SLIPS = {1e3: "1000", 1e6: "a million", 2 * math.pi: "2π", 2e3 * math.pi: "2000π"}


@dataclass(frozen=True, eq=False)
class SurveyFit:
    """The `fit` of the rows of the `tables` that have a reading. `rows` numbers each in its table."""

    tables: Sequence[SurveyTable]
    survey: Survey
    rows: NDArray[np.intp]
    fit: ChipFit
    camera_unknown: bool

    @classmethod
    def of(
        cls,
        route: Route,
        ion: Ion,
        tables: Sequence[SurveyTable],
        groups: Collection[str] = KINDS,
        scale_prior: float = USUAL["common"],
        camera: Camera = "auto",
    ) -> SurveyFit:
        """Fit the calibration of the `route` to the tables."""
        calibration, whole = route.cells.calibration, Measurements.joined([table.data for table in tables])
        read = np.flatnonzero(np.isfinite(whole.values).any(axis=1))
        owners, rows = np.array(
            [(k, row) for k, table in enumerate(tables) for row in range(len(table.near))]
        )[read].T
        data, near = whole.of_rows(read), np.concatenate([table.near for table in tables])[read]
        for column in data.columns:
            if not column.of_a_mode and (column.label == "xyz"[route.axis]) != (column.quantity == "place"):
                raise InputError(
                    f"the column `{column.name}` does not suit a trap along {'xyz'[route.axis]}. Give the "
                    "place along the axis, and the fields across it."
                )
        points = _first_places(route, ion, data, near)
        survey = Survey(data, points, owners, tuple(table.table.digest for table in tables), route.axis)
        kinds = [kind for group in groups for kind in KINDS[group]]
        priors = dict.fromkeys(KINDS["scales"], scale_prior / USUAL["common"])
        guess = None if camera == "known" else _first_camera(calibration, survey)
        fit = ChipFitter(calibration, ion, survey, kinds, priors, guess).fit()
        if guess and camera == "auto" and fit.camera_chi_square < _CAMERA_DIFFERS:
            guess, fit = (
                None,
                ChipFitter(calibration, ion, replace(survey, points=points), kinds, priors).fit(),
            )
        return cls(tables, survey, rows, fit, guess is not None)

    @cached_property
    def aside(self) -> NDArray[np.bool_]:
        """The values that were measured, and not used."""
        return np.isfinite(self.survey.data.values) & ~self.fit.used

    @property
    def chi_square(self) -> float:
        """The χ² for each value, by fits that have not seen its row."""
        return float(np.mean((self.fit.left_out / self.fit.expected)[self.fit.used] ** 2))

    def failure(self) -> str | None:
        """Why the fit does not explain the data, if it does not."""
        fit, measured = self.fit, np.isfinite(self.survey.data.values).sum()
        if fit.used.sum() < _LEAST_KEPT * measured:
            return f"{self.aside.sum()} of the {measured} values contradict the model or each other"
        if not self.chi_square < _WORST_MISS**2:
            return f"it misses unseen rows by {math.sqrt(self.chi_square):.2g} times their uncertainty"
        if not fit.settled or np.isnan(fit.residuals[fit.used]).any():
            return "it does not settle"
        name, (value, _) = max(fit.scales.items(), key=lambda entry: abs(entry[1][0] - 1))
        if abs(value - 1) > _FARTHEST_SCALE:
            scaled = {"common": "all electrodes", "rf": "the RF"}.get(name, name)
            return f"it would multiply {scaled} by {value:.2g}"
        return None

    def set_aside(self) -> list[str]:
        """A sentence for each column of a table, and each row, that has values which were not used."""
        data, aside, sentences = self.survey.data, self.aside.copy(), []
        for index, table in enumerate(self.tables):
            in_table = self.survey.tables == index
            for column, measured in enumerate((np.isfinite(data.values) & in_table[:, None]).T):
                if measured.sum() > 2 and aside[measured, column].mean() > 0.8:
                    cause = self._cause(np.flatnonzero(measured), np.array([column]), whole_column=True)
                    sentences.append(
                        str(
                            table.table.error(f"the column {data.columns[column].name} is set aside: {cause}")
                        )
                    )
                    aside[measured, column] = False
        for row in np.flatnonzero(aside.any(axis=1)):
            columns = np.flatnonzero(aside[row])
            names = " and ".join(data.columns[column].name for column in columns)
            whole = len(columns) == np.isfinite(data.values[row]).sum() and len(columns) > 1
            subject = "the row is" if whole else f"{names} {'is' if len(columns) == 1 else 'are'}"
            message = f"{subject} set aside: {self._cause(np.array([row]), columns)}"
            sentences.append(
                str(self.tables[self.survey.tables[row]].table.error(message, int(self.rows[row])))
            )
        return sentences

    def _cause(self, rows: NDArray[np.intp], columns: NDArray[np.intp], whole_column: bool = False) -> str:
        data = self.survey.data
        values, model = data.values[rows], (data.values - self.fit.residuals)[rows]
        if np.isnan(model[:, columns]).all():
            return "the model has no well there. Check the voltages, and `near`."
        ratio = np.nanmedian(np.abs(values / np.where(model == 0, np.nan, model))[:, columns])
        for factor, name in _SLIPS.items():
            for power, way in ((1, "large"), (-1, "small")):
                if abs(ratio / factor**power - 1) < 0.2:
                    return f"it is {name} times too {way}. Check the unit."
        modes = np.flatnonzero(data.quantities == "f")
        for column in np.intersect1d(columns, modes):
            misses = np.median(
                np.nan_to_num(np.abs(values[:, [column]] / model[:, modes] - 1), nan=1.0), axis=0
            )
            if (other := modes[misses.argmin()]) != column and misses.min() < 0.005:
                return f"{data.columns[column].name} fits as {data.columns[other].name}: modes seem swapped."
        if whole_column:
            return "the other columns contradict it. Check its unit and its sign."
        return "the other rows contradict it. Check that these are its voltages and its readings."


def _first_places(route: Route, ion: Ion, data: Measurements, near: Array) -> Array:
    """Where (rows, 3) the model has each row's ion: `near` its place, or in the well that suits best."""
    calibration, known = route.cells.calibration, np.isfinite(near)
    points = np.tile(calibration.origin, (len(near), 1))
    points[known] = route.points(near[known])
    points[beyond := np.isnan(points[:, 0])] = calibration.origin
    readings = Readings.near(calibration, ion, blank(data.volts, route.axis), points)
    found = (
        known & ~beyond & readings.held & (np.abs(readings.places - points).max(axis=1) < calibration.height)
    )
    points[found] = readings.places[found]
    for row in np.flatnonzero(~known | beyond):
        if wells := [well for well, _ in find_wells(route, ion, data.volts[row])]:
            points[row] = min(
                wells, key=lambda well: _unlikeness(well, data.of_rows(np.array([row])), near[row])
            ).point
    return points


def _unlikeness(well: MadeWell, row: Measurements, near: float) -> float:
    height, place = well.route.cells.calibration.height, well.point[well.route.axis]
    misfit = row.misfit(
        well.frequencies[None] / (2 * np.pi), well.axes[None], place=well.point[None], E=well.field[None]
    )[0]
    modes, places = row.quantities == "f", row.quantities == "place"
    by_modes = np.nansum((misfit[modes] / row.values[0, modes] / 0.1) ** 2)
    # A camera's origin may be anywhere, so the place only decides between like wells.
    return float(
        by_modes
        + np.nansum(np.log1p((misfit[places] / height) ** 2))
        + np.nan_to_num((place - near) / height) ** 2
    )


def _first_camera(calibration: Calibration, survey: Survey) -> tuple[float, float] | None:
    """The origin and the scale of a robust line through the places, or None if none were measured."""
    read = survey.data.values[:, survey.data.quantities == "place"].ravel()
    if not (measured := np.isfinite(read)).any():
        return None
    read, places, scale = read[measured], survey.points[measured, survey.axis], 1.0
    if np.ptp(places) > calibration.height:
        slope = float(theilslopes(read, places).slope)
        scatter = np.median(np.abs(read - slope * places - np.median(read - slope * places)))
        scale = slope if scatter < 0.3 * abs(slope) * places.std() else scale
    return float(np.median(read - scale * places)), scale
