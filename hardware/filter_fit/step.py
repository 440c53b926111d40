"""A filter from an oscilloscope's trace of a step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from hardware.arrays import Array, ComplexArray
from hardware.errors import RigError
from hardware.filter_fit import search
from hardware.filter_fit.edge import IDEAL_STEP, NO_STEP, Stairs, find_edge, recorded_input
from hardware.filter_fit.search import PRECISION, FilterFit, Seed
from hardware.filters import Filter

_SETTLED = 0.02
_EDGE_BINS = 160
_FLAT_BINS = 25
_PENCIL_POINTS = 96


def fit_step_response(
    time: ArrayLike,
    value: ArrayLike,
    *,
    order: int | None = None,
    reference: tuple[ArrayLike, ArrayLike] | None = None,
) -> FilterFit:
    """Fit a trace that starts before a step and ends after it has settled. `time` is in s.

    The delay counts from time 0, and the gain is the height of the step above the baseline. Without `order`,
    the fit has the fewest poles and zeros that reach the noise.

    `reference` is the time and the value of the recorded input. The delay and the gain are then relative to
    it, and its own rise is no part of the filter.
    """
    times, values = search.columns("step response", order, time=time, value=value)
    if reference is None:
        return _fit(times, values, IDEAL_STEP, order)
    source = recorded_input(*search.columns("reference", None, time=reference[0], value=reference[1]))
    fit = _fit(times, values, source.stairs, order)
    return replace(fit, delay=source.delay_of(fit.delay), gain=fit.gain / source.height)


def _fit(times: Array, values: Array, stairs: Stairs, order: int | None) -> FilterFit:
    trace = _Trace(times, values, stairs)
    best = search.simplest_fit(trace, order)
    numerator, baseline = best.linear[:-1], best.linear[-1]
    delay = max(best.delay, trace.time[0])
    if abs(numerator[0]) < 0.2:
        raise RigError(NO_STEP)
    rows = np.unique(np.linspace(trace.onset, len(times) - 1, 4000).astype(int))
    rows = np.union1d(rows, edge := np.linspace(trace.onset, trace.end, 4000).astype(int))
    since = trace.time[None, rows] - delay
    shape = _responses(best.poles[None], since, best.zero_count, trace.stairs)[0] @ numerator
    misfit = (baseline + shape - trace.value[rows])[np.isin(rows, edge)]
    residual = float(np.sqrt(np.mean(misfit**2)) / abs(numerator[0]))
    remedy = "Check that it is one step through a linear filter, and that the oscilloscope does not clip."
    search.check_residual("step response", residual, trace.noise, order, remedy)
    _check_coverage(since[0], np.abs(shape / numerator[0] - 1))
    fitted = Filter(tuple(best.poles), tuple(search.roots(numerator))).scaled(1 / trace.unit)
    fit = FilterFit(
        fitted, float(trace.origin + delay * trace.unit), float(numerator[0] * trace.height), residual
    )
    _check_resolution(fit, times)
    return fit


def _check_resolution(fit: FilterFit, time: Array) -> None:
    """Refuse a fit that rests on what happened between the samples."""
    poles, zeros = np.abs(fit.filter.poles), np.abs(fit.filter.zeros)
    after = int(np.clip(np.searchsorted(time, fit.delay), 1, len(time) - 1))
    interval = time[after] - time[after - 1]
    if any(abs(p.imag) * interval > np.pi / 2 and -p.real * interval < 3 for p in fit.filter.poles):
        raise RigError("The step response rings too fast for its samples. Record it at a higher sample rate.")
    # The height of a jump depends on when it came, which is known only if that was time 0.
    if len(zeros) == len(poles) and abs(fit.delay) > interval / 100:
        doubt = poles.prod() / zeros.prod() * np.expm1(min(poles.max() * interval, 10))
        if doubt > 0.1:
            raise RigError("The step response jumps between two samples. Record it at a higher sample rate.")


def _check_coverage(time: Array, remainder: Array) -> None:
    if (left := remainder[time >= 0.9 * time[-1]].max(initial=0.0)) > _SETTLED:
        raise RigError(
            f"The step response has not settled: it ends {left:.0%} from its final level. Record for longer."
        )
    if np.count_nonzero(remainder[time > 0] > _SETTLED) < 3:
        raise RigError("The step response is over within three samples. Record it at a higher sample rate.")


def _responses(poles: ComplexArray, time: Array, zero_count: int, stairs: Stairs = IDEAL_STEP) -> Array:
    """The responses (trials, times, k) of s^k / Π(1 − s/pole) to the `stairs`, by partial fractions."""
    order = poles.shape[1]
    poles = poles * (1 + 1e-9 * np.arange(order))  # equal poles have no partial fractions
    ratios = 1 - poles[:, :, None] / poles[:, None, :]
    ratios[:, range(order), range(order)] = 1
    residues = -(poles[:, :, None] ** np.arange(zero_count + 1)) / ratios.prod(axis=2)[:, :, None]
    last = np.maximum(np.searchsorted(stairs.time, time, "right") - 1, 0)
    modes = _decays(poles, np.maximum(time - stairs.time[last], 0))
    if len(stairs.time) > 1:
        # What each mode holds just after each stair, from that stair and all before it.
        held = _decays(poles, np.diff(stairs.time, prepend=stairs.time[0])[None])
        held[:, 0] = stairs.rise[0]
        for k in range(1, len(stairs.time)):
            held[:, k] = held[:, k] * held[:, k - 1] + stairs.rise[k]
        modes *= np.take_along_axis(held, last[:, :, None], axis=1)
    responses = (modes @ residues).real
    responses[:, :, 0] += np.cumsum(stairs.rise)[last]
    return responses * (time >= stairs.time[0])[:, :, None]


def _decays(poles: ComplexArray, time: Array) -> ComplexArray:
    exponents = time[:, :, None] * poles[:, None, :]
    np.maximum(exponents.real, -100, out=exponents.real)  # subnormal numbers are slow
    return np.exp(exponents)


class _Trace(search.Measurement):
    """The trace scaled to rise from 0 to 1 in about unit time from time 0, and averaged into bins."""

    def __init__(self, time: Array, value: Array, stairs: Stairs) -> None:
        self.value, self._smooth, self.height, self.noise, self.onset, end = find_edge(value)
        self.end = min(max(end, self.onset + 4), len(time) - 1)
        self.origin = time[self.onset]
        edge = slice(self.onset, self.end + 1)
        self.unit = float(np.trapezoid(np.abs(1 - self._smooth[edge]), time[edge]))
        if not self.unit > 0:
            raise RigError(NO_STEP)
        self.time = (time - self.origin) / self.unit
        self.stairs = Stairs(stairs.time / self.unit, stairs.rise)
        self._bin()
        self._modes, self._spacing = self._pencil()

    def _bin(self) -> None:
        """Bins are finest at the onset. The model is averaged over two Gauss points in each."""
        count, length = len(self.time), self.end - self.onset
        edges = np.concatenate(
            [
                self.onset + 1 - np.geomspace(1, self.onset + 1, _FLAT_BINS),
                self.onset + length * np.linspace(0, 1, _EDGE_BINS) ** 1.5,
                self.onset + np.geomspace(max(length, 1), count - self.onset, _FLAT_BINS),
                np.arange(count + 1 if count <= 300 else 0),
            ]
        )
        starts = np.unique(np.rint(edges).astype(int).clip(0, count - 1))
        sizes = np.diff(starts, append=count)
        centres = np.add.reduceat(self.time, starts) / sizes
        spreads = np.sqrt(np.add.reduceat((self.time - np.repeat(centres, sizes)) ** 2, starts) / sizes)
        self._nodes = np.stack([centres - spreads, centres + spreads] if sizes.max() > 1 else [centres])
        # Drift, not white noise, limits a long flat stretch, so its weight is capped.
        self._weights = np.sqrt(np.minimum(sizes / max(length / _EDGE_BINS, 1), 25))
        self.target = self._weights * np.add.reduceat(self.value, starts) / sizes
        self.floor = PRECISION if sizes.max() == 1 else 10 * PRECISION

    def _pencil(self) -> tuple[Array, float]:
        """The leading vectors of the Hankel matrix of the decay, for Hua and Sarkar's matrix pencil."""
        time, rest = self.time[self.onset + 1 :], self.value[self.onset + 1 :] - 1
        area = np.append(0, np.cumsum(np.diff(time) * (rest[1:] + rest[:-1]) / 2))
        grid, spacing = np.linspace(time[0], self.time[self.end], _PENCIL_POINTS, retstep=True)
        hankel = sliding_window_view(np.diff(np.interp(grid, time, area)), _PENCIL_POINTS // 2)
        return np.linalg.svd(hankel)[2].T, float(spacing) or 1.0

    def basis(self, poles: ComplexArray, delays: Array, zero_count: int) -> Array:
        time = self._nodes.ravel() - np.maximum(delays, self.time[0])[:, None]
        terms = _responses(poles, time, zero_count, self.stairs)
        terms = terms.reshape(len(poles), *self._nodes.shape, -1).mean(axis=1)
        return np.concatenate([terms, np.ones_like(terms[:, :, :1])], axis=2) * self._weights[:, None]

    def seeds(self, order: int, zero_count: int) -> Iterator[Seed]:
        shift = np.linalg.lstsq(self._modes[:-1, :order], self._modes[1:, :order])[0]
        factors = np.linalg.eigvals(shift).astype(complex)
        factors = np.where(factors.imag == 0, np.abs(factors) + 1e-3 * np.arange(1, order + 1), factors)
        yield Seed(search.stable(np.log(factors) / self._spacing), self._jump_time())
        if not zero_count:
            yield from map(self._matched, search.standard_shapes(order))

    def _jump_time(self) -> float:
        """A filter with as many zeros as poles jumps between two samples: at time 0 if that fits."""
        rise = np.abs(self.value[self.onset : self.end + 1])
        first = self.onset + max(int(np.argmax(rise > max(5 * self.noise, 1e-3))), 1)
        before, after = self.time[first - 1 : first + 1]
        if abs(self.value[first] - self.value[first - 1]) < max(0.1, 5 * self.noise):
            return 0.0
        zero = -self.origin / self.unit
        return float(zero - 2e-6 if before < zero <= after + 1e-9 else (before + after) / 2)

    def _matched(self, poles: ComplexArray) -> Seed:
        """A standard shape, stretched and shifted to cross 20% and 80% when the trace does."""

        def crossings(time: Array, value: Array) -> Array:
            return np.interp([0.2, 0.8], np.maximum.accumulate(value), time)

        grid = np.linspace(0, 15, 150)
        model_crossings = crossings(grid, _responses(poles[None], grid[None], 0)[0, :, 0])
        seen = crossings(self.time[self.onset : self.end + 1], self._smooth[self.onset : self.end + 1])
        stretch = max(np.ptp(seen), 1e-3) / np.ptp(model_crossings)
        return Seed(poles / stretch, max(seen[0] - stretch * model_crossings[0], self.time[0]))
