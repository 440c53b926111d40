"""The schedule of a move's splits that leaves the least quanta in their model along the axis."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import Bounds, minimize

from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.synthesis.optimising.split_model import SplitModel
from waveforms.synthesis.planning.course import survey
from waveforms.synthesis.planning.guides import Style
from waveforms.synthesis.planning.move import Move
from waveforms.synthesis.planning.pairs import PairAim, Split, stiffening_effort
from waveforms.synthesis.planning.schedule import (
    DETUNING_KNOTS,
    SPEED_KNOTS,
    Schedule,
    detuning_basis,
    retuned,
    speeds_for,
    way_gone,
)

_STATIONS = 97
_CAUTIONS, _EFFORTS, _TRAVELS = (0.8, 1.8), (0.15, 0.4, 0.75), (1.0, 0.9)
_PLATEAUS, _LEANINGS = np.geomspace(0.2, 1.15, 14), (2.0, 5.0)
# The lower bound, the upper bound and the typical step of each parameter: the speed's coefficients, the
# detuning's, and the effort.
_RANGES = np.repeat(
    [(-12, 12, 1.0), (-2.5, 0.3, 0.3), (0.03, 0.95, 0.2)], [SPEED_KNOTS, DETUNING_KNOTS, 1], 0
).T
_ROUGHNESS, _NEGLIGIBLE = 5e-3, 1e-5
# The bounds on the number of iterations. Within them, the iterations times the model's time steps come to
# `_STEPS`.
_ITERATIONS, _STEPS = (8, 25), 4e4


def scheduled_styles(move: Move, duration: float, tolerances: Tolerances) -> Iterator[Style]:
    """Schedules for a move's splits in `duration` (s), each optimised from another start.

    The best come first.
    """
    timings = [_Timing(move, duration, tolerances, leaning) for leaning in _LEANINGS]
    seeds = [(timing, *seed) for timing in timings if timing.holds for seed in timing.seeds()]
    costs = np.array([timing.quanta(values, travel) for timing, values, travel in seeds])
    features = np.array([(timing.leaning, values[SPEED_KNOTS], values[-1]) for timing, values, _ in seeds])
    while (costs < math.inf).any():
        timing, values, travel = seeds[best := int(costs.argmin())]
        costs[(np.abs(features - features[best]) < 0.2).all(axis=1)] = math.inf
        *found, effort = timing.shaped(values, travel).tolist()
        schedule = Schedule(tuple(found[:SPEED_KNOTS]), tuple(found[SPEED_KNOTS:]), travel)
        yield Style(smoothness=1, effort=effort, leaning=timing.leaning, schedule=schedule)


class _Timing:
    """A move's splits and merges, which share one schedule. Its values end with the effort."""

    def __init__(self, move: Move, duration: float, tolerances: Tolerances, leaning: float) -> None:
        self.leaning = leaning
        self._setting = setting = replace(move.setting, style=Style(smoothness=1, leaning=leaning))
        aims = survey(setting, move.guides, _STATIONS)
        self._models = [
            SplitModel(setting, guide, aims, aim, duration, tolerances)
            for guide, aim in zip(move.guides, aims, strict=True)
            if isinstance(guide, Split) and isinstance(aim, PairAim)
        ]
        self._bases: dict[tuple[int, float], tuple[Array, Array]] = {}

    @property
    def holds(self) -> bool:
        return all(model.split.softest(self._setting, model.aim).min() > 0 for model in self._models)

    def seeds(self) -> Iterator[tuple[Array, float]]:
        """The usual clocks, with the wells kept at some share of their frequency until they have arrived."""
        model, images = self._models[0], any(model.meets_images for model in self._models)
        for caution in _CAUTIONS:
            setting = replace(self._setting, style=Style(smoothness=1, cruise=0.45, caution=caution))
            gone = model.split.usual_progress(setting, np.linspace(0, 1, 201), model.aim)
            speeds = speeds_for(gone if len(model.split.end) == 2 else 1 - gone[::-1])
            for factor, effort, travel in product(
                _PLATEAUS if images else (1, 0.6), _EFFORTS, _TRAVELS[: 1 + images]
            ):
                yield np.concatenate([speeds, np.full(DETUNING_KNOTS, math.log(factor)), [effort]]), travel

    def shaped(self, seed: Array, travel: float) -> Array:
        low, high, scale = _RANGES

        def cost(change: Array) -> float:
            bends = np.concatenate([np.diff(part, 2) for part in np.split(change[:-1], [SPEED_KNOTS])])
            return math.log(self.quanta(seed + scale * change, travel)) + _ROUGHNESS * bends @ bends

        iterations = int(np.clip(_STEPS / sum(model.steps for model in self._models), *_ITERATIONS))
        bounds = Bounds((low - seed) / scale, (high - seed) / scale)
        found = minimize(
            cost, 0 * seed, method="SLSQP", bounds=bounds, options={"maxiter": iterations, "ftol": 1e-3}
        )
        return seed + scale * found.x * (found.fun < cost(0 * seed))

    def quanta(self, values: Array, travel: float) -> float:
        """The mean of their cube roots, cubed, which a few nearly lost rigs do not rule."""
        total = _NEGLIGIBLE
        for model in self._models:
            if (key := (model.steps, travel)) not in self._bases:
                outward = np.linspace(0, 1, model.steps)
                self._bases[key] = detuning_basis(outward, travel), retuned(outward, travel)
            basis, finished = self._bases[key]
            gone = way_gone(values[:SPEED_KNOTS], model.steps, travel)
            effort = stiffening_effort(values[-1], gone, finished)
            quanta = model.quanta(gone, np.exp(basis @ values[SPEED_KNOTS:-1]), effort)
            total += float(np.cbrt(quanta).mean() ** 3)
        return total
