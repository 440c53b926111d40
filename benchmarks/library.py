"""A library on the long chip, and shims after a new stray field, played by the independent solver.

`python -m benchmarks.library`
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

import waveforms
from benchmarks.long_chip import move, on_long_chip, well
from benchmarks.rigs import Content
from benchmarks.row import short
from benchmarks.shots import Errors, quanta, rest_places

Result = TypeVar("Result")

LAYOUTS = {
    "load": [well([1, 2], -350, 1)],
    "store": [well([1, 2], -140, 1)],
    "gate": [well([1, 2], 140, 1)],
    "parted": [well([1], 0, 1), well([2], 280, 1)],
}
MOVES = [("load", "store", 60), ("store", "gate", 100), ("gate", "parted", 150)]
NEW_FIELD = np.array([30.0, -28.0, 28.6])


def experiment() -> Content:
    moves = [{"from": start, "to": end, "duration": f"{time} us"} for start, end, time in MOVES]
    return on_long_chip(2, layouts=LAYOUTS, moves=moves)


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def on_rigs(program: waveforms.Program, field: np.ndarray, rigs: int) -> tuple[float, float]:
    """The median quanta in a stray `field` (V/m), and how far (µm) an ion rests from its place."""
    trap, summary = program.experiment.calibration, program.summary
    experiment = replace(
        program.experiment, calibration=replace(trap, stray_gradient=trap.stray_gradient - field)
    )
    places = tuple(1e-6 * np.array(summary[f"{end}_positions_um"]) for end in ("start", "end"))
    errors = Errors(experiment.tolerances.gain, experiment.tolerances.cutoff)
    found = quanta(experiment, program.volts, errors, rigs, squeezing_every=0, places=places)
    rests = [
        rest_places(experiment, volts, near)
        for volts, near in zip(program.volts[[0, -1]], places, strict=True)
    ]
    return float(np.median(found)), 1e6 * float(np.linalg.norm(np.subtract(rests, places), axis=-1).max())


def main() -> None:
    waveforms.build(on_long_chip(2, move(LAYOUTS["load"], LAYOUTS["store"], 30))).shimmed(
        {"field": ["1 V/m"] * 3}
    )
    library, building = timed(lambda: waveforms.build_library(experiment()))
    program, joining = timed(lambda: library.sequence(["load", "parted", "load"]))
    print(f"Six moves: built in {building:.1f} s, and put in a row in {joining:.2f} s.")
    print(
        f"  Forecast {short(program.summary['expected_quanta_median'])} quanta, independent "
        f"{short(on_rigs(program, 0 * NEW_FIELD, 5)[0])}."
    )
    steps = move("store", "gate", 100), move("gate", "parted", 150)
    program, building = timed(lambda: waveforms.build(on_long_chip(2, *steps, layouts=LAYOUTS)))
    fields = [{"field": [f"{component} V/m" for component in NEW_FIELD]}]
    (shimmed, first), again = (
        timed(lambda: program.shimmed(fields)),
        timed(lambda: program.shimmed(fields, bias="1 V/m"))[1],
    )
    print(
        f"A transport and a split: built in {building:.1f} s, shimmed in {first:.2f} s, and again in "
        f"{again:.2f} s."
    )
    for name, played in (("As built", program), ("Shimmed", shimmed)):
        left, off = on_rigs(played, NEW_FIELD, 5)
        print(
            f"  {name}, in 50 V/m: {short(left) if np.isfinite(left) else 'lost'} quanta, and {off:.2g} µm "
            "off."
        )


if __name__ == "__main__":
    main()
