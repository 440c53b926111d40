"""Whether an experiment can be built at all, judged before any work is done.

Each bound is far from what any lab does, so that it catches a slipped unit and nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from waveforms.design.arguments import FREQUENCY_RANGE, DurationError, require_duration
from waveforms.experiment import USUAL_SETTLING, Expansion, Experiment, Return, Rotation, Swap
from waveforms.files.inputs.rf_feasibility import check_rf, wanted_frequencies
from waveforms.files.inputs.workload import Workload, estimate_workload, memory_limit, move_durations
from waveforms.files.text.documents import Document
from waveforms.files.text.limits import MAX_CELLS, MAX_SAMPLES
from waveforms.files.text.wording import time_span, with_prefix

_USUAL_RATES = (1e3, 16e9)
_FEWEST_SAMPLES = 0.5
_FEWEST_PERIODS = 0.05
_LONG_DELAY, _LONG_DELAY_IN_SAMPLES = 1e-4, 2000
_SLOW_FILTER = 25
_SMALL_MEMORY = 5e7
_LONGEST_BUILD = 86_400


def check_feasible(experiment: Experiment, document: Document, parts: Mapping[str, Document]) -> None:
    """Raises `InputError` at the key most likely to be at fault."""
    check_rf(experiment, document, parts["calibration"])
    _check_sample_rate(experiment, document, parts["rig"])
    work = estimate_workload(experiment)
    longest_move = max((time for key, time in work.moving.items() if key[0] == "protocol"), default=0.0)
    _check_delays(experiment, parts["rig"], longest_move)
    _check_size(experiment, document, work)
    _check_design_range(experiment, document)
    if move_durations(experiment):
        _check_filters(experiment, parts["rig"], longest_move)


def _check_sample_rate(experiment: Experiment, document: Document, rig: Document) -> None:
    rate, moves = experiment.rig.sample_rate, move_durations(experiment)
    shown = with_prefix(rate, "S/s")
    if rate > _USUAL_RATES[1] or (rate < _USUAL_RATES[0] and not moves):
        way = "Lower" if rate > _USUAL_RATES[1] else "Raise"
        raise rig.error(
            ("sample_rate",), f"no generator for a trap runs at {shown}. {way} it: check the unit."
        )
    highest = max(map(max, wanted_frequencies(experiment).values()), default=math.inf)
    for key, duration in moves.items():
        if duration * rate < _FEWEST_SAMPLES:
            fact = (
                f"a sample at {shown} lasts {with_prefix(1 / rate, 's')}, longer than the move of "
                f"{with_prefix(duration, 's')}. Check the units:"
            )
            if duration * highest < _FEWEST_PERIODS and rate >= _USUAL_RATES[0]:
                raise document.error(key, f"{fact} lengthen `duration`, or raise the rig's `sample_rate`.")
            raise rig.error(
                ("sample_rate",), f"{fact} raise `sample_rate`, or lengthen the step's `duration`."
            )


def _check_delays(experiment: Experiment, document: Document, longest_move: float) -> None:
    rig = experiment.rig
    line = max(rig.lines, key=lambda line: abs(rig.delay(line)))
    delay = abs(rig.delay(line))
    if delay <= max(_LONG_DELAY, _LONG_DELAY_IN_SAMPLES / rig.sample_rate, longest_move):
        return
    key = (
        "lines",
        line.electrode,
        "delay" if "delay" in document.data["lines"][line.electrode] else "filters",
    )
    raise document.error(
        key if abs(line.delay) >= delay / 2 else ("instruments", line.channel.instrument, "delay"),
        f"a `delay` of {with_prefix(delay, 's')} is {delay * rig.sample_rate:,.0f} samples, and longer than "
        "any move. Check the unit: a metre of cable takes 5 ns. Leave out a delay that all lines share.",
    )


def _check_filters(experiment: Experiment, document: Document, longest_move: float) -> None:
    """Lines that stay at rest may be slow, so only the fastest line counts."""
    line = min(experiment.rig.lines, key=lambda line: line.filter.lag)
    allowed = longest_move + max(USUAL_SETTLING, experiment.max_settling or 0, experiment.extra_time or 0)
    if line.filter.lag > _SLOW_FILTER * allowed:
        slowest = max(range(len(line.filters)), key=lambda k: line.filters[k].lag)
        raise document.error(
            ("lines", line.electrode, "filters", slowest),
            f"even the fastest line lags by {with_prefix(line.filter.lag, 's')}, and the longest move takes "
            f"{with_prefix(longest_move, 's')}. Check the filter's units (`cutoff`), or lengthen the step's "
            "`duration` or `max_settling`.",
        )


def _check_size(experiment: Experiment, document: Document, work: Workload) -> None:
    rig, key = experiment.rig, work.longest
    made = (
        f"{'a delay' if key == ('rig',) else 'a time'} of {with_prefix(work.times[key], 's')} makes "
        f"{work.samples:.3g} samples in all at {with_prefix(rig.sample_rate, 'S/s')}"
    )
    remedy = "Check the unit, lower `sample_rate`, or use `wait` for a long pause."
    if work.samples > (most := min(MAX_SAMPLES, MAX_CELLS // len(rig.lines))):
        raise document.error(key, f"{made}, and the limit for {len(rig.lines)} lines is {most:,}. {remedy}")
    if work.memory > _SMALL_MEMORY and work.memory > (free := memory_limit()):
        raise document.error(
            key,
            f"{made}, which need about {with_prefix(work.memory, 'B')} of memory, and there are "
            f"{with_prefix(free, 'B')}. {remedy}",
        )
    if work.computing > _LONGEST_BUILD:
        key = max(work.moving, key=work.moving.__getitem__)
        raise document.error(
            key,
            f"following every RF period of {with_prefix(work.moving[key], 's')} would take about "
            f"{time_span(work.computing)}. Check the unit, or shorten the move.",
        )


def _check_design_range(experiment: Experiment, document: Document) -> None:
    """The design's own limits, which it states in units of w1, in the user's units and at their keys."""
    wanted, durations = wanted_frequencies(experiment), move_durations(experiment)
    for key, pair in wanted.items():
        if max(pair) > FREQUENCY_RANGE[1] * min(pair):
            shown = " and ".join(with_prefix(frequency, "Hz") for frequency in (min(pair), max(pair)))
            raise document.error(
                key, f"{shown} are over {FREQUENCY_RANGE[1]:g} times apart. Check the units."
            )
    trap: tuple[float, ...] = ()
    for index, step in enumerate(experiment.protocol):
        trap = wanted.get(("protocol", index, "frequencies"), trap)
        final = wanted.get(("protocol", index, "final_frequencies"), trap)
        key = ("protocol", index, "duration")
        if trap and key in durations and isinstance(step, Rotation | Swap | Expansion | Return):
            unit = 2 * math.pi * trap[0]
            try:
                require_duration(
                    unit * durations[key], *(frequency / trap[0] for frequency in (*trap, *final))
                )
            except DurationError as error:
                raise document.error(key, error.in_seconds(unit)) from None
        trap = final
