from dataclasses import replace
from functools import cache

import pytest

import waveforms
from benchmarks.rigs import PAIRED, linear_experiment, paired_rig, rc, rig
from benchmarks.traps import moves, on_chip, on_ring, ring, transport
from calibrations.geometry import SurfaceTrap

TRAP = ["300 kHz", "1.5 MHz"]
ROTATION = {
    "kind": "rotation",
    "frequencies": TRAP,
    "angle": "90 deg",
    "duration": "2.65 us",
}
NAMES = [
    "<script>x</script>",
    r"$\frac{$ $x^$",
    "_hidden",
    "電極",
    "W" * 80 + "end",
    'a"b&c',
    "µ",
    "e8",
    "e9",
]


def experiment(names=None, bits=16, channels=PAIRED, kilohertz=400, line=(), **keys):
    """A quarter turn in the ring, on a plain DAC."""
    calibration, lines = ring(), rig([[rc(kilohertz)]] * 9, channels, bits=bits, **dict(line))
    if names:
        known = calibration.potentials
        trap = SurfaceTrap(dict(zip(names, known.outlines.values(), strict=True)), known.rf, 40e6, 30.0)
        calibration = trap.calibration(known.origin)
        lines["lines"] = dict(zip(names, lines["lines"].values(), strict=True))
    return {"ion": "40Ca+", "calibration": calibration, "rig": lines, "protocol": [ROTATION], **keys}


FAST = {"protocol": [ROTATION | {"duration": "0.53 us"}], "kilohertz": 1000}
HOLD = {"kind": "hold", "duration": "200 us"}
CASES = {
    "plain": {},
    "names": {"names": NAMES, "line": {"slew": "20 V/us"}},
    "parts": {"protocol": [ROTATION, "wait", "return", HOLD, ROTATION]},
    "warned": FAST | {"repulsive": "warn"},
    "still": {
        "protocol": [
            {"kind": "expansion", "frequencies": TRAP, "final_frequencies": TRAP, "duration": "2 us"}
        ]
    },
    "exact": {"tolerances": {"gain": "0 %", "cutoff": "0 %"}},
    "repulsive": FAST,
    "unreachable": {"channels": (1, 2, 1, 2, 1, 2, 1, 2, 3)},
    "limit": {"line": {"limits": "2 V"}},
    "unstable": {"protocol": [ROTATION | {"frequencies": ["2 MHz", "2.5 MHz"]}]},
    "coarse": {"bits": 8},
    "slow": {"kilohertz": 10},
    "quadratic": {"calibration": replace(ring(), potentials=None)},
}
TURN = {"kind": "rotation", "frequencies": ["1 MHz", "2 MHz"], "duration": "4 us"}
# Without tolerances there are no other rigs to try, which keeps these quick.
EXACT = {"tolerances": {"gain": "0 %", "cutoff": "0 %"}}
MOVES = {
    "robust": on_ring(robust={"extra_time": "1 us"}, rig=paired_rig([rc(500)], rate="20 MS/s")),
    "swap": moves()["Two ions swapped"] | EXACT,
    "separation": moves()["Separation"] | EXACT,
    "mixed": on_chip(transport(70, 1, "6 us"), TURN, ions=1, **EXACT),
    "wide": on_chip(transport(20, 1.4, "4 us"), ions=1, pairs=19, rate="10 MS/s", **EXACT),
    "five wires": linear_experiment("3 us", 9)
    | EXACT
    | {"axis": "y", "protocol": [transport(20, 0.5, "6 us")]},
    "lost": on_chip(transport(280, 1, "0.3 us"), ions=1, refine=False),
    "far": on_chip(transport(2800, 1.4, "10 us"), ions=1),
}


@cache
def record_of(case):
    try:
        return waveforms.build(MOVES.get(case) or experiment(**CASES[case]))
    except waveforms.RefusedError as refusal:
        return refusal.record


@pytest.fixture(scope="session")
def built():
    """The record of a named case, whether it is accepted or refused."""
    return record_of
