"""An interior-point method whose every iterate is a perfect transfer strictly inside the bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from waveforms.arrays import Array
from waveforms.design.fastest.bounds import Bounds
from waveforms.design.fastest.transfer import Transfer

_ON_MANIFOLD = 1e-8
_REACH_STEPS = 40
_STEPS_PER_WEIGHT = 30
_WEIGHT_FALL = 4.0


@dataclass(frozen=True, eq=False)
class LocalCoordinates:
    """Coordinates about a transfer in which the barrier's Hessian is 1, so a unit step stays inside."""

    to_variables: Array
    barrier_gradient: Array

    @classmethod
    def at(cls, transfer: Transfer, bounds: Bounds, duration_stiffness: float) -> LocalCoordinates:
        gradient, hessian = bounds.barrier_derivatives(transfer.controls, transfer.duration)
        hessian[-1, -1] += duration_stiffness
        free = np.r_[3 : len(gradient) - 4, -1]  # the two end values are fixed
        metric = hessian[np.ix_(free, free)]
        factor = np.linalg.cholesky(metric + 1e-13 * np.diag(np.diag(metric)))
        to_variables = np.zeros((len(gradient), len(free)))
        to_variables[free] = solve_triangular(factor, np.eye(len(free)), lower=True, check_finite=False).T
        return cls(to_variables, gradient @ to_variables)

    def moved(self, transfer: Transfer, step: np.ndarray) -> Transfer:
        change = self.to_variables @ step
        controls = transfer.controls + change[:-1].reshape(-1, 3)
        return replace(transfer, controls=controls, duration=transfer.duration * math.exp(change[-1]))


def reach(transfer: Transfer, bounds: Bounds) -> Transfer | None:
    """A perfect transfer of about this duration, by Gauss-Newton steps that keep clear of the bounds."""

    def merit(trial: Transfer) -> float:
        barrier = _barrier(trial, bounds)
        return barrier if barrier == math.inf else weight * barrier + math.hypot(*trial.residuals) ** 2 / 2

    weight = math.inf
    for _ in range(_REACH_STEPS):
        local = LocalCoordinates.at(transfer, bounds, duration_stiffness=1e6)
        residuals, jacobian = transfer.residuals, transfer.jacobian @ local.to_variables
        if (perfect := project(transfer, bounds, local)) is not None:
            return perfect
        weight = min(weight, np.linalg.norm(residuals @ jacobian) / math.sqrt(jacobian.shape[1]))
        pull = jacobian @ local.barrier_gradient - residuals
        step = (
            jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + weight * np.eye(8), pull)
            - local.barrier_gradient
        )
        before = merit(transfer)
        for length in 0.5 ** np.arange(10):
            if merit(trial := local.moved(transfer, length * step)) < before:
                break
        else:
            return None
        transfer = trial
        weight *= 0.5 if length >= 0.5 else 0.9
    return None


def project(
    transfer: Transfer, bounds: Bounds, local: LocalCoordinates, tolerance: float = _ON_MANIFOLD
) -> Transfer | None:
    """The nearest perfect transfer, if Newton's method goes straight to it inside the bounds."""
    previous = math.inf
    while _barrier(transfer, bounds) < math.inf:
        size = float(np.linalg.norm(transfer.residuals))
        if size < tolerance:
            return transfer
        if size > previous / 2:
            break
        step = np.linalg.lstsq(transfer.jacobian @ local.to_variables, -transfer.residuals, rcond=None)[0]
        if np.linalg.norm(step) > len(step):
            break
        transfer, previous = local.moved(transfer, step), size
    return None


def shorten(transfer: Transfer, bounds: Bounds, first_gap: float, last_gap: float) -> Transfer:
    """Minimise log(duration) + weight × barrier as the weight falls.

    A gap is roughly the fraction of the duration that the barrier still costs.
    """
    gap, radius = first_gap, 1.0
    while True:
        weight = gap / transfer.controls.size
        for _ in range(_STEPS_PER_WEIGHT):
            transfer, radius, gain = _trust_region_step(transfer, bounds, weight, radius)
            if gain < gap / 200:
                break
        if gap <= last_gap:
            return transfer
        gap, radius = max(gap / _WEIGHT_FALL, last_gap), max(radius, 1.0)


def _trust_region_step(
    transfer: Transfer, bounds: Bounds, weight: float, radius: float
) -> tuple[Transfer, float, float]:
    """One step along the perfect transfers, the next radius, and the gain that a longer step could make."""

    def merit(trial: Transfer) -> float:
        return math.log(trial.duration) + weight * _barrier(trial, bounds)

    local = LocalCoordinates.at(transfer, bounds, duration_stiffness=100.0)
    jacobian = transfer.jacobian @ local.to_variables
    gradient = local.to_variables[-1] + weight * local.barrier_gradient
    multipliers = np.linalg.lstsq(jacobian.T, -gradient, rcond=None)[0]
    tangents = np.linalg.qr(jacobian.T, mode="complete")[0][:, len(jacobian) :]
    basis = local.to_variables @ tangents
    values, vectors = np.linalg.eigh(basis.T @ transfer.hessian(multipliers) @ basis)
    values += weight
    slopes = gradient @ tangents @ vectors
    promise = float(np.sum(slopes**2 / np.maximum(values, weight / 10)) / 2)
    before = merit(transfer)
    while radius > 1e-3:
        step = _bounded_minimum(values, slopes, radius)
        expected = -(slopes @ step + values @ step**2 / 2)
        trial = project(local.moved(transfer, tangents @ (vectors @ step)), bounds, local)
        gain = -math.inf if trial is None else before - merit(trial)
        if trial is not None and gain > 0.1 * expected:
            return trial, min(2 * radius, 30.0) if gain > 0.6 * expected else radius, max(gain, promise)
        radius = min(radius, float(np.linalg.norm(step))) / 2
    return transfer, 1.0, 0.0


def _bounded_minimum(values: Array, slopes: Array, radius: float) -> Array:
    """The least of slopes @ x + values @ x² / 2 within the radius, by Newton's method on the shift."""
    shift = max(0.0, -values[0]) + 1e-9 * abs(values[0])
    for _ in range(30):
        step = -slopes / (values + shift)
        length = np.linalg.norm(step)
        if length < 1.05 * radius:
            break
        shift += (length / radius - 1) * length**2 / np.sum(step**2 / (values + shift))
    return step


def _barrier(transfer: Transfer, bounds: Bounds) -> float:
    return bounds.barrier(transfer.controls, transfer.duration)
