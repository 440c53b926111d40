"""Many programs in one upload."""

import numpy as np
import pytest

import waveforms
from benchmarks.traps import on_chip, on_ring, transport
from waveforms.files.inputs.experiment_file import load_experiment

TURN = {"kind": "rotation", "frequencies": ["0.8 MHz", "1.6 MHz"], "duration": "3 us"}


def on_generators(*steps):
    """Their DAC levels follow the waveform's span."""
    experiment = on_ring(*steps)
    units = {f"awg{k}": {"model": "keysight-33622a", "load": "high-z"} for k in range(5)}
    lines = enumerate(experiment["rig"]["lines"].items())
    wired = {name: line | {"channel": f"awg{k // 2}.{k % 2 + 1}"} for k, (name, line) in lines}
    return experiment | {"rig": experiment["rig"] | {"instruments": units, "lines": wired}}


def plays(program):
    return [(entry["plays"], entry["program"]) for entry in program.summary["triggers"]]


def test_programs_on_unlike_levels_are_rounded_again_and_play_in_turn(tmp_path):
    experiments = [on_generators(TURN | {"angle": "20 deg"}), on_generators(TURN)]
    for number, experiment in enumerate(experiments):
        waveforms.build(experiment).save(tmp_path / f"{number}.npz")
    programs = [waveforms.load_program(tmp_path / f"{number}.npz") for number in range(2)]
    assert programs[0].playlist.levels != programs[1].playlist.levels
    waveforms.join(programs).export(tmp_path / "joined")
    joined = waveforms.load_program(tmp_path / "joined" / "program.npz")
    assert plays(joined) == [("program", 1), ("way back", 1), ("program", 2), ("way back", 2)]
    assert joined.summary["triggers"][0]["rounded_again"]
    for experiment, volts in zip(experiments, joined.parts[::2], strict=True):
        assert waveforms.check(experiment, volts)["total_error"] < 1e-6
    assert waveforms.check(joined.experiment, joined.volts)["total_error"] < 1e-6
    with waveforms.connect(joined.rig, simulate=True) as rig:
        rig.load(joined)
        rig.arm()
        for volts in (*joined.parts, joined.parts[0]):
            rig.trigger()
            assert np.abs(rig.played().volts[: len(volts)] - volts).max() < 1e-6


def test_probes_keep_their_codes():
    probes = waveforms.Tuner(on_generators(TURN)).ask()
    joined = waveforms.join(probes)
    assert joined.playlist.repeats
    for probe, volts in zip(probes, joined.parts[::2], strict=True):
        assert np.array_equal(volts[: len(probe.volts)], probe.volts)


def test_a_transport_gets_a_way_back_unless_it_has_its_own():
    move = transport(70, 1.4, "6 us")
    there, back = (on_chip(move, *more, ions=1, pairs=5, rate="10 MS/s") for more in ((), ("wait", "return")))
    joined = waveforms.join([waveforms.build(back), waveforms.build(there)])
    assert plays(joined) == [("program", 1), ("program", 1), ("program", 2), ("way back", 2)]
    checked = waveforms.check(load_experiment(joined.experiment, {}), joined.volts)
    assert (checked["status"], checked["total_error"] < 1e-5) == ("ok", True)


def test_programs_that_cannot_follow_one_another():
    program = waveforms.build(on_ring())
    for changes, what in (
        ({"frequencies": ["0.9 MHz", "1.6 MHz"]}, "first trap"),
        ({"rig.lines.e1.gain": 0.9}, "rig"),
    ):
        with pytest.raises(waveforms.InputError, match=f"Program 2 .* in its {what}"):
            waveforms.join([program, program.rebuild(changes)])
    with pytest.raises(waveforms.InputError, match="one or more programs"):
        waveforms.join([])
