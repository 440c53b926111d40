"""The ways in which uploads have been reported to fail, where the drivers must prevent them."""

from dataclasses import replace

import numpy as np
import pytest

from hardware import InstrumentError, Link, UnplayableError, connect
from hardware.drivers import get_model
from hardware.rehearsal import dry_run
from hardware.simulator import Fault


@pytest.mark.parametrize("repeats", [False, True])
def test_every_kind_of_byte_arrives_as_the_right_sample(lab, family, repeats):
    rig = lab.rig(family, channels=(1,))
    playlist = lab.playlist(rig)
    levels = playlist.levels[0]
    # Line feeds, semicolons, quotes and hashes in either byte, and both ends of the scale.
    codes = [0, levels.lowest, levels.highest, *range(-300, 300), 0x0A0A, 0x0A3B, 0x0D0A, 0x1B23, 0]
    playlist = replace(playlist, parts=(np.array(codes, dtype=np.int32)[:, None],), repeats=repeats)
    assert levels.codes(dry_run(rig, playlist)[0].volts[:, 0]).tolist() == codes


@pytest.mark.parametrize("span", [(0.0, 0.9), (-0.9, -0.8), (4.0, 4.9)])
def test_one_sided_data_keeps_its_levels_on_a_keysight(lab, span):
    rig = lab.rig("keysight-33522b", channels=(1,))
    levels = get_model("keysight-33522b").levels(rig.instruments[0], -5.0, 5.0)
    part = levels.codes([[span[0]], [span[1]], [span[0]]])
    playlist = replace(lab.playlist(rig, repeats=True), levels=(levels,), parts=(part,))
    assert dry_run(rig, playlist)[0].volts == pytest.approx(playlist.volts(0), abs=levels.step / 100)


@pytest.mark.parametrize("bad", [np.int32(2**19), np.int32(-(2**31)), 0.9, np.nan])
def test_samples_that_would_wrap_or_truncate_are_refused_before_any_byte(lab, family, bad):
    rig, simulator = lab.install(lab.rig(family))
    playlist = replace(lab.playlist(rig), parts=(np.full((50, 2), bad),))
    with connect(rig) as session, pytest.raises(UnplayableError, match=r"Levels\.codes"):
        session.load(playlist)
    assert not simulator.commands


def test_each_new_program_replaces_the_one_before(lab, family):
    rig, simulator = lab.install(lab.rig(family, channels=(1,)))
    first = lab.playlist(rig, repeats=True)
    nudged = replace(first, parts=(first.parts[0] + (np.arange(60) == 30)[:, None],))
    for playlist in (first, nudged, first):
        with connect(rig) as session:
            assert session.load(playlist).changes_outputs
            session.arm()
        assert lab.plays(simulator, playlist)


def test_damaged_data_under_the_right_name_is_replaced(lab):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208", channels=(1,)))
    playlist = lab.playlist(rig)
    with connect(rig) as session:
        session.load(playlist)
        name = next(
            n for n in lab.tell(simulator, "WLIS:LIST?")[0].replace('"', "").split(",") if "part" in n
        )
        lab.tell(simulator, f'WLIS:WAV:DATA "{name}",9,1,#14abc>')
        assert session.load(playlist).changes_outputs
        session.arm()
    assert lab.plays(simulator, playlist)


@pytest.mark.parametrize(
    ("model", "command"),
    [
        ("tektronix-awg5208", "CASS:SEQ"),
        ("tektronix-awg5208", "OUTP2 ON"),
        ("keysight-33522b", 'FUNC:ARB "S'),
        ("keysight-33522b", "OUTP2 ON"),
        ("keysight-33522b", "FORM:BORD SWAP"),
        ("qdac-ii", "MODE LIST"),
    ],
)
def test_a_selection_or_an_output_that_fails_silently_is_noticed(lab, model, command):
    rig, simulator = lab.install(lab.rig(model), faults=[Fault("ignore", command, lasting=True)])
    with pytest.raises(InstrumentError, match=r"reads? back"), connect(rig) as session:
        session.load(lab.playlist(rig))
        session.arm()
    assert not simulator.armed


@pytest.mark.parametrize(
    ("said", "real"),
    [
        ("keysight-33522b", "keysight-33512b"),
        ("tektronix-awg5208", "tektronix-awg5204"),
        ("qdac-ii", "keysight-33522b"),
    ],
)
def test_only_the_exact_model_is_spoken_to(lab, said, real):
    rig, simulator = lab.install(lab.rig(real, rate=250e3))
    rig = replace(rig, instruments=(replace(rig.instruments[0], model=said),))
    with connect(rig) as session, pytest.raises(InstrumentError, match="the instrument says"):
        session.load(lab.playlist(rig))
    assert simulator.commands == ["*IDN?"]


def test_long_tektronix_waveforms_go_in_blocks_that_usb_can_carry(lab):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208", channels=(1,)))
    playlist = lab.playlist(rig, (300_001,))
    with connect(rig) as session:
        session.load(playlist)
        session.arm()
    assert max(int(c.split("<")[1].split()[0]) for c in simulator.commands if "#<" in c) < 2**20
    assert lab.plays(simulator, playlist)


def test_a_large_keysight_block_on_usb_gets_a_warning(lab):
    rig, simulator = lab.install(lab.rig("keysight-33622a", channels=(1,)))
    link = Link("awg", lab.open(simulator), 5.0)
    link.address = "USB0::2391::22279::MY0::INSTR"
    driver = get_model("keysight-33622a").driver(link, rig, rig.instruments[0])
    assert "prefer LAN" in driver.inspect(lab.playlist(rig, (600_000,))).effect
    assert "prefer LAN" not in driver.inspect(lab.playlist(rig)).effect


def test_a_closed_port_is_reported_with_its_address(lab):
    rig, simulator = lab.install(lab.rig("qdac-ii"))
    simulator.close()
    with pytest.raises(InstrumentError, match=f"::{simulator.port}::"), connect(rig) as session:
        session.load(lab.playlist(rig))
