"""The smooth start of a move whose way is free: the quietest of a few designs, on drawn rigs.

One choice is varied at a time. Each design fills the time that the move is allowed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from calibrations.errors import LimitError, UnreachableError, UnstableTrapError
from waveforms.errors import RefusedError
from waveforms.experiment import Tolerances
from waveforms.model.deviations import searched_deviations
from waveforms.model.ensemble import Ensemble, is_quick, lost_rigs, normal_draws, pass_work, search_model
from waveforms.model.escape import region_around
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.optimising.compensation import ARRIVED, Compensated, smoothed
from waveforms.synthesis.optimising.split_model import LOSS, NOMINAL_SHARE
from waveforms.synthesis.optimising.split_timing import scheduled_styles
from waveforms.synthesis.planning.guides import Carry, Guide, Style
from waveforms.synthesis.planning.pairs import Pair, Split
from waveforms.synthesis.planning.radials import image_nearness
from waveforms.synthesis.planning.sampling import SampledMove
from waveforms.synthesis.planning.turns import TURNING_RATIOS, Reversal, Turn

QUIET = 2e-4
"""In quanta. A search stops here, where rounding and any lab's heating rule."""

_RIGS, _SEED = 16, 77
# Smoothing over a fixed share of a long way would wash out the well. So a way longer than `_LONG_WAY` is
# smoothed over the same distance as one of `_SHORT_WAY`. Both are in units of the ion's height.
_LONG_WAY, _SHORT_WAY = 16.0, 3.0
# In quanta, for a junction in which the axial modes lose all of their quanta to the radial ones.
_AXIAL_LOSS_PRICE = 0.1
# While no start leaves fewer than `_LOUD` quanta, the search may take `_PERSISTENCE` times its budget.
_LOUD, _PERSISTENCE = 0.05, 2.5
# In a long move, the voltages that undo squeezing or exchange add about this many times as many quanta on
# real rigs.
_MIXING_PRICE = 300.0
# Above this share of the error limit, squeezing and exchange must be undone. That can multiply the quanta of
# a noisy move by ten.
_UNSTEERED = 0.8
_DETUNINGS = np.linspace(0.7, 1.35, 66)
# A split's schedule is optimised from several starting points in turn. It stops once the quanta are below the
# entry for that turn.
_ENOUGH = (0.002, 0.01, 5.0, 5.0, 5.0, 5.0)
_SPLITTING = Style(smoothness=1, cruise=0.45, caution=1.8)
# What designing a move costs for each ion, in the units of `pass_work`.
_PLANNING_WORK = 8e3


@dataclass(frozen=True)
class Choices:
    """A design of that `style` is averaged over the share `smoothing` of the move's length.

    The filters are undone in the share `sharpness`, and for the rest only made alike.
    """

    style: Style = field(default_factory=lambda: Style(smoothness=1))
    smoothing: float = 0.1
    sharpness: float = 1.0

    def changed(self, name: str, value: Any) -> Choices:
        """The same choices with another value of one, which may be the style's."""
        if hasattr(self.style, name):
            return replace(self, style=replace(self.style, **{name: value}))
        return replace(self, **{name: value})


# Averaging would wash out the balance of forces in a junction. A well there is harmonic over a few
# micrometres only, so it is stiffened to keep the errors' shifts small.
_PASSING = Choices(Style(smoothness=1, cruise=0.75, detuning=1.4), smoothing=0.0)


@dataclass(frozen=True, eq=False)
class Start:
    """The `move` as it was designed with the `choices`, and the `compensated` samples that make it arrive."""

    choices: Choices
    move: SampledMove
    compensated: Compensated


@dataclass(frozen=True, eq=False)
class StartSearch:
    """The search for the quietest design of a `move` that may take `length` samples in all."""

    model: TrapModel
    move: SampledMove
    length: int
    tolerances: Tolerances
    error_limit: float

    def best(self, work: float, insistent: bool = False) -> tuple[Start, float] | None:
        """The start, with its typical quanta, within about that much `work`. None if no design fits.

        If it is `insistent`, it goes on for longer while no design is quiet.
        """
        model = search_model(self.model, self.length)
        trials = max(
            work // (pass_work(model, self.length, False) * _RIGS / 8 + _PLANNING_WORK * len(model.ions)), 4
        )
        tried: dict[Choices, tuple[Start | None, float]] = {}

        def goes_on() -> bool:
            least = min((score for _, score in tried.values()), default=math.inf)
            return (
                len(tried) < trials * (_PERSISTENCE if insistent and least > _LOUD else 1) and least > QUIET
            )

        def quanta(choices: Choices) -> float:
            if choices not in tried and goes_on():
                start, least = (
                    self.start(choices),
                    min((score for _, score in tried.values()), default=math.inf),
                )
                tried[choices] = start, math.inf if start is None else self.typical_quanta(start, least)
            return tried.get(choices, (None, math.inf))[1]

        splits = any(isinstance(guide, Split) for guide in self._guides)
        best = _PASSING if self._passes else Choices(_SPLITTING) if splits else Choices()
        quanta(best)
        for count, style in enumerate(self._scheduled(goes_on) if splits else (), 1):
            best = min(best, *(Choices(style, smoothing) for smoothing in (0.0, 0.15)), key=quanta)
            if not insistent or quanta(best) < _ENOUGH[count - 1]:
                break
        for _ in range(2):
            for name, values in self._alternatives(best):
                best = min([best, *(best.changed(name, value) for value in values)], key=quanta)
        start, score = tried[best]
        return None if start is None or score == math.inf else (start, score)

    def start(self, choices: Choices, biased: bool = False) -> Start | None:
        """The start that the `choices` give, without any `bias` unless it is `biased`.

        None if the rig cannot make it.
        """
        model, move = self.model, self.move
        heights = np.ptp(move.positions, axis=0).max() / model.calibration.height
        width = round(choices.smoothing * self.length * (_SHORT_WAY / heights if heights > _LONG_WAY else 1))
        tail = math.ceil((2 * model.lag * (1 - choices.sharpness) + np.ptp(model.delays)) / model.period)
        if (count := self.length - 2 - width - tail) < max((len(move.wanted) - 2) / 2, 1):
            return None
        trajectory = move.trajectory if biased else move.trajectory.unbiased()
        try:
            design = SampledMove.of(
                trajectory.restyled(count * model.period, choices.style),
                move.part,
                move.rest_before,
                move.rest_after,
            )
        except (LimitError, UnreachableError, RefusedError):
            return None
        limits = Limits.of(model.wiring.tightened(0.01), model.period)
        compensated = smoothed(model, design, limits, width, tail, choices.sharpness)
        return Start(choices, design, compensated) if compensated.unsettled.max() < ARRIVED else None

    def typical_quanta(self, start: Start, to_beat: float = math.inf) -> float:
        """The mean of their cube roots, cubed: between the median and the mean, which a few rigs would rule.

        What it will cost to meet the error limit is added, if they are below `to_beat`.
        """
        model = search_model(self.model, self.length)
        deviations = searched_deviations(model, self.tolerances)
        factors = np.pad(
            normal_draws(2 * _RIGS, deviations, _SEED)[::2][: (_RIGS - 1) * bool(deviations)],
            ((1, 0), (0, 0)),
        )
        # Following an escaped ion would compute the field all along its flight.
        region = region_around(model, self.move.positions, heights=1)
        ensemble = Ensemble(model, start.compensated.samples, self.move.trajectory.target, region=region)
        try:
            played = ensemble.play(deviations, factors, linearised=ensemble.linearised)
        except UnstableTrapError:
            return math.inf
        if (lost := lost_rigs(played))[0]:
            # A batch of rigs shares one expansion of the field, so many that stray can make the nominal rig
            # look lost too.
            alone = ensemble.play((), np.zeros((1, 0)), linearised=False)
            return math.inf if lost_rigs(alone)[0] else LOSS * float(lost.mean())
        displacements = played.misses[..., -1]
        spread = np.where(lost, LOSS, (np.abs(displacements - displacements[0]) ** 2).sum(axis=1))[1:]
        typical = (np.cbrt(spread).mean() ** 3 if deviations else 0.0) + NOMINAL_SHARE * played.gains[0].sum()
        if typical >= to_beat:
            return float(typical)
        nominal = played if ensemble.linearised else ensemble.play((), np.zeros((1, 0)))
        mixing = (nominal.residuals[0, : -2 * displacements.shape[1]] ** 2).sum()
        if model.in_junctions:
            typical += _AXIAL_LOSS_PRICE * nominal.axial_loss
        # The more quanta a long move leaves on real rigs, the more a correction of its mixing will add.
        dearer = max(
            _MIXING_PRICE, (2 + 20 * (mixing > _UNSTEERED * self.error_limit)) * typical / self.error_limit
        )
        price = NOMINAL_SHARE if is_quick(self.model, self.length) else dearer
        return float(typical + price * max(mixing - self.error_limit / 3, 0))

    @property
    def _passes(self) -> bool:
        return any(move.passages for move in self.move.trajectory.moves)

    @property
    def _guides(self) -> list[Guide]:
        return [guide for move in self.move.trajectory.moves for guide in move.guides]

    def _alternatives(self, best: Choices) -> Iterator[tuple[str, Sequence[float]]]:
        """Each choice with its values. Those that matter most come first."""
        if best.style.schedule:
            yield from [("smoothing", (0.25,)), ("sharpness", (0.0, 1.0)), ("smoothing", (0.05, 0.35))]
            return
        if self._passes:
            yield from [("detuning", (1.75, 1.1)), ("cruise", (0.55, 0.85)), ("smoothing", (0.02,))]
            return
        guides = self._guides
        carried = [guide for guide in guides if isinstance(guide, Carry) and guide.travels and guide.ions]
        turned = [guide for guide in guides if isinstance(guide, Turn | Reversal)]
        paired = any(isinstance(guide, Pair) for guide in guides)
        yield "spreading", _spreadings(turned)
        yield "detuning", self._detunings(carried, turned)
        yield "effort", (0.3, 0.6, 0.95) * paired
        yield "caution", (1.0, 1.8, 2.6) * paired
        yield "smoothness", (0, 1)
        yield "sharpness", (0.0, 1.0)
        yield "smoothing", (0.03, 0.1, 0.22)
        yield "cruise", (0.0, 0.45) * bool(carried or paired)
        yield "effort", (0.15, 0.45, 0.8) * paired
        yield "caution", (0.4,) * paired
        yield "smoothness", (2,)
        yield "smoothing", (0.35,)
        yield "detuning", (0.85, 1.15) * bool(carried or turned)

    def _scheduled(self, goes_on: Callable[[], bool]) -> Iterator[Style]:
        """Schedules for its splits, for as long as the search goes on."""
        if not goes_on():
            return
        move, duration = (
            self.move.trajectory.unbiased().moves[0],
            (self.length - 2) * self.model.period,
        )
        with suppress(LimitError, UnreachableError, RefusedError):
            for style in islice(scheduled_styles(move, duration, self.tolerances), len(_ENOUGH)):
                yield style
                if not goes_on():
                    return

    def _detunings(self, carried: Sequence[Guide], turned: Sequence[Guide]) -> list[float]:
        """1, and the factors below and above it that take the modes clearly further from the images."""
        ions = self.model.ions
        modes = [guide.start[0].axial_modes(ions)[0] for guide in (*carried, *turned)]
        across = [guide.start[0].mode_frequencies(ions)[:, 1 - guide.start[0].weak] for guide in turned]
        if not (modes := [*modes, *(well for well in across if np.isfinite(well).all())]):
            return []
        # The centre-of-mass mode feels the field of the DAC's steps, and the other modes only its gradient.
        weights = np.concatenate([0.3 ** np.minimum(np.arange(len(well)), 1) for well in modes])
        factors = np.append(1, _DETUNINGS)
        nearness = image_nearness(self.model, np.outer(factors, np.concatenate(modes))) @ weights
        cost = np.log(nearness + 1e-3) + 3 * np.abs(np.log(factors))
        sides = (np.where(side, cost, np.inf) for side in (factors < 0.99, factors > 1.01))
        return [
            1.0,
            *(round(float(factors[side.argmin()]), 2) for side in sides if side.min() < cost[0] - 0.3),
        ]


def _spreadings(turned: Sequence[Guide]) -> list[float]:
    """Factors that take the stated frequencies of a pair to the nearby ratios that keep its modes apart."""
    pairs = [guide.start[0].frequencies for guide in turned if len(guide.ions) == 2]
    factors = [ratio * min(pair) / max(pair) for pair in pairs for ratio in TURNING_RATIOS]
    return [round(factor, 2) for factor in factors if 0.05 < abs(math.log(factor or 1)) < 0.36]
