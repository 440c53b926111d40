"""Experiments on rigs like those in the literature, for the benchmarks and the tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrations import Calibration, RfDrive, from_multipoles
from calibrations.geometry import SurfaceTrap
from calibrations.shapes import Polygon
from waveforms import load_calibration

Content = dict[str, Any]

QUARTER_TURN = Path(__file__).parents[1] / "tests" / "quarter_turn"
"""A folder with a plain turn of 300 kHz and 1.5 MHz in a ring trap. It is harsh, so it shows faults."""

PAIRED = (1, 2, 3, 4, 1, 2, 3, 4, 5)
"""The ring's channels, with opposite wedges on one."""


def quadratic_ring(**changes: Any) -> Calibration:
    """The ring trap as a parabola about its RF null."""
    return replace(load_calibration(QUARTER_TURN / "trap.yaml"), potentials=None, **changes)


def rc(kilohertz: float) -> Content:
    return {"kind": "rc", "cutoff": f"{kilohertz} kHz"}


def butterworth(order: int, kilohertz: float) -> Content:
    return {"kind": "butterworth", "order": order, "cutoff": f"{kilohertz} kHz"}


def rig(
    filters: Sequence[list[Content]],
    channels: Sequence[int] | None = None,
    gains: Sequence[float] | None = None,
    *,
    rate: str = "50 MS/s",
    bits: int = 16,
    volts: float = 10,
    **every_line: Any,
) -> Content:
    """Lines e1, e2, ... on a generic DAC, each with its own channel unless `channels` says otherwise."""
    count = len(filters)
    lines = zip(filters, channels or range(1, count + 1), gains or [1] * count, strict=True)
    return {
        "sample_rate": rate,
        "instruments": {"dac": {"model": "generic", "channels": count, "bits": bits, "range": f"{volts} V"}},
        "lines": {
            f"e{number}": {"channel": f"dac.{channel}", "gain": gain, "filters": line_filters, **every_line}
            for number, (line_filters, channel, gain) in enumerate(lines, 1)
        },
    }


def paired_rig(filters: list[Content], **options: Any) -> Content:
    """The ring on five channels, with the same filters on every line."""
    return rig([filters] * 9, PAIRED, [1] * 8 + [0.1], **options)


def rotation(
    lines: Content,
    frequencies: Sequence[str] = ("300 kHz", "1.5 MHz"),
    duration: str = "2.65 us",
    *,
    calibration: Path | Calibration = QUARTER_TURN / "trap.yaml",
    ion: str = "40Ca+",
    **step: Any,
) -> Content:
    protocol = {"kind": "rotation", "frequencies": list(frequencies), "duration": duration, **step}
    return {"ion": ion, "calibration": calibration, "rig": lines, "protocol": protocol}


def ring_experiments() -> dict[str, Content]:
    spread = [[rc(300 + 25 * k)] for k in range(9)]
    two_poles = [[rc(500 + 40 * k), rc(900 - 30 * k)] for k in range(9)]
    gains = [1, 0.8, 1.2, -0.9, 1.1, 0.7, -1.3, 1, 0.2]
    return {
        "Ring, 400 kHz RC": rotation(paired_rig([rc(400)])),
        "Ring, RC from 300 to 500 kHz, nine channels": rotation(rig(spread)),
        "Ring, the same filters on five shared channels": rotation(rig(spread, PAIRED)),
        "Ring, sixth order at 1.3 MHz, 30 ns steps": rotation(
            paired_rig([butterworth(6, 1300)], rate="33.333333333 MS/s")
        ),
        "Ring, nine unequal gains and two-pole filters, 25Mg+, 60°": rotation(
            rig(two_poles, gains=gains), ("400 kHz", "1.8 MHz"), ion="25Mg+", angle="60 deg"
        ),
    }


def golden_gate_experiments(table: Path) -> dict[str, Content]:
    """From the published table of the Golden Gate trap (van Mourik, Schindler, Monz and Blatt)."""
    names = table.read_text(encoding="utf-8").split()[:8]
    trap = from_multipoles(np.loadtxt(table, skiprows=1), names, convention="innsbruck", length_unit=1e-3)
    lines = rig([[rc(400 + 4 * k)] for k in range(27)], volts=40)

    def driven(q: float) -> Calibration:
        return replace(trap, rf=RfDrive(40e6, q=np.diag([q, -q, 0.0])))

    return {
        "Golden Gate, radial plane, q = 0.3": rotation(
            lines, ("4 MHz", "4.4 MHz"), "3 us", calibration=driven(0.3)
        ),
        "Golden Gate, z-x plane, q = 0.1": rotation(
            lines, ("700 kHz", "1.2 MHz"), "3 us", calibration=driven(0.1), plane=["z", "x"]
        ),
    }


def linear_experiment(duration: str, electrodes: int = 27) -> Content:
    """A five-wire surface trap along y, with a centre rail and the other electrodes along both sides."""

    def strip(left: float, right: float, start: float, length: float) -> list[Polygon]:
        corners = [[left, start], [right, start], [right, start + length], [left, start + length]]
        return [Polygon(1e-6 * np.array(corners))]

    shapes = [strip(-50, 50, -5000, 10000)]
    for count, side in (((electrodes - 1) // 2, (-900, -150)), (electrodes // 2, (150, 900))):
        shapes += [strip(*side, 150 * (k - count / 2), 150) for k in range(count)]
    rails = strip(-150, -50, -5000, 10000) + strip(50, 150, -5000, 10000)
    trap = SurfaceTrap({f"e{k}": outline for k, outline in enumerate(shapes, 1)}, rails, 40e6, 40.0)
    lines = rig([[rc(400 + 4 * k)] for k in range(electrodes)], volts=40)
    return rotation(
        lines, ("700 kHz", "1.2 MHz"), duration, calibration=trap.calibration(trap.null()), plane=["y", "x"]
    )
