"""What generators that interpolate really put out, as plain samples at their higher rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hardware.arrays import Array
from hardware.drivers import get_model, stated_filters
from hardware.playlist import Levels
from hardware.rig import Rig

# An interpolator's output has arrived so many samples after its last input.
_MEMORY = 3


def interpolation(rig: Rig) -> int:
    """The most outputs that any unit makes of a sample."""
    return max(get_model(unit.model).interpolation(unit) for unit in rig.instruments)


def output_rig(rig: Rig) -> Rig:
    """At the rate of the outputs, and without the filters that stand for the interpolators."""
    interpolating = {unit.name for unit in rig.instruments if get_model(unit.model).interpolation(unit) > 1}
    lines = (
        replace(line, filters=stated_filters(line)) if line.channel.instrument in interpolating else line
        for line in rig.lines
    )
    units = (
        replace(unit, options={**unit.options, "interpolation": 1}) if unit.name in interpolating else unit
        for unit in rig.instruments
    )
    return Rig(rig.sample_rate * interpolation(rig), tuple(units), tuple(lines))


def output_volts(rig: Rig, volts: Array, levels: Sequence[Levels]) -> Array:
    """From the `volts` (samples, channels) that are sent, to those that the `output_rig` plays."""
    sent = np.pad(volts, ((0, _MEMORY), (0, 0)), "edge")
    outputs = np.repeat(sent, interpolation(rig), axis=0)
    for column, (channel, steps) in enumerate(zip(rig.channels, levels, strict=True)):
        model = get_model((unit := rig.instrument(channel.instrument)).model)
        if model.interpolation(unit) > 1:
            outputs[:, column] = steps.volts(model.interpolated(unit, steps.codes(sent[:, column])))
    return outputs
