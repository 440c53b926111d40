"""The quanta that noise adds, which no waveform and no tuning can cancel.

A force with the one-sided spectral density S heats a mode of frequency ω at the rate S / (4 m ħ ω).
"""

from __future__ import annotations

import numpy as np
from scipy.constants import hbar

from calibrations.taylor import CURVATURE
from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.model.path import Path
from waveforms.model.scoring import Transfer
from waveforms.model.sensitivity import output_effects, pulse_outputs

NOISES = ("noise", "heating", "rf_noise")
"""The tolerances that are noise."""

_PULSES_AT_ONCE = 20_000
_MOMENTS = 400


def heating_causes(transfer: Transfer, weights: Array, tolerances: Tolerances) -> dict[str, float]:
    """The quanta from each of the `NOISES` that is stated. Each sample counts `weights` times."""
    causes = {}
    if tolerances.noise:
        causes["noise"] = noise_quanta(transfer, weights) * tolerances.noise**2
    if tolerances.heating:
        causes["heating"] = heating_quanta(transfer, weights.sum()) * tolerances.heating
    if tolerances.rf_noise:
        causes["rf_noise"] = rf_noise_quanta(transfer, weights) * tolerances.rf_noise**2
    return causes


def noise_quanta(transfer: Transfer, weights: Array) -> float:
    """The mean gain from white noise of 1 V/√Hz, one-sided, on every channel while the samples last."""
    motion, model = transfer.motion, transfer.motion.model
    # A pulse must be short beside the modes' periods to stand for white noise.
    longest = max(int(0.3 / motion.first.frequencies[0].max() / model.step), 1)
    spacing = next(
        count for count in range(min(longest, model.substeps), 0, -1) if model.substeps % count == 0
    )
    weights, effects, total = (
        np.repeat(weights, model.substeps // spacing),
        output_effects(transfer, False)[0],
        0.0,
    )
    # Nothing is known of the time before the first pulse, so the second stands in for it.
    weights[1:2] += weights[0]
    for first in range(1, len(weights), _PULSES_AT_ONCE):
        window = slice(first, min(first + _PULSES_AT_ONCE, len(weights)))
        stop = min(window.stop * spacing + model.memory * model.substeps + 4, motion.length)
        outputs = pulse_outputs(motion, 0, window, whole=False, spacing=spacing, stop=stop, rigs=1)[0]
        total += weights[window] @ ((outputs @ effects) ** 2).sum(axis=(1, 2))
    return float(total / (2 * spacing * model.step))


def heating_quanta(transfer: Transfer, samples: float) -> float:
    """The gain in the time of so many `samples`, if a mode at 1 MHz gains a quantum a second.

    The field noise is taken to be uniform and to fall as 1/f, and the modes to be those of the two end traps.
    """
    motion, species = transfer.motion, transfer.motion.model.species
    reference, rates = 2e6 * np.pi, []
    lone = species.charges[0] ** 2 * hbar / (2 * species.masses[0] * reference)
    for trap in (motion.first, motion.last):
        dipoles = species.charges @ trap.shapes[0].reshape(-1, len(species.charges), 3)
        rates.append((np.abs(dipoles) ** 2).sum(axis=1) / lone @ (reference / trap.frequencies[0]))
    return float(np.mean(rates) * samples * motion.model.period)


def rf_noise_quanta(transfer: Transfer, weights: Array) -> float:
    """The gain from a relative noise of 1/√Hz in the RF's amplitude.

    That changes the pseudopotential's force by twice as much, and so heats ions that are off the RF null.
    """
    motion, model = transfer.motion, transfer.motion.model
    path = Path.of(
        motion, model.substeps * (len(weights) // _MOMENTS + 1), stop=len(weights) * model.substeps
    )
    rf = path.terms[:, :, 1]
    accelerations = (rf[..., CURVATURE] @ rf[..., :3, None])[..., 0] / (2 * model.drive**2)
    forces = (accelerations * np.sqrt(model.species.masses)[:, None]).reshape(len(rf), 1, -1)
    squares, shapes = np.linalg.eigh(path.curvature)
    rates = ((forces @ shapes)[:, 0] ** 2 / (hbar * np.sqrt(np.abs(squares)))).sum(axis=1)
    return float(
        model.period * weights @ np.interp(np.arange(len(weights)), path.steps / model.substeps, rates)
    )
