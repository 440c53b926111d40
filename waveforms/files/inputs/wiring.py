"""Matching a rig's lines to a calibration's electrodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy
from numpy.typing import NDArray

from calibrations.calibration import Calibration
from hardware.rig import Rig
from waveforms.arrays import Array
from waveforms.experiment import Experiment
from waveforms.files.inputs.rig_file import RigReading
from waveforms.files.text.documents import Document, EntryError
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.wording import listed, offer, quoted

_NEGLIGIBLE = 1e-9


def join(calibration: Calibration, reading: RigReading, rig_document: Document) -> tuple[Calibration, Rig]:
    """The driven electrodes and their lines, in one order. The fixed ones join the stray potential."""
    lines = {line.electrode: line for line in reading.rig.lines}
    unwired = [name for name in calibration.electrodes if name not in lines and name not in reading.fixed]
    with rig_document.at("lines"):
        for name in (*lines, *reading.fixed):
            if name not in calibration.electrodes:
                advice = (
                    offer(name, unwired) if unwired else " Remove its line, or add it to the calibration."
                )
                raise EntryError(f"the calibration has no electrode {quoted(name)}.{advice}", name)
        if unwired:
            raise EntryError(
                f"no line goes to the calibration's electrode{'s' * (len(unwired) > 1)} {listed(unwired)}. "
                "An unwired electrode needs a channel, or `{fixed: 0 V}` if it is grounded.",
                unwired[0],
            )
        driven = _without_fixed(calibration, reading.fixed) if reading.fixed else calibration
    return driven, replace(reading.rig, lines=tuple(lines[name] for name in driven.electrodes))


def all_electrodes(experiment: Experiment, volts: Array) -> tuple[list[str], Array]:
    """The calibration's electrodes and their volts (rows, electrodes), from those (rows, lines) driven."""
    names, lines = list(experiment.document["calibration"]["electrodes"]), experiment.document["rig"]["lines"]
    driven = dict(zip((line.electrode for line in experiment.rig.lines), volts.T, strict=True))
    columns = [
        driven[name]
        if name in driven
        else np.full(len(volts), parse_quantity(lines[name]["fixed"], "voltage"))
        for name in names
    ]
    return names, np.column_stack(columns)


def _without_fixed(calibration: Calibration, fixed: Mapping[str, float]) -> Calibration:
    volts = np.array([fixed.get(name, 0.0) for name in calibration.electrodes])
    driven = np.array([name not in fixed for name in calibration.electrodes])
    return replace(
        calibration,
        electrodes=tuple(name for name in calibration.electrodes if name not in fixed),
        gradient=calibration.gradient[driven],
        curvature=calibration.curvature[driven],
        stray_gradient=calibration.stray_gradient + volts @ calibration.gradient,
        stray_curvature=calibration.stray_curvature + np.tensordot(volts, calibration.curvature, 1),
        stray_volts=calibration.potential_volts(volts),
        span=None if calibration.span is None else _driven_span(calibration, calibration.span, driven, volts),
    )


def _driven_span(calibration: Calibration, span: Array, driven: NDArray[np.bool_], volts: Array) -> Array:
    """The known patterns that leave the fixed electrodes alone."""
    unexplained = volts - span @ np.linalg.lstsq(span, volts)[0]
    if np.abs(unexplained).max() > _NEGLIGIBLE * np.abs(volts).max():
        raise EntryError(
            "the calibration knows only its own voltage patterns (`span`), not what this voltage does. "
            "Drive the electrode from a channel, or hold it at 0 V.",
            calibration.electrodes[int(np.abs(volts * unexplained).argmax())],
            "fixed",
        )
    held = span[~driven]
    patterns = scipy.linalg.null_space(
        np.where(np.abs(held) > _NEGLIGIBLE * np.abs(span).max(axis=0), held, 0.0)
    )
    if not patterns.size:
        raise EntryError(
            "each voltage pattern of the calibration (`span`) moves a fixed electrode. Drive more of them."
        )
    return span[driven] @ patterns
