"""The ways in which uploads have been reported to fail, each tried on a server that misbehaves so."""

import socket
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import pytest
import pyvisa
from hypothesis import given
from hypothesis import strategies as st

from hardware import InstrumentError, Link


@contextmanager
def peer(behave, timeout=5.0):
    """A link to a server that hands each of its connections to `behave`."""
    connections = []

    def accept():
        with suppress(OSError):
            while True:
                connections.append(listener.accept()[0])
                behave(connections[-1])

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        address = f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        with pyvisa.ResourceManager("@py").open_resource(address) as resource:
            yield Link("awg", resource, timeout)
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)
    for connection in connections:
        connection.close()


def answering(*replies):
    def behave(connection):
        with connection.makefile("rb") as lines:
            for reply, _ in zip(replies, lines, strict=False):
                connection.sendall(reply)

    return behave


class VendorResource:
    """A resource of another VISA library, which records its writes and their time-outs."""

    visalib = SimpleNamespace(library_path="visa64.dll")
    session, timeout, read_termination, write_termination = 1, 2000, None, "\r\n"

    def __init__(self, name, longest=float("inf")):
        self.resource_name, self.longest, self.written, self.no_delay, self.clears = (
            name,
            longest,
            [],
            False,
            0,
        )

    def write_raw(self, message):
        if len(message) > self.longest:
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_timeout)
        self.written.append((message, self.timeout))
        return len(message)

    def get_visa_attribute(self, _):
        return self.no_delay

    def set_visa_attribute(self, _, value):
        self.no_delay = value

    def clear(self):
        self.clears += 1


@given(st.binary(max_size=1200))
def test_a_block_has_one_header_its_own_bytes_and_one_line_feed(data):
    resource = VendorResource("GPIB0::1::INSTR")
    Link("awg", resource, 1.0).write_block("DATA x,", np.frombuffer(data, "u1") if data else data)
    assert [m for m, _ in resource.written] == [b"DATA x," + pyvisa.util.to_ieee_block(data, "B") + b"\n"]


def test_a_large_block_crosses_a_socket_whole_and_the_next_command_stays_apart():
    samples = np.arange(1_000_000).astype("<i2")
    sent, received = b"DATA #72000000" + samples.tobytes() + b"\n*OPC?\n", []

    def behave(connection):
        with connection.makefile("rb") as stream:
            received.append(stream.read(len(sent)))
        connection.sendall(b"1\n")

    with peer(behave) as link:
        link.write_block("DATA ", samples)
        assert link.query("*OPC?") == "1"
    assert received == [sent]


def test_a_vendors_socket_gets_bounded_pieces_more_time_and_no_delay():
    resource = VendorResource("TCPIP0::127.0.0.1::5025::SOCKET", longest=46_699)
    link = Link("awg", resource, 1.0)
    link.write_block("DATA ", bytes(1_000_000))
    link.write("*WAI")
    assert b"".join(m for m, _ in resource.written) == b"DATA #71000000" + bytes(1_000_000) + b"\n*WAI\n"
    assert (resource.written[0][1], resource.written[-1][1], resource.no_delay) == (2000, 1000, True)
    link.restore()
    assert (resource.timeout, resource.no_delay) == (2000, False)


def test_a_failure_names_the_back_end_and_a_restart_clears_the_device():
    resource = VendorResource("GPIB0::1::INSTR", longest=10)
    link = Link("awg", resource, 1.0)
    with pytest.raises(InstrumentError, match=r"GPIB0::1::INSTR, through visa64\.dll: DATA #3100 timed out"):
        link.write_block("DATA ", bytes(100))
    link.restart()
    assert (resource.clears, link.broken) == (1, False)


@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b""])
def test_a_block_is_read_by_count_whatever_it_holds_and_however_it_ends(ending):
    data = b"\n;#\r\n" + bytes(range(256)) * 40 + b"\n"
    with peer(answering(b"#5%d" % len(data) + data + ending, b"next\n")) as link:
        assert link.query_block("DATA?", len(data), terminated=bool(ending)) == data
        assert link.query("MORE?") == "next"


@pytest.mark.parametrize("reply", [b"0.5,0.5\n", b"#0abcd\n", b"#15abcde\n", b"#1x\n", b"#14ab"])
def test_a_reply_that_is_not_the_expected_block_is_an_error(reply):
    with peer(answering(reply), 0.1) as link, pytest.raises(InstrumentError, match="DATA"):
        link.query_block("DATA?", 4)


def test_small_writes_are_not_merged():
    with peer(answering()) as link:
        assert link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        link.restore()
        assert not link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize("size", [4000, 1 << 24])
def test_writing_to_a_peer_that_stops_reading_times_out(size):
    with peer(lambda connection: None, 0.1) as link, pytest.raises(InstrumentError, match="timed out"):
        for _ in range(1_000_000):
            link.write_block("DATA ", bytes(size))


def test_a_late_reply_never_answers_the_next_query():
    timed_out = threading.Event()

    def behave(connection):
        connection.recv(100)
        late = not timed_out.is_set()
        timed_out.wait(30)
        with suppress(OSError):
            connection.sendall(b"late\n" if late else b"fresh\n")

    with peer(behave, 0.3) as link:
        with pytest.raises(InstrumentError, match="timed out"):
            link.query("FIRST?")
        timed_out.set()
        with pytest.raises(InstrumentError, match="failed earlier"):
            link.query("SECOND?")
        link.timeout = 5.0
        link.restart()
        assert link.query("SECOND?") == "fresh"


def test_a_reply_that_never_ends_times_out():
    def behave(connection):
        while True:
            connection.sendall(b"x")
            time.sleep(0.01)

    with peer(behave, 0.1) as link, pytest.raises(InstrumentError, match="timed out"):
        link.query("*IDN?")


def test_a_closed_connection_is_not_taken_for_silence():
    def behave(connection):
        connection.recv(100)
        connection.close()

    with peer(behave) as link, pytest.raises(InstrumentError, match="closed the connection"):
        link.query("*IDN?")
