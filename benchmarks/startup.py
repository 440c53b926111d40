"""The whole process of `trapwave run --no-report`, beside importing the libraries that it rests on."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.row import Row, duration

_IMPORTS = "import scipy.optimize, pyvisa, yaml, pint; pint.UnitRegistry()"
_ROUNDS = 9


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        # Both get compiled bytecode, as an installed package has, from a first run that is not timed.
        environment = {**os.environ, "PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def seconds(*arguments: str) -> float:
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], check=True, capture_output=True, cwd=folder, env=environment
            )
            return time.perf_counter() - began

        pairs = [
            (seconds("-m", "waveforms", "run", "--no-report"), seconds("-c", _IMPORTS))
            for _ in range(_ROUNDS + 1)
        ]
    ours, imports = map(statistics.median, zip(*pairs[1:], strict=True))
    beside = (
        f"importing scipy.optimize, pyvisa, yaml and pint, and building a unit registry: {duration(imports)}"
    )
    work = "`trapwave run --no-report`, whole process"
    return [
        Row(
            work,
            duration(ours),
            beside,
            f"{ours / imports:.2f} times as long",
            "at most 2",
            ours <= 2 * imports,
        )
    ]
