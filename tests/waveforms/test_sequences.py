"""Built programs, from Python, on each family's simulator."""

import logging
from functools import cache

import numpy as np
import pint
import pytest
import pyvisa
import yaml
from pytest import approx

import waveforms
from benchmarks.rigs import QUARTER_TURN
from hardware import serve
from waveforms.examples import duration_scan

TEKTRONIX = "tektronix-awg5208"


def experiment_on(model):
    """[rotation, hold, wait, return] in the ring trap."""
    rig = yaml.safe_load((QUARTER_TURN / "rig.yaml").read_bytes())
    duration, hold = "2.65 us", "5 us"
    if model.startswith("keysight"):
        delays = {"a": "0 ns", "b": "13 ns", "c": "45 ns"}
        rig["instruments"] = {
            name: {"model": model, "load": "50 ohm", "delay": delay, "clock": "external"}
            for name, delay in delays.items()
        }
        for line in rig["lines"].values():
            unit, channel = divmod(int(line["channel"][-1]) - 1, 2)
            line["channel"] = f"{'abc'[unit]}.{channel + 1}"
    elif model == "qdac-ii":
        rig |= {"sample_rate": "500 kS/s", "instruments": {"awg": {"model": model, "trigger": "software"}}}
        for line in rig["lines"].values():
            line |= {"gain": line["gain"] / 4, "filters": [{"kind": "rc", "cutoff": "100 kHz"}]}
        duration, hold = "60 us", "20 us"
    rotation = {"kind": "rotation", "frequencies": ["300 kHz", "1.5 MHz"], "duration": duration}
    return {
        "ion": "40Ca+",
        "calibration": QUARTER_TURN / "trap.yaml",
        "rig": rig,
        "protocol": [rotation, {"kind": "hold", "duration": hold}, "wait", "return"],
    }


@cache
def program_on(model):
    return waveforms.build(experiment_on(model))


@pytest.mark.parametrize("model", [TEKTRONIX, "keysight-33522b", "keysight-33622a", "qdac-ii"])
def test_repeated_shots_are_right_at_the_ion_and_have_no_step(model):
    program = program_on(model)
    # A QDAC-II rewrites its lists at every trigger, which is slow. The drivers' tests give it 1000 shots.
    shots = 50 if model == "qdac-ii" else 1000
    with waveforms.connect(program.rig, simulate=True, timeout=60) as rig:
        rig.load(program)
        rig.arm()
        played = []
        with rig._simulated().forbidding_steps():
            for _ in range(2 * shots):
                rig.trigger()
                played.append(rig.played())
    for index, part in enumerate(played):
        assert np.array_equal(part.volts, played[index % 2].volts)
        assert np.array_equal([part.before, played[index - 1].after], part.volts[[0, 0]])
    figures = waveforms.check(experiment_on(model), np.concatenate(played[-2:]))
    assert figures["status"] == "ok"
    assert figures["total_error"] < 1e-6
    assert {entry["part"] for entry in figures["displacements"]} == {1, 2}


def test_the_delay_of_each_unit_is_made_up_for():
    without = {f"rig.instruments.{name}.delay": None for name in "bc"}
    figures = waveforms.check(experiment_on("keysight-33522b"), program_on("keysight-33522b").volts, without)
    assert figures["reason"] == "total_error"


def test_an_open_resource_is_used_and_stays_open():
    program = program_on(TEKTRONIX)
    with serve(TEKTRONIX) as awg, pyvisa.ResourceManager("@py").open_resource(awg.address) as resource:
        resource.read_termination = resource.write_termination = "\n"
        with waveforms.connect(program.rig, resources={"awg": resource}) as rig:
            rig.load(program)
            rig.arm()
        awg.trigger()
        assert awg.shots[-1][1].samples[: len(program.parts[0])] == approx(program.parts[0][:, 0], abs=1e-7)
        assert "AWG5208" in resource.query("*IDN?")


def test_traffic_is_logged_without_the_samples(caplog):
    program = program_on(TEKTRONIX)
    with (
        caplog.at_level(logging.DEBUG, "trapwave.traffic"),
        waveforms.connect(program.rig, simulate=True) as rig,
    ):
        rig.load(program)
    lines = [record.getMessage() for record in caplog.records if record.name == "trapwave.traffic"]
    for words in ("*IDN?", "AWG5208", "WLIS:WAV:DATA"):
        assert any(words in line for line in lines)
    assert all(line.isprintable() for line in lines)


def test_a_saved_program_comes_back_whole_with_no_build(tmp_path, monkeypatch):
    program = program_on("keysight-33622a")
    program.save(tmp_path / "shot.npz")
    monkeypatch.delattr("waveforms.pipeline._stages")
    loaded = waveforms.load_program(tmp_path / "shot.npz")
    assert (loaded.summary, loaded.rig) == (program.summary, program.rig)
    assert np.array_equal(loaded.volts, program.volts)
    with waveforms.connect(program.rig, simulate=True) as rig:
        rig.load(program)
        assert not rig.load(loaded).changes_outputs


def test_a_rebuild_needs_no_input_file_and_equals_a_build(tmp_path):
    program_on(TEKTRONIX).save(tmp_path / "shot.npz")
    loaded = waveforms.load_program(tmp_path / "shot.npz")
    assert np.array_equal(loaded.rebuild().volts, loaded.volts)
    other = loaded.rebuild({"protocol.1.duration": "1 us"}, duration=pint.Quantity(3, "us"))
    assert [step["duration"] for step in other.summary["steps"]] == approx([3e-6, 1e-6, 3e-6])
    with pytest.raises(waveforms.InputError, match="Did you mean `duration`"):
        loaded.rebuild(duraton="3 us")


def test_a_family_says_what_it_cannot_play():
    with pytest.raises(waveforms.RefusedError, match="trigger: software") as refusal:
        program_on("qdac-ii").rebuild({"rig.instruments.awg.trigger": "external"})
    assert refusal.value.reason == "unplayable"


def test_the_example_of_a_duration_scan():
    short, long = duration_scan.scan(["2.65 us", "4 us"], 3)
    samples = [int(line.split("3 shots of ")[1].split()[0]) for line in (short, long)]
    assert samples[1] - samples[0] == approx(1.35e-6 * 50e6, abs=20)
    assert all(float(line.split("total error ")[1].split(",")[0]) < 1e-6 for line in (short, long))
