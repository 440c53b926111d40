"""What makes one perfect transfer harsher than another: the roughness and the peak of its quadrupole."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from waveforms.arrays import Array
from waveforms.design.fixed_trace.series import QUADRUPOLE, SeriesBasis

# Roughness is the mean square of the slope, and of the bend over this fraction of the duration.
_BEND_LENGTH = 0.02
_PEAK_WEIGHT = 3000.0
# Repulsion that lets the motion grow by more e-folds than this leaves no digits to work with.
_MAX_GROWTH = 20.0


@dataclass(frozen=True, eq=False)
class Harshness:
    """The roughness of the quadrupole's departure from `reference`, plus a steep cost beyond `ceiling`.

    Roughness is counted in units of `size`, and the excess over the ceiling in units of `margin`.
    The trap repels beyond `mean`, which is half its trace.
    """

    basis: SeriesBasis
    reference: Array
    mean: float
    size: float
    ceiling: float
    margin: float
    fixed_trace = True
    fixed_duration = True

    def barrier(self, controls: Array, duration: float) -> float:
        _, shares, roughness = _quadrature(self.basis)
        departure = (controls - self.reference) @ QUADRUPOLE / self.size
        _, strength, excess = self._excess(controls)
        if duration * shares @ np.sqrt(np.maximum(strength - self.mean, 0)) > _MAX_GROWTH:
            return math.inf
        return float(np.sum(departure * (roughness @ departure)) + _PEAK_WEIGHT * shares @ excess**3)

    def barrier_derivatives(self, controls: Array, duration: float) -> tuple[Array, Array]:
        weights, shares, roughness = _quadrature(self.basis)
        quadrupole, strength, excess = self._excess(controls)
        over = excess > 0
        weights, strength, excess = weights[over], strength[over], excess[over]
        radial = quadrupole[over] / strength[:, None]
        penalty_slope = 3 * _PEAK_WEIGHT * shares[over] * excess**2 / self.margin
        gradient = 2 * roughness @ (controls - self.reference) @ QUADRUPOLE / self.size**2
        gradient += weights.T @ (penalty_slope[:, None] * radial)
        # A function of the strength alone bends by its second derivative along the radius, and by its
        # first over the strength across it.
        along, across = 2 * penalty_slope / (excess * self.margin), penalty_slope / strength
        outwards = (weights[:, :, None] * (radial @ QUADRUPOLE.T)[:, None]).reshape(-1, controls.size)
        even = 2 * roughness / self.size**2 + (weights.T * across) @ weights
        hessian = np.zeros((controls.size + 1, controls.size + 1))
        hessian[:-1, :-1] = (
            np.kron(even, QUADRUPOLE @ QUADRUPOLE.T) + (outwards.T * (along - across)) @ outwards
        )
        return np.append(gradient @ QUADRUPOLE.T, 0.0), hessian

    def peak(self, controls: Array) -> float:
        return float(self._excess(controls)[1].max())

    def _excess(self, controls: Array) -> tuple[Array, Array, Array]:
        quadrupole = _quadrature(self.basis)[0] @ controls @ QUADRUPOLE
        strength = np.hypot(*quadrupole.T)
        return quadrupole, strength, np.maximum(strength - self.ceiling, 0) / self.margin


@lru_cache(maxsize=16)
def _quadrature(basis: SeriesBasis) -> tuple[Array, Array, Array]:
    """The basis at Gauss's nodes, their shares of the duration, and the quadratic form of roughness."""
    nodes, widths = legendre.leggauss(4 * basis.degree)
    series, shares = basis.chebyshev_series(), widths / 2
    values, slope, bend = (chebyshev.chebval(nodes, chebyshev.chebder(series, n, 2)).T for n in range(3))
    roughness = (slope.T * shares) @ slope + _BEND_LENGTH**2 * (bend.T * shares) @ bend
    return values.astype(float), shares, roughness
