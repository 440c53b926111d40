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
from scipy.special import ndtr, stdtrit

from calibrations.calibration import Array, Calibration, Ion
from calibrations.errors import CalibrationError, UnstableTrapError
from calibrations.measurements import Measurements
from calibrations.multipoles import TERMS, derivatives
from calibrations.secular import secular_curvature, secular_modes

GROUPS = ("rf", "scales", "stray")
_RF_PRIOR = 0.5
_STRAY_PRIOR = 0.25
_FEWEST_SPARE = 2.5
_UNSEEN_SHARE = 0.02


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
    measured = ~np.isnan(measurements.values)
    noise = _Noise(measurements)
    x = np.zeros(len(model.names))
    before = model.misfit(x)
    correction = np.zeros(measured.shape)

    def weighted(x: Array) -> Array:
        return np.concatenate([((model.misfit(x) + correction) / noise.sigma)[measured], x])

    # The search runs on the quick fourth-order model, corrected to Floquet theory between rounds.
    for _ in range(30):
        result = least_squares(weighted, x, xtol=1e-9, ftol=1e-7, max_nfev=100)
        x, jacobian = result.x, result.jac[: -len(x)]
        residuals = model.misfit(x, exact=True)
        previous, correction = correction, residuals - model.misfit(x)
        covariance = np.linalg.inv(result.jac.T @ result.jac)
        leverage = np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian)
        shift = np.abs((correction - previous) / noise.sigma)[measured].max()
        if noise.update(residuals, leverage) < 1e-2 and shift < 1e-2:
            break
    else:
        raise CalibrationError("The fit does not settle. Check which mode each column holds, and the units.")

    # Only the part of the uncertainty that comes from the data grows if the noise is larger than assumed.
    from_prior = np.diag(covariance @ covariance)
    from_data = (np.diag(covariance) - from_prior).clip(min=0)
    uncertainty = np.sqrt(from_prior + noise.inflation() ** 2 * from_data) * model.prior
    variance, directions = np.linalg.eigh(covariance)
    unseen = directions[:, variance > 0.5]
    determined = ((unseen**2).sum(axis=1) < _UNSEEN_SHARE) & (uncertainty < model.prior / 2)
    estimates = tuple(
        Estimate(group, name, float((group != "stray") + change), float(sigma), bool(known))
        for (group, name), change, sigma, known in zip(
            model.names, x * model.prior, uncertainty, determined, strict=True
        )
    )
    return Fit(
        model.updated(x),
        estimates,
        before + correction,
        residuals,
        noise.sigma,
        noise.chi_square,
        unseen.shape[1],
    )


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


class _Noise:
    """The measurements' uncertainties: as stated or, for frequencies and for angles, from their scatter."""

    def __init__(self, data: Measurements) -> None:
        self.measured = ~np.isnan(data.values)
        self.stated = self.measured & ~np.isnan(data.uncertainties)
        angle = np.broadcast_to([column.angle for column in data.columns], data.values.shape)
        first_guess = np.where(angle, np.radians(1.0), 1e-3 * np.nanmean(data.frequencies))
        self.sigma = np.where(self.stated, data.uncertainties, first_guess)
        self.floor = 1e-4 * first_guess
        unstated = self.measured & ~self.stated
        self.groups = {"frequencies": unstated & ~angle, "angles": unstated & angle}
        self.chi_square: float | None = None
        self.freedom = np.inf

    def update(self, residuals: Array, leverage: Array) -> float:
        """Estimate the unstated uncertainties again, and return their largest relative change."""
        spare = np.zeros(residuals.shape)
        spare[self.measured] = 1 - leverage
        squares = (residuals / self.sigma) ** 2
        if spare[self.stated].sum() >= 0.5:
            self.chi_square = float(squares[self.stated].sum() / spare[self.stated].sum())
        previous, self.freedom = self.sigma.copy(), np.inf
        for name, group in self.groups.items():
            if not group.any():
                continue
            freedom = spare[group].sum()
            if freedom < _FEWEST_SPARE:
                raise CalibrationError(
                    f"There are too few {name} to tell their noise from the scatter. State their "
                    "uncertainties, measure more, or vary fewer parameters."
                )
            self.freedom = min(self.freedom, freedom)
            self.sigma[group] *= np.sqrt(squares[group].sum() / freedom)
            self.sigma[group] = np.maximum(self.sigma, self.floor)[group]
        return float(np.abs(self.sigma / previous - 1).max())

    def inflation(self) -> float:
        """Student's factor for a noise that is itself estimated, times the scatter beyond a stated one."""
        return float(stdtrit(min(self.freedom, 1e6), ndtr(1.0)) * np.sqrt(max(self.chi_square or 1.0, 1.0)))
