"""The cost of talking to an instrument, beside plain PyVISA.

The peer is a minimal server on 127.0.0.1 in another process, so the times are the computer's share alone.
"""

from __future__ import annotations

import multiprocessing
import socket
import statistics
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyvisa

import hardware
from benchmarks.row import Row, duration
from hardware.drivers import get_model
from hardware.simulator import Fault, serve

ROUNDS = 31


def answer(connection: socket.socket) -> None:
    """Skips blocks by their length, and answers each query with 1."""
    with connection, connection.makefile("rb") as stream:
        while start := stream.read(5):
            if start == b"DATA ":
                stream.read(int(stream.read(int(stream.read(2)[1:]))))
            if stream.readline().endswith(b"?\n"):
                connection.sendall(b"1\n")


def listen(listener: socket.socket) -> None:
    while True:
        threading.Thread(target=answer, args=(listener.accept()[0],)).start()


def side_by_side(*works: Callable[[], object]) -> list[float]:
    """Median times in s. The works take turns, so that a busy computer slows all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(ROUNDS):
        for work, taken in zip(works, times, strict=True):
            began = time.perf_counter()
            work()
            taken.append(time.perf_counter() - began)
    return [statistics.median(taken) for taken in times]


def transfers(address: str) -> list[Row]:
    manager = pyvisa.ResourceManager("@py")
    ours, plain, tuned = (
        manager.open_resource(address, read_termination="\n", write_termination="\n") for _ in range(3)
    )
    link = hardware.Link("awg", ours, timeout=5.0)
    manager.visalib.sessions[tuned.session].interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    samples = np.random.default_rng(0).integers(-32767, 32767, 1_000_000, dtype="<i2")

    def timed(ours: Callable[[], object], theirs: Callable[[Any], object]) -> list[float]:
        return side_by_side(
            lambda: (ours(), link.query("SYST:ERR?")),
            *(lambda peer=peer: (theirs(peer), peer.query("SYST:ERR?")) for peer in (plain, tuned)),
        )

    short, stalled, _ = timed(lambda: link.write("VOLT 1"), lambda peer: peer.write("VOLT 1"))
    block, *peers = timed(
        lambda: link.write_block("DATA ", samples),
        lambda peer: peer.write_binary_values("DATA ", samples, datatype="h"),
    )
    beside = f"`write_binary_values`, the faster of with and without `TCP_NODELAY`: {duration(min(peers))}"
    ratio, stalls = block / min(peers), short > 0.01
    return [
        Row(
            "A write, then a query",
            duration(short),
            f"PyVISA: {duration(stalled)}",
            "a stall" if stalls else "no stall",
            "no stall",
            not stalls,
        ),
        Row(
            "A block of 1e6 points",
            duration(block),
            beside,
            f"{ratio:.2f} times as long",
            "at most 1.2",
            ratio <= 1.2,
        ),
    ]


def program(model: str, channels: int, address: str | None = None) -> tuple[hardware.Rig, hardware.Playlist]:
    unit = hardware.Instrument("awg", model, address, load=50.0)
    lines = tuple(hardware.Line(f"e{n}", hardware.Channel("awg", n)) for n in range(1, channels + 1))
    rig, levels = hardware.Rig(250e3, (unit,), lines), get_model(model).levels(unit, -1.0, 1.0)
    codes = levels.codes(np.sin(np.arange(200 * channels).reshape(200, channels)))
    return rig, hardware.Playlist(rig.sample_rate, rig.channels, (levels,) * channels, (codes,))


def mute_instrument() -> Row:
    """The worst case: it falls silent in a slow command, and stays so on a new connection."""
    with serve("tektronix-awg5208") as simulator:
        rig, playlist = program("tektronix-awg5208", 1, simulator.address)
        with hardware.connect(rig, visa_library="@py") as session:
            session.load(playlist)
            simulator.inject(Fault("mute", "AWGC:RUN"))
            began = time.perf_counter()
            threading.Timer(1.0, simulator.inject, [Fault("mute", lasting=True)]).start()
            with suppress(hardware.InstrumentError):
                session.arm()
                raise AssertionError("a mute instrument went unnoticed")
    seconds = time.perf_counter() - began
    return Row("Reporting a mute instrument, at worst", duration(seconds), "", "", "15 s", seconds < 15)


def rows() -> list[Row]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = multiprocessing.Process(target=listen, args=(listener,), daemon=True)
        server.start()
        try:
            return [*transfers(f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"), mute_instrument()]
        finally:
            server.terminate()
