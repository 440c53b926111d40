"""`calibration fit`: from the options and the files to a fit and its account in lab units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from calibrations.commissioning.fitted import evidence_of
from calibrations.commissioning.priors import USUAL
from waveforms.errors import InputError, RefusedError
from waveforms.files.lab.checks import ion_option, split_list
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.importing import read_calibration
from waveforms.files.lab.measurement_tables import SurveyTable, read_measurements
from waveforms.files.text import fields
from waveforms.files.text.wording import blaming, listed, quoted
from waveforms.files.text.writing import atomic_write
from waveforms.model.route import linear_route
from waveforms.model.trap_model import cells_of
from waveforms.studies.commissioning.point_fit import point_findings
from waveforms.studies.commissioning.survey_fit import KINDS, SurveyFit

UNITS = {"place": (1e6, "µm"), "f": (1e-3, "kHz"), "E": (1.0, "V/m"), "angle": (180 / np.pi, "deg")}

# For a chip that is already fitted, a table with fewer than `_A_DAYS_ROWS` is taken as a daily update. A fit
# of more than `_MOST_ROWS` would take minutes.
_A_DAYS_ROWS, _MOST_ROWS = 10, 500
_SURPRISE = 0.3


@threadpool_limits.wrap(1)
def fit_files(
    path: Path,
    measurements: Sequence[Path],
    *,
    ion: str,
    vary: str | None,
    plane: str,
    scale_prior: str,
    camera: str,
) -> tuple[Findings, SurveyFit | None]:
    """The options are as typed. There is no `SurveyFit` for a calibration that holds at one point only."""
    start, species = read_calibration(path), ion_option(ion)
    calibration = start.calibration
    with blaming("--scale-prior"):
        prior = fields.quantity("fraction", positive=True).read(scale_prior)
        if prior > 1:
            raise InputError(f"{quoted(scale_prior)} is more than 100%. Write it as in `10%`.")
    with blaming("--vary"):
        groups = [fields.choice(*KINDS).read(item) for item in split_list(vary or "")]
    with blaming("--camera"):
        camera_kind = fields.choice("auto", "known", "unknown").read(camera)
    tables, repeated = _new_tables(start, measurements, _plane(plane))
    rows = sum(np.isfinite(table.data.values).any(axis=1).sum() for table in tables)
    route = (
        linear_route(cells_of(calibration, species)) if calibration.rf and calibration.span is None else None
    )
    with blaming(f"{path} with {listed(map(str, measurements))}"):
        if (
            route
            and rows > _MOST_ROWS
            and any(not column.of_a_mode for table in tables for column in table.data.columns)
        ):
            raise InputError(
                f"there are {rows} rows, and the limit is {_MOST_ROWS}. Average repeated readings."
            )
        if not route or rows > _MOST_ROWS:
            return point_findings(replace(start, warnings=repeated), species, tables, groups, prior), None
        for table in tables:
            table.require_ordered_modes(allowed=0.9 if len(table.near) > 2 else 1)
        groups = groups or (["stray"] if evidence_of(calibration) and rows < _A_DAYS_ROWS else list(KINDS))
        found = SurveyFit.of(route, species, tables, groups, prior, camera_kind)
    if failure := found.failure():
        causes = "".join(f"\n{sentence}" for sentence in found.set_aside()[:6])
        raise RefusedError(
            f"{path}: the fit does not explain the data, since {failure}. Nothing was written. Check the "
            f"ion, the units, the lines' gains, and that each electrode has its own column.{causes}",
            "unexplained",
            {"set_aside": found.set_aside()},
        )
    warnings = [*repeated, *(warning for table in tables for warning in table.warnings), *found.set_aside()]
    warnings += _doubts(found)
    remarks = (*_changes(found, groups), "", *_misses(found))
    return Findings(
        found.fit.calibration, start.length_unit, remarks, tuple(warnings), _figures(found, groups)
    ), found


def draw_misses(found: SurveyFit, path: Path, kind: str) -> None:
    from waveforms.report.survey_plot import plot_survey

    with atomic_write(path, binary=True) as stream:
        plot_survey(found.survey, found.fit, UNITS).savefig(stream, format=kind, dpi=110)


def _new_tables(
    start: Findings, paths: Sequence[Path], plane: tuple[int, int]
) -> tuple[list[SurveyTable], tuple[str, ...]]:
    """The tables that the calibration has not learnt from yet, and a warning for each other one."""
    evidence, tables, warnings = evidence_of(start.calibration), [], []
    seen = set(evidence.digests if evidence else ())
    for path in paths:
        table = read_measurements(path, start.calibration.electrodes, plane)
        if table.table.digest in seen:
            warnings.append(f"{path}: the fit has these readings already, and does not count them twice.")
        elif np.isnan(table.data.values).all():
            warnings.append(f"{path}: no cell has a reading. Fill in what you measured.")
        else:
            tables.append(table)
        seen.add(table.table.digest)
    if not tables:
        raise InputError(" ".join(warnings) + " There is nothing new to fit.")
    return tables, tuple(warnings)


def _plane(text: str) -> tuple[int, int]:
    axes = [letter for letter in text.casefold() if letter not in " ,;[]"]
    if len(axes) != 2 or len(set(axes) & set("xyz")) != 2:
        raise InputError(f"--plane: {quoted(text)} is not a plane. Name two axes, as in `x,y`.")
    return "xyz".index(axes[0]), "xyz".index(axes[1])


def _changes(found: SurveyFit, groups: Sequence[str]) -> list[str]:
    fit, places = found.fit, 1e6 * found.fit.places[found.fit.used.any(axis=1), found.survey.axis]
    lines = [
        f"Fitted {listed(groups)} to {fit.used.sum()} values of {len(places)} traps, from "
        f"{places.min():z.0f} to {places.max():z.0f} µm."
    ]
    scales = dict(fit.scales)
    rf, common = scales.pop("rf"), scales.pop("common")
    if "rf" in groups:
        lines.append(f"RF strength: {rf[0]:.4f} ± {rf[1]:.4f}")
    if "scales" in groups:
        name, (value, sigma) = max(scales.items(), key=lambda entry: abs(entry[1][0] - common[0]))
        lines.append(
            f"All DC electrodes: {common[0]:.3f} ± {common[1]:.3f}. The one that differs most is {name}: "
            f"{value:.3f} ± {sigma:.3f}"
        )
    if found.camera_unknown:
        lines.append(
            f"The camera reads {fit.camera[0] * 1e6:.5g} µm at the chip's origin, and {fit.camera[1]:.5g} "
            "µm for each µm."
        )
    return lines


def _misses(found: SurveyFit) -> list[str]:
    lines = [f"{'rms miss':10}{'before':>10}{'after':>10}{'left out':>10}{'expected':>10}"]
    for name, entry in _column_figures(found).items():
        scale, unit = UNITS[entry["quantity"]]
        figures = "".join(
            f"{scale * entry[key]:10.3g}" for key in ("before", "after", "left_out", "expected")
        )
        lines.append(f"{name:10}{figures}  {unit}")
    return [
        *lines,
        "`left out` is for each row by a fit without it, and so says what a new trap will miss by.",
    ]


def _column_figures(found: SurveyFit) -> dict[str, dict[str, Any]]:
    fit = found.fit
    tables = {
        "before": fit.before,
        "after": fit.residuals,
        "left_out": fit.left_out,
        "expected": fit.expected,
    }
    return {
        column.name: {"quantity": column.quantity, "values": int(used.sum())}
        | {
            key: float(np.sqrt(np.mean(np.nan_to_num(table[used, index]) ** 2)))
            for key, table in tables.items()
        }
        for index, (column, used) in enumerate(zip(found.survey.data.columns, fit.used.T, strict=True))
        if used.any()
    }


def _doubts(found: SurveyFit) -> list[str]:
    fit, doubts = found.fit, []
    if far := [name for name, (value, _) in fit.scales.items() if abs(value - 1) > _SURPRISE]:
        doubts.append(
            f"the scale of {listed(far)} changed by over {_SURPRISE:.0%}. Check units, gains and the ion."
        )
    for quantity, words in (("place", "places"), ("f", "frequencies"), ("E", "fields")):
        if (factor := fit.factors.get(f"noise of {quantity}", 1.0)) > 1.5:
            doubts.append(
                f"the {words} scatter {factor:.2g} times as much as their stated uncertainties, and count "
                "the less."
            )
    if found.camera_unknown and abs(abs(fit.camera[1]) - 1) > 0.5:
        doubts.append(
            f"the places are {fit.camera[1]:.4g} times the model's. Unless they are pixels, check their unit."
        )
    return doubts


def _figures(found: SurveyFit, groups: Sequence[str]) -> dict[str, Any]:
    fit, columns = found.fit, found.survey.data.columns

    def by_column(table: np.ndarray) -> dict[str, list[float | None]]:
        cells = table.astype(object)
        cells[~np.isfinite(table)] = None
        return {column.name: values.tolist() for column, values in zip(columns, cells.T, strict=True)}

    parameters = []
    for name, (value, sigma) in fit.scales.items():
        kind = name if name in ("rf", "common") else "scales"
        group, determined = "rf" if name == "rf" else "scales", sigma < USUAL[kind] * fit.factors[kind] / 2
        entry = {
            "group": group,
            "name": name,
            "value": float(value),
            "uncertainty": float(sigma),
            "determined": bool(determined),
        }
        parameters += [entry] * (group in groups)
    return {
        "parameters": parameters,
        "residuals": by_column(fit.residuals),
        "chi_square": found.chi_square,
        "undetermined_combinations": sum(not entry["determined"] for entry in parameters),
        "varied": list(groups),
        "places": [None if np.isnan(place) else place for place in fit.places[:, found.survey.axis].tolist()],
        "left_out": by_column(fit.left_out),
        "left_out_uncertainty": by_column(fit.expected),
        "misses": _column_figures(found),
        "set_aside": [
            {
                "file": (table := found.tables[found.survey.tables[row]].table).origin,
                "line": int(table.line_numbers[found.rows[row]]),
                "columns": [columns[column].name for column in np.flatnonzero(found.aside[row])],
            }
            for row in np.flatnonzero(found.aside.any(axis=1))
        ],
        "camera": {"origin": fit.camera[0], "scale": fit.camera[1]} if found.camera_unknown else None,
    }
