"""A scan of the rotation's duration, with repeated shots at each value.

    python -m waveforms.examples.duration_scan

It plays on simulated instruments. Copy it as the start of your own control script.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import waveforms
from waveforms.examples import EXAMPLE_FOLDER

PROTOCOL = [
    {"kind": "rotation", "frequencies": ["300 kHz", "1.5 MHz"], "duration": "2.65 us"},
    "wait",
    "return",
]
DURATIONS = ("2.65 us", "3 us", "4 us")
SHOTS = 100


def scan(durations: Sequence[str], shots: int) -> Iterator[str]:
    """Plays the shots, and gives a line of results for each duration."""
    base = waveforms.build(EXAMPLE_FOLDER / "experiment.yaml", {"protocol": PROTOCOL})
    # All are built first, so that a refusal comes before any instrument is touched.
    programs = [base.rebuild(duration=duration) for duration in durations]
    with waveforms.connect(base.rig, simulate=True) as rig:
        for duration, program in zip(durations, programs, strict=True):
            rig.load(program)  # On a real rig this disturbs the outputs, so check for the ion afterwards.
            rig.arm()
            for _ in range(shots):
                # Cool the ion and prepare its state here.
                rig.trigger()  # the rotation
                turned = rig.played()  # A real script measures the ion here instead.
                rig.trigger()  # the return
            yield (
                f"{duration:>8}: {shots} shots of {len(turned.volts)} samples, "
                f"total error {program.summary['total_error']:.1e}, "
                f"tolerance budget {program.summary['tolerance_quanta']:.1e} quanta"
            )


if __name__ == "__main__":
    for line in scan(DURATIONS, SHOTS):
        print(line)
