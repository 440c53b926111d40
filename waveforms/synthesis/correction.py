"""Cancelling the displacements that were measured in the lab.

Channels that can push the ion along every axis simply push it back. Shared channels cannot, so there
the rig's errors are inferred from the displacements, and the waveform is refined again for that rig.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from waveforms.dynamics.deviations import deviated, stated_deviations
from waveforms.dynamics.inference import Observation, inferred_deviations
from waveforms.errors import InputError
from waveforms.experiment import Experiment, Tolerances
from waveforms.progress import Progress
from waveforms.synthesis.apparatus import Apparatus
from waveforms.synthesis.compiled import GOAL, CodedMove, Compiled
from waveforms.synthesis.protocol import Course
from waveforms.synthesis.refinement import refine


def corrected(
    experiment: Experiment, compiled: Compiled, courses: Sequence[Course], progress: Progress
) -> Compiled:
    """Each round was measured on the result of the rounds before it, so they are all gone through again."""
    described, stated = compiled.frame.apparatus, experiment.tolerances
    # A lab that measures a displacement has errors, whatever it has stated.
    doubts = replace(
        stated, gain=stated.gain or Tolerances.gain, cutoff=stated.cutoff or Tolerances.cutoff, rf_amplitude=0
    )
    tolerances = stated_deviations(described.chain, doubts)
    observations: list[Observation] = []
    if any(part >= len(courses) for measured in experiment.correction for part, _ in measured):
        raise InputError(
            f"{experiment.origin}: correction: the program has only {len(courses)} parts that play "
            "something. "
            "Count only those in `part`."
        )
    for number, measured in enumerate(experiment.correction):
        progress("Correcting", number / len(experiment.correction))
        latest = {
            part: Observation(compiled.parts[part], courses[part].target, modes)
            for part in range(len(courses))
            if (modes := {mode: value for (own, mode), value in measured.items() if own == part})
        }
        if not latest:
            continue
        observations += latest.values()
        inferred = (
            [] if _can_push(described) else inferred_deviations(described.chain, tolerances, observations)
        )
        apparatus = replace(described, chain=deviated(described.chain, inferred))
        aims = dict(compiled.displacements)
        for part, seen in latest.items():
            aim = np.array(aims.get(part, (0, 0, 0)), dtype=complex)
            aim[list(seen.displacements)] = -seen.unexplained(seen.outcome(apparatus.chain))
            aims[part] = tuple(aim.tolist())
        compiled = replace(compiled, inferred=tuple(inferred), displacements=aims)
        compiled = replace(
            compiled, moves=tuple(_again(compiled, k, apparatus) for k in range(len(compiled.moves)))
        )
    return compiled


def _can_push(apparatus: Apparatus) -> bool:
    strengths = np.linalg.svd(
        apparatus.voltage_map.response[:3] @ apparatus.voltage_map.freedom, compute_uv=False
    )
    return bool(np.sum(strengths > 1e-3 * strengths[0]) == 3)


def _again(compiled: Compiled, index: int, apparatus: Apparatus) -> CodedMove:
    coded, moves = compiled.moves[index], compiled.frame.moves
    if coded.problem is None:
        return coded
    move, problem = moves[index], replace(coded.problem, apparatus=apparatus, anchor=None)
    is_last = index + 1 == len(moves) or moves[index + 1].part != move.part
    if is_last and move.part in compiled.displacements:
        # They are meant for the end of the part, and the modes turn during its last rest.
        last = problem.at(coded.unrounded).outcome.passage.last
        aim = (
            last.free_evolution(-move.rest_after * apparatus.period)[:3, :3]
            @ compiled.displacements[move.part]
        )
        problem = replace(problem, target=replace(problem.target, displacements=tuple(aim)))
    if not compiled.inferred:
        # Fields are made cheap: curvature would act on the model's displacement, which is not real.
        problem = replace(problem, shift_scale=1.0)
    samples = refine(problem, coded.unrounded, GOAL).samples
    anchor = coded.problem.anchor and replace(coded.problem.anchor, samples=samples)
    return CodedMove.rounded(compiled.frame, index, replace(problem, anchor=anchor).at(samples), coded.lead)
