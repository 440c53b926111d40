"""What arrives at the electrodes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from hardware.arrays import Array
from hardware.rig import Line, Rig

_HIDDEN = 1e-9


def electrode_voltages(rig: Rig, volts: Array) -> Array:
    """The voltages (samples, lines) at the start of each sample of the held `volts` (samples, channels)."""
    period, count = 1 / rig.sample_rate, len(volts)
    arriving = rig.line_inputs(volts)
    for column, line in zip(arriving.T, rig.lines, strict=True):
        delay = round(rig.delay(line) / period, 9)
        late = math.ceil(delay)
        if line.filter.poles:
            length = min(count, math.ceil(line.filter.settling_time(1e-15) / period) + 1)
            remainder = line.filter.step_remainder(np.array([(late - delay) * period]), period, length)[:, 0]
            size = scipy.fft.next_fast_len(count + length, real=True)
            steps = scipy.fft.rfft(np.diff(column, prepend=column[0]), size)
            column += scipy.fft.irfft(steps * scipy.fft.rfft(remainder, size), size)[:count]
        if late:
            column[:] = column[np.clip(np.arange(count) - late, 0, count - 1)]
    return arriving


def samples_behind(rig: Rig, line: Line, arriving: Array) -> Array:
    """The smoothest samples (n,) that make a `line` of unit gain give `arriving` (n,) at their starts."""
    alone, count = replace(rig, lines=(replace(line, gain=1.0, offset=0.0),)), len(arriving)
    rise = electrode_voltages(alone, np.minimum(np.arange(count), 1.0)[:, None])[1:, 0]
    effects = scipy.linalg.toeplitz(rise, np.zeros(count - 1))
    # Steps that the filters hide altogether are left at zero.
    stacked = np.vstack([effects, _HIDDEN * np.eye(count - 1)])
    steps = scipy.linalg.lstsq(
        stacked, np.pad(arriving[1:] - arriving[0], (0, count - 1)), lapack_driver="gelsy"
    )[0]
    return arriving[0] + np.append(0, steps.cumsum())
