"""Whole processes of `trapwave run`, beside one another and beside importing their libraries."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.rigs import QUARTER_TURN, Content
from benchmarks.row import Row, duration
from benchmarks.traps import RING_ERRORS, moves, on_ring
from waveforms import save_calibration

_IMPORTS = "-c", "import numba, scipy.optimize, pyvisa, yaml, pint; pint.UnitRegistry()"
_LIBRARIES = "importing numba, scipy.optimize, pyvisa, yaml and pint, and building a unit registry"
_RUN = "-m", "waveforms", "run"
_ROUNDS, _MOVE_ROUNDS = 9, 3


def rows() -> list[Row]:
    plain = *_RUN, str(QUARTER_TURN / "experiment.yaml"), "--no-report"
    with _processes() as (folder, seconds):
        # An installed package has its bytecode, so each command first runs untimed.
        seconds(*_RUN)
        pairs = [(seconds(*plain), seconds(*_IMPORTS)) for _ in range(_ROUNDS + 1)]
        first = seconds(*_RUN, NUMBA_CACHE_DIR=str(folder / "empty"))
    ours, imports = map(statistics.median, zip(*pairs[1:], strict=True))
    return [
        _row("A plain `trapwave run --no-report`, whole process", ours, _LIBRARIES, imports, 2),
        _row("The first `trapwave run`, with compiling and its report", first, "the same", imports, 15),
    ]


def move_rows() -> list[Row]:
    """All with the test ring's tolerances, and without a report."""
    robust = on_ring(robust={"extra_time": "2 us"})
    experiments = moves() | {"Robust quarter turn": robust}
    with _processes() as (folder, seconds):
        commands = [
            (*_RUN, _saved(content | {"tolerances": RING_ERRORS}, folder / str(number)), "--no-report")
            for number, content in enumerate(experiments.values())
        ]
        seconds(*commands[-1])
        rounds = [[seconds(*command) for command in commands] for _ in range(_MOVE_ROUNDS)]
    times = dict(zip(experiments, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    plain = times.pop("Quarter turn")
    return [
        _row(f"{name}, whole process", seconds, "a plain turn", plain, _allowed(experiments[name]))
        for name, seconds in times.items()
    ]


def _allowed(content: Content) -> int:
    """In plain turns."""
    return 4 if "robust" in content else 4 + 3 * len(content["ions"])


def _row(work: str, seconds: float, peer: str, peer_seconds: float, most: float) -> Row:
    ratio, beside = seconds / peer_seconds, f"{peer}: {duration(peer_seconds)}"
    return Row(
        work, duration(seconds), beside, f"{ratio:.2f} times as long", f"at most {most}", ratio <= most
    )


def _saved(content: Content, folder: Path) -> str:
    folder.mkdir()
    save_calibration(content["calibration"], folder / "trap.yaml")
    path = folder / "experiment.yaml"
    path.write_text(json.dumps(content | {"calibration": "trap.yaml"}), encoding="utf-8")
    return str(path)


@contextmanager
def _processes() -> Iterator[tuple[Path, Callable[..., float]]]:
    """A fresh folder, and a function that times Python in it, with arguments and environment variables."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        environment["PYTHONPATH"] = str(Path(__file__).resolve().parents[1])

        def seconds(*arguments: str, **variables: str) -> float:
            began, command = time.perf_counter(), [sys.executable, *arguments]
            subprocess.run(command, check=True, capture_output=True, cwd=folder, env=environment | variables)
            return time.perf_counter() - began

        yield Path(folder), seconds
