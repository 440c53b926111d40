"""The whole way from an experiment to a program, and the check of samples from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import hardware
from calibrations.calibration import Array
from calibrations.errors import LimitError, UnreachableError, UnstableTrapError
from hardware.drivers import check_playlist
from hardware.errors import UnplayableError
from waveforms import __version__, refusals
from waveforms.assessment import assess, error_figures, limit_breach, score_parts
from waveforms.dynamics.scoring import worst_score
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment, Rotation
from waveforms.files.awg_csv import read_samples
from waveforms.files.documents import Source
from waveforms.files.experiment_file import load_experiment
from waveforms.files.text import PathLike
from waveforms.program import Program
from waveforms.progress import Progress, silent
from waveforms.record import Record
from waveforms.synthesis.apparatus import Apparatus
from waveforms.synthesis.compiler import Compiled, Compiler, sample_plainly
from waveforms.synthesis.end_points import floquet_correction
from waveforms.synthesis.fastest import fastest_on_rig
from waveforms.synthesis.moves import Move, plan_moves, split_at_rests
from waveforms.synthesis.protocol import Course, plan_parts
from waveforms.synthesis.repulsion import designed_repulsion

_USUAL_SETTLING = 2.9e-6
_LEAST_DESIGN_ROWS = 400
_REASONS = {
    UnreachableError: "unreachable",
    LimitError: "limit",
    UnstableTrapError: "unstable",
    UnplayableError: "unplayable",
}


def build(
    experiment: Source,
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
    if any(isinstance(step, Rotation) and step.duration is None for step in loaded.protocol):
        # The fastest design counts on a simple model of the filters. If they cannot follow it, it is slowed.
        for caution in (1.0, 2.0):
            try:
                return _Build(loaded, progress, caution).program(dry_run)
            except RefusedError as error:
                if error.reason not in ("total_error", "filter_too_slow", "repulsive", "limit"):
                    raise
    return _Build(loaded, progress, 4.0).program(dry_run)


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
    volts = read_samples(samples, loaded.rig)
    work = _Build(loaded, progress, 1.0)
    with work.explaining():
        return work.checked(volts)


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
        with self.explaining():
            courses = self._designed()
            confining = self._check_design(courses)
            allowance = self._allowance(courses)
            moves = plan_moves(self.apparatus, courses, allowance)
            compiled = self._compiled(courses, moves, allowance, confining)
            parts = _volts(compiled)
            self.record = replace(self.record, parts=parts)
            if dry_run:
                self.progress("Playing on the simulators", 0.0)
                parts = tuple(
                    played.volts for played in hardware.dry_run(self.experiment.rig, compiled.playlist)
                )
            objection = self._assessed(courses, parts)
            if compiled.late_line is not None:
                raise refusals.late_line(self.experiment, compiled.late_line, allowance)
            if objection:
                shortest = min(len(move.wanted) - 2 for move in moves)
                raise refusals.with_cause(objection, self.experiment, compiled, shortest)
        record = self.record
        return Program(
            self.experiment,
            self.summary(),
            record.design_time,
            record.design_curvature,
            parts,
            playlist=compiled.playlist,
        )

    def checked(self, volts: Array) -> dict[str, Any]:
        courses = plan_parts(self.experiment, self.fastest)
        parts = split_at_rests(self.apparatus, courses, volts)
        if len(parts) != len(courses):
            courses = (Course.joining(courses),)
            self.warnings.append("the samples do not rest between the parts, so they are scored as one.")
        try:
            return self.summary(self._assessed(courses, parts))
        except UnstableTrapError:
            if breach := limit_breach(self.apparatus, volts):
                raise LimitError(breach) from None
            raise

    def summary(self, refusal: RefusedError | None = None) -> dict[str, Any]:
        verdict = {"status": "ok"}
        if refusal:
            verdict = {
                "status": "refused",
                "reason": refusal.reason,
                "message": str(refusal),
                **refusal.details,
            }
        provenance = {
            "warnings": self.warnings,
            "version": __version__,
            "inputs": dict(self.experiment.hashes),
        }
        return {**verdict, **self.figures, **provenance}

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Every refusal becomes a `RefusedError` that carries the figures and the record."""
        try:
            try:
                yield
            except (UnreachableError, LimitError, UnstableTrapError, UnplayableError) as error:
                raise RefusedError(f"{self.experiment.origin}: {error}", _REASONS[type(error)]) from None
        except RefusedError as refusal:
            refusal.details = self.summary(refusal)
            refusal.record = replace(self.record, summary=refusal.details)
            raise

    def _designed(self) -> tuple[Course, ...]:
        self.progress("Designing", 0.0)
        courses = plan_parts(self.experiment, self.fastest)
        whole = Course.joining(courses)
        time = np.linspace(
            0, whole.duration, max(_LEAST_DESIGN_ROWS, round(whole.duration / self.apparatus.period)) + 1
        )
        self.record = replace(self.record, design_time=time, design_curvature=whole.curvature(time))
        self.figures["duration"] = whole.duration
        self.figures["steps"] = [
            {
                "kind": type(self.experiment.protocol[piece.step]).__name__.lower(),
                "duration": piece.duration,
                "lambda": piece.design and piece.design.lambda_,
            }
            for piece in whole.pieces
        ]
        return courses

    def _check_design(self, courses: Sequence[Course]) -> bool:
        """Whether the design confines throughout."""
        outline = self.record.design_curvature[:: len(self.record.design_time) // 200]
        # A term that is missing altogether says more than what it does to the end traps.
        self.apparatus.voltage_map.unbounded(outline)
        self.warnings += self.apparatus.voltage_map.warnings(outline)
        for piece in Course.joining(courses).pieces:
            for trap in (piece.start, piece.end):
                floquet_correction(self.apparatus, trap)
        found = designed_repulsion(self.apparatus, courses)
        self.figures["repulsive_segments"] = self.figures["designed_repulsive_segments"] = [
            asdict(s) for _, s in found
        ]
        if found and self.experiment.repulsive == "refuse":
            raise refusals.repulsive_design(self.experiment, self.apparatus, found, self.fastest)
        return not found

    def _allowance(self, courses: Sequence[Course]) -> float:
        """The most time that a move may gain."""
        for stated in (self.experiment.extra_time, self.experiment.max_settling):
            if stated is not None:
                return stated
        longest = max(
            (p.duration for p in Course.joining(courses).pieces if p.promise != "held"), default=0.0
        )
        delay = max(delay for _, delay in self.apparatus.chain.responses)
        return max(_USUAL_SETTLING, longest / 2, 8 * self.apparatus.period) + delay

    def _compiled(
        self, courses: Sequence[Course], moves: Sequence[Move], allowance: float, confining: bool
    ) -> Compiled:
        experiment, apparatus = self.experiment, self.apparatus
        compiled = sample_plainly(apparatus, moves)
        check_playlist(experiment.rig, compiled.playlist)
        if experiment.refine and self._worth_refining(courses, compiled):
            keeps_confining = confining and experiment.repulsive != "allow"
            compiled = Compiler(
                experiment, apparatus, moves, allowance, keeps_confining, self.progress
            ).compile()
            check_playlist(experiment.rig, compiled.playlist)
        dead_times = hardware.dead_times(experiment.rig, compiled.playlist)
        self.figures |= {
            "settling_time": compiled.settling,
            "lead_time": compiled.lead,
            "sample_rate": experiment.rig.sample_rate,
            "parts": [
                {"samples": len(codes), "dead_time": dead}
                for codes, dead in zip(compiled.playlist.parts, dead_times, strict=True)
            ],
            "repeats": compiled.playlist.repeats,
            "robust": experiment.extra_time is not None,
        }
        return compiled

    def _worth_refining(self, courses: Sequence[Course], plain: Compiled) -> bool:
        """Notes the error of the plain samples. Nothing between the ends can mend the end traps' codes."""
        try:
            scores = score_parts(self.experiment, self.apparatus, courses, _volts(plain), self.progress)
        except UnstableTrapError:
            return True
        before = worst_score(scores)
        self.figures["before_refinement"] = error_figures(before)
        return before.frequency_error < 1.5 * self.experiment.frequency_limit

    def _assessed(self, courses: Sequence[Course], parts: Sequence[Array]) -> RefusedError | None:
        assessment = assess(self.experiment, self.apparatus, courses, parts, self.progress)
        figures = assessment.figures()
        self.figures = figures | self.figures | figures
        self.warnings += assessment.warnings()
        return assessment.objection()


def _volts(compiled: Compiled) -> tuple[Array, ...]:
    return tuple(map(compiled.playlist.volts, range(len(compiled.playlist.parts))))
