import logging
import socket
from dataclasses import replace
from types import SimpleNamespace

import pytest

from hardware import InstrumentError, RigError, connect
from hardware.rehearsal import dry_run


def upload(rig, playlist, **options):
    with connect(rig) as session:
        plan = session.load(playlist, **options)
        session.arm()
    return plan


def test_a_dry_run_never_opens_the_rigs_address(lab):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        rig = lab.rig("tektronix-awg5208", address=f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET")
        dry_run(rig, lab.playlist(rig))
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_plan_only_asks(lab, family):
    rig, simulator = lab.install(lab.rig(family))
    with connect(rig) as session:
        plan = session.plan(SimpleNamespace(playlist=lab.playlist(rig)))
    assert plan.changes_outputs
    assert str(plan).startswith("awg: ")
    assert "first level" in str(plan)
    assert not lab.writes(simulator)


def test_an_identical_program_is_left_alone(lab, family):
    rig, simulator = lab.install(lab.rig(family))
    playlist = lab.playlist(rig, repeats=True)
    upload(rig, playlist)
    since = len(simulator.commands)
    plan = upload(rig, playlist)
    assert (plan.changes_outputs, plan.identical, plan.next_part) == (False, ("awg",), 0)
    assert not lab.writes(simulator, since)
    assert lab.plays(simulator, playlist)


@pytest.mark.parametrize(
    ("model", "meddling"),
    [
        ("tektronix-awg5208", "SOUR2:VOLT 1.0"),
        ("tektronix-awg5208", "OUTP1 OFF"),
        ("keysight-33522b", "SOUR2:VOLT 1.0"),
        ("keysight-33522b", "TRIG1:SOUR IMM"),
        ("qdac-ii", "SOUR2:LIST:DWEL 1e-5"),
    ],
)
def test_a_program_that_was_meddled_with_is_loaded_again(lab, model, meddling):
    rig, simulator = lab.install(lab.rig(model))
    playlist = lab.playlist(rig, repeats=True)
    upload(rig, playlist)
    lab.tell(simulator, meddling)
    assert upload(rig, playlist).changes_outputs
    assert lab.plays(simulator, playlist)


@pytest.mark.parametrize(
    ("model", "next_part", "words"),
    [("tektronix-awg5208", 1, "part 2 of 2"), ("keysight-33522b", None, "cannot tell")],
)
def test_a_program_left_half_way_says_where_it_is_and_can_be_restarted(lab, model, next_part, words):
    rig, simulator = lab.install(lab.rig(model))
    playlist = lab.playlist(rig, (20, 30), repeats=True)
    upload(rig, playlist)
    simulator.trigger()
    plan = upload(rig, playlist)
    assert (plan.changes_outputs, plan.next_part) == (False, next_part)
    assert words in str(plan)
    assert upload(rig, playlist, restart=True).changes_outputs
    assert lab.plays(simulator, playlist, 0)


@pytest.mark.parametrize("model", ["tektronix-awg5208", "qdac-ii"])
def test_a_finished_program_is_rewound_in_one_step(lab, model):
    rig, simulator = lab.install(lab.rig(model, channels=(1,)))
    playlist = lab.playlist(rig)
    upload(rig, playlist)
    simulator.trigger()
    since = len(simulator.history)
    assert "back to its start" in str(upload(rig, playlist))
    visited = [change.after for change in simulator.history[since:] if change.state != "glitch"]
    assert visited == pytest.approx([playlist.volts(0)[0, 0]] * len(visited))
    assert lab.plays(simulator, playlist)


def test_one_changed_unit_sends_all_back_to_the_first_part(lab):
    rig, first, second = lab.install(lab.rig("keysight-33522b", units=2, channels=(1,)))
    playlist = lab.playlist(rig, (20, 30), repeats=True)
    upload(rig, playlist)
    lab.tell(second, "TRIG1:SOUR BUS")
    first.trigger()
    upload(rig, playlist)
    assert lab.plays(first, playlist, 0, "awg")
    assert lab.plays(second, playlist, 0, "awg2")


def test_disarming_keeps_the_level_and_the_place(lab, family):
    rig, simulator = lab.install(lab.rig(family))
    playlist = lab.playlist(rig, (20,) if family == "qdac-ii" else (20, 30), repeats=True)
    with connect(rig) as session:
        session.load(playlist)
        session.arm()
        simulator.trigger()
        history = simulator.history
        session.disarm()
        assert not simulator.armed
        simulator.trigger()
        session.arm()
    assert all(change.jump == 0 for change in simulator.history[len(history) :])
    assert lab.plays(simulator, playlist, len(playlist.parts) - 1)


@pytest.mark.parametrize("trigger", ["external", "software"])
def test_software_can_trigger_a_single_real_unit(lab, family, trigger):
    rig, simulator = lab.install(lab.rig(family, trigger=trigger))
    playlist = lab.playlist(rig, repeats=True)
    with connect(rig) as session:
        session.load(playlist)
        session.arm()
        since = len(simulator.shots)
        session.trigger()
        session.trigger()
        with pytest.raises(RuntimeError, match="simulate=True"):
            session.played()
    assert [sorted(shot) for shot in simulator.shots[since:]] == [[1, 2], [1, 2]]
    assert lab.plays(simulator, playlist) == (trigger == "external")


def test_software_cannot_trigger_several_real_units(lab):
    rig, first, _ = lab.install(lab.rig("qdac-ii", units=2, channels=(1,)))
    with connect(rig) as session:
        session.load(lab.playlist(rig))
        session.arm()
        with pytest.raises(RigError, match="shared trigger line"):
            session.trigger()
    assert not first.shots


@pytest.mark.parametrize("model", ["generic", "keysight-33522b"])
def test_calls_out_of_order_say_what_to_do(lab, model):
    rig = lab.rig(model)
    playlist = lab.playlist(rig)
    with connect(rig, simulate=True) as session:
        with pytest.raises(RuntimeError, match=r"load\(\) first"):
            session.arm()
        session.load(playlist)
        with pytest.raises(RuntimeError, match=r"arm\(\) first"):
            session.trigger()
        session.arm()
        session.trigger()
        with pytest.raises(RuntimeError, match="does not repeat"):
            session.trigger()
        assert session.load(playlist).changes_outputs
        session.arm()
        session.trigger()
        assert session.played().volts == pytest.approx(playlist.volts(0))
    with pytest.raises(RuntimeError, match="closed"):
        session.load(playlist)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        ("generic", {}, "fed from a file"),
        ("qdac-ii", {}, "needs its VISA `address`"),
        ("tektronix-awg5208", {"load": None, "address": "unused"}, "needs its `load`"),
    ],
)
def test_a_rig_that_is_good_only_for_a_dry_run_is_not_connected(lab, model, settings, words):
    with pytest.raises(RigError, match=words):
        connect(lab.rig(model, **settings))


def test_an_address_that_is_no_address_is_reported(lab):
    with pytest.raises(InstrumentError, match="cannot open nonsense"):
        connect(lab.rig("qdac-ii", address="nonsense"), visa_library="@py")


def test_a_borrowed_resource_stays_open_with_its_settings(lab):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208"))
    resource = lab.open(simulator)
    resource.timeout, resource.read_termination, resource.write_termination = 1234, None, "\r\n"
    rig = replace(rig, instruments=(replace(rig.instruments[0], address=None),))
    playlist = lab.playlist(rig)
    with connect(rig, resources={"awg": resource}) as session:
        session.load(playlist)
        session.arm()
    assert (resource.timeout, resource.read_termination, resource.write_termination) == (1234, None, "\r\n")
    resource.write("*IDN?")
    assert resource.read(termination="\n").startswith("TEKTRONIX")
    assert lab.plays(simulator, playlist)


def test_traffic_is_logged_with_blocks_abbreviated(lab, caplog):
    rig = lab.rig("tektronix-awg5208", channels=(1,))
    with caplog.at_level(logging.DEBUG, "trapwave.traffic"):
        dry_run(rig, lab.playlist(rig))
    assert "awg <- *IDN?" in caplog.messages
    assert any(message.endswith("#49600<9600 bytes>") for message in caplog.messages)
    assert "awg -> <9600 bytes>" in caplog.messages


def test_a_scan_frees_only_its_own_old_waveforms(lab):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208", channels=(1,)), memory=8 * 2400)
    lab.tell(simulator, 'WLIS:WAV:NEW "theirs",2400')
    with connect(rig) as session:
        for seed in range(4):
            session.load(playlist := lab.playlist(rig, seed=seed))
            session.arm()
            assert lab.plays(simulator, playlist)
    assert "theirs" in lab.tell(simulator, "WLIS:LIST?")[0]


def test_a_qdac_changes_range_without_overshoot(lab):
    rig, simulator = lab.install(lab.rig("qdac-ii", channels=(1,)))
    with connect(rig) as session:
        for span in [(1.5, 1.9), (2.5, 3.0), (1.5, 1.9)]:
            session.load(playlist := lab.playlist(rig, span=span))
            session.arm()
            assert lab.plays(simulator, playlist)
    assert max(change.after for change in simulator.history) < 3.0
