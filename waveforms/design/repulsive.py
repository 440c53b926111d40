"""Where a curvature fails to confine, and how long a protocol must be to avoid it.

The lowest eigenvalue is concave in M, so between two samples it dips no further than M strays from a straight
line. Halving the intervals therefore finds or excludes each dip, and bisection locates its ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from waveforms.arrays import Array
from waveforms.design.extremes import refine_minima
from waveforms.errors import InputError, RefusedError
from waveforms.theory.ideal import Curvature

# An eigenvalue this small beside the largest is zero but for rounding.
_ROUNDING = 1e-12
_BATCH = 2**15
_MAX_HALVINGS = 24
_DIGITS = 4


@dataclass(frozen=True)
class RepulsiveSegment:
    """The trap repels from `start` to `end`, and most at `time`: by `depth` < 0, along `direction`."""

    start: float
    end: float
    depth: float
    time: float
    direction: tuple[float, ...]


def repulsive_segments(curvature: Curvature, knots: ArrayLike) -> tuple[RepulsiveSegment, ...]:
    """Every stretch from the first knot to the last in which an eigenvalue is negative, in any units.

    `curvature` takes times (n,) to symmetric matrices (n, d, d). It must be smooth between the `knots`, and
    near a parabola there. A stretch may be far shorter than their spacing.
    """
    knots = np.unique(np.asarray(knots, dtype=float))
    if len(knots) < 2 or not np.isfinite(knots).all():
        raise InputError("The search for repulsive segments needs two or more finite times.")

    def margin(times: Array) -> Array:
        return _margin(_sample(curvature, times))

    times, margins = _samples_of_every_sign(curvature, knots)
    repels = margins < 0
    if not repels.any():
        return ()
    changes = np.flatnonzero(repels[1:] != repels[:-1])
    crossings = _bisect(margin, times[changes], times[changes + 1], repels[changes])
    edges = np.concatenate([times[:1][repels[:1]], crossings, times[-1:][repels[-1:]]]).reshape(-1, 2)
    worst = _deepest_times(margin, times, margins, edges[:, 0])
    values, vectors = np.linalg.eigh(_sample(curvature, worst))
    return tuple(
        RepulsiveSegment(float(start), float(end), float(depth), float(time), _upright(direction))
        for (start, end), depth, time, direction in zip(
            edges, values[:, 0], worst, vectors[..., 0], strict=True
        )
    )


def shortest_confining_duration(
    confines: Callable[[float], bool], duration: float, *, longest: float | None = None
) -> float | None:
    """The least duration above `duration`, in any unit and to four digits, for which `confines` holds.

    The very number returned has been tried. A trial that raises `RefusedError` does not confine. The answer
    is None if nothing confines up to `longest`, which is 1000 times the duration unless given.
    """

    def passes(trial: float) -> bool:
        try:
            return confines(trial)
        except RefusedError:
            return False

    longest = 1000 * duration if longest is None else longest
    low, growth = duration, 1.1
    # Short strides at first, since a longer protocol does not always confine better.
    while not passes(high := _rounded(min(low * growth, longest))):
        if low * growth >= longest:
            return None
        low, growth = high, min(growth**1.25, 2.0)
    while low < (middle := _rounded(math.sqrt(low * high))) < high:
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _sample(curvature: Curvature, times: Array) -> Array:
    values = np.concatenate([curvature(times[k : k + _BATCH]) for k in range(0, len(times), _BATCH)])
    if not np.isfinite(values).all():
        raise InputError("The curvature is not finite everywhere, so it cannot be checked for repulsion.")
    return values


def _margin(matrices: Array) -> Array:
    values = np.linalg.eigvalsh(matrices)
    return values[:, 0] + _ROUNDING * np.abs(values[:, -1])


def _samples_of_every_sign(curvature: Curvature, knots: Array) -> tuple[Array, Array]:
    """Times and margins, so dense that the margin cannot change sign unseen.

    The lowest eigenvalue is concave: along a straight line of matrices it is least at an end. So a dip is no
    deeper than the path's distance from that line, and an interval is halved until this rules one out.
    """
    matrices = _sample(curvature, knots)
    margins = _margin(matrices)
    all_times, all_margins = [knots], [margins]
    left, right = [knots[:-1], matrices[:-1], margins[:-1]], [knots[1:], matrices[1:], margins[1:]]
    for halving in range(_MAX_HALVINGS):
        times = (left[0] + right[0]) / 2
        matrices = _sample(curvature, times)
        middle = [times, matrices, _margin(matrices)]
        all_times.append(times)
        all_margins.append(middle[2])
        bend = np.linalg.norm(matrices - (left[1] + right[1]) / 2, axis=(1, 2))
        if halving == 0:
            # An S-shaped path is straight at its midpoint, but its neighbours are not.
            padded = np.pad(bend, 1)
            bend = np.maximum(bend, np.maximum(padded[:-2], padded[2:]))
        nearest = np.abs([left[2], middle[2], right[2]]).min(axis=0)
        doubtful = (nearest < 2 * bend) & (bend > _ROUNDING / 4 * np.linalg.norm(matrices, axis=(1, 2)))
        if not doubtful.any():
            break
        left, right = (
            [np.concatenate([a[doubtful], b[doubtful]]) for a, b in zip(*pair, strict=True)]
            for pair in ((left, middle), (middle, right))
        )
    times, order = np.unique(np.concatenate(all_times), return_index=True)
    return times, np.concatenate(all_margins)[order]


def _bisect(margin: Callable[[Array], Array], early: Array, late: Array, repels_early: ArrayLike) -> Array:
    for _ in range(40 if len(early) else 0):
        middle = (early + late) / 2
        as_early = (margin(middle) < 0) == repels_early
        early, late = np.where(as_early, middle, early), np.where(as_early, late, middle)
    return (early + late) / 2


def _deepest_times(margin: Callable[[Array], Array], times: Array, margins: Array, starts: Array) -> Array:
    def segment(at: Array) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(starts, at, side="right") - 1, 0)

    deepest = np.zeros(len(starts))
    np.minimum.at(deepest, segment(times), margins)
    places, minima = refine_minima(
        margin, times, margins, np.where(margins < 0, deepest[segment(times)], -np.inf)
    )
    order = np.argsort(minima, kind="stable")
    return places[order[np.unique(segment(places)[order], return_index=True)[1]]]


def _upright(direction: Array) -> tuple[float, ...]:
    return tuple((direction * np.sign(direction[np.abs(direction).argmax()]) + 0.0).tolist())
