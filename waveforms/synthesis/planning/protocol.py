"""From the steps that were asked for to the moves of each triggered part."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import connected_components

from waveforms import experiment as steps
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.model.channels import has_channels
from waveforms.model.layout import Layout
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.steps.axial_steps import (
    ExchangePlan,
    MergePlan,
    SeparationPlan,
    TransportPlan,
)
from waveforms.synthesis.planning.steps.layout_steps import HoldPlan, MovePlan, WaitPlan
from waveforms.synthesis.planning.steps.return_step import ReturnPlan
from waveforms.synthesis.planning.steps.step_plan import StepPlan
from waveforms.synthesis.planning.steps.turn_steps import ExpansionPlan, RotationPlan, SwapPlan, TablePlan
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.planning.turn_design import Fastest

# Up to this many ions are always followed with all of their couplings.
_ALWAYS_COUPLED = 4
# Wells are followed as uncoupled if like ones would exchange their motion by less than this angle.
_UNCOUPLED = 0.05


_PLANS: dict[type, type[StepPlan]] = {
    steps.Rotation: RotationPlan,
    steps.Swap: SwapPlan,
    steps.Expansion: ExpansionPlan,
    steps.Table: TablePlan,
    steps.Transport: TransportPlan,
    steps.Separation: SeparationPlan,
    steps.Merge: MergePlan,
    steps.Exchange: ExchangePlan,
    steps.Move: MovePlan,
    steps.Hold: HoldPlan,
    steps.Wait: WaitPlan,
    steps.Return: ReturnPlan,
}


def plan_parts(
    experiment: Experiment, model: TrapModel, fastest: Fastest | None = None
) -> tuple[Trajectory, ...]:
    """One trajectory for each trigger."""
    layout = first_layout(experiment, model)
    moves: list[Move] = []
    triggers = [0]
    for plan in _step_plans(experiment, model, fastest):
        with blaming_step(experiment, plan.index):
            moves += plan.moves(moves[-1].end if moves else layout, moves)
        triggers += [len(moves)] * isinstance(plan, WaitPlan)
    parts = (moves[first:last] for first, last in pairwise([*triggers, len(moves)]))
    return tuple(Trajectory(tuple(part)) for part in parts if part)


def first_layout(experiment: Experiment, model: TrapModel) -> Layout:
    for plan in _step_plans(experiment, model, None):
        with blaming_step(experiment, plan.index):
            if layout := plan.first_layout():
                return layout
    raise InputError(f"{experiment.origin}: no step states a trap. Begin with a move, or a `hold` with `at`.")


def _step_plans(experiment: Experiment, model: TrapModel, fastest: Fastest | None) -> list[StepPlan]:
    plans: list[StepPlan] = []
    for index, step in enumerate(experiment.protocol):
        plans.append(_PLANS[type(step)](experiment, model, fastest, plans, index, step))
    return plans


def untimed_parts(experiment: Experiment, model: TrapModel) -> tuple[Trajectory, ...]:
    """Good for their layouts and targets, which need no search for any step's fastest."""
    slowest = first_layout(experiment, model).lowest_frequency
    fastest = [index for index, step in enumerate(experiment.protocol) if steps.asks_fastest(step)]
    return plan_parts(steps.with_durations(experiment, dict.fromkeys(fastest, 30 / slowest)), model)


def shared_model(experiments: Sequence[Experiment]) -> TrapModel:
    """One model for several experiments with the same trap, rig and ions. It couples all the ions."""
    in_junctions = any(model_of(experiment).in_junctions for experiment in experiments)
    return replace(TrapModel.of(experiments[0]), in_junctions=in_junctions)


def model_of(experiment: Experiment) -> TrapModel:
    """The experiment's model, with the ions in as many clusters as the protocol keeps far apart."""
    model = TrapModel.of(experiment)
    travels = any(isinstance(step, steps.Move | steps.Transport) for step in experiment.protocol)
    if len(model.ions) <= _ALWAYS_COUPLED and not (travels and has_channels(model.cells)):
        return model
    moves = Trajectory.joining(untimed_parts(experiment, model)).moves
    if any(move.passages for move in moves):
        model = replace(model, in_junctions=True)
    if len(model.ions) <= _ALWAYS_COUPLED:
        return model
    layouts = [moves[0].start, *(move.end for move in moves)]
    return clustered(model, layouts, sum(move.duration for move in moves if not move.held))


def clustered(model: TrapModel, layouts: Sequence[Layout], duration: float) -> TrapModel:
    """The model with clusters for ions that pass through the `layouts`, and move for that `duration` (s)."""
    species, coupled = model.species, np.eye(len(model.ions), dtype=bool)
    strengths = species.coulomb[..., 0] / np.sqrt(np.outer(species.masses, species.masses))
    for layout in layouts:
        positions, slowest = layout.positions(model.ions), layout.lowest_frequency
        cubes = np.linalg.norm(positions[:, None] - positions, axis=-1) ** 3
        # Even at rest, a near neighbour shifts the frequencies.
        coupled |= np.abs(strengths) * max(duration, 100 / slowest) > _UNCOUPLED * slowest * cubes
        for well in layout.occupied:
            coupled[np.ix_(well.ions, well.ions)] = True
    return replace(model, grouping=tuple(connected_components(coupled)[1].tolist()))


def place_of_step(experiment: Experiment, index: int) -> str:
    return f"{experiment.origin}: protocol" + (f", step {index + 1}" if len(experiment.protocol) > 1 else "")


@contextmanager
def blaming_step(experiment: Experiment, index: int) -> Iterator[None]:
    try:
        yield
    except (InputError, RefusedError) as error:
        error.args = (f"{place_of_step(experiment, index)}: {error}",)
        raise
