import csv
import hashlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

import waveforms
from benchmarks.rigs import QUARTER_TURN
from waveforms.cli import app
from waveforms.examples import EXAMPLE_FILES, EXAMPLE_FOLDER, example_file

pytestmark = pytest.mark.usefixtures("edit")

EXPORTS = {"awg.csv", "codes.csv", "design.csv", "electrodes.csv", "program.npz", "summary.json"}
EXPORTS |= {"voltages.txt", "voltages_shuttling.xml"}
FIGURES = ("swap_error", "squeezing_quanta", "displacement_quanta", "frequency_error")
RUN = ("run", "experiment.yaml", "--no-report")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """The output of the quarter turn."""
    folder = tmp_path_factory.mktemp("run") / "out"
    arguments = ["run", str(QUARTER_TURN / "experiment.yaml"), "--out", str(folder), "--json"]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert json.loads(result.stdout) == json.loads((folder / "summary.json").read_bytes())
    return folder


def read_csv(path):
    header = next(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))
    return header, np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8")


def contents(folder):
    return {entry.name: entry.read_bytes() for entry in Path(folder).iterdir()}


def test_a_run_leaves_its_files_and_the_hash_of_each_input(out):
    assert set(contents(out)) == {*EXPORTS, "report.html"}
    summary = json.loads((out / "summary.json").read_bytes())
    assert (summary["status"], summary["version"]) == ("ok", waveforms.__version__)
    assert summary["swap_error"] + summary["squeezing_quanta"] + summary["displacement_quanta"] < 1e-6
    assert summary["repulsive_segments"] == []
    assert summary["peak_voltage"] == np.abs(read_csv(out / "awg.csv")[1][:, 1:]).max()
    hashes = [hashlib.sha256((QUARTER_TURN / name).read_bytes()).hexdigest() for name in EXAMPLE_FILES]
    assert list(summary["inputs"].values()) == hashes


def test_the_shipped_example_runs_with_no_arguments(trapwave):
    result = trapwave("run", "--no-report", "--json")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["status"], summary["repulsive_segments"]) == (0, "ok", [])
    assert summary["total_error"] < 1e-6
    assert set(contents("out")) == EXPORTS
    hashes = [hashlib.sha256(example_file("ring", name).read_bytes()).hexdigest() for name in EXAMPLE_FILES]
    assert list(summary["inputs"].values()) == hashes


def test_the_samples_are_the_levels_of_the_codes(out):
    header, table = read_csv(out / "awg.csv")
    assert header == ["time [s]", *(f"awg.{k} [V]" for k in range(1, 6))]
    assert table[:, 0] == approx(20e-9 * np.arange(len(table)), abs=1e-15)
    codes = read_csv(out / "codes.csv")[1][:, 1:]
    with np.load(out / "program.npz") as saved:
        assert np.array_equal(saved["codes"], codes)
        assert table[:, 1:] == approx(saved["offset"] + saved["step"] * codes, abs=1e-7)


def test_an_electrode_gets_its_channel_through_the_gain_and_the_filter(out):
    header, table = read_csv(out / "electrodes.csv")
    assert header == ["time [s]", *(f"e{k} [V]" for k in range(1, 10))]
    sent = 4 * read_csv(out / "awg.csv")[1][:, 1]
    decay, arriving = np.exp(-2 * np.pi * 400e3 * 20e-9), [sent[0]]
    for level in sent[:-1]:
        arriving.append(level + decay * (arriving[-1] - level))
    assert table[:, 1] == approx(arriving, abs=1e-9)


def test_the_design_goes_from_one_trap_to_the_turned_one(out):
    header, table = read_csv(out / "design.csv")
    assert header[:4] == ["time [s]", *(f"{name} [rad^2/s^2]" for name in ("M11", "M12", "M22"))]
    slow, fast = (2 * np.pi * np.array([300e3, 1.5e6])) ** 2
    assert table[0, [0, 1, 3, 4, 5, 6]] == approx([0, slow, fast, 0, slow, fast])
    assert table[-1, [0, 1, 3, 4]] == approx([2.65e-6, fast, slow, np.pi / 2])


def test_the_design_plays_back_as_a_table_that_makes_the_same_rotation(trapwave, out):
    shutil.copy(out / "design.csv", "own.csv")
    Path("table.yaml").write_text(
        "ion: 40Ca+\ncalibration: trap.yaml\nrig: rig.yaml\nprotocol: {kind: table, file: own.csv}\n",
        encoding="utf-8",
    )
    assert trapwave("run", "table.yaml", "--no-report").exit_code == 0
    assert (
        json.loads(trapwave("check", "experiment.yaml", "out/awg.csv", "--json").stdout)["total_error"] < 1e-6
    )


def test_a_run_never_replaces_its_own_input(trapwave, out):
    shutil.copytree(out, "out")
    text = "ion: 40Ca+\ncalibration: trap.yaml\nrig: rig.yaml\nprotocol: {kind: table, file: out/design.csv}"
    Path("table.yaml").write_text(text, encoding="utf-8")
    result = trapwave("run", "table.yaml")
    assert (result.exit_code, "design.csv: this is an input" in result.stderr) == (2, True)
    rebuilt = waveforms.build("table.yaml").rebuild(error_limit=1e-3)
    with pytest.raises(waveforms.InputError, match="this is an input"):
        rebuilt.export(Path("out").absolute())
    assert contents("out") == contents(out)


@pytest.mark.parametrize("folder", ["rig.yaml", "rig.yaml/out"])
def test_a_place_that_cannot_be_written_is_found_before_the_build(trapwave, monkeypatch, folder):
    monkeypatch.delattr("waveforms.pipeline._stages")
    result = trapwave(*RUN, "--out", folder)
    assert (result.exit_code, f"{folder}: cannot write here" in result.stderr.replace("\\", "/")) == (2, True)
    assert set(contents(".")) == set(EXAMPLE_FILES)


def test_a_rebuild_and_a_scan_name_the_file_in_a_refusal(trapwave, edit):
    with pytest.raises(waveforms.RefusedError, match=r"^experiment\.yaml: protocol"):
        waveforms.build("experiment.yaml").rebuild(duration="0.53 us")
    edit("experiment.yaml", "2.65 us", "0.53 us")
    result = trapwave("scan", "extra-time", "experiment.yaml", "--from", "1us", "--to", "2us", "--points", 2)
    assert result.stderr.startswith("Refused: experiment.yaml: protocol")


def test_the_manual_describes_every_output(out):
    page = (Path(__file__).parents[3] / "docs" / "outputs.md").read_text(encoding="utf-8")
    with np.load(out / "program.npz") as saved:
        names = {*saved, *contents(out), *json.loads((out / "summary.json").read_bytes())}
    assert names - set(re.findall(r"`([\w.]+)`", page)) == set()


@pytest.mark.parametrize(
    ("name", "old", "new", "place"),
    [
        ("experiment.yaml", "trap.yaml", "nowhere.yaml", r"line \d+, calibration: nowhere.yaml"),
        ("experiment.yaml", "2.65 us", "2.65 V", r"line \d+, protocol.0.duration"),
        ("experiment.yaml", "2.65 us", "2.65", r"line \d+, protocol.0.duration"),
        ("experiment.yaml", "angle:", "angel:", r"line \d+, protocol.0.angel: .*`angle`"),
        ("rig.yaml", "  e8:", "  # e8:", r"line \d+, lines.*e8"),
        ("rig.yaml", "gain: 4", "gain: .nan", r"line \d+, lines.e1.gain"),
        ("trap.yaml", "[0.272834994934,", "[.nan,", r"line \d+, electrodes.e1.gradient"),
        (
            "trap.yaml",
            "[3.21268303347, 0.0,",
            "[3.21268303347, 1,",
            r"line \d+, electrodes.e1.curvature.*symm",
        ),
    ],
)
def test_bad_input_is_named_by_file_and_key(trapwave, edit, name, old, new, place):
    edit(name, old, new)
    result = trapwave(*RUN, "--json")
    assert result.exit_code == 2
    assert re.search(f"{name}, {place}", result.stderr), result.stderr
    assert json.loads(result.stdout)["status"] == "error"
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "command",
    ["run absent.yaml", "upload absent.yaml", "check absent.yaml a.csv", "check experiment.yaml absent"],
)
def test_a_missing_file_is_named(trapwave, command):
    result = trapwave(*command.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert "absent" in result.stderr


def test_a_folder_is_no_experiment(trapwave):
    assert trapwave("run", ".").stderr == "Error: .: this is a folder. Name a file in it.\n"


def test_a_repulsive_design_is_refused_with_only_a_report(trapwave, edit):
    edit("experiment.yaml", "2.65 us", "0.53 us")
    result = trapwave("run", "experiment.yaml", "--json")
    verdict = json.loads(result.stdout)
    assert (result.exit_code, verdict["status"], verdict["reason"]) == (1, "refused", "repulsive")
    assert verdict["repulsive_segments"]
    assert all(0 < element["start"] < element["end"] < 0.53e-6 for element in verdict["repulsive_segments"])
    assert "shortest duration" in result.stderr
    assert set(contents("out")) == {"report.html"}


def test_a_refusal_leaves_earlier_output_whole_until_a_good_run_replaces_it(trapwave, edit, out):
    shutil.copytree(out, "out")
    edit("experiment.yaml", "2.65 us", "0.53 us")
    assert trapwave("run", "experiment.yaml").exit_code == 1
    after = contents("out")
    assert after.pop("refused-report.html")
    assert after == contents(out)
    edit("experiment.yaml", "0.53 us", "3 us")
    assert "rotation in 3 µs" in trapwave(*RUN).stdout
    assert set(contents("out")) == EXPORTS


@pytest.mark.parametrize(
    "place", ["hardware.bench.Bench.pulse", "waveforms.files.outputs.exports.write_program"]
)
def test_ctrl_c_leaves_earlier_output_whole(trapwave, edit, out, monkeypatch, place):
    def interrupt(*_):
        raise KeyboardInterrupt

    shutil.copytree(out, "out")
    edit("experiment.yaml", "2.65 us", "3 us")
    monkeypatch.setattr(place, interrupt)
    result = trapwave(*RUN, "--json")
    assert (result.exit_code, result.stderr) == (130, "Interrupted.\n")
    assert json.loads(result.stdout)["status"] == "error"
    assert contents("out") == contents(out)


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as an invalid argument")
def test_a_closed_pipe_ends_with_one_line():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        command = [sys.executable, "-m", "waveforms", "init", "new"]
        environment = os.environ | {"PYTHONPATH": str(EXAMPLE_FOLDER.parents[1])}
        result = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, text=True, env=environment)
    assert (result.returncode, len(result.stderr.splitlines())) == (141, 1)


def test_a_run_never_opens_the_address_of_the_rig(trapwave, edit):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        edit("rig.yaml", "# address: TCPIP0::<host>::INSTR", f"address: {address}")
        assert trapwave(*RUN).exit_code == 0
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_odd_names_stay_text_and_are_read_back(trapwave, edit):
    names = {"e1": "=A1", "e2": 'a,"b"', "e3": "Ω <b>#3", "e4": "010"}
    for plain, odd in names.items():
        for name in ("trap.yaml", "rig.yaml"):
            edit(name, f"  {plain}:", f"  '{odd}':")
    edit("rig.yaml", "  awg:", "  +rack 2.µ;*RST:")
    edit("rig.yaml", "channel: awg.", "channel: +rack 2.µ;*RST.")
    assert trapwave(*RUN).exit_code == 0
    assert read_csv("out/electrodes.csv")[0][1:5] == ["'=A1 [V]", 'a,"b" [V]', "Ω <b>#3 [V]", "010 [V]"]
    assert read_csv("out/awg.csv")[0][1] == "'+rack 2.µ;*RST.1 [V]"
    assert trapwave("check", "experiment.yaml", "out/awg.csv").exit_code == 0
    assert waveforms.load_program("out/program.npz").rig.lines[0].electrode == "=A1"


def test_check_gives_the_figures_of_the_run(trapwave, out):
    result = trapwave("check", "experiment.yaml", out / "awg.csv", "--json")
    checked, built = json.loads(result.stdout), json.loads((out / "summary.json").read_bytes())
    assert result.exit_code == 0
    for name in (*FIGURES, "tolerance_quanta", "peak_voltage"):
        assert checked[name] == approx(built[name], rel=1e-6)


def test_check_refuses_poor_samples_and_still_gives_the_figures(trapwave, edit, out):
    edit("rig.yaml", "400 kHz", "380 kHz")
    result = trapwave("check", "experiment.yaml", out / "awg.csv")
    assert result.exit_code == 1
    assert "Total error" in result.stdout
    assert "error_limit" in result.stderr
    verdict = json.loads(trapwave("check", "experiment.yaml", out / "awg.csv", "--json").stdout)
    assert (verdict["status"], verdict["reason"]) == ("refused", "total_error")
    assert verdict["total_error"] > 1e-4


def test_check_takes_no_samples_of_another_rate(trapwave, edit, out):
    edit("rig.yaml", "50 MS/s", "40 MS/s")
    result = trapwave("check", "experiment.yaml", out / "awg.csv")
    assert result.exit_code == 2
    assert "awg.csv, line 3" in result.stderr


def test_the_reference_example_is_checked_run_and_refused_when_too_short(trapwave, edit, shared):
    for source in (shared / "examples" / "unrefined-ring").iterdir():
        shutil.copyfile(source, source.name)
    checked = json.loads(trapwave("check", "experiment.yaml", "awg.csv", "--json").stdout)
    for name, value in json.loads(Path("expected.json").read_bytes()).items():
        assert checked[name] == approx(value, rel=0.01)
    assert json.loads(trapwave(*RUN, "--json", "--out", "good").stdout)["total_error"] < 1e-4
    edit("experiment.yaml", "1.591549 us", "0.53 us")
    result = trapwave(*RUN, "--json")
    assert (result.exit_code, json.loads(result.stdout)["reason"]) == (1, "repulsive")
    assert not Path("out").exists()


def test_init_writes_the_example_and_replaces_nothing(trapwave):
    assert trapwave("init", "new/lab").exit_code == 0
    assert contents("new/lab") == {name: example_file("ring", name).read_bytes() for name in EXAMPLE_FILES}
    Path("new/rig.yaml").write_text("mine", encoding="utf-8")
    result = trapwave("init", "new")
    assert (result.exit_code, "rig.yaml exists" in result.stderr) == (2, True)
    assert Path("new/rig.yaml").read_text(encoding="utf-8") == "mine"
    assert not Path("new/trap.yaml").exists()


def test_the_version(trapwave):
    assert trapwave("--version").stdout == f"trapwave {waveforms.__version__}\n"
