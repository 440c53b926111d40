"""The secular motion in a static trap with an RF drive: r̈ = −(K + Q cos Ωt) r.

`static` is K and `rf` is Q, both (3, 3) in rad²/s². `drive` is Ω in rad/s.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.errors import UnstableTrapError

_SAME_FREQUENCY = 1e-7


@dataclass(frozen=True, eq=False)
class SecularModes:
    """The three Floquet modes, slowest first: r_k(t) = Σ_n harmonics[k, n] exp(−i(ω_k + orders[n] Ω) t).

    `frequencies` are the ω_k in rad/s. Each mode is scaled so that Σ_n 2(ω_k + nΩ) |harmonics[k, n]|² = 1.
    """

    frequencies: Array
    harmonics: Array
    orders: NDArray[np.int64]

    @property
    def axes(self) -> Array:
        """The direction of each mode's secular motion, as rows of unit length."""
        secular = self.harmonics[:, len(self.orders) // 2]
        return secular / np.linalg.norm(secular, axis=1, keepdims=True)


def secular_curvature(static: Array, rf: Array, drive: float) -> Array:
    """The curvature (..., 3, 3) that the slow motion feels, to fourth order in q.

    It is affine in `static` and also holds where the trap repels, which `secular_modes` does not.
    """
    scaled = rf / drive**2
    square = scaled @ scaled
    mixed = scaled @ static @ scaled / 2 + 3 / 4 * (square @ static + static @ square)
    return static + mixed + drive**2 * (square / 2 + 25 / 32 * square @ square)


def secular_modes(static: Array, rf: Array, drive: float, doubled: Array | float = 0.0) -> SecularModes:
    """The exact modes, from Hill's matrix. Raises `UnstableTrapError` outside the first stability region.

    Off the RF null, micromotion adds a curvature `doubled` (3, 3) that goes as cos 2Ωt.
    """
    q = 2 * np.linalg.norm(rf, 2) / drive**2
    highest = 4 if q < 0.2 else 5 if q < 0.5 else 7
    orders = np.arange(-highest, highest + 1)
    coupling = _hill_coupling(static / drive**2, rf / drive**2, len(orders), doubled / drive**2)
    _require_stable(coupling, orders, q)
    guess = np.linalg.eigvalsh(secular_curvature(static, rf, drive)) / drive**2
    tunes, vectors = _band_zeros(coupling, np.repeat(orders, 3), np.sqrt(np.clip(guess, 1e-8, 0.24)))
    harmonics = vectors.reshape(3, len(orders), 3)
    action = 2 * drive * np.einsum("kn,kni->k", tunes[:, None] + orders, harmonics**2)
    secular = harmonics[:, highest]
    sign = np.sign(secular[np.arange(3), np.abs(secular).argmax(axis=1)])
    return SecularModes(tunes * drive, harmonics * (sign / np.sqrt(action))[:, None, None], orders)


def periodic_orbit(static: Array, rf: Array, drive: float, push: Array, orders: NDArray[np.int64]) -> Array:
    """The harmonics (orders, 3), in m, of the orbit under an added constant acceleration −`push`."""
    coupling = _hill_coupling(static / drive**2, rf / drive**2, len(orders))
    source = np.outer(orders == 0, push).ravel() / drive**2
    return np.linalg.solve(np.diag(np.repeat(orders, 3) ** 2.0) - coupling, source).reshape(-1, 3)


def _hill_coupling(static: Array, rf: Array, count: int, doubled: Array | float = 0.0) -> Array:
    coupling = np.zeros((count, 3, count, 3))
    index = np.arange(count)
    coupling[index, :, index] = static
    coupling[index[1:], :, index[:-1]] = coupling[index[:-1], :, index[1:]] = rf / 2
    coupling[index[2:], :, index[:-2]] = coupling[index[:-2], :, index[2:]] = doubled / 2
    return coupling.reshape(3 * count, 3 * count)


def _require_stable(coupling: Array, orders: NDArray[np.int64], q: float) -> None:
    """Each of the three lowest bands must cross zero between the tunes 0 and 1/2."""
    for tune, band, sign, fault in (
        (0.0, 2, -1, "does not confine along {axis}. Strengthen the RF, or ask for lower frequencies"),
        (0.5, 0, 1, "is past the edge of Mathieu stability along {axis}. Lower q, or the frequency there"),
    ):
        values, vectors = np.linalg.eigh(np.diag((tune + np.repeat(orders, 3)) ** 2) - coupling)
        if sign * values[band] <= 1e-14:
            axis = "xyz"[int((vectors[:, band].reshape(-1, 3) ** 2).sum(axis=0).argmax())]
            raise UnstableTrapError(f"the trap (q = {q:.3g}) {fault.format(axis=axis)}.")


def _band_zeros(coupling: Array, orders: NDArray[np.int64], tunes: Array) -> tuple[Array, Array]:
    """Newton's method on the three lowest bands at once, kept inside a shrinking bracket."""
    mode, band = np.arange(3), np.arange(2, -1, -1)  # the fastest mode has the lowest band
    low, high = np.zeros(3), np.full(3, 0.5)
    for _ in range(80):
        shifted = tunes[:, None] + orders
        _, vectors = np.linalg.eigh(shifted[:, :, None] ** 2 * np.eye(len(orders)) - coupling)
        vector = vectors[mode, :, band]
        slope = 2 * (shifted * vector**2).sum(axis=1)
        # The Rayleigh quotient is free of the rounding error that the high harmonics leave in an eigenvalue.
        miss = (shifted**2 * vector**2).sum(axis=1) - np.einsum("ki,ij,kj->k", vector, coupling, vector)
        step = miss / slope
        if np.all(np.abs(step) < 1e-11 * tunes + 1e-16 / tunes):
            break
        low, high = np.where(miss < 0, tunes, low), np.where(miss > 0, tunes, high)
        newton = tunes - step
        tunes = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    # Equal modes must come from one decomposition, or they need not be orthogonal.
    source = mode.copy()
    for k in (1, 2):
        if tunes[k] - tunes[k - 1] < _SAME_FREQUENCY * tunes[k]:
            source[k] = source[k - 1]
    return tunes, vectors[source, :, band]
