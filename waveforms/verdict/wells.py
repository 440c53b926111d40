"""The wells of a layout as its voltages really make them, and what falls short of the request."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from waveforms.arrays import Array
from waveforms.model.dynamics import Dynamics
from waveforms.model.floquet import static_trap
from waveforms.model.layout import Layout, Well
from waveforms.model.made_wells import MadeWell, off_null
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel

_TURN = 2 * math.pi
# Smaller misses give no warning: an angle, a relative frequency or depth, and a distance from the RF null in
# m.
_ANGLE, _SHARE, _OFF_NULL = math.radians(1), 0.01, 0.1e-6
_AXIS_ANGLE, _AXIAL_SHARE = math.radians(3), 2e-3
# In eV. A tenth of a room-temperature collision's energy takes an ion out of such a well.
_SHALLOW = 2.5e-3


def made_entry(made: MadeWell, depth: float | None) -> dict[str, Any]:
    """A well's entry in a summary, for one ion alone."""
    radial = made.radial_frequencies / _TURN
    return {
        "ion": made.ion.name,
        "position_um": (1e6 * made.point).tolist(),
        "frequency_hz": made.axial_frequency / _TURN,
        "radial_frequencies_hz": radial.tolist(),
        "radial_splitting_hz": float(radial[1] - radial[0]),
        "tilt_deg": math.degrees(made.tilt),
        "axis_angle_deg": math.degrees(made.axis_angle),
        "depth_mev": None if depth is None else 1e3 * depth,
        "field_v_per_m": made.field.tolist(),
        "off_null_um": 1e6 * made.off_null,
    }


def well_entries(model: TrapModel, axis: int, layout: Layout, volts: Array) -> list[dict[str, Any]]:
    """Each well at the channel voltages `volts`: for one ion alone, and with the ions that it holds."""
    route, electrodes = Route(model.cells, axis), model.rig.line_inputs(volts)
    trap = static_trap(Dynamics(model, np.zeros(1)), electrodes[None], layout)
    entries: list[dict[str, Any]] = []
    for well in layout.wells:
        made, ions = _made(model, route, well, electrodes), list(well.lineup(axis))
        modes = [3 * slot + direction for slot in well.slots for direction in range(3)]
        entries.append(
            {"ions": [ion + 1 for ion in ions]}
            | made_entry(made, made.depth(well.null))
            | {
                "ion_positions_um": (1e6 * trap.centres[0, ions]).tolist(),
                "ion_off_null_um": (1e6 * off_null(route, trap.centres[0, ions])).tolist() if ions else [],
                "mode_frequencies_hz": np.sort(trap.frequencies[0, modes] / _TURN).tolist(),
            }
        )
    return entries


def shortfalls(model: TrapModel, axis: int, layout: Layout, volts: Array) -> list[str]:
    """A sentence for each well in which the channel voltages `volts` give up a term, saying by how much."""
    route, electrodes, sentences = Route(model.cells, axis), model.rig.line_inputs(volts), []
    for well in () if layout.exact_well else layout.wells:
        made = _made(model, route, well, electrodes, cancelled=True)
        x, y, _ = 1e6 * np.array(well.null)
        named = (
            f"the well at [{x:z.4g}, {y:z.4g}] µm"
            if well.in_channel
            else f"the well at {well.null[axis] * 1e6:z.4g} µm"
        )
        if misses := _misses(well, made):
            sentences.append(
                f"the electrodes cannot make all that is asked of {named} "
                f"within their limits: {'; '.join(misses)}."
            )
        if well.ions and not well.depth and (depth := made.depth(well.null)) is not None and depth < _SHALLOW:
            sentences.append(
                f"{named} is only {depth * 1e3:.2g} meV deep along the axis. Ask for a `depth` in a layout."
            )
    return sentences


def _made(model: TrapModel, route: Route, well: Well, electrodes: Array, cancelled: bool = False) -> MadeWell:
    """The well as it is made.

    Its added field may be `cancelled`, as by the stray field that it is meant for.
    """
    added = -np.array(well.field) * cancelled
    return MadeWell.near(route.of(well), well.species or model.ions[0], electrodes, well.point, added)


def _misses(well: Well, made: MadeWell) -> list[str]:
    radials, misses = made.radial_frequencies, []
    axis, stated = made.route.axis, well.frequencies[well.weak]
    if well.axial(axis) == well.weak and abs(made.axial_frequency / stated - 1) > _AXIAL_SHARE:
        kilohertz = made.axial_frequency / _TURN / 1e3
        misses.append(f"its frequency is {kilohertz:.4g} kHz, not {stated / _TURN / 1e3:.4g} kHz")
    if made.off_null > _OFF_NULL and not any(well.centre):
        misses.append(f"it lies {made.off_null * 1e6:.2g} µm off the RF null")
    if made.axis_angle > _AXIS_ANGLE and well.axial(made.route.axis) is not None:
        misses.append(f"its axis is {math.degrees(made.axis_angle):.2g}° from the trap's")
    if well.tilt is not None and abs(math.remainder(made.tilt - well.tilt, math.pi)) > _ANGLE:
        misses.append(f"its tilt is {math.degrees(made.tilt):z.1f}°, not {math.degrees(well.tilt):.4g}°")
    radial = well.radial or (
        0.0 if (axial := 0 if well.in_channel else well.axial(axis)) is None else well.frequencies[1 - axial]
    )
    nearest = radials[np.abs(radials - radial).argmin()]
    for name, asked, found in (
        ("splitting", well.splitting, radials[1] - radials[0]),
        ("frequency", radial, nearest),
    ):
        if asked and abs(found / asked - 1) > _SHARE:
            misses.append(
                f"its radial {name} is {found / _TURN / 1e3:.4g} kHz, not {asked / _TURN / 1e3:.4g} kHz"
            )
    if (
        well.depth
        and not well.field[made.route.axis]
        and (depth := made.depth(well.null) or 0.0) < (1 - _SHARE / 10) * well.depth
    ):
        misses.append(f"it is {depth * 1e3:.3g} meV deep, not {well.depth * 1e3:.4g} meV")
    return misses
