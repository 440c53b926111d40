"""Messages to and from one instrument through PyVISA, each with a time limit."""

from __future__ import annotations

import logging
import select
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from hardware.errors import InstrumentError

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

traffic = logging.getLogger("trapwave.traffic")

# PyVISA-py sends this much at a time, and waits for ever between pieces.
PYVISA_PY_PIECE = 4096
# NI-VISA has been seen to fail on socket writes of about 46 kB.
SOCKET_PIECE = 32_768
READ_PIECE = 65_536
SLOWEST_BYTES_PER_SECOND = 900  # a serial port at 9600 baud
MAX_TEXT_REPLY = 16_000_000
LARGE_TRANSFER = 1_000_000
SHOWN_CHARACTERS = 400


class Link:
    """A line to one instrument. Any failure is an InstrumentError, and leaves the link `broken`.

    A broken link refuses all traffic until it is restarted: a late reply would answer the wrong query,
    and the next command could become the end of a half-sent block.
    """

    def __init__(self, name: str, resource: MessageBasedResource, timeout: float) -> None:
        self.name = name
        self.timeout = timeout
        self.broken = False
        # While set, nothing gets extra time.
        self.hurried = False
        self._resource = resource
        self.address = str(resource.resource_name)
        self._is_socket = self.address.upper().endswith("::SOCKET")
        self._unanswered = 0
        self._limit = timeout
        self._due = 0.0
        self._socket: socket.socket | None = None
        with self._exchange("its set-up"):
            self._owners_settings = (resource.timeout, resource.read_termination, resource.write_termination)
            self._owners_no_delay = self._configure()

    def write(self, command: str) -> None:
        """Sends one message."""
        traffic.debug("%s <- %s", self.name, command)
        with self._exchange(command):
            self._send(command.encode("ascii") + b"\n")

    def write_block(self, command: str, data: bytes | np.ndarray) -> None:
        """Sends `command` and then the bytes of `data`, as they are, in an IEEE 488.2 block."""
        payload = data if isinstance(data, bytes) else np.ascontiguousarray(data).data.cast("B")
        header = f"{command}#{len(str(len(payload)))}{len(payload)}"
        if len(payload) >= 10**9:
            raise ValueError(f"A block holds under 1e9 bytes, not {len(payload)}. Send it in pieces.")
        traffic.debug("%s <- %s<%d bytes>", self.name, header, len(payload))
        with self._exchange(header):
            self._send(b"".join((header.encode("ascii"), payload, b"\n")))

    def query(self, command: str, *, slow: bool = False) -> str:
        """The reply to `command`. A `slow` one, or one that follows a large block, gets twice the time."""
        self.write(command)
        with self._exchange(command):
            self._expect_reply(slow)
            reply = bytearray()
            while not reply.endswith(b"\n"):
                if len(reply) > MAX_TEXT_REPLY:
                    raise ValueError("the reply has no end")
                reply += self._read_some(READ_PIECE)
        text = reply.decode("latin-1").strip()
        traffic.debug("%s -> %s", self.name, abbreviated(text))
        return text

    def query_block(self, command: str, size: int, *, terminated: bool = True) -> bytes:
        """A reply that is a block of `size` bytes. Say if the instrument sends no line feed after it."""
        self.write(command)
        with self._exchange(command):
            self._expect_reply(slow=size >= LARGE_TRANSFER)
            # Any sample may equal the terminator, so the bytes are counted.
            self._resource.read_termination = None
            start = self._read_exactly(2)
            if start[:1] != b"#" or start[1:] not in b"123456789":
                raise ValueError(f"the reply starts with {start!r}, which is no block")
            if (announced := int(self._read_exactly(int(start[1:])))) != size:
                raise ValueError(f"the reply has {announced} bytes, not {size}")
            data = self._read_exactly(size + terminated)
            if data[size:] == b"\r":
                self._read_exactly(1)
            self._resource.read_termination = "\n"
        traffic.debug("%s -> <%d bytes>", self.name, size)
        return data[:size]

    def restart(self) -> None:
        """Discards whatever was on its way. A raw socket has no device clear, so it is opened anew."""
        traffic.debug("%s: restarting the link", self.name)
        self.broken = False
        with self._exchange("a restart of the link"):
            if self._is_socket:
                self._resource.close()
                self._resource.open(open_timeout=round(1000 * self.timeout))
            else:
                self._resource.timeout = 1000 * self.timeout
                self._resource.clear()
            self._configure()

    def restore(self) -> None:
        """Gives the resource back the settings that it came with."""
        resource = self._resource
        with suppress(Exception):  # it may have been lost
            resource.timeout, resource.read_termination, resource.write_termination = self._owners_settings
            self._set_no_delay(self._owners_no_delay)

    def _configure(self) -> bool:
        self._milliseconds = 0
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        interface = getattr(session, "interface", None)
        self._socket = interface if self._is_socket and isinstance(interface, socket.socket) else None
        self._resource.read_termination = self._resource.write_termination = "\n"
        return self._set_no_delay(True)

    def _set_no_delay(self, enabled: bool) -> bool:
        """Without it, a query after a write stalls for 40 ms. Returns the earlier setting."""
        from pyvisa.constants import ResourceAttribute
        from pyvisa.errors import Error

        earlier: Any = enabled
        if self._socket is not None:
            earlier = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, enabled)
        elif self._is_socket:
            with suppress(Error):
                earlier = self._resource.get_visa_attribute(ResourceAttribute.tcpip_nodelay)
                self._resource.set_visa_attribute(ResourceAttribute.tcpip_nodelay, enabled)
        return bool(earlier)

    def _send(self, message: bytes) -> None:
        self._unanswered += len(message)
        limit = self._allow(len(message) / LARGE_TRANSFER)
        if self._socket is None:
            # On other buses the end of a write ends the message, so only a socket takes pieces.
            piece = SOCKET_PIECE if self._is_socket else len(message)
            for start in range(0, len(message), piece):
                self._write_whole(message[start : start + piece])
        elif len(message) <= PYVISA_PY_PIECE:
            if not select.select([], [self._socket], [], limit)[1]:
                raise TimeoutError
            self._write_whole(message)
        else:
            _send_within(self._socket, message, self.timeout)

    def _write_whole(self, message: bytes) -> None:
        if self._resource.write_raw(message) != len(message):
            raise OSError("only part of the message was sent")

    def _expect_reply(self, slow: bool) -> None:
        self._due = time.monotonic() + self._allow(1.0 if slow else self._unanswered / LARGE_TRANSFER)
        self._unanswered = 0

    def _read_exactly(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            data += self._read_some(min(count - len(data), READ_PIECE))
        return bytes(data)

    def _read_some(self, most: int) -> bytes:
        """What arrives earns more time, so that a long reply can finish, yet a trickle cannot last."""
        if self._socket is not None:
            # PyVISA-py takes a closed connection for silence, and ignores its time-out while bytes trickle
            # in. So it is asked only for what has arrived. The short waits let Ctrl-C through on Windows.
            while not select.select([self._socket], [], [], min(self._limit, 0.25))[0]:
                self._check_due()
            most = len(self._socket.recv(min(most, PYVISA_PY_PIECE), socket.MSG_PEEK))
            if not most:
                raise ConnectionError("the instrument closed the connection")
        data = self._resource.read_bytes(most, break_on_termchar=True)
        self._due = min(self._due + len(data) / SLOWEST_BYTES_PER_SECOND, time.monotonic() + self._limit)
        if not data.endswith(b"\n"):
            self._check_due()
        return data

    def _check_due(self) -> None:
        if time.monotonic() > self._due:
            raise TimeoutError

    def _allow(self, extra: float) -> float:
        self._limit = self.timeout * (1 if self.hurried else 1 + min(extra, 1.0))
        if (milliseconds := max(1, round(1000 * self._limit))) != self._milliseconds:
            self._resource.timeout = self._milliseconds = milliseconds
        return self._limit

    @contextmanager
    def _exchange(self, command: str) -> Iterator[None]:
        if self.broken:
            raise InstrumentError(f"{self.name}: the link failed earlier. Connect again.")
        self.broken = True  # and so it stays if anything interrupts, Ctrl-C included
        try:
            yield
        except Exception as error:  # PyVISA's back ends raise many kinds, plain Exception among them
            raise InstrumentError(self._explain(abbreviated(command, 60), error)) from error
        self.broken = False

    def _explain(self, command: str, error: Exception) -> str:
        timed_out = isinstance(error, TimeoutError) or getattr(error, "abbreviation", "") == "VI_ERROR_TMO"
        cause = f"timed out after {self._limit:.2g} s" if timed_out else f"failed ({error})"
        library = str(getattr(self._resource.visalib, "library_path", "VISA"))
        return (
            f"{self.name} at {self.address}, through {'PyVISA-py' if library == 'py' else library}: "
            f"{command} {cause}. Check the address, the cable, and that no other program is using it."
        )


def abbreviated(text: str, most: int = SHOWN_CHARACTERS) -> str:
    """Fit for a log or a message, whatever an instrument has sent."""
    shown = text[:most].encode("unicode_escape").decode("ascii")
    return shown if len(text) <= most else f"{shown}... ({len(text)} characters)"


def _send_within(connection: socket.socket, message: bytes, patience: float) -> None:
    """Gives up once the peer has taken nothing for `patience` seconds."""
    earlier = connection.gettimeout()
    connection.settimeout(patience)
    try:
        rest = memoryview(message)
        while rest:
            rest = rest[connection.send(rest) :]
    finally:
        connection.settimeout(earlier)
