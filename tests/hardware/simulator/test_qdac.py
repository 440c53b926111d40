import math

import numpy as np
import pytest

STEP = 10 / (2**19 - 1)


@pytest.fixture
def qdac(connect):
    def qdac(**options):
        client = connect("qdac-ii", **options)
        client.write("SOUR1:VOLT 0.5")
        client.block("SOUR1:LIST:VOLT ", [1, 2, 3])
        client.do(
            "SOUR1:LIST:DWEL 2.4e-6", "SOUR1:VOLT:MODE LIST", "SOUR1:DC:TRIG:SOUR EXT2", "SOUR1:DC:INIT"
        )
        return client, client.simulator

    return qdac


def near(volts):
    return pytest.approx(volts, abs=STEP)


def test_a_list_starts_from_the_earlier_level_holds_its_last_and_plays_once(qdac):
    client, simulator = qdac(load=math.inf)
    assert (simulator.armed, client.ask("SOUR1:LIST:NCL?")) == (True, "0")
    for line in (1, 2, 2):
        simulator.trigger(line)
    (shot,) = simulator.shots
    levels = [shot[1].before, *shot[1].samples, shot[1].after]
    np.testing.assert_allclose(levels, np.rint(np.array([0.5, 1, 2, 3, 3]) / STEP) * STEP, rtol=1e-15)
    assert (shot[1].sample_rate, simulator.armed) == (pytest.approx(5e5), False)
    assert float(client.ask("SOUR1:VOLT?")) == near(3)


def test_continuous_arming_replays_from_the_first_point(qdac):
    client, simulator = qdac()
    client.do("SOUR1:DC:INIT:CONT ON", "SOUR1:DC:TRIG:SOUR BUS", "*TRG", "*TRG")
    assert simulator.history[-1].jump == near(2)
    client.do("SOUR1:ALL:ABOR", "*TRG")
    assert (len(simulator.shots), simulator.level(1)) == (2, near(3))


@pytest.mark.parametrize(("reading", "level"), [("revert", 0.5), ("hold", 3), ("zero", 0)])
def test_leaving_list_mode(qdac, reading, level):
    client, simulator = qdac(readings={"fixed_mode": reading})
    simulator.trigger(2)
    assert client.codes("SOUR1:VOLT 3", "SOUR1:DC:MODE FIX") == [-221]
    assert simulator.level(1) == near(level)


@pytest.mark.parametrize(
    ("command", "samples"),
    [
        ("SOUR1:LIST:DIR DOWN", [3, 2, 1]),
        ("SOUR1:DC:LIST:COUN 2", [1, 2, 3, 1, 2, 3]),
        ("SOUR1:LIST:TMOD STEP", [1]),
        ("SOUR1:LIST:VOLT:APP 4,5", [1, 2, 3, 4, 5]),
        ("SOUR1:VOLT:SLEW 4e5", [1, 1.8, 2.6]),
        ("SOUR1:SWE:STAR 0;STOP 1;POIN 3;:SOUR1:VOLT:MODE SWE", [0, 0.5, 1]),
    ],
)
def test_settings_that_change_what_is_played(qdac, command, samples):
    client, simulator = qdac()
    client.do(command)
    simulator.trigger(2)
    assert simulator.shots[0][1].samples == near(samples)


def test_the_immediate_source_plays_at_once(qdac):
    client, simulator = qdac()
    client.do("SOUR1:DC:TRIG:SOUR IMM", "SOUR1:DC:INIT")
    assert simulator.level(1) == near(3)
    client.do("SOUR1:DC:INIT:CONT ON")
    assert math.isnan(simulator.level(1))


def test_a_generator_left_running_adds_until_it_is_aborted(qdac):
    client, simulator = qdac()
    client.do("SOUR1:SINE:INIT")
    simulator.trigger(2)
    assert not simulator.shots[-1][1].holds
    client.do("SOUR1:ALL:ABOR")
    assert simulator.level(1) == near(3)


def test_a_trace_adds_to_the_dc_level_and_a_marker_can_start_it(qdac):
    client, simulator = qdac()
    client.do('TRAC:DEF "t",2', 'TRAC:DATA "t",-1,1', 'SOUR2:AWG:DEF "t";SCAL 2;COUN 1;TRIG:SOUR INT3')
    client.do("SOUR2:VOLT 1", "SOUR2:AWG:INIT", "SOUR1:DC:MARK:END 3")
    simulator.trigger(2)
    trace = simulator.shots[-1][2]
    assert [*trace.samples, trace.after, trace.sample_rate] == near([-1, 3, 1, 1e6])
    assert client.codes('TRAC:DEF "t",2', 'TRAC:DEF "odd",3', 'TRAC:DATA "t",0,2') == [-293, -224, -222]


def test_ranges_and_resolution(connect):
    client = connect("qdac-ii")
    client.do("SOUR:RANG LOW,(@1,3:4)", "SOUR:VOLT 1e-6,(@1:3)", "SOUR3:FILT DC")
    assert client.ask("SOUR:RANG?  (@1:4)") == "LOW,HIGH,LOW,LOW"
    assert [client.simulator.level(n) for n in (1, 3)] == [0, pytest.approx(8 * STEP / 5 / 32)]
    assert client.codes("SOUR1:VOLT 2.1", "SOUR1:LIST:VOLT 0,-2.1", "SOUR1:LIST:DWEL 1e-6") == [-222] * 3
    client.do("SOUR1:VOLT 1", "SOUR1:RANG HIGH")
    assert client.simulator.level(1) == near(5)


def test_the_list_has_a_limit_and_reads_back_coarsely(connect):
    client = connect("qdac-ii", readings={"list_digits": "4"})
    client.block("SOUR1:LIST:VOLT ", np.zeros(65536))
    assert client.codes("SOUR1:LIST:VOLT:APP 0", "*OPC?") == [-225, -113]
    assert client.ask("SOUR1:LIST:VOLT 1.23456;VOLT?;POIN?") == "1.235;1"
    assert client.ask("SYST:ERR:ALL?") == '0, "No error"'


def test_a_filter_changes_quietly_only_at_zero_volts(connect):
    client = connect("qdac-ii", readings={"live_changes": "quiet"})
    client.do("SOUR1:FILT MED", "SOUR1:VOLT 1", "SOUR1:FILT HIGH")
    assert [change.state for change in client.simulator.history] == ["held", "glitch"]


def test_the_low_current_range_starves_a_list(qdac):
    client, simulator = qdac()
    client.do("sens:rang low,(@1,2)")
    simulator.trigger(2)
    assert simulator.shots[0][1].samples == pytest.approx(0.5, abs=2e-3)
