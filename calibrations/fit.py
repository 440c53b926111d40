"""Update a calibration from the mode frequencies that were measured at known voltages.

The parameters are the RF strength, a scale factor for each electrode, and five stray curvatures. Each has a
broad Gaussian prior around the calibration as it is, so what the data cannot see stays where it was, and
keeps the prior's uncertainty.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.errors import CalibrationError, UnstableTrapError
from calibrations.inversion import truncated_inverse
from calibrations.measurements import Measurements
from calibrations.multipoles import TERMS, derivatives
from calibrations.noise import Noise
from calibrations.secular import secular_curvature, secular_modes

GROUPS = ("rf", "scales", "stray")
_RF_PRIOR = 0.5
_STRAY_PRIOR = 0.25
# A combination is hidden if moving it by its whole prior changes the data by fewer σ than this.
_FAINT = 2.0
_HIDDEN_SHARE = 0.02
# The fall in χ² at which hidden combinations are moved all the same.
_SIGNIFICANT = 16.0


@dataclass(frozen=True)
class Estimate:
    """A fitted value and its standard uncertainty: a factor, or for a stray term a change in V/m²."""

    group: str
    name: str
    value: float
    uncertainty: float
    determined: bool


@dataclass(frozen=True, eq=False)
class Fit:
    """The updated calibration and its evidence.

    `before` and `residuals` are measured minus model, and `noise` the uncertainty used, each laid out like
    the measurements' `values`. `chi_square` is per degree of freedom, and needs stated uncertainties.
    """

    calibration: Calibration
    estimates: tuple[Estimate, ...]
    before: Array
    residuals: Array
    noise: Array
    chi_square: float | None
    unseen_combinations: int


def fit_calibration(
    calibration: Calibration,
    ion: Ion,
    measurements: Measurements,
    *,
    vary: Collection[str] = GROUPS,
    scale_prior: float = 0.1,
) -> Fit:
    """Fit the groups of parameters in `vary`. `scale_prior` is how far an electrode's scale may be off."""
    model = _Model(calibration, ion, measurements, vary, scale_prior)
    start = np.zeros(len(model.names))
    best = _search(model, np.eye(len(start)))
    hidden = _hidden_directions(model, best.noise)
    doubt = np.zeros(len(start))
    if hidden.size:
        # A coupling can act only in second order. Left free, it would fit the noise, and seem well known.
        free, held = best, _search(model, np.eye(len(start)) - hidden @ hidden.T)
        gain = (held.cost(held.noise) - free.cost(held.noise)) / max(free.noise.chi_square or 1.0, 1.0)
        # Where they do move, they may be twice as large as found, and then shift the rest four times as far.
        best, doubt = (free, 3 * (free.x - held.x)) if gain > _SIGNIFICANT else (held, free.x - held.x)
    uncertainty = np.hypot(best.uncertainty(), doubt.clip(-1, 1))
    determined = ((hidden**2).sum(axis=1) < _HIDDEN_SHARE) & (uncertainty < 0.5)
    estimates = tuple(
        Estimate(group, name, float((group != "stray") + x * prior), float(sigma * prior), bool(known))
        for (group, name), prior, x, sigma, known in zip(
            model.names, model.prior, best.x, uncertainty, determined, strict=True
        )
    )
    before = model.misfit(start) + best.residuals - model.misfit(best.x)
    noise = best.noise
    return Fit(
        model.updated(best.x),
        estimates,
        before,
        best.residuals,
        noise.sigma,
        noise.chi_square,
        hidden.shape[1],
    )


@dataclass(frozen=True, eq=False)
class _Solution:
    """The parameters and their covariance, in units of their priors."""

    x: Array
    covariance: Array
    residuals: Array
    noise: Noise

    def cost(self, noise: Noise) -> float:
        return float(np.nansum((self.residuals / noise.sigma) ** 2) + self.x @ self.x)

    def uncertainty(self) -> Array:
        """Only the part that comes from the data grows if the noise is larger than assumed."""
        from_prior = np.diag(self.covariance @ self.covariance)
        from_data = (np.diag(self.covariance) - from_prior).clip(min=0)
        return np.sqrt(from_prior + self.noise.inflation() ** 2 * from_data)


def _search(model: _Model, projector: Array) -> _Solution:
    """The best fit in the range of `projector`, on the quick model, corrected to Floquet theory by rounds."""
    noise = Noise(model.data)
    x, correction = np.zeros(len(projector)), np.zeros(noise.sigma.shape)

    def weighted(x: Array) -> Array:
        return np.concatenate([((model.misfit(projector @ x) + correction) / noise.sigma)[noise.measured], x])

    for _ in range(30):
        result = least_squares(weighted, x, xtol=1e-9, ftol=1e-7, max_nfev=100)
        x, jacobian = projector @ result.x, result.jac[: -len(x)]
        residuals = model.misfit(x, exact=True)
        previous, correction = correction, residuals - model.misfit(x)
        root = np.linalg.pinv(result.jac)
        leverage = np.einsum("ij,ji->i", jacobian, root[:, : len(jacobian)])
        shift = np.nanmax(np.abs(correction - previous) / noise.sigma)
        if noise.update(residuals, leverage) < 1e-2 and shift < 1e-2:
            return _Solution(x, root @ root.T, residuals, noise)
    raise CalibrationError("The fit does not settle. Check which mode each column holds, and the units.")


def _hidden_directions(model: _Model, noise: Noise) -> Array:
    """The combinations (parameters, k) that, to first order, hardly change what was measured."""
    steps = 1e-5 * np.eye(len(model.names))
    slopes = [((model.misfit(step) - model.misfit(-step)) / noise.sigma)[noise.measured] for step in steps]
    return truncated_inverse(np.transpose(slopes) / 2e-5, _FAINT)[1]


class _Model:
    """The calibration as a function of x, the parameters' changes in units of their priors."""

    def __init__(
        self,
        calibration: Calibration,
        ion: Ion,
        data: Measurements,
        vary: Collection[str],
        scale_prior: float,
    ) -> None:
        if calibration.rf is None:
            raise CalibrationError("The calibration has no RF drive. Add a rough one; the fit corrects it.")
        if calibration.span is not None and "scales" in vary:
            raise CalibrationError(
                "A calibration from volts per multipole does not know single electrodes, so their scales "
                "cannot be fitted. Vary only rf and stray."
            )
        if np.nanmax(data.frequencies) >= calibration.rf.frequency / 2:
            raise CalibrationError("A mode cannot be above half the RF frequency. Check the columns' units.")
        calibration.require_known(data.volts)
        self.calibration, self.rf, self.ion, self.data = calibration, calibration.rf, ion, data
        typical = np.nanmean((2 * np.pi * data.frequencies) ** 2) / abs(ion.charge_to_mass)
        every = [("rf", "rf", _RF_PRIOR)]
        every += [("scales", name, scale_prior) for name in calibration.electrodes]
        every += [("stray", term, _STRAY_PRIOR * typical) for term in TERMS[3:]]
        self.varied = np.array([group in vary for group, _, _ in every])
        self.names = [(group, name) for group, name, _ in every if group in vary]
        self.prior = np.array([prior for group, _, prior in every if group in vary])

    def updated(self, x: Array) -> Calibration:
        change = np.zeros(len(self.varied))
        change[self.varied] = x * self.prior
        scales, old = 1 + change[1:-5], self.calibration
        return replace(
            old,
            gradient=old.gradient * scales[:, None],
            curvature=old.curvature * scales[:, None, None],
            rf=self.rf.scaled(1 + change[0], self.ion),
            stray_curvature=old.stray_curvature + derivatives(np.append(np.zeros(3), change[-5:]))[1],
        )

    def misfit(self, x: Array, exact: bool = False) -> Array:
        calibration = self.updated(x)
        assert calibration.rf is not None
        static = calibration.static_stiffness(self.ion, self.data.volts)
        drive = calibration.rf.stiffness(self.ion), calibration.rf.angular_frequency
        values, vectors = np.linalg.eigh(secular_curvature(static, *drive))
        frequencies, axes = np.sign(values) * np.sqrt(np.abs(values)), vectors.transpose(0, 2, 1)
        for row in range(len(static) if exact else 0):
            try:
                modes = secular_modes(static[row], *drive)
            except UnstableTrapError as error:
                raise CalibrationError(
                    f"The best fit holds no ion at measurement {row + 1}: {error} Check that row's voltages, "
                    "and the calibration's convention."
                ) from None
            frequencies[row], axes[row] = modes.frequencies, modes.axes
        return self.data.misfit(frequencies / (2 * np.pi), axes)
