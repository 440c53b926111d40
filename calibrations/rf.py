"""The strength of the RF drive, from one set of measured secular frequencies."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from calibrations.arrays import Array
from calibrations.calibration import Ion, RfDrive
from calibrations.errors import CalibrationError


def match_secular(drive: RfDrive, ion: Ion, frequencies: Array) -> RfDrive:
    """`drive`, scaled so that it gives the three `frequencies` (Hz) along x, y and z.

    The static voltages need not be known. Their curvature is traceless, which leaves three unknowns with the
    RF strength, if the modes lie along the axes.
    """
    tunes = np.asarray(frequencies) / drive.frequency
    if not np.all((tunes > 0) & (tunes < 0.5)):
        raise CalibrationError("A secular frequency must lie between zero and half the RF frequency.")
    shape = drive.mathieu_q(ion) / 2
    if not shape.any():
        raise CalibrationError("The RF curvature is zero, so no strength gives these frequencies.")
    principal, axes = np.linalg.eigh(shape)
    if np.abs(shape - np.diag(np.diag(shape))).max() < 1e-2 * np.abs(shape).max():
        principal = np.diag(shape)
    elif sorted(order := np.abs(axes).argmax(axis=0)) == [0, 1, 2]:
        principal = principal[np.argsort(order)]
    # Along the RF's own axes the three motions are separate Mathieu equations.
    lowest_order = np.sqrt(2 * (tunes @ tunes) / (principal @ principal))

    def trace(factor: float) -> float:
        return sum(_static_for(tune, factor * rf) for tune, rf in zip(tunes, principal, strict=True))

    return drive.scaled(brentq(trace, 0.0, 2 * lowest_order, xtol=1e-15 * lowest_order), ion)


def _static_for(tune: float, rf: float) -> float:
    """The static curvature that gives this `tune` beside `rf`, in units of the drive: Hill's lowest band."""
    orders = np.arange(-8, 9)
    beside = np.eye(len(orders), k=1) + np.eye(len(orders), k=-1)
    return float(np.linalg.eigvalsh(np.diag((tune + orders) ** 2) - rf / 2 * beside)[0])
