"""Where a part can be kicked, how far, and how well a real rig would follow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hardware.playlist import Codes
from waveforms.arrays import Array, ComplexArray
from waveforms.experiment import Experiment
from waveforms.files.outputs.tuning_state import KickPlan
from waveforms.model.deviations import Deviation
from waveforms.model.ensemble import Ensemble, lost_rigs, normal_draws
from waveforms.model.heating import NOISES
from waveforms.model.inference import doubted_deviations
from waveforms.model.lanes import LANES
from waveforms.model.scoring import as_real
from waveforms.model.sensitivity import sample_jacobian
from waveforms.model.target import Indices
from waveforms.synthesis.adjustment import Adjusted, FinishedPart
from waveforms.synthesis.correction import can_push
from waveforms.synthesis.optimising.refinement import LimitedStep

LEAST_KICK = 0.05
"""A mode that takes no kick of this amplitude counts as one that cannot be pushed."""

# The windows to try for a kick, in periods of the slowest mode: the length, and how much of it is added to
# the move.
_WINDOWS = ((1, 0), (2, 0), (4, 0), (8, 0), (4, 2), (8, 6))
_FEWEST_SAMPLES = 12
_RIGS = 16
# A unit kick may have `_SIDE_EFFECTS` quanta of side effects. Below `_NEGLIGIBLE` they are not reported.
_SIDE_EFFECTS, _NEGLIGIBLE = 1e-4, 1e-3
# The least relative error of a kick on any rig, in its own mode and in the other modes.
_OWN_ERROR, _CROSSTALK = 0.02, 0.002
_ALIKE = 0.005
# The steps are damped, since a real rig follows a gentle kick better than one that cancels every side effect.
_DAMPING = 10.0
_FIELD, _STRAY_FIELD, _RF_AMPLITUDE = 1e-3, 2.0, 1e-3
# A rig that is being tuned keeps its ions, so the drawn errors are scaled by these factors until most rigs
# do.
_SHARES = (1.0, 0.3, 0.1, 0.0)
# The quanta that rounding may add on a real rig.
_SCATTER = 3e-4


class _Linear(NamedTuple):
    residuals: Array
    jacobian: Array
    channels: Indices


@dataclass(frozen=True, eq=False)
class Kicker:
    """A part of an experiment's program, with its modes slowest first."""

    experiment: Experiment
    part: FinishedPart

    @cached_property
    def order(self) -> Indices:
        """The model's number of each mode."""
        return np.argsort(self.part.nominal.transfer.motion.last.frequencies[0], kind="stable")

    @cached_property
    def deviations(self) -> tuple[Deviation, ...]:
        """The errors to reckon with, which include kinds that the lab has not stated."""
        stated = self.experiment.tolerances
        unstated = {"field": stated.field or _FIELD, "stray_field": stated.stray_field or _STRAY_FIELD}
        rf = Deviation("rf_amplitude", stated.rf_amplitude or _RF_AMPLITUDE)
        return (*doubted_deviations(self.part.model, replace(stated, **unstated)), rf)

    def in_model_order(self, kick: ComplexArray) -> ComplexArray:
        return kick[np.argsort(self.order)]

    def kick_of(self, state: Adjusted) -> ComplexArray:
        """By how much its displacements exceed the part's own."""
        added = state.transfer.error_map[..., -1] - self.part.nominal.transfer.error_map[..., -1]
        return added.mean(axis=0)[self.order]

    def ensemble(self, samples: Array) -> Ensemble:
        return Ensemble(self.part.model.coarse, samples, self.part.trajectory.target)

    def placed(self, last: int, extra: int, inferring: bool) -> Kicker:
        """With kicks in the `last` samples. Fields are made cheap, unless the curvature must kick."""
        part = self.part
        volts = np.pad(part.volts, ((0, extra), (0, 0)), "edge")
        scale = part.shift_scale if inferring else 1.0
        return replace(self, part=replace(part, volts=volts, last=last, extra=extra, shift_scale=scale))

    def plan(self, causes: Mapping[str, float]) -> KickPlan:
        """The latest and shortest kicks that are strong enough. The `causes` are the forecast's."""
        part, steady = self.part, sum(causes.get(kind, 0) for kind in NOISES)
        for share in _SHARES:
            factors = share * normal_draws(_RIGS, self.deviations, 0)
            drawn = self.ensemble(part.move).play(self.deviations, factors)
            if lost_rigs(drawn).mean() < 0.5:
                break
        kept = ~lost_rigs(drawn) | lost_rigs(drawn).all()
        left, modes = drawn.error_map[kept][:, self.order], len(self.order)
        expected = np.sqrt((np.abs(left[..., -1]) ** 2).mean(axis=0))
        floors = np.median((np.abs(left[..., modes:-1]) ** 2).sum(axis=-1), axis=0) + steady / modes
        frequencies = drawn.motion.last.frequencies[kept][:, self.order]
        kicker = self._strong_enough(3 * expected + 4 * LEAST_KICK * (expected**2 > _NEGLIGIBLE))
        # Refining the whole move again changes every code, and so the error from the DAC's nonlinearity. It
        # must gain more to be worth that.
        stuck = np.sum(expected[kicker.reach < LEAST_KICK] ** 2) > _NEGLIGIBLE + causes.get("nonlinearity", 0)
        inferring = bool(stuck) and not can_push(part.objective.effects)
        groups = _groups(frequencies)
        return KickPlan(
            last=0 if inferring else kicker.part.last,
            extra=0 if inferring else kicker.part.extra,
            inferring=inferring,
            reach=kicker.reach.tolist(),
            expected=expected.tolist(),
            floors=floors.tolist(),
            groups=groups.tolist(),
            crosstalk=kicker._crosstalk(factors[kept][:8], groups).tolist(),
            second_order=kicker._second_order().tolist() if modes > 3 and not inferring else None,
        )

    def _second_order(self) -> Array:
        """A crystal's inner modes are kicked by curvature, which also acts on the motion that it starts."""
        sizes, modes = self.reach.clip(max=1), len(self.order)
        changes = self._unit_kicks[0] * sizes[:, None, None, None]
        added = np.concatenate([0 * changes[0, :1], *changes, *-changes])
        played = self.ensemble(self.part.move).play((), np.zeros((len(added), 0)), added=added)
        left = played.error_map[:, self.order, -1]
        even = np.abs((left[1:] - left[0]).reshape(2, modes, 2, modes).mean(axis=0)).max(axis=1).T
        return even / np.maximum(sizes, LEAST_KICK) ** 2

    def _strong_enough(self, needed: Array) -> Kicker:
        model, best, least = self.part.model, self, math.inf
        period = 2 * math.pi / self.part.nominal.transfer.motion.last.frequencies.min() / model.period
        period, lag = max(period, _FEWEST_SAMPLES / 2), model.settling_time(0.3) / model.period
        for periods, added in _WINDOWS:
            extra = math.ceil(added * period)
            kicker = self.placed(math.ceil(periods * period + lag), extra, False)
            lack = np.log(np.maximum(needed / np.maximum(kicker.reach, LEAST_KICK / 10), 1)).sum()
            if lack < least - 0.3:
                best, least = kicker, lack
            if least < 0.3:
                break
        return best

    @cached_property
    def _unit_kicks(self) -> tuple[Array, Array]:
        """The changes (modes, 2, samples, channels) that kick by 1 and by i, and the quanta they miss by.

        They are those of first order: the real ions end at rest, and the model's would feel the cubic terms.
        """
        part, start, modes = self.part, self.part.roomy, len(self.order)
        # What varies with the RF's phase is tiny, and would take large voltages to cancel.
        jacobian = start.jacobian.reshape(len(start.transfer.misses), -1, *start.jacobian.shape[1:])
        jacobian = jacobian.sum(axis=0) / math.sqrt(len(jacobian))
        linear = LimitedStep(start, jacobian, np.zeros(len(jacobian)), _DAMPING, math.inf)
        changes, misses = np.zeros((2 * modes, *part.move.shape)), []
        for change, kick in zip(changes, np.kron(np.eye(modes), [[1], [1j]]), strict=True):
            wanted = np.pad(as_real(self.in_model_order(kick)), (len(jacobian) - 2 * modes, 0))
            change[start.window.start - 1 :, start.channels] = follow_up = linear.follow_up(-wanted)
            misses.append(np.sum((np.tensordot(jacobian, follow_up[1:-1]) - wanted) ** 2))
        return changes.reshape(modes, 2, *part.move.shape), np.reshape(misses, (modes, 2))

    def volts(self, kick: ComplexArray) -> Array:
        """What to add to the move (samples, channels) for a `kick` (modes,)."""
        return np.tensordot(as_real(kick).reshape(-1, 2), self._unit_kicks[0])

    def rounded(self, samples: Array, goal: float) -> tuple[Codes, Array]:
        """The codes for a kicked move, and the quanta (modes,) that their rounding may add on a real rig.

        Rounding errors that cancel only on the rig as described would make the probes differ by chance.
        """
        start, drawn = self.part.roomy, self._drawn_slopes
        rows = start.jacobian.reshape(len(start.transfer.misses), -1, *drawn.shape[2:])[:, : -drawn.shape[1]]
        weight = math.sqrt(goal / _SCATTER / len(drawn))
        jacobian = np.concatenate([block.reshape(-1, *drawn.shape[2:]) for block in (rows, weight * drawn)])

        def errors(volts: Array) -> Array:
            return (volts[: len(samples)] - samples)[start.window, start.channels]

        codes = self.part.rounded(
            samples,
            lambda volts: _Linear(np.tensordot(jacobian, errors(volts)), jacobian, start.channels),
            goal,
        )
        left = np.tensordot(drawn, errors(self.part.dac.volts(codes.astype(float)))).view(complex)
        return codes, (np.abs(left) ** 2).mean(axis=0)[self.order]

    @cached_property
    def _drawn_slopes(self) -> Array:
        """Of the displacements, on a few rigs with errors: (rigs, 2 × modes, free samples, channels)."""
        start, factors = self.part.roomy, normal_draws(2 * LANES, self.deviations, 1)[::2]
        for share in _SHARES:
            played = self.ensemble(start.samples).play(self.deviations, share * factors, tracked=2)
            if not lost_rigs(played).any():
                break
        slopes = sample_jacobian(played, start.window, channels=start.channels)
        return np.ascontiguousarray(slopes[..., -2 * len(self.order) :].transpose(2, 3, 0, 1))

    @cached_property
    def reach(self) -> Array:
        """The kick of each mode that would use half of the room to a limit."""
        (changes, misses), samples = self._unit_kicks, self.part.roomy.samples
        limits = self.part.dac.volt_limits(self.part.limits)
        level = np.abs(changes) / np.minimum(limits.high - samples, samples - limits.low).clip(min=1e-12)
        room = (limits.slew - np.abs(np.diff(samples, axis=0))).clip(min=1e-12)
        use = np.maximum(
            level.max(axis=(1, 2, 3)), (np.abs(np.diff(changes, axis=2)) / room).max(axis=(1, 2, 3))
        )
        return np.where(misses.max(axis=1) < _SIDE_EFFECTS, 0.5 / use.clip(min=1e-9), 0.0)

    def _crosstalk(self, factors: Array, groups: Indices) -> Array:
        """A turn of the phases or a mixing within a group, which all probes share, is no error."""
        modes, pushed = len(groups), np.flatnonzero(self.reach >= LEAST_KICK)
        changes = LEAST_KICK * self._unit_kicks[0][pushed].reshape(-1, *self.part.move.shape)
        added = np.repeat(np.pad(changes, ((1, 0), (0, 0), (0, 0))), len(factors), axis=0)
        rigs = np.tile(factors, (1 + len(changes), 1))
        played = self.ensemble(self.part.move).play(self.deviations, rigs, added=added)
        kept = ~lost_rigs(played).reshape(-1, len(factors)).any(axis=0)
        least = np.where(groups[:, None] == groups, _OWN_ERROR, _CROSSTALK)
        if not kept.any():
            return 5 * least
        left, count = (
            played.error_map[:, self.order, -1].reshape(-1, len(factors), modes)[:, kept],
            kept.sum(),
        )
        made = np.zeros((modes, 2, count, modes), complex)
        made[pushed] = (left[1:] - left[0]).reshape(len(pushed), 2, count, modes) / LEAST_KICK
        errors = np.sqrt((np.abs(made) ** 2).mean(axis=(1, 2))).T
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            if len(kicked := np.intersect1d(members, pushed)):
                block = made[kicked][..., members].reshape(2 * len(kicked), count, -1).swapaxes(0, 1)
                gains = np.linalg.svd(np.concatenate([block.real, block.imag], axis=-1), compute_uv=False)
                errors[np.ix_(members, members)] = np.sqrt(((gains - 1) ** 2).mean())
        return np.hypot(errors, least)


def _groups(frequencies: Array) -> Indices:
    """From the `frequencies` (rigs, modes): neighbours whose order a real rig may change share a number."""
    gaps = np.diff(frequencies, axis=1)
    apart = gaps.mean(axis=0) > np.maximum(5 * gaps.std(axis=0), _ALIKE * frequencies[0, 1:])
    return np.append(0, np.cumsum(apart))
