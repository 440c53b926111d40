"""The cost of talking to an instrument, beside plain PyVISA: `python benchmarks/upload.py`.

The peer is a minimal server on 127.0.0.1 in another process, so the times are the computer's share alone.
"""

from __future__ import annotations

import multiprocessing
import socket
import statistics
import threading
import time
from collections.abc import Callable

import numpy as np
import pyvisa

import hardware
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
    """Median times in ms. The works take turns, so that a busy computer slows all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(ROUNDS):
        for work, taken in zip(works, times, strict=True):
            began = time.perf_counter()
            work()
            taken.append(1e3 * (time.perf_counter() - began))
    return [statistics.median(taken) for taken in times]


def transfers(address: str) -> None:
    manager = pyvisa.ResourceManager("@py")
    ours, plain, tuned = (
        manager.open_resource(address, read_termination="\n", write_termination="\n") for _ in range(3)
    )
    link = hardware.Link("awg", ours, timeout=5.0)
    manager.visalib.sessions[tuned.session].interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    samples = np.random.default_rng(0).integers(-32767, 32767, 1_000_000, dtype="<i2")
    print(f"{'ms':28}{'trapwave':>10}{'PyVISA':>10}{'+NODELAY':>10}{'ratio to the faster':>21}")
    for name, own, theirs in (
        ("Write, then query", lambda: link.write("VOLT 1"), lambda peer: peer.write("VOLT 1")),
        (
            "1e6-point block, then query",
            lambda: link.write_block("DATA ", samples),
            lambda peer: peer.write_binary_values("DATA ", samples, datatype="h"),
        ),
    ):
        times = side_by_side(
            lambda own=own: (own(), link.query("SYST:ERR?")),
            *(lambda p=peer, write=theirs: (write(p), p.query("SYST:ERR?")) for peer in (plain, tuned)),
        )
        print(f"{name:28}{''.join(f'{t:10.2f}' for t in times)}{times[0] / min(times[1:]):21.2f}")


def program(model: str, channels: int, address: str | None = None) -> tuple[hardware.Rig, hardware.Playlist]:
    unit = hardware.Instrument("awg", model, address, load=50.0)
    lines = tuple(hardware.Line(f"e{n}", hardware.Channel("awg", n)) for n in range(1, channels + 1))
    rig, levels = hardware.Rig(250e3, (unit,), lines), get_model(model).levels(unit, -1.0, 1.0)
    codes = levels.codes(np.sin(np.arange(200 * channels).reshape(200, channels)))
    return rig, hardware.Playlist(rig.sample_rate, rig.channels, (levels,) * channels, (codes,))


def dry_runs() -> None:
    for model, channels in (("tektronix-awg5208", 5), ("keysight-33522b", 2), ("qdac-ii", 5)):
        rig, playlist = program(model, channels)
        times = []
        for _ in range(7):
            began = time.process_time()
            hardware.dry_run(rig, playlist)
            times.append(1e3 * (time.process_time() - began))
        print(
            f"Dry run of 200 samples, {channels} channels, {model}: {statistics.median(times):.0f} ms of CPU"
        )


def mute_instrument() -> None:
    """The worst case: it falls silent in a slow command, and stays so on a new connection."""
    with serve("tektronix-awg5208") as simulator:
        rig, playlist = program("tektronix-awg5208", 1, simulator.address)
        with hardware.connect(rig, visa_library="@py") as session:
            session.load(playlist)
            simulator.inject(Fault("mute", "AWGC:RUN"))
            began = time.perf_counter()
            threading.Timer(1.0, simulator.inject, [Fault("mute", lasting=True)]).start()
            try:
                session.arm()
            except hardware.InstrumentError:
                print(f"A mute instrument is reported after {time.perf_counter() - began:.1f} s")


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = multiprocessing.Process(target=listen, args=(listener,), daemon=True)
        server.start()
        try:
            transfers(f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET")
        finally:
            server.terminate()
    dry_runs()
    mute_instrument()


if __name__ == "__main__":
    main()
