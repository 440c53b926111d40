"""Plan, measure and fit, on chips with errors that the fit does not have among its unknowns."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import waveforms
from benchmarks.commissioning import hidden_chip, misses, surveyed, worst
from benchmarks.long_chip import move, on_long_chip, well
from calibrations.commissioning.built_chip import true_readings, with_potentials
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.lab.measurement_tables import read_measurements, write_survey
from waveforms.studies.commissioning.fitting import fit_files
from waveforms.studies.commissioning.survey_plan import plan_survey

STORED = Path(__file__).parents[1] / "files" / "stored" / "format-3"
PLACES = (-70, 70)
CONTENT = on_long_chip(1, move([well([1], -70, 1)], [well([1], 70, 1)], 30), pairs=7)


def fit(calibration, *tables, **options):
    options = {"ion": "40Ca+", "vary": None, "plane": "x,y", "scale_prior": "10%", "camera": "auto"} | options
    return fit_files(calibration, tables, **options)[0]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, ion, drawn = tmp_path_factory.mktemp("chip"), load_experiment(CONTENT).ion, CONTENT["calibration"]
    waveforms.save_calibration(drawn, folder / "drawn.yaml")
    chip = hidden_chip(drawn, ion, 101, "strip")
    plan = plan_survey(load_experiment(CONTENT), 20)
    table = read_measurements(surveyed(plan, chip, folder / "survey.csv", 0), drawn.electrodes, (0, 1))
    found = fit(folder / "drawn.yaml", folder / "survey.csv")
    waveforms.save_calibration(found.calibration, folder / "fitted.yaml")

    def written(name, data, rows=slice(None)):
        part = replace(
            data, volts=data.volts[rows], values=data.values[rows], uncertainties=data.uncertainties[rows]
        )
        write_survey(folder / name, drawn.electrodes, table.near[rows], part)
        return folder / name

    return SimpleNamespace(folder=folder, ion=ion, chip=chip, table=table, found=found, written=written)


def errors(calibration, chip, places=PLACES):
    return worst(misses(CONTENT | {"calibration": calibration}, chip, places)[0])


def test_one_round_brings_the_wells_to_their_places(lab):
    assert np.isfinite(lab.table.data.values).all(), "a planned trap held no ion"
    assert not lab.found.warnings
    assert (errors(CONTENT["calibration"], lab.chip) > [0.5, 1, 30]).all()
    found, stated = misses(CONTENT | {"calibration": lab.folder / "fitted.yaml"}, lab.chip, PLACES)
    assert (worst(found) < [0.15, 0.3, 5]).all()
    assert (np.abs(found) < 3 * stated).all()


def test_the_forecast_counts_what_the_fit_has_left_unknown(lab):
    summary = waveforms.build(CONTENT | {"calibration": lab.folder / "fitted.yaml"}).summary
    assert summary["expected_causes"]["chip"] > 0
    assert "gain" not in summary["expected_causes"]


def test_the_models_own_readings_change_nothing(lab):
    drawn = CONTENT["calibration"]
    exact = true_readings(drawn, lab.ion, 0, lab.table.data.volts, lab.table.near)
    found = fit(lab.folder / "drawn.yaml", lab.written("exact.csv", exact, [0, -1]))
    assert (errors(found.calibration, drawn, (-140, 0, 140)) < [0.002, 0.005, 0.05]).all()


def test_a_fit_in_one_zone_keeps_the_ion_on_the_null_in_another(lab):
    drawn = CONTENT["calibration"]
    weak = with_potentials(
        drawn, drawn.potentials, lab.ion, np.full(16, 0.88), 0.936, {"e1": 0.0}, np.zeros(3)
    )
    layouts = {f"{megahertz} MHz": [well([1], -140, megahertz)] for megahertz in (0.8, 1.0, 1.2)}
    wells = waveforms.make_wells(on_long_chip(1, pairs=7, layouts=layouts))
    volts, near = np.array(list(wells.volts.values())), np.full(3, -140e-6)
    exact = true_readings(weak, lab.ion, 0, volts, near)
    frequencies = replace(exact, values=np.where([0, 1, 1, 1, 0, 0], exact.values, np.nan))
    write_survey(lab.folder / "weak.csv", drawn.electrodes, near, frequencies)
    found = fit(lab.folder / "drawn.yaml", lab.folder / "weak.csv")
    # The radial modes are at 4 MHz, where 26 V/m move the ion by 0.1 µm.
    assert (errors(found.calibration, weak, (140,)) < [0.1, 1, 26]).all()


def test_wrong_readings_are_named_and_set_aside(lab):
    values = lab.table.data.values.copy()
    values[3, [2, 3]] = values[3, [3, 2]]
    values[8, 1] /= 1000
    values[14] = values[2]
    found = fit(lab.folder / "drawn.yaml", lab.written("wrong.csv", replace(lab.table.data, values=values)))
    for line, cause in ((5, "swapped"), (10, "unit"), (16, "")):
        assert any(f"line {line}" in warning and cause in warning for warning in found.warnings), (
            found.warnings
        )
    assert (errors(found.calibration, lab.chip) < [0.3, 0.6, 10]).all()


def test_a_cameras_origin_and_scale_are_found(lab):
    values = lab.table.data.values.copy()
    values[:, 0] = 412e-6 - 1.08 * values[:, 0]
    found = fit(lab.folder / "drawn.yaml", lab.written("camera.csv", replace(lab.table.data, values=values)))
    assert any("camera" in remark for remark in found.remarks)
    assert (errors(found.calibration, lab.chip) < [1, 0.6, 10]).all()


def test_readings_of_other_voltages_fail_and_write_nothing(lab, trapwave, tmp_path):
    values = np.random.default_rng(0).permutation(lab.table.data.values)
    table = lab.written("shuffled.csv", replace(lab.table.data, values=values))
    arguments = "--ion", "40Ca+", "--out", tmp_path / "new.yaml", "--json"
    result = trapwave("calibration", "fit", lab.folder / "drawn.yaml", table, *arguments)
    assert result.exit_code
    assert "does not explain" in json.loads(result.stdout)["message"]
    assert not list(tmp_path.iterdir())


def test_a_new_days_few_readings_move_the_stray_field_alone(lab):
    today = replace(lab.chip, stray_gradient=lab.chip.stray_gradient + np.array([25, -30, 20]))
    data = true_readings(today, lab.ion, 0, lab.table.data.volts, lab.table.near)
    found = fit(lab.folder / "fitted.yaml", lab.written("today.csv", data, [2, 10, 17]))
    assert np.allclose(found.calibration.curvature, lab.found.calibration.curvature, atol=1e-2)
    assert errors(lab.found.calibration, today)[2] > 30
    assert (errors(found.calibration, today) < [0.2, 0.4, 6]).all()


def test_a_table_is_not_counted_twice(lab):
    with pytest.raises(waveforms.InputError, match="nothing new"):
        fit(lab.folder / "fitted.yaml", lab.folder / "survey.csv")


def test_the_stored_fit_of_format_3_still_makes_its_well_and_knows_its_uncertainty():
    stored = json.loads((STORED / "well.json").read_text(encoding="utf-8"))
    layouts = {"a": [well([1], 70, 1)]}
    made = waveforms.make_wells(
        on_long_chip(1, pairs=7, layouts=layouts) | {"calibration": STORED / "trap.yaml"}
    )
    assert made.summary["layouts"]["a"][0]["uncertainty"]["position_um"] == pytest.approx(
        stored["sigma_um"], rel=0.05
    )
    volts, near = np.array([stored["volts"]]), np.array([70e-6])
    read = true_readings(made.experiment.calibration, made.experiment.ion, 0, volts, near).values[0]
    assert read[:2] == pytest.approx([70e-6, 1e6], rel=1e-3)
