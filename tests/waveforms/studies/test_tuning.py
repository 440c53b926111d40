"""The tuner, with `check` on a hidden rig or the simulated lab as the source of its readings."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks import tuning
from benchmarks.rigs import paired_rig, rc
from benchmarks.traps import RING_ERRORS, on_chip, on_ring, transport
from waveforms.files.outputs.tuning_state import Effect, KickPlan, read_state
from waveforms.studies.tuning.belief import Belief
from waveforms.studies.tuning.probes import first_kicks

RING = on_ring(tolerances=RING_ERRORS)


@pytest.fixture(scope="module")
def lab():
    return waveforms.SimulatedLab(RING, seed=3)


@pytest.fixture(scope="module")
def saved(lab, tmp_path_factory):
    """After three rounds, with the probes of the fourth asked for."""
    folder = tmp_path_factory.mktemp("tuning")
    tuner = waveforms.Tuner(RING, folder=folder)
    for _ in range(3):
        tuner.tell(*lab.measure(tuner.ask()))
    return tuner, tuner.ask(), folder


@pytest.fixture
def resumed(saved, tmp_path):
    return waveforms.Tuner(RING, folder=shutil.copytree(saved[2], tmp_path / "copy"))


def test_twelve_readings_tune_the_ring_with_errors_beyond_those_stated():
    run = tuning.tune(on_ring(), seed=0, most=12)
    assert run.quanta[0] > 50
    assert run.after(12) < 1e-2
    assert run.forecast < 2e-2
    assert not run.warnings


@pytest.mark.parametrize(
    "experiment",
    [
        on_chip(
            transport(200, 1.4, "1.6 us"),
            ions=1,
            pairs=5,
            rate="10 MS/s",
            tolerances=RING_ERRORS,
            max_settling="0.8 us",
        ),
        on_ring(rig=paired_rig([rc(500)]), tolerances=RING_ERRORS),
    ],
    ids=["transport", "shared channels"],
)
def test_a_rehearsal_stops_by_itself_near_the_ground_state(experiment):
    first, *_, last = waveforms.SimulatedLab(experiment, 1).rehearse(waveforms.Tuner(experiment)).stages
    assert first.quanta > 1
    assert last.quanta < 1e-2
    assert last.readings <= 24
    assert last.forecast == approx(last.quanta, abs=1e-2)


def test_probes_share_the_levels_and_ends_of_the_base_and_make_the_kicks_they_state(saved):
    tuner, probes, _ = saved
    for program in (*probes, tuner.best()):
        assert program.playlist.levels == tuner.base.playlist.levels
        assert np.array_equal(program.volts[:40], tuner.base.volts[:40])
        assert np.array_equal(program.volts[-1], tuner.base.volts[-1])
        assert program.summary["total_error"] < 1e-4
    checked = waveforms.check(RING, probes[0].volts)
    kicks = [mode["kick"] for mode in probes[0].summary["tuning"]["modes"]]
    assert [entry["amplitude"] for entry in checked["displacements"]] == approx(kicks, rel=0.02, abs=0.02)


def test_a_resumed_tuning_goes_on_as_if_nothing_had_happened(saved, resumed, tmp_path):
    tuner, probes, _ = saved
    assert resumed.rounds == 3
    assert np.array_equal([entry.volts for entry in resumed.ask()], [entry.volts for entry in probes])
    resumed.best().export(tmp_path / "best", report=False)
    loaded = waveforms.load_program(tmp_path / "best" / "program.npz")
    assert np.array_equal(loaded.volts, tuner.best().volts)
    assert loaded.summary["expected_quanta"] == approx(tuner.best().summary["expected_quanta"])


def test_a_folder_is_refused_for_another_experiment_or_a_later_format(saved, tmp_path):
    folder = shutil.copytree(saved[2], tmp_path / "copy")
    with pytest.raises(waveforms.InputError, match="another `protocol`"):
        waveforms.Tuner(RING, {"duration": "4 us"}, folder=folder)
    state = json.loads((folder / "tuning.json").read_text())
    for text, message in ((json.dumps(state | {"format": 2}), "Upgrade"), (json.dumps(state)[:99], "whole")):
        (folder / "tuning.json").write_text(text)
        with pytest.raises(waveforms.InputError, match=message):
            waveforms.Tuner(RING, folder=folder)


def test_a_lost_ion_is_reported_and_set_aside(lab, resumed):
    quanta, sigma = lab.measure(resumed.ask())
    quanta[1], sigma[1] = 50, 5
    with pytest.warns(UserWarning, match="probe 2, which is set aside"):
        resumed.tell(quanta, sigma)
    assert lab.quanta(best := resumed.best()).sum() < 1e-2
    assert any("lost" in warning for warning in best.summary["warnings"])


def test_drift_is_reported_and_followed(resumed):
    drifted = waveforms.SimulatedLab(RING, seed=3, times=1.2)
    with pytest.warns(UserWarning, match="drifted"):
        resumed.tell(*drifted.measure(resumed.ask()))
    assert drifted.rehearse(resumed).stages[-1].quanta < 1e-2


def test_swapped_columns_are_reported_and_put_right(lab):
    tuner = waveforms.Tuner(RING)
    tuner.tell(*lab.measure(tuner.ask()))
    tuner.tell(*lab.measure(tuner.ask()))
    quanta, sigma = lab.measure(tuner.ask())
    with pytest.warns(UserWarning, match="columns 1 and 3 are swapped"):
        tuner.tell(quanta[:, ::-1], sigma[:, ::-1])
    assert lab.quanta(tuner.best()).sum() < 5e-2


def test_the_forecast_counts_unmeasured_modes_and_quanta_that_no_kick_removes(lab):
    tuner = waveforms.Tuner(RING | {"expected_limit": 0.1})
    while probes := tuner.ask():
        quanta, sigma = lab.measure(probes)
        tuner.tell(quanta + np.array([0.2, np.nan, np.nan]), sigma)
    with pytest.raises(waveforms.RefusedError, match="expected_limit"):
        tuner.best()
    best = tuner.best(limited=False)
    assert lab.quanta(best)[0] < 1e-2
    assert best.summary["expected_causes"]["floor"] == approx(0.2, abs=0.03)
    assert best.summary["expected_causes"]["unmeasured"] > 0.1
    assert [mode["kick"] < 0.02 for mode in best.summary["tuning"]["modes"]] == [False, True, True]


@pytest.mark.parametrize(
    ("quanta", "sigma", "message"),
    [
        (np.ones((3, 2)), np.ones((3, 2)), "each of the 3 modes"),
        (np.ones((3, 3)), np.full((3, 3), -1), "Probe 1, mode 1: sigma is -1"),
        (np.full((3, 3), np.inf), 1, "not a number of quanta"),
        ("none", 1, "arrays of numbers"),
    ],
)
def test_bad_readings_lose_nothing(saved, quanta, sigma, message):
    tuner, probes, _ = saved
    with pytest.raises(waveforms.InputError, match=message):
        tuner.tell(quanta, sigma)
    assert (tuner.rounds, tuner.ask()) == (3, probes)


def test_modes_that_a_rig_mixes_are_found_from_their_sum():
    plan = KickPlan(1, 0, False, [9, 9], [1, 1], [0, 0], [0, 0], [[0.02] * 2] * 2)
    kicks, left = first_kicks(plan, np.ones((1, 2))), np.array([1 + 0.5j, -0.7j])
    quanta = np.abs((left + kicks) @ np.array([[0.6, 0.8j], [0.8j, 0.6]])) ** 2
    nothing = Effect(0 * left, np.zeros((2, 0), complex), np.zeros(2))
    belief = Belief(
        plan, [replace(nothing, kick=entry) for entry in kicks], np.array([quanta, 0.01 * quanta])
    )
    assert belief.displacements(nothing).mean(axis=0) == approx(left, abs=0.05)


def test_a_stored_tuning_of_format_1_opens():
    stored = Path(__file__).parents[1] / "files" / "stored"
    tuner = waveforms.Tuner(stored / "format-1" / "experiment.yaml", folder=stored / "tuning-1")
    assert tuner.rounds == 1
    state = read_state(stored / "tuning-1")
    assert state.rounds[0].quanta[0] == approx([247331.13, 168.117353, 46.1306754])
    assert np.isnan(state.trusted[:, 2]).all()
