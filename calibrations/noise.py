"""How far measurements may be trusted."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, stdtrit

from calibrations.arrays import Array
from calibrations.errors import CalibrationError
from calibrations.measurements import Measurements

_FEWEST_SPARE = 2.5


class Noise:
    """The measurements' uncertainties: as stated or, for frequencies and for angles, from their scatter."""

    def __init__(self, data: Measurements) -> None:
        self.measured = ~np.isnan(data.values)
        self.stated = self.measured & ~np.isnan(data.uncertainties)
        angle = np.broadcast_to(data.quantities == "angle", data.values.shape)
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
