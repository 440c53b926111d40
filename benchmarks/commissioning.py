"""Chips as built, surveyed and fitted, and the wells that the fitted model then makes on them.

`python -m benchmarks.commissioning [--chips N] [--rounds N] [--count N] [--hidden KIND]`. Besides the
simulated lab's errors, a chip may have a ground `plane` above it or a charged dielectric `strip` along it.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import waveforms
from benchmarks.long_chip import move, on_long_chip, well
from benchmarks.rigs import Content
from benchmarks.row import print_table
from calibrations import Calibration, Ion
from calibrations.commissioning.built_chip import built_chip, true_readings, with_potentials
from calibrations.geometry import SurfacePotentials
from calibrations.shapes import Polygon
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.lab.measurement_tables import read_measurements
from waveforms.model.route import Route
from waveforms.model.trap_model import cells_of
from waveforms.studies.commissioning.survey_fit import SurveyFit
from waveforms.studies.commissioning.survey_plan import SurveyPlan, plan_survey

AT_LAYOUTS = (-280, -140, 0, 140, 280)
BETWEEN = (-245, -210, -105, -35, 52, 87, 175, 228)
_PLANE_HEIGHT, _IMAGES = 700e-6, 4


def experiment() -> Content:
    """Two ions are carried along the chip of 11 pairs, and separated in its middle."""
    layouts = {f"at {place}": [well([1, 2], place, 1)] for place in (-280, 0, 280)}
    layouts["parted"] = [well([1], -140, 1), well([2], 140, 1)]
    steps = move("at -280", "at 280", 100), move("at 280", "at 0", 60), move("at 0", "parted", 120)
    return on_long_chip(2, *steps, pairs=11, layouts=layouts)


class UnderPlane(SurfacePotentials):
    """With a grounded plane above, by the method of images."""

    def gradients(self, points: np.ndarray) -> np.ndarray:
        total = super().gradients(points)
        for image in range(1, _IMAGES + 1):
            up = np.array([0, 0, 2 * image * _PLANE_HEIGHT])
            total = (
                total
                + super().gradients(points + up)
                - super().gradients(up + points * [1, 1, -1]) * [1, 1, -1]
            )
        return total


def hidden_chip(drawn: Calibration, ion: Ion, seed: int, kind: str) -> Calibration:
    chip = built_chip(drawn, ion, 0, 1e-6 * np.array(AT_LAYOUTS), seed)
    shapes, volts, random = (
        dict(chip.potentials.outlines),
        dict(chip.stray_volts),
        np.random.default_rng(seed),
    )
    if kind == "strip":
        left, side = random.uniform(-400, 0), random.choice([42, -42, 112, 0])
        corners = [[left, side - 2], [left + 450, side - 2], [left + 450, side + 2], [left, side + 2]]
        shapes["strip"], volts["strip"] = [Polygon(1e-6 * np.array(corners))], random.normal(0, 0.5)
    potentials = (UnderPlane if kind == "plane" else SurfacePotentials)(
        shapes, chip.potentials.rf, chip.origin
    )
    plain = with_potentials(
        chip, chip.potentials, ion, np.ones(len(chip.electrodes)), 1, chip.stray_volts, np.zeros(3)
    )
    built = with_potentials(
        chip,
        potentials,
        ion,
        np.ones(len(chip.electrodes)),
        1,
        volts,
        chip.stray_gradient - plain.stray_gradient,
    )
    return replace(
        built,
        rf=replace(
            built.rf, curvature=potentials.taylor(chip.origin[None])[0, -1, [[3, 4, 5], [4, 6, 7], [5, 7, 8]]]
        ),
    )


def surveyed(plan: SurveyPlan, chip: Calibration, path: Path, seed: int) -> Path:
    data = true_readings(chip, plan.experiment.ion, 0, plan.volts, plan.places)
    plan.export(
        path, replace(data, values=np.random.default_rng(seed).normal(data.values, data.uncertainties))
    )
    return path


def misses(content: Content, chip: Calibration, places: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Of one ion's wells (places, 4): in µm, in % of the frequency, and in V/m along y and z.

    Then the same as the fitted model states their standard deviations.
    """
    layouts = {str(index): [well([1], place, 1)] for index, place in enumerate(places)}
    made = waveforms.make_wells(
        {key: content[key] for key in ("calibration", "rig")} | {"ion": "40Ca+", "layouts": layouts}
    )
    volts = made.experiment.rig.line_inputs(np.array(list(made.volts.values())))
    found = true_readings(chip, made.experiment.ion, 0, volts, 1e-6 * np.array(places)).values
    stated = [wells[0].get("uncertainty") for wells in made.summary["layouts"].values()]
    spreads = [
        [one["position_um"], one["frequency_hz"] / 1e4, *one["field_v_per_m"]] if one else [np.nan] * 4
        for one in stated
    ]
    return np.column_stack([1e6 * found[:, 0] - places, found[:, 1] / 1e4 - 100, found[:, 4:]]), np.array(
        spreads
    )


def worst(table: np.ndarray) -> np.ndarray:
    return np.append(np.abs(table[:, :2]).max(axis=0), np.hypot(*table[:, 2:].T).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chips", type=int, default=21)
    parser.add_argument("--first", type=int, default=300, metavar="SEED")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--hidden", choices=["none", "plane", "strip", "each"], default="each")
    options, content = parser.parse_args(), experiment()
    drawn, ion = content["calibration"], load_experiment(content).ion
    first_plan = plan_survey(load_experiment(content), options.count)
    results, pulls = [[] for _ in range(options.rounds)], [[] for _ in range(options.rounds)]

    def cells(seed: int) -> list[str]:
        kind = ("none", "plane", "strip")[seed % 3] if options.hidden == "each" else options.hidden
        chip, present, tables, row = hidden_chip(drawn, ion, seed, kind), content, [], [f"{seed}, {kind}"]
        with TemporaryDirectory() as folder:
            for number in range(options.rounds):
                plan = plan_survey(load_experiment(present), options.count) if number else first_plan
                path = surveyed(plan, chip, Path(folder, f"{number}.csv"), 2 * seed + number)
                tables.append(read_measurements(path, drawn.electrodes))
                began = time.process_time()
                found = SurveyFit.of(Route(cells_of(drawn, ion), 0), ion, tables)
                seconds, present = (
                    time.process_time() - began,
                    content | {"calibration": found.fit.calibration},
                )
                missed, stated = misses(present, chip, AT_LAYOUTS + BETWEEN)
                results[number].append([worst(part) for part in np.split(missed, [len(AT_LAYOUTS)])])
                pulls[number].append(missed / stated)
                row += [" / ".join(f"{value:.2g}" for value in part) for part in results[number][-1]]
                row.append(
                    f"{seconds:.1f} s, {found.aside.sum()} aside"
                    + f", fails: {found.failure()}" * bool(found.failure())
                )
        return row

    header = [
        f"Round {number + 1}: {name}"
        for number in range(options.rounds)
        for name in ("µm / % / V/m", "between", "fit")
    ]
    print_table(["Chip", *header], map(cells, range(options.first, options.first + options.chips)))
    for number, (found, pulled) in enumerate(zip(np.array(results), np.abs(pulls), strict=True), 1):
        good = (found <= [[0.15, 0.3, 5], [0.2, 0.4, 6]]).all(axis=(1, 2))
        print(f"Round {number}: {good.sum()} of {len(good)} chips within all bounds.")
        print("  Nine in ten, at the layouts and between:", np.quantile(found, 0.9, axis=0).round(3).tolist())
        print(f"  Within one stated σ: {np.mean(pulled < 1):.0%}; within two: {np.mean(pulled < 2):.0%}.")


if __name__ == "__main__":
    main()
