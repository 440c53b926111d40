"""What the readings so far say that any probe would leave.

A mode that is displaced by d and kicked by κ reads |d + κ|² + floor. The belief is the posterior of d, the
floor and the kicks' errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.files.outputs.tuning_state import Effect, KickPlan
from waveforms.model.phase_retrieval import Posterior, Retrieval
from waveforms.model.target import Indices

# No reading is taken to be better than this: a share of itself, and quanta.
_FINEST = (2e-3, 1e-5)
# Where the rig's errors are inferred, this share of a displacement may come from errors of other kinds.
_UNEXPLAINED = 0.05


@dataclass(frozen=True, eq=False)
class Belief:
    """From the `effects` of the probes and their `readings` (2, probes, modes): the quanta, and their sigma.

    A displacement is an offset, plus the kick as the real rig makes it, plus what the rig's errors add.
    """

    plan: KickPlan
    effects: Sequence[Effect]
    readings: Array

    @cached_property
    def groups(self) -> Array:
        """(groups, modes), with 1 where a mode belongs to a group."""
        return (np.unique(self.plan.groups)[:, None] == self.plan.groups).astype(float)

    @cached_property
    def grouped(self) -> tuple[Array, Array]:
        """The quanta (probes, groups) and their sigma. A sum needs all of its modes."""
        quanta, sigma = self.readings
        sums = np.where(np.isnan(quanta) @ self.groups.T, np.nan, np.nan_to_num(quanta) @ self.groups.T)
        scatter = np.array([effect.scatter for effect in self.effects])
        if self.plan.second_order:
            # The fit is linear about the last probes, and holds less well far from them.
            kicks = np.array([effect.kick for effect in self.effects])
            far = np.abs(kicks - kicks[-3:].mean(axis=0)) ** 2
            scatter = scatter + (far @ np.transpose(self.plan.second_order)) ** 2
        variances = np.nan_to_num(sigma**2 + scatter * (scatter + 2 * np.abs(quanta))) @ self.groups.T
        return sums, np.sqrt(variances + (_FINEST[0] * sums) ** 2 + _FINEST[1] ** 2)

    @cached_property
    def measured(self) -> np.ndarray:
        """Which modes have a reading that counts."""
        return np.isfinite(self.grouped[0]).any(axis=0) @ self.groups > 0

    @cached_property
    def blocks(self) -> list[Indices]:
        """The modes that are fitted together."""
        return (
            [np.arange(self.groups.shape[1])]
            if self.plan.inferring
            else list(map(np.flatnonzero, self.groups))
        )

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return [self.posterior(modes) for modes in self.blocks]

    def posterior(self, modes: Indices) -> Posterior:
        groups = self.groups[:, modes].any(axis=1)
        slopes = np.array([self.slopes(effect, modes) for effect in self.effects])
        return Retrieval(
            np.array([effect.kick[modes] for effect in self.effects]),
            slopes,
            np.arange(slopes.shape[2]) >= 2 * len(modes) * (not self.plan.inferring),
            self.groups[groups][:, modes],
            (self.groups @ self.plan.floors)[groups],
            *(array[:, groups] for array in self.grouped),
        ).posterior(starts=8 if self.plan.inferring else 2 + 2 * len(modes))

    def slopes(self, effect: Effect, modes: Indices) -> ComplexArray:
        """By the unknowns of a block: the offsets, the errors of the kicks, and last those of the rig."""
        strays = np.array(self.plan.crosstalk)[modes] / np.sqrt(2)
        kick = np.concatenate([effect.kick.real, effect.kick.imag])
        terms = np.column_stack([self._offsets[modes] / np.sqrt(2), np.tile(strays, 2) * kick])
        if self.plan.inferring:
            terms = np.column_stack([terms[:, 0], strays.diagonal()[:, None] * kick.reshape(2, -1).T])
        mode_terms = np.einsum("mt,mn,c->mtnc", terms, np.eye(len(modes)), [1, 1j]).reshape(len(modes), -1)
        return np.hstack([mode_terms, effect.slopes[modes]])

    @cached_property
    def _offsets(self) -> Array:
        """How large they may be. The first reading tells more of that than any tolerance."""
        expected = np.array(self.plan.expected)
        if self.plan.inferring:
            return _UNEXPLAINED * expected + 0.01
        largest = np.nan_to_num(np.fmax.reduce(self.grouped[0], axis=0)).clip(min=0) @ self.groups
        return np.where(self.measured, np.sqrt(largest + expected**2) + 0.1, expected)

    def displacements(self, effect: Effect) -> ComplexArray:
        """Draws (draws, modes) of what a waveform leaves."""
        pairs = zip(self.blocks, self.posteriors, strict=True)
        return effect.kick + np.hstack(
            [posterior.draws @ self.slopes(effect, modes).T for modes, posterior in pairs]
        )

    @property
    def floors(self) -> Array:
        """The quanta (modes,) that no kick removes. They are at least what the tolerances give."""
        floors = np.concatenate([posterior.floors for posterior in self.posteriors]) / self.groups.sum(axis=1)
        return np.maximum(floors @ self.groups, self.plan.floors)
