"""What every kind of step must say, and the moves that all of them are made of."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, ClassVar

from waveforms.arrays import Pair
from waveforms.errors import InputError
from waveforms.experiment import Experiment, Step
from waveforms.model.layout import SAME, Layout, Point, Well
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.guides import Carry, Guide
from waveforms.synthesis.planning.layouts import named_layouts, require_known
from waveforms.synthesis.planning.matching import several_moves
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.passages import guides_between
from waveforms.synthesis.planning.turn_design import Fastest, TurnDesigner
from waveforms.synthesis.planning.turns import Turn, held_turn


@dataclass(frozen=True, eq=False)
class StepPlan(ABC):
    """The `step` at that `index` of the protocol. `plans` has those of all steps, this one among them."""

    experiment: Experiment
    model: TrapModel
    fastest: Fastest | None
    plans: Sequence[StepPlan]
    index: int
    step: Step

    stays: ClassVar[bool] = False
    """Whether every well stays where it is."""

    def first_layout(self) -> Layout | None:
        """The layout that it starts in as the first step, or None if it leaves that to the next."""
        return None

    @abstractmethod
    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        """The step's moves, from the `layout` that the `earlier` moves leave."""

    @property
    def start_positions(self) -> tuple[float, ...] | None:
        """Where (m) a step that names no layout takes the wells from, as far as it says. Else None."""
        return None

    def stated_frequencies(self, layout: Layout) -> dict[Point, Pair | None]:
        """The two frequencies (Hz) that it states, if any, by the null of each well that it changes."""
        return {}

    @property
    def later(self) -> Sequence[StepPlan]:
        return self.plans[self.index + 1 :]

    @property
    def designer(self) -> TurnDesigner:
        return TurnDesigner(self.experiment, self.model, self.fastest)

    def prepared(self, layout: Layout, following: Sequence[StepPlan]) -> Layout:
        """The layout with the radial frequencies that the `following` steps ask of it before any well
        travels.
        """
        stated: dict[Point, Pair | None] = {}
        for plan in takewhile(lambda plan: plan.stays, following):
            stated = plan.stated_frequencies(layout) | stated
        return Layout(
            tuple(
                _with_radial(well, pair, self.experiment.axis) if (pair := stated.get(well.null)) else well
                for well in layout.wells
            )
        )

    def guided(
        self, start: Layout, end: Layout, duration: float, guides: Sequence[Guide], **rest: Any
    ) -> Move:
        return Move(
            model=self.model,
            axis=self.experiment.axis,
            start=start,
            end=end,
            duration=duration,
            guides=tuple(guides),
            step=self.index,
            **rest,
        )

    def holding(self, layout: Layout, duration: float) -> Move:
        guides = [held_turn(layout.exact_well, duration)] if layout.exact_well else _staying(layout)
        return self.guided(layout, layout, duration, guides, held=True)

    def turning(self, layout: Layout, turn: Turn) -> Move:
        guides = [turn if guide.start == turn.start else guide for guide in _staying(layout)]
        return self.guided(layout, layout.with_well(*turn.start, *turn.end), turn.duration, guides)

    def moving(
        self, start: Layout, end: Layout, duration: float | None, smoothness: int, bias: float
    ) -> Move:
        """A move with one basic move in each well.

        Raises `RefusedError` if that does not lead to the `end`.
        """
        assert duration is not None
        model, axis, end = self.model, self.experiment.axis, self.prepared(end, self.later)
        if (guides := guides_between(model, axis, start, end, bias)) is None:
            named = named_layouts(self.experiment, model)
            raise several_moves(start, end, named, axis, model.calibration.height)
        move = self.guided(start, end, duration, guides, smoothness=smoothness)
        if bias and not move.splits:
            raise InputError("`bias` is for a split or a merge, and this move has none. Remove it.")
        travels = not {well.null for well in end.wells} <= {well.null for well in start.wells}
        require_known(model, len(end.wells), travels)
        return move


def _staying(layout: Layout) -> list[Guide]:
    return [Carry(start=(well,), end=(well,)) for well in layout.wells]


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
