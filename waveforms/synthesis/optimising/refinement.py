"""Refining the samples until the modelled ions end as they should, by Gauss-Newton.

With the residuals r and their Jacobian J, a step x minimises |r + J x|² + damping × cost(x).

Samples far outnumber the residuals, so each step is the cheapest change that cancels those to first order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrations.errors import UnstableTrapError
from waveforms.arrays import Array
from waveforms.model.deviations import Deviation, RigErrors
from waveforms.model.dynamics import Dynamics
from waveforms.model.motion import Motion
from waveforms.model.scoring import Transfer
from waveforms.model.sensitivity import sample_jacobian
from waveforms.model.target import Indices, Target
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress, silent
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.optimising.confinement import Confinement
from waveforms.synthesis.optimising.least_change import LeastChange
from waveforms.synthesis.optimising.metric import Effects, Metric, SmoothMetric

# Five RF phases are used, since the score's four would miss a term in sin 2φ. That also keeps the score an
# independent check.
_PHASES = 5
_MAX_UNKNOWNS, _CLOSING_PERIODS = 120_000, 12
# The most entries that a Jacobian may have for each RF phase.
_MOST_DERIVATIVES = 4e7
# The work of the derivatives of squeezing and exchange grows as the fifth power of a crystal's ions.
_MOST_MIXED_IONS = 4
_MAX_ITERATIONS = 40
_PATIENCE = 8
# The least damping: a change of unit cost must remove at least this much error.
_LEAST_DAMPING = 1e-3
_LONGEST_STEP = 0.1
# In m: a `shift_scale` that keeps a change of curvature from moving the wells.
_PURE_SHIFT = 3e-7
# The weakest curvature to aim for, as a share of that of the slowest mode.
_FLOOR = 0.04
_SPLIT_SOFTENING = 0.25


@dataclass(frozen=True, eq=False)
class Objective:
    """To reach `target` inside `limits`, on a rig with the `deviations`.

    `frequencies` are a lone ion's in the end traps, in rad/s. If `confining`, the trap may never repel. A
    `rough` objective takes long steps at one RF phase, which matters only in the last digits. Without
    `mixing`, it steers the displacements alone, and not the modes' squeezing and exchange. A `push` is a part
    of the samples that the real rig's errors cancel, so the model's ions do not feel it.
    """

    model: TrapModel
    target: Target
    limits: Limits
    effects: Effects
    frequencies: Array
    confining: bool
    rough: bool = False
    whole: bool = False
    closing: bool = False
    mixing: bool = True
    shift_scale: float = 3e-6
    deviations: Sequence[Deviation] = ()
    push: Array | float = 0.0

    @property
    def softest(self) -> float:
        """The frequency, in rad/s, that confinement is measured against. A split gets far softer."""
        splits = len({len(layout.occupied) for layout in self.target.traps}) > 1
        return float(self.frequencies.min() * (_SPLIT_SOFTENING if splits else 1))

    @property
    def steers_mixing(self) -> bool:
        return self.mixing and max(map(len, self.model.clusters.members)) <= _MOST_MIXED_IONS

    def window(self, samples: Array) -> slice:
        """The samples that may change. In a long waveform, its last stretch is enough to cancel anything.

        Mending what two ions do to one another on the way, or what a rig's errors do, takes the `whole`.
        A `closing` objective keeps to the very end, since a split's soft middle is far from linear.
        """
        periods, least = (_CLOSING_PERIODS, 30) if self.closing else (25, 1000)
        length = max(math.ceil(periods * 2 * np.pi / self.frequencies.min() / self.model.period), least)
        most = _MAX_UNKNOWNS // len(self.effects.strongest(np.array([len(samples)])))
        length = 3 * most if self.whole else min(length, most)
        sizes = [len(rows) for rows in self.model.clusters.states]
        outputs = sum(size + size * (size + 1) // 2 * self.steers_mixing for size in sizes)
        length = min(length, max(int(most * _MOST_DERIVATIVES / _MAX_UNKNOWNS / outputs), 100))
        return slice(max(1, len(samples) - 1 - length), len(samples) - 1)

    def at(self, samples: Array) -> Iterate:
        phases = np.zeros(1) if self.rough else np.arange(_PHASES) * 2 * np.pi / _PHASES
        model = self.model.coarse if self.rough and not self.model.averaged else self.model
        dynamics = Dynamics(model, phases, RigErrors.shared(model, len(phases), self.deviations))
        return Iterate(
            self,
            samples,
            Transfer(Motion(dynamics, samples - self.push, self.target.traps, tracked=2), self.target),
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    """Samples, and how far they are from solving the objective."""

    objective: Objective
    samples: Array
    transfer: Transfer

    @cached_property
    def window(self) -> slice:
        return self.objective.window(self.samples)

    @cached_property
    def channels(self) -> Indices:
        """The channels that may change."""
        return self.objective.effects.strongest(np.arange(self.window.start, self.window.stop))

    @cached_property
    def residuals(self) -> Array:
        residuals = self.transfer.residuals
        residuals = (
            residuals if self.objective.steers_mixing else residuals[:, -2 * self.transfer.misses.shape[1] :]
        )
        return residuals.ravel() / math.sqrt(len(residuals))

    @cached_property
    def jacobian(self) -> Array:
        """(residuals, window, channels)."""
        jacobian = sample_jacobian(
            self.transfer, self.window, channels=self.channels, whole=self.objective.steers_mixing
        )
        jacobian /= math.sqrt(jacobian.shape[2])
        return np.moveaxis(jacobian.reshape(*jacobian.shape[:2], -1), -1, 0)

    @property
    def error(self) -> float:
        return float(self.residuals @ self.residuals) + self.shortfall**2

    @property
    def mixing_error(self) -> float:
        """The error from the modes' squeezing and exchange, whether or not the objective steers them."""
        return float(
            (self.transfer.residuals[:, : -2 * self.transfer.misses.shape[1]] ** 2).sum(axis=1).mean()
        )

    @property
    def total_error(self) -> float:
        return self.error + self.mixing_error * (not self.objective.steers_mixing)

    @property
    def shortfall(self) -> float:
        return self.confinement.shortfall if self.objective.confining else 0.0

    @cached_property
    def constraints(self) -> tuple[Array, Array]:
        """The margins that a step could use up, and their derivatives."""
        return self.confinement.constraints(
            0.2 / _FLOOR if self.objective.confining else -math.inf, self.channels
        )

    @cached_property
    def confinement(self) -> Confinement:
        return Confinement(self.transfer.motion, self.window, _FLOOR * self.objective.softest**2)

    def metric(self, basis: Array | None = None) -> Metric:
        """The cost of a change to the window's samples and their two neighbours, or to a smooth `basis`."""
        objective, channels, gains = self.objective, self.channels, self.objective.model.channel_gains
        reach = np.abs(self.samples * gains).max() / gains[channels]
        smooth = max(0.5 / (objective.frequencies.max() * objective.model.period), 0.5)
        cost = objective.effects.cost(
            np.arange(self.window.start, self.window.stop), channels, objective.shift_scale
        )
        arguments = (
            self.samples[self.window.start - 1 :, channels],
            objective.limits.of_channels(channels),
            cost,
            reach,
            smooth,
        )
        return Metric(*arguments) if basis is None else SmoothMetric(basis, *arguments)

    def moved_to(self, samples: Array) -> Iterate:
        return Iterate(self.objective, samples, self.transfer.moved_to(samples - self.objective.push))

    def changed(self, change: Array) -> Iterate | None:
        """The iterate with `change` added to the last samples of the channels, unless that loses an ion."""
        samples = self.samples.copy()
        samples[-len(change) :, self.channels] += change
        try:
            return self.moved_to(samples)
        except UnstableTrapError:
            return None


def mixing_work(objective: Objective, samples: int) -> float:
    """The cost of the derivatives of squeezing and exchange, if they are steered, in the units of
    `pass_work`.
    """
    model = objective.model
    per_step = sum(
        len(ions) ** 3 * (len(model.rig.lines) / 12 + len(ions) ** 2 / 6) for ions in model.clusters.members
    )
    return objective.steers_mixing * samples * model.substeps * per_step


def refine(objective: Objective, samples: Array, goal: float, progress: Progress = silent) -> Iterate:
    """The best samples found on the way to an error of `goal`."""
    crystal = len(objective.model.ions) > 1
    rough = descend(
        replace(objective, rough=True, whole=crystal).at(samples),
        max(goal, 1e-7 if crystal else 1e-5),
        progress,
    )
    final = objective.at(rough.samples)
    return descend(final, goal, progress) if rough.error < 1e-2 else final


def descend(
    iterate: Iterate, goal: float, progress: Progress = silent, damping: float = _LEAST_DAMPING
) -> Iterate:
    """Step until the error is below `goal`, or stops falling."""
    best, first_error, share, stalled = iterate, iterate.error, 1.0, 0
    for _ in range(_MAX_ITERATIONS):
        if best.error <= goal or stalled == _PATIENCE:
            break
        progress("Refining", math.log(first_error / best.error) / math.log(first_error / goal))
        following, share = _following(iterate, min(1.0, 2.5 * share), damping)
        if following is None:
            break
        iterate = following
        stalled = 0 if iterate.error < 0.8 * best.error else stalled + 1
        if stalled and share == 1 and iterate.error < min(1e-6, 2 * best.error):
            stalled = _PATIENCE
        best = min(best, iterate, key=lambda t: t.error)
    return best


def within_mixing_limit(iterate: Iterate, limit: float) -> Iterate:
    """Bring squeezing and exchange just below `limit`, if they can be steered there.

    Going further would only add voltages that cancel on no real rig.
    """
    objective, damping = replace(iterate.objective, mixing=True), 10 * limit
    # Between parting ions, curvature without a force takes large voltages.
    if not objective.target.regroups:
        objective, damping = replace(objective, shift_scale=_PURE_SHIFT), _LEAST_DAMPING * limit
    if not objective.steers_mixing or iterate.mixing_error <= limit:
        return iterate
    iterate = Iterate(objective, iterate.samples, iterate.transfer)
    for _ in range(_PATIENCE):
        residuals = iterate.residuals * (1 - math.sqrt(0.8 * limit / (error := iterate.mixing_error)))
        residuals[-2 * iterate.transfer.misses.shape[1] :] = 0
        following = iterate.changed(
            LimitedStep(iterate, iterate.jacobian, residuals, damping, _LONGEST_STEP).change
        )
        if following and following.mixing_error < error:
            iterate = following
        else:
            # An error that takes large voltages to cancel is not linear in them, so it is left as it is.
            damping *= 30
        if iterate.mixing_error <= limit:
            break
    return iterate


class LimitedStep:
    """The cheapest `change` (samples, channels) that cancels `residuals`, kept inside every limit.

    The damping is raised until the step is no longer than `longest`.
    """

    def __init__(
        self,
        iterate: Iterate,
        jacobian: Array,
        residuals: Array,
        damping: float,
        longest: float,
        basis: Array | None = None,
    ) -> None:
        self._metric = metric = iterate.metric(basis)
        margins, normals = iterate.constraints
        for attempt in range(4):
            self.solver = solver = LeastChange(metric.whiten(jacobian), damping)
            while solver.length(residuals) > longest:
                solver.damp(3 * solver.damping)
            step = solver.step(residuals)
            if len(margins):
                step = solver.constrained(step, margins, metric.whiten(normals))
            change = metric.change(step)
            crowding = metric.crowding(change)
            if crowding < 0.9 or attempt == 3:
                break
            metric.avoid(change)
        self.change: Array = change * 0.9 / max(crowding, 0.9)
        self.predicted = residuals + step @ solver.columns * 0.9 / max(crowding, 0.9)

    def follow_up(self, residuals: Array) -> Array:
        """A further change, by the same derivatives and with no regard for the limits."""
        return self._metric.change(self.solver.step(residuals))


def _following(iterate: Iterate, share: float, damping: float) -> tuple[Iterate | None, float]:
    """The next iterate, and the share of the whole step that led to it.

    Progress is measured by the length of the step that remains, not by the error: displacements are so
    sensitive that a good step may well raise them for a while.
    """
    step = LimitedStep(iterate, iterate.jacobian, iterate.residuals, damping, _LONGEST_STEP)

    def remaining(candidate: Iterate) -> float:
        return step.solver.length(candidate.residuals) + _LONGEST_STEP * candidate.shortfall

    for _ in range(6):
        following = iterate.changed(share * step.change)
        if following and remaining(following) < remaining(iterate):
            return following, share
        share /= 2.5
    return None, share
