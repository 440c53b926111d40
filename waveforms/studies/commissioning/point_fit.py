"""The fit of a calibration that holds at one point only, and its account in lab units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from calibrations.calibration import Ion
from calibrations.fit import GROUPS, Estimate, Fit, fit_calibration
from calibrations.measurements import Measurements
from waveforms.errors import InputError
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.measurement_tables import SurveyTable
from waveforms.files.text.wording import listed

_OUTLIER = 4.0
_SURPRISE = 0.3


def point_findings(
    start: Findings, ion: Ion, tables: Sequence[SurveyTable], groups: Sequence[str], scale_prior: float
) -> Findings:
    """Varies the `groups`, or else all that it can."""
    whole, calibration = Measurements.joined([table.data for table in tables]), start.calibration
    modes = np.array([column.of_a_mode for column in whole.columns])
    if "shapes" in groups or not np.isfinite(whole.frequencies).any():
        raise InputError(
            "this calibration is fitted at one point, from frequencies alone. Places, fields and `shapes` "
            "need a linear trap from outlines or grids."
        )
    warnings = [*start.warnings, *(warning for table in tables for warning in table.warnings)]
    if unused := [column.name for column in whole.columns if not column.of_a_mode]:
        warnings.append(
            f"left out the column {listed(unused)}, since this calibration is fitted at one point."
        )
    for table in tables:
        table.require_ordered_modes(allowed=0)
    columns = tuple(column for column in whole.columns if column.of_a_mode)
    data = replace(
        whole, columns=columns, values=whole.values[:, modes], uncertainties=whole.uncertainties[:, modes]
    )
    # Volts per multipole say nothing of single electrodes.
    groups = groups or [group for group in GROUPS if group != "scales" or calibration.span is None]
    fit = fit_calibration(calibration, ion, data, vary=groups, scale_prior=scale_prior)
    return replace(
        start,
        calibration=fit.calibration,
        remarks=(*_parameters(fit), "", *_residuals(fit, data), "", *_blind_spots(fit)),
        warnings=(*warnings, *_doubts(fit, data, tables)),
        figures=_figures(fit, data),
    )


def _label(estimate: Estimate) -> str:
    return {"rf": "RF strength", "scales": "scale of {}", "stray": "stray {}"}[estimate.group].format(
        estimate.name
    )


def _parameters(fit: Fit) -> list[str]:
    lines = [f"{'Parameter':24}{'Value':>12}   Standard uncertainty"]
    for estimate in fit.estimates:
        scale, unit = (1e-6, " V/mm²") if estimate.group == "stray" else (1.0, "")
        value, sigma = estimate.value * scale, estimate.uncertainty * scale
        digits = int(np.clip(1 - np.floor(np.log10(sigma)), 0, 9))
        remark = "" if estimate.determined else "   not determined"
        lines.append(f"{_label(estimate):24}{value:12.{digits}f} ± {sigma:.{digits}f}{unit}{remark}")
    return lines


def _residuals(fit: Fit, data: Measurements) -> list[str]:
    lines = []
    for column, before, after in zip(data.columns, fit.before.T, fit.residuals.T, strict=True):
        scale, unit = (180 / np.pi, "deg") if column.quantity == "angle" else (1e-3, "kHz")
        if count := np.isfinite(after).sum():
            was, now = (scale * np.sqrt(np.nanmean(misfit**2)) for misfit in (before, after))
            lines.append(
                f"{column.name}: rms residual {now:.3g} {unit}, from {was:.3g} {unit} ({count} values)"
            )
    if fit.chi_square is None:
        return [*lines, "There is no χ²: it needs stated uncertainties, and values to spare."]
    return [*lines, f"χ² per degree of freedom: {fit.chi_square:.3g}"]


def _blind_spots(fit: Fit) -> list[str]:
    lines = ["Frequencies say nothing of fields: a gradient only follows its electrode's scale."]
    if not all(estimate.determined for estimate in fit.estimates):
        lines.append(
            "What is not determined rests partly on the calibration as it was. Change those electrodes one "
            "at a time, and measure all three modes and an angle."
        )
    return lines


def _doubts(fit: Fit, data: Measurements, tables: Sequence[SurveyTable]) -> list[str]:
    doubts = []
    if fit.chi_square and fit.chi_square > 2:
        doubts.append(
            "the residuals are larger than the stated uncertainties, so the results' were widened "
            f"{np.sqrt(fit.chi_square):.2g} times. The model may be missing something."
        )
    pulls = np.abs(fit.residuals / fit.noise)
    row, column = np.unravel_index(np.nanargmax(pulls), pulls.shape)
    if pulls[row, column] > _OUTLIER * max(1.0, 1.5 * np.nanmedian(pulls)):
        message = f"{data.columns[column].name} misses the fit by {pulls[row, column]:.2g} σ. Check it."
        table, line = [(table.table, line) for table in tables for line in range(len(table.near))][row]
        doubts.append(str(table.error(message, line)))
    if far := [_label(e) for e in fit.estimates if e.group != "stray" and abs(e.value - 1) > _SURPRISE]:
        doubts.append(
            f"the {', '.join(far)} changed by over {_SURPRISE:.0%}. Check units, gains and the ion."
        )
    return doubts


def _figures(fit: Fit, data: Measurements) -> dict[str, Any]:
    return {
        "parameters": [asdict(estimate) for estimate in fit.estimates],
        "residuals": {
            column.name: [None if np.isnan(value) else value for value in values.tolist()]
            for column, values in zip(data.columns, fit.residuals.T, strict=True)
        },
        "chi_square": fit.chi_square,
        "undetermined_combinations": fit.unseen_combinations,
    }
