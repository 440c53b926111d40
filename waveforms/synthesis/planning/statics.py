"""The voltages of a layout at rest, and what they really make."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrations.errors import UnstableTrapError
from calibrations.voltage_map import VoltageMap
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.model.dynamics import Dynamics
from waveforms.model.floquet import StaticTrap, lone_traps, require_stable, static_trap
from waveforms.model.layout import Layout, Well
from waveforms.model.route import Route
from waveforms.model.secular import voltage_map
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.terms import (
    MARGIN,
)
from waveforms.synthesis.planning.weighed_wells import weighed_volts


@dataclass(frozen=True, eq=False)
class Rest:
    """A layout's channel `volts` (channels,), and the `trap` that all of its ions have there."""

    volts: Array
    trap: StaticTrap

    @property
    def positions(self) -> Array:
        """The ions' positions (ions, 3), in m."""
        return self.trap.centres[0]


def map_of(model: TrapModel, well: Well) -> VoltageMap:
    """The exact terms of a well's plane."""
    return voltage_map(model.alone(well.species), well.plane, well.null)


@cached_with_first
def floquet_correction(model: TrapModel, well: Well) -> tuple[Array, Array]:
    """What to add to the curvature (2, 2) and the push (3,) asked of the voltage map, to get exactly `well`.

    The map knows the RF confinement only as a series in q. If it cannot change the trace, both frequencies
    miss by the same share.
    """
    plane, mapping = list(well.plane), map_of(model, well)
    curvature, push = np.zeros((2, 2)), np.zeros(3)
    for _ in range(40):
        volts = mapping.unbounded(mapping.makeable(well.curvature + curvature), push=_centring(well) + push)
        (made,) = made_traps(model, volts, Layout((well,)))
        left, _, right = np.linalg.svd((made.mixing[0].real @ made.axes[0])[:2, plane])
        axes, squares = left @ right, made.frequencies[0, :2] ** 2
        scale = squares.sum() / np.trace(well.curvature) if mapping.has_fixed_trace else 1
        miss = scale * well.curvature - axes.T * squares @ axes
        curvature = curvature + miss
        if any(well.centre):
            push[plane] += well.curvature @ ((made.centres[0, 0] - well.null)[plane] - well.centre)
        if np.abs(miss).max() < 1e-6 * min(well.frequencies) ** 2:
            break
    return curvature, push


def _centring(well: Well) -> Array:
    """The push (3,) at the null that puts the well at its centre."""
    return -(well.curvature @ well.centre) @ np.eye(3)[list(well.plane)]


@cached_with_first
def static_volts(model: TrapModel, axis: int, layout: Layout) -> Array:
    """The channel voltages (channels,) that make `layout`, inside the limits."""
    if well := layout.exact_well:
        mapping, (curvature, push) = map_of(model, well), floquet_correction(model, well)
        wanted = mapping.makeable(well.curvature + curvature)[None]
        return mapping.solve(wanted, push=(push + _centring(well))[None], margin=MARGIN)[0]
    return weighed_volts(model, Route(model.cells, axis), layout)


@cached_with_first
def rest_of(model: TrapModel, axis: int, layout: Layout) -> Rest:
    """Raises `UnstableTrapError` if the layout does not hold its ions in their order."""
    volts = static_volts(model, axis, layout)
    electrodes = model.rig.line_inputs(volts)
    found = static_trap(Dynamics(model, np.zeros(1)), electrodes[None], layout)
    try:
        require_stable(model, electrodes, layout, found)
    except UnstableTrapError as error:
        places = " and ".join(f"{well.null[axis] * 1e6:.4g}" for well in layout.occupied)
        raise UnstableTrapError(f"at {places} µm, {error}") from None
    return Rest(volts, found)


def made_traps(model: TrapModel, volts: Array, layout: Layout) -> list[StaticTrap]:
    """One ion alone in each well, at the channel voltages `volts`, which are meant to make `layout`."""
    try:
        return lone_traps(model, volts, layout)
    except UnstableTrapError as error:
        stated = [frequency for well in layout.wells for frequency in well.frequencies if frequency]
        asked = " and ".join(f"{frequency / (2e3 * np.pi):.6g} kHz" for frequency in dict.fromkeys(stated))
        turned = f" at {np.degrees(layout.exact_well.angle):.4g}°" if layout.exact_well else ""
        raise UnstableTrapError(f"with {asked}{turned}, {error}") from None
