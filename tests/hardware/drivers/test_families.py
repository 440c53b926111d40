"""The members of each family, their triggers, and the Keysight's burst."""

from dataclasses import replace

import numpy as np
import pytest

from hardware import InstrumentError, RigError, UnplayableError, connect
from hardware.drivers import check_playlist, dead_times, get_model, model_names, validate_rig
from hardware.drivers.keysight import amplitude
from hardware.rehearsal import dry_run
from hardware.simulator import MODELS

BURST = {"playback": "burst"}


def upload(rig, playlist):
    with connect(rig) as session:
        plan = session.load(playlist)
        session.arm()
    return plan


def test_every_driven_model_has_a_simulator_and_plays_on_it(lab):
    assert sorted(MODELS) == [name for name in model_names() if get_model(name).has_driver]
    for model in MODELS:
        rig = lab.rig(model, channels=(1,), rate=250e3)
        playlist = lab.playlist(rig)
        assert dry_run(rig, playlist)[0].volts == pytest.approx(playlist.volts(0), abs=1e-6), model


@pytest.mark.parametrize(
    ("model", "settings", "fitted", "words"),
    [
        ("keysight-33510b", {}, ["MEM"], "lacks the ARB option"),
        ("tektronix-awg5202", {"path": "DCHB"}, ["SEQ"], "max_amplitude"),
        ("tektronix-awg5202", {}, ["25", "DC", "SEQ"], "lacks the high-voltage option"),
        ("tektronix-awg5202", {}, ["25", "HV"], "lacks the sequencing option"),
    ],
)
def test_a_missing_option_is_found_before_anything_changes(lab, model, settings, fitted, words):
    rig, simulator = lab.install(lab.rig(model, options=settings), options=fitted)
    with pytest.raises(InstrumentError, match=words):
        upload(rig, lab.playlist(rig, span=(-0.7, 0.7)))
    assert not lab.writes(simulator)


@pytest.mark.parametrize("path", ["DCHB", "DCHV"])
def test_options_may_have_a_prefix(lab, path):
    plain = lab.rig("tektronix-awg5208", options={"path": path})
    rig, simulator = lab.install(plain, options=["825", "8DC", "8HV", "AWG5200-SEQ"])
    upload(rig, playlist := lab.playlist(rig, span=(-0.7, 0.7)))
    assert lab.plays(simulator, playlist)


def test_a_tektronix_is_not_refused_what_it_can_do(lab):
    rig = lab.rig("tektronix-awg5202", channels=(1,), rate=298.0, options={"path": "DCHB"})
    playlist = lab.playlist(rig, span=(-0.75, 0.75))
    assert dry_run(rig, playlist)[0].volts == pytest.approx(playlist.volts(0), abs=1e-6)
    check_playlist(rig, replace(playlist, parts=(np.broadcast_to(np.int32(0), (17_000_000, 1)),)))
    narrow = replace(rig.instruments[0], options={"path": "DCHB", "max_amplitude": 0.75})
    assert get_model(narrow.model).output_range(narrow) == (-0.375, 0.375)


@pytest.mark.parametrize("model", ["tektronix-awg5202", "keysight-33522b"])
def test_the_stated_edge_and_level_start_a_part(lab, model):
    plain = lab.rig(model, options={"trigger_slope": "falling", "trigger_level": 0.5})
    playlist = lab.playlist(plain, repeats=True)
    dry_run(plain, playlist)
    rig, simulator = lab.install(plain)
    upload(rig, playlist)
    simulator.trigger(rest=1.0, peak=0.6)
    simulator.trigger(rest=1.0, peak=0.4)
    simulator.trigger(rest=0.4, peak=1.0, width=3e-6)
    assert [shot[1].delay for shot in simulator.shots] == [0, 3e-6]


@pytest.mark.parametrize(("options", "shots"), [({}, 1), ({"trigger_impedance": 50.0}, 0)])
def test_a_weak_logic_output_triggers_a_tektronix_by_default(lab, options, shots):
    rig, simulator = lab.install(lab.rig("tektronix-awg5202", options=options))
    upload(rig, lab.playlist(rig))
    simulator.trigger(resistance=200)
    assert len(simulator.shots) == shots


def test_a_keysight_never_drives_the_shared_trigger_line(lab):
    rig, simulator = lab.install(lab.rig("keysight-33522b"))
    lab.tell(simulator, "TRIG1:SOUR EXT", "TRIG2:SOUR EXT", "OUTP:TRIG ON")
    since = len(simulator.commands)
    upload(rig, lab.playlist(rig))
    assert lab.writes(simulator, since)[0] == "OUTP:TRIG OFF"


def test_a_keysight_with_a_fixed_threshold_is_refused_only_a_stated_level(lab):
    rig, simulator = lab.install(lab.rig("keysight-33522b"), readings={"trigger_level": "fixed"})
    upload(rig, playlist := lab.playlist(rig))
    assert lab.plays(simulator, playlist)
    unit = replace(rig.instruments[0], options={"trigger_level": 1.0})
    with pytest.raises(InstrumentError, match="Remove its `trigger_level`"):
        upload(replace(rig, instruments=(unit,)), playlist)


def test_a_keysights_extremes_catch_a_misjudged_scaling(lab, monkeypatch):
    monkeypatch.setattr(amplitude, "find_scaling", lambda *_: "span")
    rig, simulator = lab.install(lab.rig("keysight-33522b"), readings={"sequence_scaling": "full"})
    with pytest.raises(InstrumentError, match="channel 1 spans"):
        upload(rig, lab.playlist(rig, repeats=True))
    assert (simulator.armed, simulator.level(1)) == (False, 0)


@pytest.mark.parametrize("model", ["keysight-33512b", "keysight-33622a"])
def test_a_burst_rests_on_no_sequence(lab, model):
    unkind = {"wait_level": "offset", "sequence_scaling": "segment"}
    rig, simulator = lab.install(lab.rig(model, options=BURST), readings=unkind)
    lab.tell(simulator, "SOUR1:BURS:NCYC 3;PHAS 90")
    upload(rig, playlist := lab.playlist(rig, repeats=True))
    assert all(lab.plays(simulator, playlist) for _ in range(3))
    assert not any("SEQ" in command for command in simulator.commands)
    assert not upload(rig, playlist).changes_outputs
    assert dead_times(rig, playlist) == (0,)


def test_a_burst_is_offered_where_it_would_do_and_refused_where_not(lab):
    rig, simulator = lab.install(lab.rig("keysight-33522b"))
    bursting = replace(rig, instruments=(replace(rig.instruments[0], options=BURST),))
    loop, one_way = lab.playlist(rig, repeats=True), lab.playlist(rig)
    for each, playlist, offered in [(rig, loop, True), (bursting, loop, False), (rig, one_way, False)]:
        assert ("playback: burst" in str(upload(each, playlist))) == offered
        assert lab.plays(simulator, playlist)
    for playlist in (one_way, lab.playlist(rig, (20, 20), repeats=True)):
        with pytest.raises(UnplayableError, match="falls back to its first point"):
            check_playlist(bursting, playlist)


def test_a_constant_channel_is_held_beside_a_burst(lab):
    rig = lab.rig("keysight-33522b", options=BURST)
    playlist = lab.playlist(rig, repeats=True)
    playlist.parts[0][:, 0] = 1234
    assert dry_run(rig, playlist)[0].volts == pytest.approx(playlist.volts(0), abs=1e-6)


def test_a_qdac_may_reply_on_its_calibrated_grid(lab):
    rig, simulator = lab.install(lab.rig("qdac-ii"), readings={"grid": "calibrated", "list_digits": "9"})
    upload(rig, playlist := lab.playlist(rig, (500,), repeats=True))
    simulator.trigger()
    error = np.abs(simulator.shots[-1][2].samples - playlist.volts(0)[:, 1]).max()
    assert 0.4 < error / playlist.levels[1].step < 0.6
    assert not upload(rig, playlist).changes_outputs


@pytest.mark.parametrize("seed", range(4))
def test_a_qdac_may_report_a_level_that_is_most_of_a_step_low(lab, seed):
    """As one did that was set to 1.2345679 V and read back 1.2345655 V."""
    rig, simulator = lab.install(lab.rig("qdac-ii", channels=range(1, 5)), readings={"grid": "truncated"})
    upload(rig, playlist := lab.playlist(rig, repeats=True, seed=seed))
    assert simulator.armed
    assert not upload(rig, playlist).changes_outputs
    playlist.parts[0][[0, -1], 0] += 3
    assert upload(rig, playlist).changes_outputs


@pytest.mark.parametrize("mode", ["FIX", "LIST"])
def test_a_qdacs_filter_is_changed_at_zero_volts(lab, mode):
    rig, simulator = lab.install(lab.rig("qdac-ii"), readings={"live_changes": "quiet"})
    lab.tell(simulator, "SOUR2:FILT MED", "SOUR2:VOLT 4", f"SOUR2:VOLT:MODE {mode}")
    plan = upload(rig, playlist := lab.playlist(rig, span=(1.0, 5.0)))
    assert "by way of 0 V" in str(plan)
    assert not [change for change in simulator.history if change.state == "glitch"]
    assert lab.plays(simulator, playlist)


def test_a_qdac_that_has_played_its_only_shot_is_not_armed_again(lab):
    rig, simulator = lab.install(lab.rig("qdac-ii"))
    with connect(rig) as session:
        session.load(lab.playlist(rig))
        session.arm()
        simulator.trigger()
        session.disarm()
        with pytest.raises(InstrumentError, match="has played"):
            session.arm()
    assert not simulator.armed


def test_a_program_that_ends_on_its_first_level_may_still_play_only_once(lab, family):
    rig, simulator = lab.install(lab.rig(family))
    upload(rig, playlist := replace(lab.playlist(rig, repeats=True), repeats=False))
    assert lab.plays(simulator, playlist)
    assert not simulator.armed


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        ("sinara-fastino", {"rate": 1e6}, "850.3401361 kS/s"),
        ("sinara-fastino", {"options": {"log2_width": 6}}, "0 to 5"),
        ("keysight-33512b", {"rate": 2e8}, "160 MS/s"),
        ("keysight-33522b", {"options": {"playback": "loop"}}, "sequence or burst"),
        ("keysight-33522b", {"options": {"trigger_level": 3.3}}, "0.45 V to 1.9 V"),
        ("keysight-33522b", {"options": {"trigger_slope": "POS;*RST"}}, "rising or falling"),
        ("tektronix-awg5202", {"options": {"trigger_impedance": 75.0}}, "50 ohm or 1 kohm"),
        ("tektronix-awg5202", {"options": {"status_lag": -1.0}}, "0 s to 60 s"),
        ("qdac-ii", {"options": {"trigger_slope": "falling"}}, "rising edge"),
    ],
)
def test_a_wrong_setting_is_named(lab, model, settings, words):
    with pytest.raises(RigError, match=words):
        validate_rig(lab.rig(model, **settings))
