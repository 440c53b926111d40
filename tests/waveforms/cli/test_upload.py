import json
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx

from hardware import Fault, serve
from hardware.drivers.keysight.driver import TrueformDriver

UPLOAD = ("upload", "experiment.yaml", "--no-report", "--visa-library", "@py")


@pytest.fixture
def install(edit):
    """Stands simulators at the addresses of the example's rig: one Tektronix, or three Keysights."""

    def install_units(model):
        rig = yaml.safe_load(Path("rig.yaml").read_bytes())
        names = ["awg"] if model.startswith("tektronix") else ["a", "b", "c"]
        units = {name: stack.enter_context(serve(model)) for name in names}
        rig["instruments"] = {
            name: {"model": model, "load": "50 ohm", "address": unit.address} for name, unit in units.items()
        }
        if len(names) > 1:
            for line in rig["lines"].values():
                unit, channel = divmod(int(line["channel"][-1]) - 1, 2)
                line["channel"] = f"{names[unit]}.{channel + 1}"
        Path("rig.yaml").write_text(yaml.safe_dump(rig), encoding="utf-8")
        return list(units.values())

    with ExitStack() as stack:
        yield install_units


def writes(unit):
    return [command for command in unit.commands if "?" not in command]


def assert_plays_the_export(units):
    for unit in units:
        unit.trigger()
    traces = [trace for unit in units for _, trace in sorted(unit.shots[-1].items())]
    exported = np.loadtxt("out/awg.csv", delimiter=",", skiprows=1)[:, 1:]
    for trace, meant in zip(traces, exported.T, strict=True):
        assert [trace.before, *trace.samples[: len(meant)], trace.after] == approx(
            [meant[0], *meant, meant[-1]], abs=1e-7
        )


@pytest.mark.parametrize("answer", ["n\n", ""])
def test_without_a_yes_nothing_is_changed(trapwave, install, answer):
    (awg,) = install("tektronix-awg5208")
    result = trapwave(*UPLOAD, "--json", input=answer)
    assert (result.exit_code, json.loads(result.stdout)["reason"]) == (1, "declined")
    assert re.search(r"awg: .*\nGo on\?", result.stderr)
    assert (writes(awg), awg.armed) == ([], False)


def test_the_question_repeats_that_an_ion_may_be_lost(trapwave, install, edit):
    (awg,) = install("tektronix-awg5208")
    edit("experiment.yaml", "cutoff: 1 %}", "cutoff: 1 %, rf_amplitude: 5 %}")
    result = trapwave(*UPLOAD, input="n\n")
    assert re.search(r"Warning: .* loses the ion.*\nGo on\?", result.stderr)
    assert (result.exit_code, writes(awg)) == (1, [])


def test_an_upload_asks_once_leaves_the_same_program_alone_and_can_restart_it(trapwave, install, edit):
    (awg,) = install("tektronix-awg5208")
    edit("experiment.yaml", "# - ", "- ")
    assert "Verified and armed" in trapwave(*UPLOAD, input="y\n").stdout
    awg.trigger()
    sent, turned = writes(awg), awg.level(1)

    again = trapwave(*UPLOAD, "--json")
    assert (again.exit_code, json.loads(again.stdout)["loaded"]) == (0, False)
    assert "part 2 of 2" in again.stderr
    assert (writes(awg), awg.level(1), awg.armed) == (sent, turned, True)

    assert json.loads(trapwave(*UPLOAD, "--restart", "--yes", "--json").stdout)["loaded"]
    assert awg.armed
    assert awg.level(1) == approx(awg.shots[0][1].before)


@pytest.mark.parametrize("model", ["tektronix-awg5208", "keysight-33522b"])
def test_the_units_play_what_was_exported(trapwave, install, model):
    units = install(model)
    result = trapwave(*UPLOAD, "--yes")
    assert (result.exit_code, "Go on?" in result.stderr) == (0, False)
    assert_plays_the_export(units)


def test_a_fault_in_one_unit_leaves_none_armed(trapwave, install):
    units = install("keysight-33522b")
    units[2].inject(Fault("full", at="DATA:ARB", lasting=True))
    result = trapwave(*UPLOAD, "--yes", "--json")
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (3, "error")
    assert re.findall(r"(\w): not armed", result.stderr) == ["a", "b", "c"]
    assert not any(unit.armed for unit in units)


def test_a_mute_unit_is_reported_before_any_is_changed(trapwave, install):
    units = install("keysight-33522b")
    units[1].inject(Fault("mute", lasting=True))
    result = trapwave(*UPLOAD, "--yes")
    assert (result.exit_code, "Error: b" in result.stderr) == (3, True)
    assert re.findall(r"(\w): unchanged", result.stderr) == ["a", "b", "c"]
    assert not any(map(writes, units))


def test_ctrl_c_while_arming_disarms_the_units_before(trapwave, install, monkeypatch):
    units, arm = install("keysight-33522b"), TrueformDriver.arm

    def arm_until_the_last(driver, playlist):
        if driver.link.address == units[2].address:
            assert units[0].armed
            raise KeyboardInterrupt
        arm(driver, playlist)

    monkeypatch.setattr(TrueformDriver, "arm", arm_until_the_last)
    result = trapwave(*UPLOAD, "--yes")
    assert (result.exit_code, "Interrupted" in result.stderr) == (3, True)
    assert re.findall(r"(\w): not armed", result.stderr) == ["a", "b", "c"]
    assert not any(unit.armed for unit in units)


def test_a_refused_waveform_reaches_no_instrument(trapwave, install, edit):
    (awg,) = install("tektronix-awg5208")
    edit("experiment.yaml", "2.65 us", "0.53 us")
    assert trapwave(*UPLOAD, "--yes").exit_code == 1
    assert awg.commands == []


@pytest.mark.parametrize("key", ["address", "load"])
def test_a_rig_for_dry_runs_only_is_turned_down_before_the_build(trapwave, install, edit, monkeypatch, key):
    (awg,) = install("tektronix-awg5208")
    edit("rig.yaml", f" {key}:", f" # {key}:")
    monkeypatch.delattr("waveforms.pipeline.build")
    result = trapwave(*UPLOAD, "--yes")
    assert result.exit_code == 2
    assert re.search(rf"rig.yaml, line \d, instruments.awg.{key}: ", result.stderr)
    assert awg.commands == []


def test_a_saved_program_is_uploaded_with_its_own_codes(trapwave, install):
    assert trapwave("run", "experiment.yaml", "--no-report").exit_code == 0
    units, options = install("tektronix-awg5208"), ("--yes", *UPLOAD[2:])
    assert "--rig" in trapwave("upload", "out/program.npz", *options).stderr
    text = Path("rig.yaml").read_text(encoding="utf-8")
    Path("other.yaml").write_text(text.replace("50 ohm", "high-z"), encoding="utf-8")
    assert "other voltages" in trapwave("upload", "out", "--rig", "other.yaml", *options).stderr
    assert not writes(units[0])
    Path("experiment.yaml").unlink()
    assert trapwave("upload", "out/program.npz", "--rig", "rig.yaml", *options).exit_code == 0
    assert_plays_the_export(units)
