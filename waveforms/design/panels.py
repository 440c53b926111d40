"""The amplitude as a function of λ, fitted piece by piece outwards from 0 to the last digits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from waveforms.arrays import Array
from waveforms.design.amplitude import fewest_steps, phase_rate
from waveforms.design.scaling import PolynomialStage

Amplitude = Callable[[Array, int], NDArray[Any]]
"""Takes values of λ and a number of time steps."""

NEGLIGIBLE = 1e-9
"""An amplitude this small is a perfect transfer: b = 1e-18."""

_NODES = chebyshev.chebpts2(33)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_CHECKED = [0, len(_NODES) // 2, -1]
_RELATIVE_ERROR = 1e-11
_FIRST_RADIANS = 6.0
_MAX_STEPS = 2**23
_NEAREST_TO_BOUND = 1e-4


@dataclass(frozen=True, eq=False)
class Panel:
    """A Chebyshev series in x, which runs from −1 at the λ `inner` to 1 at the λ `outer`."""

    inner: float
    outer: float
    series: NDArray[Any]
    steps: int

    def amplitude(self, x: Array | float) -> Any:
        return np.cos(np.multiply.outer(np.arccos(x), np.arange(len(self.series)))) @ self.series

    def lambda_at(self, x: float) -> float:
        return float(self.inner + (self.outer - self.inner) * (x + 1) / 2)


def directions(family: PolynomialStage) -> tuple[int, ...]:
    """The signs of λ to search. Where −λ is only the mirror image of λ, the positive one stands for both."""
    isotropic = all(first == second for first, second in (family.start_frequencies, family.final_frequencies))
    return (1,) if isotropic or abs(math.sin(2 * family.angle)) < 1e-11 else (1, -1)


def panels(family: PolynomialStage, amplitude: Amplitude, sign: int) -> Iterator[Panel]:
    """Panels from λ = 0 towards the bound of this sign, for as long as the process can be resolved."""
    bound = family.lambda_limit(sign)
    inner, width = 0.0, _FIRST_RADIANS / phase_rate(family, 0.0)
    while bound - inner > _NEAREST_TO_BOUND * bound and width > 1e-12 * inner:
        width = min(width, 0.45 * (bound - inner))
        lambdas = sign * (inner + width * (_NODES + 1) / 2)
        steps = _enough_steps(family, amplitude, lambdas[_CHECKED])
        if steps is None:
            return
        values = amplitude(lambdas, steps)
        series, noise = _TO_SERIES @ values, _noise(values, steps)
        degree = int(np.flatnonzero(np.abs(series) > noise).max(initial=0))
        if degree >= len(series) - 3:
            width /= 2
            continue
        yield Panel(sign * inner, sign * (inner + width), series[: degree + 3], steps)
        inner += width
        width *= 3.0 if degree < 12 else 1.5 if degree < 21 else 1.0


def _enough_steps(family: PolynomialStage, amplitude: Amplitude, lambdas: Array) -> int | None:
    steps = fewest_steps(family, lambdas)
    coarse = None
    while 2 * steps <= _MAX_STEPS:
        coarse = amplitude(lambdas, steps) if coarse is None else coarse
        fine = amplitude(lambdas, 2 * steps)
        excess = np.abs(fine - coarse).max() / _noise(fine, steps)
        if excess < 1:
            return steps
        if excess < 1e4:
            # The error is small enough to be falling as the sixth power of the step.
            return 2 * math.ceil(0.55 * steps * excess ** (1 / 6))
        steps, coarse = 2 * steps, fine
    return None


def _noise(values: NDArray[Any], steps: int) -> float:
    """The error to aim for: rounding grows with the number of steps."""
    return (_RELATIVE_ERROR + 1e-15 * steps) * float(np.abs(values).max()) + 1e-14 * math.sqrt(steps)
