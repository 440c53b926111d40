"""The forecast of each part of a finished program, and the limit that holds for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from calibrations.errors import UnstableTrapError
from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.experiment import Experiment
from waveforms.model.ensemble import LOST
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.synthesis.planning.protocol import model_of, untimed_parts
from waveforms.verdict.outlook import forecast_part
from waveforms.verdict.summary import forecast_entries
from waveforms.verdict.tolerance_advice import share_text

PartForecast = Mapping[str, Any]
"""The keys of `forecast_entries`. It is empty for a part that barely holds the ions."""

_KEYS = (
    "expected_quanta",
    "expected_quanta_90",
    "loss_chance",
    "expected_causes",
    "tolerances_at_zero",
    "forecast_rigs",
    "doppler_quanta",
)


def part_forecasts(program: Program) -> list[PartForecast]:
    """From the summary. An earlier release kept only one part's, or none, and the rest are computed."""
    summary, experiment = program.summary, program.experiment
    if "part_forecasts" in summary:
        return list(summary["part_forecasts"])
    known = None
    if "expected_causes" in summary and ("tuning" in summary or len(program.parts) == 1):
        known = summary.get("tuning", {}).get("part", 1) - 1
    model = model_of(experiment)
    return [
        {key: summary[key] for key in _KEYS}
        if index == known
        else fresh_forecast(experiment, model, design.target, volts, program.playlist.levels)
        for index, (design, volts) in enumerate(
            zip(untimed_parts(experiment, model), program.parts, strict=True)
        )
    ]


def fresh_forecast(
    experiment: Experiment, model: TrapModel, target: Target, volts: Array, levels: Sequence[Levels]
) -> PartForecast:
    try:
        return forecast_entries(forecast_part(model, target, volts, experiment.tolerances, levels)[0])
    except UnstableTrapError:
        return {}


def summary_entries(forecasts: Sequence[PartForecast]) -> dict[str, Any]:
    """A summary's own forecast is that of its most fragile part."""
    return {**max(forecasts, key=fragility), "part_forecasts": list(forecasts)}


def in_a_row(forecasts: Sequence[PartForecast]) -> PartForecast:
    """For moves on one trigger, if their phases are unrelated. It is empty if any of theirs is."""
    if len(forecasts) == 1 or not all(forecasts):
        return min(forecasts, key=len)
    causes = sum((Counter(forecast["expected_causes"]) for forecast in forecasts), Counter[str]())
    summed = ("expected_quanta", "expected_quanta_median", "expected_quanta_90", "doppler_quanta")
    return {
        **max(forecasts, key=fragility),
        **{key: min(sum(forecast.get(key, 0.0) for forecast in forecasts), LOST) for key in summed},
        "expected_causes": dict(causes.most_common()),
    }


def fragility(forecast: PartForecast) -> tuple[float, float]:
    return forecast.get("loss_chance", 0.0), forecast.get("expected_quanta", 0.0)


def excess(forecast: PartForecast, limit: float | None) -> str | None:
    """In words, how a part misses the `expected_limit`."""
    if limit is None:
        return None
    if not forecast:
        fault = "barely holds the ions, which is"
    elif forecast["loss_chance"]:
        fault = f"loses an ion on {share_text(forecast['loss_chance'])} of rigs, which is"
    elif forecast["expected_quanta"] > limit:
        fault = f"has a forecast of {forecast['expected_quanta']:.3g} quanta,"
    else:
        return None
    return f"{fault} beyond the `expected_limit` of {limit:.3g}"


def limit_of(program: Program) -> float | None:
    """A probe leaves quanta on purpose, and has none."""
    return None if program.summary.get("tuning", {}).get("probe") else program.experiment.expected_limit


def parts_beyond_limit(program: Program) -> list[str]:
    """A sentence for each. The build has held a corrected part to the limit, in all that was not measured."""
    if (limit := limit_of(program)) is None:
        return []
    corrected = {part for readings in program.experiment.correction for part, _ in readings}
    return [
        f"part {index + 1} {fault}."
        for index, forecast in enumerate(part_forecasts(program))
        if index not in corrected and (fault := excess(forecast, limit))
    ]
