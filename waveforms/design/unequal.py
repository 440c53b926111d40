"""Perfect transfers between traps of different frequencies, where the amplitude is complex."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.design.amplitude import complex_amplitude, fewest_steps, phase_rate
from waveforms.design.panels import NEGLIGIBLE, Panel, directions, panels
from waveforms.design.scaling import PolynomialStage

_SAMPLES = np.linspace(-1, 1, 513)
_SPARE_STARTS = 5
_MAX_PANELS = 24
_NEWTON_STEPS = 25
_MAX_RADIANS = 1.0
# Nearer than this to the bound on λ, the curvature is of no use to anyone.
_USABLE_RANGE = 0.97


def skewed_roots(family: PolynomialStage, count: int) -> list[PolynomialStage]:
    """Up to `count` perfect transfers, least |λ| first. Newton's method starts from each dip at zero skew."""
    found: list[PolynomialStage] = []
    for sign in directions(family):
        for start, steps in islice(_dips(family, sign), count + _SPARE_STARTS):
            if len(found) >= count and abs(start) > abs(found[count - 1].lambda_):
                break
            stage = _newton(replace(family, lambda_=start), steps)
            if stage is not None and not any(_same(stage, other) for other in found):
                found = sorted([*found, stage], key=lambda each: abs(each.lambda_))
            if len(found) >= count and (stage is not None or found[count - 1].lambda_ == 0):
                break
    return found[:count]


def _same(first: PolynomialStage, second: PolynomialStage) -> bool:
    return abs(first.lambda_ - second.lambda_) + abs(first.skew - second.skew) < 1e-2 / phase_rate(first, 0.0)


def _dips(family: PolynomialStage, sign: int) -> Iterator[tuple[float, int]]:
    """The λ, with its number of steps, at which |amplitude| has a minimum or first becomes negligible."""

    def amplitude(lambdas: Array, steps: int) -> ComplexArray:
        return complex_amplitude(family, lambdas, np.zeros_like(lambdas), steps)

    falling = True
    for panel in islice(panels(family, amplitude, sign), _MAX_PANELS):
        falls = np.concatenate([[falling], np.diff(_floored_size(panel)) < 0])
        for index in np.flatnonzero(falls[:-1] & ~falls[1:]):
            yield panel.lambda_at(_SAMPLES[index]), panel.steps
        falling = bool(falls[-1])


def _floored_size(panel: Panel) -> Array:
    return np.maximum(np.abs(panel.amplitude(_SAMPLES)), NEGLIGIBLE / 2)


def _newton(stage: PolynomialStage, steps: int) -> PolynomialStage | None:
    for _ in range(_NEWTON_STEPS):
        rate = phase_rate(replace(stage, skew=0.0), stage.lambda_)
        nudge = 1e-4 / rate
        lambdas, skews = stage.lambda_ + np.array([0, nudge, 0]), stage.skew + np.array([0, 0, nudge])
        steps = max(steps, fewest_steps(stage, lambdas, skews))
        here, *nearby = complex_amplitude(stage, lambdas, skews, steps)
        if abs(here) <= NEGLIGIBLE:
            if abs(complex_amplitude(stage, lambdas[:1], skews[:1], 2 * steps)[0]) <= 2 * NEGLIGIBLE:
                return stage
            steps *= 2
            continue
        slopes = (np.array(nearby) - here) / nudge
        move = np.linalg.lstsq(np.array([slopes.real, slopes.imag]), [-here.real, -here.imag], rcond=1e-9)[0]
        # The skew is odd in time, so it hardly changes the phase, and may take long strides.
        move /= max(1.0, abs(move[0]) * rate / _MAX_RADIANS, abs(move[1]) / 8)
        stage = replace(stage, lambda_=stage.lambda_ + float(move[0]), skew=stage.skew + float(move[1]))
        low, high = -stage.lambda_limit(-1), stage.lambda_limit(1)
        if not _USABLE_RANGE * low < stage.lambda_ < _USABLE_RANGE * high or not low < 0 < high:
            return None
    return None
