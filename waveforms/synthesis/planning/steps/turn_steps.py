"""`rotation`, `swap`, `expansion` and `table`: steps that give the M(t) of one well, which stays in place."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from waveforms.arrays import Pair
from waveforms.errors import InputError
from waveforms.experiment import Expansion, Rotation, Swap, Table
from waveforms.model.layout import SAME, Layout, Point, Well
from waveforms.model.route import Route
from waveforms.synthesis.planning.layouts import described
from waveforms.synthesis.planning.matching import SAME_PLACE
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.steps.step_plan import StepPlan
from waveforms.synthesis.planning.turn_design import scaled
from waveforms.synthesis.planning.turns import Turn, principal_well, table_turn

_TURN = 2 * math.pi


class _TurnPlan(StepPlan):
    stays = True

    @property
    def position(self) -> float | None:
        """The position of its well, if the step states one."""
        return None

    @abstractmethod
    def first_well(self, like: Well) -> Well:
        """The well that it starts in, in the place of another."""

    @abstractmethod
    def turn(self, well: Well, layout: Layout) -> Turn: ...

    def other_remedy(self, places: str) -> str:
        """Besides a merge, where there are wells at several `places`."""
        return ""

    def first_layout(self) -> Layout:
        experiment, model, position = self.experiment, self.model, self.position
        # A step that says nothing of its place is where the first one to travel starts.
        starts = (plan.start_positions for plan in self.later if plan.start_positions is not None)
        if position is None and (start := next(starts, None)):
            position = start[0]
        route = Route(model.cells, experiment.axis)
        null = tuple(model.calibration.origin) if position is None else route.point(position)
        ions = tuple(range(len(model.ions)))
        like = Well((1.0, 1.0), plane=experiment.plane, null=null, ions=ions, species=model.ions[0])
        return Layout((self.first_well(like),))

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        potentials, well = self.model.calibration.potentials, self.well_in(layout)
        if not well and len(layout.wells) == 1:
            raise InputError(
                f"its `position` is not that of {described(layout.wells)}. "
                "Leave it out, or put a `transport` before it."
            )
        if not well:
            places = (round(other.null[self.experiment.axis] * 1e6, 2) for other in layout.occupied)
            remedy = self.other_remedy(" or ".join(f"{place:zg}" for place in places))
            raise InputError(
                f"it needs one well, and there are {len(layout.wells)}. Put a `merge` before it{remedy}."
            )
        if potentials and potentials.transport_only and well.null != tuple(potentials.origin):
            raise InputError(
                "away from its default position, a control file serves only for transport. "
                "Import it with `--position`."
            )
        if not all(well.frequencies):
            raise InputError("it needs one well with both of its frequencies. Add its `frequencies`.")
        return [self.turning(layout, self.turn(well, layout))]

    def well_in(self, layout: Layout) -> Well | None:
        """The one at its position, or the only one."""
        position, axis = self.position, self.experiment.axis
        found = [
            well
            for well in layout.occupied
            if position is None or abs(position - well.null[axis]) <= SAME_PLACE
        ]
        return found[0] if len(found) == 1 else None


class _DesignedPlan(_TurnPlan):
    step: Rotation | Swap | Expansion

    @property
    def position(self) -> float | None:
        return self.step.position

    def first_well(self, like: Well) -> Well:
        assert self.step.frequencies
        return replace(like, frequencies=scaled(self.step.frequencies, _TURN))

    def stated_frequencies(self, layout: Layout) -> dict[Point, Pair | None]:
        return {well.null: self.step.frequencies} if (well := self.well_in(layout)) else {}

    def other_remedy(self, places: str) -> str:
        return f", or give it a `position` of {places} µm"

    def in_order_of(self, well: Well, frequencies: Pair | None) -> Pair | None:
        """The step's frequencies, in rad/s.

        A later step may name its well's two frequencies in either order, but not change them.
        """
        stated = self.step.frequencies
        for order in (1, -1):
            if stated is None or np.allclose(scaled(stated[::order], _TURN), well.frequencies, rtol=SAME):
                return frequencies and scaled(frequencies[::order], _TURN)
        raise InputError(
            f"its `frequencies` are not those of {described([well])}. "
            "Leave them out, or put an `expansion` before it."
        )


class RotationPlan(_DesignedPlan):
    step: Rotation

    def turn(self, well: Well, layout: Layout) -> Turn:
        step, final = self.step, self.in_order_of(well, self.step.final_frequencies)
        turn = self.designer.turn(well, step.angle, final, step.duration, step.smoothness, step.root)
        return replace(turn, end=(self.designer.shifted(turn.end[0], step.translation),))


class ExpansionPlan(_DesignedPlan):
    step: Expansion

    def turn(self, well: Well, layout: Layout) -> Turn:
        step, final = self.step, self.in_order_of(well, self.step.final_frequencies)
        return self.designer.turn(well, None, final, step.duration, step.smoothness)


class SwapPlan(_DesignedPlan):
    step: Swap

    def turn(self, well: Well, layout: Layout) -> Turn:
        _require_one_ion(well)
        self.in_order_of(well, None)
        return self.designer.swap(well, self.step.duration, self.step.smoothness)


class TablePlan(_TurnPlan):
    step: Table

    def first_well(self, like: Well) -> Well:
        return principal_well(self.step.curvature[0], like, "first")

    def stated_frequencies(self, layout: Layout) -> dict[Point, Pair | None]:
        return dict.fromkeys(well.null for well in layout.wells)

    def turn(self, well: Well, layout: Layout) -> Turn:
        _require_one_ion(well)
        if not layout.exact_well:
            raise InputError("a table is for one ion in the only well, with no `depth` or `field`.")
        if not well.has_curvature(self.step.curvature[0], 10 * SAME):
            raise InputError(f"the table does not start in {described([well])}. Begin it there.")
        return table_turn(self.step, well)


def _require_one_ion(well: Well) -> None:
    if len(well.ions) > 1:
        raise InputError("this step is for one ion. For two, use a `rotation` or an `exchange`.")
