"""What the self-test catches, and how often it is wrong: `python -m benchmarks.selftest [lines]`.

Each line is drawn at random, integrated by SciPy, and seen on a noisy 8-bit oscilloscope that has errors of
its own. Nothing here uses the self-test's model of a line.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np
from scipy import signal

from hardware import Channel, Filter, Instrument, Line, Rig
from hardware.selftest import compare, make_staircase

# For each fault: the words that name it, and the sizes to try. A glitch is a drop to 0 V at the trigger, of
# that many seconds. Clipping takes a share of the amplitude from one end or both. The swing is ±1 V.
FAULTS = {
    "glitch": ("glitches", (20e-9, 100e-9, 200e-9, 500e-9)),
    "clipping": ("It clips", (0.015, 0.02, 0.025, 0.03, 0.1)),
    "gain": ("Its gain", (0.1, 0.15)),
    "sign": ("inverted", (1.0,)),
    "offset": ("Its offset", (0.1, 0.15, 0.2)),
}
_RATE, _FINER, _GAIN = 25e6, 8, 4.0


@dataclass(frozen=True)
class Tally:
    """Of so many `lines`, those that `failed`, and those whose first fault was `named` rightly."""

    lines: int
    failed: int
    named: int


def faults_found(seed: int, fault: str = "", size: float = 0.0) -> tuple[str, ...]:
    """A line of first to third order at 0.1 to 2 MHz, which is up to 20% from what its rig file says."""
    random = np.random.default_rng(seed)
    order, cutoff, side = int(random.integers(1, 4)), 1e5 * 20 ** random.random(), random.choice([-1.0, 1.0])
    stated = (Filter.butterworth(order, cutoff * random.uniform(0.8, 1.2)),)
    unit = Instrument("dac", "generic", options={"channels": 4, "bits": 16, "range": 10.0})
    lines = tuple(Line(f"e{k}", Channel("dac", k), gain=_GAIN, filters=stated) for k in range(1, 5))
    test, column = make_staircase(Rig(_RATE, (unit,), lines)), int(random.integers(4))

    plateau, step = round(test.hold * _RATE), 1 / _RATE / _FINER
    volts = _GAIN * np.repeat(
        np.pad(test.playlist.volts(0)[:, column], (plateau, 2 * plateau), "edge"), _FINER
    )
    time = (np.arange(len(volts)) - plateau * _FINER) * step
    if fault == "glitch":
        volts[plateau * _FINER :][: round(size / step)] = 0
    both, at_amplifier = random.random(2) < 0.5
    bounds = [(1 - size * (fault == "clipping")) * end if both or end == side else 9 * end for end in (-1, 1)]
    if fault == "clipping" and at_amplifier:
        volts = volts.clip(*bounds)
    volts = volts[0] + signal.sosfilt(
        signal.butter(order, cutoff, fs=1 / step, output="sos"), volts - volts[0]
    )
    if fault == "clipping" and not at_amplifier:
        volts = volts.clip(*bounds)
    volts *= {"gain": (1 + size) ** side, "sign": -1}.get(fault, 1)
    volts += side * size * (fault == "offset")
    time += random.uniform(0, 300e-9)
    return compare(test, {f"e{column + 1}": _on_oscilloscope(time, volts, random)})[0].faults


def _on_oscilloscope(
    time: np.ndarray, volts: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """2000 to 20,000 points, with 0.1 to 1% of noise that neighbours may share.

    Its gain is off by up to 3%, its offset by up to 1.5% of the swing, and it bows by up to half a step.
    """
    seen = np.linspace(time[0], time[-1], round(2000 * 10 ** random.random()))
    middle, swing = (volts.max() + volts.min()) / 2, np.ptp(volts)
    shares, memory = (np.interp(seen, time, volts) - middle) / swing, random.uniform(0, 0.7)
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(len(seen)))
    shares += random.uniform(-0.01, 0.01) * shares**2 + random.uniform(-0.015, 0.015)
    shares = np.rint(200 * (shares + 1e-3 * 10 ** random.random() * noise)) / 200
    return seen, (middle + swing * shares) * random.uniform(0.97, 1.03)


def tally(lines: int, fault: str = "", size: float = 0.0, first_seed: int = 0) -> Tally:
    found = [faults_found(first_seed + seed, fault, size) for seed in range(lines)]
    words = FAULTS[fault][0] if fault else "no cause is right"
    return Tally(lines, sum(map(bool, found)), sum(words in faults[0] for faults in found if faults))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    print(f"No fault: {tally(20 * count).failed} false alarms on {20 * count} lines", flush=True)
    for name, (_, sizes) in FAULTS.items():
        for amount in sizes:
            counted = tally(count, name, amount)
            print(
                f"{name} of {amount:g}: {counted.failed} of {count} fail, {counted.named} for that cause",
                flush=True,
            )
