"""Seeded requests of the kind that labs make every day: 30 to 300 µs, on slow DACs behind slow filters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks.rigs import Content, butterworth, rc, rig
from calibrations import Calibration, Ion
from calibrations.geometry import SurfaceTrap, expand
from calibrations.shapes import Polygon
from waveforms import load_rig
from waveforms.files.text.ions import parse_ion

KINDS = ("one ion", "pair", "separation", "swap", "mixed pair", "merge", "three or four")
_SPECIES = ("9Be+", "25Mg+", "40Ca+", "88Sr+", "138Ba+", "171Yb+")
_PAIRS = 13
# Samples a second, and the filters of each line.
_RIGS = (
    (1 / 2.6e-6, [rc(50), rc(100)]),
    (0.5e6, [butterworth(3, 60)]),
    (1e6, [butterworth(2, 100)]),
    (1 / 392e-9, [rc(70)]),
    (1 / 392e-9, [rc(200), butterworth(2, 300)]),
    (1 / 380e-9, [butterworth(2, 50)]),
    (12.5e6, [butterworth(3, 200)]),
    (25e6, [rc(300), rc(300)]),
)
_HALF_RANGE, _HIGHEST, _SWAP_RATIO = 5.0, 3e6, 1.6


@dataclass(frozen=True)
class Request:
    kind: str
    content: Content

    def __str__(self) -> str:
        step, lines = self.content["protocol"][0], self.content["rig"]
        frequency = step.get("frequency") or step["frequencies"][0]
        rate = float(lines["sample_rate"].split()[0]) / 1e6
        species = "/".join(dict.fromkeys(self.content["ions"]))
        return f"{self.kind}, {species}, {frequency}, {step['duration']}, {rate:.3g} MS/s"


def request(seed: int) -> Request:
    """The kinds take turns, so that any run of seeds has as many of each."""
    random, kind = np.random.default_rng([2022, seed]), KINDS[seed % len(KINDS)]
    lightest = int(random.integers(len(_SPECIES) - (kind == "mixed pair")))
    count = {"one ion": 1, "three or four": int(random.integers(3, 5))}.get(kind, 2)
    names = [_SPECIES[lightest]] * count
    if kind == "mixed pair":
        names[int(random.integers(2))] = _SPECIES[lightest + 1]
    ions, length = list(map(parse_ion, names)), int(random.integers(40, 141))
    calibration = _chip(random, length, min(ions, key=lambda ion: ion.mass))
    rate, filters = _RIGS[random.integers(len(_RIGS))]
    lines = rig([filters] * (2 * _PAIRS + 2), rate=f"{rate!r} S/s")
    frequency = round(_highest_frequency(calibration, ions, length) * random.uniform(0.8, 1), -4)
    shortest = max(30 / frequency, 12 * load_rig(lines).lines[0].filter.lag, 30 / rate)
    slow = kind in ("separation", "merge", "swap")
    step: Content = {"duration": f"{round(shortest * random.uniform(1, 1.5) * (1 + slow) * 1e6)} us"}
    megahertz, apart, reach = (
        f"{frequency / 1e6:g} MHz",
        [f"{-length} um", f"{length} um"],
        length * random.choice([2, 3]),
    )
    if kind == "swap":
        step |= {
            "kind": "rotation",
            "frequencies": [megahertz, f"{_SWAP_RATIO * frequency / 1e6:g} MHz"],
            "angle": "180 deg",
        }
    elif slow:
        step |= {"kind": kind, "frequency": megahertz, "to" if kind == "separation" else "from": apart}
    else:
        step |= {"kind": "transport", "frequency": megahertz, "from": f"{-reach} um", "to": f"{reach} um"}
    return Request(kind, {"ions": names, "calibration": calibration, "rig": lines, "protocol": [step]})


def _chip(random: np.random.Generator, length: int, ion: Ion) -> Calibration:
    """Segments of that `length` in µm, outside the RF rails or between them, and a q of 0.18 to 0.28."""

    def strip(left: float, right: float, near: float, far: float) -> list[Polygon]:
        return [Polygon(1e-6 * np.array([[left, near], [right, near], [right, far], [left, far]]))]

    inner, outside = int(random.integers(29, 48)), random.random() < 0.6
    width = round(inner * random.uniform(1.55, 1.85))
    upper, lower = inner + width, -inner - round(width * (1.6 if outside and random.random() < 0.6 else 1))
    middle, sides = [(0, inner), (-inner, 0)], [(upper, 1200), (-1200, lower)]
    edges = length * (np.arange(_PAIRS + 1) - _PAIRS / 2)
    shapes = [strip(*edges[k : k + 2], *row) for row in (sides if outside else middle) for k in range(_PAIRS)]
    shapes += [strip(-4000, 4000, *row) for row in (middle if outside else [(upper, 600), (-600, lower)])]
    electrodes = {f"e{number}": shape for number, shape in enumerate(shapes, 1)}
    rails = strip(-4000, 4000, inner, upper) + strip(-4000, 4000, lower, -inner)
    drive = round(62 * (ion.mass / parse_ion("9Be+").mass) ** -0.2 * random.uniform(0.9, 1.1)) * 1e6
    unit = SurfaceTrap(electrodes, rails, drive, 1.0)
    per_volt = np.abs(np.linalg.eigvalsh(unit.calibration(unit.null()).rf.mathieu_q(ion))).max()
    trap = SurfaceTrap(electrodes, rails, drive, round(random.uniform(0.18, 0.28) / per_volt, 1))
    return trap.calibration(trap.null())


def _highest_frequency(calibration: Calibration, ions: list[Ion], length: int) -> float:
    """In Hz: that needs under half of the range anywhere, and keeps the crystal in line."""
    volts = []
    for place in (0, length / 2):
        point = calibration.origin + np.array([1e-6 * place, 0, 0])
        terms = [expand(calibration.potentials.outlines[name], point) for name in calibration.electrodes]
        rows = np.array(
            [
                [*gradient * calibration.height, *curvature[0] * calibration.height**2]
                for gradient, curvature in terms
            ]
        )
        volts.append(np.abs(np.linalg.pinv(rows.T)[:, 3]).max() * calibration.height**2)
    by_range = np.sqrt(_HALF_RANGE / max(volts) * ions[0].charge_to_mass) / (2 * np.pi)
    heaviest = max(ions, key=lambda ion: ion.mass)
    radial = (
        np.abs(np.linalg.eigvalsh(calibration.rf.mathieu_q(heaviest))).max()
        * calibration.rf.frequency
        / np.sqrt(8)
    )
    in_line = radial / (3.8 if len(ions) > 2 else 3) * np.sqrt(heaviest.mass / ions[0].mass)
    return float(min(by_range, in_line, _HIGHEST))
