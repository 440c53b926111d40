"""What a change of the samples costs, so that the refinement can take the cheapest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import daqp
import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from waveforms.arrays import Array
from waveforms.model.secular import LocalResponse
from waveforms.model.target import Indices
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.planning.sampling import SampledMove
from waveforms.synthesis.planning.statics import map_of

_VOLT_WEIGHT = 0.1
_MOST_CHANNELS = 32
# The most entries, as places × ions × channels, at which the voltages' effects are computed.
_MOST_ENTRIES = 100_000
# When the limits cut into a waveform, any curvature is given up before this shift of a well, in m.
_PRESSING_SHIFT = 0.05e-6


@dataclass(frozen=True, eq=False)
class Effects:
    """What a volt on each channel does at the wells: `shifts` in m, and relative changes of the `curvature`.

    Both are (places, terms, channels). Sample n has the place (n − `lead`) / `spacing`, and the ends hold on.
    `unknown` (channels, channels) is large along the voltages that the calibration says nothing of.
    """

    shifts: Array
    curvature: Array
    unknown: Array
    spacing: int
    wells: int = 1
    lead: int = 0

    @classmethod
    def of(cls, model: TrapModel, move: SampledMove, slowest: float) -> Effects:
        """`slowest` is the lowest frequency of the end traps, in rad/s."""
        target, spacing = (
            move.trajectory.target,
            move.positions[..., 0].size * len(model.rig.channels) // _MOST_ENTRIES + 1,
        )
        fast = max(max(well.frequencies) for layout in target.traps for well in layout.wells)
        count = len(model.rig.channels)
        local = LocalResponse.at(model, move.positions[::spacing])
        entries = local.curvature[..., *np.triu_indices(3), :-1] * np.array([1, 1, 1, 1, 1, 0.5])[:, None]
        unknown = np.zeros((count, count))
        if target.travel is None:
            freedom = map_of(model, target.start.wells[0]).freedom
            unknown = np.eye(count) - freedom @ freedom.T
        shifts, curvature = (
            array.reshape(len(array), -1, count) for array in (local.push[..., :-1], entries)
        )
        return cls(
            shifts / (slowest * fast),
            curvature / fast**2,
            unknown,
            spacing,
            min(len(layout.occupied) for layout in target.traps),
        )

    def later(self, samples: int) -> Effects:
        return replace(self, lead=self.lead + samples)

    def strongest(self, samples: Indices) -> Indices:
        """The channels that matter most in those samples: all, unless they are many."""
        most = _MOST_CHANNELS * self.wells
        if len(self.unknown) <= most:
            return np.arange(len(self.unknown))
        return np.sort(
            np.argsort(-(self.shifts[np.unique(self._places(samples))] ** 2).sum(axis=(0, 1)))[:most]
        )

    def cost(self, samples: Indices, channels: Indices, shift_scale: float) -> Array:
        """The quadratic cost (samples or 1, channels, channels) of a change.

        A field that would shift a well by `shift_scale` (m) costs as much as doubling the curvature.
        """
        places = self._places(samples) if len(self.shifts) > 1 else [0]
        distinct, which = np.unique(places, return_inverse=True)
        rows = np.concatenate([self.shifts[distinct] / shift_scale, self.curvature[distinct]], axis=1)[
            ..., channels
        ]
        cost = (rows.mT @ rows)[which]
        return cost + 1e4 * np.trace(cost[0]) * self.unknown[np.ix_(channels, channels)]

    def size(self, changes: Array, samples: Indices) -> Array:
        """The size of `changes` (samples, channels): the shift in µm or the relative curvature, whichever is
        more.
        """
        places = self._places(samples) if len(self.shifts) > 1 else [0]
        rows = np.concatenate([1e6 * self.shifts[places], self.curvature[places]], axis=1)
        return np.abs(rows @ changes[..., None]).max(axis=(1, 2))

    def pressed(self, samples: Array, limits: Limits) -> Array:
        """Samples inside the `limits` that the ions can hardly tell from these. A starting point only."""
        samples = samples.copy()
        for index in np.flatnonzero(((samples < limits.low) | (samples > limits.high)).any(axis=1)):
            channels = self.strongest(np.array([index]))
            cost = self.cost(np.array([index]), channels, _PRESSING_SHIFT)[0]
            cost = cost / np.trace(cost) + 1e-10 * np.eye(len(cost))
            above, below = (
                (limit - samples[index])[channels].clip(-1e30, 1e30) for limit in (limits.high, limits.low)
            )
            change, _, status, _ = daqp.solve(cost, 0 * above, np.empty((0, len(cost))), above, below)
            samples[index, channels] += change if status == 1 else 0
        return samples

    def _places(self, samples: Indices) -> Indices:
        return np.clip((samples - self.lead) // self.spacing, 0, len(self.shifts) - 1)


class Metric:
    """The mean cost of a change to `samples[1:-1]`, which grows without bound near a voltage or slew limit.

    `reach` (channels,) is a large change in V, and a change over fewer than `smooth` samples counts as rough.
    """

    def __init__(self, samples: Array, limits: Limits, cost: Array, reach: Array, smooth: float) -> None:
        self._samples, self._limits, self._cost = samples, limits, cost
        tiny = 1e-9 * reach
        self._headroom = np.clip(np.minimum(limits.high - samples, samples - limits.low)[1:-1], tiny, reach)
        self._leeway = np.clip(limits.slew - np.abs(np.diff(samples, axis=0)), tiny, reach / smooth)
        self._factorise()

    def whiten(self, jacobian: Array) -> Array:
        """Derivatives (residuals, samples, channels), per unit of cost: (unknowns, residuals)."""
        return dtbtrs(self._factor, jacobian.reshape(len(jacobian), -1).T, uplo="L")[0]

    def change(self, whitened: Array) -> Array:
        """The change (samples, channels) that a step (unknowns,) in units of cost stands for.

        The ends stay.
        """
        inner = dtbtrs(self._factor, whitened[:, None], uplo="L", trans="T")[0].reshape(self._headroom.shape)
        return np.pad(inner, ((1, 1), (0, 0)))

    def crowding(self, change: Array) -> float:
        """The largest share of the distance to a limit that `change` would use."""
        return max(float(use.max()) for use in self._use(change))

    def avoid(self, change: Array) -> None:
        """Raise the cost wherever `change` comes too near a limit."""
        level_use, slew_use = self._use(change)
        self._headroom = self._headroom / np.clip(3 * level_use[1:-1], 1, 30)
        self._leeway = self._leeway / np.clip(3 * slew_use, 1, 30)
        self._factorise()

    def _use(self, change: Array) -> tuple[Array, Array]:
        samples, limits = self._samples, self._limits
        slews, slew_change = np.diff(samples, axis=0), np.diff(change, axis=0)
        level_gap = np.where(change > 0, limits.high - samples, samples - limits.low)
        slew_gap = limits.slew - np.sign(slew_change) * slews
        return np.abs(change) / np.maximum(level_gap, 1e-12), np.abs(slew_change) / np.maximum(
            slew_gap, 1e-12
        )

    def _factorise(self) -> None:
        count, channels = self._headroom.shape
        bands = np.zeros((channels + 1, count, channels))
        for offset in range(channels):
            bands[offset, :, : channels - offset] = self._cost.diagonal(offset, 1, 2)
        roughness = (_VOLT_WEIGHT / self._leeway) ** 2
        bands[0] += (_VOLT_WEIGHT / self._headroom) ** 2 + roughness[:-1] + roughness[1:]
        bands[0] *= 1 + 1e-13
        bands[channels, :-1] = -roughness[1:-1]
        self._factor = cholesky_banded(
            bands.reshape(channels + 1, -1) / count, lower=True, check_finite=False
        )


class SmoothMetric(Metric):
    """Nearly the same for changes that are sums of the columns of `basis` (samples, functions).

    Those are narrow bumps that add up to one, so each is priced on its own.
    """

    def __init__(self, basis: Array, *arguments: Any) -> None:
        self._basis = basis
        super().__init__(*arguments)

    def whiten(self, jacobian: Array) -> Array:
        """Also for derivatives (residuals, functions, channels) that are by the basis already."""
        smooth = jacobian if jacobian.shape[1] == self._basis.shape[1] else self._basis.T @ jacobian
        return (self._factor @ smooth.transpose(1, 2, 0)).reshape(-1, len(smooth))

    def change(self, whitened: Array) -> Array:
        amounts = (whitened.reshape(len(self._factor), 1, -1) @ self._factor)[:, 0]
        return np.pad(self._basis @ amounts, ((1, 1), (0, 0)))

    def _factorise(self) -> None:
        (count, functions), channels = self._basis.shape, self._headroom.shape[1]
        shares, slopes = np.abs(self._basis.T), np.diff(self._basis.T, prepend=0, append=0)
        spread = shares if len(self._cost) > 1 else shares.sum(axis=1, keepdims=True)
        gram = spread @ self._cost.reshape(len(self._cost), -1)
        gram[:, :: channels + 1] *= 1 + 1e-12
        gram[:, :: channels + 1] += shares @ (_VOLT_WEIGHT / self._headroom) ** 2
        gram[:, :: channels + 1] += slopes**2 @ (_VOLT_WEIGHT / self._leeway) ** 2
        self._factor = np.linalg.inv(np.linalg.cholesky(gram.reshape(functions, channels, channels) / count))
