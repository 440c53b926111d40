"""Moves of several wells and of larger crystals, on a chip of 15 pairs of segments.

`python -m benchmarks.long_chip` prints the total error of each, by the tool and by the independent solver.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import waveforms
from benchmarks.rigs import Content, butterworth, rig
from benchmarks.row import print_table, short
from benchmarks.shots import total_error
from benchmarks.traps import chip

TOLERANCES = {"gain": "0.02 %", "cutoff": "1 %"}


def well(ions: list[int], micrometres: float, megahertz: float, **keys: Any) -> Content:
    return {"ions": ions, "position": f"{micrometres} um", "frequency": f"{megahertz} MHz", **keys}


def move(start: list[Content] | str, end: list[Content] | str, microseconds: float, **keys: Any) -> Content:
    return {"kind": "move", "from": start, "to": end, "duration": f"{microseconds} us", **keys}


def on_long_chip(
    ions: int | list[str], *steps: Any, pairs: int = 15, volts: float = 70, **keys: Any
) -> Content:
    """At ±10 V and 12.5 MS/s behind second-order filters of 200 kHz, with so many `volts` of RF."""
    trap = chip(pairs)
    return {
        "ions": ["40Ca+"] * ions if isinstance(ions, int) else ions,
        "calibration": replace(trap, rf=replace(trap.rf, amplitude=volts)),
        "rig": rig([[butterworth(2, 200)]] * (2 * pairs + 2), rate="12.5 MS/s"),
        "tolerances": TOLERANCES,
        **({"protocol": list(steps)} if steps else {}),
        **keys,
    }


def moves() -> dict[str, Content]:
    three = [[well([k + 1], 280 * (k - 1) + shift, 0.9) for k in range(3)] for shift in (-70, 70)]
    eight = [[well(list(range(1, 9)), place, 0.5)] for place in (-105, 105)]
    third = well([3], 280, 1)
    return {
        "Three wells carried 140 µm in 40 µs": on_long_chip(3, move(*three, 40)),
        "Eight ions carried 210 µm in 100 µs": on_long_chip(8, move(*eight, 100)),
        "Four split 2 + 2 in 120 µs": on_long_chip(
            4, move([well([1, 2, 3, 4], 0, 0.8)], [well([1, 2], -140, 0.8), well([3, 4], 140, 0.8)], 120)
        ),
        "Three split 1 + 2 in 120 µs": on_long_chip(
            3, move([well([1, 2, 3], 0, 0.9)], [well([1], -140, 0.9), well([2, 3], 140, 0.9)], 120)
        ),
        "Two merged beside a third, in 120 µs": on_long_chip(
            3, move([well([1], -175, 1), well([2], 35, 1), third], [well([1, 2], -70, 1), third], 120)
        ),
        "171Yb+ from 138Ba+ in 200 µs": on_long_chip(
            ["171Yb+", "138Ba+"],
            move([well([1, 2], 0, 0.6)], [well([1], -140, 0.6), well([2], 140, 0.6)], 200),
            volts=200,
        ),
        "Two swapped beside a third, in 60 µs": on_long_chip(
            3, move([well([1, 2], -70, 1), third], [well([2, 1], -70, 1), third], 60)
        ),
    }


def independent_error(program: waveforms.Program) -> float:
    summary, wells = program.summary, program.summary["wells"]
    places = tuple(1e-6 * np.array(summary[f"{end}_positions_um"]) for end in ("start", "end"))
    return total_error(program.experiment, program.volts, places, len(wells["start"]) != len(wells["end"]))


if __name__ == "__main__":
    programs = ((name, waveforms.build(content)) for name, content in moves().items())
    print_table(
        ["Move", "Total error", "Independent"],
        (
            [name, short(built.summary["total_error"]), short(independent_error(built))]
            for name, built in programs
        ),
    )
