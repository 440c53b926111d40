"""Durations and ranges that are found by building with them, so that what is advised really works."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from calibrations.bounded import beyond_range, round_up
from calibrations.errors import RangeError
from calibrations.wiring import half_width
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment, Hold, Return, Rotation, Table, Wait, asks_fastest, with_durations
from waveforms.files.inputs.rf_feasibility import wanted_frequencies
from waveforms.model.ensemble import is_quick
from waveforms.model.layout import chain_coupling
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.attempts import brief_settling
from waveforms.synthesis.planning.protocol import model_of
from waveforms.synthesis.planning.turns import TURNING_RATIOS
from waveforms.verdict.summary import Summary

Attempt = Callable[[Experiment, int | None], Summary]
"""Builds an experiment, or only its step of that index, on the rig as described.

A refusal is in the summary.
"""

_MOST_REFINEMENTS = 4
_LONGEST_TRIED = 30_000
_WIDER = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_LONGER = 1.5 ** np.array([1, 2, 3, 4.5, 6, 8, 10, 12])
_TIME_MAY_HELP = ("limit", "total_error", "repulsive", "beyond_calibration", "no_transfer", "unstable")
# The search for the fastest starts at this many periods of the slowest mode, and ends within this factor.
_FIRST_TRIED, _RESOLUTION = 6, 1.12


def searches_for_fastest(experiment: Experiment) -> list[int]:
    """The steps whose `duration: fastest` no design settles. A lone ion's rotation has a design for that."""
    return [
        index
        for index, step in enumerate(experiment.protocol)
        if asks_fastest(step) and not (isinstance(step, Rotation) and len(experiment.ions) == 1)
    ]


def with_fastest(experiment: Experiment, attempt: Attempt) -> Experiment:
    """The experiment with the shortest durations that are found to build.

    If none builds, it has the longest that was tried.
    """
    open_steps = searches_for_fastest(experiment)
    if not open_steps:
        return experiment
    slowest = min(map(min, wanted_frequencies(experiment).values()), default=math.inf)
    durations = dict.fromkeys(open_steps, round_up(_FIRST_TRIED / min(slowest, 1e7)))
    # The settling time is limited here. Otherwise the search would shorten the move by lengthening the
    # settling.
    brief = replace(experiment, max_settling=experiment.max_settling or brief_settling(experiment))
    for index in open_steps:
        fails, works, tried = 0.0, math.inf, durations[index]
        while works > _RESOLUTION * fails and durations[index] / 60 < tried < 60 * durations[index]:
            if attempt(
                with_durations(replace(brief, extra_time=None), durations | {index: tried}), index
            ).refusal:
                fails = tried
            else:
                works = tried
            tried = round_up(2.5 * fails if works == math.inf else math.sqrt(fails * works) or works / 2.5)
        durations[index] = works if works < math.inf else fails
    others = any(
        k not in durations and not isinstance(step, Hold | Wait) for k, step in enumerate(experiment.protocol)
    )
    return with_durations(experiment if others else brief, durations)


def with_remedies(failed: Summary, attempt: Attempt) -> RefusedError:
    """The refusal of a build, with a range and a duration that work where it finds them."""
    refusal, experiment = failed.refusal, failed.experiment
    assert refusal
    message, details, cause = str(refusal), dict(refusal.details), refusal.__cause__
    if isinstance(cause, RangeError):
        message = f"{experiment.origin}: {cause.fault}."
    if (
        not failed.design
        or not experiment.refine
        or failed.design.duration * experiment.rig.sample_rate > _LONGEST_TRIED
    ):
        return RefusedError(str(refusal), refusal.reason, details)
    pressed = (
        failed.program
        and failed.program.pressed
        and refusal.reason in ("total_error", "beyond_calibration", "repulsive")
    )
    # A long move takes seconds for each try, and a refusal should come as quickly as a waveform.
    model, samples = model_of(experiment), failed.design.duration * experiment.rig.sample_rate
    quick = is_quick(model, math.ceil(samples)) or not failed.design.is_free
    first_that_works = partial(_first_that_works, attempt=attempt, most=_MOST_REFINEMENTS if quick else 1)
    gentler = _gentler_turns(experiment) if isinstance(cause, RangeError) else {}
    if (found := first_that_works(list(gentler.values()))) is not None:
        details["working_frequencies_hz"] = list(list(gentler)[found])
        listed = " and ".join(f"{hertz / 1e3:.4g} kHz" for hertz in details["working_frequencies_hz"])
        return RefusedError(f"{message} It builds with frequencies of {listed}.", refusal.reason, details)
    if isinstance(cause, RangeError) or pressed:
        narrow = cause if isinstance(cause, RangeError) else _narrowest(failed)
        shares = [round_up((1 + narrow.widening) * (1 + extra) - 1) for extra in _WIDER]
        found = first_that_works([_widened(experiment, share) for share in shares])
        if found is not None:
            message, details["working_widening"] = f"{message} {narrow.advice(shares[found])}", shares[found]
    hopeless = details.get("likely_cause") in ("too_few_bits", "uncorrectable") or (
        refusal.reason == "unstable" and not failed.program
    )
    if refusal.reason in _TIME_MAY_HELP and not hopeless:
        stated = {
            k: step.duration
            for k, step in enumerate(experiment.protocol)
            if not isinstance(step, Hold | Wait | Table) and step.duration
        }
        confining = details.get("shortest_confining_duration") if len(stated) == 1 else None
        moves = [k for k in stated if not isinstance(experiment.protocol[k], Return)]
        tried = (
            [
                {k: round_up(factor * (confining or duration)) for k, duration in stated.items()}
                for factor in _LONGER
            ]
            if moves
            else []
        )
        tried = [dict.fromkeys(stated, confining), *tried] if confining else tried
        found = first_that_works([with_durations(experiment, durations) for durations in tried])
        if found is not None:
            details["working_durations"] = list(tried[found].values())
            listed = ", ".join(
                f"{duration * 1e6:.4g} µs" + f" for step {k + 1}" * (len(stated) > 1)
                for k, duration in tried[found].items()
            )
            if confining and found:
                message = message.replace("Use that or more", "That is still too fast for the rig. Use more")
            message += f"\nIt builds with a duration of {listed}." * (not confining or found > 0)
    if isinstance(cause, RangeError) and len(details) == len(refusal.details):
        message += " No wider range or longer duration was found to mend it. Ask for a gentler trap."
    return RefusedError(message, refusal.reason, details)


def _first_that_works(experiments: list[Experiment], attempt: Attempt, most: int) -> int | None:
    """A try that fails before its refinement costs next to nothing. The `most` others are tried."""
    refinements = 0
    for index, experiment in enumerate(experiments):
        summary = attempt(experiment, None)
        if not summary.refusal:
            return index
        if (refinements := refinements + bool(summary.program)) == most:
            break
    return None


def _gentler_turns(experiment: Experiment) -> dict[tuple[float, float], Experiment]:
    """Gentler variants by their frequencies, if it begins with a crystal's turn.

    The voltages grow with the difference of the two frequencies.
    """
    first, *later = experiment.protocol
    if len(experiment.ions) == 1 or not isinstance(first, Rotation) or not first.frequencies:
        return {}
    (along, across), order = (
        sorted(first.frequencies),
        1 if first.frequencies[0] < first.frequencies[1] else -1,
    )
    # A longer chain buckles sooner.
    buckling = np.linalg.eigvalsh(chain_coupling(len(experiment.ions)))[-1] / 2
    lowered = [round_up(along * math.sqrt(ratio**2 - 1 + buckling)) for ratio in TURNING_RATIOS]
    pairs = [(along, radial) if order > 0 else (radial, along) for radial in lowered if radial < across]
    return {pair: replace(experiment, protocol=(replace(first, frequencies=pair), *later)) for pair in pairs}


def _narrowest(failed: Summary) -> RangeError:
    wiring, volts = TrapModel.of(failed.experiment).wiring, np.concatenate(failed.played)
    low, high = wiring.channel_bounds
    left = np.array([volts.min(axis=0) - low, high - volts.max(axis=0)]) / half_width(low, high).clip(
        min=1e-9
    )
    upper, channel = np.unravel_index(left.argmin(), left.shape)
    return beyond_range("", wiring, int(channel), bool(upper))


def _widened(experiment: Experiment, share: float) -> Experiment:
    """The experiment with every line's limits and every channel's range wider by `share`.

    More gain stands in for the range.
    """
    lines = []
    for line in experiment.rig.lines:
        room = share * float(half_width(*np.array(line.limits)))
        lines.append(
            replace(line, gain=line.gain * (1 + share), limits=(line.limits[0] - room, line.limits[1] + room))
        )
    return replace(experiment, rig=replace(experiment.rig, lines=tuple(lines)))
