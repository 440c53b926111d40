"""One waveform on many rigs, each with its own errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hardware.playlist import Levels
from waveforms.arrays import Array, ComplexArray
from waveforms.model.deviations import Deviation, RigErrors
from waveforms.model.dynamics import Dynamics
from waveforms.model.lanes import LANES
from waveforms.model.motion import Motion
from waveforms.model.path import well_centres
from waveforms.model.scoring import Transfer
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel

LOST = 1e30
"""The quanta that stand for a lost ion."""

# An ion that ends this share of its height from its place is in another well.
_ASTRAY = 0.3
# Squeezing beyond this many quanta means that a crystal's motion has become chaotic.
_CHAOTIC = 1e6
# A move counts as quick up to this cost, in the units of `pass_work`. One pass then takes tens of ms.
_QUICK = 1.6e4


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Channel `samples` for a `target`, on rigs that differ from one with the `known` errors.

    An ion outside the corners (2, 3) of a `region` is lost at once.
    """

    model: TrapModel
    samples: Array
    target: Target
    known: Sequence[Deviation] = ()
    region: Array | None = None

    @cached_property
    def nominal(self) -> Transfer:
        errors = RigErrors.shared(self.model, 1, self.known)
        dynamics = Dynamics(self.model, np.zeros(1), errors, region=self.region)
        return Transfer(Motion(dynamics, self.samples, self.target.traps, tracked=2), self.target)

    @property
    def work(self) -> float:
        """The cost of following one rig, in the units of `pass_work`."""
        return pass_work(self.model, len(self.samples), self.linearised)

    @cached_property
    def searched(self) -> Ensemble:
        """The same in the model that searches use, for figures that need many passes and no phases."""
        return replace(self, model=search_model(self.model, len(self.samples)))

    @property
    def linearised(self) -> bool:
        """Whether many rigs can afford their own squeezing. A crystal's derivatives are most of the work."""
        return len(self.model.ions) == 1 or is_quick(self.model, len(self.samples))

    def play(
        self,
        deviations: Sequence[Deviation],
        factors: Array,
        *,
        added: Array | float = 0.0,
        rf_phases: Array | None = None,
        amplitudes: ComplexArray | None = None,
        tracked: int = 0,
        linearised: bool = True,
    ) -> Transfer:
        """Play the samples on many rigs.

        Each has the `deviations` times its row of `factors`, and `added` (rigs, ...) to the samples. Unless
        the motion is `linearised`, it gives the displacements alone.
        """
        rigs = len(factors)
        varies = self.target.travel is not None and any(
            deviation.kind in ("field", "curvature") for deviation in deviations
        )
        centres = self._travelling if varies else self._resting
        factors = np.hstack([np.ones((rigs, len(self.known))), factors])
        errors = RigErrors.of(self.model, [*self.known, *deviations], factors, centres)
        dynamics = Dynamics(
            self.model, np.zeros(rigs) if rf_phases is None else rf_phases, errors, linearised, self.region
        )
        samples = self.samples + added
        motion = Motion(
            dynamics, samples, self.target.traps, forgiving=True, tracked=tracked, amplitudes=amplitudes
        )
        return Transfer(motion, self.target)

    @property
    def _resting(self) -> Array:
        return np.array([[self.target.start.well_of(ion).null for ion in range(len(self.model.ions))]])

    @cached_property
    def _travelling(self) -> Array:
        return well_centres(self.nominal.motion)


def pass_work(model: TrapModel, samples: int, linearised: bool = True) -> float:
    """The cost of following one rig through the samples, in time steps of a lone ion behind a few lines."""
    sizes, ions = np.array([len(members) for members in model.clusters.members]), len(model.ions)
    derivatives = (sizes.max() * sizes * (sizes + 1)).sum() / 8 * linearised
    per_step = ions * (0.75 * (1 + model.averaged) + len(model.rig.lines) / 30) + ions**2 / 40 + derivatives
    tail = min(model.memory, 20 * samples)
    return float((samples + tail) * model.substeps * per_step)


def is_quick(model: TrapModel, samples: int) -> bool:
    """Whether so many samples are few enough to be searched in the full model, with all derivatives."""
    return pass_work(model.coarse, samples) < _QUICK


def search_model(model: TrapModel, samples: int) -> TrapModel:
    return model.coarse if is_quick(model, samples) else model.secular


def lost_ions(transfer: Transfer) -> np.ndarray:
    """For each rig, the index of an ion that is lost or ends away from its place, or −1 if there is none.

    Each well is judged on its own: its ions must end in it, and in their order.
    """
    motion, model = transfer.motion, transfer.motion.model
    shifts, speeds = (
        (motion.state[..., 0] - motion.last.orbit).reshape(len(motion.lost), 2, -1, 3).swapaxes(0, 1)
    )
    swings = np.hypot(shifts, speeds / motion.last.frequencies.max(axis=1)[:, None, None])
    astray = swings.max(axis=-1) / (_ASTRAY * model.calibration.height)
    for well in transfer.target.end.occupied:
        ions = list(well.ions)
        gaps, changes = (np.diff(points[:, ions], axis=1) for points in (motion.last.centres, shifts))
        passed = ((gaps + changes) * gaps).sum(axis=-1) <= 0
        astray[:, ions[1:]] = np.maximum(astray[:, ions[1:]], passed)
    squeezing = (np.abs(transfer.misses[..., shifts[0].size : -1]) ** 2).sum(axis=(1, 2))
    lost = motion.lost | ~(astray.max(axis=1) < 1) | ~(squeezing < _CHAOTIC)
    return np.where(motion.culprits, motion.culprits - 1, np.where(lost, astray.argmax(axis=1), -1))


def lost_rigs(transfer: Transfer) -> np.ndarray:
    return lost_ions(transfer) >= 0


def normal_draws(rigs: int, deviations: Sequence[Deviation], seed: int) -> Array:
    """Factors (rigs, deviations) in opposite pairs, with exactly unit variance.

    As far as the rigs allow, they are also exactly uncorrelated, so that a first-order mean has no scatter.
    """
    draws = np.random.default_rng(seed).standard_normal((rigs // 2, len(deviations)))
    for first in range(0, len(deviations), width := max(rigs // 2, 1)):
        left, _, right = np.linalg.svd(draws[:, first : first + width], full_matrices=False)
        draws[:, first : first + width] = left @ right * np.sqrt(len(draws))
    return np.stack([draws, -draws], axis=1).reshape(2 * len(draws), len(deviations))


def bit_errors(samples: Array, levels: Sequence[Levels], size: float, rigs: int, seed: int) -> Array:
    """What DACs with an integral nonlinearity of `size` steps, rms, add to the samples: (rigs, ...), in
    pairs.

    Each bit's weight is off, by an amount that grows as the root of that weight.
    """
    random, added = np.random.default_rng(seed), np.zeros((rigs // 2, *samples.shape))
    for channel, channel_levels in enumerate(levels):
        bits, span = (
            np.arange(int(channel_levels.highest - channel_levels.lowest).bit_length()),
            channel_levels.highest - channel_levels.lowest,
        )
        codes = np.clip(
            np.rint((samples[:, channel] - channel_levels.offset) / channel_levels.step)
            - channel_levels.lowest,
            0,
            span,
        ).astype(int)
        # The straight line through all codes belongs to the gain and the offset.
        shares = 2.0**bits / 2.0 ** len(bits)
        shapes = (codes[:, None] >> bits & 1) - 0.5 - 3 * shares * (codes[:, None] / span - 0.5)
        spread = np.sqrt(shares / (shares * (1 - 3 * shares**2) / 4).sum())
        added[..., channel] = (
            size * channel_levels.step * (spread * random.standard_normal((rigs // 2, len(bits)))) @ shapes.T
        )
    return np.stack([added, -added], axis=1).reshape(-1, *samples.shape)


def affordable_rigs(work: float, allowed: float, least: int, most: int) -> int:
    """A whole number of batches."""
    return int(np.clip(allowed / work // LANES * LANES, least, most))


def short_holds(model: TrapModel, samples: Array) -> tuple[Array, Array]:
    """The samples with their long holds cut short, and for how many of the first each one stands.

    A longer hold changes only the phase between the errors of two moves, which no lab knows by then.
    """
    index, extra = np.arange(len(samples)), max(4096 // model.substeps, 1)
    moved = np.append(True, np.diff(samples, axis=0).any(axis=1))
    resting = index - np.maximum.accumulate(index * moved)
    kept = np.flatnonzero(resting < model.memory + extra)
    weights = np.ones(len(kept))
    dropped = np.diff(kept, append=len(samples)) - 1
    for end in np.flatnonzero(dropped):
        weights[end - extra + 1 : end - extra // 2 + 1] += dropped[end] / (extra - extra // 2)
    return samples[kept], weights
