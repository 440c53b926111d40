"""Changes that would lower a forecast. Each is tried in the model before it is advised."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrations.bounded import round_up
from hardware.drivers import get_model
from waveforms.experiment import Experiment
from waveforms.model.ensemble import LOST, Ensemble
from waveforms.model.forecast import Forecast, quanta_with
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.attempts import everyday_allowance
from waveforms.synthesis.optimising.starts import StartSearch
from waveforms.synthesis.planning.radials import image_nearness
from waveforms.synthesis.planning.sampling import SampledMove
from waveforms.verdict.tolerance_advice import (
    CAUSES,
    OTHERWISE,
    SHOT_BY_SHOT,
    WITHIN_REACH,
    aim_of,
    even_share,
    quanta_text,
    tolerance_text,
)

_LONGER = (2, 4)
# A change is worth advising if it divides the quanta by this.
_WORTHWHILE = 2.0
# The work of trying a longer move, for each ion, in the units of `pass_work`.
_TRIAL_WORK = 5e4
# A cause is not named if the largest is this many times larger.
_MINOR = 10
# A sample rate of so many times the highest axial mode keeps its images clear of them.
_ABOVE_MODES = 1.4


def advice(
    experiment: Experiment, ensemble: Ensemble, forecast: Forecast, moves: Sequence[SampledMove]
) -> list[str]:
    """Advice for a part's forecast on the rigs of the `ensemble`, with its `moves` if it was built here."""
    aim = aim_of(experiment)
    if forecast.quanta <= aim and not forecast.loss_chance:
        return []
    sentences = [
        f"An error of {tolerance_text(kind, getattr(experiment.tolerances, kind))} in {CAUSES[kind]} loses "
        "the ion. Know it better, or use a stiffer trap."
        for kind in forecast.loss_causes
        if kind not in ("cubic", "chip")
    ]
    sentences += [OTHERWISE["chip"]] * ("chip" in forecast.loss_causes)
    causes = {kind: quanta for kind, quanta in forecast.causes.items() if quanta < LOST / 2}
    largest, share = max(causes.values(), default=0.0), even_share(list(causes.values()), aim)
    excessive = {
        kind: quanta
        for kind, quanta in causes.items()
        if quanta > max(min(share, largest / 2), largest / _MINOR)
    }
    by_cause = [
        sentence
        for kind, quanta in excessive.items()
        if (sentence := _for_cause(experiment, ensemble, forecast, kind, share / quanta))
    ]
    first = next(iter(excessive), None)
    reshaping = []
    if first not in SHOT_BY_SHOT:
        reshaping = _resonance(ensemble) or _crossing(ensemble)
        reshaping = reshaping or _more_time(experiment, ensemble.model, forecast, moves)
    if set(excessive) - SHOT_BY_SHOT or not (sentences or by_cause):
        reshaping.append("Tune the waveform from measured quanta, with `trapwave tune`.")
    by_cause = [sentence for sentence in by_cause if sentence not in sentences]
    listed = [*by_cause, *reshaping] if first in SHOT_BY_SHOT else [*reshaping, *by_cause]
    if first and listed:
        listed[0] = f"Most comes from {CAUSES[first]}. {listed[0]}"
    return sentences + listed


def _for_cause(
    experiment: Experiment, ensemble: Ensemble, forecast: Forecast, kind: str, ratio: float
) -> str | None:
    """What makes that cause's quanta `ratio` times as many, if a lab can do it and it helps."""
    now, (best, sentence) = getattr(experiment.tolerances, kind, 0.0), WITHIN_REACH.get(kind, (math.inf, ""))
    needed = now * math.sqrt(min(ratio, 0.25))
    if needed < best:
        return OTHERWISE.get(kind)
    # Once the modes' phases are scrambled, the quanta no longer fall with the square of the error.
    if kind not in ("noise", "nonlinearity"):
        before, after = (
            quanta_with(ensemble, kind, replace(experiment.tolerances, **{kind: size}))
            for size in (now, needed)
        )
        if not after * _WORTHWHILE < before:
            return None
    return f"{sentence.format(tolerance_text(kind, needed))} (now {tolerance_text(kind, now)})."


def _resonance(ensemble: Ensemble) -> list[str]:
    """The mode of an end layout that lies nearest to an image of the sample rate, if any is near."""
    model, motion = ensemble.model, ensemble.nominal.motion
    modes, rate = np.append(motion.first.frequencies[0], motion.last.frequencies[0]), model.rig.sample_rate
    responses = np.max(
        [np.abs(line_filter.response(modes / (2 * np.pi))) for line_filter, _ in set(model.responses)], axis=0
    )
    nearness = image_nearness(model, modes)
    if nearness[worst := (nearness * responses / modes).argmax()] < 0.5:
        return []
    frequency, multiple = modes[worst] / (2 * np.pi), max(round(modes[worst] / (2 * np.pi) / rate), 1)
    factors = np.linspace(0.8, 1.25, 91)
    # Only a change that clears this mode is worth advising, even if it brings another nearer to an image.
    cleared = image_nearness(model, factors * modes[worst]) < 0.5
    factors = factors[cleared] if cleared.any() else factors
    crowding = image_nearness(model, np.outer(factors, modes)) @ (responses / modes)
    factor = factors[(crowding * (1 + 20 * np.abs(np.log(factors)))).argmin()]
    image = "the sample rate" if multiple == 1 else f"{multiple} times the sample rate"
    return [
        f"A mode at {frequency / 1e3:.0f} kHz lies beside {image}, {multiple * rate / 1e3:.0f} kHz, so the "
        f"DAC's steps drive it. Move it to about {round(factor * frequency / 1e3, -1):.0f} kHz, or sample at "
        f"{rate / factor / 1e3:.0f} kS/s.{_or_interpolate(model)}"
    ]


def _crossing(ensemble: Ensemble) -> list[str]:
    """A split's axial modes fall far below those of its ends, and pass any image in between."""
    model, target = ensemble.model, ensemble.target
    wells = [well for layout in target.traps for well in layout.occupied]
    highest = max(well.axial_modes(model.ions)[0].max() for well in wells) / (2 * np.pi)
    if not target.regroups or highest < model.rig.sample_rate:
        return []
    return [
        f"The axial modes, of up to {highest / 1e3:.4g} kHz, pass the sample rate of "
        f"{model.rig.sample_rate / 1e3:.4g} kS/s on the way, so the DAC's steps drive them. Sample at "
        f"{round_up(_ABOVE_MODES * highest) / 1e3:.4g} kS/s or more."
    ]


def _or_interpolate(model: TrapModel) -> str:
    can = all("interpolation" in get_model(unit.model).options for unit in model.rig.instruments)
    return " A Fastino's `interpolation` takes the steps away too, but adds noise from rounding." * (
        can and model.rig.sample_rate < 1e6
    )


def _more_time(
    experiment: Experiment, model: TrapModel, forecast: Forecast, moves: Sequence[SampledMove]
) -> list[str]:
    moving = [move for move in moves if not move.is_hold]
    if not moving:
        return ["Try a longer duration."]
    if not all(move.trajectory.is_free for move in moving):
        if experiment.extra_time is not None:
            return ["Give `robust` more `extra_time`."]
        longest = max(move.trajectory.duration for move in moving)
        return [f"Ask for `robust: {{extra_time: {max(round_up(longest * 1e6 / 2), 3):.3g} us}}`."]
    for factor in _LONGER:
        extra = round_up(
            (factor - 1) * max(move.trajectory.duration for move in moving) + (experiment.extra_time or 0)
        )
        extra = max(extra, round_up(everyday_allowance(model, extra)))
        searches = (
            StartSearch(
                model,
                move,
                math.floor((move.trajectory.duration + extra) / model.period),
                experiment.tolerances,
                experiment.error_limit,
            )
            for move in moving
        )
        found = [search.best(_TRIAL_WORK * len(model.ions)) for search in searches]
        quanta = sum(math.inf if start is None else start[1] for start in found)
        if quanta * _WORTHWHILE**2 < forecast.median:
            outcome = "under 0.01" if quanta < 0.003 else f"about {quanta_text(quanta)}"
            return [
                f"With `robust: {{extra_time: {extra * 1e6:.3g} us}}`, a slower move leaves {outcome} quanta."
            ]
    return []
