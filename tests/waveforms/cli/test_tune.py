"""`trapwave tune`, through its folder and its table of readings."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import waveforms
from benchmarks.traps import RING_ERRORS, on_ring
from tests.killed_tune import fill_in
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.inputs.readings import read_readings

HEADER = "round,probe,mode,quanta,sigma\n"


@pytest.fixture
def experiment(tmp_path):
    path = tmp_path / "ring.yaml"
    path.write_text(yaml.safe_dump(dict(load_experiment(on_ring(tolerances=RING_ERRORS)).document)))
    return path


def test_rounds_through_a_folder(trapwave, experiment, tmp_path):
    lab, command = (
        waveforms.SimulatedLab(experiment, 2),
        ("tune", experiment, "--out", tmp_path / "t", "--json"),
    )
    assert trapwave(*command, "--readings", "none.csv").exit_code == 2
    result = json.loads(trapwave(*command, "--join").stdout)
    assert len(waveforms.load_program(Path(result["joined"], "program.npz")).parts) == 6
    assert "no readings of round 1" in trapwave(*command, "--readings", result["readings"]).stderr
    while not result["finished"]:
        table = fill_in(result, lab, result["readings"])
        result = json.loads(trapwave(*command, "--readings", table, "--no-report").stdout)
    assert lab.quanta(waveforms.load_program(Path(result["best"], "program.npz"))).sum() < 1e-2
    assert "finished" in trapwave(*command, "--readings", table).stderr
    assert "must not mix" in trapwave(*command, "--simulate").stderr


def test_a_rehearsal_plots_the_quanta_falling(trapwave, experiment, tmp_path):
    result = json.loads(trapwave("tune", experiment, "--simulate", "--out", tmp_path, "--json").stdout)
    assert result["stages"][-1]["quanta"] < 1e-2 < 1 < result["stages"][0]["quanta"]
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")


def test_a_table_may_keep_earlier_rounds_and_leave_modes_out(tmp_path):
    (path := tmp_path / "r.csv").write_text(HEADER + "1,1,1,9,1\n2,2,1,0.5,0.1\n2,1,2,NaN,NaN\n2,1,1,,\n")
    quanta, sigma = read_readings(path, 2, 2, 2)
    assert np.array_equal(quanta, [[np.nan, np.nan], [0.5, np.nan]], equal_nan=True)
    assert sigma[1, 0] == 0.1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0,1,2,1\n", "line 2, column `probe`.*from 1 to 3"),
        ("1,1,1,2,1\n1,1,1,3,1\n", "line 3.*row already"),
        ("1,1,1,2,1\n1,1,2,2,\n", "line 3.*sigma is missing"),
        ("2,1,1,2,1\n", "no such round"),
    ],
)
def test_a_bad_table_names_its_line(tmp_path, rows, message):
    (path := tmp_path / "r.csv").write_text(HEADER + rows)
    with pytest.raises(waveforms.InputError, match=message):
        read_readings(path, 1, 3, 3)


def test_a_frequency_may_be_rounded_left_out_or_in_capitals(tmp_path):
    rows = "ROUND,PROBE,MODE,FREQUENCY [MHZ],QUANTA,SIGMA\n1,1,1,0.31,2,1\n1,1,2,n/a,3,1\n"
    (path := tmp_path / "r.csv").write_text(rows)
    assert read_readings(path, 1, 1, 2, [314e3, 1.6e6])[0].tolist() == [[2, 3]]
