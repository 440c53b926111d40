import contextlib
import socket

import numpy as np
import pytest

from hardware.simulator import serve


class Client:
    """A bare socket, so that a test decides every byte."""

    def __init__(self, simulator):
        self.simulator = simulator
        self.socket = socket.create_connection(("127.0.0.1", simulator.port), timeout=20)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")

    def close(self):
        self.reader.close()
        self.socket.close()

    def write(self, *messages):
        self.socket.sendall("".join(message + "\n" for message in messages).encode("latin-1"))

    def block(self, header, values, dtype="<f4", end=b"\n"):
        data = values if isinstance(values, bytes) else np.asarray(values).astype(dtype).tobytes()
        self.socket.sendall(f"{header}#{len(str(len(data)))}{len(data)}".encode() + data + end)

    def ask(self, message):
        self.write(message)
        return self.reader.readline().decode("latin-1").removesuffix("\n")

    def ask_block(self, message):
        self.write(message)
        width = int(self.reader.read(2)[1:])
        data = self.reader.read(int(self.reader.read(width)))
        assert self.reader.read(1) == b"\n"
        return data

    def codes(self, *messages):
        """Send the messages, and empty the error queue."""
        self.write(*messages)
        return list(iter(lambda: int(self.ask("SYST:ERR?").split(",")[0]), 0))

    def do(self, *messages):
        assert self.codes(*messages) == [], self.simulator.errors


@pytest.fixture
def connect():
    """Connects to a simulator, or to a new one of a model."""
    with contextlib.ExitStack() as stack:

        def connect(model, **options):
            simulator = stack.enter_context(serve(model, **options)) if isinstance(model, str) else model
            return stack.enter_context(contextlib.closing(Client(simulator)))

        yield connect
