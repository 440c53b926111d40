"""How far a calibration may still be wrong: the priors, narrowed by the evidence of its fits.

With unknowns x of unit variance, values J x and noise N, the posterior covariance is 1 − Jᵀ (J Jᵀ + N)⁻¹ J.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import Evidence, ready_to_fit
from calibrations.commissioning.priors import Change, ChipErrors

DRIFTING = (("uniform", "distant"), ("patches",))
"""The kinds of error that make up each of the two drifts."""
MARGIN = 3
"""In heights of the ion: errors that are further from a trap hardly reach it."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    errors: ChipErrors
    ion: Ion

    @classmethod
    def of(cls, calibration: Calibration, ion: Ion, axis: int, places: Array) -> Uncertainty:
        """Good at and between the `places` along the axis, and wherever the calibration was measured."""
        calibration = ready_to_fit(calibration, ion)
        evidence, margin = (
            ChipErrors(calibration, axis, (0, 0)).potentials.evidence,
            MARGIN * calibration.height,
        )
        places = np.append(places, evidence.extent if evidence else [])
        return cls(ChipErrors(calibration, axis, (places.min() - margin, places.max() + margin)), ion)

    @property
    def evidence(self) -> Evidence | None:
        return self.errors.potentials.evidence

    @cached_property
    def sizes(self) -> Array:
        """The priors' standard deviations."""
        return self.errors.sizes(self.evidence.priors if self.evidence else {})

    @cached_property
    def measured(self) -> Array:
        """The derivatives (values, unknowns) of what the evidence has, in units of its noise."""
        if not (evidence := self.evidence):
            return np.zeros((0, len(self.sizes)))
        expansions = self.errors.expansions(evidence.points, self.ion)
        return self.errors.jacobian(expansions, evidence.volts, evidence.traps, evidence.slopes)

    @cached_property
    def noise(self) -> Array:
        """The covariance of the evidence's values, with the camera's unknowns and the drift since."""
        if not (evidence := self.evidence):
            return np.zeros((0, 0))
        noise = np.eye(len(evidence.traps)) + evidence.camera @ evidence.camera.T
        for kinds, drifts in zip(DRIFTING, evidence.drifts[evidence.traps].T, strict=True):
            drifting = self.measured[:, np.isin(self.errors.kinds, kinds)]
            noise += np.minimum.outer(drifts, drifts) * (drifting @ drifting.T)
        return noise

    @cached_property
    def explained(self) -> Array:
        """B (values, unknowns), with which the covariance is 1 − BᵀB in units of the `sizes`."""
        scaled = self.measured * self.sizes
        return solve_triangular(self._factor, scaled, lower=True) if len(scaled) else scaled

    def derivatives(self, volts: Array, points: Array, slopes: Array) -> Array:
        """(traps, values, unknowns), for values with `slopes` (traps, values, 2, 16) by the terms."""
        errors, (traps, values) = self.errors, slopes.shape[:2]
        expansions, weights = errors.expansions(points, self.ion), errors.weights(volts, self.ion)
        owners = np.repeat(np.arange(traps), values)
        return errors.jacobian(expansions, weights, owners, slopes.reshape(-1, *slopes.shape[2:])).reshape(
            traps, values, -1
        )

    def deviations(self, derivatives: Array) -> Array:
        """The standard deviations (...) of values with these `derivatives` (..., unknowns)."""
        scaled = derivatives * self.sizes
        return np.sqrt(
            ((scaled**2).sum(axis=-1) - ((scaled @ self.explained.T) ** 2).sum(axis=-1)).clip(min=0)
        )

    def draws(self, count: int, seed: int = 0) -> Change:
        """So many chips that the evidence allows. Each is a draw from the priors, less what it would show."""
        random = np.random.default_rng(seed)
        unknowns = random.standard_normal((count, len(self.sizes)))
        if len(self.noise):
            noise = cholesky(self.noise, lower=True) @ random.standard_normal((len(self.noise), count))
            shown = unknowns @ self.explained.T + solve_triangular(self._factor, noise, lower=True).T
            unknowns -= shown @ self.explained
        return self.errors.change(unknowns * self.sizes)

    @cached_property
    def _factor(self) -> Array:
        scaled = self.measured * self.sizes
        return cholesky(scaled @ scaled.T + self.noise, lower=True)
