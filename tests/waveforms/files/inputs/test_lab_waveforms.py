"""Samples by electrode, and without times, as labs keep their own waveforms."""

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks.rigs import QUARTER_TURN
from waveforms import InputError, load_rig
from waveforms.files.inputs.awg_csv import read_samples

LINES = {
    "a": {"channel": "dac.2", "gain": 4, "offset": "1 V"},
    "b": {"channel": "dac.2", "gain": -3},
    "c": {"channel": "dac.1"},
}
TABLE = "c\tb\ta\n0.5\t-1\t2.333\n0.25\t3\t-3\n"
CHANNELS = approx(np.array([[0.5, 1 / 3], [0.25, -1]]), abs=1e-4)


def rig(lines=LINES):
    dac = {"model": "generic", "channels": 2, "bits": 16, "range": "10 V"}
    return load_rig({"sample_rate": "50 MS/s", "instruments": {"dac": dac}, "lines": lines})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("comment=a move\n" + TABLE, "each row is taken as one sample at 50 MS/s"),
        ("sample_rate=50e6\n" + TABLE, ""),
        ("dt = 20 ns\n" + TABLE, ""),
        ("time_ns,dac.1 [mV],a [V]\n0,500,2.33333\n20,250,-3\n", ""),
        ("t [us],c,a,shield\n0,0.5,2.33333,0\n0.02,0.25,-3,0\n", "left out the columns shield"),
        ("dac.1 [V],dac.2 [V]\n0.5,0.33333\n0.25,-1\n", "no time column"),
    ],
)
def test_gains_and_offsets_are_divided_out(write, text, words):
    volts, warnings = read_samples(write("move.txt", text), rig())
    assert volts == CHANNELS
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_electrodes_named_by_numbers(write):
    lines = dict(zip("321", LINES.values(), strict=True))
    assert read_samples(write("move.txt", TABLE.replace("c\tb\ta", "1\t2\t3")), rig(lines))[0] == CHANNELS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.replace("\t3\t", "\t3.01\t"), "line 3, column `b`: `b` shares the channel dac.2 with `a`"),
        ("Sample rate: 1 MHz\n" + TABLE, "line 1: .* the rig's sample rate is 50 MS/s"),
        (TABLE.replace("c", "d"), "channel dac.1, or for c"),
        (TABLE.replace("c", "c [mV]"), "a voltage needs a unit"),
        ("time,c,a\n0,1,1\n20,1,1\n", "a time needs a unit"),
    ],
)
def test_a_table_that_the_rig_cannot_play_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_samples(write("move.txt", text), rig())


def test_a_runs_electrodes_score_as_its_channels_do(tmp_path):
    dac = {"model": "generic", "channels": 9, "bits": 16, "range": "10 V"}
    lines = {f"e{k}": {"channel": f"dac.{10 - k}", "gain": 4, "offset": "0.1 V"} for k in range(1, 10)}
    changes = {"rig": {"sample_rate": "50 MS/s", "instruments": {"dac": dac}, "lines": lines}}
    experiment = QUARTER_TURN / "experiment.yaml"
    waveforms.build(experiment, changes).export(tmp_path, report=False)
    channels, electrodes = (
        waveforms.check(experiment, tmp_path / name, changes) for name in ("awg.csv", "electrodes.csv")
    )
    assert electrodes["total_error"] == approx(channels["total_error"], rel=1e-3, abs=1e-12)
    assert electrodes["warnings"] == channels["warnings"]
    lines["e1"]["filters"] = [{"kind": "rc", "cutoff": "20 MHz"}]
    waveforms.build(experiment, changes).export(tmp_path, report=False)
    behind = waveforms.check(experiment, tmp_path / "electrodes.csv", changes)
    assert behind["total_error"] == waveforms.check(experiment, tmp_path / "awg.csv", changes)["total_error"]
    (tmp_path / "awg.csv").unlink()
    alone = waveforms.check(experiment, tmp_path / "electrodes.csv", changes)
    assert any("behind the lines' filters" in warning for warning in alone["warnings"])
