"""Finds the staircase in a trace, and fits a filter, a delay and the height of every step to all of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from hardware.arrays import Array
from hardware.errors import RigError
from hardware.filter_fit import fit_step_response
from hardware.filters import Filter
from hardware.selftest.staircase import MARK, MARKS, PLATEAUS, TOP, Staircase

# As a share of the swing. A misfit below it says more about the oscilloscope than about the line.
FLOOR = 2e-4
BINS_A_STEP = 100
SEARCH_STEPS_A_PLATEAU = 16

# Stages whose frequencies the fit scales together, given the further numbers of their form.
Form = Callable[..., tuple[Filter, ...]]


@dataclass(frozen=True, eq=False)
class ResponseFit:
    """The `stages` come after the `known` filter. `misfit` (V) has one weighted value for each bin.

    `levels` (V) are the one before the trigger, those of the plateaus, and the one after the end. `basis`
    (bins, levels) has what each step between them adds to the bins.
    """

    known: Filter
    stages: tuple[Filter, ...]
    delay: float
    levels: Array
    misfit: Array
    terms: int
    basis: Array

    @property
    def covariance(self) -> Array:
        """Of the `levels`, in V², if the misfit is noise."""
        sums = np.tri(len(self.levels))
        return sums @ np.linalg.pinv(self.basis.T @ self.basis) @ sums.T * np.mean(self.misfit**2)

    @property
    def filter(self) -> Filter:
        return Filter.cascade((self.known, *self.stages))

    @property
    def error(self) -> float:
        """The root-mean-square misfit, as a share of the swing."""
        return float(np.sqrt(np.mean(self.misfit**2)) / np.ptp(self.levels))


def fit_response(
    test: Staircase, time: Array, volts: Array, built_in: Filter | None, listed: tuple[Filter, ...]
) -> ResponseFit:
    """The generator's `own` filter and the `listed` form are kept unless the trace speaks against them."""
    trace = _Trace(test, time, volts)
    single = trace.fit(Filter(), _single_pole, trace.seeds)
    # The middle of an edge, delay plus lag, is well measured whatever the form of the filter.
    middle, lag = single.delay + single.filter.lag, single.filter.lag
    fits = []
    for known in [Filter()] if built_in is None else [built_in, Filter()]:
        if known.poles and not listed:
            fits.append(trace.fit(known, tuple, [(middle, lag)]))
        seeds = [(middle, factor * lag) for factor in (0.1, 0.5, 1, 2, 4)]
        fits += [trace.fit(known, form, seeds, further) for form, further in _forms(listed)]
    best = _simplest(fits)
    if best.error > FLOOR and best.misfit[1:] @ best.misfit[:-1] > 0.3 * best.misfit @ best.misfit:
        with suppress(RigError):  # the caller judges what is left over
            free = trace.free_form(best.delay)
            seeds = [(middle, free.lag)] * (free.lag > 0)
            roots = len(free.poles) + len(free.zeros)
            best = (
                _simplest([best, trace.fit(Filter(), lambda: (free,), seeds, terms=roots)]) if seeds else best
            )
    return best


def _single_pole() -> tuple[Filter, ...]:
    return (Filter.rc(1.0),)


def _two_poles(log_damping: float) -> tuple[Filter, ...]:
    return (Filter(tuple(np.roots([1, 2 * math.exp(log_damping), 1]))),)


def _forms(listed: tuple[Filter, ...]) -> Iterator[tuple[Form, int]]:
    """Each with the count of its further numbers, the likeliest first."""
    if Filter.cascade(listed).lag > 0:
        yield partial(tuple, listed), 0
    yield _single_pole, 0
    for order in (2, 3, 4):
        for shape in (Filter.butterworth, Filter.bessel):
            yield partial(tuple, [shape(order, 1.0)]), 0
    yield _two_poles, 1


def _simplest(fits: list[ResponseFit]) -> ResponseFit:
    """A later fit must be clearly better, and more so for each further number."""
    best = fits[0]
    for fit in fits[1:]:
        evidence = len(fit.misfit) * math.log((best.error**2 + FLOOR**2) / (fit.error**2 + FLOOR**2))
        if evidence > 20 + 10 * (fit.terms - best.terms):
            best = fit
    return best


def step_responses(test: Staircase, response: Filter, time: Array) -> Array:
    """To a unit step (times, steps) at the trigger, at each change of plateau, and at the end."""
    period, count = 1 / test.rig.sample_rate, len(test.levels)
    since = time[:, None] - test.hold * np.arange(count + 1)
    stairs = np.array([1, *[test.ramp] * (count - 1), 1])
    taken = np.clip(np.floor(since / period) + 1, 0, stairs)
    # Equal poles have no partial fractions, so they are spread a little.
    poles = np.sort_complex(np.array(response.poles))
    twins = np.abs(poles[:, None] - poles) < 2e-3 * np.abs(poles)
    poles = poles * (1 + 4e-3 * (np.tril(twins).sum(axis=1) - (twins.sum(axis=1) + 1) / 2))
    total = taken.astype(complex)
    for k, pole in enumerate(poles):
        residue = -np.prod(1 - pole / np.array(response.zeros)) / np.prod(1 - pole / np.delete(poles, k))
        # The stairs of a ramp add up as a geometric series.
        latest = np.exp(pole * np.clip(since - (taken - 1) * period, 0, -100 / pole.real))
        total += residue * latest * np.expm1(pole * period * taken) / np.expm1(pole * period)
    return total.real / stairs


class _Trace:
    """The stretch of a trace that holds the staircase, averaged into bins that are finest at the steps."""

    def __init__(self, test: Staircase, time: Array, volts: Array) -> None:
        self.test, self.time, self.volts = test, time, volts
        self.interval = float(np.median(np.diff(time)))
        if self.interval > test.hold / 8:
            raise RigError(
                f"The trace has a point every {self.interval:.3g} s. Record one at least every "
                f"{test.hold / 100:.2g} s, and check the unit of its times."
            )
        delay, lag = self._search()
        self.seeds = [(delay + lag, lag), *self._edge(delay + lag)]
        middle, width = self.seeds[-1] if lag < test.hold / 8 else self.seeds[0]
        start = middle - width
        if time[0] > start - test.hold / 4 or time[-1] < start + test.duration + test.hold / 2:
            raise self._missing("holds too little before or after the test program")
        reach = math.asinh(test.hold / (2 * width))
        around = width * np.sinh(np.linspace(-reach, reach, BINS_A_STEP))
        centres = (
            middle + test.hold * np.arange(len(test.levels) + 1) + (test.ramp - 1) / 2 / test.rig.sample_rate
        )
        edges = np.r_[centres[0] - test.hold, (centres[:, None] + around).ravel(), centres[-1] + test.hold]
        *starts, end = np.unique(np.searchsorted(time, edges))
        sizes = np.diff([*starts, end])
        means = np.add.reduceat(time[:end], starts) / sizes
        deviations = time[starts[0] : end] - np.repeat(means, sizes)
        spreads = np.sqrt(np.add.reduceat(deviations**2, np.array(starts) - starts[0]) / sizes)
        self._nodes = np.r_[means - spreads, means + spreads]
        # Drift, not white noise, limits a long flat stretch, so its weight is capped.
        weights = np.minimum(sizes, 4 * np.median(sizes))
        self._weights = np.sqrt(weights / weights.mean())
        self._target = self._weights * np.add.reduceat(volts[:end], starts) / sizes

    def fit(
        self, known: Filter, form: Form, seeds: list[tuple[float, float]], further: int = 0, terms: int = 1
    ) -> ResponseFit:
        """From the best of the `seeds`, each the middle of an edge and the lag of the form, in s."""
        unit = max(lag for _, lag in seeds)

        def trial(point: Array) -> ResponseFit:
            stages = form(*point[2:])
            factor = Filter.cascade(stages).lag / (unit * math.exp(point[1]))
            stages = tuple(stage.scaled(factor) for stage in stages)
            whole = Filter.cascade((known, *stages))
            delay = seeds[0][0] + unit * point[0] - whole.lag
            steps = step_responses(self.test, whole, self._nodes - delay).reshape(2, len(self._target), -1)
            basis = np.column_stack([np.ones(len(self._target)), steps.mean(axis=0)]) * self._weights[:, None]
            heights = np.linalg.lstsq(basis, self._target)[0]
            misfit = basis @ heights - self._target
            return ResponseFit(
                known, stages, delay, np.cumsum(heights), misfit, bool(stages) * terms + further, basis
            )

        lowest = [-np.inf, math.log(self.interval / 20 / unit), *[-2.5] * further]
        highest = [np.inf, math.log(30 * self.test.hold / unit), *[3.0] * further]
        starts = [
            np.clip([(middle - seeds[0][0]) / unit, math.log(lag / unit), *[0.1] * further], lowest, highest)
            for middle, lag in seeds
        ]
        start = min(starts, key=lambda point: trial(point).error)
        scale = np.ptp(self._target)
        found = least_squares(
            lambda point: trial(point).misfit / scale, start, bounds=(lowest, highest), ftol=1e-4, max_nfev=25
        )
        return trial(found.x)

    def free_form(self, delay: float) -> Filter:
        """Poles and zeros for the largest step alone."""
        since = self.time - delay - TOP * self.test.hold
        rows = (-self.test.hold / 4 < since) & (since < 0.98 * self.test.hold)
        return fit_step_response(since[rows] + self.test.hold / 8, self.volts[rows]).filter

    def _search(self) -> tuple[float, float]:
        """The delay and the lag of the staircase that correlates best, of either sign."""
        test, step = self.test, self.test.hold / SEARCH_STEPS_A_PLATEAU
        midpoints = np.arange(0, test.duration, step) + step / 2
        grid = np.arange(self.time[0], self.time[-1], step)
        if len(grid) <= len(midpoints):
            raise self._missing("is shorter than the test program")
        centred = self.volts - self.volts.mean()
        area = np.r_[0, np.cumsum(np.diff(self.time) * (centred[1:] + centred[:-1]) / 2)]
        coarse = np.diff(np.interp(grid, self.time, area)) / step
        windows = np.lib.stride_tricks.sliding_window_view(coarse, len(midpoints))
        sizes = windows.std(axis=1) + 1e-3 * np.ptp(coarse) + 1e-30
        shape = np.resize(PLATEAUS, len(test.levels))
        best = (0.0, 0.0, 0.0)
        # With any mark, so that crossed cables are found as well.
        for lag, mark in product(test.hold * np.array([1 / 64, 1 / 4, 1]), np.linspace(*MARKS, 8)):
            shape[MARK] = mark
            steps = step_responses(test, Filter((-1 / lag,)), midpoints)[:, 1:-1] @ np.diff(shape)
            match = np.abs(np.correlate(coarse, steps - steps.mean())) / (
                len(midpoints) * steps.std() * sizes
            )
            best = max(best, (float(match.max()), float(grid[np.argmax(match)]), float(lag)))
        if best[0] < 0.8:
            raise self._missing("does not show the test program")
        return best[1:]

    def _edge(self, near: float) -> list[tuple[float, float]]:
        """The middle of the largest step, by the area under it, with guesses of its width, best last."""
        hold, ramp = self.test.hold, (self.test.ramp - 1) / self.test.rig.sample_rate
        since = self.time - near - TOP * hold - ramp / 2
        rows = np.abs(since) < 0.6 * hold
        since, volts = since[rows], self.volts[rows]
        low, high = (np.median(part) for part in np.array_split(volts, 5)[::4])
        risen = (volts - low) / (high - low or 1.0)
        middle = float(near + since[-1] - np.trapezoid(risen, since))
        # Neighbouring points, since the square of one would count its noise.
        spread = 2 * np.trapezoid(risen[1:] * (1 - risen[:-1]), since[1:]) - self.interval
        width = float(np.clip(spread, self.interval, hold))
        return [(middle, factor * width) for factor in (0.1, 0.3, 3, 1)]

    def _missing(self, what: str) -> RigError:
        return RigError(
            f"The trace {what}. Record with DC coupling, from {self.test.hold:.3g} s before its start "
            f"until {self.test.duration + self.test.hold:.3g} s after it, and compare with the same rig and "
            "options as were played."
        )
