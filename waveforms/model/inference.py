"""The errors of a rig, inferred from the displacements that its waveforms were seen to leave.

The errors x have normal priors of unit variance, and minimise |x|² + Σ |d(x) − d_measured|² / σ².
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.experiment import Tolerances
from waveforms.model.deviations import Deviation, stated_deviations
from waveforms.model.ensemble import Ensemble
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel

# How well a displacement may have been measured, as a share of its size. The data choose among these.
_PRECISIONS = (0.1, 0.02, 0.003)
_LEAST_AMPLITUDE = 0.01
_ITERATIONS = 12
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Observation:
    """Playing `samples` left the modes with these complex `displacements`, by mode index."""

    samples: Array
    target: Target
    displacements: Mapping[int, complex]

    def unexplained(self, model: TrapModel, deviations: Sequence[Deviation], factors: Array) -> ComplexArray:
        """For each rig and measured mode, what was seen less what the model gives. NaN if an ion is lost."""
        transfer = Ensemble(model, self.samples, self.target).play(deviations, factors)
        modelled = transfer.error_map[:, transfer.listing[list(self.displacements)], -1]
        return np.where(transfer.motion.lost[:, None], np.nan, list(self.displacements.values()) - modelled)


def doubted_deviations(model: TrapModel, stated: Tolerances) -> tuple[Deviation, ...]:
    """The errors that displace an ion. A lab that sees a displacement has some, whatever it has stated."""
    gain, cutoff = stated.gain or Tolerances.gain, stated.cutoff or Tolerances.cutoff
    return stated_deviations(
        model, replace(stated, gain=gain, cutoff=cutoff, rf_amplitude=0, jitter=0, curvature=0)
    )


def inferred_deviations(
    model: TrapModel, tolerances: Sequence[Deviation], observations: Sequence[Observation]
) -> list[Deviation]:
    """The likeliest errors, if each has its entry in `tolerances` as its standard deviation.

    A few numbers cannot fix them all. But what the waveforms do not reveal hardly matters to a similar one.
    """
    sizes = np.array([np.linalg.norm(list(seen.displacements.values())) for seen in observations])
    sizes = np.repeat(sizes, [len(seen.displacements) for seen in observations])
    guess, ranked = _Guess(model, tolerances, observations, np.zeros(len(tolerances))), []
    for precision in _PRECISIONS:
        uncertainties = np.tile(_LEAST_AMPLITUDE + precision * sizes, 2)
        guess = _fitted(guess, uncertainties)
        # −2 ln of the evidence, which keeps noisy rounds from being explained by wild errors.
        spread = np.linalg.slogdet(guess.slopes @ guess.slopes.T + np.diag(uncertainties**2))[1]
        ranked.append((guess.cost(uncertainties) + spread, guess))
    return min(ranked, key=lambda entry: entry[0])[1].deviations


@dataclass(frozen=True, eq=False)
class _Guess:
    """Each error as a multiple of its tolerance."""

    model: TrapModel
    tolerances: Sequence[Deviation]
    observations: Sequence[Observation]
    factors: Array

    @property
    def deviations(self) -> list[Deviation]:
        return [
            deviation.times(factor)
            for deviation, factor in zip(self.tolerances, self.factors.tolist(), strict=True)
        ]

    @cached_property
    def misses(self) -> Array:
        return self._misses(self.factors[None])[0]

    @cached_property
    def slopes(self) -> Array:
        """The derivatives (misses, factors) of the model."""
        misses = self._misses(self.factors + _NUDGE * np.eye(len(self.factors) + 1, len(self.factors), -1))
        return np.nan_to_num((misses[0] - misses[1:]).T / _NUDGE)

    def cost(self, uncertainties: Array) -> float:
        return float(np.sum((self.misses / uncertainties) ** 2) + self.factors @ self.factors)

    def _misses(self, factors: Array) -> Array:
        misses = np.hstack(
            [seen.unexplained(self.model, self.tolerances, factors) for seen in self.observations]
        )
        return np.hstack([misses.real, misses.imag])


def _fitted(guess: _Guess, uncertainties: Array) -> _Guess:
    """Gauss-Newton, with short steps."""
    for _ in range(_ITERATIONS):
        matrix = np.vstack([guess.slopes / uncertainties[:, None], np.eye(len(guess.factors))])
        step = np.linalg.lstsq(matrix, np.concatenate([guess.misses / uncertainties, -guess.factors]))[0]
        step /= max(1.0, np.abs(step).max() / 3)
        for share in (1.0, 0.3, 0.1):
            tried = replace(guess, factors=guess.factors + share * step)
            if tried.cost(uncertainties) < guess.cost(uncertainties) - 1e-2:
                guess = tried
                break
        else:
            break
    return guess
