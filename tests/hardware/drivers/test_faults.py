"""Set TRAPWAVE_ALL_FAULTS=1 to try every kind of fault at every command, which takes minutes."""

import itertools
import os
from contextlib import ExitStack
from dataclasses import replace

import pytest

from hardware import InstrumentError, Link, connect
from hardware.simulator import Fault

KINDS = ("drop", "stall", "late", "lose", "mute", "refuse", "ignore")
MODELS = ["tektronix-awg5208", "keysight-33522b", "qdac-ii"]
EXHAUSTIVE = bool(os.environ.get("TRAPWAVE_ALL_FAULTS"))
SHORT = 0.2 if EXHAUSTIVE else 0.08


def faults_for(commands):
    """In a quick run the kinds take turns, at every command that changes something and every fifth query."""
    turns = itertools.cycle(KINDS)
    for index, command in enumerate(commands):
        kinds = set(KINDS) if EXHAUSTIVE else set()
        if "?" not in command:
            kinds |= {next(turns), "ignore"}
        elif index % 5 == 0:
            kinds.add(next(turns))
        # These two wait for a block or an allocation, so setting them earlier adds nothing.
        if any(sign in command for sign in ("#", ":NEW", "DATA?")):
            kinds |= {"corrupt", "full"}
        yield from (Fault(kind, index, seconds=3 * SHORT) for kind in sorted(kinds))


@pytest.mark.parametrize("model", MODELS)
def test_no_fault_leaves_a_wrong_waveform_armed(lab, model):
    plain = lab.rig(model, channels=(1,))
    playlist = lab.playlist(plain, (20,), repeats=True)
    rig, simulator = lab.install(plain)
    assert lab.upload(rig, playlist) is None
    outcomes, struck = [], 0
    for fault in faults_for(simulator.commands):
        with ExitStack() as stack:
            rig, simulator = type(lab)(stack).install(plain, faults=[fault])
            message = lab.upload(rig, playlist, SHORT)
            if message is None:
                assert lab.plays(simulator, playlist), fault
            elif "may still be armed" in message:  # a busy computer can miss the short time-out
                assert not simulator.armed or lab.plays(simulator, playlist), fault
            else:
                assert not simulator.armed, fault
                assert "awg: not armed" in message or "awg: unchanged" in message
            outcomes.append(message or "")
            struck += bool(simulator.struck)
    print(f"{model}: {len(outcomes)} faults set, {struck} struck, {outcomes.count('')} harmless")
    assert sum("awg: not armed" in message for message in outcomes) > len(outcomes) / 2


@pytest.mark.parametrize("model", MODELS)
def test_no_lost_command_mixes_a_new_program_with_the_old(lab, model):
    rig, simulator = lab.install(lab.rig(model, channels=(1,)))
    old, new = lab.playlist(rig, (20,), span=(-2.4, 2.2)), lab.playlist(rig, (20,), seed=1, repeats=True)
    assert lab.upload(rig, old) is None
    since = len(simulator.commands)
    assert lab.upload(rig, new) is None
    changes = [(k, command) for k, command in enumerate(simulator.commands[since:]) if "?" not in command]
    for index, command in changes[:: 1 if EXHAUSTIVE else 3]:
        with ExitStack() as stack:
            other, struck = type(lab)(stack).install(rig)
            assert lab.upload(other, old) is None
            struck.inject(Fault("ignore", index))
            message = lab.upload(other, new, 0.5)
            assert lab.plays(struck, new) if message is None else not struck.armed, command


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("byte", [1, 2, 3, 16, 17, 18, 19])
def test_a_flipped_bit_in_the_samples_is_caught(lab, model, byte):
    at = {
        "tektronix-awg5208": "DATA.*part",
        "keysight-33522b": "ARB:DAC.*<40 bytes",
        "qdac-ii": "LIST:VOLT ?#",
    }
    rig, simulator = lab.install(
        lab.rig(model, channels=(1,)), faults=[Fault("corrupt", at[model], byte=byte)]
    )
    playlist = lab.playlist(rig, (20,))
    message = lab.upload(rig, playlist)
    assert simulator.struck
    # The lowest bits of a float are finer than the DAC.
    assert lab.plays(simulator, playlist) if message is None else not simulator.armed


def test_no_unit_is_changed_until_all_are_identified(lab):
    rig, *simulators = lab.install(lab.rig("keysight-33522b", units=3))
    rig = replace(
        rig, instruments=(*rig.instruments[:2], replace(rig.instruments[2], model="keysight-33622a"))
    )
    assert lab.upload(rig, lab.playlist(rig)).count("unchanged") == 3
    assert not any(lab.writes(simulator) for simulator in simulators)


def test_a_keysight_with_its_limits_on_is_left_as_it_is(lab):
    rig, simulator = lab.install(lab.rig("keysight-33522b"))
    lab.tell(simulator, "SOUR2:VOLT:LIM:STAT ON")
    assert "voltage limits are on" in lab.upload(rig, lab.playlist(rig))
    assert len(lab.writes(simulator)) == 1


@pytest.mark.parametrize("at", ["DATA:SEQ", "TRIG2:SOUR EXT"])
def test_a_fault_in_the_last_unit_disarms_them_all(lab, at):
    rig, *simulators = lab.install(lab.rig("keysight-33522b", units=3))
    simulators[2].inject(Fault("drop", at))
    message = lab.upload(rig, lab.playlist(rig))
    assert all(f"  {name}: not armed" in message for name in ("awg", "awg2", "awg3"))
    assert not any(simulator.armed for simulator in simulators)
    assert ("TRIG1:SOUR EXT" in " ".join(simulators[0].commands)) == ("TRIG" in at)


def test_a_unit_that_is_lost_is_reported_as_unknown(lab):
    rig, first, second = lab.install(lab.rig("qdac-ii", units=2, channels=(1,)))
    with connect(rig) as session:
        session.load(lab.playlist(rig))
        second.close()
        with pytest.raises(InstrumentError, match=r"awg: not armed.*\n.*awg2: state unknown"):
            session.arm()
        with pytest.raises(RuntimeError, match="No program"):
            session.arm()
    assert not first.armed


def test_a_failed_transfer_leaves_a_tektronix_holding_the_ion(lab):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208"))
    lab.upload(rig, lab.playlist(rig, (20, 30), repeats=True))
    simulator.trigger()
    since = len(simulator.history)
    simulator.inject(Fault("corrupt"))
    assert "not armed, holding its level" in lab.upload(rig, lab.playlist(rig, seed=1))
    assert not simulator.armed
    assert all(change.state == "glitch" or change.jump == 0 for change in simulator.history[since:])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"options": ["25", "HV"]}, "lacks the sequencing option"),
        ({"options": ["25", "SEQ"]}, "lacks the high-voltage option"),
        ({"memory": 3000}, "Check its free memory, its options"),
    ],
)
def test_a_tektronix_without_an_option_or_memory_says_so(lab, settings, words):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208"), **settings)
    assert words in lab.upload(rig, lab.playlist(rig))
    assert not simulator.armed


@pytest.mark.parametrize("model", MODELS)
def test_ctrl_c_disarms_and_the_session_can_go_on(lab, monkeypatch, model):
    rig, simulator = lab.install(lab.rig(model, channels=(1,)))
    send = Link._send

    def cut_off(link, message):
        if b"#" in message:
            send(link, message[:-7])
            raise KeyboardInterrupt
        send(link, message)

    with connect(rig) as session:
        session.load(lab.playlist(rig))
        session.arm()
        playlist = lab.playlist(rig, seed=1)
        with (
            monkeypatch.context() as patch,
            pytest.raises(KeyboardInterrupt, match="awg: not armed") as caught,
        ):
            patch.setattr(Link, "_send", cut_off)
            session.load(playlist)
        assert isinstance(caught.value, InstrumentError)
        assert not simulator.armed
        session.load(playlist)
        session.arm()
    assert lab.plays(simulator, playlist)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_the_users_block_disarms(lab, error):
    rig, simulator = lab.install(lab.rig("tektronix-awg5208"))
    playlist = lab.playlist(rig)
    with pytest.raises(error, match="not armed, holding its level"), connect(rig) as session:
        session.load(playlist)
        session.arm()
        raise error
    assert not simulator.armed
    assert simulator.level(1) == pytest.approx(playlist.volts(0)[0, 0])
