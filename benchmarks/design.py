"""The least λ for ratio 5 and duration 5, beside `solve_ivp` with Brent's method."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.row import Row, faster
from waveforms.design import perfect_lambdas

RATIO, DURATION = 5.0, 5.0
BRACKET = (18.0, 20.0)
ACCURACY = 1e-9


def paper_curvature(scaling: np.ndarray, rate: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """M from R, Ṙ and R̈, by the paper's three matrix equations as they are printed."""
    inverse = np.linalg.inv(scaling)
    square, inverse_square = scaling @ scaling, inverse @ inverse
    commutator = rate @ inverse - inverse @ rate
    source = commutator + scaling @ rate @ inverse_square - inverse_square @ rate @ scaling
    j = _solve_anticommutator(inverse_square, source)
    a = 1j * inverse_square - commutator / 2 + inverse @ j @ inverse / 2
    source = 2 * (rate @ a @ scaling - scaling @ a @ rate) - 2 * scaling @ a @ a @ scaling
    return _solve_anticommutator(square, source - acceleration @ scaling - scaling @ acceleration).real


def _solve_anticommutator(known: np.ndarray, source: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(known)
    return vectors @ (vectors.T @ source @ vectors / (values[:, None] + values)) @ vectors.T


def _baseline_amplitude(lambda_: float, tolerance: float) -> float:
    """One complex trajectory of mode 1, with the phase that makes its final x real."""
    first = np.diag([1.0, RATIO**-0.5])
    change, mirror = first[::-1, ::-1] - first, lambda_ * RATIO**-0.25 * np.eye(2)[::-1]

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        s = t / DURATION
        w = s * (1 - s)
        scaling = first + s**3 * (10 - 15 * s + 6 * s * s) * change + w**3 * mirror
        rate = (30 * change + 3 * (1 - 2 * s) * mirror) * (w * w / DURATION)
        acceleration = (60 * (1 - 2 * s) * change + 6 * (1 - 5 * w) * mirror) * (w / DURATION**2)
        force = -paper_curvature(scaling, rate, acceleration) @ state[:2]
        return np.array([*state[2:4], *force, (np.linalg.inv(scaling) ** 2).sum() / 2])

    start = np.array([1, 0, -1j, 0, 0])
    end = solve_ivp(slope, (0, DURATION), start, "DOP853", rtol=tolerance, atol=tolerance).y[:, -1]
    return float((end[0] * np.exp(1j * end[4])).real)


def _baseline(tolerance: float) -> float:
    return brentq(_baseline_amplitude, *BRACKET, args=(tolerance,), xtol=10 * tolerance)


def _best_time(work: Callable[[], object], repeats: int) -> float:
    """The mean of `repeats` calls, since a CPU clock may tick slowly, at its best of three."""
    times = []
    for _ in range(3):
        began = time.process_time()
        for _ in range(repeats):
            work()
        times.append((time.process_time() - began) / repeats)
    return min(times)


def rows() -> list[Row]:
    """Our whole search, beside a baseline that gets the bracket and the loosest tolerance that will do."""
    exact = _baseline(3e-14)
    error = abs(perfect_lambdas(RATIO, DURATION)[0] - exact)
    if error > ACCURACY:
        raise AssertionError(f"the search misses λ by {error:.1e}")
    tolerance = 1e-7
    while abs(_baseline(tolerance) - exact) > ACCURACY:
        tolerance /= 10**0.5
    seconds = _best_time(lambda: perfect_lambdas(RATIO, DURATION), 50)
    baseline = _best_time(lambda: _baseline(tolerance), 1)
    work = f"Least λ for ratio 5 and duration 5, to {ACCURACY:g}"
    return [faster(work, seconds, "`solve_ivp` with Brent, given the bracket", baseline, 100)]
