"""What the lab should expect to measure: the quanta with all errors at once, noise and heating too.

On one rig the ground state gains Σ |d|² + Σ |β|² quanta, where a_out = α a + β a† + d. The forecast is the
mean of that over drawn rigs, plus the heating.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import compress

import numpy as np
from scipy.constants import Boltzmann, hbar

from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.model.budget import added_to_first
from waveforms.model.deviations import Deviation, searched_deviations, stated_deviations, unknown_deviations
from waveforms.model.ensemble import (
    LOST,
    Ensemble,
    affordable_rigs,
    bit_errors,
    lost_ions,
    lost_rigs,
    normal_draws,
    short_holds,
)
from waveforms.model.heating import heating_causes
from waveforms.model.scoring import Transfer
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress, silent

DOPPLER_TEMPERATURE = 0.5e-3
"""In K: the Doppler limit of a line that is 21 MHz wide."""

# The robust refinement draws its rigs from other seeds.
_SEED = 2022
_WORK, _FEWEST_RIGS, _MOST_RIGS = 1.5e6, 32, 256


@dataclass(frozen=True)
class Forecast:
    """The `quanta` that the ground state gains, on the mean, the median and the 90th percentile.

    They are over those of so many `rigs` that keep their ions. `lost_ions` has the share of rigs that lose
    each ion, by its index, and `loss_causes` the tolerances that can do so on their own. `causes` has the
    quanta that each tolerance adds on its own, largest first. `added_error` is the mean that the rigs add to
    the total error. `doppler_quanta` is what a Doppler-cooled ion or crystal gains on the rig as described.
    `displaced` is the share of `quanta` that is each mode's displacement, in the order of a summary.
    """

    quanta: float
    median: float
    quanta_90: float
    loss_chance: float
    loss_causes: tuple[str, ...]
    lost_ions: Mapping[int, float]
    rigs: int
    causes: Mapping[str, float]
    left_at_zero: tuple[str, ...]
    added_error: float
    doppler_quanta: float
    displaced: tuple[float, ...]


def forecast(
    ensemble: Ensemble,
    exact: Transfer,
    weights: Array,
    tolerances: Tolerances,
    levels: Sequence[Levels],
    progress: Progress = silent,
) -> Forecast:
    """Each sample counts `weights` times for noise and heating. The DACs have the `levels`.

    The rigs are followed in long steps, whose own error is taken out by the `exact` nominal transfer.
    """
    progress("Forecasting", 0.0)
    unknown = unknown_deviations(ensemble.model)
    deviations = (*stated_deviations(ensemble.model, tolerances), *unknown)
    count = affordable_rigs(ensemble.work, _WORK, _FEWEST_RIGS, _MOST_RIGS)
    draws = normal_draws(count - 2, deviations, _SEED)

    def played(kind: str | None, rigs: int) -> Transfer:
        """Play with all errors, or with the same draws of one `kind`. The first rig has none."""
        chosen = [kind in (None, deviation.kind) for deviation in deviations]
        factors = draws[: rigs - 2, chosen]
        added: Array | float = 0.0
        if tolerances.nonlinearity and kind in (None, "nonlinearity"):
            added = bit_errors(ensemble.samples, levels, tolerances.nonlinearity, rigs - 2, _SEED + 1)
            added = np.pad(added, ((1, 0), (0, 0), (0, 0)))
        transfer = _played(
            ensemble, list(compress(deviations, chosen)), factors / _root_mean_square(factors), added
        )
        transfer.misses[..., -1] += exact.misses[0, :, -1] - transfer.misses[0, :, -1]
        if not ensemble.linearised:
            transfer.misses[..., :-1] = exact.misses[0, :, :-1]
        return transfer

    together = played(None, count if deviations or tolerances.nonlinearity else 8)
    steady = heating_causes(ensemble.nominal, weights, tolerances)
    culprits, gains = lost_ions(together)[1:], together.gains.sum(axis=1)[1:]
    lost, causes, losing = culprits >= 0, dict(steady), []
    kept = gains[~lost] + sum(steady.values()) if not lost.all() else np.array([LOST])
    kinds = [
        *dict.fromkeys(deviation.kind for deviation in deviations),
        *["nonlinearity"] * bool(tolerances.nonlinearity),
    ]
    for index, kind in enumerate(kinds):
        progress("Forecasting", (index + 4) / (len(kinds) + 4))
        alone = (
            together
            if len(kinds) == 1
            else played(kind, max(16, count // 32 * 8, count // len(kinds) // 16 * 8))
        )
        gone, quanta = lost_rigs(alone)[1:], alone.gains.sum(axis=1)
        losing += [kind] * bool(gone.any())
        # A cause with a long tail gets few draws, so its mean could exceed the total. It is capped there.
        mean = LOST if gone.all() else quanta[1:][~gone].mean() - quanta[0]
        causes[kind] = float(np.clip(mean, 0, kept.mean()))
    displaced = np.abs(together.misses[1:, exact.listing, -1][~lost]) ** 2
    relevant = [
        entry.name for entry in fields(tolerances) if entry.name != "rf_noise" or ensemble.model.in_junctions
    ]
    return Forecast(
        quanta=float(kept.mean()),
        median=float(np.median(kept)),
        quanta_90=float(np.quantile(kept, 0.9, method="higher")),
        loss_chance=float(lost.mean()),
        loss_causes=tuple(losing),
        lost_ions={int(ion): float(np.mean(culprits == ion)) for ion in np.unique(culprits[lost])},
        rigs=len(lost),
        causes=dict(sorted(causes.items(), key=lambda cause: -cause[1])),
        left_at_zero=tuple(name for name in relevant if not getattr(tolerances, name)),
        added_error=LOST if lost.all() else float(added_to_first(together)[1:][~lost].mean()),
        doppler_quanta=doppler_quanta(ensemble.searched, unknown, max(16, count // 4)),
        displaced=tuple((displaced.sum(axis=0) / max(len(displaced), 1)).tolist()),
    )


def _played(
    ensemble: Ensemble, deviations: Sequence[Deviation], factors: Array, added: Array | float = 0.0
) -> Transfer:
    """Play on the rig as described, and then on pairs of rigs that share an RF phase."""
    phases = np.append(0, np.arange(len(factors)) // 2 * 2.4)
    factors = np.pad(factors, ((1, 0), (0, 0)))
    return ensemble.play(deviations, factors, added=added, rf_phases=phases, linearised=ensemble.linearised)


def _root_mean_square(factors: Array) -> Array:
    return np.sqrt((factors**2).mean(axis=0))


def quanta_with(ensemble: Ensemble, kind: str, tolerances: Tolerances) -> float:
    """The mean that one `kind` of error adds on a few rigs, which are the same for any `tolerances`."""
    deviations = [
        deviation for deviation in stated_deviations(ensemble.model, tolerances) if deviation.kind == kind
    ]
    return float(
        added_to_first(_played(ensemble.searched, deviations, normal_draws(14, deviations, _SEED)))[1:].mean()
    )


def doppler_quanta(ensemble: Ensemble, unknown: Sequence[Deviation], rigs: int) -> float:
    """What a thermal state gains beyond the ground state's displacement, followed classically."""
    at_rest = ensemble.play((), np.zeros((1, 0)), linearised=False)
    random, frequencies = np.random.default_rng(_SEED), at_rest.motion.first.frequencies[0]
    draws = random.standard_normal((rigs // 4, len(frequencies), 2)).view(complex)[..., 0]
    draws *= np.sqrt(
        Boltzmann * DOPPLER_TEMPERATURE / (hbar * frequencies) / (np.abs(draws) ** 2).mean(axis=0)
    )
    # Each draw is repeated at four phases a quarter turn apart, so that terms linear in the amplitude cancel.
    amplitudes = np.kron(draws, 1j ** np.arange(4)[:, None])
    factors = np.repeat(random.standard_normal((len(draws), len(unknown))), 4, axis=0)
    transfer = ensemble.play(unknown, factors, amplitudes=amplitudes, linearised=False)
    if lost_rigs(transfer).any():
        return LOST
    gains = (np.abs(transfer.misses[..., -1]) ** 2 - np.abs(amplitudes) ** 2).sum(axis=1)
    return max(float(gains.mean() - (np.abs(at_rest.misses[0, :, -1]) ** 2).sum()), 0.0)


def rough_forecast(
    model: TrapModel, volts: Array, target: Target, tolerances: Tolerances, floor: float
) -> dict[str, float]:
    """What the rigs' errors add to the `floor`, in quanta. The secular model makes it quick."""
    ensemble = Ensemble(model.secular, short_holds(model.secular, volts)[0], target)
    deviations = searched_deviations(ensemble.model, tolerances)
    draws = normal_draws(2 * _FEWEST_RIGS, deviations, _SEED)[::2][: _FEWEST_RIGS - 1]
    played = ensemble.play(deviations, np.pad(draws, ((1, 0), (0, 0))), linearised=False)
    lost, left = lost_rigs(played)[1:], played.misses[..., -1]
    kept = (
        floor + (np.abs(left[1:] - left[0]) ** 2).sum(axis=1)[~lost] if not lost.all() else np.array([LOST])
    )
    return {
        "expected_quanta": float(kept.mean()),
        "expected_quanta_median": float(np.median(kept)),
        "expected_quanta_90": float(np.quantile(kept, 0.9, method="higher")),
        "loss_chance": float(lost.mean()),
        "forecast_rigs": len(lost),
    }
