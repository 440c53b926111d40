"""Files that users have kept must open for ever. Never edit or regenerate those under stored/."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import waveforms
from waveforms.experiment import Hold, Return, Rotation, Tolerances, Wait
from waveforms.files.inputs.experiment_file import load_experiment

STORED = Path(__file__).parent / "stored" / "format-1"
PROGRAM = STORED / "program.npz"


@pytest.mark.parametrize("name", ["experiment.yaml", "program.npz"])
def test_the_inputs_of_format_1(name):
    saved = name == PROGRAM.name
    experiment = waveforms.load_program(PROGRAM).experiment if saved else load_experiment(STORED / name)
    turn = Rotation(approx(2.65e-6), approx(math.pi / 3), approx((3e5, 1.5e6)))
    assert experiment.protocol == (turn, Hold(approx(1e-6)), Wait(), Return(approx(3e-6)))
    assert (experiment.repulsive, experiment.refine, experiment.plane) == ("warn", True, (0, 1))
    limits = experiment.error_limit, experiment.frequency_limit, experiment.max_settling
    assert limits == approx((2e-4, 4e-3, 2e-6))
    assert experiment.tolerances == Tolerances(*map(approx, (2e-3, 2e-2, 1e-3, 1e-9, 1e-3, 5e-3)))
    assert experiment.ion.mass / 1.66053907e-27 == approx(39.96204)

    trap = experiment.calibration
    assert trap.electrodes == tuple(f"e{k}" for k in range(1, 10))
    assert trap.gradient[0] == approx([272.834994934, 0, 376.897118165])
    assert trap.curvature[0, 0] == approx([3.21268303347e6, 0, 2.49633844034e6])
    assert (trap.rf.frequency, trap.valid_radius) == approx((40e6, 3e-6))

    rig = experiment.rig
    wedge, centre = rig.lines[4], rig.lines[8]
    assert [unit.model for unit in rig.instruments] == ["tektronix-awg5204", "generic"]
    assert (rig.sample_rate, rig.instruments[0].load, rig.instruments[0].clock) == (25e6, 50, "external")
    assert (str(wedge.channel), wedge.gain, wedge.limits, wedge.slew) == ("awg.1", 4, (-10, 9), approx(2e8))
    assert (str(centre.channel), centre.gain, centre.offset) == ("dac.2", -0.1, approx(0.02))
    assert [rig.delay(wedge), rig.delay(centre)] == approx([10e-9, 5e-9])
    assert wedge.filter.poles == approx([-2e6 * math.pi])
    assert np.abs(centre.filter.poles) == approx([4e6 * math.pi] * 2)


def test_a_program_of_format_1_is_whole_and_still_right():
    program = waveforms.load_program(PROGRAM)
    assert ([len(part) for part in program.parts], program.playlist.repeats) == ([115, 124], True)
    sums = np.concatenate(program.playlist.parts).sum(axis=0)
    assert sums.tolist() == [487528, 2238350, 478174, -1292871, 649971]
    assert program.parts[0][-1] == approx([0.2799009, -0.4834552, -0.2787504, 0.4841900, 0.1861629])
    assert program.summary["total_error"] == 2.0107815234234747e-10
    assert program.design_time[-1] == approx(6.65e-6)
    assert waveforms.check(STORED / "experiment.yaml", program.volts)["total_error"] < 1e-8


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("format", lambda _: 2, "Upgrade trapwave"),
        ("volts", lambda volts: volts + 1e-3, "codes and its volts differ"),
        ("channels", lambda names: names[::-1], "channels"),
        ("codes", lambda codes: codes[:-1], "not a whole"),
        ("experiment", lambda _: np.bytes_("{"), "not a whole"),
        ("summary", lambda _: np.array([{}]), "not a whole"),
    ],
)
def test_a_program_that_was_altered_is_not_loaded(tmp_path, name, change, words):
    with np.load(PROGRAM) as saved:
        np.savez(tmp_path / "altered.npz", **{**saved, name: change(saved[name])})
    with pytest.raises(waveforms.InputError, match=f"altered.npz: .*{words}"):
        waveforms.load_program(tmp_path / "altered.npz")


@pytest.mark.parametrize("length", [0, 1000, -30])
def test_a_program_that_was_cut_short_is_not_loaded(tmp_path, length):
    (tmp_path / "cut.npz").write_bytes(PROGRAM.read_bytes()[:length])
    with pytest.raises(waveforms.InputError, match="not a whole saved program"):
        waveforms.load_program(tmp_path / "cut.npz")


def test_a_program_that_is_now_known_to_underflow_opens_with_a_warning():
    program = waveforms.load_program(STORED.parent / "fast-fastino" / "program.npz")
    assert "underflow" in program.summary["warnings"][-1]
    with pytest.raises(waveforms.RefusedError, match="underflow"):
        waveforms.join([program])


def test_a_calibration_and_a_two_ion_program_of_the_second_release_are_whole_and_still_right():
    trap = waveforms.load_calibration(STORED.parent / "a7943ee" / "chip.yaml")
    program = waveforms.load_program(STORED.parent / "a7943ee" / "two-ions.npz")
    assert trap.origin == approx([0, 0, 68.520901e-6], abs=1e-12)
    assert trap.curvature == approx(program.experiment.calibration.curvature)
    assert (len(program.volts), program.summary["total_error"]) == (382, 7.628907161937911e-08)
    checked = waveforms.check(program.experiment, program.volts, {"tolerances": {"gain": 0, "cutoff": 0}})
    assert checked["total_error"] < 1e-6
    assert np.array(checked["end_positions_um"])[:, 0] == approx([-70, 70], abs=0.01)


def test_a_tuning_of_the_second_release_goes_on(tmp_path):
    folder = shutil.copytree(STORED.parent / "a7943ee", tmp_path / "stored")
    tuner = waveforms.Tuner(folder / "plain.yaml", folder=folder / "tuning")
    lab = waveforms.SimulatedLab(folder / "plain.yaml", seed=1)
    assert tuner.rounds == 2
    for _ in range(2):
        tuner.tell(*lab.measure(tuner.ask()))
    assert lab.measure([tuner.best()])[0].sum() < 0.05
