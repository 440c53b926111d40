import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx

import waveforms
from hardware import serve
from hardware.selftest import make_staircase

PLAY = ("selftest", "bench.yaml", "--visa-library", "@py")
COMPARE = ("selftest", "bench.yaml", "--trace", "scope.csv")
RATE = 50e6


def write_rig(unit, rate="50 MS/s"):
    line = {"gain": 4, "filters": [{"kind": "rc", "cutoff": "400 kHz"}]}
    lines = {"left": {"channel": "awg.1", **line}, "right": {"channel": "awg.2", **line}}
    rig = {"sample_rate": rate, "instruments": {"awg": unit}, "lines": lines}
    Path("bench.yaml").write_text(yaml.safe_dump(rig), encoding="utf-8")
    return rig


@pytest.fixture
def awg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with serve("keysight-33512b") as simulator:
        write_rig({"model": "keysight-33512b", "load": "50 ohm", "address": simulator.address})
        yield simulator


def export(trace, after=None, gain=3.8, cutoff=350e3, delay=140e-9):
    """What an oscilloscope saves behind an amplifier and an RC filter."""
    time = np.arange(-12e-6, 75e-6, 1e-8)
    held = np.r_[trace.before, trace.samples, trace.after if after is None else after]
    volts = np.full(len(time), held[0])
    for k in np.flatnonzero(np.diff(held)):
        volts -= (held[k + 1] - held[k]) * np.expm1(-2 * np.pi * cutoff * (time - delay - k / RATE).clip(0))
    noisy = np.random.default_rng(0).normal(gain * volts, 0.005)
    columns = np.c_[1e6 * time, 3.3 * (time > 0), 1e3 * noisy]
    np.savetxt("scope.csv", columns, "%.6g", ",", header="Time (us),CH1 (V),CH2 (mV)", comments="")


def test_without_a_yes_nothing_is_played(trapwave, awg):
    result = trapwave(*PLAY, "--json", input="\n")
    assert (result.exit_code, json.loads(result.stdout)["reason"]) == (1, "declined")
    assert "would lose a trapped ion" in result.stderr
    assert all("?" in command for command in awg.commands)


def test_the_printed_entries_make_a_rig_with_the_hidden_values(trapwave, awg):
    assert "--trace FILE" in trapwave(*PLAY, input="y\n\n").stdout
    awg.trigger()
    export(awg.shots[-1][2])
    heard = len(awg.commands)
    assert "--line left=CH1" in trapwave(*COMPARE).stderr
    result = trapwave(*COMPARE, "--line", "right=CH2")
    assert (result.exit_code, len(awg.commands)) == (0, heard)
    assert "Still to measure: left" in result.stdout
    entries = yaml.safe_load(result.stdout[result.stdout.index("lines:") : result.stdout.index("Still")])
    (line,) = waveforms.load_rig(yaml.safe_load(Path("bench.yaml").read_bytes()) | entries).lines
    assert (line.gain, line.delay) == (approx(3.8, rel=2e-3), approx(140e-9, abs=2e-9))
    assert line.filter.poles == approx([-2 * np.pi * 350e3], rel=0.01)


def test_a_unit_that_falls_back_fails_the_test(trapwave, awg):
    assert json.loads(trapwave(*PLAY, "--yes", "--json").stdout)["status"] == "armed"
    awg.trigger()
    export(trace := awg.shots[-1][1], after=trace.before)
    result = trapwave(*PLAY, "--line", "left=CH2", "--json", input="y\n'scope.csv'\n")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["reason"]) == (1, "selftest")
    assert "left: At the end it falls back to its first point" in report["message"]
    assert report["lines"]["left"]["after"] == approx([0.38, -0.475], abs=0.005)


@pytest.mark.parametrize(
    ("header", "options"),
    [("TIME [S],trigger [V],LEFT [mV]", ()), ("x-axis,1,2\nsecond,Volt,mV", ("--line", "left=CH2"))],
)
def test_columns_are_found_as_oscilloscopes_and_people_name_them(trapwave, awg, header, options):
    trapwave(*PLAY, "--simulate", "--line", "left")
    time, left, _ = np.loadtxt("out/selftest.csv", delimiter=",", skiprows=1)[::10].T
    np.savetxt("scope.csv", np.c_[time, time > 0, 1e3 * left], "%.8g", ",", header=header, comments="")
    assert json.loads(trapwave(*COMPARE, "--json", *options).stdout)["lines"]["left"]["entry"]["gain"] == 4


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t, v: v * ((t < 0) | (t > 5e-7)), "at the trigger"),
        (lambda t, v: v.clip(-0.975, 0.975), "It clips"),
        (lambda t, v: v.clip(-0.9, 0.9), "It clips"),
        (lambda t, v: -v, "It is inverted"),
        (lambda t, v: v + 3, "Its offset is 3 V"),
    ],
)
def test_a_bad_line_fails_for_its_own_cause_alone(trapwave, awg, spoil, words):
    test = make_staircase(waveforms.load_rig("bench.yaml"))
    time, volts = (column[::5] for column in test.predicted())
    np.savetxt(
        "scope.csv",
        np.c_[time, spoil(time, volts[:, 0])],
        "%.8g",
        ",",
        header="time [s],left [V]",
        comments="",
    )
    result = trapwave(*COMPARE, "--json")
    (fault,) = json.loads(result.stdout)["lines"]["left"]["faults"]
    assert (result.exit_code, words in fault) == (1, True)


@pytest.mark.parametrize("name", ["+z", "=a", "t"])
def test_a_line_of_any_name_finds_its_own_column(trapwave, awg, name):
    Path("bench.yaml").write_text(Path("bench.yaml").read_text().replace("left:", f"'{name}':"))
    result = trapwave(*PLAY, "--simulate", "--json", "--line", name)
    assert list(json.loads(result.stdout)["lines"]) == [name]


def test_software_triggers_the_unit_itself(trapwave, awg):
    write_rig({"model": "keysight-33512b", "load": "50 ohm", "address": awg.address, "trigger": "software"})
    assert "Played" in trapwave(*PLAY, "--yes", "--timeout", "1 min").stdout
    assert len(awg.shots) == 1


def test_a_rehearsal_opens_no_address_and_finds_the_rig_as_it_is(trapwave, awg):
    report = json.loads(trapwave(*PLAY, "--simulate", "--json", "--line", "left").stdout)
    entry = {"gain": 4, "offset": "0 V", "delay": "0 ns", "filters": [{"kind": "rc", "cutoff": "400 kHz"}]}
    assert (report["lines"]["left"]["entry"], awg.commands) == (entry, [])


def test_a_dac_that_is_fed_from_a_file_gets_its_codes(trapwave, awg):
    write_rig({"model": "sinara-fastino"}, "1.275510204 MS/s")
    assert "selftest-codes.csv yourself" in trapwave(*PLAY).stdout
    codes = np.loadtxt("out/selftest-codes.csv", delimiter=",", skiprows=1)
    assert 4 * codes[[0, -1], 0] * 10 / 2**15 == approx([0.4, -0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--timeout", "0"), "above 0 s"),
        (("--timeout", "5 V"), "--timeout"),
        (("--hold", "10"), "--hold"),
        (("--hold", "10 s"), "shorter hold"),
        (("--amplitude", "-1 V"), "above 0"),
        (("--simulate", "--line", "lft=left"), "Did you mean"),
    ],
)
def test_a_slip_is_named(trapwave, awg, options, words):
    result = trapwave(*PLAY, *options)
    assert (result.exit_code, words in result.stderr, awg.commands) == (2, True, [])
