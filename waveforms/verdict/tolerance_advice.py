"""The forecast's causes in lab terms, and what a lab can do about them."""

from __future__ import annotations

import math
from collections.abc import Sequence

from waveforms.experiment import Experiment
from waveforms.model.budget import Budget
from waveforms.model.ensemble import LOST
from waveforms.model.heating import NOISES

AIM = 0.01
"""The quanta that the advice aims for."""

CAUSES = {
    "gain": "the lines' gains",
    "cutoff": "the filters' cutoffs",
    "offset": "the lines' offsets",
    "delay": "the lines' delays",
    "field": "the electrodes' fields",
    "curvature": "the electrodes' curvatures",
    "rf_amplitude": "the RF amplitude",
    "stray_field": "the stray field",
    "jitter": "trigger jitter",
    "nonlinearity": "DAC nonlinearity",
    "noise": "voltage noise",
    "heating": "the trap's heating",
    "rf_noise": "the RF amplitude's noise",
    "cubic": "the cubic terms that the calibration lacks",
    "chip": "what the fit leaves unknown of the chip",
    "interpolator": "the rounding of the interpolators' outputs",
    "tuning": "the displacement that the readings leave",
    "unmeasured": "modes that were not measured",
    "floor": "quanta that no kick removes",
}
# About the best that a careful lab reaches, and how.
WITHIN_REACH = {
    "gain": (1e-4, "Measure the lines' gains to {}"),
    "cutoff": (3e-3, "Measure the filters' responses to {}"),
    "offset": (1e-4, "Measure the lines' offsets to {}"),
    "delay": (2e-10, "Measure the lines' delays to {}"),
    "field": (1e-3, "Fit the electrodes' fields to {}"),
    "curvature": (1e-3, "Fit the electrodes' curvatures to {}"),
    "rf_amplitude": (1e-4, "Stabilise the RF amplitude to {}"),
    "stray_field": (0.5, "Compensate the stray field to {}"),
    "jitter": (5e-11, "Lock the instruments to one clock, for a jitter of {}"),
    "noise": (3e-9, "Bring the voltage noise down to {}"),
    "nonlinearity": (0.2, "Use DACs that are linear to {}"),
}
OTHERWISE = {
    "heating": (
        "Shorten the waveform or raise the frequencies, since the trap heats the ion for as long as it lasts."
    ),
    "rf_noise": "Filter the RF's sidebands more, or spend less time off the RF null.",
    "noise": "Filter the noise more, or lower the lines' gains.",
    "nonlinearity": "Use a smaller DAC range, or lower gains.",
    "jitter": "Put lines whose fields cancel on one instrument.",
    "chip": "Measure more traps, as `trapwave calibration plan` chooses them, and fit again.",
    "interpolator": "Use less gain, stiffer wells or slower filters, or try it without `interpolation`.",
    "cubic": "Make the calibration from a geometry or a grid, which knows its cubic terms.",
}
_UNITS = {
    "offset": (1e3, "mV"),
    "delay": (1e9, "ns"),
    "jitter": (1e9, "ns"),
    "stray_field": (1, "V/m"),
    "noise": (1e9, "nV/√Hz"),
    "nonlinearity": (1, "LSB"),
}
SHOT_BY_SHOT = {*NOISES, "jitter"}


def aim_of(experiment: Experiment) -> float:
    return min(AIM, experiment.expected_limit or AIM)


def needed_tolerances(budget: Budget) -> list[float]:
    """For each entry, the tolerance at which it keeps to an even share of `AIM`."""
    share = even_share([entry.quanta for entry in budget.contributions], AIM)
    return [
        entry.size * math.sqrt(share / entry.quanta if entry.quanta > share else 1)
        for entry in budget.contributions
    ]


def tolerance_text(kind: str, size: float) -> str:
    """A tolerance with its unit."""
    scale, unit = _UNITS.get(kind, (100, "%") if size >= 1e-4 else (1e6, "ppm"))
    return f"{float(f'{size * scale:.2g}'):g} {unit}"


def quanta_text(quanta: float) -> str:
    """To two digits."""
    if quanta >= LOST / 2:
        return "ion lost"
    return f"{float(f'{quanta:.2g}'):g}" if 1e-3 <= quanta < 1e3 else f"{quanta:.1e}"


def share_text(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def even_share(quanta: Sequence[float], left: float) -> float:
    """The cap on each entry that brings their sum down to what is `left`, sparing the small ones."""
    for count, added in zip(range(len(quanta), 0, -1), sorted(quanta), strict=True):
        if added * count > left:
            return left / count
        left -= added
    return math.inf
