"""Codes for a long move that is quiet already. The rounding cancels what the rig as described leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from waveforms.arrays import Array
from waveforms.model.dynamics import Dynamics
from waveforms.model.motion import Motion
from waveforms.model.scoring import Transfer, as_real
from waveforms.model.sensitivity import sample_jacobian
from waveforms.synthesis.optimising.refinement import Iterate, Objective
from waveforms.synthesis.rounding.codes import cancel_rounding
from waveforms.synthesis.rounding.quantiser import Quantiser
from waveforms.synthesis.rounding.shaping import Shaper

_ROUNDS = 4
# The share of the error limit that the displacements may keep.
_DISPLACED = 1 / 8
# If the rounding itself mixes the modes, this many of the largest entries of the map between them are
# cancelled.
_STEERED = 6


@dataclass(frozen=True, eq=False)
class Closing:
    """The rounding of `unrounded` samples whose squeezing and exchange are within the error `limit`."""

    quantiser: Quantiser
    objective: Objective
    unrounded: Iterate
    limit: float

    def codes(self) -> tuple[Array, float, float]:
        """The codes, their total error, and the part of that which varies with the RF's phase."""
        dac, mixing = self.quantiser.dac, self.unrounded.mixing_error
        shaper = Shaper.of(self.unrounded.transfer, dac)
        codes, displaced, varying = self._at_rest(shaper, dac.exact_codes(self.unrounded.samples))
        if replace(self.objective, mixing=True).steers_mixing:
            # Codes that are shaped to leave the displacements alone can still modulate the curvature.
            mixing = (rounded := self.unrounded.moved_to(dac.volts(codes))).mixing_error
            if mixing > (1 - _DISPLACED) * self.limit:
                codes = self._unmixed(rounded, codes)
                codes, displaced, varying = self._at_rest(shaper, codes)
                mixing = rounded.moved_to(dac.volts(codes)).mixing_error
        if mixing + displaced > self.limit > mixing + varying:
            # Where few electrodes act on the ions, no weak one serves as a finer DAC, and only a lattice
            # search finds codes that cancel.
            moved_to = replace(self.objective, mixing=False, closing=True).at(dac.volts(codes)).moved_to
            goal = (self.limit - mixing) / 4
            codes, displaced = cancel_rounding(codes, dac, self.quantiser.limits, moved_to, goal)
        return codes, mixing + displaced, varying

    def _at_rest(self, shaper: Shaper, codes: Array) -> tuple[Array, float, float]:
        """Whole codes near `codes`, the quanta of displacement that they leave, and its `phase_quanta`."""

        def played(codes: Array) -> Transfer:
            dynamics, target = Dynamics(self.quantiser.model, linearised=False), self.objective.target
            return Transfer(Motion(dynamics, self.quantiser.dac.volts(codes), target.traps), target)

        transfer, tried = played(codes), []
        for _ in range(_ROUNDS):
            displacements = as_real(transfer.misses[..., -1].mean(axis=0))
            transfer = played(codes := shaper.codes(codes, self.quantiser.limits, displacements))
            tried.append((codes, float(transfer.gains.sum(axis=1).max()), transfer.phase_quanta))
            if tried[-1][1] < _DISPLACED * self.limit + 1.1 * transfer.phase_quanta:
                break
        return min(tried, key=lambda entry: entry[1])

    def _unmixed(self, rounded: Iterate, codes: Array) -> Array:
        """Codes that also cancel the largest entries of squeezing and exchange."""
        dac, motion = self.quantiser.dac, rounded.transfer.motion
        window, modes = (
            replace(rounded.objective, mixing=True).window(codes),
            rounded.transfer.misses.shape[1],
        )
        effects = sample_jacobian(rounded.transfer, window, rigs=1)[:, :, 0] * dac.steps[:, None]
        likely = (
            (rounded.transfer.residuals[0] ** 2 + (effects**2).sum(axis=(0, 1)) / 12)
            .reshape(-1, 2)
            .sum(axis=1)
        )
        entries = np.append(
            np.argsort(-likely[:-modes])[:_STEERED], np.arange(len(likely) - modes, len(likely))
        )
        steered = (2 * entries[:, None] + np.arange(2)).ravel()
        shaper = Shaper(effects[..., steered], motion.first.frequencies.min() * motion.model.period)
        first, best = window.start - 1, (rounded.mixing_error, codes)
        for _ in range(_ROUNDS):
            left = rounded.transfer.residuals[0, steered] * (
                np.arange(len(steered)) < len(steered) - 2 * modes
            )
            codes = np.concatenate([codes[:first], shaper.codes(codes[first:], self.quantiser.limits, left)])
            rounded = rounded.moved_to(dac.volts(codes))
            best = min(best, (rounded.mixing_error, codes), key=lambda entry: entry[0])
            if best[0] < self.limit / 2:
                break
        return best[1]
