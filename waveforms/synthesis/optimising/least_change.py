"""The smallest step x that cancels linearised residuals: the least |r + Jx|² + damping |x|²."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from waveforms.arrays import Array


class LeastChange:
    """`columns` is Jᵀ, (unknowns, residuals)."""

    def __init__(self, columns: Array, damping: float) -> None:
        self.columns, self._dual = columns, len(columns) >= columns.shape[1]
        # Both normal matrices give the same step, so the smaller one is solved.
        self._gram = columns.T @ columns if self._dual else columns @ columns.T
        self.damp(damping)

    def damp(self, damping: float) -> None:
        self.damping = damping
        diagonal = np.diag(damping + 1e-14 * len(self._gram) * self._gram.diagonal())
        self._factor = cho_factor(self._gram + diagonal, check_finite=False)

    def step(self, residuals: Array) -> Array:
        if self._dual:
            return -self.columns @ cho_solve(self._factor, residuals, check_finite=False)
        return -cho_solve(self._factor, self.columns @ residuals, check_finite=False)

    def length(self, residuals: Array) -> float:
        """The size of `step`, without forming it where it is long."""
        if not self._dual:
            return float(np.linalg.norm(self.step(residuals)))
        weights = cho_solve(self._factor, residuals, check_finite=False)
        return float(np.sqrt(max(weights @ self._gram @ weights, 0)))

    def constrained(self, step: Array, margins: Array, normals: Array) -> Array:
        """The best step near `step` with margins + normalsᵀ x ≥ 0, by its dual.

        `normals` is (unknowns, margins).
        """
        predicted = margins + step @ normals
        if not (predicted < 0).any():
            return step
        free = normals + self.step(self.columns.T @ normals)
        gram = normals.T @ free
        # The slack keeps the step finite where the constraints and the residuals cannot both be met.
        slack = 1e-6 * (normals**2).sum(axis=0) + 1e-12
        upper = cholesky((gram + gram.T) / 2 + np.diag(slack))
        forces, _ = nnls(upper, -solve_triangular(upper, predicted, trans="T"), maxiter=50 * len(margins))
        return step + free @ forces
