"""Waveforms that leave wanted displacements on the rig that the readings describe."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hardware.playlist import Codes
from waveforms.arrays import Array, ComplexArray
from waveforms.files.outputs.tuning_state import Effect, KickPlan
from waveforms.model.ensemble import normal_draws
from waveforms.model.scoring import as_real
from waveforms.studies.tuning.belief import Belief
from waveforms.studies.tuning.kicks import LEAST_KICK, Kicker
from waveforms.synthesis.adjustment import refined

# The rig's errors are scaled down until they give this displacement, so that only their first-order effect is
# cancelled.
_SCALED = 0.5
_NUDGE = 0.02
_PASSES = 3
_CHECKED_RIGS = 16
# This share of a displacement may come from errors that no tolerance names.
_UNEXPLAINED = 0.05
# A probe may miss its kick by the share `_NEAR`. The best waveform may miss by the amplitude `_EXACT`.
_NEAR, _EXACT = 0.2, 0.01


@dataclass(frozen=True, eq=False)
class Pushing:
    """Channels that can push the ions simply push them back, at the end of the move."""

    kicker: Kicker
    plan: KickPlan
    goal: float

    @cached_property
    def movable(self) -> np.ndarray:
        return np.array(self.plan.reach) >= LEAST_KICK

    @cached_property
    def unchanged(self) -> Effect:
        return self.effect(self.kicker.part.move, np.zeros(len(self.movable), complex))

    def effect(self, samples: Array, kick: ComplexArray) -> Effect:
        """Of a move that adds the `kick` on the rig as described."""
        return Effect(kick, np.zeros((len(kick), 0), complex), np.zeros(len(kick)))

    def outcome(self, belief: Belief) -> ComplexArray:
        """Draws (draws, modes) of what the best waveform would leave."""
        return belief.displacements(replace(self.unchanged, kick=self._cancelling(belief)))

    def codes(self, belief: Belief, kick: ComplexArray, share: float) -> tuple[Codes, ComplexArray, Array]:
        """Of the best waveform with a further `kick`, or of one only a `share` of the way from the base.

        With them come the kick that the `Kicker` has added in all, and the scatter of their rounding.
        """
        kick = kick + self._cancelling(belief)
        kick = share * kick * self.movable / np.maximum(np.abs(kick) / np.maximum(self.plan.reach, 1e-9), 1)
        codes, scatter = self.kicker.rounded(self._start + self.kicker.volts(kick), self.goal)
        return codes, kick, scatter

    def allowed_rigs(self, belief: Belief) -> Array:
        """Factors (rigs, deviations) on the kicker's deviations, for rigs that agree with the readings.

        Each is drawn from the tolerances, and then changed as little as makes the base leave one of the
        belief's displacements: x + Sᵀ (S Sᵀ + σ²)⁻¹ (d − S x), for the base's slopes S.
        """
        drawn = normal_draws(_CHECKED_RIGS, self.kicker.deviations, 2)
        if not belief.measured.any():
            return drawn
        seen = as_real(belief.displacements(self.unchanged)[:_CHECKED_RIGS, belief.measured])
        slopes = as_real(self._base_slopes[belief.measured].T).T
        spread = slopes @ slopes.T + (_EXACT**2 + _UNEXPLAINED**2 * np.mean(seen**2)) * np.eye(len(slopes))
        return drawn + (seen - drawn @ slopes.T) @ np.linalg.solve(spread, slopes)

    def slopes(self, samples: Array) -> ComplexArray:
        """Of a move's displacements by the kicker's deviations: (modes, deviations)."""
        count = len(self.kicker.deviations)
        factors = _NUDGE * np.eye(count + 1, count, -1)
        left = self.kicker.ensemble(samples).play(self.kicker.deviations, factors).error_map[..., -1]
        return (left[1:] - left[0]).T[self.kicker.order] / _NUDGE

    @cached_property
    def _base_slopes(self) -> ComplexArray:
        return np.nan_to_num(self.slopes(self.kicker.part.move))

    @cached_property
    def _start(self) -> Array:
        return refined(self.kicker.part.roomy, self.goal).samples

    def _cancelling(self, belief: Belief) -> ComplexArray:
        """The kick that leaves the least in the modes that were measured, on the mean."""
        units = np.kron(np.eye(len(self.movable))[self.movable & belief.measured], [[1], [1j]])
        offset, *kicked = (
            as_real(belief.displacements(replace(self.unchanged, kick=aimed))[:, belief.measured]).ravel()
            for aimed in (self.unchanged.kick, *units)
        )
        columns = np.reshape(kicked, (len(units), len(offset))) - offset
        return np.linalg.lstsq(columns.T, -offset)[0] @ units


class Inferring(Pushing):
    """Shared channels can only change the curvature, which kicks an ion that the rig's errors have displaced.

    So those errors are inferred, and the whole move is refined again for them.
    """

    @cached_property
    def movable(self) -> np.ndarray:
        return np.ones(len(self.plan.reach), bool)

    def effect(self, samples: Array, kick: ComplexArray) -> Effect:
        return Effect(kick, self.slopes(samples), np.zeros(len(kick)))

    def allowed_rigs(self, belief: Belief) -> Array:
        return belief.posteriors[0].draws[:_CHECKED_RIGS, -len(self.kicker.deviations) :]

    def outcome(self, belief: Belief) -> ComplexArray:
        return belief.displacements(self._best(belief)[1])

    def codes(self, belief: Belief, kick: ComplexArray, share: float) -> tuple[Codes, ComplexArray, Array]:
        """Each probe is made for another of the rigs that the readings allow, which tells them apart."""
        if kick.any() or share < 1:
            posterior, random = belief.posteriors[0], np.random.default_rng(kick.view(np.uint64))
            unknowns = random.choice(posterior.draws) if kick.any() else posterior.likeliest
            start = self._best(belief) if share == 1 else self._unmoved
            samples, effect = self._reached(belief, start, unknowns, kick / 2, share)
        else:
            samples, effect = self._best(belief)
        part, aim = self.kicker.part, self.kicker.in_model_order(effect.kick)
        state = refined(part.nominal.kicked(aim).moved_to(samples), self.goal / 2)
        codes = part.rounded(state.samples, state.moved_to, max(self.goal, 2 * state.error))
        return codes, 0 * kick, np.zeros(len(kick))

    @cached_property
    def _unmoved(self) -> tuple[Array, Effect]:
        return self.kicker.part.with_room(self.kicker.part.move), self.unchanged

    @cached_property
    def _bests(self) -> dict[Belief, tuple[Array, Effect]]:
        return {}

    def _best(self, belief: Belief) -> tuple[Array, Effect]:
        if belief not in self._bests:
            unknowns = belief.posteriors[0].likeliest
            self._bests[belief] = self._reached(belief, self._unmoved, unknowns, self.unchanged.kick, 1.0)
        return self._bests[belief]

    def _reached(
        self, belief: Belief, start: tuple[Array, Effect], unknowns: Array, kick: ComplexArray, share: float
    ) -> tuple[Array, Effect]:
        """From a move and its effect to the one that leaves `kick`, if the `unknowns` are the true ones."""
        kicker, (samples, effect) = self.kicker, start

        def left(effect: Effect) -> ComplexArray:
            return effect.kick + belief.slopes(effect, belief.blocks[0]) @ unknowns

        pushed, errors = np.array(self.plan.reach) >= LEAST_KICK, unknowns[-len(kicker.deviations) :]
        free, aim = belief.measured | ~belief.measured.any(), left(effect) + share * (kick - left(effect))
        scale = _SCALED / max(float(np.linalg.norm((self.unchanged.slopes @ errors)[~pushed])), _SCALED)
        rig = [
            deviation.times(scale * size)
            for deviation, size in zip(kicker.deviations, errors.tolist(), strict=True)
        ]
        state = kicker.part.on_rig(rig, samples)
        for _ in range(_PASSES):
            miss = (aim - left(effect)) * (free & ~pushed)
            if np.linalg.norm(miss) < max(_EXACT, _NEAR * np.linalg.norm(kick)):
                break
            wanted = kicker.in_model_order(scale * miss)
            goal = max((scale * _EXACT / 3) ** 2, 1e-4 * np.vdot(wanted, wanted).real)
            state = refined(state.kicked(wanted), goal)
            effect = self.effect(state.samples, kicker.kick_of(kicker.part.nominal.moved_to(state.samples)))
        # A field pushes the other modes. The curvature would do so only on the scaled rig.
        push = (aim - left(effect)) * (free & pushed)
        samples = state.samples + kicker.volts(push)
        return samples, self.effect(samples, effect.kick + push)
