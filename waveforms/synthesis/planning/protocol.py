"""From the steps that were asked for to the moves of each triggered part."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from waveforms import experiment as steps
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Exchange, Experiment, Hold, Return, Shuttle, Step, Table, Wait
from waveforms.model.layout import SAME, Layout, Well
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.axial_steps import first_layout, last_layout, require_aligned
from waveforms.synthesis.planning.guides import Carry, Guide
from waveforms.synthesis.planning.layouts import is_aligned, named_layouts, require_known, stated_layout
from waveforms.synthesis.planning.matching import SAME_PLACE, basic_moves, several_moves
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.pairs import Approach
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.planning.turn_steps import Fastest, TurnDesigner, TurnStep, scaled, turned_well
from waveforms.synthesis.planning.turns import Turn, held_turn, principal_well

# So few ions are always followed with all of their couplings.
_ALWAYS_COUPLED = 4
# Wells are followed as uncoupled if like ones would exchange their motion by less than this angle.
_UNCOUPLED = 0.05


def plan_parts(
    experiment: Experiment, model: TrapModel, fastest: Fastest | None = None
) -> tuple[Trajectory, ...]:
    """One trajectory for each trigger."""
    planner = Planner(experiment, model, fastest)
    first = layout = planner.first_layout()
    parts: list[list[Move]] = [[]]
    made: list[Move] = []
    for index, step in enumerate(experiment.protocol):
        if isinstance(step, Wait):
            parts.append([])
            continue
        with blaming_step(experiment, index):
            if isinstance(step, Return):
                moves, made = planner.way_back(layout, first, step.duration, made), []
            else:
                moves = [planner.move(step, layout, experiment.protocol[index + 1 :])]
                made += [move for move in moves if not move.held]
        parts[-1] += [replace(move, step=index) for move in moves]
        layout = moves[-1].end if moves else layout
    return tuple(Trajectory(tuple(moves)) for moves in parts if moves)


def untimed_parts(experiment: Experiment, model: TrapModel) -> tuple[Trajectory, ...]:
    """Good for their layouts and targets, which need no search for any step's fastest."""
    slowest = Planner(experiment, model).first_layout().lowest_frequency
    fastest = [index for index, step in enumerate(experiment.protocol) if steps.asks_fastest(step)]
    return plan_parts(steps.with_durations(experiment, dict.fromkeys(fastest, 30 / slowest)), model)


def model_of(experiment: Experiment) -> TrapModel:
    """With the ions in as many clusters as the protocol keeps far apart."""
    model = TrapModel.of(experiment)
    if len(model.ions) <= _ALWAYS_COUPLED:
        return model
    moves = Trajectory.joining(untimed_parts(experiment, model)).moves
    layouts = [moves[0].start, *(move.end for move in moves)]
    return clustered(model, layouts, sum(move.duration for move in moves if not move.held))


def clustered(model: TrapModel, layouts: Sequence[Layout], duration: float) -> TrapModel:
    """For ions that pass through the `layouts`, and move for that `duration` (s)."""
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


@dataclass(frozen=True, eq=False)
class Planner:
    """Reads each step as a move from the layout that the step before leaves."""

    experiment: Experiment
    model: TrapModel
    fastest: Fastest | None = None

    def first_layout(self) -> Layout:
        experiment, model = self.experiment, self.model
        index, step = next(
            (index, step)
            for index, step in enumerate(experiment.protocol)
            if not (isinstance(step, Wait) or (isinstance(step, Hold) and step.at is None))
        )
        with blaming_step(experiment, index):
            if isinstance(step, Hold | steps.Move):
                wells = step.at if isinstance(step, Hold) else step.start
                later = experiment.protocol[index + isinstance(step, Hold) :]
                return self._prepared(stated_layout(experiment, model, wells or ()), later)
            if isinstance(step, Shuttle):
                return first_layout(experiment, model, step)
            assert isinstance(step, TurnStep)
            # A step that says nothing of its place is where the first shuttle starts.
            shuttle = next((later for later in experiment.protocol if isinstance(later, Shuttle)), None)
            position = None if isinstance(step, Table) else step.position
            if position is None and shuttle and shuttle.start:
                position = shuttle.start[0]
            route = Route(model.cells, experiment.axis)
            null = tuple(model.calibration.origin) if position is None else route.point(position)
            ions = tuple(range(len(model.ions)))
            well = Well((1.0, 1.0), plane=experiment.plane, null=null, ions=ions, species=model.ions[0])
            if isinstance(step, Table):
                return Layout((principal_well(step.curvature[0], well, "first"),))
            assert step.frequencies
            return Layout((replace(well, frequencies=scaled(step.frequencies, 2 * math.pi)),))

    def move(self, step: Step, layout: Layout, later: Sequence[Step]) -> Move:
        """`later` are the steps that follow it."""
        experiment, model = self.experiment, self.model
        if isinstance(step, TurnStep):
            return self._turning(layout, self._designer.turn(step, layout))
        assert isinstance(step, Hold | Shuttle | steps.Move) and step.duration is not None
        if isinstance(step, Hold):
            self._require_at(layout, step.at, "at")
            return self.hold(layout, step.duration)
        if isinstance(step, Shuttle):
            end = last_layout(experiment, model, step, layout)
        else:
            self._require_at(layout, step.start, "from")
            require_aligned(layout, experiment.axis)
            end = stated_layout(experiment, model, step.end)
        if isinstance(step, Exchange):
            lineup = tuple(well.ions[0] for well in layout.wells)
            approach = Approach(start=layout.wells, end=layout.wells, lineup=lineup, lower=1)
            return self._move(layout, end, step.duration, (approach,), smoothness=step.smoothness)
        end = self._prepared(end, later)
        guides = basic_moves(layout, end, experiment.axis, step.bias)
        if guides is None:
            named = named_layouts(experiment, model)
            raise several_moves(layout, end, named, experiment.axis, model.calibration.height)
        move = self._move(layout, end, step.duration, guides, smoothness=step.smoothness)
        if step.bias and not move.splits:
            raise InputError("`bias` is for a split or a merge, and this move has none. Remove it.")
        require_known(
            model,
            len(end.wells),
            any(well.null not in (one.null for one in layout.wells) for well in end.wells),
        )
        return move

    def hold(self, layout: Layout, duration: float) -> Move:
        staying = tuple(Carry(start=(well,), end=(well,)) for well in layout.wells)
        guides = (held_turn(layout.exact_well, duration),) if layout.exact_well else staying
        return self._move(layout, layout, duration, guides, held=True)

    def way_back(
        self, layout: Layout, first: Layout, duration: float | None, moves: Sequence[Move]
    ) -> list[Move]:
        """Straight to the first layout if one move can do that, and otherwise back through the `moves`."""
        if layout.is_like(first) and all(map(_in_order, layout.wells, first.wells)):
            return [self.hold(layout, duration)] if duration else []
        if straight := self._straight(layout, first, duration or sum(move.duration for move in moves)):
            return [straight]
        retraced = [move for move in reversed(moves) if move.start != move.end]
        scale = (duration or 0) / sum(move.duration for move in retraced) or 1
        back: list[Move] = []
        for move in retraced:
            step = self._straight(back[-1].end if back else layout, move.start, scale * move.duration)
            assert step
            back.append(step)
        return back

    @property
    def _designer(self) -> TurnDesigner:
        return TurnDesigner(self.experiment, self.model, self.fastest)

    def _straight(self, layout: Layout, goal: Layout, duration: float) -> Move | None:
        """One turn, or one basic move in each well."""
        axis, pairs = self.experiment.axis, list(zip(layout.wells, goal.wells, strict=False))
        changed = [(one, two) for one, two in pairs if not (one.is_like(two) and _in_order(one, two))]
        if len(layout.wells) == len(goal.wells) and len(changed) == 1:
            one, two = changed[0]
            alike = replace(one, frequencies=two.frequencies, angle=two.angle, centre=two.centre).is_like(two)
            if alike and all(one.frequencies + two.frequencies) and one.ions in (two.ions, two.ions[::-1]):
                return self._turning(layout, self._designer.way(one, two, duration))
        aligned = all(is_aligned(well, axis) for well in (*layout.wells, *goal.wells))
        guides = basic_moves(layout, goal, axis) if aligned else None
        return self._move(layout, goal, duration, guides) if guides else None

    def _turning(self, layout: Layout, turn: Turn) -> Move:
        guides = [
            turn if well == turn.start[0] else Carry(start=(well,), end=(well,)) for well in layout.wells
        ]
        return self._move(layout, layout.with_well(*turn.start, *turn.end), turn.duration, tuple(guides))

    def _move(
        self, start: Layout, end: Layout, duration: float, guides: tuple[Guide, ...], **rest: Any
    ) -> Move:
        axis = self.experiment.axis
        return Move(
            model=self.model, axis=axis, start=start, end=end, duration=duration, guides=guides, **rest
        )

    def _prepared(self, layout: Layout, later: Sequence[Step]) -> Layout:
        """With the radial frequency that the turns which come next ask of their wells."""
        seen = set()
        for step in (step for step in later if not isinstance(step, Hold | Wait)):
            if not isinstance(step, TurnStep) or isinstance(step, Table):
                break
            well = turned_well(step, layout, self.experiment.axis, strict=False)
            if well and well.null not in seen and step.frequencies:
                layout = layout.with_well(well, _with_radial(well, step.frequencies, self.experiment.axis))
            seen.add(well and well.null)
        return layout

    def _require_at(self, layout: Layout, stated: Sequence[steps.StatedWell] | None, key: str) -> None:
        """A radial frequency that a turn has set need not be stated again."""
        if stated is None:
            return
        axis, wells = self.experiment.axis, stated_layout(self.experiment, self.model, stated).wells

        def fits(now: Well, asked: Well) -> bool:
            if not is_aligned(now, axis) or abs(now.null[axis] - asked.null[axis]) > SAME_PLACE:
                return False
            axial = now.axial(axis) or 0
            if not all(asked.frequencies):
                now = replace(
                    now, frequencies=(0.0, now.frequencies[1]) if axial else (now.frequencies[0], 0.0)
                )
            return now.lineup(axis) == asked.ions and replace(
                now, null=asked.null, species=asked.species
            ).is_like(asked)

        if len(wells) != len(layout.wells) or not all(map(fits, layout.wells, wells)):
            now = ", ".join(
                f"{[ion + 1 for ion in well.lineup(axis)]} at {round(well.null[axis] * 1e6, 2):zg} µm and "
                f"{well.frequencies[well.weak] / (2e3 * math.pi):.6g} kHz"
                for well in layout.wells
            )
            raise InputError(
                f"its `{key}` is not the layout that the step before leaves, which has {now}. "
                "Leave it out, or put a `move` before it."
            )


def _in_order(well: Well, other: Well) -> bool:
    """Whether two like wells hold the same ions in the same places."""
    alike = well.lab_axes[well.weak] @ other.lab_axes[other.weak] > 0
    return well.ions == (other.ions if alike else other.ions[::-1])


def _with_radial(well: Well, frequencies: Sequence[float], axis: int) -> Well:
    """One of the two `frequencies` (Hz) must be its axial one, and the other becomes its radial one."""
    if (axial := well.axial(axis)) is None:
        return well
    now = well.frequencies[axial] / (2 * math.pi)
    others = [
        other for one, other in (frequencies, frequencies[::-1]) if math.isclose(one, now, rel_tol=SAME)
    ]
    if not others:
        raise InputError(
            f"it ends at {now / 1e3:.6g} kHz, which is neither of the next step's `frequencies`. "
            "Give it one of those as its `final_frequency`."
        )
    if well.tilt is not None or well.splitting is not None:
        raise InputError(
            "the next step turns a well that has a `tilt` or a `radial_splitting`. Leave those out, or "
            "reverse the crystal with a `move`."
        )
    if len(well.ions) > 1 and others[0] <= now:
        raise InputError(
            "the ions would leave the axis. Make the radial frequency higher than the axial one."
        )
    pair = (well.frequencies[axial], 2 * math.pi * others[0])
    return replace(well, frequencies=pair[::-1] if axial else pair)


@contextmanager
def blaming_step(experiment: Experiment, index: int) -> Iterator[None]:
    try:
        yield
    except (InputError, RefusedError) as error:
        error.args = (f"{place_of_step(experiment, index)}: {error}",)
        raise
