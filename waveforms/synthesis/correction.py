"""Cancelling the displacements that were measured in the lab.

Channels that can push the ion along every axis simply push it back. Shared channels cannot, so there
the rig's errors are inferred from the displacements, and the waveform is refined again for that rig.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.model.inference import Observation, doubted_deviations, inferred_deviations
from waveforms.progress import Progress
from waveforms.synthesis.optimising.metric import Effects
from waveforms.synthesis.optimising.refinement import LimitedStep, Objective, refine
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.quantised import GOAL, QuantisedMove, QuantisedProgram

_PUSH_DAMPING, _UNPUSHED = 1e-3, 1e-4


def corrected(
    experiment: Experiment,
    quantised: QuantisedProgram,
    trajectories: Sequence[Trajectory],
    progress: Progress,
) -> QuantisedProgram:
    """Each round was measured on the result of the rounds before it, so they are all gone through again."""
    described = quantised.quantiser.model
    tolerances = doubted_deviations(described, experiment.tolerances)
    observations: list[Observation] = []
    if any(part >= len(trajectories) for measured in experiment.correction for part, _ in measured):
        raise InputError(
            f"{experiment.origin}: correction: the program has only {len(trajectories)} parts that play "
            "something. "
            "Count only those in `part`."
        )
    for number, measured in enumerate(experiment.correction):
        progress("Correcting", number / len(experiment.correction))
        latest = {
            part: Observation(quantised.parts[part], trajectories[part].target, modes)
            for part in range(len(trajectories))
            if (
                modes := {
                    mode: value for (measured_part, mode), value in measured.items() if measured_part == part
                }
            )
        }
        if not latest or not any(move.objective for move in quantised.moves) or quantised.error > 1:
            continue
        observations += latest.values()
        last = next(move.objective for move in reversed(quantised.moves) if move.objective)
        inferred = [] if can_push(last.effects) else inferred_deviations(described, tolerances, observations)
        aims = dict(quantised.displacements)
        for part, seen in latest.items():
            aim = np.array(aims.get(part, [0] * 3 * len(described.ions)), dtype=complex)
            if inferred:
                aim[list(seen.displacements)] = -seen.unexplained(
                    described, inferred, np.ones((1, len(inferred)))
                )[0]
            else:
                aim[list(seen.displacements)] -= list(seen.displacements.values())
            aims[part] = tuple(aim.tolist())
        quantised = replace(quantised, inferred=tuple(inferred), displacements=aims)
        quantised = replace(quantised, moves=tuple(_again(quantised, k) for k in range(len(quantised.moves))))
    return quantised


def can_push(effects: Effects) -> bool:
    """Whether the channels make a field along every axis, where the move ends."""
    strengths = np.linalg.svd(
        effects.shifts[-1, :3] - effects.shifts[-1, :3] @ effects.unknown, compute_uv=False
    )
    return bool(np.sum(strengths > 1e-3 * strengths[0]) == 3)


def _again(quantised: QuantisedProgram, index: int) -> QuantisedMove:
    coded, moves = quantised.moves[index], quantised.quantiser.moves
    if coded.objective is None:
        return coded
    move, objective = moves[index], replace(coded.objective, deviations=quantised.inferred)
    samples, is_last = coded.unrounded, index + 1 == len(moves) or moves[index + 1].part != move.part
    if is_last and move.part in quantised.displacements:
        # They are meant for the end of the part, and the modes turn during its last rest.
        transfer = objective.at(samples).transfer
        turning = transfer.motion.last.free_evolution(-move.rest_after * objective.model.period)[0]
        aim = turning[np.ix_(transfer.listing, transfer.listing)] @ quantised.displacements[move.part]
        if quantised.inferred:
            objective = replace(objective, target=replace(objective.target, displacements=tuple(aim)))
        else:
            objective, samples = _pushed(objective, samples - objective.push, aim)
    again = QuantisedMove.rounded(quantised.quantiser, index, refine(objective, samples, GOAL), coded.lead)
    return replace(again, pressed=coded.pressed, reshaped=coded.reshaped, attempts=coded.attempts)


def _pushed(objective: Objective, samples: Array, aim: ComplexArray) -> tuple[Objective, Array]:
    """The move with fields that add the displacements `aim`, to first order.

    The real ions are not displaced by as much, so in an anharmonic trap the full model would mislead.
    """
    target = replace(objective.target, displacements=tuple(aim))
    iterate = replace(objective, target=target, push=0.0, shift_scale=1.0).at(samples)
    rows = (
        np.arange(len(iterate.residuals))
        .reshape(iterate.transfer.residuals.shape)[:, -2 * len(aim) :]
        .ravel()
    )
    step = LimitedStep(iterate, iterate.jacobian[rows], iterate.residuals[rows], _PUSH_DAMPING, math.inf)
    if step.predicted @ step.predicted > _UNPUSHED * (1 + np.vdot(aim, aim).real):
        raise RefusedError(
            "the channels cannot cancel the `correction` within their limits. Check its amplitudes.",
            "total_error",
            {"likely_cause": "uncorrectable"},
        )
    push = np.zeros_like(samples)
    push[-len(step.change) :, iterate.channels] = step.change
    return replace(objective, push=push), samples + push
