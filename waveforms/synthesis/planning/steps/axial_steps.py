"""`transport`, `separation`, `merge` and `exchange`: short forms for the layouts of one or two wells."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from waveforms.errors import InputError
from waveforms.experiment import Shuttle
from waveforms.model.layout import SAME, Layout, Well
from waveforms.model.route import Route
from waveforms.synthesis.planning.layouts import (
    NEAREST_WELLS,
    channel_angle,
    described,
    place_of,
    require_aligned,
    require_known,
)
from waveforms.synthesis.planning.matching import SAME_PLACE
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.pairs import Approach
from waveforms.synthesis.planning.steps.step_plan import StepPlan

_TURN = 2 * math.pi


class _AxialPlan(StepPlan):
    step: Shuttle

    start_keys: ClassVar[tuple[str, str]] = ("from", "frequency")
    default_start: ClassVar[tuple[float, ...] | None] = None

    @abstractmethod
    def regrouped(self, wells: Sequence[Well]) -> Sequence[Well]:
        """The wells with their ions as the step leaves them. Raises if it is not for such wells."""

    def end_positions(self, places: Sequence[float]) -> Sequence[float]:
        """Where the wells end, if they start at the `places`."""
        return self.step.end or (float(np.mean(places)),)

    def is_at_frequencies(self, frequencies: Sequence[float]) -> bool:
        """Whether wells of these axial `frequencies` (Hz) are those that it states."""
        return not self.step.frequencies or np.allclose(self.step.frequencies, frequencies, rtol=SAME)

    @property
    def start_positions(self) -> tuple[float, ...]:
        return self.step.start or ()

    def first_layout(self) -> Layout:
        step, experiment, ions = self.step, self.experiment, self.model.ions
        start = step.start or self.default_start
        for key, value in zip(self.start_keys, (start, step.frequencies), strict=True):
            if value is None:
                raise InputError(f"`{key}` is missing. The first move states the trap that it starts in.")
        assert start and step.frequencies
        like = Well((1.0, 1.0), plane=experiment.plane, ions=tuple(range(len(ions))), species=ions[0])
        wells = _parted(like, experiment.axis) if len(start) > 1 else [like]
        return self._placed(wells, start, step.frequencies, step.radial_frequency)

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        step, axis, wells = self.step, self.experiment.axis, self.checked_wells(layout)
        end = self.end_positions([well.null[axis] for well in layout.wells])
        final = step.final_frequencies or step.frequencies or _axial_frequencies(layout, axis)[: len(end)]
        if len(final) not in (1, len(end)):
            ending = "one well" if len(end) == 1 else f"{len(end)} wells"
            raise InputError(f"`final_frequency` has two values, and it ends in {ending}. Give one.")
        radial = step.radial_frequency or wells[0].frequencies[1 - (wells[0].axial(axis) or 0)] / _TURN
        goal = self._placed(wells, end, final, radial)
        return [self.moving(layout, goal, step.duration, step.smoothness, step.bias)]

    def checked_wells(self, layout: Layout) -> Sequence[Well]:
        """The `regrouped` wells, if the step starts in that layout."""
        start, axis = self.step.start, self.experiment.axis
        require_aligned(layout, axis)
        wells, places = self.regrouped(layout.wells), [well.null[axis] for well in layout.wells]
        now = places if start and len(start) > 1 else [np.mean(places)]
        if start and not (len(now) == len(start) and np.allclose(start, now, 0, SAME_PLACE)):
            at = " and ".join(f"{round(place * 1e6, 2) + 0.0:g}" for place in places)
            raise InputError(
                f"it does not start where the step before ends, at {at} µm. Leave its start out."
            )
        if not self.is_at_frequencies(_axial_frequencies(layout, axis)):
            raise InputError(
                f"its frequency is not that of {described(layout.wells)}. Leave it out, or give the step "
                "that is to change it a `final_frequency`."
            )
        return wells

    def _placed(
        self,
        wells: Sequence[Well],
        places: Sequence[float],
        frequencies: Sequence[float],
        radial: float | None,
    ) -> Layout:
        """The `wells` at new `places`, with axial `frequencies` (Hz). A `radial` one is for a single well."""
        require_known(self.model, len(places), travels=True)
        if np.diff(places).min(initial=math.inf) < NEAREST_WELLS:
            raise InputError(
                "the second well must lie above the first, by a micrometre at least. List the lower "
                "position first."
            )
        radial = radial if radial and len(places) == 1 else 0.0
        if len(wells[0].ions) > 1 and 0 < radial <= frequencies[0]:
            raise InputError(
                "the ions would leave the axis. Make the radial frequency higher than the axial one."
            )
        route, placed = Route(self.model.cells, self.experiment.axis), []
        for well, place, frequency in zip(
            wells, places, np.resize(frequencies, len(places)).tolist(), strict=True
        ):
            pair = (_TURN * frequency, _TURN * radial)
            null, heading = place_of(route, place)
            if heading is None:
                well = replace(well, frequencies=pair[::-1] if well.axial(route.axis) else pair, null=null)
            else:
                angle = channel_angle(heading, well.plane)
                well = replace(well, frequencies=pair, angle=angle, null=null, depth=None, in_channel=True)
            placed.append(replace(well, tilt=None, splitting=None, radial=None) if radial else well)
        return Layout(tuple(placed))


class TransportPlan(_AxialPlan):
    def regrouped(self, wells: Sequence[Well]) -> Sequence[Well]:
        return wells

    def end_positions(self, places: Sequence[float]) -> Sequence[float]:
        end = super().end_positions(places)
        if len(end) == 1:
            return [end[0] + place - float(np.mean(places)) for place in places]
        if len(places) == 1:
            raise InputError("`to` has two positions, and there is one well. Use a `separation`.")
        if len(places) != len(end):
            raise InputError(f"`to` has two positions, and there are {len(places)} wells. Use a `move`.")
        return end


class SeparationPlan(_AxialPlan):
    default_start = (0.0,)

    def regrouped(self, wells: Sequence[Well]) -> Sequence[Well]:
        if len(wells) > 1:
            count = "two" if len(wells) == 2 else len(wells)
            raise InputError(
                f"there are {count} wells already. Move them with a `transport`, or use a `move`."
            )
        return _parted(wells[0], self.experiment.axis)


class MergePlan(_AxialPlan):
    def regrouped(self, wells: Sequence[Well]) -> Sequence[Well]:
        _require_two(wells)
        axis = self.experiment.axis
        lineup = wells[0].lineup(axis) + wells[1].lineup(axis)
        backwards = wells[0].lab_axes[wells[0].axial(axis), axis] < 0
        species = self.model.ions[min(lineup, default=0)]
        return [replace(wells[0], species=species, ions=lineup[::-1] if backwards else lineup)]

    def is_at_frequencies(self, frequencies: Sequence[float]) -> bool:
        """Between unlike wells, its one frequency is that of the merged well."""
        return frequencies[0] != frequencies[1] or super().is_at_frequencies(frequencies)


class ExchangePlan(_AxialPlan):
    start_keys = ("positions", "frequencies")

    def regrouped(self, wells: Sequence[Well]) -> Sequence[Well]:
        _require_two(wells)
        if any(len(well.ions) > 1 for well in wells):
            raise InputError("it is for one ion in each of two wells. Split the crystals first.")
        return wells

    def moves(self, layout: Layout, earlier: Sequence[Move]) -> list[Move]:
        wells, step = tuple(self.checked_wells(layout)), self.step
        assert step.duration is not None
        approach = Approach(start=wells, end=wells, lineup=tuple(well.ions[0] for well in wells), lower=1)
        return [self.guided(layout, layout, step.duration, [approach], smoothness=step.smoothness)]


def _axial_frequencies(layout: Layout, axis: int) -> list[float]:
    """Each well's axial frequency, in Hz."""
    return [well.frequencies[well.axial(axis) or 0] / _TURN for well in layout.wells]


def _require_two(wells: Sequence[Well]) -> None:
    if len(wells) == 1:
        raise InputError("it needs two wells, and there is one. Put a `separation` before it.")
    if len(wells) > 2 or not all(well.ions for well in wells):
        raise InputError("it is for two wells with ions, and no others. Use a `move` between layouts.")


def _parted(well: Well, axis: int) -> list[Well]:
    if (count := len(well.ions)) != 2:
        raise InputError(
            f"two wells are for two ions, and there {'is one' if count == 1 else f'are {count}'}. "
            "List two in `ions`, or use a `move` between layouts."
        )
    return [replace(well, ions=(ion,)) for ion in well.lineup(axis)]
