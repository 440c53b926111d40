"""The fastest rotation that a rig can play, with all three axes confining."""

from __future__ import annotations

import math

import numpy as np

from calibrations.voltage_map import VoltageMap
from waveforms.arrays import Array, Pair, as_entries, as_matrix
from waveforms.caching import cached_with_first
from waveforms.design import Design, fastest_rotation
from waveforms.model.layout import Well
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress
from waveforms.synthesis.planning.statics import map_of

# The share of each limit that is left for the refinement.
_MARGIN = 0.1
# The weakest curvature, beside the slowest mode's.
_FLOOR = 0.05
_SAMPLES_PER_SWING = 4


@cached_with_first
def fastest_on_rig(
    model: TrapModel,
    caution: float,
    progress: Progress,
    trap: Well,
    angle: float,
    final: Pair | None,
) -> Design:
    """`final` is in units of the trap's first frequency. `caution` divides every rate that is allowed.

    A channel must lead its electrode by about the filter's lag, so its limits bound voltage + lag × slope.
    """
    unit, ratio = trap.frequencies[0], trap.frequencies[1] / trap.frequencies[0]
    ends = np.array([np.diag([1, ratio**2]), Well(final or (1, ratio), angle).curvature])
    to_lab = (
        unit**2
        * as_entries(
            trap.axes.T @ np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]) @ trap.axes
        ).T
    )
    voltage_map = map_of(model, trap)
    slope, at_zero, end_volts = _voltages(voltage_map, to_lab, as_entries(ends))
    wiring = model.wiring.tightened(_MARGIN)
    low, high = wiring.channel_bounds
    low, high = np.minimum(low, end_volts.min(axis=0) - 1e-6), np.maximum(high, end_volts.max(axis=0) + 1e-6)
    lags = np.array([line.filter.lag for line in model.rig.lines])
    lag = caution * (lags[:, None] * (wiring.gains != 0)).max(axis=0)
    slew = np.minimum(wiring.channel_slew, (high - low) / (_SAMPLES_PER_SWING * model.period)) / caution

    rate = unit * slope
    third = voltage_map.third_per_curvature @ to_lab / unit**2
    third_at_ends = as_entries(ends) @ third + voltage_map.third_at_zero / unit**2
    floor = _FLOOR * min(np.linalg.eigvalsh(ends).min(), third_at_ends.min())
    rows = [
        np.hstack([sign * slope, sign * lead[:, None] * rate]) for lead in (0 * lag, lag) for sign in (1, -1)
    ]
    rows += [np.hstack([0 * slope, sign * rate]) for sign in (1, -1)] + [np.append(-third, [0, 0, 0])[None]]
    upper = [high - at_zero, at_zero - low] * 2 + [slew, slew, [voltage_map.third_at_zero / unit**2 - floor]]
    return fastest_rotation(
        ratio,
        angle,
        min_curvature=floor,
        max_curvature=math.inf,
        linear_bounds=(np.vstack(rows), np.concatenate(upper)),
        final_frequencies=final,
        fixed_trace=voltage_map.has_fixed_trace,
        progress=progress,
    )


def _voltages(voltage_map: VoltageMap, to_lab: Array, ends: Array) -> tuple[Array, Array, Array]:
    """volts = slope @ (M11, M12, M22) + at_zero, passing through the bounded volts of both ends."""
    slope = voltage_map.volts_per_curvature @ to_lab
    end_volts = voltage_map.solve(voltage_map.makeable(as_matrix(ends @ to_lab.T)), margin=_MARGIN)
    across = ends[1] - ends[0]
    if across.any():
        slope = slope + np.outer(end_volts[1] - end_volts[0] - slope @ across, across) / (across @ across)
    return slope, end_volts[0] - slope @ ends[0], end_volts
