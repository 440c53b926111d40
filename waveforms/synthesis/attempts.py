"""The ways in which a move is tried, in their order, each with the reason to try it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from waveforms.experiment import USUAL_SETTLING, Experiment
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.sampling import SampledMove
from waveforms.synthesis.quantised import QuantisedMove

Way = Literal["smooth", "slower", "rests", "quickest"]
"""How the added time is spent: on the quietest smooth design, on the same design more slowly, on rests around
it, or as little of it as the filters need."""

# A move longer than this, in s, may add more than the usual settling time.
_FAST_MOVE = 25e-6
_BRIEF_LAGS = 3
# A designed M(t) is tried in another way if its error exceeds `_ACCURATE`, and with more time than usual if
# it exceeds `_GOOD`.
_ACCURATE, _GOOD = 1e-6, 5e-5
# If an ion swings further than this, in m, a slower attempt is made.
_HARMLESS_SWING = 1e-6


@dataclass(frozen=True)
class Attempt:
    """One way to try a move, with at most `allowance` (s) added.

    `reason` says why the best so far needs it, or gives None.
    """

    way: Way
    allowance: float
    reason: Callable[[QuantisedMove], str | None]


def attempts(experiment: Experiment, model: TrapModel, move: SampledMove) -> list[Attempt]:
    """The first is always made."""
    limit, duration, free = experiment.error_limit, move.trajectory.duration, move.trajectory.is_free
    harmless = min(_HARMLESS_SWING, (model.calibration.valid_radius or math.inf) / 2)

    def above(bound: float) -> Callable[[QuantisedMove], str | None]:
        def reason(best: QuantisedMove) -> str | None:
            # No other way removes what varies with the RF's phase.
            if best.late_line is not None or best.error < bound or best.phase_error > 0.7 * best.error:
                return None
            return "an ion is lost" if best.error == math.inf else f"the error is {best.error:.2g}"

        return reason

    def late_or_above(bound: float) -> Callable[[QuantisedMove], str | None]:
        return lambda best: "a line does not arrive" if best.late_line is not None else above(bound)(best)

    def swings(best: QuantisedMove) -> str | None:
        return (
            f"the ion swings by {best.swing * 1e6:.2g} µm" if best.swing > harmless else above(math.inf)(best)
        )

    stated = next(
        (time for time in (experiment.extra_time, experiment.max_settling) if time is not None), None
    )
    skew = max(model.delays) - min(model.delays)
    usual = (everyday_allowance(model, duration) if free else max(USUAL_SETTLING, 4 * model.period)) + skew
    usual, failing = usual if stated is None else stated, late_or_above(limit)
    ample = max(USUAL_SETTLING, duration / 2, 8 * model.period) + skew
    more = [ample] * (stated is None and ample > usual and (not free or duration <= _FAST_MOVE))
    if free or experiment.extra_time is not None:
        ways: list[Way] = ["smooth", "quickest"] if free else ["slower", "rests", "quickest"]
        listed = [Attempt(way, usual, failing) for way in ways]
        listed += [Attempt(way, time, failing) for time in more for way in ways[:1]]
    else:
        accurate = min(_ACCURATE, limit / 2)
        listed = [
            Attempt("quickest", usual, failing),
            Attempt("rests", usual, above(accurate)),
            Attempt("slower", usual, swings),
        ]
        wanting = late_or_above(min(_GOOD, limit / 2))
        for time in more:
            listed += [
                Attempt("quickest", time, wanting),
                Attempt("rests", time, above(min(_GOOD, limit / 2))),
            ]
            listed += [Attempt("slower", time, lambda best: wanting(best) and swings(best))]
    # Near the shortest duration, the refinement may fail from a start with long settling and succeed from a
    # brief one.
    brief = brief_settling(experiment)
    return listed + [Attempt("rests", brief, above(limit))] * (
        brief < listed[-1].allowance and duration <= _FAST_MOVE
    )


def everyday_allowance(model: TrapModel, duration: float) -> float:
    """The time, in s, that a move whose way is free may gain. A fast move was asked for its speed."""
    everyday = duration / 10 + 6 * model.lag + 4 * model.period
    return min(everyday, max(USUAL_SETTLING, 4 * model.period, 2 * (duration - _FAST_MOVE)))


def brief_settling(experiment: Experiment) -> float:
    """About the least time, in s, that the lines need after a move."""
    rig = experiment.rig
    lag = max(line.filter.lag + abs(rig.delay(line)) for line in rig.lines)
    return min(_BRIEF_LAGS * (lag + 1 / rig.sample_rate), experiment.extra_time or math.inf)
