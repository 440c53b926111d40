"""What can be said of a design before any sample is made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from waveforms.design import RepulsiveSegment
from waveforms.experiment import Experiment, Rotation
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.protocol import blaming_step
from waveforms.synthesis.planning.repulsion import designed_repulsion
from waveforms.synthesis.planning.statics import floquet_correction, map_of, static_volts
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.verdict.wells import shortfalls

_FRACTIONS = {1: "", 2: "half ", 3: "a third of "}
_IN_STEP, _PASSED = 5e-3, 0.1


@dataclass(frozen=True, eq=False)
class DesignCheck:
    """Where the design repels, with the move at fault, and what else it does that was not asked for."""

    repulsive: Sequence[tuple[Move, RepulsiveSegment]]
    warnings: tuple[str, ...]
    fixed_trace: bool


def check_design(experiment: Experiment, model: TrapModel, parts: Sequence[Trajectory]) -> DesignCheck:
    """Raises if the electrodes cannot make the design, or if an end trap does not hold the ions."""
    warnings: list[str] = []
    whole = Trajectory.joining(parts)
    for move in whole.moves:
        with blaming_step(experiment, move.step):
            warnings += _exact_warnings(model, move) if move.exact_turn else _soft_warnings(move)
        step = experiment.protocol[move.step]
        if isinstance(step, Rotation) and abs(abs(move.turned) - abs(step.angle)) > 0.01:
            asked, real = (f"{round(math.degrees(angle), 1) + 0.0:g}°" for angle in (step.angle, move.turned))
            happens = "stays as it is" if abs(move.turned) < 0.01 else f"turns by {real}"
            warnings.append(
                f"step {move.step + 1} asks for {asked}, "
                f"and the trap {happens}: for one ion, a trap is the same "
                "after half a turn. To go the whole way, use steps of at most 90°."
            )
    warnings += [] if whole.is_hold else _in_step_with_rf(model)
    fixed = any(map_of(model, move.turn.start[0]).has_fixed_trace for move in whole.moves if move.turn)
    return DesignCheck(designed_repulsion(model, parts), tuple(dict.fromkeys(warnings)), fixed)


def _in_step_with_rf(model: TrapModel) -> list[str]:
    """An image on the RF's frequency mixes with the micromotion, and so acts as a slow field would."""
    rf, rate = model.drive / (2 * math.pi), model.rig.sample_rate
    multiple, passed = (
        round(rf / rate),
        max(abs(line.filter.response(np.array([rf]))[0]) for line in model.rig.lines),
    )
    if multiple not in _FRACTIONS or abs(multiple * rate / rf - 1) > _IN_STEP or passed < _PASSED:
        return []
    return [
        f"the samples come at {_FRACTIONS[multiple]}the RF's frequency of {rf / 1e6:.4g} MHz, and the "
        "filters pass that. The DAC's steps then push the ions through their micromotion, by an amount that "
        "depends on the RF's phase. Filter the lines, or change the sample rate by some percent."
    ]


def _exact_warnings(model: TrapModel, move: Move) -> tuple[str, ...]:
    """Warnings of the fields and couplings that the channels cannot null."""
    turn = move.exact_turn
    assert turn
    outline, mapping = np.linspace(0, move.duration, 101), map_of(model, turn.start[0])
    curvature, push = turn.profile(outline), turn.push(outline)
    # This comes first, since "a term cannot be made" is a clearer error than its effect on the end traps.
    mapping.unbounded(curvature if move.promise is None else mapping.makeable(curvature), push=push)
    for well in (*turn.start, *turn.end):
        floquet_correction(model, well)
    return mapping.warnings(mapping.makeable(curvature), push=push)


def _soft_warnings(move: Move) -> list[str]:
    """Warnings of the terms that a move's two layouts give up."""
    move.volts(np.zeros(1))
    return [
        shortfall
        for layout in (move.start, move.end)
        for shortfall in shortfalls(
            move.model, move.axis, layout, static_volts(move.model, move.axis, layout)
        )
    ]
