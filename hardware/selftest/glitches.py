"""Brief departures of a trace from the staircase that was fitted to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from hardware.arrays import Array
from hardware.selftest.response_fit import ResponseFit, step_responses
from hardware.selftest.staircase import Staircase

# A glitch must exceed this share of the swing, about one step of an 8-bit oscilloscope, and beyond that so
# many standard deviations of the noise. Chance gives six about once in 500 million points.
SMALLEST, SIGMAS = 0.005, 6.0
# The shares of a step by which the fit may miss it: ringing or an echo at first, and a probe's slow tail.
RINGING, TAIL = 0.15, 0.03
_MEDIAN_TO_SIGMA = 1.4826
# A gap between values beyond this share of their range is the signal's own.
_COARSEST = 0.02
_POINTS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class Glitch:
    """At `time` (s), the line is off by `size` (V) for about `duration` (s). `rows` are those it spoils."""

    time: float
    size: float
    duration: float
    rows: slice


def resolution(volts: Array) -> float:
    """The oscilloscope's step, in V, if the trace shows one."""
    steps = np.diff(np.unique(volts))
    steps = steps[steps < _COARSEST * np.ptp(volts)]
    return float(np.median(steps)) if len(steps) else 0.0


def worst_glitch(
    test: Staircase, fit: ResponseFit, time: Array, volts: Array, span: tuple[float, float]
) -> Glitch | None:
    """Between the times `span`. The trace is averaged over ever more points, to find shallow ones too."""
    first, last = np.searchsorted(time, span).tolist()
    time, volts = time[first:last], volts[first:last]
    interval, step = float(np.median(np.diff(time))), resolution(volts)
    fitted = _fitted(test, fit, time)
    residual, floor = volts - fitted, max(SMALLEST * float(np.ptp(fit.levels)), step)
    ringing = max(5 * fit.filter.lag, test.hold / 10)
    slack = _edge_slack(fitted, round(ringing / interval), round(test.hold / interval))
    worst, found = 1.0, None
    for power in range(max(int(np.log2(test.hold / 4 / interval)), 0) + 1):
        points = 2**power
        mean = uniform_filter1d(residual, points, mode="constant")
        # Measured anew for each average, since an oscilloscope's noise is not white.
        noise = np.hypot(_MEDIAN_TO_SIGMA * np.median(np.abs(mean)), step / np.sqrt(12 * points))
        excess = np.abs(mean) / (floor + SIGMAS * noise + uniform_filter1d(slack, points))
        if excess[row := int(excess.argmax())] > worst:
            worst, found = excess[row], (row, mean)
    if found is None:
        return None
    row, mean = found
    half, whole = (_run_around(mean / mean[row] > share, row) for share in (0.5, 0.05))
    rows = slice(first + whole.start, first + whole.stop)
    return Glitch(float(time[half.start]), float(mean[row]), (half.stop - half.start) * interval, rows)


def _fitted(test: Staircase, fit: ResponseFit, time: Array) -> Array:
    blocks = np.array_split(time - fit.delay, -(-len(time) // _POINTS_AT_ONCE))
    steps = np.diff(fit.levels)
    return fit.levels[0] + np.concatenate([step_responses(test, fit.filter, at) @ steps for at in blocks])


def _edge_slack(fitted: Array, ringing: int, tail: int) -> Array:
    """In V. An edge may be a point early or late, and has so many points of `ringing` and `tail`."""

    def spread(before: int, around: int) -> Array:
        size, origin = before + 2 * around + 1, before // 2
        return maximum_filter1d(fitted, size, origin=origin) - minimum_filter1d(fitted, size, origin=origin)

    return spread(0, 1) + np.maximum(RINGING * spread(ringing, 3), TAIL * spread(tail, 3))


def _run_around(holds: np.ndarray, row: int) -> slice:
    gaps = np.flatnonzero(~np.pad(holds, 1)) - 1
    place = np.searchsorted(gaps, row)
    return slice(int(gaps[place - 1]) + 1, int(gaps[place]))
