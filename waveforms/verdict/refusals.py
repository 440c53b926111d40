"""Why a build was refused, and what would help."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from calibrations.errors import LimitError, UnreachableError, UnstableTrapError
from hardware.errors import UnplayableError
from waveforms.design import RepulsiveSegment, shortest_confining_duration
from waveforms.errors import RefusedError
from waveforms.experiment import Expansion, Experiment, Return, Rotation, Swap
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.protocol import place_of_step, plan_parts
from waveforms.synthesis.planning.repulsion import describe_repulsion, move_repulsion
from waveforms.synthesis.planning.sampling import Move
from waveforms.synthesis.planning.turn_design import Fastest
from waveforms.synthesis.quantised import QuantisedProgram
from waveforms.verdict.summary import Summary

_REASONS = {
    UnreachableError: "unreachable",
    LimitError: "limit",
    UnstableTrapError: "unstable",
    UnplayableError: "unplayable",
}
CAUSES: tuple[type[Exception], ...] = (RefusedError, *_REASONS)
_FEW_SAMPLES = 30
# A confining duration is sought until the slower mode turns by this many radians.
_LONGEST_TURN = 300.0


def as_refusal(error: Exception, experiment: Experiment) -> RefusedError:
    """One of the `CAUSES`."""
    if isinstance(error, RefusedError):
        return error
    reason = next(name for kind, name in _REASONS.items() if isinstance(error, kind))
    refusal = RefusedError(f"{experiment.origin}: {error}", reason)
    refusal.__cause__ = error
    return refusal


def explained(summary: Summary) -> RefusedError:
    """The summary's refusal, made to carry the summary and the record."""
    assert summary.refusal
    record = summary.record()
    error = RefusedError(str(summary.refusal), summary.refusal.reason, record.summary)
    error.record = record
    return error


def repulsive_design(
    experiment: Experiment,
    model: TrapModel,
    found: Sequence[tuple[Move, RepulsiveSegment]],
    fastest: Fastest,
) -> RefusedError:
    """The refusal, with the shortest duration at which the first step at fault would confine, if any."""
    move = found[0][0]
    steps, step = experiment.protocol[: move.step], experiment.protocol[move.step]

    def confines(duration: float) -> bool:
        assert isinstance(step, Rotation | Swap | Expansion | Return)
        tried = replace(experiment, protocol=(*steps, replace(step, duration=duration)))
        return not move_repulsion(model, plan_parts(tried, model, fastest)[-1].moves[-1])

    shortest, longest = None, max(30 * move.duration, _LONGEST_TURN / move.start.lowest_frequency)
    if move.promise is None:
        remedy = "Change the table"
    elif shortest := shortest_confining_duration(confines, move.duration, longest=longest):
        remedy = f"The shortest duration that confines is {shortest * 1e6:.4g} µs. Use that or more"
    else:
        remedy = (
            f"No duration up to {longest * 1e6:.3g} µs confines. Ask for lower frequencies, "
            "which leave more of the RF's confinement to the third axis"
        )
    listed = describe_repulsion([repulsive for other, repulsive in found if other is move])
    return RefusedError(
        f"{place_of_step(experiment, move.step)}: the design has repulsive segments\n{listed}\n"
        f"{remedy}, or accept them with `repulsive: warn`.",
        "repulsive",
        {"shortest_confining_duration": shortest},
    )


def parts_not_found() -> RefusedError:
    return RefusedError(
        "the samples never rest in the trap where the protocol waits, so the figures are for all parts as "
        "one. Hold that trap's levels between the parts until the lines have settled.",
        "parts_not_found",
    )


def late_line(experiment: Experiment, index: int, allowance: float) -> RefusedError:
    line = experiment.rig.lines[index]
    key = "max_settling" if experiment.extra_time is None else "robust.extra_time"
    return RefusedError(
        f"{experiment.origin}: the filter of line {line.electrode} is too slow. It lags by "
        f"{line.filter.lag * 1e6:.3g} µs, and within the voltage and slew limits its electrode does "
        "not arrive in "
        f"the duration plus {allowance * 1e6:.3g} µs. Use a faster filter, a longer duration, or more "
        f"`{key}`.",
        "filter_too_slow",
    )


def _image_near_rf(quantised: QuantisedProgram) -> str:
    model = quantised.quantiser.model
    beat = abs(math.remainder(model.drive / (2 * math.pi), model.rig.sample_rate))
    return (
        "Likely cause: the DAC's steps push the ions through their micromotion, by an amount that depends on "
        f"the RF's phase. A multiple of the sample rate lies {beat / 1e6:.3g} MHz from the RF. Keep that "
        "distance away from the modes' frequencies, filter the lines more, or accept it with "
        f"`error_limit: {2 * quantised.error:.1g}`."
    )


def with_cause(objection: RefusedError, experiment: Experiment, quantised: QuantisedProgram) -> RefusedError:
    """The objection to a built waveform, with its likely cause."""
    lost = objection.reason == "unstable" and "during the waveform" in str(objection)
    if objection.reason not in ("total_error", "frequency_error", "axis_error") and not lost:
        return RefusedError(f"{experiment.origin}: {objection}", objection.reason)
    designed_samples = min(len(move.wanted) - 2 for move in quantised.quantiser.moves if not move.is_hold)
    steps = zip(quantised.playlist.levels, experiment.rig.gains.T, strict=True)
    coarsest = max(levels.step * abs(gains).max() for levels, gains in steps)
    if (lost or objection.reason == "total_error") and not experiment.refine:
        cause, text = "not_refined", "The refinement is off. Remove `refine: false`."
    elif objection.reason == "total_error" and any(
        move.phase_error > max(move.error, experiment.error_limit) / 2 for move in quantised.moves
    ):
        cause, text = "rf_phase", _image_near_rf(quantised)
    elif (
        objection.reason in ("frequency_error", "axis_error")
        or quantised.unrounded_error < experiment.error_limit / 2
    ):
        cause = "too_few_bits"
        text = (
            f"Likely cause: too few bits. One DAC step moves an electrode by {coarsest * 1e3:.3g} mV. "
            "Use more bits, a smaller range or less gain."
        )
    elif experiment.correction:
        cause = "uncorrectable"
        text = (
            "Likely cause: the channels cannot cancel the `correction`. Check its amplitudes and "
            "phases, and that "
            "nothing else was changed between its rounds."
        )
    elif lost and len(experiment.ions) > 1:
        cause = "anharmonic"
        text = (
            "Likely cause: the move is too fast, or the trap too far from a parabola over the crystal. "
            "Lengthen the duration, raise the frequency along the crystal, or keep it parallel to the chip."
        )
    elif designed_samples < _FEW_SAMPLES:
        cause = "too_few_samples"
        text = (
            f"Likely cause: too few samples, {designed_samples} for a move. Raise the rate or the duration."
        )
    elif quantised.pressed:
        cause = "limits_reached"
        text = (
            "Likely cause: voltage or slew limits reached, leaving too little to make up for the filters. "
            "Widen the limits, use faster filters, or lengthen the duration."
        )
    else:
        cause = "filter_too_slow"
        text = (
            "Likely cause: the filters are too slow or too unlike for this move. "
            "Lengthen the duration or `max_settling`, or give unlike lines their own channels."
        )
    return RefusedError(
        f"{experiment.origin}: {objection}\n{text}", objection.reason, {"likely_cause": cause}
    )
