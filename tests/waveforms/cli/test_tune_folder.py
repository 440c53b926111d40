"""A tuning's folder under two writers, failed writes, kills and readings from elsewhere."""

import errno
import json
import shutil
from pathlib import Path

import pytest
import yaml

import waveforms
from benchmarks.traps import RING_ERRORS, on_ring
from tests.killed_tune import fill_in, kill_at_random
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.outputs import tuning_folder


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """An experiment, and its tuning with the probes of round 1 asked for."""
    place = tmp_path_factory.mktemp("begun")
    generator = {"rig.instruments.awg": {"model": "tektronix-awg5204"}, "rig.lines.e9.channel": "awg.1"}
    document = dict(
        load_experiment(on_ring(tolerances=RING_ERRORS), generator | {"rig.lines.e9.gain": 0.4}).document
    )
    (place / "ring.yaml").write_text(yaml.safe_dump(document, sort_keys=False))
    waveforms.Tuner(document, folder=place / "t").ask()
    return place, document, waveforms.SimulatedLab(document, 2)


@pytest.fixture
def folder(begun, tmp_path):
    return shutil.copytree(begun[0] / "t", tmp_path / "t")


@pytest.fixture
def tune(begun, trapwave, folder):
    return lambda *options: trapwave("tune", begun[0] / "ring.yaml", "--out", folder, "--json", *options)


def test_a_tuner_that_another_has_overtaken_is_refused_and_loses_nothing(begun, folder):
    _, document, lab = begun
    older, newer = (waveforms.Tuner(document, folder=folder) for _ in range(2))
    newer.tell(*lab.measure(newer.ask()))
    kept = (folder / "tuning.json").read_bytes()
    for act in (lambda: older.tell([[1] * 3] * 3, 0.1), older.ask, older.best):
        with pytest.raises(waveforms.InputError, match="another command or `Tuner` has changed"):
            act()
    assert (folder / "tuning.json").read_bytes() == kept


def test_one_writer_at_a_time(begun, folder, tune, monkeypatch):
    monkeypatch.setattr(tuning_folder, "_PATIENCE", 0)
    with waveforms.Tuner(begun[1], folder=folder).writing():
        result = tune()
    assert (result.exit_code, "is writing this tuning" in result.stderr) == (2, True)


def test_the_same_command_goes_on_after_a_failed_write(begun, folder, tune, tmp_path, monkeypatch):
    table, replace = fill_in(json.loads(tune().stdout), begun[2], tmp_path / "r.csv"), Path.replace
    for failing, said in (("tuning.json", False), ("probe-2.npz", True)):

        def full_disk(source, target, failing=failing):
            if Path(target).name == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", full_disk)
            result = tune("--readings", table)
        assert (result.exit_code, "Saved the readings" in result.stderr) == (2, said)
    assert json.loads(tune("--readings", table).stdout)["round"] == 2
    other = fill_in(
        {"probes": sorted(folder.glob("round-1/probe-?")), "readings": folder / "round-1/readings.csv"},
        begun[2],
        table,
    )
    assert "told already, with other readings" in tune("--readings", other).stderr


def test_readings_of_another_trap_or_of_other_probes_are_refused(begun, folder, tune, tmp_path):
    table = fill_in(json.loads(tune().stdout), begun[2], tmp_path / "r.csv")
    elsewhere = shutil.copytree(folder / "round-1", tmp_path / "other" / "round-1")
    shutil.copy(elsewhere / "probe-1.npz", elsewhere / "probe-2.npz")
    assert "the probes beside them" in tune("--readings", shutil.copy(table, elsewhere)).stderr
    table.write_text(table.read_text().replace(",0.8000,", ",0.8200,"))
    assert "line 2, column `frequency" in tune("--readings", table).stderr
    assert waveforms.Tuner(begun[1], folder=folder).rounds == 0


def test_a_new_tuning_does_not_start_over_old_files(begun, folder):
    (folder / "tuning.json").unlink()
    with pytest.raises(waveforms.InputError, match="round-1: this is left from another tuning"):
        waveforms.Tuner(begun[1], folder=folder)
    shutil.rmtree(folder / "round-1")
    with pytest.raises(waveforms.InputError, match=r"base\.npz: this is left"):
        waveforms.Tuner(begun[1], {"angle": "45 deg"}, folder=folder)
    # All that a start leaves if it fails.
    assert waveforms.Tuner(begun[1], folder=folder).rounds == 0


def test_only_what_changes_a_voltage_needs_a_new_tuning(begun, folder):
    harmless = {
        "rig.instruments.awg.address": "TCPIP0::127.0.0.1::5025::SOCKET",
        "rig.instruments.awg.load": "50 ohm",
        "rig.instruments.awg.clock": "external",
        "duration": "3000 ns",
        "error_limit": 1e-3,
    }
    reordered = json.loads(json.dumps(begun[1], sort_keys=True))
    probes = waveforms.Tuner(reordered, harmless, folder=folder).ask()
    assert probes[0].rig.instrument("awg").address
    for key, value in (
        ("lines.e1.gain", 1.01),
        ("instruments.dac.bits", 14),
        ("instruments.awg.delay", "5 ns"),
    ):
        with pytest.raises(waveforms.InputError, match="another `rig`"):
            waveforms.Tuner(begun[1], {f"rig.{key}": value}, folder=folder)


def test_kills_beside_a_second_writer_lose_no_acknowledged_reading(begun, tmp_path):
    shutil.copytree(begun[0] / "t", tmp_path / "tuning-0")
    died, acknowledged = kill_at_random(begun[0] / "ring.yaml", tmp_path, kills=3, seed=3)
    assert died >= 1
    assert acknowledged >= 2
