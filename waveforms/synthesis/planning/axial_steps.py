"""The layouts that a transport, a separation, a merge or an exchange begins and ends in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from waveforms.errors import InputError
from waveforms.experiment import Exchange, Experiment, Merge, Separation, Shuttle, Transport
from waveforms.model.layout import SAME, Layout, Well
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.layouts import NEAREST_WELLS, described, is_aligned, require_known
from waveforms.synthesis.planning.matching import SAME_PLACE

_TURN = 2 * math.pi


def first_layout(experiment: Experiment, model: TrapModel, step: Shuttle) -> Layout:
    keys = ("positions", "frequencies") if isinstance(step, Exchange) else ("from", "frequency")
    start = step.start or ((0.0,) if isinstance(step, Separation) else None)
    for key, value in zip(keys, (start, step.frequencies), strict=True):
        if value is None:
            raise InputError(f"`{key}` is missing. The first move states the trap that it starts in.")
    assert start and step.frequencies
    like = Well((1.0, 1.0), plane=experiment.plane, ions=tuple(range(len(model.ions))), species=model.ions[0])
    wells = _parted(like, experiment.axis) if len(start) > 1 else [like]
    return _placed(experiment, model, wells, start, step.frequencies, step.radial_frequency)


def last_layout(experiment: Experiment, model: TrapModel, step: Shuttle, layout: Layout) -> Layout:
    axis, wells = experiment.axis, list(layout.wells)
    before = _require_start(step, layout, axis)
    if isinstance(step, Exchange):
        return layout
    places = [well.null[axis] for well in wells]
    end = step.end or (float(np.mean(places)),)
    if isinstance(step, Transport) and len(end) == 1:
        end = tuple(end[0] + place - float(np.mean(places)) for place in places)
    if isinstance(step, Transport) and len(end) != len(places):
        advice = (
            "is one well. Use a `separation`"
            if len(places) == 1
            else f"are {len(places)} wells. Use a `move`"
        )
        raise InputError(f"`to` has two positions, and there {advice}.")
    if isinstance(step, Separation):
        wells = _parted(wells[0], axis)
    elif isinstance(step, Merge):
        lineup = wells[0].lineup(axis) + wells[1].lineup(axis)
        wells = [_holding(replace(wells[0], species=model.ions[min(lineup, default=0)]), lineup, axis)]
    final = step.final_frequencies or step.frequencies or before[: len(end)]
    if len(final) not in (1, len(end)):
        ending = "one well" if len(end) == 1 else f"{len(end)} wells"
        raise InputError(f"`final_frequency` has two values, and it ends in {ending}. Give one.")
    radial = step.radial_frequency or wells[0].frequencies[1 - (wells[0].axial(axis) or 0)] / _TURN
    return _placed(experiment, model, wells, end, final, radial)


def _holding(well: Well, lineup: tuple[int, ...], axis: int) -> Well:
    """With these ions, by rising position."""
    backwards = well.lab_axes[well.axial(axis), axis] < 0
    return replace(well, ions=lineup[::-1] if backwards else lineup)


def _parted(well: Well, axis: int) -> list[Well]:
    if (count := len(well.ions)) != 2:
        raise InputError(
            f"two wells are for two ions, and there {'is one' if count == 1 else f'are {count}'}. "
            "List two in `ions`, or use a `move` between layouts."
        )
    return [replace(well, ions=(ion,)) for ion in well.lineup(axis)]


def _placed(
    experiment: Experiment,
    model: TrapModel,
    wells: Sequence[Well],
    places: Sequence[float],
    frequencies: Sequence[float],
    radial: float | None,
) -> Layout:
    """The `wells` at new `places`, with axial `frequencies` (Hz). A `radial` one is for a single well."""
    require_known(model, len(places), travels=True)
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
    route, placed = Route(model.cells, experiment.axis), []
    for well, place, frequency in zip(
        wells, places, np.resize(frequencies, len(places)).tolist(), strict=True
    ):
        pair = (_TURN * frequency, _TURN * radial)
        well = replace(
            well, frequencies=pair[::-1] if well.axial(route.axis) else pair, null=route.point(place)
        )
        placed.append(replace(well, tilt=None, splitting=None, radial=None) if radial else well)
    return Layout(tuple(placed))


def _require_start(step: Shuttle, layout: Layout, axis: int) -> list[float]:
    """The wells' axial frequencies, in Hz."""
    wells, places = layout.wells, [well.null[axis] for well in layout.wells]
    require_aligned(layout, axis)
    if isinstance(step, Merge | Exchange) and len(wells) == 1:
        raise InputError("it needs two wells, and there is one. Put a `separation` before it.")
    if isinstance(step, Separation) and len(wells) > 1:
        count = "two" if len(wells) == 2 else len(wells)
        raise InputError(f"there are {count} wells already. Move them with a `transport`, or use a `move`.")
    if isinstance(step, Merge | Exchange) and (len(wells) > 2 or not all(well.ions for well in wells)):
        raise InputError("it is for two wells with ions, and no others. Use a `move` between layouts.")
    if isinstance(step, Exchange) and any(len(well.ions) > 1 for well in wells):
        raise InputError("it is for one ion in each of two wells. Split the crystals first.")
    now = places if step.start and len(step.start) > 1 else [np.mean(places)]
    if step.start and not (len(now) == len(step.start) and np.allclose(step.start, now, 0, SAME_PLACE)):
        at = " and ".join(f"{round(place * 1e6, 2) + 0.0:g}" for place in places)
        raise InputError(f"it does not start where the step before ends, at {at} µm. Leave its start out.")
    before = [well.frequencies[well.axial(axis) or 0] / _TURN for well in wells]
    merges_unlike = isinstance(step, Merge) and before[0] != before[1]
    if step.frequencies and not merges_unlike and not np.allclose(step.frequencies, before, rtol=SAME):
        raise InputError(
            f"its frequency is not that of {described(wells)}. Leave it out, or give the step that is to "
            "change it a `final_frequency`."
        )
    return before


def require_aligned(layout: Layout, axis: int) -> None:
    for well in layout.wells:
        if not is_aligned(well, axis):
            raise InputError(
                f"{described([well])} does not lie along {'xyz'[axis]}, on the RF null. "
                "Turn or move it there first."
            )
