"""The whole way from an experiment to DAC codes, and the check of samples from elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from calibrations.errors import UnstableTrapError
from hardware import rehearsal
from hardware.drivers import check_playlist
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment, Rotation, with_durations
from waveforms.model.target import Target
from waveforms.progress import Progress
from waveforms.synthesis.compiler import refine_and_round, sample_plainly
from waveforms.synthesis.planning.fastest import fastest_on_rig
from waveforms.synthesis.planning.protocol import model_of, plan_parts
from waveforms.synthesis.planning.sampling import plan_moves, split_at_rests
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.verdict import refusals, remedies
from waveforms.verdict.assessment import assess, assess_foreign, score_unrefined
from waveforms.verdict.design_check import check_design
from waveforms.verdict.outlook import look_ahead
from waveforms.verdict.summary import Summary

# `duration: fastest` counts on a simple model of the filters. If they cannot follow, its rates are divided.
_CAUTIONS = (1.0, 2.0, 4.0)


# The matrices are too small for threads, which would also make the codes depend on their number.
@threadpool_limits.wrap(1)
def build(experiment: Experiment, dry_run: bool, progress: Progress) -> Summary:
    """The summary of a program that has passed every check. Raises `RefusedError` otherwise."""
    if not experiment.refine and (experiment.correction or experiment.extra_time is not None):
        key = "correction" if experiment.correction else "robust"
        raise InputError(f"{experiment.origin}: `{key}` needs the refinement. Remove it, or `refine: false`.")

    def attempt(other: Experiment, step: int | None) -> Summary:
        plain = replace(other, extra_time=None, max_settling=other.extra_time or other.max_settling)
        return _stages(plain, _CAUTIONS[-1], False, progress, step, searching=False)

    experiment = remedies.with_fastest(experiment, attempt)
    designed_fastest = any(
        isinstance(step, Rotation) and step.duration is None for step in experiment.protocol
    )
    for caution in _CAUTIONS if designed_fastest else _CAUTIONS[-1:]:
        summary = _stages(experiment, caution, dry_run, progress)
        if not summary.refusal or summary.refusal.reason not in (
            "total_error",
            "filter_too_slow",
            "repulsive",
            "limit",
        ):
            break
    if summary.refusal:
        summary = replace(summary, refusal=remedies.with_remedies(summary, attempt))
    # A waveform that fails by far on the rig as described needs no forecast, which would only delay the
    # refusal.
    if not summary.refusal or (summary.assessment and summary.assessment.score.total_error < 1):
        summary = forecast(summary, progress)
    if summary.refusal:
        raise refusals.explained(summary)
    return summary


@threadpool_limits.wrap(1)
def build_step(experiment: Experiment, step: int, progress: Progress) -> Summary:
    """The summary of one step alone, from the trap that those before it leave. It holds any refusal."""
    summary = _stages(experiment, _CAUTIONS[-1], False, progress, step)
    return summary if summary.refusal else forecast(summary, progress)


def _stages(
    experiment: Experiment,
    caution: float,
    dry_run: bool,
    progress: Progress,
    only: int | None = None,
    searching: bool = True,
) -> Summary:
    """Run the stages for all steps, or `only` one. Without `searching`, that only shows whether they build.

    Each stage adds to the summary, so a refusal shows what was made before it.
    """
    summary = Summary(experiment)
    try:
        progress("Designing", 0.0)
        model = model_of(experiment)
        fastest = partial(fastest_on_rig, model, caution, progress)
        parts = plan_parts(experiment, model, fastest)
        if only is not None:
            parts = (
                Trajectory(tuple(move for move in Trajectory.joining(parts).moves if move.step == only)),
            )
        summary = replace(summary, design=Trajectory.joining(parts))
        summary = replace(summary, design_check=(design_check := check_design(experiment, model, parts)))
        if design_check.repulsive and experiment.repulsive == "refuse":
            raise refusals.repulsive_design(experiment, model, design_check.repulsive, fastest)

        # Map
        program = sample_plainly(model, plan_moves(model, parts))
        check_playlist(experiment.rig, program.playlist)

        # Refine and round, unless the end traps are already wrong. No change between the ends could mend
        # those.
        if experiment.refine:
            summary = replace(summary, unrefined=(unrefined := score_unrefined(parts, program, progress)))
            if unrefined is None or unrefined.frequency_error < 1.5 * experiment.frequency_limit:
                confining = not design_check.repulsive and experiment.repulsive != "allow"
                program = refine_and_round(experiment, parts, program, confining, progress, searching)

        # Play and assess
        summary = play_and_assess(
            replace(summary, program=program), program.targets(parts), dry_run, progress
        )
    except refusals.CAUSES as error:
        summary = replace(summary, refusal=refusals.as_refusal(error, experiment))
    return summary


def play_and_assess(
    summary: Summary, targets: Sequence[Target], dry_run: bool, progress: Progress
) -> Summary:
    """The checks of the summary's program, on the rig as described."""
    experiment, program = summary.experiment, summary.program
    assert program
    summary = replace(summary, played=program.parts)
    try:
        check_playlist(experiment.rig, program.playlist)
        if dry_run:
            progress("Playing on the simulators", 0.0)
            summary = replace(
                summary,
                played=tuple(part.volts for part in rehearsal.dry_run(experiment.rig, program.playlist)),
            )
        assessment = assess(experiment, program.quantiser.model, targets, summary.played, program, progress)
        objection = assessment.objection()
        summary = replace(
            summary,
            assessment=assessment,
            refusal=objection and refusals.with_cause(objection, experiment, program),
        )
    except UnstableTrapError as error:
        summary = replace(
            summary, refusal=refusals.with_cause(RefusedError(str(error), "unstable"), experiment, program)
        )
    except refusals.CAUSES as error:
        summary = replace(summary, refusal=refusals.as_refusal(error, experiment))
    if program.late_line is not None:
        return replace(summary, refusal=refusals.late_line(experiment, program.late_line, program.settling))
    return summary


def forecast(summary: Summary, progress: Progress) -> Summary:
    """The last stage: the same waveform on rigs with errors."""
    if not summary.assessment:
        return summary
    experiment, program = summary.experiment, summary.program
    model = summary.assessment.transfers[0].motion.model
    targets, exact = summary.assessment.targets, summary.assessment.transfers
    outlook = look_ahead(experiment, model, targets, summary.played, exact, program, progress)
    objection = outlook.objection() if outlook else None
    if objection and program:
        objection.args = (f"{experiment.origin}: {objection}",)
    return replace(summary, outlook=outlook, refusal=summary.refusal or objection)


@threadpool_limits.wrap(1)
def check(experiment: Experiment, volts: Array, progress: Progress) -> dict[str, Any]:
    if experiment.correction:
        ignored = "the samples are scored on the rig as described, without the `correction`."
        experiment = replace(experiment, warnings=(*experiment.warnings, ignored))
    # A target does not depend on its duration.
    timed = with_durations(experiment, dict.fromkeys(remedies.searches_for_fastest(experiment), 1e-7))
    try:
        model = model_of(experiment)
        parts = plan_parts(timed, model, partial(fastest_on_rig, model, _CAUTIONS[0], progress))
        played = split_at_rests(model, parts, volts)
        found = len(played) == len(parts)
        targets = [part.target for part in (parts if found else [Trajectory.joining(parts)])]
        assessment = assess_foreign(experiment, model, targets, played, progress)
    except refusals.CAUSES as error:
        raise refusals.explained(
            Summary(experiment, refusal=refusals.as_refusal(error, experiment))
        ) from None
    refusal = assessment.objection() if found else refusals.parts_not_found()
    return forecast(
        Summary(experiment, played=tuple(played), assessment=assessment, refusal=refusal), progress
    ).as_json()
