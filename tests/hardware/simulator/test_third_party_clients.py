"""Drivers that other people wrote for the real instruments must work on the simulators."""

import contextlib
import socket

import numpy as np
import pytest
import pyvisa

from hardware.simulator import serve

TERMINATORS = {"read_termination": "\n", "write_termination": "\n"}


@pytest.fixture
def bench(monkeypatch):
    """Starts a simulator, and holds the client to its address alone."""
    reached, real_connect = [], socket.socket.connect_ex

    def forbidden(*_):
        pytest.fail("the client went looking for instruments")

    with contextlib.ExitStack() as stack:

        def bench(model, **options):
            simulator = stack.enter_context(serve(model, **options))

            def connect(client, address):
                assert address == ("127.0.0.1", simulator.port)
                reached.append(address)
                return real_connect(client, address)

            for name, replacement in [("connect", connect), ("connect_ex", connect), ("sendto", forbidden)]:
                monkeypatch.setattr(socket.socket, name, replacement)
            monkeypatch.setattr(socket, "gethostbyaddr", forbidden)
            monkeypatch.setattr(pyvisa.ResourceManager, "list_resources", forbidden)
            return simulator

        yield bench
    assert len(reached) == 1


def test_pymeasure_bursts_an_arbitrary_waveform(bench):
    from pymeasure.instruments.agilent import Agilent33500

    simulator = bench("keysight-33522b", load=np.inf)
    generator = Agilent33500(simulator.address, visa_library="@py", **TERMINATORS)
    codes = np.rint(np.linspace(-32767, 32767, 50)).astype(int)
    with contextlib.closing(generator.adapter):
        assert "33522B" in generator.id
        channel = generator.ch_2
        channel.data_volatile_clear()
        channel.data_arb("ramp", codes.tolist(), data_format="DAC")
        settings = {
            "arb_file": "RAMP",
            "shape": "ARB",
            "arb_srate": 2e6,
            "arb_filter": "OFF",
            "arb_advance": "SRAT",
            "amplitude": 2,
            "offset": 0.5,
            "burst_mode": "TRIG",
            "burst_ncycles": 1,
            "burst_state": True,
        }
        generator.write("TRIG2:SOUR BUS")
        for name, value in settings.items():
            setattr(channel, name, value)
        channel.output = True
        assert {name: getattr(channel, name) for name in settings} == settings | {"arb_file": '"RAMP"'}
        generator.trigger()
        assert generator.check_errors() == []
        channel.data_arb("ramp", codes.tolist(), data_format="DAC")
        assert [int(code) for code, *_ in generator.check_errors()] == [786]
    trace = simulator.shots[0][2]
    np.testing.assert_allclose(trace.samples, 2 * (0.5 + codes / 32767))
    assert (trace.after, trace.sample_rate) == (trace.samples[0], 2e6)


def test_qcodes_plays_a_list_and_a_trace(bench):
    from qcodes_contrib_drivers.drivers.QDevil.QDAC2 import QDac2

    simulator = bench("qdac-ii")
    volts = np.linspace(0.2, -1.5, 30)
    with contextlib.closing(QDac2("qdac", simulator.address, visalib="@py")) as qdac:
        qdac.ch03.output_mode(range="low", filter="high")
        qdac.ch03.dc_constant_V(0.2)
        sweep = qdac.ch03.dc_list(voltages=volts, dwell_s=4e-6)
        assert sweep.points() == 30
        np.testing.assert_allclose(sweep.values_V(), volts, atol=1e-5)
        sweep.start_on_external(1)
        assert qdac.n_errors() == 0
        simulator.trigger()
        assert qdac.ch03.dc_constant_V() == pytest.approx(-1.5, abs=4e-6)

        qdac.allocate_trace("bump", 4).waveform([0, 1, -1, 0])
        assert qdac.traces() == ["bump"]
        qdac.ch05.arbitrary_wave("bump", scale=0.5).start()
        assert qdac.errors() == '0, "No error"'
    listed, traced = simulator.shots
    np.testing.assert_allclose([listed[3].before, *listed[3].samples], [0.2, *volts], atol=2e-6)
    assert listed[3].sample_rate == pytest.approx(250e3)
    np.testing.assert_allclose(traced[5].samples, [0, 0.5, -0.5, 0], atol=1e-5)


def test_tm_devices_runs_a_sequence(bench):
    from tm_devices.drivers import AWG5200
    from tm_devices.helpers import DeviceConfigEntry

    simulator = bench("tektronix-awg5208")
    # The package's DeviceManager is left out: it reads the user's configuration, and pings on a failure.
    entry = DeviceConfigEntry("AWG", "127.0.0.1", "SOCKET", lan_port=simulator.port)
    ramp = np.linspace(-1, 1, 2400, dtype="f4")
    with pyvisa.ResourceManager("@py").open_resource(simulator.address, **TERMINATORS) as resource:
        awg = AWG5200(entry, False, resource, 20000)
        assert (awg.model, awg.total_channels) == ("AWG5208", 8)
        commands = awg.commands
        for name, samples in {"ramp": ramp, "top": np.ones(2400)}.items():
            commands.wlist.waveform.new.write(f'"{name}",2400')
            resource.write_binary_values(f'{commands.wlist.waveform.data.cmd_syntax} "{name}",', samples)
        sequence = commands.slist.sequence
        sequence.new.write('"move",2,1')
        sequence.stepx[1].tassetx[1].waveform.write('"move","ramp"')
        sequence.stepx[1].winput.write('"move",ATRIGGER')
        sequence.stepx[2].tassetx[1].waveform.write('"move","top"')
        sequence.stepx[2].rcount.write('"move",INFINITE')
        channel = awg.source_channel["SOURCE7"]
        channel.set_output_signal_path(awg.OutputSignalPath.DCHV)
        channel.set_amplitude(4.0)
        channel.set_offset(-0.5)
        awg.set_sample_rate(50e6)
        commands.sourcex[7].casset.sequence.write('"move",1')
        commands.outputx[7].wvalue.analog.state.write("FIRST")
        channel.set_state(1)
        commands.awgcontrol.run.immediate.write()
        assert commands.awgcontrol.rstate.query() == "1"
        commands.trigger.immediate.write("ATRIGGER")
        assert awg.expect_esr(0)
    trace = simulator.shots[0][7]
    np.testing.assert_allclose(trace.samples, 2 * ramp - 0.5, atol=3.1e-5)
    assert (trace.before, trace.after, trace.sample_rate, simulator.errors) == (-2.5, 1.5, 50e6, [])
