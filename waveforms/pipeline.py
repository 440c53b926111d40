"""The whole way from an experiment to a program, and the check of samples from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from calibrations.errors import LimitError, UnreachableError, UnstableTrapError
from hardware import rehearsal
from hardware.drivers import check_playlist
from hardware.errors import UnplayableError
from waveforms import __version__, build_figures, refusals
from waveforms.arrays import Array
from waveforms.assessment import assess, error_figures, limit_breach, score_parts
from waveforms.dynamics.deviations import Deviation
from waveforms.dynamics.scoring import Target, worst_score
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment, Rotation
from waveforms.files.awg_csv import read_samples
from waveforms.files.documents import Source
from waveforms.files.experiment_file import load_experiment
from waveforms.files.text import PathLike
from waveforms.program import Program
from waveforms.progress import Progress, silent
from waveforms.record import Record
from waveforms.synthesis.apparatus import Apparatus
from waveforms.synthesis.compiled import Compiled
from waveforms.synthesis.compiler import Compiler, sample_plainly, time_allowance
from waveforms.synthesis.correction import corrected
from waveforms.synthesis.end_points import floquet_correction
from waveforms.synthesis.fastest import fastest_on_rig
from waveforms.synthesis.moves import plan_moves, split_at_rests
from waveforms.synthesis.protocol import Course, plan_parts
from waveforms.synthesis.repulsion import designed_repulsion

_LEAST_DESIGN_ROWS = 400
# `duration: fastest` counts on a simple model of the filters. If they cannot follow, its rates are divided.
_CAUTIONS = (1.0, 2.0, 4.0)
# Scripts may count on these keys, which are null in a refusal that came before the score.
_ALWAYS_GIVEN = (
    "swap_error",
    "squeezing_quanta",
    "displacement_quanta",
    "frequency_error",
    "tolerance_quanta",
    "repulsive_segments",
    "peak_voltage",
)
_REASONS = {
    UnreachableError: "unreachable",
    LimitError: "limit",
    UnstableTrapError: "unstable",
    UnplayableError: "unplayable",
}


def build(
    experiment: Source | Experiment,
    changes: Mapping[str, Any] | None = None,
    *,
    dry_run: bool = False,
    progress: Progress = silent,
) -> Program:
    """Design, map, refine and check an experiment: a YAML file, or a mapping with the same content.

    `changes` gives new values by dotted key. With `dry_run`, simulated instruments play the program, and what
    they put out is what is scored. Raises `InputError` for bad input, and `RefusedError` if a check fails.
    """
    loaded = load_experiment(experiment, changes)
    if not loaded.refine and (loaded.correction or loaded.extra_time is not None):
        key = "correction" if loaded.correction else "robust"
        raise InputError(f"{loaded.origin}: `{key}` needs the refinement. Remove it, or `refine: false`.")
    *bold, cautious = _CAUTIONS
    if any(isinstance(step, Rotation) and step.duration is None for step in loaded.protocol):
        for caution in bold:
            try:
                return _Build(loaded, progress, caution).program(dry_run)
            except RefusedError as error:
                if error.reason not in ("total_error", "filter_too_slow", "repulsive", "limit"):
                    raise
    return _Build(loaded, progress, cautious).program(dry_run)


def check(
    experiment: Source,
    samples: PathLike | ArrayLike,
    changes: Mapping[str, Any] | None = None,
    *,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Score channel voltages against an experiment: a file like awg.csv, or an array (samples, channels).

    Returns the figures. Their `status` is "ok", or "refused" with a `reason` and a `message`. Raises
    `RefusedError` only if there is nothing to score, as when an end trap does not hold the ion.
    """
    loaded = load_experiment(experiment, changes)
    return _Build(loaded, progress, _CAUTIONS[0]).checked(read_samples(samples, loaded.rig))


class _Build:
    """Keeps what has been made so far, so that a refusal can show it."""

    def __init__(self, experiment: Experiment, progress: Progress, caution: float) -> None:
        self.experiment, self.progress = experiment, progress
        self.apparatus = Apparatus.of(experiment)
        self.fastest = partial(fastest_on_rig, self.apparatus, caution, progress)
        self.figures: dict[str, Any] = {}
        self.warnings = list(experiment.warnings)
        self.record = Record(experiment, {})

    def program(self, dry_run: bool) -> Program:
        # The matrices are too small for threads, which would also make the codes depend on their number.
        with self._explaining(), threadpool_limits(1):
            courses = self._designed()
            compiled = self._compiled(courses, self._check_design(courses))
            self.figures |= build_figures.waveform_figures(self.experiment, Course.joining(courses), compiled)
            self.record = replace(self.record, parts=compiled.parts)
            check_playlist(self.experiment.rig, compiled.playlist)
            if dry_run:
                self.progress("Playing on the simulators", 0.0)
                played = rehearsal.dry_run(self.experiment.rig, compiled.playlist)
                self.record = replace(self.record, parts=tuple(part.volts for part in played))
            targets = [
                replace(course.target, displacements=compiled.displacements.get(part, (0, 0, 0)))
                for part, course in enumerate(courses)
            ]
            objection = self._assessed(targets, self.record.parts, compiled.inferred)
            if compiled.late_line is not None:
                raise refusals.late_line(self.experiment, compiled.late_line, compiled.settling)
            if objection:
                raise refusals.with_cause(objection, self.experiment, compiled)
        return Program(**vars(replace(self.record, summary=self._summary())), playlist=compiled.playlist)

    def checked(self, volts: Array) -> dict[str, Any]:
        if self.experiment.correction:
            self.warnings.append("the samples are scored on the rig as described, without the `correction`.")
        with self._explaining():
            courses = plan_parts(self.experiment, self.fastest)
            parts = split_at_rests(self.apparatus, courses, volts)
            found = len(parts) == len(courses)
            targets = [course.target for course in (courses if found else [Course.joining(courses)])]
            try:
                objection = self._assessed(targets, parts)
            except UnstableTrapError as error:
                if breach := limit_breach(self.apparatus, volts):
                    raise LimitError(breach) from None
                raise UnstableTrapError(
                    f"the samples do not hold the ion: {error}\n"
                    "Check that they are channel voltages, made for this rig and calibration."
                ) from None
        return self._summary(objection if found else refusals.parts_not_found())

    def _summary(self, refusal: RefusedError | None = None) -> dict[str, Any]:
        verdict: dict[str, Any] = {"status": "ok"}
        if refusal:
            verdict = {
                "status": "refused",
                "reason": refusal.reason,
                "message": str(refusal),
                **refusal.details,
                **dict.fromkeys(_ALWAYS_GIVEN),
            }
        inputs = dict(self.experiment.hashes)
        return {
            **verdict,
            **self.figures,
            "warnings": self.warnings,
            "version": __version__,
            "inputs": inputs,
        }

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Every refusal becomes a `RefusedError` that carries the figures and the record."""
        try:
            try:
                yield
            except tuple(_REASONS) as error:
                raise RefusedError(f"{self.experiment.origin}: {error}", _REASONS[type(error)]) from None
        except RefusedError as refusal:
            refusal.details = self._summary(refusal)
            refusal.record = replace(self.record, summary=refusal.details)
            raise

    def _designed(self) -> tuple[Course, ...]:
        self.progress("Designing", 0.0)
        courses = plan_parts(self.experiment, self.fastest)
        whole = Course.joining(courses)
        intervals = max(_LEAST_DESIGN_ROWS, round(whole.duration / self.apparatus.period))
        time = np.linspace(0, whole.duration, intervals + 1)
        self.record = replace(self.record, design_time=time, design_curvature=whole.curvature(time))
        self.figures |= build_figures.design_figures(self.experiment, whole)
        return courses

    def _check_design(self, courses: Sequence[Course]) -> bool:
        """Whether the design confines throughout."""
        for piece in Course.joining(courses).pieces:
            outline = np.linspace(0, piece.duration, 101)
            curvature, push = piece.curvature(outline), piece.push(outline)
            # A term that is missing altogether says more than what it does to the end traps.
            self.apparatus.voltage_map.unbounded(curvature, push=push)
            leftovers = self.apparatus.voltage_map.warnings(curvature, push=push)
            self.warnings += [leftover for leftover in leftovers if leftover not in self.warnings]
            for trap in (piece.start, piece.end):
                floquet_correction(self.apparatus, trap)
        found = designed_repulsion(self.apparatus, courses)
        segments = [asdict(segment) for _, segment in found]
        self.figures |= {"repulsive_segments": segments, "designed_repulsive_segments": segments}
        if found and self.experiment.repulsive == "refuse":
            raise refusals.repulsive_design(self.experiment, self.apparatus, found, self.fastest)
        return not found

    def _compiled(self, courses: Sequence[Course], confining: bool) -> Compiled:
        experiment, apparatus = self.experiment, self.apparatus
        allowance = time_allowance(experiment, apparatus, Course.joining(courses))
        moves = plan_moves(apparatus, courses)
        plain = sample_plainly(apparatus, moves)
        check_playlist(experiment.rig, plain.playlist)
        if not experiment.refine or not self._worth_refining(courses, plain):
            return plain
        confining = confining and experiment.repulsive != "allow"
        compiled = Compiler(experiment, apparatus, moves, allowance, confining, self.progress).compile()
        return corrected(experiment, compiled, courses, self.progress) if compiled.error < 1 else compiled

    def _worth_refining(self, courses: Sequence[Course], plain: Compiled) -> bool:
        """Notes the error of the plain samples. Nothing between the ends can mend the end traps' codes."""
        targets = [course.target for course in courses]
        try:
            before = worst_score(score_parts(self.apparatus.chain, targets, plain.parts, self.progress))
        except UnstableTrapError:
            return True
        self.figures["before_refinement"] = error_figures(before)
        return before.frequency_error < 1.5 * self.experiment.frequency_limit

    def _assessed(
        self, targets: Sequence[Target], parts: Sequence[Array], inferred: Sequence[Deviation] = ()
    ) -> RefusedError | None:
        assessment = assess(self.experiment, self.apparatus, targets, parts, inferred, self.progress)
        figures = assessment.figures()
        self.figures.pop("repulsive_segments", None)  # the waveform's replace the design's
        self.figures = figures | self.figures
        self.warnings += assessment.warnings()
        return assessment.objection()
