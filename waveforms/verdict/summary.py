"""All that is known of a waveform as one value, and the one place where that becomes JSON."""

from __future__ import annotations

import cmath
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hardware import drivers
from waveforms.arrays import Array
from waveforms.design import Design
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment
from waveforms.files.outputs.record import Record
from waveforms.model.forecast import Forecast
from waveforms.model.repetition import PLAYS_ONCE
from waveforms.model.scoring import Score
from waveforms.synthesis.planning.sampling import unplayed_rest
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.quantised import QuantisedProgram
from waveforms.verdict.assessment import Assessment
from waveforms.verdict.design_check import DesignCheck
from waveforms.verdict.outlook import Outlook
from waveforms.verdict.tolerance_advice import needed_tolerances
from waveforms.version import __version__

_LEAST_DESIGN_ROWS = 400
_ERRORS = ("swap_error", "squeezing_quanta", "displacement_quanta", "total_error", "frequency_error")
# Scripts may count on these keys, which are null in a refusal that came before the score.
_ALWAYS_GIVEN = (*_ERRORS[:3], "frequency_error", "repulsive_segments", "peak_voltage")
_FORECAST = (
    "expected_quanta",
    "expected_quanta_median",
    "expected_quanta_90",
    "loss_chance",
    "tolerance_quanta",
)


@dataclass(frozen=True, eq=False)
class Summary:
    """What each stage has found, or None if it was not reached. `played` has each part's channel voltages."""

    experiment: Experiment
    design: Trajectory | None = None
    design_check: DesignCheck | None = None
    unrefined: Score | None = None
    program: QuantisedProgram | None = None
    played: tuple[Array, ...] = ()
    assessment: Assessment | None = None
    outlook: Outlook | None = None
    refusal: RefusedError | None = None

    def record(self) -> Record:
        # A move that could not be designed has no curvature to show.
        if self.design is None or not (self.design_check or all(move.turn for move in self.design.moves)):
            return Record(self.experiment, self.as_json())
        rows = max(_LEAST_DESIGN_ROWS, round(self.design.duration * self.experiment.rig.sample_rate))
        time = np.linspace(0, self.design.duration, rows + 1)
        return Record(self.experiment, self.as_json(), time, self.design.curvature(time), self.played)

    def as_json(self) -> dict[str, Any]:
        """The content of summary.json."""
        content: dict[str, Any] = {"status": "refused" if self.refusal else "ok"}
        warnings = list(self.experiment.warnings)
        if self.refusal:
            content |= {"reason": self.refusal.reason, "message": str(self.refusal), **self.refusal.details}
            content |= dict.fromkeys(_ALWAYS_GIVEN)
        content |= _outlook_entries(self.outlook) if self.outlook else dict.fromkeys(_FORECAST)
        if self.assessment:
            content |= _assessment_entries(self.assessment)
        if self.design:
            content |= {"duration": self.design.duration, "steps": self._steps(self.design)}
            missed = self.assessment.score.end_angle if self.assessment else 0.0
            content["angle"] = sum(step["angle"] for step in content["steps"]) + missed
        if self.design_check:
            designed = [asdict(repulsive) for _, repulsive in self.design_check.repulsive]
            content |= {"designed_repulsive_segments": designed, "fixed_trace": self.design_check.fixed_trace}
            content |= {} if self.assessment else {"repulsive_segments": designed}
            warnings += self.design_check.warnings
        if self.unrefined:
            content["before_refinement"] = {name: getattr(self.unrefined, name) for name in _ERRORS}
        if self.program:
            content |= self._program_entries(self.program)
            playlist = self.program.playlist
            if not playlist.repeats and np.array_equal(playlist.parts[0][0], playlist.parts[-1][-1]):
                warnings.append(PLAYS_ONCE)
        warnings += [
            warning for stage in (self.outlook, self.assessment) if stage for warning in stage.warnings()
        ]
        return content | {
            "warnings": warnings,
            "version": __version__,
            "inputs": dict(self.experiment.hashes),
        }

    def _steps(self, design: Trajectory) -> list[dict[str, Any]]:
        steps, starts, end = [], self.program.step_starts if self.program else {}, 0.0
        for move in design.moves:
            start = starts.get(move, end)
            end = start + move.duration
            kind = type(self.experiment.protocol[move.step]).__name__.lower()
            family = move.turn and move.turn.design
            lambda_ = family.lambda_ if isinstance(family, Design) else None
            step = {"kind": kind, "duration": move.duration, "lambda": lambda_, "angle": move.turned}
            steps.append(step | ({"start": start} if self.program else {}))
        return steps

    def _program_entries(self, program: QuantisedProgram) -> dict[str, Any]:
        playlist, rig = program.playlist, self.experiment.rig
        tail = unplayed_rest(program.quantiser.model) if len(playlist.parts) > 1 else 0.0
        inferred = [
            {"kind": deviation.kind, "electrode": rig.lines[deviation.line].electrode, "size": deviation.size}
            | ({"axis": "xyz"[deviation.axis]} if deviation.kind in ("field", "stray_field") else {})
            | ({"electrode": None} if deviation.kind == "stray_field" else {})
            for deviation in program.inferred
        ]
        return {
            "settling_time": program.settling,
            "sample_rate": rig.sample_rate,
            "parts": [
                {"samples": len(codes), "dead_time": max(dead, tail)}
                for codes, dead in zip(playlist.parts, drivers.dead_times(rig, playlist), strict=True)
            ],
            "repeats": playlist.repeats,
            "robust": self.experiment.extra_time is not None,
            "reshaped": any(move.reshaped for move in program.moves),
            "attempts": _attempt_entries(program),
        } | ({"inferred_errors": inferred} if inferred else {})


def _assessment_entries(assessment: Assessment) -> dict[str, Any]:
    score = assessment.score
    return {
        **{name: getattr(score, name) for name in _ERRORS},
        "axis_error": score.axis_error,
        "position_error": score.position_error,
        "repulsive_segments": [asdict(segment) for segment in assessment.survey.repulsive],
        "peak_voltage": assessment.peak_voltage,
        "peak_electrode_voltage": assessment.peak_electrode_voltage,
        "voltage_headroom": assessment.headroom,
        "excursion": assessment.survey.excursion,
        "micromotion": assessment.survey.micromotion,
        "axial_loss": assessment.axial_loss,
        "beyond_calibration": assessment.strays,
        "softest_frequency_hz": math.sqrt(max(assessment.survey.softest, 0)) / (2 * math.pi),
        "start_positions_um": (1e6 * np.array(score.start_positions)).tolist(),
        "end_positions_um": (1e6 * np.array(score.end_positions)).tolist(),
        "ion_order": _ion_order(score, assessment),
        "wells": assessment.wells,
        "start_frequencies_hz": list(score.start_frequencies),
        "end_frequencies_hz": list(score.end_frequencies),
        "displacements": [
            {
                "part": part,
                "mode": mode,
                "amplitude": abs(d),
                "phase": f"{math.degrees(cmath.phase(d)):.6f} deg",
            }
            for part, part_score in enumerate(assessment.scores, 1)
            for mode, d in enumerate(part_score.displacements, 1)
        ],
    }


def _attempt_entries(program: QuantisedProgram) -> list[dict[str, Any]]:
    entries = []
    for move, coded in zip(program.quantiser.moves, program.moves, strict=True):
        last_kept = max((index for index, outcome in enumerate(coded.attempts) if outcome.kept), default=0)
        for index, outcome in enumerate(coded.attempts):
            entry = {
                "step": move.trajectory.moves[0].step + 1,
                "way": outcome.way,
                "allowance": outcome.allowance,
                "reason": outcome.reason,
                "error": outcome.error if math.isfinite(outcome.error) else None,
                "kept": index == last_kept,
            }
            if choices := outcome.choices:
                entry["choices"] = asdict(choices.style) | {
                    "smoothing": choices.smoothing,
                    "sharpness": choices.sharpness,
                }
            if search := outcome.search:
                entry["search"] = {
                    "quanta_before": search.before,
                    "quanta_after": search.after,
                    "steps": search.steps,
                }
            entries.append(entry)
    return entries


def _ion_order(score: Score, assessment: Assessment) -> list[int] | None:
    """The ions, numbered from 1, by where they end along the trap or their first line. None if across it."""
    if assessment.transfers[0].motion.model.in_junctions:
        axis, wells = assessment.experiment.axis, assessment.targets[-1].end.wells
        return [ion + 1 for well in wells for ion in well.lineup(axis)]
    if len(score.end_positions) > 2 and assessment.targets[-1].travel is not None:
        return (np.argsort(np.array(score.end_positions)[:, assessment.experiment.axis]) + 1).tolist()
    before, after = (
        np.subtract(positions[-1], positions[0]) for positions in (score.start_positions, score.end_positions)
    )
    if assessment.targets[0].travel is not None and before[assessment.experiment.axis] < 0:
        before = -before
    if abs(before @ after) < 0.1 * np.linalg.norm(before) * np.linalg.norm(after):
        return None
    return (np.argsort(score.end_positions @ before) + 1).tolist()


def forecast_entries(forecast: Forecast) -> dict[str, Any]:
    """One entry of `part_forecasts`. The most fragile part's are also keys of the summary itself."""
    return {
        "expected_quanta": forecast.quanta,
        "expected_quanta_median": forecast.median,
        "expected_quanta_90": forecast.quanta_90,
        "loss_chance": forecast.loss_chance,
        "loss_causes": list(forecast.loss_causes),
        "lost_ions": [{"ion": ion + 1, "chance": chance} for ion, chance in forecast.lost_ions.items()],
        "expected_causes": dict(forecast.causes),
        "tolerances_at_zero": list(forecast.left_at_zero),
        "forecast_rigs": forecast.rigs,
        "doppler_quanta": forecast.doppler_quanta,
    }


def _outlook_entries(outlook: Outlook) -> dict[str, Any]:
    forecast, budget, window = outlook.forecast, outlook.budget, outlook.window
    return {
        **forecast_entries(forecast),
        "part_forecasts": list(map(forecast_entries, outlook.forecasts)),
        "expected_displacements": list(forecast.displaced),
        "splitting_field": min(map(abs, window.kept)) if window and outlook.parts else None,
        "splitting_window": list(window.kept) if window and outlook.parts else None,
        "quiet_field_window": list(window.quiet) if window else None,
        "tolerance_quanta": budget.quanta,
        "tolerance_method": "secular model" if budget.averaged else "full model",
        "tolerance_all_at_once": forecast.added_error,
        "tolerance_budget": [
            {
                "kind": entry.kind,
                "electrode": entry.electrode,
                "tolerance": entry.size,
                "quanta": entry.quanta,
                "needed": needed,
            }
            for entry, needed in zip(budget.contributions, needed_tolerances(budget), strict=True)
        ],
        "tolerance_advice": outlook.advice[outlook.fragile],
    }
