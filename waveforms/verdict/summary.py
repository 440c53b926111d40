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
from waveforms.synthesis.moves import unplayed_rest
from waveforms.synthesis.quantised import QuantisedProgram
from waveforms.synthesis.trajectory import Trajectory
from waveforms.verdict.assessment import Assessment
from waveforms.verdict.design_check import DesignCheck
from waveforms.verdict.outlook import Outlook
from waveforms.verdict.tolerance_advice import needed_tolerances, remedies
from waveforms.version import __version__

_LEAST_DESIGN_ROWS = 400
_ERRORS = ("swap_error", "squeezing_quanta", "displacement_quanta", "total_error", "frequency_error")
# Scripts may count on these keys, which are null in a refusal that came before the score.
_ALWAYS_GIVEN = (*_ERRORS[:3], "frequency_error", "repulsive_segments", "peak_voltage")
_FORECAST = ("expected_quanta", "expected_quanta_90", "loss_chance", "tolerance_quanta")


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
        # A shuttle that could not be designed has no curvature to show.
        if self.design is None or not (
            self.design_check or len(self.design.planar) == len(self.design.segments)
        ):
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
        warnings += [warning for own in (self.outlook, self.assessment) if own for warning in own.warnings()]
        return content | {
            "warnings": warnings,
            "version": __version__,
            "inputs": dict(self.experiment.hashes),
        }

    def _steps(self, design: Trajectory) -> list[dict[str, Any]]:
        steps, starts, end = [], self.program.step_starts if self.program else {}, 0.0
        for segment in design.segments:
            start = starts.get(segment, end)
            end = start + segment.duration
            kind = type(self.experiment.protocol[segment.step]).__name__.lower()
            family = getattr(segment, "design", None)
            lambda_ = family.lambda_ if isinstance(family, Design) else None
            step = {"kind": kind, "duration": segment.duration, "lambda": lambda_, "angle": segment.turned}
            steps.append(step | ({"start": start} if self.program else {}))
        return steps

    def _program_entries(self, program: QuantisedProgram) -> dict[str, Any]:
        playlist, rig = program.playlist, self.experiment.rig
        tail = unplayed_rest(program.quantiser.model) if len(playlist.parts) > 1 else 0.0
        inferred = [
            {"kind": own.kind, "electrode": rig.lines[own.line].electrode, "size": own.size}
            | ({"axis": "xyz"[own.axis]} if own.kind in ("field", "stray_field") else {})
            | ({"electrode": None} if own.kind == "stray_field" else {})
            for own in program.inferred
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
        "beyond_calibration": assessment.strays,
        "softest_frequency_hz": math.sqrt(max(assessment.survey.softest, 0)) / (2 * math.pi),
        "start_positions_um": (1e6 * np.array(score.start_positions)).tolist(),
        "end_positions_um": (1e6 * np.array(score.end_positions)).tolist(),
        "ion_order": _ion_order(score),
        "start_frequencies_hz": list(score.start_frequencies),
        "end_frequencies_hz": list(score.end_frequencies),
        "displacements": [
            {
                "part": part,
                "mode": mode,
                "amplitude": abs(d),
                "phase": f"{math.degrees(cmath.phase(d)):.6f} deg",
            }
            for part, own in enumerate(assessment.scores, 1)
            for mode, d in enumerate(own.displacements, 1)
        ],
    }


def _ion_order(score: Score) -> list[int] | None:
    """The ions, numbered from 1, by where they end along their first line. None if they end across it."""
    before, after = (np.subtract(own[-1], own[0]) for own in (score.start_positions, score.end_positions))
    if abs(before @ after) < 0.1 * np.linalg.norm(before) * np.linalg.norm(after):
        return None
    return (np.argsort(score.end_positions @ before) + 1).tolist()


def forecast_entries(forecast: Forecast) -> dict[str, Any]:
    """One entry of `part_forecasts`. The most fragile part's are also keys of the summary itself."""
    return {
        "expected_quanta": forecast.quanta,
        "expected_quanta_90": forecast.quanta_90,
        "loss_chance": forecast.loss_chance,
        "expected_causes": dict(forecast.causes),
        "tolerances_at_zero": list(forecast.left_at_zero),
        "forecast_rigs": forecast.rigs,
        "doppler_quanta": forecast.doppler_quanta,
    }


def _outlook_entries(outlook: Outlook) -> dict[str, Any]:
    forecast, budget = outlook.forecast, outlook.budget
    return {
        **forecast_entries(forecast),
        "part_forecasts": list(map(forecast_entries, outlook.forecasts)),
        "splitting_field": outlook.splitting_field,
        "tolerance_quanta": budget.quanta,
        "tolerance_method": "full model",
        "tolerance_all_at_once": forecast.added_error,
        "tolerance_budget": [
            {
                "kind": own.kind,
                "electrode": own.electrode,
                "tolerance": own.size,
                "quanta": own.quanta,
                "needed": needed,
            }
            for own, needed in zip(budget.contributions, needed_tolerances(budget), strict=True)
        ],
        "tolerance_advice": remedies(outlook.experiment, forecast),
    }
