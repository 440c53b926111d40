"""The derivatives of the trap's potential and of the Coulomb energy, for compiled code.

Each returns the gradient (3), then the curvature (xx, xy, xz, yy, yz, zz), and perhaps the ten third
derivatives in the same order.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibrations.taylor import CURVATURE, DEGREE, TERMS, derivative, harmonics, orders, terms_up_to
from waveforms.arrays import Array
from waveforms.model.lanes import lanes, subroutine, unrolled

CUBIC_TERMS = len(terms_up_to(3))
_ORDERS = [*orders(1), *orders(2), *orders(3)]
THIRD = np.array([[_ORDERS.index(tuple(np.add(a, b))) for b in orders(2)] for a in orders(1)])
"""The place of the derivative along each axis (3) of each curvature (6)."""
_DEGREES = np.sum(terms_up_to(3), axis=1) - 1


class Field(NamedTuple):
    """The `terms` (cells, lines + 2, 49) about the centres of `cells` (cells, 3) of a cubic lattice.

    Only so many terms are `used`. A `spacing` of zero means one cell. An ion is lost beyond `reach` (m).
    """

    cells: NDArray[np.int64]
    terms: Array
    origin: Array
    spacing: float
    used: int
    reach: float


class FieldErrors(NamedTuple):
    """Errors of the gradient, the curvature and the cubic terms of each row of a `Field`; or none, if empty.

    `shares` (rows, 16, 8) multiply the `sizes` (samples, ions, rows, 3) of the three degrees, about the
    `centres` (samples, ions, 3). The last sample holds on. A fitted chip adds its `modes` (cells, rows, 16,
    n) times their `factors` (n, 8). That sum is kept in `chip` (ions, rows, 16, 8) while each ion is in the
    cell `places[ion]`. `terms`, of the same shape, is for the result.
    """

    shares: Array
    sizes: Array
    centres: Array
    modes: NDArray[np.float32]
    factors: Array
    chip: Array
    places: NDArray[np.int64]
    terms: Array


def _trap(degree: int, count: int) -> Any:
    def derivatives(terms: Sequence[Any], *offset: Any) -> list[Any]:
        basis = harmonics(offset, degree - 1)
        return [derivative(terms, basis, order, degree) for order in _ORDERS[:count]]

    return unrolled(derivatives, len(terms_up_to(degree)), count)


def _coulomb_derivatives(strength: Sequence[Any], *apart: Any) -> list[Any]:
    inverse = (apart[0] * apart[0] + apart[1] * apart[1] + apart[2] * apart[2]).inverse_root()
    square = inverse * inverse
    first = -1.0 * strength[0] * inverse * square
    second = -3.0 * first * square
    third = -5.0 * second * square
    pairs = [(a, b) for a in range(3) for b in range(a, 3)]
    return [
        *(first * component for component in apart),
        *(second * apart[a] * apart[b] + (first if a == b else 0) for a, b in pairs),
        *(
            third * apart[a] * apart[b] * apart[c]
            + second * sum(apart[i] for i, j, k in ((a, b, c), (b, a, c), (c, a, b)) if j == k)
            for a, b in pairs
            for c in range(b, 3)
        ),
    ]


def _coulomb(count: int) -> Any:
    return unrolled(lambda *arguments: _coulomb_derivatives(*arguments)[:count], 1, count)


def _averaged(terms: Sequence[Any], *offset: Any) -> list[Any]:
    """The static potential's derivatives with the pseudopotential's, to sixth order in q.

    The `terms` are the RF's, the static ones, charge / (mass × Ω²), and the RF's relative amplitude. See
    `calibrations.secular.secular_curvature`; the square of q is taken to be the same across the axis.
    """
    count, basis = len(TERMS), harmonics(offset, DEGREE - 1)
    rf = [derivative(terms[:count], basis, order) for order in _ORDERS]
    static = [derivative(terms[count : 2 * count], basis, order) for order in _ORDERS[:9]]
    ratio, amplitude = terms[2 * count] * terms[2 * count + 1], terms[2 * count + 1]

    def product(left: list[list[Any]], right: list[list[Any]]) -> list[list[Any]]:
        return [[sum(map(operator.mul, row, column)) for column in zip(*right, strict=True)] for row in left]

    # The curvature, with the gradient as a fourth column.
    scaled = [[ratio * rf[term] for term in (*row, axis)] for axis, row in enumerate(CURVATURE)]
    half_q, stiffness = [row[:3] for row in scaled], [[static[term] for term in row] for row in CURVATURE]
    square = product(half_q, scaled)
    between, after = product(half_q, product(stiffness, scaled)), product(stiffness, square)
    pseudo = product([[rf[term] for term in row] for row in CURVATURE], scaled)
    # Mathieu's series for the secular curvature:
    # (q²/2)(1 + 25q²/64 + 317q⁴/1152) + a (1 + (q²/2)(1 + 273q²/256)).
    q2 = 2.0 * sum(square[axis][axis] for axis in range(3))
    weight, mixed = amplitude * (0.5 + q2 * (25 / 128 + q2 * (317 / 2304))), 1.0 + q2 * (273 / 256)
    gradient = [
        static[a] + weight * pseudo[a][3] + mixed * (0.5 * between[a][3] + 1.5 * after[a][3])
        for a in range(3)
    ]
    curvature = [
        stiffness[a][b]
        + weight * (pseudo[a][b] + sum(rf[THIRD[c, entry]] * scaled[c][3] for c in range(3)))
        + mixed * (0.5 * between[a][b] + 0.75 * (after[a][b] + after[b][a]))
        for entry, (a, b) in enumerate(zip(*np.triu_indices(3), strict=True))
    ]
    return gradient + curvature


def _averaged_coulomb(constants: Sequence[Any], *apart: Any) -> list[Any]:
    """Micromotion strengthens any curvature across the axis, as if distances there were stretched."""
    stretches = constants[1:]
    found = _coulomb_derivatives(constants, *map(operator.mul, stretches, apart))
    factors = [*stretches, *(stretches[a] * stretches[b] for a in range(3) for b in range(a, 3))]
    return list(map(operator.mul, factors, found))


averaged_coulomb = unrolled(_averaged_coulomb, 4, 9)
averaged = unrolled(_averaged, 2 * len(TERMS) + 2, 9)
full_gradient = _trap(DEGREE, 3)
cubic, full, coulomb = _trap(3, 9), _trap(DEGREE, 9), _coulomb(9)
full_to_third, coulomb_to_third = _trap(DEGREE, 19), _coulomb(19)


@subroutine
def place_errors(errors: FieldErrors, ion: int, sample: int, place: int, centre: Array) -> None:
    """Write the errors' terms about the `centre` of the cell at that `place`, for an ion at that sample."""
    shares, terms, sample = lanes(errors.shares), lanes(errors.terms), min(sample, len(errors.sizes) - 1)
    for row in range(len(shares)):
        for term in range(CUBIC_TERMS):
            terms[ion, row, term] = errors.sizes[sample, ion, row, _DEGREES[term]] * shares[row, term]
        for a in range(3):
            for b in range(3):
                shift = centre[b] - errors.centres[sample, ion, b]
                terms[ion, row, a] += shift * terms[ion, row, CURVATURE[a, b]]
    chip, factors = lanes(errors.chip)[ion], lanes(errors.factors)
    for row in range(len(shares) if len(factors) else 0):
        for term in range(CUBIC_TERMS):
            if errors.places[ion] != place:
                total = 0.0 * factors[0]
                for mode in range(len(factors)):
                    total += np.float64(errors.modes[place, row, term, mode]) * factors[mode]
                chip[row, term] = total
            terms[ion, row, term] += chip[row, term]
    errors.places[ion] = place
