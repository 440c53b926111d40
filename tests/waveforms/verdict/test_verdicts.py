"""What is refused or warned of, and whether the remedy on offer works."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks.rigs import rc, rig
from benchmarks.traps import on_chip, on_ring, transport

FIELD = Path(__file__).parents[2] / "field_inputs" / "experiments"
EXACT = {"gain": 0, "cutoff": 0}
TURN = on_ring()["protocol"][0]


def refusal(experiment, changes=None):
    with pytest.raises(waveforms.RefusedError) as caught:
        waveforms.build(experiment, changes)
    return caught.value


@pytest.mark.parametrize(
    ("asked", "real", "words"), [(120, -60, "turns by -60°"), (180, 0, "stays as it is")]
)
def test_one_ion_is_told_what_a_large_angle_really_does(asked, real, words):
    summary = waveforms.build(on_ring(TURN | {"angle": f"{asked} deg"}, tolerances=EXACT)).summary
    (warning,) = summary["warnings"]
    assert f"asks for {asked}°, and the trap {words}" in warning
    assert np.degrees(summary["angle"]) == approx(real, abs=0.1)


def test_the_expected_limit_gates_on_the_forecast():
    program = waveforms.build(on_ring())
    quanta = program.summary["expected_quanta"]
    assert program.rebuild(expected_limit=1.01 * quanta).summary["status"] == "ok"
    error = refusal(on_ring(expected_limit=0.99 * quanta))
    assert (error.reason, error.details["expected_quanta"]) == ("expected_quanta", approx(quanta))
    assert "`robust" in str(error)
    assert waveforms.check(on_ring(expected_limit=quanta / 2), program.volts)["reason"] == "expected_quanta"


def test_an_ion_that_a_stray_field_holds_far_from_the_null_is_refused():
    error = refusal(FIELD / "stray-field" / "experiment.yaml")
    assert error.reason == "beyond_calibration"
    assert "stray field" in str(error)


def test_a_range_that_nearly_binds_never_buys_a_far_swing():
    path = FIELD / "near-the-limit" / "experiment.yaml"
    try:
        program = waveforms.build(path)
    except waveforms.RefusedError as error:
        wider = 10 * (1 + error.details["working_widening"])
        program = waveforms.build(path, {"rig.instruments.dac.range": f"{wider} V"})
    assert program.summary["excursion"] < program.experiment.calibration.valid_radius


def test_an_ion_that_is_lost_within_the_tolerances_is_a_warning_and_fails_any_limit(trapwave, tmp_path):
    path = FIELD / "lost-in-tolerance" / "experiment.yaml"
    result = trapwave("run", path, "--no-report", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert 0 < summary["loss_chance"] < 1
    assert any("loses the ion" in entry and "RF amplitude" in entry for entry in summary["warnings"])
    assert re.search(r"Forecast\s+\S+% of rigs lose the ion", result.stdout)
    assert refusal(path, {"expected_limit": 1e20}).reason == "expected_quanta"


def test_a_control_file_of_wedges_alone_runs_and_says_how(trapwave, tmp_path):
    result = trapwave("run", FIELD / "wedges-only" / "experiment.yaml", "--no-report", "--out", tmp_path)
    assert (result.exit_code, "trace fixed" in result.stdout) == (0, True)
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert summary["end_frequencies_hz"][:2] == approx([824.72e3, 872.85e3], rel=1e-3)


@pytest.mark.parametrize(
    "experiment",
    [
        lambda: on_ring(rig=rig([[rc(500)]] * 9, gains=[1] * 8 + [0.1], volts=1)),
        lambda: on_chip(transport(70, 1.5, "3 us"), ions=1, rig=rig([[rc(800)]] * 24, volts=0.5)),
    ],
    ids=["turn", "transport"],
)
def test_the_range_that_is_advised_builds(experiment):
    error = refusal(experiment(), {"tolerances": EXACT})
    volts = re.search(r"A range of \S+ V to (\S+) V would do", str(error))[1]
    program = waveforms.build(experiment(), {"tolerances": EXACT, "rig.instruments.dac.range": f"{volts} V"})
    assert float(volts) / 2 < np.abs(program.volts).max() <= float(volts)


def test_a_swap_that_is_too_fast_is_refused_with_a_duration_that_builds():
    swap = on_ring(TURN | {"angle": "180 deg", "duration": "0.4 us"}, ions=("40Ca+",) * 2, tolerances=EXACT)
    duration = re.findall(r"(?:duration of|that confines is) ([\d.]+ µs)", str(refusal(swap)))[-1]
    assert waveforms.build(swap, {"duration": duration}).summary["total_error"] < 1e-4
