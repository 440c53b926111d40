"""The tolerance budget: the error that each deviation of the rig adds to a waveform, one at a time.

For a deviation of size σ, the added error is the mean of E(±σ) − E(0), where E is the total error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.model.deviations import Deviation, Kind, stated_deviations
from waveforms.model.ensemble import LOST, Ensemble, lost_rigs
from waveforms.model.scoring import Transfer
from waveforms.progress import Progress, silent

_KINDS = ("gain", "cutoff", "offset", "delay", "field", "rf_amplitude")
_RIGS_AT_ONCE = 127
# If the cost exceeds this, in the units of `pass_work`, each deviation is tried with one sign only.
_BOTH_SIGNS = 2e6


@dataclass(frozen=True)
class Contribution:
    """The `quanta` that come from one tolerance of one electrode's line. The RF has no `electrode`."""

    kind: Kind
    electrode: str | None
    size: float
    quanta: float


@dataclass(frozen=True)
class Budget:
    """`contributions` are ranked, largest first. They may be those of the `averaged`, or secular, model."""

    contributions: tuple[Contribution, ...]
    averaged: bool = False

    @property
    def quanta(self) -> float:
        return math.fsum(contribution.quanta for contribution in self.contributions)


def tolerance_budget(ensemble: Ensemble, tolerances: Tolerances, progress: Progress = silent) -> Budget:
    """The budget of the lines' errors and the RF's."""
    ensemble = ensemble.searched
    deviations = [
        deviation for deviation in stated_deviations(ensemble.model, tolerances) if deviation.kind in _KINDS
    ]
    signs = [1, -1] if 2 * len(deviations) * ensemble.work < _BOTH_SIGNS else [1]
    factors, added = np.kron(np.eye(len(deviations)), np.array(signs)[:, None]), [np.empty(0)]
    for first in range(0, len(factors), _RIGS_AT_ONCE):
        progress("Trying each tolerance", first / len(factors))
        added.append(added_errors(ensemble, deviations, factors[first : first + _RIGS_AT_ONCE]))
    totals: dict[tuple[Kind, str | None, float], float] = {}
    quanta = np.concatenate(added).reshape(-1, len(signs)).mean(axis=1).tolist()
    for deviation, gained in zip(deviations, quanta, strict=True):
        electrode = (
            None if deviation.kind == "rf_amplitude" else ensemble.model.rig.lines[deviation.line].electrode
        )
        key = deviation.kind, electrode, deviation.size
        totals[key] = totals.get(key, 0.0) + gained
    ranked = sorted(totals.items(), key=lambda entry: -entry[1])
    return Budget(tuple(Contribution(*key, total) for key, total in ranked), ensemble.model.averaged)


def added_errors(ensemble: Ensemble, deviations: Sequence[Deviation], factors: Array) -> Array:
    """What each rig's errors add to the total error."""
    return added_to_first(
        ensemble.play(deviations, np.pad(factors, ((1, 0), (0, 0))), linearised=ensemble.linearised)
    )[1:]


def added_to_first(transfer: Transfer) -> Array:
    residuals = transfer.residuals
    return np.where(lost_rigs(transfer), LOST, ((residuals - residuals[0]) ** 2).sum(axis=1).clip(max=LOST))
