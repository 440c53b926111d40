"""Berkeley control files: row = multipole × electrodes + electrode, and a column for each position."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calibrations.calibration import Calibration
from calibrations.control_potentials import fit_axis
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.checks import POOR_FIT, USELESS_FIT, agreed_length, length_scale
from waveforms.files.lab.findings import Findings
from waveforms.files.text import fields
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.tables import TextTable
from waveforms.files.text.wording import blaming, listed, quoted

_WITH_UNIT = re.compile(r"(.*?)\s*([nuµμmc]?m)?")
# In heights. On a segmented chip, positions half a height apart leave errors of 4 % between them.
_WIDE_STEP = 0.4


@dataclass(frozen=True, eq=False)
class ControlFile:
    """`volts` (positions, electrodes, multipoles), and the `column` that the calibration is about.

    `positions` are in m, and are known only where all columns are to be used.
    """

    volts: Array
    multipoles: Sequence[str]
    column: int
    labels: Array | None
    positions: Array | None
    warnings: tuple[str, ...]

    @property
    def where(self) -> str:
        label = "" if self.labels is None else f" (position {self.labels[self.column]:g})"
        return f", from column {self.column + 1}{label}"


def read_control_file(
    table: TextTable, multipoles: Sequence[str] | None, position: str | None, position_unit: str | None
) -> ControlFile:
    warnings: tuple[str, ...] = ()
    if stated := table.settings.get("multipoles"):
        names = re.findall(r'[^\s,;"]+', stated.text)
        if multipoles and list(multipoles) != names:
            warnings = (
                f"{table.origin}: --multipoles overrides the file's own line, which has {listed(names)}.",
            )
        multipoles = multipoles or names
    if not multipoles or table.header or table.labels:
        raise table.error(
            "a control file holds only numbers, under a line such as `multipoles: Ex, Ey, Ez, U2`. If it has "
            "no such line, give them in order with --multipoles."
        )
    default, units = (
        None,
        [setting.text for key, setting in table.settings.items() if re.fullmatch("position.units?", key)],
    )
    if (setting := table.settings.get("default position")) and (parts := _WITH_UNIT.fullmatch(setting.text)):
        default, units = parts[1], [*units, *filter(None, [parts[2]])]
    numbers = table.numbers()
    labels = (
        numbers[-1] if _ends_in_labels(numbers, len(multipoles), [position, default], bool(stated)) else None
    )
    rows = len(numbers) - (labels is not None)
    if rows % len(multipoles) or not rows:
        last = ""
        if labels is None and rows % len(multipoles) == 1:
            last = " If the last row holds positions, name one of them in a line `default position: ...`."
        raise table.error(
            f"{rows} rows{' above the positions' * (labels is not None)} are not {len(multipoles)} "
            "multipoles times a number of electrodes. Check for lost rows, and give the right list with "
            f"--multipoles.{last}"
        )
    volts = numbers[:rows].reshape(len(multipoles), -1, numbers.shape[1]).T
    along = position is None and labels is not None and len(labels) > 1 and bool(units or position_unit)
    if position_unit and not along:
        raise table.error(
            "--position-unit is for all the positions that a last row labels, and "
            + (
                "--position chooses one. Leave one option out."
                if position
                else "there are not several. Leave it out."
            )
        )
    if not along or labels is None:
        return ControlFile(
            volts, multipoles, _column(table, labels, position, default), labels, None, warnings
        )
    with blaming(table.origin):
        scale = length_scale(agreed_length(units, position_unit, "--position-unit"))
    middle = (labels[0] + labels[-1]) / 2 if _number(default) is None else _number(default)
    return ControlFile(
        volts, multipoles, int(np.abs(labels - middle).argmin()), labels, labels * scale, warnings
    )


def _number(text: str | None) -> float | None:
    with suppress(InputError):
        return parse_number(text)
    return None


def _ends_in_labels(numbers: Array, multipoles: int, named: list[str | None], has_header: bool) -> bool:
    """A row to spare is no evidence: a wrong list of multipoles leaves one too."""
    last, steps, spare = numbers[-1], np.diff(numbers[-1]), (len(numbers) - 1) % multipoles == 0
    if len(numbers) < 2 or not (np.all(steps > 0) or np.all(steps < 0)) or not last.any():
        return False
    volts = numbers[:-1][numbers[:-1] != 0]
    whole = np.all(last == last.round()) and 2 * np.count_nonzero(volts == volts.round()) < len(volts)
    is_named = any(_number(text) in last.tolist() for text in named)
    if len(last) > 1:
        even = len(last) > 3 and np.ptp(steps) < 1e-9 * abs(steps[0])
        return bool(whole or (spare and (is_named or even)))
    unlike = abs(last[0]) not in np.abs(volts) if has_header else abs(last[0]) > np.abs(volts).max(initial=0)
    return bool(spare and (is_named or (whole and unlike)))


def _column(table: TextTable, labels: Array | None, position: str | None, default: str | None) -> int:
    width = table.values.shape[1]
    if position is None and width == 1:
        return 0
    if labels is None:
        labels, choices = np.arange(1.0, width + 1), f"the number of a column, from 1 to {width}"
    else:
        choices = f"one of {listed(f'{label:g}' for label in labels)}"
        if position is None:
            position, choices = (
                default,
                f"{choices}. Or keep them all, in their unit (for µm, --position-unit um)",
            )
    if position is None:
        raise table.error(f"there are {width} ion positions. Choose with --position: {choices}.")
    with blaming(f"{table.origin}, position"):
        matches = np.flatnonzero(labels == parse_number(position))
    if len(matches) != 1:
        raise table.error(f"no single column has the position {quoted(position)}. Give --position {choices}.")
    return int(matches[0])


def along_axis(
    findings: Findings, calibrations: Sequence[Calibration], positions: Array, column: int, axis: str | None
) -> Findings:
    """The `findings` of one `column`, with the potentials that the `calibrations` of all columns make."""
    with blaming("--axis"):
        axis = fields.choice("x", "y", "z").read(axis or "z")
    order = np.argsort(positions)
    potentials, residual = fit_axis(
        [calibrations[k] for k in order], positions[order], "xyz".index(axis), positions[column]
    )
    step = np.abs(np.diff(positions)).max()
    gradient, curvature = (terms[:-1] for terms in potentials.expand(potentials.origin))
    remark = (
        f"It holds for transport along {axis}, from {positions.min() * 1e6:z.6g} to "
        f"{positions.max() * 1e6:z.6g} µm: give the experiment `axis: {axis}`. The patterns miss their "
        f"multipoles by at most {residual:.1e}."
    )
    doubts = []
    if residual > POOR_FIT:
        doubts.append(
            f"a pattern misses its multipole by {residual:.1%}, since the columns do not change "
            "smoothly. Check their order, and write them with more digits."
        )
    if residual > USELESS_FIT:
        raise InputError(f"{doubts[0]} Or import one column, with --position and no --position-unit.")
    if step > (widest := _WIDE_STEP * potentials.height):
        doubts.append(
            f"the positions are up to {step * 1e6:.3g} µm apart, so the field between them is a guess. Give "
            f"one every {widest * 1e6:.0f} µm or less."
        )
    return replace(
        findings,
        calibration=replace(
            findings.calibration, gradient=gradient, curvature=curvature, potentials=potentials
        ),
        remarks=(*findings.remarks, remark),
        warnings=(*findings.warnings, *doubts),
        figures={**findings.figures, "position": potentials.origin.tolist(), "residual": residual},
    )
