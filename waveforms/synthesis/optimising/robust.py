"""Reshaping a waveform to leave the least quanta on rigs with all their errors at once.

It minimises the mean over rigs of Σ |d|², where d are the modes' last displacements.

Levenberg-Marquardt on the displacements of many drawn rigs, stacked under the residuals of the rig as
described. Each step has new rigs, with new noise, so that it cannot fit just those.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from calibrations.errors import UnstableTrapError
from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.model.deviations import searched_deviations, stated_deviations, unknown_deviations
from waveforms.model.ensemble import Ensemble, affordable_rigs, bit_errors, lost_rigs, normal_draws, pass_work
from waveforms.model.lanes import LANES, by_batch
from waveforms.model.scoring import Transfer, as_real
from waveforms.model.sensitivity import output_effects, pulse_outputs
from waveforms.progress import Progress
from waveforms.synthesis.optimising.refinement import Iterate, LimitedStep, Objective, descend, mixing_work

_ITERATIONS, _USUAL_ITERATIONS, _FOLLOW_UPS, _CLOSING_STEPS = 30, 8, 2, 5
_LONGEST_STEP, _PATIENCE, _CAUTION = 0.1, 3, 10
_FEWEST_RIGS, _USUAL_RIGS = 24, 96
_MOST_UNKNOWNS, _KNOTS_PER_PERIOD = 9000, 3
# The most entries in the Jacobian of one batch of rigs. A larger move would need gigabytes, and keeps its
# start.
_MOST_DERIVATIVES = 4e7
# For the budget: one step costs about `_PASSES` passes over its rigs, and `_PRODUCTS_PER_WORK`
# multiplications count as one unit of work.
_PASSES, _PRODUCTS_PER_WORK = 4, 5e4
# Squeezing and exchange enter the objective once they exceed the share `_NEAR_LIMIT` of the error limit.
# Removing one whole limit of them afterwards would cost about `_EXCESS_QUANTA` on real rigs.
_NEAR_LIMIT, _EXCESS_QUANTA = 0.5, 0.03
# A rig that leaves more than this many times the median is an outlier, and counts by the cube root of its
# quanta.
_OUTLIER = 3.0


@dataclass(frozen=True)
class Effort:
    """A search stops at so many `quanta`, or after so much `work` in the units of `pass_work`.

    On the rig as described it aims at the total `error`, and must stay within the `error_limit`.
    """

    quanta: float
    work: float
    error: float
    error_limit: float


@dataclass(frozen=True, eq=False)
class Search:
    """The `samples` after so many `steps`, with the mean quanta `before` and `after`, if those were found."""

    samples: Array
    refined: Iterate | None
    before: float | None
    after: float | None
    steps: int


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A waveform on the rig as described, and on drawn rigs that have `added` to its samples.

    With an `error_limit`, its squeezing and exchange need only stay within that. Without, they are to vanish.
    """

    iterate: Iterate
    drawn: Transfer
    added: Array | float
    weights: Array
    error_limit: float | None

    @classmethod
    def of(
        cls,
        iterate: Iterate,
        tolerances: Tolerances,
        levels: Sequence[Levels],
        rigs: int,
        seed: int,
        error_limit: float | None,
    ) -> _Candidate:
        model, samples = iterate.transfer.motion.model, iterate.samples
        if error_limit and iterate.mixing_error > _NEAR_LIMIT * error_limit and not iterate.objective.mixing:
            iterate = Iterate(replace(iterate.objective, mixing=True), samples, iterate.transfer)
        deviations = searched_deviations(model, tolerances)
        factors = normal_draws(2 * rigs, deviations, seed)[::2]
        added: Array | float = 0.0
        if tolerances.noise or tolerances.nonlinearity:
            # Each rig gets the noise with both signs, so that no step tries to cancel one by the other.
            factors = np.repeat(normal_draws(rigs, deviations, seed)[::2], 2, axis=0)
            noise = np.random.default_rng(seed).standard_normal((rigs // 2, 1, *samples.shape)) * [
                [[1]],
                [[-1]],
            ]
            noise[:, :, [0, -1]] = 0
            added = noise.reshape(rigs, *samples.shape) * tolerances.noise / math.sqrt(2 * model.period)
            added = added + bit_errors(samples, levels, tolerances.nonlinearity, rigs, seed)
        ensemble = Ensemble(model, samples, iterate.objective.target)
        phases = 2.4 * (np.arange(rigs, dtype=np.float64) // 2)
        drawn = ensemble.play(deviations, factors, added=added, rf_phases=phases, tracked=1)
        # A rig that loses its ions now has no slope to follow.
        weights = (kept := ~lost_rigs(drawn)) / math.sqrt(rigs)
        if error_limit and kept.any():
            # A long move's worst rigs are far from linear, and fitting them would spoil the usual ones.
            gains = np.where(kept, drawn.gains.sum(axis=1), 0)
            weights /= np.cbrt(np.maximum(gains / (_OUTLIER * np.median(gains[kept]) + 1e-30), 1))
        return cls(iterate, drawn, added, weights, error_limit)

    @cached_property
    def spread(self) -> Array:
        return as_real(self.weights[:, None] * self.drawn.misses[..., -1]).ravel()

    @cached_property
    def quanta(self) -> float:
        """The mean gain, which is infinite if more rigs are lost than at the start."""
        if (lost_rigs(self.drawn) & (self.weights > 0)).any():
            return math.inf
        return float(self.weights**2 @ self.drawn.gains.sum(axis=1))

    @property
    def noise(self) -> float:
        """The share of the `quanta` that comes from what is added to the samples."""
        pairs = self.spread.reshape(len(self.weights) // 2, 2, -1)
        return float((np.diff(pairs, axis=1) ** 2).sum() / 2) if np.ndim(self.added) else 0.0

    @property
    def excess(self) -> float:
        """How far squeezing and exchange exceed their share of the error limit, in units of that limit."""
        return max(self.iterate.mixing_error / self.error_limit - _NEAR_LIMIT, 0) if self.error_limit else 0.0

    def merit(self, usual_noise: float) -> float:
        """To compare waveforms by. The scatter of the noise would hide the rest, so only its excess counts.

        A lost rig counts as much as doubling the quanta of all.
        """
        nominal = self.iterate.shortfall**2 if self.error_limit else self.iterate.error
        quanta = (self.quanta - min(self.noise, usual_noise) + nominal) * (
            1 + self.excess
        ) + _EXCESS_QUANTA * self.excess
        return quanta * (1 + np.count_nonzero(self.weights == 0))

    def jacobian(self, basis: Array) -> Array:
        """The derivatives (residuals, functions, channels) of the `spread`."""
        motion, iterate = self.drawn.motion, self.iterate
        effects, narrow = (
            self.weights[:, None, None] * output_effects(self.drawn, False),
            sparse.csr_array(basis.T),
        )

        def rows(batch: int) -> Array:
            outputs = pulse_outputs(motion, batch, iterate.window, whole=False, channels=iterate.channels)
            smooth = np.array([narrow @ rig.reshape(len(rig), -1) for rig in outputs])
            smooth = smooth.reshape(len(outputs), -1, outputs.shape[-1])
            return (np.nan_to_num(smooth) @ effects[LANES * batch :][:LANES]).mT

        return np.concatenate(by_batch(rows, motion.dynamics.batches)).reshape(
            len(self.spread), basis.shape[1], -1
        )

    def changed(self, change: Array) -> _Candidate | None:
        """The candidate with `change` added, unless that breaks a limit or loses an ion."""
        iterate = self.iterate.changed(change)
        if iterate is None or not iterate.objective.limits.holds(iterate.samples[1:-1]):
            return None
        return replace(self, iterate=iterate, drawn=self.drawn.moved_to(iterate.samples + self.added))


def has_errors_to_withstand(objective: Objective, tolerances: Tolerances) -> bool:
    model = objective.model
    return bool(
        stated_deviations(model, tolerances)
        or unknown_deviations(model)
        or tolerances.noise
        or tolerances.nonlinearity
    )


def least_quanta(
    objective: Objective,
    samples: Array,
    refined: Iterate | None,
    tolerances: Tolerances,
    levels: Sequence[Levels],
    effort: Effort,
    progress: Progress,
) -> Search:
    """Samples that leave fewer quanta on real rigs, or else the same samples.

    If they are `refined` to meet the objective already, so is the result. Otherwise the search is in the
    secular model, and steers the modes' squeezing and exchange only once those near the limit.
    """
    model = objective.model if refined else objective.model.secular
    iterate = replace(objective, model=model, rough=True, whole=True, mixing=bool(refined)).at(samples)
    basis, work = _smooth_basis(iterate), pass_work(iterate.transfer.motion.model, len(samples))
    rigs = affordable_rigs(work, effort.work / _PASSES / _USUAL_ITERATIONS * LANES, _FEWEST_RIGS, _USUAL_RIGS)
    # A step's normal equations cost as much as following the rigs once they have many residuals.
    residuals, unknowns = 6 * len(model.ions) * rigs, basis.shape[1] * len(iterate.channels)
    per_step = (
        work * _PASSES * rigs / LANES + residuals * unknowns * min(residuals, unknowns) / _PRODUCTS_PER_WORK
    )
    iterations = min(int(effort.work / per_step), _ITERATIONS)
    work_left, limit = effort.work, None if refined else effort.error_limit
    derivatives = LANES * len(basis) * len(iterate.channels) * 6 * len(model.ions)
    if not iterations or derivatives > _MOST_DERIVATIVES:
        return Search(samples, refined, None, None, 0)
    best = latest = first = _Candidate.of(iterate, tolerances, levels, rigs, 0, limit)
    merit = partial(_Candidate.merit, usual_noise=1.3 * best.noise)
    history, damping, longest = [merit(best)], 30 * best.quanta, _LONGEST_STEP / 2
    for iteration in range(1, min(iterations + 3, _ITERATIONS)):
        if merit(best) < max(effort.quanta, best.noise / 20) or (
            len(history) > _PATIENCE and merit(best) > 0.75 * history[-_PATIENCE - 1]
        ):
            break
        if work_left < 0 and not best.excess:
            break
        progress("Making it robust", min(1 - work_left / effort.work, 1))
        fitted, damping, longest = _improved(latest, basis, damping, longest)
        work_left -= per_step + mixing_work(fitted.iterate.objective, len(samples))
        # Each step is judged on new rigs, which the next one then fits.
        latest = _Candidate.of(fitted.iterate, tolerances, levels, rigs, iteration, limit)
        damping = max(damping, _CAUTION * (latest.quanta - latest.noise / 2))
        best = min(best, latest, key=merit)
        history.append(merit(best))
    unchanged = Search(samples, refined, first.quanta, first.quanta, len(history) - 1)
    if best is first:
        return unchanged
    final = None
    if refined:
        try:
            final = descend(objective.at(_on_target(best, basis, effort.error)), effort.error)
        except UnstableTrapError:
            return unchanged
        if not final.error < max(effort.error_limit / 10, 2 * refined.error):
            return unchanged
    found = (final or best.iterate).samples
    # The best of many draws is biased low, so the start and the result are compared on fresh rigs.
    before, after = (
        _Candidate.of(iterate.moved_to(tried), tolerances, levels, rigs, _ITERATIONS + 1, limit)
        for tried in (samples, found)
    )
    return (
        Search(found, final, before.quanta, after.quanta, unchanged.steps)
        if merit(after) < merit(before)
        else unchanged
    )


def _on_target(candidate: _Candidate, basis: Array, goal: float) -> Array:
    """Samples that meet the objective closely, and leave the drawn rigs as they are.

    The cheapest change that meets it would undo much of their cancellation.
    """
    spread = candidate.jacobian(basis)
    iterate = replace(candidate.iterate.objective, rough=False).at(candidate.iterate.samples)
    for _ in range(_CLOSING_STEPS):
        if iterate.error < goal:
            break
        weight = math.sqrt(candidate.quanta / goal) / 3
        jacobian = np.concatenate([spread, weight * (basis.T @ iterate.jacobian)])
        residuals = np.concatenate([np.zeros(len(spread)), weight * iterate.residuals])
        step = LimitedStep(iterate, jacobian, residuals, 10 * candidate.quanta, _LONGEST_STEP, basis)
        iterate = iterate.changed(step.change) or iterate
    return iterate.samples


def _smooth_basis(iterate: Iterate) -> Array:
    """Cubic B-splines (window, functions), which vanish at both ends."""
    count, objective = iterate.window.stop - iterate.window.start, iterate.objective
    periods = count * objective.model.period * objective.frequencies.max() / (2 * np.pi)
    functions = min(max(round(_KNOTS_PER_PERIOD * periods), 12), _MOST_UNKNOWNS // len(iterate.channels))
    if functions >= 0.7 * count:
        return np.eye(count)
    places, knots = np.linspace(0, functions + 1, count + 2)[1:-1], np.arange(-3.0, functions + 5)
    splines = BSpline.design_matrix(places, knots, 3).toarray()
    # The outermost spline minus its mirror image vanishes at the end too.
    splines[:, [2, -3]] -= splines[:, [0, -1]]
    return splines[:, 2:-2]


def _improved(
    start: _Candidate, basis: Array, damping: float, longest: float
) -> tuple[_Candidate, float, float]:
    """The candidate after one step, and the damping and the greatest length for the next."""
    # The drawn rigs have the displacement of the rig as described already, but not its other errors.
    shortfall_weight = 3 + 10 * math.sqrt(start.quanta)
    weight = np.full(len(start.iterate.residuals), shortfall_weight)
    if start.error_limit:
        weight[:] = max(weight[0], math.sqrt(max(start.quanta, _EXCESS_QUANTA / 10) / start.error_limit))
    weight[-6 * len(start.iterate.objective.model.ions) :] = 1

    def stacked(candidate: _Candidate) -> Array:
        return np.concatenate([candidate.spread, weight * candidate.iterate.residuals])

    def cost(candidate: _Candidate) -> float:
        return float(
            candidate.quanta
            + weight**2 @ candidate.iterate.residuals**2
            + (shortfall_weight * candidate.iterate.shortfall) ** 2
        )

    jacobian = np.concatenate(
        [start.jacobian(basis), weight[:, None, None] * (basis.T @ start.iterate.jacobian)]
    )
    step = LimitedStep(start.iterate, jacobian, stacked(start), damping, longest, basis)
    predicted = step.predicted
    hoped = float(predicted @ predicted + start.quanta - start.spread @ start.spread)
    # The valley of the objective is narrow and curved, so a step leaves it. Cheap steps with the same
    # Jacobian lead back.
    best, changes = start, [step.change]
    remedies: list[Array] = []
    while (
        len(remedies) <= _FOLLOW_UPS
        and (candidate := start.changed(changes[-1]))
        and candidate.quanta < math.inf
    ):
        best = min(best, candidate, key=cost)
        if cost(candidate) - hoped < 0.2 * (cost(start) - hoped):
            break
        remedies.append(step.follow_up(stacked(candidate) - predicted))
        changes.append(_extrapolated(changes, remedies))
    length, gain = (
        step.solver.length(stacked(start)),
        (cost(start) - cost(best)) / max(cost(start) - hoped, 1e-300),
    )
    if gain < 0.3:
        return best, step.solver.damping, length / 2
    return best, step.solver.damping / (10 if gain > 0.7 else 2), min(2 * longest, _LONGEST_STEP)


def _extrapolated(changes: list[Array], remedies: list[Array]) -> Array:
    """Anderson's acceleration: the mix of the changes so far whose remedies cancel best, remedied."""
    tried, asked = (np.array([step.ravel() for step in group]) for group in (changes, remedies))
    shares = np.linalg.lstsq((asked[-1] - asked[:-1]).T, asked[-1])[0]
    return (np.append(shares, 1 - shares.sum()) @ (tried + asked)).reshape(changes[0].shape)
