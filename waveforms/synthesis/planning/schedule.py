"""When a split has gone how far, and how stiff its wells are meanwhile.

Both are splines in the share u of the travelling time, which runs outwards from the single well. The speed is
u³ (1 − u)³ exp(spline), and the frequencies are about exp(spline) times what the two ends ask.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from waveforms.arrays import Array
from waveforms.design.crystal import DETUNING_TIME, rising

SPEED_KNOTS, DETUNING_KNOTS = 14, 9
_DEGREE, _FINE = 4, 801
# The wells get their last frequencies in this many times the time for which they have arrived.
_RETUNING = 1.2


@dataclass(frozen=True)
class Schedule:
    """The coefficients of the two splines. The wells travel for the share `travel` of the time.

    A mode is driven as it crosses an image of the sample rate, unless its well is at rest. So wells that
    arrive early can travel below an image, and cross it afterwards.
    """

    speeds: tuple[float, ...]
    detunings: tuple[float, ...]
    travel: float

    def gone(self, outward: Array) -> Array:
        """The share of the way at the shares `outward` (n,) of the time."""
        spline = make_interp_spline(
            np.linspace(0, 1, _FINE), way_gone(np.array(self.speeds), _FINE, 1.0), k=5
        )
        return spline((outward / self.travel).clip(0, 1)).clip(0, 1)

    def detuning(self, outward: Array) -> Array:
        return np.exp(detuning_basis(outward, self.travel) @ self.detunings)


def way_gone(speeds: Array, count: int, travel: float) -> Array:
    """The share of the way (..., count) that is gone at even times, for the coefficients (..., knots)."""
    envelope, basis = _speed_basis(count, travel)
    steps = envelope * np.exp(speeds @ basis.T)
    gone = np.concatenate([0 * steps[..., :1], steps.cumsum(axis=-1)], axis=-1)
    return gone / gone[..., -1:]


def speeds_for(gone: Array) -> Array:
    """The coefficients that come nearest to the shares `gone` (n,) of the way, at even times."""
    envelope, basis = _speed_basis(len(gone), 1.0)
    logs = np.log(np.diff(gone).clip(min=1e-300) / envelope)
    return np.linalg.lstsq(basis, (logs - logs[len(logs) // 2]).clip(-6, 6))[0]


def detuning_basis(outward: Array, travel: float) -> Array:
    """(n, knots) at the shares `outward` (n,) of the time. All functions vanish at both ends."""
    envelope = rising(outward, DETUNING_TIME) * (1 - retuned(outward, travel))
    return envelope[:, None] * _splines(DETUNING_KNOTS, outward)


def retuned(outward: Array, travel: float) -> Array:
    """How far the wells have come to their last frequencies, from 0 to 1."""
    return 1 - rising(1 - outward, _RETUNING * (1 - travel) or DETUNING_TIME)


@lru_cache(maxsize=16)
def _speed_basis(count: int, travel: float) -> tuple[Array, Array]:
    """The envelope (count − 1,) and the splines (count − 1, knots), between `count` even times."""
    middles = ((np.arange(count - 1) + 0.5) / (count - 1) / travel).clip(max=1)
    return (middles * (1 - middles)) ** 3, _splines(SPEED_KNOTS, middles)


def _splines(functions: int, shares: Array) -> Array:
    knots = np.pad(np.linspace(0, 1, functions - _DEGREE + 1), _DEGREE, "edge")
    return BSpline.design_matrix(shares.clip(0, 1), knots, _DEGREE).toarray()
