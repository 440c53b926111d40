"""The ways in which a real rig may differ from its description."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from waveforms.dynamics.chain import Chain
from waveforms.experiment import Tolerances

Kind = Literal["gain", "cutoff", "offset", "delay", "field", "rf_amplitude"]


# A random draw from a wide tolerance must still be a filter.
_LEAST_CUTOFF = 0.1


@dataclass(frozen=True)
class Deviation:
    """One quantity of one `line` is off by `size`: a fraction, or V for an offset and s for a delay.

    A field error is along the lab `axis`, as a fraction of the electrode's whole field.
    """

    kind: Kind
    size: float
    line: int = 0
    axis: int = 0

    def times(self, factor: float) -> Deviation:
        return replace(self, size=factor * self.size)


def stated_deviations(chain: Chain, tolerances: Tolerances) -> tuple[Deviation, ...]:
    """Every line's, for each tolerance that is not zero."""
    deviations = [Deviation("rf_amplitude", tolerances.rf_amplitude)]
    for index, line in enumerate(chain.rig.lines):
        deviations += [
            Deviation("gain", tolerances.gain, index),
            Deviation("cutoff", tolerances.cutoff if line.filter.poles else 0.0, index),
            Deviation("offset", tolerances.offset, index),
            Deviation("delay", tolerances.delay, index),
            *(Deviation("field", tolerances.field, index, axis) for axis in range(3)),
        ]
    return tuple(deviation for deviation in deviations if deviation.size)


def deviated(chain: Chain, deviations: Iterable[Deviation]) -> Chain:
    """The chain with all those errors at once."""
    lines, gradient, rf = list(chain.rig.lines), chain.calibration.gradient.copy(), chain.calibration.rf
    for deviation in deviations:
        index, size, line = deviation.line, deviation.size, lines[deviation.line]
        match deviation.kind:
            case "gain":
                lines[index] = replace(line, gain=line.gain * (1 + size))
            case "cutoff":
                lines[index] = replace(line, filters=(line.filter.scaled(max(1 + size, _LEAST_CUTOFF)),))
            case "offset":
                lines[index] = replace(line, offset=line.offset + size)
            case "delay":
                lines[index] = replace(line, delay=line.delay + size)
            case "field":
                gradient[index, deviation.axis] += size * np.linalg.norm(chain.calibration.gradient[index])
            case "rf_amplitude" if rf is not None:
                rf = replace(rf, amplitude=rf.amplitude and rf.amplitude * (1 + size))
                rf = replace(rf, q=None if rf.q is None else rf.q * (1 + size))
    calibration = replace(chain.calibration, gradient=gradient, rf=rf)
    return replace(chain, calibration=calibration, rig=replace(chain.rig, lines=tuple(lines)))
