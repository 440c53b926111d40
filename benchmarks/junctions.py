"""Moves through junctions, played by the independent solver on rigs with the default tolerances.

`python -m benchmarks.junctions [--x-junction CALIBRATION]`
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np

import waveforms
from benchmarks.long_chip import move
from benchmarks.rigs import Content, rc, rig
from benchmarks.row import print_table, short
from benchmarks.shots import Errors, quanta
from calibrations.calibration import Calibration
from calibrations.geometry import SurfaceTrap
from waveforms.examples import example_file

WEST, NORTH_EAST, SOUTH_EAST = (-300.0, 0.0), (150.0, 259.81), (150.0, -259.81)


def y_junction(volts: float = 70.0) -> Calibration:
    """The shipped example's, at that RF amplitude."""
    drawn = waveforms.load_calibration(example_file("junction", "trap.yaml")).potentials
    return SurfaceTrap(drawn.outlines, drawn.rf, 40e6, volts, verify=False).calibration(drawn.origin)


def at(ions: list[int], place: tuple[float, float], megahertz: float = 0.8) -> Content:
    return {"ions": ions, "position": [f"{value} um" for value in place], "frequency": f"{megahertz} MHz"}


def on_junction(trap: Calibration, ions: list[str], *steps: Content, volts: float = 10) -> Content:
    """At 12.5 MS/s and 16 bits, behind RC filters of 200 kHz."""
    wired = rig([[rc(200)]] * len(trap.electrodes), rate="12.5 MS/s")
    wired["instruments"]["dac"]["range"] = f"{volts} V"
    wired["lines"] = dict(zip(trap.electrodes, wired["lines"].values(), strict=True))
    return {"ions": ions, "calibration": trap, "rig": wired, "protocol": list(steps)}


def median_quanta(program: waveforms.Program, rigs: int = 3) -> float:
    places = tuple(1e-6 * np.array(program.summary[f"{end}_positions_um"]) for end in ("start", "end"))
    found = quanta(
        program.experiment, program.volts, Errors(1e-3, 1e-2), rigs, squeezing_every=0, places=places
    )
    return float(np.median(found))


def cases(x_junction: Path | None) -> dict[str, Content]:
    one, mixed, trap, corner = ["40Ca+"], ["171Yb+", "138Ba+"], y_junction(), (0.0, 300.0)
    parked = at([2], SOUTH_EAST)
    found = {
        "Y, 6 m/s": on_junction(trap, one, move([at([1], WEST)], [at([1], NORTH_EAST)], 100)),
        "Y, past an ion in the third arm": on_junction(
            trap, 2 * one, move([at([1], WEST), parked], [at([1], NORTH_EAST), parked], 100)
        ),
    }
    for speed in (4, 12, 16):
        found[f"Y, 171Yb+ and 138Ba+, {speed} m/s"] = on_junction(
            y_junction(220), mixed, move([at([1, 2], WEST)], [at([1, 2], NORTH_EAST)], 600 / speed)
        )
        # At 12.5 MS/s a multiple of the sample rate lies a radial frequency away from the RF.
        found[f"Y, 171Yb+ and 138Ba+, {speed} m/s"]["rig"]["sample_rate"] = "25 MS/s"
    if x_junction:
        trap = waveforms.load_calibration(x_junction)
        for name, end in (("straight", (300.0, 0.0)), ("round the corner", corner)):
            found[f"X, {name}, 4 m/s"] = on_junction(
                trap, one, move([at([1], WEST)], [at([1], end)], 150), volts=20
            )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--x-junction", type=Path, metavar="CALIBRATION")
    parser.add_argument("--only", default="", metavar="WORDS")
    parser.add_argument("--rigs", type=int, default=3)
    options = parser.parse_args()

    def cells(name: str, content: Content) -> list[str]:
        began = time.process_time()
        try:
            program = waveforms.build(content)
        except waveforms.RefusedError as refusal:
            return [name, str(refusal)]
        seconds, summary = time.process_time() - began, program.summary
        figures = (
            short(summary["expected_quanta_median"]),
            short(median_quanta(program, options.rigs)),
            f"{summary['axial_loss']:.1%}",
        )
        return [name, f"{seconds:.0f} s", f"{summary['peak_voltage']:.1f} V", *figures]

    rows = (
        cells(name, content) for name, content in cases(options.x_junction).items() if options.only in name
    )
    print_table(["Move", "Build", "Peak", "Forecast", "Independent", "Axial quanta mixed"], rows)


if __name__ == "__main__":
    main()
