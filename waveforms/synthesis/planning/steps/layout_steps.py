"""The steps that name their layouts, `move` and `hold`, and the `wait` between two triggers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from waveforms import experiment as steps
from waveforms.errors import InputError
from waveforms.experiment import Hold, StatedWell
from waveforms.model.layout import Layout, Well
from waveforms.synthesis.planning.layouts import is_aligned, require_aligned, stated_layout
from waveforms.synthesis.planning.matching import SAME_PLACE
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.steps.step_plan import StepPlan


class MovePlan(StepPlan):
    step: steps.Move

    def first_layout(self) -> Layout:
        return stated_layout(self.experiment, self.model, self.step.start or ())

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        step = self.step
        _require_at(self, layout, step.start, "from")
        require_aligned(
            Layout(tuple(well for well in layout.wells if not well.in_channel)), self.experiment.axis
        )
        end = stated_layout(self.experiment, self.model, step.end)
        return [self.moving(layout, end, step.duration, step.smoothness, step.bias)]


class HoldPlan(StepPlan):
    step: Hold
    stays = True

    def first_layout(self) -> Layout | None:
        if self.step.at is None:
            return None
        return self.prepared(stated_layout(self.experiment, self.model, self.step.at), self.later)

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        _require_at(self, layout, self.step.at, "at")
        return [self.holding(layout, self.step.duration)]


class WaitPlan(StepPlan):
    stays = True

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        return []


def _require_at(plan: StepPlan, layout: Layout, stated: Sequence[StatedWell] | None, key: str) -> None:
    """A radial frequency that a turn has set need not be stated again."""
    if stated is None:
        return
    axis, wells = plan.experiment.axis, stated_layout(plan.experiment, plan.model, stated).wells

    def fits(now: Well, asked: Well) -> bool:
        if now.in_channel or asked.in_channel:
            return now == asked
        if not is_aligned(now, axis) or abs(now.null[axis] - asked.null[axis]) > SAME_PLACE:
            return False
        axial = now.axial(axis) or 0
        if not all(asked.frequencies):
            now = replace(now, frequencies=(0.0, now.frequencies[1]) if axial else (now.frequencies[0], 0.0))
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
