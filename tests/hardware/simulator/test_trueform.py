import math

import numpy as np
import pytest

RAMP = np.arange(-16, 16) * 1000


@pytest.fixture
def generator(connect):
    def generator(model="keysight-33522b", **options):
        client = connect(model, **options)
        for name, codes in {"low": [RAMP[0]] * 32, "ramp": RAMP, "high": [RAMP[-1]] * 32}.items():
            client.block(f"DATA:ARB:DAC {name},", codes, ">i2")
        client.do("TRIG:SOUR EXT", "FUNC:ARB:SRAT 1e6", "VOLT 3.1")
        return client, client.simulator

    return generator


def play_sequence(client, **steps):
    text = "seq" + "".join(f',"{name}",2,{mode},maintain,4' for name, mode in steps.items())
    client.block("DATA:SEQ ", text.encode())
    client.do("FUNC:ARB seq", "FUNC ARB", "OUTP ON")


def burst(client, name="ramp"):
    client.do(f"FUNC:ARB {name}", "FUNC ARB", "BURS:STAT ON", "OUTP ON")
    client.simulator.trigger()
    return client.simulator.shots[-1][1]


def test_a_burst_returns_to_its_first_point_and_amplitude_follows_the_span(generator):
    trace = burst(generator()[0])
    np.testing.assert_allclose(trace.samples, RAMP * 1e-4)
    assert trace.before == trace.after == trace.samples[0]
    assert (trace.sample_rate, trace.filter) == (1e6, "STEP")


def test_data_that_is_never_negative_starts_at_the_offset(generator):
    client, _ = generator()
    client.do("DATA:ARB up" + ",0" * 7 + ",1", "VOLT 0.9")
    assert burst(client, "up").samples[[0, -1]] == pytest.approx([0, 0.9])
    assert client.codes("VOLT 6") == [-221]
    assert float(client.ask("VOLT?")) == 5


def test_data_that_uses_part_of_the_range_gets_part_of_the_amplitude(generator):
    client, _ = generator()
    burst(client)
    assert client.codes("VOLT 5") == [-221]
    assert float(client.ask("VOLT?")) == pytest.approx(10 * 31000 / 65534)


@pytest.mark.parametrize(
    ("load", "setting", "gain"), [(math.inf, 50, 2), (math.inf, "INF", 1), (50, "INF", 0.5)]
)
def test_the_load_setting_only_rescales_numbers(generator, load, setting, gain):
    client, simulator = generator(load=load)
    client.do(f"OUTP:LOAD {setting}", "FUNC DC", "VOLT:OFFS 1.23449", "OUTP ON")
    assert simulator.level(1) == pytest.approx(1.234 * gain)
    client.do("OUTP:LOAD 75")
    assert simulator.level(1) == pytest.approx(1.234 * gain)
    assert client.codes("VOLT:LIM:STAT ON", "OUTP:LOAD 50") == [-221]


def test_a_bad_level_moves_the_output_despite_its_error(generator):
    client, simulator = generator()
    assert client.codes("FUNC DC", "OUTP ON", "VOLT:OFFS 7") == [-222]
    assert simulator.level(1) == 5


def test_high_and_low_levels(generator):
    client, _ = generator()
    client.do("VOLT:HIGH 2", "VOLT:LOW 0.5")
    assert [float(x) for x in client.ask("VOLT?;:VOLT:OFFS?;HIGH?").split(";")] == pytest.approx(
        [1.5, 1.25, 2]
    )


@pytest.mark.parametrize(
    ("reading", "held", "moving"),
    [("span", 31000, 31000), ("full", 65534, 65534), ("segment", 65534, 31000)],
)
def test_the_hold_recipe_under_each_scaling(generator, reading, held, moving):
    client, simulator = generator(readings={"sequence_scaling": reading})
    play_sequence(client, low="repeatTilTrig", ramp="once", high="repeatInf")
    assert (simulator.armed, simulator.armed_for_software) == (True, False)
    simulator.trigger()
    trace = simulator.shots[0][1]
    assert [trace.before, trace.after] == pytest.approx(3.1 * RAMP[[0, -1]] / held)
    np.testing.assert_allclose(trace.samples, 3.1 * RAMP / moving)
    assert (trace.lag, trace.holds, simulator.armed) == (32e-6, True, False)


@pytest.mark.parametrize(("reading", "level"), [("full", 3.1 * 15000 / 65534), ("offset", 0)])
def test_constant_data(generator, reading, level):
    client, simulator = generator(readings={"constant_scaling": reading})
    client.do("FUNC:ARB high", "FUNC ARB", "OUTP ON")
    assert simulator.level(1) == pytest.approx(level)


@pytest.mark.parametrize(("reading", "level"), [("last", 1.5), ("offset", 0)])
def test_a_wait_after_a_segment_and_the_wrap_to_the_first(generator, reading, level):
    client, simulator = generator(readings={"wait_level": reading})
    play_sequence(client, low="onceWaitTrig", high="repeat", ramp="onceWaitTrig")
    client.do("TRIG:SOUR BUS", "*TRG", "TRIG:SOUR EXT")
    assert simulator.level(1) == pytest.approx(level)
    client.do("TRIG")
    assert [len(shot[1].samples) for shot in simulator.shots] == [96, 32]
    assert client.codes("*TRG") == [-211]


def test_the_immediate_source_runs_through_the_waits(generator):
    client, simulator = generator()
    client.do("TRIG:SOUR IMM")
    play_sequence(client, low="repeatTilTrig", ramp="once", high="repeatInf")
    client.do("TRIG:SOUR EXT")
    assert (simulator.level(1), simulator.armed) == (pytest.approx(1.5), False)
    client.do("ABOR")
    assert (simulator.level(1), simulator.armed) == (pytest.approx(-1.6), True)
    client.do("INIT:CONT OFF")
    assert not simulator.armed


@pytest.mark.parametrize("command", ["DATA:VOL:CLE", "AM:STAT ON", "TRAC ON", "TRIG:SOUR IMM"])
def test_what_spoils_a_held_level(generator, command):
    client, simulator = generator()
    burst(client)
    client.codes(command)
    simulator.trigger()
    assert simulator.level(1) != pytest.approx(-1.6)


def test_the_33600a_drops_two_bits(generator):
    client, _ = generator("keysight-33622a")
    client.block("DATA:ARB:DAC fine,", [-32767, 32767, *range(-15, 15)], ">i2")
    codes = burst(client, "fine").samples * 65534 / 3.1
    np.testing.assert_allclose(codes, [-32768, 32764, *(np.arange(-15, 15) & ~3)], atol=1e-9)


def test_the_byte_order_and_the_attributes(generator):
    client, _ = generator()
    client.block("DATA:ARB:DAC wrong,", [1] * 8, "<i2")
    client.write("FORM:BORD SWAP")
    client.block("DATA:ARB right,", [-1, 1] + [0] * 6, "<f4")
    assert float(client.ask("DATA:ATTR:AVER? wrong")) == pytest.approx(256 / 32767)
    replies = client.ask("DATA:ATTR:POIN? right;PTP? right;AVER? right;CFAC? right").split(";")
    assert [float(reply) for reply in replies] == [8, 1, 0, 2]


def test_names_and_memory(generator):
    client, _ = generator(memory=1024)
    eight = ",0" * 8
    names = ["RAMP", "thirteen_long", "1st"]
    assert client.codes(*(f"DATA:ARB {name}{eight}" for name in names)) == [786, -224, -224]
    assert client.codes("DATA:ARB few,0,0", f"DATA:ARB:DAC big{eight},-32768", "FUNC:ARB no") == [
        -222,
        -222,
        785,
    ]
    assert client.ask("DATA:VOL:FREE?") == "+384"
    assert client.codes("DATA:ARB long" + ",0" * 385, f"SOUR2:DATA:ARB ramp{eight}") == [781]
    assert client.ask("DATA:VOL:CAT?").endswith('"LOW","RAMP","HIGH"')
    client.do("DATA:VOL:CLE", f"DATA:ARB ramp{eight}")


@pytest.mark.parametrize(
    ("steps", "code"),
    [
        (",ramp,1,once,maintain", -161),
        (",other,1,once,maintain,4", 785),
        (",ramp,1,twice,maintain,4", -224),
        (",ramp,1,once,maintain,30", -222),
        (",ramp,0,repeat,maintain,4", -222),
        (",ramp,1,once,maintain,4" * 513, 781),
    ],
    ids=range(6),
)
def test_a_bad_sequence_is_refused(generator, steps, code):
    client, _ = generator()
    client.block("DATA:SEQ ", f"seq{steps}".encode())
    assert client.codes() == [code]


def test_the_rate_is_limited_without_the_filter(generator):
    client, _ = generator()
    assert client.codes("FUNC:ARB:SRAT 100e6", "FUNC:ARB:FILT OFF", "FUNC:ARB:SRAT 63e6") == [-221, -222]
    assert float(client.ask("FUNC:ARB:SRAT?")) == 62.5e6
