"""A ring trap and a linear chip of gapless polygons, with the moves that the manual reports on them."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from benchmarks.rigs import Content, butterworth, rc, rig
from calibrations import Calibration
from calibrations.geometry import SurfaceTrap
from calibrations.shapes import Polygon

RING_ERRORS = {"gain": "0.2 %", "cutoff": "3 %", "rf_amplitude": "0.1 %", "stray_field": "5 V/m"}
"""With the `CORNER_ERROR`, in m, on each corner of a DC electrode, the errors that the test ring hides."""
CORNER_ERROR = 0.2e-6
CORNER_TOLERANCES = {"field": "0.1 %", "curvature": "0.1 %"}
"""What such corners come to: from 0.07 to 0.11 %, by electrode."""


@cache
def ring(corner_error: float = 0.0, seed: int = 0, volts: float = 30.0) -> Calibration:
    """Eight wedges around an RF ring and a centre pad. Each DC corner may be off by a normal error, in m."""
    angles, random = np.pi / 4 * (np.arange(9) - 0.5), np.random.default_rng(seed)
    inner, middle, outer = (
        1e-6 * radius * np.column_stack([np.cos(angles), np.sin(angles)]) for radius in (64, 205, 880)
    )
    outlines = [np.array([middle[k], outer[k], outer[k + 1], middle[k + 1]]) for k in range(8)] + [inner[:8]]
    shapes = {
        f"e{k}": [Polygon(outline + corner_error * random.standard_normal(outline.shape))]
        for k, outline in enumerate(outlines, 1)
    }
    exact = {f"e{k}": [Polygon(outline)] for k, outline in enumerate(outlines, 1)}
    trap = SurfaceTrap(exact, [Polygon(middle[:8]), Polygon(inner[:8], hole=True)], 40e6, volts)
    # Misplaced corners may overlap, which only a new trap would object to.
    object.__setattr__(trap, "electrodes", shapes)
    return trap.calibration(trap.null())


@cache
def chip(pairs: int = 11) -> Calibration:
    """Pairs of segments of 70 × 42 µm between two RF rails, and a strip outside each rail."""

    def strip(left: float, right: float, near: float, far: float) -> list[Polygon]:
        return [Polygon(1e-6 * np.array([[left, near], [right, near], [right, far], [left, far]]))]

    edges, end = 70 * (np.arange(pairs + 1) - pairs / 2), 35 * pairs + 2100
    shapes = [strip(*edges[k : k + 2], *side) for side in ((0, 42), (-42, 0)) for k in range(pairs)]
    shapes += [strip(-end, end, 112, 600), strip(-end, end, -600, -112)]
    rails = strip(-end, end, 42, 112) + strip(-end, end, -112, -42)
    trap = SurfaceTrap({f"e{k}": outline for k, outline in enumerate(shapes, 1)}, rails, 40e6, 70.0)
    return trap.calibration(trap.null())


def on_ring(*steps: Any, ions: tuple[str, ...] = ("40Ca+",), **keys: Any) -> Content:
    """By default, a quarter turn of 0.8 and 1.6 MHz in 3 µs."""
    turn = {"kind": "rotation", "frequencies": ["0.8 MHz", "1.6 MHz"], "duration": "3 us"}
    lines = rig([[rc(500)]] * 9, gains=[1] * 8 + [0.1])
    return {"ions": list(ions), "calibration": ring(), "rig": lines, "protocol": list(steps or [turn])} | keys


def on_chip(
    *steps: Any,
    ions: int = 2,
    filters: Content | None = None,
    rate: str = "25 MS/s",
    pairs: int = 11,
    **keys: Any,
) -> Content:
    lines = rig([[filters or rc(800)]] * (2 * pairs + 2), rate=rate)
    return {
        "ions": ["40Ca+"] * ions,
        "calibration": chip(pairs),
        "rig": lines,
        "protocol": list(steps),
    } | keys


def transport(distance: float, megahertz: float, duration: str) -> Content:
    """Over so many µm, about the chip's middle."""
    ends = {"from": f"{-distance / 2} um", "to": f"{distance / 2} um"}
    return {"kind": "transport", **ends, "frequency": f"{megahertz} MHz", "duration": duration}


def moves() -> dict[str, Content]:
    swap = {"kind": "rotation", "frequencies": ["1 MHz", "2 MHz"], "angle": "180 deg", "duration": "6 us"}
    light = swap | {"frequencies": ["1 MHz", "1.7 MHz"], "duration": "8 us"}
    apart = {"kind": "separation", "frequency": "1.2 MHz", "to": ["-70 um", "70 um"], "duration": "15 us"}
    exchange = {"kind": "exchange", "positions": ["-35 um", "35 um"], "frequencies": ["1 MHz", "1.15 MHz"]}
    return {
        "Quarter turn": on_ring(),
        "Transport, 210 µm": on_chip(
            transport(210, 2.5, "6 us"), ions=1, filters=butterworth(6, 1300), rate="33.333333333 MS/s"
        ),
        "Transport, 280 µm": on_chip(transport(280, 1.41, "12 us"), ions=1, filters=rc(300), rate="2.5 MS/s"),
        "Two ions swapped": on_chip(swap),
        "Two 9Be+ swapped on the ring": on_ring(light, ions=("9Be+", "9Be+"), calibration=ring(volts=10.0)),
        "Separation": on_chip(apart),
        "Exchange": on_chip(exchange | {"duration": "25 us"}),
    }
