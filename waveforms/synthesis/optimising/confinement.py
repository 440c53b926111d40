"""How near a waveform comes to repelling an ion, as constraints on a change of its samples.

The margin is the lowest eigenvalue λ of the ions' curvature K, over a floor. Its slope is δλ = eᵀ δK e, with
the eigenvector e.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.model.motion import Motion
from waveforms.model.path import Path
from waveforms.model.secular import LocalResponse
from waveforms.model.target import Indices
from waveforms.model.trap_model import TrapModel

_MOST_CONSTRAINTS = 120
_LONGEST_MEMORY = 2000


@dataclass(frozen=True, eq=False)
class Confinement:
    """The lowest eigenvalue of the ions' curvature at the start of each sample of a `window`.

    `margins` (samples,) are in units of `floor` (rad²/s²), and count from it.
    """

    motion: Motion
    window: slice
    floor: float

    @cached_property
    def margins(self) -> Array:
        return np.linalg.eigvalsh(self._path.curvature)[:, 0] / self.floor - 1

    @property
    def shortfall(self) -> float:
        """How far the curvature dips below half the floor. The other half is room for rounding."""
        return max(0.0, -0.5 - float(self.margins.min()))

    def constraints(self, within: float, channels: Indices) -> tuple[Array, Array]:
        """The margins (rows,) that are below `within`, and their derivatives (rows, samples, channels)."""
        margins, model = self.margins, self.motion.model
        near = np.flatnonzero(margins < within)
        near = np.union1d(near[:: len(near) // _MOST_CONSTRAINTS + 1], near[np.argsort(margins[near])[:8]])
        rows = np.zeros((len(near), self.window.stop - self.window.start, len(channels)))
        if len(near):
            path, pulses = self._path.at(near), _pulses(model)[:, channels]
            along = np.linalg.eigh(path.curvature)[1][..., 0].reshape(len(near), -1, 3)
            local = [
                LocalResponse.at(model, path.positions[:, k], ion).curvature
                for k, ion in enumerate(model.ions)
            ]
            per_volt = (
                np.einsum("nki,knijc,nkj->nc", along, np.array(local)[..., channels], along) / self.floor
            )
            for row, sample, slopes in zip(
                rows, path.steps // model.substeps - self.window.start, per_volt, strict=True
            ):
                lags = sample - np.arange(len(row))
                felt = (lags >= 0) & (lags < len(pulses))
                row[felt] = pulses[lags[felt]] * slopes
        # A margin that is good enough need not be restored, only kept.
        return (margins[near] if self.shortfall else margins[near].clip(min=0)), rows

    @cached_property
    def _path(self) -> Path:
        substeps = self.motion.model.substeps
        return Path.of(
            self.motion, substeps, self.window.start * substeps, (self.window.stop + 1) * substeps + 1
        )


@cached_with_first
def _pulses(model: TrapModel) -> Array:
    """What is left of a sample at its start and at each later one (lags, channels), on the mean line."""
    count, steps = min(model.memory, _LONGEST_MEMORY) + 1, []
    for line_filter, delay in model.responses:
        whole = int(np.ceil(delay / model.period - 1e-9))
        remainder = line_filter.step_remainder(
            np.array([max(whole * model.period - delay, 0)]), model.period, count
        )
        steps.append(np.pad(1 + remainder[:, 0], (whole + 1, 0))[: count + 1])
    shares = model.rig.gains**2 / (model.rig.gains**2).sum(axis=0)
    return np.diff(steps).T @ shares
