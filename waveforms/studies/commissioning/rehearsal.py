"""The whole loop on a simulated chip as built: plan, measure, fit, build, scan a split's bias, and tune."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from calibrations.commissioning.built_chip import true_readings
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.calibration_file import load_calibration, save_calibration
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.inputs.wiring import all_electrodes
from waveforms.files.lab.measurement_tables import read_measurements
from waveforms.files.text.writing import require_writable
from waveforms.model.route import Route
from waveforms.model.trap_model import cells_of
from waveforms.program import Program
from waveforms.studies.commissioning.fitting import draw_misses
from waveforms.studies.commissioning.survey_fit import SurveyFit
from waveforms.studies.commissioning.survey_plan import plan_survey
from waveforms.studies.static_wells import make_wells
from waveforms.studies.tuning.simulated_lab import SimulatedLab
from waveforms.studies.tuning.tuner import Tuner
from waveforms.synthesis.planning.protocol import model_of, untimed_parts
from waveforms.verdict.tolerance_advice import quanta_text

Stage = dict[str, Any]
"""Its `stage`, the `measurements` so far, a `message`, and its figures. Each trap and each probe is one."""

# A scan starts with `_BIASES` values, spaced by the share `_BIAS_STEP` of the splitting window. It is
# extended outwards up to `_MOST_BIASES`.
_BIASES, _BIAS_STEP, _MOST_BIASES = 5, 0.2, 21


def rehearsal(source: Any, out: Path, count: int, rounds: int, seed: int) -> Iterator[Stage]:
    """Writes the surveys, the fitted calibration and the last waveform to the folder `out`."""
    drawn = experiment = load_experiment(source)
    if out.is_dir() and any(out.iterdir()):
        raise InputError(
            f"{out}: a rehearsal must not mix with real readings. Choose an empty folder (--out)."
        )
    require_writable(out)
    lab, whole, tables = (
        SimulatedLab(drawn, seed, as_built=True),
        load_calibration(drawn.document["calibration"]),
        [],
    )
    yield _wells_stage("drawn", 0, lab, drawn)
    for number in range(1, rounds + 1):
        plan = plan_survey(experiment, count)
        plan.export(path := out / f"survey-{number}.csv", lab.survey(plan.electrodes[1], plan.places))
        tables.append(read_measurements(path, whole.electrodes))
        found = SurveyFit.of(Route(cells_of(whole, drawn.ion), drawn.axis), drawn.ion, tables, camera="known")
        if failure := found.failure():
            raise RefusedError(f"{path}: the fit does not explain the data, since {failure}.", "unexplained")
        save_calibration(found.fit.calibration, out / "trap.yaml")
        draw_misses(found, out / "trap-fit.png", "png")
        experiment = load_experiment(drawn, {"calibration": found.fit.calibration})
        yield _wells_stage(f"fit {number}", number * count, lab, experiment)
    measured, tuner = rounds * count, Tuner(experiment)
    yield _quanta_stage("built", measured, lab, tuner.base)
    if tuner.base.summary.get("splitting_window"):
        bias, tried = _best_bias(lab, tuner.base)
        protocol = [
            step | ({"bias": f"{bias!r} V/m"} if splits else {})
            for step, splits in _splitting_steps(tuner.base)
        ]
        measured, tuner = measured + tried, Tuner(experiment, {"protocol": protocol})
        yield _quanta_stage(f"bias {bias:.2g} V/m", measured, lab, tuner.base) | {"bias": bias}
    measured += lab.rehearse(tuner).stages[-1].readings
    (best := tuner.best(limited=False)).export(out / "tuned", report=False)
    yield _quanta_stage("tuned", measured, lab, best)


def _wells_stage(name: str, measurements: int, lab: SimulatedLab, experiment: Experiment) -> Stage:
    """The worst misses on the hidden chip, of the wells that the experiment's calibration makes."""
    made, axis = make_wells(experiment.document), experiment.axis
    wells = [
        (made.volts[layout], well) for layout, entries in made.summary["layouts"].items() for well in entries
    ]
    volts = all_electrodes(experiment, experiment.rig.line_inputs(np.array([levels for levels, _ in wells])))[
        1
    ]
    near = 1e-6 * np.array([well["position_um"][axis] for _, well in wells])
    meant, found = (
        true_readings(chip, experiment.ion, axis, volts, near).values
        for chip in (load_calibration(experiment.document["calibration"]), lab.chip)
    )
    stage = {"stage": name, "measurements": measurements}
    if np.isnan(misses := np.abs(found - meant)).any():
        return stage | {"message": f"{name}: a well holds no ion."}
    place, share, field = (
        1e6 * misses[:, 0].max(),
        (misses / meant)[:, 1].max(),
        np.hypot(*misses[:, 4:].T).max(),
    )
    message = f"{name}: the wells are off by up to {place:.2g} µm, {100 * share:.2g}% and {field:.3g} V/m."
    return stage | {
        "position_um": place,
        "frequency_error": share,
        "field_v_per_m": field,
        "message": message,
    }


def _quanta_stage(name: str, measurements: int, lab: SimulatedLab, program: Program) -> Stage:
    quanta, forecast = float(lab.quanta(program).sum()), program.summary["expected_quanta_median"]
    outcome = "an ion is lost" if math.isnan(quanta) else f"{quanta_text(quanta)} quanta"
    message = f"{name}: {outcome} on the hidden chip."
    return {
        "stage": name,
        "measurements": measurements,
        "quanta": None if math.isnan(quanta) else quanta,
        "forecast": forecast,
        "message": message,
    }


def _splitting_steps(program: Program) -> Iterator[tuple[dict[str, Any], bool]]:
    moves = [
        move
        for part in untimed_parts(program.experiment, model_of(program.experiment))
        for move in part.moves
    ]
    for index, step in enumerate(program.experiment.document["protocol"]):
        yield step, step["kind"] != "return" and any(move.splits for move in moves if move.step == index)


def _best_bias(lab: SimulatedLab, program: Program) -> tuple[float, int]:
    """The quietest of a scan that widens until it lies inside it, and how many were read."""
    step, read = _BIAS_STEP * float(np.ptp(program.summary["splitting_window"])) / 2, dict[int, float]()
    waiting = list(range(-(_BIASES // 2), _BIASES // 2 + 1))
    while waiting and len(read) < _MOST_BIASES:
        probes = [program.shimmed(bias=f"{index * step!r} V/m") for index in waiting]
        read |= dict(
            zip(
                waiting, np.nan_to_num(lab.measure(probes)[0].sum(axis=1), nan=math.inf).tolist(), strict=True
            )
        )
        best = min(read, key=lambda index: (read[index], abs(index)))
        sides = (best - 1, best + 1) if read[best] < math.inf else (min(read) - 2, max(read) + 2)
        waiting = [index for index in sides if index not in read]
    return best * step, len(read)
