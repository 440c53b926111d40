import numpy as np
import pytest

from hardware.errors import RigError
from hardware.simulator import Fault

TEK = "tektronix-awg5208"


def assert_silent(client, message):
    client.socket.settimeout(0.05)
    with pytest.raises(TimeoutError):
        client.ask(message)


def test_a_dropped_link_keeps_what_came_before(connect):
    client = connect(TEK, faults=[Fault("drop", at=1)])
    assert client.ask("OUTP1 ON;:OUTP2 ON;:OUTP3 ON;*OPC?") == ""
    assert connect(client.simulator).ask("OUTP1?;:OUTP2?;:OUTP3?") == "1;0;0"


def test_a_lasting_fault_meets_every_connection_until_it_is_cleared(connect):
    simulator = connect(TEK, faults=[Fault("drop", lasting=True)]).simulator
    assert [connect(simulator).ask("*OPC?") for _ in range(2)] == ["", ""]
    simulator.clear_faults()
    assert connect(simulator).ask("*OPC?") == "1"


def test_a_stall_blocks_the_writer_of_a_block(connect):
    client = connect(TEK, faults=[Fault("stall", at="WAV:DATA")])
    client.socket.settimeout(0.2)
    with pytest.raises(TimeoutError):
        client.block('WLISt:WAVeform:DATA "w",', bytes(1 << 26))
    assert connect(client.simulator).ask("*OPC?") == "1"


def test_a_late_reply_answers_the_next_query(connect):
    client = connect(TEK, faults=[Fault("late", seconds=0.5)])
    client.write("*OPC?")
    client.socket.settimeout(0.02)
    with pytest.raises(TimeoutError):
        client.socket.recv(1)
    client.socket.settimeout(20)
    assert client.ask("*IDN?") == "1"


def test_a_mute_unit_still_obeys(connect):
    client = connect(TEK, faults=[Fault("mute")])
    assert_silent(client, "OUTP1 ON;*OPC?")
    assert client.simulator.history[-1].state == "held"


@pytest.mark.parametrize(("at", "stays_wrong"), [(0, True), (r"DATA\?", False)])
def test_a_block_is_corrupted_on_the_way_in_or_out(connect, at, stays_wrong):
    client = connect(TEK, faults=[Fault("corrupt", at)])
    sent = np.full(10, 0.3, "<f4")
    client.write('WLIS:WAV:NEW "w",10')
    client.block('WLIS:WAV:DATA "w",', sent)
    wrong = [
        np.count_nonzero(np.frombuffer(client.ask_block('WLIS:WAV:DATA? "w"'), "<f4") != sent) for _ in "12"
    ]
    assert wrong == [1, stays_wrong]


@pytest.mark.parametrize(
    ("model", "upload", "code"),
    [
        (TEK, 'WLIS:WAV:NEW "w",2400', -225),
        ("keysight-33522b", "DATA:ARB w" + ",0" * 8, 781),
        ("qdac-ii", "SOUR1:LIST:VOLT 1,2", -225),
    ],
)
def test_full_memory_waits_for_an_allocation(connect, model, upload, code):
    client = connect(model, faults=[fault := Fault("full")])
    client.do("*CLS")
    assert client.simulator.struck == []
    assert client.codes(upload) == [code]
    assert client.simulator.struck == [fault]
    client.do(upload)


@pytest.mark.parametrize(("kind", "codes"), [("refuse", [-200]), ("ignore", [])])
@pytest.mark.parametrize("at", [1, "^OUTP2 on", "output2:state"])
def test_a_command_is_lost_at_an_index_from_now_or_by_either_spelling(connect, kind, codes, at):
    client = connect(TEK)
    client.do("*CLS", "*CLS")
    client.simulator.inject(Fault(kind, at))
    assert client.codes("OUTP1 ON", "OUTPut2:STATe ON", "OUTP3 ON") == codes
    assert client.ask("OUTP1?;:OUTP2?;:OUTP3?") == "1;0;1"


@pytest.mark.parametrize("arguments", [("melt",), ("drop", "*IDN?")])
def test_a_wrong_fault_is_refused(arguments):
    with pytest.raises(RigError):
        Fault(*arguments)
