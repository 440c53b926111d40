import math

import numpy as np
import pytest

UP = np.linspace(-0.5, 1, 2400)
VOLTS = 0.1 + 0.5 * np.rint(UP.astype("f4").astype(float) * 32767) / 32767


@pytest.fixture
def awg(connect):
    def awg(**options):
        client = connect("tektronix-awg5208", **options)
        for name, samples in {"up": UP, "down": UP[::-1], "top": np.ones(2400)}.items():
            client.write(f'WLIS:WAV:NEW "{name}",2400')
            client.block(f'WLIS:WAV:DATA "{name}",', samples)
        client.do(
            "CLOC:SRAT 50e6",
            "SOUR1:VOLT 0.5" if "options" in options else "SOUR1:VOLT 1",
            "SOUR1:VOLT:OFFS 0.1",
            "OUTP1 ON",
        )
        return client, client.simulator

    return awg


def run_sequence(client, *steps):
    client.write(f'SLIS:SEQ:NEW "s",{len(steps)},1', "OUTP1:WVAL FIRS")
    for number, (waveform, fields) in enumerate(steps, 1):
        client.write(f'SLIS:SEQ:STEP{number}:TASS1:WAV "s","{waveform}"')
        client.write(*(f'SLIS:SEQ:STEP{number}:{key} "s",{value}' for key, value in fields.items()))
    client.do('SOUR1:CASS:SEQ "s",1', "AWGC:RUN")


HOLD = [("up", {"WINP": "ATR"}), ("top", {"RCO": "INF"})]


@pytest.mark.parametrize(("waiting", "idle"), [("ZERO", 0.0), ("FIRS", VOLTS[0])])
def test_a_plain_triggered_waveform_falls_back(awg, waiting, idle):
    client, simulator = awg()
    client.do(f"OUTP1:WVAL:ANAL:STAT {waiting}", 'SOUR1:CASS:WAV "up"', "SOUR1:RMOD TRIG", "AWGC:RUN")
    simulator.trigger()
    trace = simulator.shots[0][1]
    assert (trace.before, trace.after, trace.sample_rate) == (idle, idle, 50e6)
    assert simulator.history[-1].jump == pytest.approx(VOLTS[-1] - idle)


def test_continuous_play_is_the_default(awg):
    client, simulator = awg()
    client.do('SOUR1:CASS:WAV "up"', "AWGC:RUN")
    assert math.isnan(simulator.level(1))
    assert (simulator.armed, client.ask("AWGC:RST?")) == (False, "2")


@pytest.mark.parametrize(("load", "gain"), [(50, 1), (math.inf, 2), (150, 1.5)])
def test_a_sequence_holds_both_ends_at_the_true_load(awg, load, gain):
    client, simulator = awg(load=load)
    run_sequence(client, *HOLD)
    assert simulator.armed and simulator.armed_for_software
    assert client.ask("AWGC:RST?;:SOUR1:CASS?;SCST?") == '1;"s,1";"1"'
    simulator.trigger(2)
    assert simulator.shots == []
    client.do("TRIG:IMM ATR", "*TRG")
    (shot,) = simulator.shots
    np.testing.assert_allclose(
        [shot[1].before, *shot[1].samples, shot[1].after], gain * VOLTS[[0, *range(2400), -1]]
    )
    assert (shot[1].holds, shot[1].lag, simulator.armed) == (True, 0, False)


def test_a_thousand_shots_leave_no_step_and_share_their_samples(awg):
    client, simulator = awg()
    run_sequence(client, ("up", {"WINP": "ATR"}), ("down", {"WINP": "ATR", "GOTO": "FIRS"}))
    start = len(simulator.history)
    for _ in range(1000):
        simulator.trigger()
    assert [change.jump for change in simulator.history[start:]] == [0] * 1000
    assert len({id(shot[1].samples) for shot in simulator.shots}) == 2


@pytest.mark.parametrize(("reading", "level"), [("ground", 0), ("offset", 0.1)])
def test_the_end_of_a_sequence_and_a_stop_give_zero(awg, reading, level):
    client, simulator = awg(readings={"zero_level": reading})
    run_sequence(client, ("up", {"WINP": "ATR", "RCO": 3}))
    simulator.trigger()
    assert (len(simulator.shots[0][1].samples), simulator.level(1)) == (7200, level)
    client.do("AWGC:STOP")
    assert simulator.level(1) == level
    client.do("OUTP1:SVAL:ANAL:STAT OFF")
    assert (simulator.history[-1].state, simulator.history[-1].jump) == ("open", math.inf)


def test_an_event_jump_lags_and_an_endless_move_is_no_hold(awg):
    client, simulator = awg()
    run_sequence(client, ("top", {"RCO": "INF", "EJIN": "ATR"}), ("down", {}), ("up", {"RCO": "INF"}))
    simulator.trigger()
    assert (simulator.shots[0][1].lag, simulator.shots[0][1].holds) == (2400 / 50e6, False)


def test_a_forced_jump_disarms_and_arms(awg):
    client, simulator = awg()
    run_sequence(client, ("down", {"WINP": "ATR"}), ("top", {"RCO": "INF"}))
    history = simulator.history
    client.do("SOUR1:JUMP:FORC 2")
    assert not simulator.armed
    client.do("SOUR1:JUMP:FORC FIRS")
    assert simulator.armed
    assert simulator.history == history


def test_the_internal_trigger_does_not_wait(awg):
    client, simulator = awg()
    run_sequence(client, ("up", {"WINP": "ITR", "GOTO": 1}))
    assert math.isnan(simulator.level(1))


@pytest.mark.parametrize(
    ("command", "stays_on"),
    [
        ('WLIS:WAV:DEL "top"', "0"),
        ("SLIS:SEQ:DEL ALL", "0"),
        ('SLIS:SEQ:STEP1:RCO "s",2', "1"),
        ("CLOC:SRAT 1e6", "1"),
        ("*RST", "0"),
    ],
)
def test_changing_what_plays_stops_the_run(awg, command, stays_on):
    client, simulator = awg()
    run_sequence(client, *HOLD)
    client.do(command)
    assert (client.ask("AWGC:RST?;:OUTP1?"), simulator.level(1)) == (f"0;{stays_on}", 0)
    assert simulator.history[-1].cause == command


@pytest.mark.parametrize(("reading", "states"), [("glitch", ["glitch"]), ("quiet", [])])
def test_an_upload_while_running_may_glitch(awg, reading, states):
    client, simulator = awg(readings={"live_changes": reading})
    run_sequence(client, *HOLD)
    start = len(simulator.history)
    client.do('WLIS:WAV:NEW "other",2400')
    assert [change.state for change in simulator.history[start:]] == states


@pytest.mark.parametrize(
    ("reading", "codes", "length"),
    [("keep", [], "2400"), ("refuse", [-293], "2400"), ("replace", [], "5000")],
)
def test_a_name_used_again(awg, reading, codes, length):
    client, _ = awg(readings={"name_reuse": reading})
    assert client.codes('WLIS:WAV:NEW "up",5000') == codes
    assert client.ask('WLIS:WAV:LENG? "up"') == length


def test_samples_come_in_pieces_and_bad_ones_are_refused(awg):
    client, _ = awg()
    client.block('WLIS:WAV:DATA "top",10,2,', [0.25, 0.5])
    for place, samples in [("2399,", [0, 0]), ("0,3,", [0, 0]), ("", [1.01]), ("", [math.nan]), ("", b"abc")]:
        client.block(f'WLIS:WAV:DATA "top",{place}', samples)
    assert client.codes() == [-223, -161, -222, -222, -161]
    assert client.ask_block('WLIS:WAV:DATA? "top",9,4') == np.float32([1, 0.25, 0.5, 1]).tobytes()


def test_limits_and_options(awg):
    client, _ = awg(options=["25"], memory=10_000)
    assert client.codes("SOUR1:VOLT 0.7496", "SOUR1:VOLT 0.76", "OUTP1:PATH DCHV") == [-222, -241]
    assert float(client.ask("SOUR1:VOLT?")) == 0.75
    assert client.codes('SLIS:SEQ:NEW "s",1', 'WLIS:WAV:NEW "big",2801', "AWGC:RUN") == [-241, -225, -221]
    assert client.codes('WLIS:WAV:NEW "short",2399', 'SOUR1:CASS:WAV "short"') == [-221]


def test_markers_cost_bits(awg):
    client, simulator = awg()
    client.do("SOUR1:DAC:RES 12")
    run_sequence(client, *HOLD)
    assert simulator.level(1) == pytest.approx(0.1 - 0.5 * 1024 / 2047)
