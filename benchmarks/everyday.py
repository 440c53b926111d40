"""Everyday moves, played by an independent solver on rigs that the search never saw.

`python -m benchmarks.everyday [--first SEED] [--count N] [--rigs N]` draws the requests, and `--long-chip`
takes the moves of `long_chip` instead. Each is built by `trapwave run` in a process of its own. The
*textbook* waveform is the design with `refine: false`: least-squares wells on a minimum-jerk path, plainly
rounded.
"""

from __future__ import annotations

import argparse
import json
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import waveforms
from benchmarks import long_chip
from benchmarks.everyday_requests import request
from benchmarks.rigs import Content
from benchmarks.row import print_table, short
from benchmarks.shots import Errors, quanta
from benchmarks.traps import on_ring
from waveforms.files.inputs.experiment_file import load_experiment

_TIMED_RUN = """
import atexit, sys, time
atexit.register(lambda: print(time.process_time(), file=sys.stderr))
from waveforms.__main__ import main
main()
"""
_UNCHECKED = {
    "refine": False,
    "error_limit": 1e12,
    "repulsive": "allow",
    "tolerances": {"gain": 0, "cutoff": 0},
}


@dataclass(frozen=True)
class Result:
    """The median quanta on drawn rigs are infinite if most lose an ion. A refusal has its `reason`."""

    seconds: float
    ions: int
    reason: str | None = None
    forecast: float = math.inf
    quanta: float = math.inf
    textbook: float = math.inf


def timed_run(content: Content) -> tuple[float, waveforms.Program | str]:
    """The processor time of the whole process, and the program or the reason for its refusal."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "experiment.yaml")
        path.write_text(json.dumps(load_experiment(content).document), encoding="utf-8")
        command = [
            sys.executable,
            "-c",
            _TIMED_RUN,
            "run",
            path,
            "--out",
            Path(folder, "out"),
            "--no-report",
            "--json",
        ]
        done = subprocess.run(command, capture_output=True, text=True, encoding="utf-8", check=False)
        seconds, summary = float(done.stderr.split()[-1]), json.loads(done.stdout)
        return seconds, summary["reason"] if done.returncode else waveforms.load_program(
            Path(folder, "out", "program.npz")
        )


def median_quanta(program: waveforms.Program, volts: np.ndarray, rigs: int) -> float:
    """Of the displacements that `volts` leave, with the program's own squeezing."""
    experiment, summary = program.experiment, program.summary
    places = tuple(1e-6 * np.array(summary[f"{end}_positions_um"]) for end in ("start", "end"))
    errors = Errors(experiment.tolerances.gain, experiment.tolerances.cutoff)
    found = quanta(experiment, volts, errors, rigs, seed=31, squeezing_every=0, places=places)
    return float(np.median(np.nan_to_num(found, nan=math.inf))) + summary["squeezing_quanta"]


def measured(content: Content, rigs: int) -> Result:
    seconds, program = timed_run(content)
    if isinstance(program, str):
        return Result(seconds, len(content["ions"]), program)
    try:
        textbook = median_quanta(program, waveforms.build(content, _UNCHECKED).volts, rigs)
    except waveforms.RefusedError:
        textbook = math.inf
    forecast = program.summary["expected_quanta_median"]
    return Result(
        seconds, len(content["ions"]), None, forecast, median_quanta(program, program.volts, rigs), textbook
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=63)
    parser.add_argument("--rigs", type=int, default=5)
    parser.add_argument("--long-chip", action="store_true")
    options = parser.parse_args()
    drawn = ((seed, request(seed)) for seed in range(options.first, options.first + options.count))
    named = (
        long_chip.moves().items()
        if options.long_chip
        else ((f"{seed}: {one}", one.content) for seed, one in drawn)
    )
    plain, results = min(timed_run(on_ring())[0] for _ in range(3)), []

    def cells(name: str, content: Content) -> list[str]:
        results.append(result := measured(content, options.rigs))
        figures = [
            short(value) if value < math.inf else "lost"
            for value in (result.forecast, result.quanta, result.textbook)
        ]
        outcome = [f"refused: {result.reason}", "", ""] if result.reason else figures
        return [name, *outcome, f"{result.seconds / plain:.1f} of {4 + 3 * result.ions}"]

    print_table(
        ["Request", "Forecast", "Independent", "Textbook", "Plain turns"], (cells(*entry) for entry in named)
    )
    built = [result for result in results if not result.reason]
    left, shares = (
        np.array([result.quanta for result in built]),
        [result.seconds / plain / (4 + 3 * result.ions) for result in results],
    )
    worse = sum(one.quanta > one.textbook + 1e-3 for one in built)
    print(
        f"{len(built)} of {len(results)} built; {np.sum(left < 0.1)} under 0.1 quanta, "
        f"{np.sum(left < 0.01)} under 0.01. Median {np.median(left):.2g}; {worse} above the textbook.\n"
        f"A plain turn takes {plain:.2f} s. Share of the time allowed: median {np.median(shares):.2f}, "
        f"most {max(shares):.2f}."
    )


if __name__ == "__main__":
    main()
