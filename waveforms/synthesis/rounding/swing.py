"""Some generators cannot repeat a program in which a channel barely moves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hardware.drivers import get_model
from waveforms.arrays import Array
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.sampling import SampledMove

# Refinement and rounding may take some of a swing away again.
_MARGIN = 3.0


def missing_swing(model: TrapModel, moves: Sequence[SampledMove], waveforms: Sequence[Array]) -> Array:
    """The ripple (channels,), in V, that each channel needs beside the moves' `waveforms`."""
    rig, units = model.rig, [model.rig.instrument(channel.instrument) for channel in model.rig.channels]
    if not moves[0].trajectory.moves[0].start.is_like(moves[-1].trajectory.moves[-1].end):
        return np.zeros(len(rig.channels))
    swing = _MARGIN * np.array([get_model(unit.model).least_swing(unit) for unit in units])
    return swing * (np.ptp(np.concatenate(waveforms), axis=0) < swing)


def with_ripple(samples: Array, swing: Array) -> Array:
    """Add a ripple.

    It changes sign with every sample, so the ion hardly feels it, and the refinement cancels the rest.
    """
    ripple = np.hanning(len(samples)) ** 2 * (-1.0) ** np.arange(len(samples))
    return samples + np.outer(ripple, swing / 2) if swing.any() else samples
