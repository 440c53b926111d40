"""The convex set in which M and Ṁ must stay, and the logarithmic barrier that keeps a spline inside it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from waveforms.arrays import Array, as_matrix
from waveforms.design.arguments import require_between
from waveforms.design.fastest.spline import hull_weights
from waveforms.errors import InputError, RefusedError

_IDENTITY = np.array([1.0, 0.0, 1.0])
# det M = m @ _DETERMINANT @ m / 2 for the entries m.
_DETERMINANT = np.array([[0.0, 0.0, 1.0], [0.0, -2.0, 0.0], [1.0, 0.0, 0.0]])
_ROUNDING = 1e-12
_POLYGON_SIDES = 32
_MAX_CURVATURE = 1e7


@dataclass(frozen=True, eq=False)
class Bounds:
    """Both eigenvalues from `lowest` to `highest`, and `rows` (m, 6) @ (entries, their rates) ≤ `upper`.

    M11 + M22 stays at `trace`, if there is one.
    """

    lowest: float
    highest: float
    rows: Array
    upper: Array
    trace: float | None = None
    fixed_duration = False

    @classmethod
    def checked(
        cls,
        lowest: float,
        highest: float,
        linear: tuple[ArrayLike, ArrayLike] | None,
        trace: float | None = None,
    ) -> Bounds:
        if lowest != -math.inf:
            lowest = require_between("least curvature", lowest, -_MAX_CURVATURE, _MAX_CURVATURE)
        if highest != math.inf:
            highest = require_between("greatest curvature", highest, 0, _MAX_CURVATURE)
        if not lowest < highest:
            raise InputError(f"The least curvature, {lowest:g}, must be below the greatest, {highest:g}.")
        rows, upper = (np.asarray(part, dtype=float) for part in linear or (np.empty((0, 6)), ()))
        if upper.ndim != 1 or rows.shape not in ((len(upper), 3), (len(upper), 6)):
            raise InputError(
                f"Linear bounds need shapes (m, 3 or 6) and (m,), not {rows.shape} and {upper.shape}."
            )
        if not (np.isfinite(rows).all() and (upper > -math.inf).all()):
            raise InputError("Linear bounds must be finite numbers. Only an upper limit may be +inf.")
        rows = np.pad(rows, ((0, 0), (0, 6 - rows.shape[1])))
        if trace is not None:
            rows, upper = _at_trace(rows, upper, trace)
        size = np.linalg.norm(rows, axis=1)
        binding = (upper < math.inf) & ((size > 0) | (upper < 0))
        size[size == 0] = 1.0
        return cls(lowest, highest, (rows / size[:, None])[binding], (upper / size)[binding], trace)

    @property
    def fixed_trace(self) -> bool:
        return self.trace is not None

    @property
    def cones(self) -> list[tuple[int, float]]:
        """Each (sign, level) demands that sign × (M − level) is positive definite."""
        return [
            (sign, level) for sign, level in ((1, self.lowest), (-1, self.highest)) if math.isfinite(level)
        ]

    def require_holds(self, entries: Array, which: str) -> None:
        """A static trap may touch the bounds, but not cross them."""
        low, high = np.linalg.eigvalsh(as_matrix(entries))
        slack = _ROUNDING * high
        if low < self.lowest - slack or high > self.highest + slack:
            raise InputError(
                f"The {which} trap has the curvatures {low:g} and {high:g}, outside the bounds "
                f"{self.lowest:g} to {self.highest:g}. These are squared frequencies; widen them to hold it."
            )
        # A bound on the rate must leave some room, or the trap could never move.
        room = self.upper - self.rows[:, :3] @ entries + np.where(self._on_rate, -slack, slack)
        if (room < 0).any():
            raise RefusedError(
                f"The {which} trap is itself beyond the limits, so no protocol can keep to them. "
                "Widen the limits, or lower the frequencies.",
                "infeasible",
            )

    def centre_and_peak(self) -> tuple[Array, float]:
        """The entries of a static trap well inside the bounds, and a bound on any eigenvalue's size."""
        rows, upper = self._inscribed_polytope()
        plane = (None, None) if self.trace is None else ([_IDENTITY], [self.trace])
        solutions = [
            scipy.optimize.linprog(aim, rows, upper, *plane, bounds=(None, None))
            for aim in (*np.eye(3), *-np.eye(3))
        ]
        if any(solution.status == 3 for solution in solutions):
            raise InputError(
                "The bounds leave M unlimited, so no protocol is the fastest. Bound the curvature."
            )
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        plane = (None, None) if self.trace is None else ([np.append(_IDENTITY, 0)], [self.trace])
        ball = scipy.optimize.linprog(
            [0, 0, 0, -1], np.hstack([rows, sizes]), upper, *plane, bounds=(None, None)
        )
        if not all(solution.success for solution in (*solutions, ball)) or ball.x[3] <= 0:
            raise RefusedError("The bounds leave M no room to change. Widen them.", "infeasible")
        corners = np.array([solution.x for solution in solutions])
        centre = (ball.x[:3] + corners.mean(axis=0)) / 2
        if self.trace is not None:
            centre = traceless(centre) + self.trace / 2 * _IDENTITY
        return centre, float(np.abs(np.linalg.eigvalsh(as_matrix(corners))).max())

    def barrier(self, controls: Array, duration: float) -> float:
        """−Σ log(room) over the Bézier points; infinite outside the bounds."""
        points = _hull(controls, duration)
        rooms = [self._linear_room(points).ravel()]
        for sign, level in self.cones:
            gap = sign * (points[1:-1, :3] - level * _IDENTITY)
            rooms.append(np.where(gap[:, 0] > 0, gap[:, 0] * gap[:, 2] - gap[:, 1] ** 2, 0))
        room = np.concatenate(rooms)
        return -float(np.log(room).sum()) if (room > 0).all() else math.inf

    def barrier_derivatives(self, controls: Array, duration: float) -> tuple[Array, Array]:
        """The gradient, and a positive Hessian, in the flattened controls and then log(duration)."""
        points = _hull(controls, duration)
        inverse_room = 1 / self._linear_room(points)
        inverse_room[[0, -1]] *= self._on_rate
        gradient = inverse_room @ self.rows
        hessian = (inverse_room[:, None] ** 2 * self.rows.T) @ self.rows
        for _, level in self.cones:
            gap = points[1:-1, :3] - level * _IDENTITY
            determinant = (gap[:, 0] * gap[:, 2] - gap[:, 1] ** 2)[:, None]
            slope = gap @ _DETERMINANT / determinant
            gradient[1:-1, :3] -= slope
            hessian[1:-1, :3, :3] += slope[:, :, None] * slope[:, None] - _DETERMINANT / determinant[:, None]
        used = 6 if self._on_rate.any() else 3
        chain = _hull_derivatives(controls, duration, points)[:, :used]
        flat = chain.reshape(-1, chain.shape[2])
        return gradient[:, :used].ravel() @ flat, flat.T @ (hessian[:, :used, :used] @ chain).reshape(
            flat.shape
        )

    @cached_property
    def _on_rate(self) -> np.ndarray:
        return np.count_nonzero(self.rows[:, 3:], axis=1) > 0

    def _linear_room(self, points: Array) -> Array:
        room = self.upper - points @ self.rows.T
        # The ends are fixed, and may touch a bound that has no rate in it.
        room[[0, -1]] = np.where(self._on_rate, room[[0, -1]], 1.0)
        return room

    def _inscribed_polytope(self) -> tuple[Array, Array]:
        angles = np.linspace(0, 2 * np.pi, _POLYGON_SIDES, endpoint=False)
        sides = np.column_stack([np.cos(angles) / 2, np.sin(angles), -np.cos(angles) / 2])
        sides /= math.cos(math.pi / _POLYGON_SIDES)
        rows = [self.rows[:, :3], *(sides - sign * _IDENTITY / 2 for sign, _ in self.cones)]
        upper = [self.upper, *(np.full(_POLYGON_SIDES, -sign * level) for sign, level in self.cones)]
        return np.vstack(rows), np.concatenate(upper)


def traceless(entries: Array) -> Array:
    return entries - (entries @ _IDENTITY / 2)[..., None] * _IDENTITY


def _at_trace(rows: Array, upper: Array, trace: float) -> tuple[Array, Array]:
    """The same bounds with the trace put in. One on the trace alone needs no room, and goes if it is met."""
    size = np.linalg.norm(rows, axis=1)
    upper = upper - rows[:, :3] @ _IDENTITY * trace / 2
    rows = traceless(rows.reshape(-1, 2, 3)).reshape(-1, 6)
    rows[np.linalg.norm(rows, axis=1) <= _ROUNDING * size] = 0.0
    return rows, np.where(rows.any(axis=1), upper, upper + _ROUNDING * size * trace)


def _hull(controls: Array, duration: float) -> Array:
    """The Bézier points (points, 6) of the entries and of their rates."""
    values, slopes = hull_weights(len(controls) - 3) @ controls
    return np.hstack([values, slopes / duration])


def _hull_derivatives(controls: Array, duration: float, points: Array) -> Array:
    values, slopes = hull_weights(len(controls) - 3)
    chain = np.zeros((len(points), 6, controls.size + 1))
    for entry in range(3):
        chain[:, entry, entry:-1:3], chain[:, entry + 3, entry:-1:3] = values, slopes / duration
    chain[:, 3:, -1] = -points[:, 3:]
    return chain
