"""The curvature that turns, or squeezes, a crystal of two like ions along a chosen smooth path."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from waveforms.arrays import Array, Pair
from waveforms.theory.symmetric import Symmetric

DETUNING_TIME = 0.2
"""The share of a move in which a well reaches its frequencies for the way."""


@cache
def smooth_ramp(smoothness: int) -> Polynomial:
    """From 0 to 1 on [0, 1], with 2 + `smoothness` derivatives zero at both ends."""
    order = 2 + smoothness
    return (Polynomial([0, 1, -1]) ** order).integ() * (2 * order + 1) * math.comb(2 * order, order)


def rising(share: Array, length: float) -> Array:
    """Smoothly from 0 at a `share` of 0 to 1 at `length`, and level beyond both."""
    return smooth_ramp(1)(np.clip(share / length, 0, 1))


def plateau(share: Array, edge: float) -> Array:
    """1, but for the first and the last `edge`, in which it comes from 0 and goes back."""
    return rising(share, edge) * rising(1 - share, edge)


@dataclass(frozen=True)
class CrystalTurn:
    """The `frequencies` are along the crystal and across it, in any unit that suits the `duration`.

    The ions' distance and angle follow their ramps exactly. The modes about that path are only near their
    aim, and are left to a refinement. On the way, both frequencies are slowly taken to `detuning` times
    theirs, and the one across the crystal to `spreading` times that.
    """

    frequencies: Pair
    final_frequencies: Pair
    angle: float
    duration: float
    smoothness: int = 0
    fixed_trace: bool = False
    detuning: float = 1.0
    spreading: float = 1.0

    def curvature(self, time: Array) -> Array:
        """M (n, 2, 2), with the crystal starting along the first axis."""
        ramp, share = smooth_ramp(self.smoothness + 1), np.clip(time / self.duration, 0, 1)
        done, rate, acceleration = (ramp.deriv(n)(share) / self.duration**n for n in range(3))
        first, last = np.square([self.frequencies, self.final_frequencies])
        factors = self.detuning * np.array([[1], [self.spreading]])
        detuned = factors ** (2 * plateau(share, DETUNING_TIME))
        along, across = first[:, None] * (last / first)[:, None] ** done * detuned
        # The distance goes as the curvature along the crystal to the power −1/3.
        growth = -np.log(last[0] / first[0]) / 3
        along = along + (self.angle**2 - growth**2) * rate**2 - growth * acceleration
        shear = -self.angle * (acceleration + 2 * growth * rate**2)
        across = first.sum() - along if self.fixed_trace else across + (self.angle * rate) ** 2
        shape = ((along - across) / 2 + 1j * shear) * np.exp(2j * self.angle * done)
        return Symmetric((along + across) / 2, shape).matrix
