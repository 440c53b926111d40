"""A filter from an oscilloscope's trace of a step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from hardware.arrays import Array, ComplexArray
from hardware.errors import RigError
from hardware.filter_fit import search
from hardware.filter_fit.search import PRECISION, FilterFit, Seed
from hardware.filters import Filter

_SETTLED = 0.02
_EDGE_BINS = 160
_FLAT_BINS = 25
_PENCIL_POINTS = 96
_NO_STEP = (
    "The step response shows no step between two steady levels. "
    "Record from before the step until it has settled, with DC coupling, and average if it is noisy."
)


def fit_step_response(time: ArrayLike, value: ArrayLike, *, order: int | None = None) -> FilterFit:
    """Fit a trace that starts before a step and ends after it has settled. `time` is in s.

    The delay counts from time 0, and the gain is the height of the step above the baseline. Without `order`,
    the fit has the fewest poles and zeros that reach the noise.
    """
    times, values = search.columns("step response", order, time=time, value=value)
    trace = _Trace(times, values)
    best = search.simplest_fit(trace, order)
    numerator, baseline = best.linear[:-1], best.linear[-1]
    delay = max(best.delay, trace.time[0])
    if abs(numerator[0]) < 0.2:
        raise RigError(_NO_STEP)
    rows = np.unique(np.linspace(trace.onset, len(times) - 1, 4000).astype(int))
    rows = np.union1d(rows, edge := np.linspace(trace.onset, trace.end, 4000).astype(int))
    shape = _responses(best.poles[None], trace.time[None, rows] - delay, best.zero_count)[0] @ numerator
    misfit = (baseline + shape - trace.value[rows])[np.isin(rows, edge)]
    residual = float(np.sqrt(np.mean(misfit**2)) / abs(numerator[0]))
    remedy = "Check that it is one step through a linear filter, and that the oscilloscope does not clip."
    search.check_residual("step response", residual, trace.noise, order, remedy)
    _check_coverage(trace.time[rows] - delay, np.abs(shape / numerator[0] - 1))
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


def _responses(poles: ComplexArray, time: Array, zero_count: int) -> Array:
    """The step responses (trials, times, k) of s^k / Π(1 − s/pole), by partial fractions."""
    order = poles.shape[1]
    poles = poles * (1 + 1e-9 * np.arange(order))  # equal poles have no partial fractions
    ratios = 1 - poles[:, :, None] / poles[:, None, :]
    ratios[:, range(order), range(order)] = 1
    residues = -(poles[:, :, None] ** np.arange(zero_count + 1)) / ratios.prod(axis=2)[:, :, None]
    exponents = np.maximum(time, 0)[:, :, None] * poles[:, None, :]
    np.maximum(exponents.real, -100, out=exponents.real)  # subnormal numbers are slow
    responses = (np.exp(exponents) @ residues).real
    responses[:, :, 0] += 1
    return responses * (time >= 0)[:, :, None]


def _running_mean(values: Array, width: int) -> Array:
    sums = np.cumsum(np.pad(values, (width // 2 + 1, (width - 1) // 2), mode="reflect"))
    return (sums[width:] - sums[:-width]) / width


class _Trace(search.Measurement):
    """The trace scaled to rise from 0 to 1 in about unit time from time 0, and averaged into bins."""

    def __init__(self, time: Array, value: Array) -> None:
        self._find_edge(value)
        self.origin = time[self.onset]
        edge = slice(self.onset, self.end + 1)
        self.unit = float(np.trapezoid(np.abs(1 - self._smooth[edge]), time[edge]))
        if not self.unit > 0:
            raise RigError(_NO_STEP)
        self.time = (time - self.origin) / self.unit
        self._bin()
        self._modes, self._spacing = self._pencil()

    def _find_edge(self, value: Array) -> None:
        """Scale the values, and find the last sample before the edge and the first after it has settled."""
        count = len(value)
        final = np.median(value[-max(count // 20, 1) :])
        noise = max(search.scatter(value), np.std(np.diff(value[-max(count // 10, 3) :])) / np.sqrt(2))
        width = int(np.clip((60 * noise / (np.ptp(value) or 1)) ** 2, 1, max(count // 50, 1)))
        smooth = _running_mean(value - final, width) + final
        # Noise that is correlated shrinks less in a mean, so look at the flattest stretch as well.
        ends = (smooth[: max(count // 20, 3)], smooth[-max(count // 10, 3) :])
        wander = max(noise / np.sqrt(width), min(map(np.std, ends)))
        leaves = int(np.argmax(np.abs(smooth - smooth[0]) > 0.3 * np.abs(smooth - smooth[0]).max()))
        baseline = np.median(smooth[: max(leaves // 2, 1)])
        if abs(baseline - smooth[0]) > 4 * wander:  # the trace starts with the step
            baseline = smooth[0]
        self.height = float(final - baseline)
        if not abs(self.height) > max(4 * wander, 0.2 * np.ptp(smooth)):
            raise RigError(_NO_STEP)
        self.value, self._smooth = (value - baseline) / self.height, (smooth - baseline) / self.height
        self.noise = float(max(noise, wander) / abs(self.height))
        band = wander / abs(self.height)
        quiet = np.flatnonzero(np.abs(self._smooth[:leaves]) <= max(band, 1e-3))
        self.onset = int(quiet[-1]) if len(quiet) else 0
        moving = np.flatnonzero(np.abs(self._smooth - 1) > max(5 * band, 1e-3))
        self.end = min(max(int(moving.max(initial=0)) + 1, self.onset + 4), count - 1)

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
        terms = _responses(poles, time, zero_count).reshape(len(poles), *self._nodes.shape, -1).mean(axis=1)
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
        own = crossings(grid, _responses(poles[None], grid[None], 0)[0, :, 0])
        seen = crossings(self.time[self.onset : self.end + 1], self._smooth[self.onset : self.end + 1])
        stretch = max(np.ptp(seen), 1e-3) / np.ptp(own)
        return Seed(poles / stretch, max(seen[0] - stretch * own[0], self.time[0]))
