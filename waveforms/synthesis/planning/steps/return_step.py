"""The way back to the first layout: straight if one move can do that, and otherwise the way it came."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from waveforms.errors import RefusedError
from waveforms.experiment import Return
from waveforms.model.layout import Layout, Well
from waveforms.synthesis.planning.layouts import is_aligned
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.passages import guides_between
from waveforms.synthesis.planning.steps.step_plan import StepPlan


class ReturnPlan(StepPlan):
    step: Return

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        first, duration = earlier[0].start if earlier else layout, self.step.duration
        if layout.is_like(first) and all(map(_in_order, layout.wells, first.wells)):
            return [self.holding(layout, duration)] if duration else []
        returns = (plan.index for plan in self.plans[: self.index] if isinstance(plan, ReturnPlan))
        last_return = max(returns, default=-1)
        outward = [move for move in earlier if move.step > last_return and not move.held]
        if straight := self._straight(layout, first, duration or sum(move.duration for move in outward)):
            return [straight]
        retraced = [move for move in reversed(outward) if move.start != move.end]
        scale = (duration or 0) / sum(move.duration for move in retraced) or 1
        back: list[Move] = []
        for move in retraced:
            step = self._straight(back[-1].end if back else layout, move.start, scale * move.duration)
            assert step
            back.append(step)
        return back

    def _straight(self, layout: Layout, goal: Layout, duration: float) -> Move | None:
        """One turn, or one basic move in each well."""
        axis, pairs = self.experiment.axis, list(zip(layout.wells, goal.wells, strict=False))
        changed = [(one, two) for one, two in pairs if not (one.is_like(two) and _in_order(one, two))]
        if len(layout.wells) == len(goal.wells) and len(changed) == 1:
            one, two = changed[0]
            alike = replace(one, frequencies=two.frequencies, angle=two.angle, centre=two.centre).is_like(two)
            if alike and all(one.frequencies + two.frequencies) and one.ions in (two.ions, two.ions[::-1]):
                return self.turning(layout, self.designer.way(one, two, duration))
        aligned = all(well.in_channel or is_aligned(well, axis) for well in (*layout.wells, *goal.wells))
        try:
            guides = guides_between(self.model, axis, layout, goal) if aligned else None
        except RefusedError:
            return None
        return self.guided(layout, goal, duration, guides) if guides else None


def _in_order(well: Well, other: Well) -> bool:
    """Whether two like wells hold the same ions in the same places."""
    alike = well.lab_axes[well.weak] @ other.lab_axes[other.weak] > 0
    return well.ions == (other.ions if alike else other.ions[::-1])
