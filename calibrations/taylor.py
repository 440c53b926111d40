"""A potential near a point, as its derivatives there up to the sixth order.

Laplace's equation gives every derivative from those with at most one z, so 49 *terms* hold them all. The zz
curvature is among them, since a measured table need not be traceless.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from calibrations.arrays import Array

Order = tuple[int, int, int]
"""How often a derivative is taken along x, y and z."""

DEGREE = 6


def orders(degree: int) -> list[Order]:
    """All derivatives of one degree, in the order xx, xy, xz, yy, yz, zz."""
    return [(a, b, degree - a - b) for a in range(degree, -1, -1) for b in range(degree - a, -1, -1)]


@cache
def terms_up_to(degree: int) -> tuple[Order, ...]:
    return tuple(order for n in range(1, degree + 1) for order in orders(n) if order[2] <= 1 or n == 2)


TERMS = terms_up_to(DEGREE)
CURVATURE = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])
"""Indexes the terms to give the curvature. The first three terms are the gradient."""


def pack(gradient: Array, curvature: Array) -> Array:
    """The terms (..., 49) of a quadratic potential."""
    terms = np.zeros((*np.shape(gradient)[:-1], len(TERMS)))
    terms[..., :3], terms[..., 3:9] = gradient, curvature[..., *np.triu_indices(3)]
    return terms


def harmonics(offset: Sequence[Any], degree: int) -> dict[Order, Any]:
    """For each derivative with at most one z, the harmonic polynomial that has it and no other such.

    Like `derivative`, it only adds and multiplies, so it takes arrays and a compiler's values alike.
    """
    x, y, z = powers = [[1.0] for _ in offset]
    for series, along in zip(powers, offset, strict=True):
        for n in range(1, degree + 1):
            series.append(series[-1] * along * (1 / n))
    return {
        (a, b, c): sum(
            x[a - 2 * i] * y[b - 2 * j] * ((-1) ** (i + j) * math.comb(i + j, i) * z[c + 2 * (i + j)])
            for i in range(a // 2 + 1)
            for j in range(b // 2 + 1)
        )
        for n in range(degree + 1)
        for a, b, c in orders(n)
        if c <= 1
    }


def derivative(terms: Sequence[Any], basis: dict[Order, Any], order: Order, degree: int = DEGREE) -> Any:
    """One derivative of the potential with those `terms`, at the offset whose `harmonics` are `basis`."""
    places = {order: place for place, order in enumerate(terms_up_to(degree))}

    def at_centre(a: int, b: int, c: int) -> Any:
        if (a, b, c) in places:
            return terms[places[a, b, c]]
        return -1.0 * (at_centre(a + 2, b, c - 2) + at_centre(a, b + 2, c - 2))

    return sum(
        at_centre(order[0] + a, order[1] + b, order[2] + c) * polynomial
        for (a, b, c), polynomial in reversed(basis.items())
        if sum(order) + a + b + c <= degree
    )


def shifting(offsets: Array, count: int = 9, degree: int = DEGREE) -> Array:
    """Matrices (n, count, terms) that take the terms about a point to the first ones at `offsets` (n, 3)."""
    basis = np.column_stack(np.broadcast_arrays(*harmonics(list(offsets.T), degree - 1).values()))
    return np.tensordot(basis, _shifting_per_harmonic(count, degree), 1)


@cache
def _shifting_per_harmonic(count: int, degree: int) -> Array:
    """(harmonics, count, terms), since a derivative is linear both in the harmonics and in the terms."""
    names = list(harmonics([0.0] * 3, degree - 1))
    basis = dict(zip(names, np.eye(len(names))[..., None], strict=True))
    unit = list(np.eye(len(terms_up_to(degree))))
    return np.stack([derivative(unit, basis, order, degree) for order in TERMS[:count]], axis=1)


@cache
def sphere_fit() -> tuple[Array, Array]:
    """Points (n, 3) on the unit sphere, and the matrix (49, n, 3) from the gradients there to the terms."""
    count, degree = 44, DEGREE + 2
    height, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.column_stack([np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)][k] for k in (0, 1)])
    points = np.column_stack([points, height])
    design = shifting(points, 3, degree).reshape(3 * count, -1)
    sizes = np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / sizes) / sizes[:, None]
    return points, inverse[: len(TERMS)].reshape(len(TERMS), count, 3)
