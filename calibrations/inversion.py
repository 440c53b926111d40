"""The linear algebra of the voltage map: which voltages may be used, and their least-norm inverse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrations.arrays import Array
from calibrations.errors import UnreachableError
from calibrations.wiring import Wiring

# Singular values, after each row is scaled to what the electrodes could do if driven singly.
ROUNDING_NOISE = 1e-4
_BROKEN_SYMMETRY = 5e-3
# The side effects that may be left over, as a share of the target.
SLIGHT_ASYMMETRY = 1e-2


@dataclass(frozen=True, eq=False)
class UsableVoltages:
    """The channel voltages `origin` + `basis` @ w, of which `origin` has the least norm on the electrodes.

    The norm on the electrodes grows as |w|². `freedom` spans the same directions and is orthonormal.
    """

    origin: Array
    basis: Array
    freedom: Array


def usable_voltages(wiring: Wiring, span: Array | None) -> UsableVoltages:
    """The channel voltages that keep the electrodes inside `span` (electrodes, patterns), if there is one."""
    basis = _whitened(wiring.gains)
    shapes = wiring.gains @ basis
    origin = -basis @ (shapes.T @ wiring.offsets)
    if span is None:
        return UsableVoltages(origin, basis, np.eye(len(wiring.channels)))
    patterns = span / np.linalg.norm(span, axis=0).clip(min=1e-300)
    inside = patterns @ _whitened(patterns)
    outside = np.eye(len(span)) - inside @ inside.T
    inverse, allowed = truncated_inverse(outside @ shapes, ROUNDING_NOISE)
    origin = origin - basis @ inverse @ outside @ wiring.electrode_volts(origin)
    if np.abs(outside @ wiring.electrode_volts(origin)).max() > ROUNDING_NOISE * np.abs(wiring.offsets).max():
        raise UnreachableError(
            "the lines' offsets put the electrodes outside the voltage patterns that the calibration knows. "
            "Remove the offsets, or import multipoles per volt."
        )
    return UsableVoltages(origin, basis @ allowed, np.linalg.qr(basis @ allowed)[0])


def ranked_inverse(rows: Array, scales: Array) -> tuple[Array, Array]:
    """The least-norm inverse of the voltage map's eight `rows`, and an orthonormal basis of what is free.

    With full rank it is the pseudo-inverse. Otherwise the in-plane curvature comes first, then the push, and
    the coupling last. A weak direction is then a symmetry slightly broken, and using it would spend volts on
    the errors of the data.
    """
    push, in_plane, coupling = np.split(rows / scales[:, None], [3, 6])
    inverse, free = truncated_inverse(in_plane, ROUNDING_NOISE)
    lacks_a_field = np.linalg.matrix_rank(push @ free, tol=ROUNDING_NOISE) < len(push) if free.size else True
    inverse, free = _extended(inverse, free, push, _BROKEN_SYMMETRY if lacks_a_field else ROUNDING_NOISE)
    extended, spare = _extended(inverse, free, coupling, _BROKEN_SYMMETRY)
    if np.abs(rows[6:] @ extended[:, :3] / scales[3:6]).max() > SLIGHT_ASYMMETRY / 2:
        extended, spare = _extended(inverse, free, coupling, ROUNDING_NOISE)
    return extended[:, [3, 4, 5, 0, 1, 2, 6, 7]] / scales, spare


def _extended(inverse: Array, free: Array, rows: Array, threshold: float) -> tuple[Array, Array]:
    """The inverse with columns for further `rows`, which are met only along the `free` directions."""
    further, spare = truncated_inverse(rows @ free, threshold)
    further = free @ further
    return np.hstack([inverse - further @ rows @ inverse, further]), free @ spare


def truncated_inverse(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """The pseudo-inverse without the singular values under `threshold`, and the null space then."""
    left, values, right = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > threshold)
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[rank:].T


def row_scales(rows: Array) -> Array:
    """The size of each of some like rows. A row of noise is not blown up to the size of the others."""
    size = np.linalg.norm(rows, axis=1)
    return np.maximum(size, 0.1 * size.max()) if size.any() else np.ones(len(rows))


def _whitened(matrix: Array) -> Array:
    """W such that `matrix` @ W is an orthonormal basis of the columns of `matrix`."""
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-9 * values.max()
    return right[kept].T / values[kept]
