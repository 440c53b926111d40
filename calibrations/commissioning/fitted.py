"""Potentials that a fit has corrected, with the evidence that says how well they are known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.potentials import Potentials

STRAY_MAP = "stray map"
"""The name of the potential that holds the stray field along the trap, as if it were an electrode at 1 V."""
SENSED_TERMS = 16
"""A measurement depends on the Taylor terms up to the cubic ones."""

_PAIRS_AT_ONCE = 60_000


@dataclass(frozen=True, eq=False)
class Evidence:
    """What was measured, as far as it bears on the uncertainty: n values from m traps along the `axis`.

    Each trap has its ion's `points` (m, 3) and the `volts` (m, potentials + 1), which end with the RF's.
    `drifts` (m, 2) are the variances by which the smooth stray field and the patches have changed since, in
    units of their priors'. Each value is of the trap `traps[n]`, and changes by so many of its standard
    deviations as its `slopes` (n, 2, 16) for each static and each RF term, and as its `camera` (n, 2) for the
    camera's two unknowns. `priors` are the factors on the usual size of each kind of error. `digests` are
    those of the tables.
    """

    axis: int
    points: Array
    volts: Array
    drifts: Array
    traps: NDArray[np.intp]
    slopes: Array
    camera: Array
    priors: Mapping[str, float]
    digests: tuple[str, ...] = ()

    @property
    def extent(self) -> tuple[float, float]:
        """The range of the measured places along the axis, in m."""
        return float(self.points[:, self.axis].min()), float(self.points[:, self.axis].max())


@dataclass(frozen=True, eq=False)
class FittedPotentials(Potentials):
    """Each of the `drawn` potentials times its scale, plus dipoles. The stray map has dipoles alone.

    `scales` (potentials + 1,) and `moments` (dipoles, potentials + 1), in m², end with the RF's. Each of the
    `dipoles` (dipoles, 6) has its place and its direction.
    """

    drawn: Potentials
    origin: Array
    scales: Array
    dipoles: Array
    moments: Array
    evidence: Evidence | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "electrodes", (*self.drawn.electrodes, STRAY_MAP))
        object.__setattr__(self, "height", self.drawn.height)
        object.__setattr__(self, "transport_only", self.drawn.transport_only)

    def gradients(self, points: Array) -> Array:
        gradients = np.insert(self.drawn.gradients(points), -1, 0, axis=1) * self.scales[:, None]
        step = _PAIRS_AT_ONCE // (len(self.dipoles) + 1) + 1
        for first in range(0, len(points), step):
            chosen = slice(first, first + step)
            gradients[chosen] += (dipole_gradients(self.dipoles, points[chosen]).mT @ self.moments).mT
        return gradients

    def covers(self, points: Array) -> NDArray[np.bool_]:
        return self.drawn.covers(points)


def dipole_gradients(dipoles: Array, points: Array) -> Array:
    """(n, dipoles, 3). A dipole of 1 m² is a patch of that area at 1 V, in a grounded plane."""
    apart, directions = points[:, :, None] - dipoles[:, :3].T, dipoles[:, 3:].T
    inverse_square = 1 / np.einsum("nid,nid->nd", apart, apart)
    along = 3 * np.einsum("nid,id->nd", apart, directions) * inverse_square
    size = inverse_square * np.sqrt(inverse_square) / (2 * np.pi)
    return ((directions - along[:, None] * apart) * size[:, None]).mT


def as_drawn(potentials: Potentials | None) -> Potentials | None:
    """The potentials without what a fit has added."""
    return potentials.drawn if isinstance(potentials, FittedPotentials) else potentials


def evidence_of(calibration: Calibration) -> Evidence | None:
    return calibration.potentials.evidence if isinstance(calibration.potentials, FittedPotentials) else None


def ready_to_fit(calibration: Calibration, ion: Ion) -> Calibration:
    """The same trap, with `FittedPotentials` that hold any factor of its terms on an electrode."""
    potentials, stray_volts = calibration.potentials, dict(calibration.stray_volts)
    assert potentials
    names, factors = potentials.electrodes, calibration.shares(ion)[:-2].sum(axis=1)
    if not isinstance(potentials, FittedPotentials):
        count = len(names) + 2
        potentials = FittedPotentials(
            potentials, potentials.origin, np.ones(count), np.zeros((0, 6)), np.zeros((0, count))
        )
    scales = np.ones(len(potentials.scales))
    for name, factor in zip(calibration.electrodes, factors.tolist(), strict=True):
        scales[names.index(name)] = factor or 1.0
        if name in stray_volts:
            stray_volts[name] /= factor or 1.0
    potentials = replace(potentials, scales=potentials.scales * scales, moments=potentials.moments * scales)
    return replace(calibration, potentials=potentials, stray_volts={STRAY_MAP: 1.0} | stray_volts)
