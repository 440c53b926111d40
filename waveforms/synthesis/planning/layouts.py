"""From the wells that an experiment states to layouts on its calibration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from calibrations.commissioning.fitted import as_drawn
from calibrations.control_potentials import ControlPotentials
from calibrations.diagnostics import LONG_DETOUR
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment, StatedWell
from waveforms.model.channels import channel_at, has_channels
from waveforms.model.layout import Layout, Point, Well
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel

_TURN = 2 * math.pi
# A position may be `_ON_NULL` beside the RF null and still count as on it. Two wells must be `NEAREST_WELLS`
# apart. Both are in m.
_ON_NULL, NEAREST_WELLS = 2e-6, 1e-6


def stated_layout(experiment: Experiment, model: TrapModel, wells: Sequence[StatedWell]) -> Layout:
    """The `wells` may be in any order."""
    require_known(model, len(wells), travels=False)
    if any(well.depth for well in wells) and not model.calibration.potentials:
        raise RefusedError(
            "a quadratic calibration knows no `depth`. Make one from a geometry, or from a grid along "
            "the axis.",
            "beyond_calibration",
        )
    made = sorted(
        (_well(experiment, model, well) for well in wells),
        key=lambda well: (well.null[experiment.axis], well.null),
    )
    for lower, upper in combinations(made, 2):
        if math.dist(lower.null, upper.null) < NEAREST_WELLS:
            raise InputError(
                f"two wells are at {lower.null[experiment.axis] * 1e6:.4g} µm. Put their ions in one, or "
                "move one of them."
            )
    return Layout(tuple(made))


def named_layouts(experiment: Experiment, model: TrapModel) -> dict[str, Layout]:
    layouts = {}
    for name, wells in experiment.layouts.items():
        try:
            layouts[name] = stated_layout(experiment, model, wells)
        except (InputError, RefusedError) as error:
            error.args = (f"layout {name}: {error}",)
            raise
    return layouts


def _well(experiment: Experiment, model: TrapModel, stated: StatedWell) -> Well:
    axis, plane = experiment.axis, experiment.plane
    null, heading = place_of(Route(model.cells, axis), stated.position)
    if heading is not None and (stated.depth or 2 in plane):
        raise InputError(
            f"a well off the RF null along {'xyz'[axis]} can have no `depth`, and no `plane` with z. Leave "
            "those out."
        )
    radial = stated.radial_frequency or 0.0
    if len(stated.ions) > 1 and 0 < radial <= stated.frequency:
        raise InputError(
            "the ions would leave the axis. Make the radial frequency higher than the axial one."
        )
    pair = (_TURN * stated.frequency, _TURN * radial * (stated.tilt is None))
    return Well(
        pair[::-1] if plane.index(axis) and heading is None else pair,
        angle=0.0 if heading is None else channel_angle(heading, plane),
        plane=plane,
        null=null,
        ions=stated.ions,
        species=model.ions[min(stated.ions, default=0)],
        tilt=stated.tilt,
        splitting=None if stated.radial_splitting is None else _TURN * stated.radial_splitting,
        radial=_TURN * radial if radial and stated.tilt is not None else None,
        depth=stated.depth,
        field=stated.field,
        in_channel=heading is not None,
    )


def place_of(route: Route, position: float | tuple[float, float]) -> tuple[Point, Array | None]:
    """A well's point, and the direction of its channel unless it is on the RF null along the axis."""
    if not isinstance(position, tuple):
        if route.axis != 2 and has_channels(route.cells) and np.isnan(route.points(position)).any():
            # The null ends at a junction, but the channel may go on along the axis.
            x, y, _ = np.where(np.arange(3) == route.axis, position, route.cells.calibration.origin)
            with suppress(RefusedError):
                return channel_at(route.cells, (float(x), float(y)))
        return route.point(position), None
    if (axis := route.axis) == 2:
        raise InputError("a `position` in the chip's plane needs a trap along x or y. Give the one along z.")
    if (
        has_channels(route.cells)
        and not abs(position[1 - axis] - route.points(position[axis])[1 - axis]) <= _ON_NULL
    ):
        return channel_at(route.cells, position)
    if abs(position[1 - axis] - (null := route.point(position[axis]))[1 - axis]) > _ON_NULL:
        raise RefusedError(
            f"[{position[0] * 1e6:.4g}, {position[1] * 1e6:.4g}] µm is not under the RF null, which passes "
            f"[{null[0] * 1e6:z.4g}, {null[1] * 1e6:z.4g}] µm. Wells lie on the null along {'xyz'[axis]}.",
            "beyond_calibration",
        )
    return null, None


def channel_angle(heading: Array, plane: tuple[int, int]) -> float:
    return math.atan2(heading[plane[1]], heading[plane[0]])


def require_known(model: TrapModel, wells: int, travels: bool) -> None:
    """A calibration from volts per multipole may not say what the voltages of such wells do."""
    calibration, potentials = model.calibration, as_drawn(model.calibration.potentials)
    if potentials and potentials.transport_only and wells > 1:
        fault = (
            "a control file, or a table of derivatives along a line, says nothing of the quartic term that "
            "two wells need"
        )
    elif calibration.unknown:
        fault = f"the calibration does not know the term {', '.join(calibration.unknown)}"
    elif travels and calibration.span is not None and not potentials:
        fault = "the calibration has voltage patterns for one position only"
    elif travels and isinstance(potentials, ControlPotentials) and potentials.detour > LONG_DETOUR:
        fault = (
            f"the well's voltages would differ from the control file's patterns by {potentials.detour:.0%}"
        )
    else:
        return
    raise RefusedError(
        f"{fault}. Import grids or outlines. For a transport, a control file will do if it has the least "
        "voltages on all electrodes for all eight multipoles, at several positions.",
        "beyond_calibration",
    )


def is_aligned(well: Well, axis: int) -> bool:
    """Whether its ions lie on the trap's axis, and have modes along it."""
    axial = None if well.in_channel else well.axial(axis)
    return axial is not None and not any(well.centre) and (len(well.ions) < 2 or axial == well.weak)


def described(wells: Sequence[Well]) -> str:
    stated = [frequency for well in wells for frequency in well.frequencies if frequency]
    frequencies = " and ".join(f"{frequency / _TURN / 1e3:.6g}" for frequency in stated)
    return f"the trap that the step before leaves ({frequencies} kHz, at {np.degrees(wells[0].angle):.4g}°)"


def require_aligned(layout: Layout, axis: int) -> None:
    for well in layout.wells:
        if not is_aligned(well, axis):
            raise InputError(
                f"{described([well])} does not lie along {'xyz'[axis]}, on the RF null. "
                "Turn or move it there first."
            )
