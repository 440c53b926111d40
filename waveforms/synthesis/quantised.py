"""Moves that have their codes, and how a refined move gets them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hardware.playlist import Playlist
from waveforms.arrays import Array
from waveforms.model.deviations import Deviation
from waveforms.model.path import Path
from waveforms.model.target import Target
from waveforms.synthesis.optimising.refinement import Iterate, Objective, descend, within_mixing_limit
from waveforms.synthesis.optimising.robust import Search
from waveforms.synthesis.optimising.starts import Choices
from waveforms.synthesis.planning.sampling import Move
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.rounding.closing import Closing
from waveforms.synthesis.rounding.codes import cancel_rounding
from waveforms.synthesis.rounding.quantiser import Quantiser
from waveforms.synthesis.rounding.shaping import Shaper

GOAL = 1e-9
"""The error at which the refinement stops.

Rounding aims less low for a crystal, which has far more residuals.
"""

# The steps are damped, since the last traces of the rounding errors before the window would take large
# voltages to cancel.
_HEAD_DAMPING = 30.0
# Changes of codes that cancel on the rig as described do not cancel on others. So a robust waveform has a
# looser goal, and a higher price on each change.
_ROBUST_GOAL, _ROBUST_PRICE = 5e-8, 1e-6
# Up to this many quanta, the rounding itself can cancel a displacement, to first order.
_LINEAR = 1.0
# The share of the error limit that squeezing and exchange may take before the rounding.
_MIXING_SHARE = 0.85


@dataclass(frozen=True, eq=False)
class Outcome:
    """One attempt at a move: its `way` and `allowance` (s), why it was made, its `error`, and if it was
    `kept`.

    A smooth start has its `choices` and its typical `quanta`, and a move that was made robust has its
    `search`.
    """

    way: str
    allowance: float
    reason: str
    error: float
    kept: bool
    choices: Choices | None
    quanta: float | None
    search: Search | None


@dataclass(frozen=True, eq=False)
class QuantisedMove:
    """`codes` (samples, channels), whose design starts at sample `lead`.

    A move that was refined has its errors, and keeps its `objective` and its `unrounded` samples. `swing`
    is how far (m) the ions' centre strays in a move that is not meant to shift it. `late_line` is the
    index of a line that does not arrive in time, and `pressed` says that limits cut into the compensation.
    A `reshaped` move departs from its design on purpose. `phase_error` is the part of the error that
    varies with the RF's phase.
    """

    codes: Array
    lead: int
    unrounded_error: float = math.inf
    error: float = math.inf
    objective: Objective | None = None
    unrounded: Array = field(default_factory=lambda: np.empty(0))
    swing: float = 0.0
    late_line: int | None = None
    pressed: bool = False
    reshaped: bool = False
    attempts: tuple[Outcome, ...] = ()
    phase_error: float = 0.0

    @classmethod
    def nearest(cls, quantiser: Quantiser, index: int, volts: Array, lead: int) -> QuantisedMove:
        """The nearest of the codes that the limits allow."""
        if quantiser.moves[index].is_hold:
            return cls(
                np.tile(quantiser.ends[index][0], (len(quantiser.moves[index].wanted) - 2, 1)), 0, 0.0, 0.0
            )
        codes = np.clip(
            np.rint(quantiser.dac.exact_codes(volts)), quantiser.limits.low, quantiser.limits.high
        )
        codes[[0, -1]] = quantiser.ends[index]
        return cls(codes, lead)

    @classmethod
    def rounded(
        cls, quantiser: Quantiser, index: int, refined: Iterate, lead: int, robust: bool = False
    ) -> QuantisedMove:
        """Codes whose rounding errors cancel. A refinement that has failed is not worth that."""
        if refined.error > 1:
            return cls(
                cls.nearest(quantiser, index, refined.samples, lead).codes, lead, refined.error, refined.error
            )
        model, dac, iterate, motion = quantiser.model, quantiser.dac, refined, refined.transfer.motion
        path = Path.of(
            motion,
            model.substeps * (len(refined.samples) // 64 + 1),
            0,
            len(refined.samples) * model.substeps,
        )
        target, goal = refined.objective.target, GOAL * len(model.ions) ** 4
        stays = target.travel is None and target.start.wells[0].centre == target.end.wells[0].centre
        swing = stays * float(np.linalg.norm((path.positions - path.positions[0]).mean(axis=1), axis=1).max())
        codes = Shaper.of(refined.transfer, dac).codes(dac.exact_codes(refined.samples), quantiser.limits)
        if fixed := iterate.window.start - 1:
            # Rounding errors gathered before the window exceed what a few codes can cancel, so the window is
            # refined again to cancel them.
            samples = np.concatenate([dac.volts(codes[: fixed + 1]), iterate.samples[fixed + 1 :]])
            iterate = descend(iterate.moved_to(samples), goal, damping=_HEAD_DAMPING)
            codes[fixed:] = Shaper.of(iterate.transfer, dac, fixed).codes(
                dac.exact_codes(iterate.samples[fixed:]), quantiser.limits
            )
        goal = max(3 * goal, 2 * iterate.error)
        goal = max(goal, _ROBUST_GOAL) if robust else goal
        step_price = max(_ROBUST_PRICE / goal, 1) if robust else 1
        codes, error = cancel_rounding(codes, dac, quantiser.limits, iterate.moved_to, goal, step_price)
        # The lattice search knows only the errors that the objective steers.
        error += iterate.total_error - iterate.error
        return cls(codes, lead, iterate.total_error, error, refined.objective, refined.samples, swing)

    @classmethod
    def closed(
        cls, quantiser: Quantiser, index: int, objective: Objective, samples: Array, lead: int, limit: float
    ) -> QuantisedMove:
        """Codes within the error `limit`, for a long move that is quiet already and should stay as it is."""
        iterate = replace(objective, rough=True, whole=True, mixing=False).at(samples)
        if iterate.error > _LINEAR or iterate.shortfall:
            # A split is far from linear in its soft middle, so its end is changed if that is enough.
            ending = replace(iterate.objective, whole=False, closing=True)
            if objective.target.regroups and not iterate.shortfall:
                samples = descend(Iterate(ending, samples, iterate.transfer), _LINEAR / 10).samples
                iterate = iterate.moved_to(samples)
            iterate = descend(iterate, _LINEAR / 10)
        mixing = (iterate := within_mixing_limit(iterate, _MIXING_SHARE * limit)).mixing_error
        if mixing > limit or iterate.total_error > 10 * _LINEAR:
            nearest = cls.nearest(quantiser, index, iterate.samples, lead)
            return replace(nearest, unrounded_error=iterate.total_error, error=iterate.total_error)
        codes, error, varying = Closing(quantiser, objective, iterate, limit).codes()
        return cls(codes, lead, mixing, error, objective, iterate.samples, phase_error=varying)


@dataclass(frozen=True, eq=False)
class QuantisedProgram:
    """All moves of a program.

    After a correction, the moves are made for a rig with the `inferred` deviations, and aim
    at the `displacements`, by part, that cancel what those leave unexplained. With none inferred, pushes
    make those.
    """

    quantiser: Quantiser
    moves: tuple[QuantisedMove, ...]
    inferred: tuple[Deviation, ...] = ()
    displacements: dict[int, tuple[complex, ...]] = field(default_factory=dict)

    @cached_property
    def playlist(self) -> Playlist:
        return self.quantiser.playlist([move.codes for move in self.moves])

    @cached_property
    def parts(self) -> tuple[Array, ...]:
        """The voltages (samples, channels) of each part."""
        return tuple(map(self.playlist.volts, range(len(self.playlist.parts))))

    def targets(self, parts: Sequence[Trajectory]) -> list[Target]:
        aims = self.displacements if self.inferred else {}
        return [replace(part.target, displacements=aims.get(k, ())) for k, part in enumerate(parts)]

    def unpushed(self, parts: Sequence[Array]) -> list[Array]:
        """The voltages of the `parts`, less the pushes of a correction, which the rig's errors cancel."""
        pushes: list[list[Array]] = [[] for _ in parts]
        if not self.displacements or self.inferred:
            return list(parts)
        for coded, move in zip(self.moves, self.quantiser.moves, strict=True):
            push = np.broadcast_to(coded.objective.push if coded.objective else 0.0, coded.codes.shape)
            pushes[move.part].append(np.pad(push, ((move.rest_before, move.rest_after), (0, 0))))
        return [volts - np.concatenate(added) for volts, added in zip(parts, pushes, strict=True)]

    @property
    def move_samples(self) -> list[tuple[Array, Target]]:
        """Each move's voltages (samples, channels), with its own target."""
        pairs = zip(self.moves, self.quantiser.moves, strict=True)
        return [(self.quantiser.dac.volts(coded.codes), move.trajectory.target) for coded, move in pairs]

    @property
    def error(self) -> float:
        return max(move.error for move in self.moves)

    @property
    def late_line(self) -> int | None:
        return next((move.late_line for move in self.moves if move.late_line is not None), None)

    @property
    def pressed(self) -> bool:
        return any(move.pressed for move in self.moves)

    @property
    def unrounded_error(self) -> float:
        return max(move.unrounded_error for move in self.moves)

    @property
    def settling(self) -> float:
        """The most time, in s, that is added to a move."""
        period, pairs = self.quantiser.model.period, zip(self.quantiser.moves, self.moves, strict=True)
        return max(0.0, *(len(coded.codes) * period - move.trajectory.duration for move, coded in pairs))

    @property
    def step_starts(self) -> dict[Move, float]:
        """When each segment within a move starts at the electrodes, in s."""
        model, sample = self.quantiser.model, 0
        starts: dict[Move, float] = {}
        for move, coded in zip(self.quantiser.moves, self.moves, strict=True):
            began = (sample + move.rest_before + coded.lead) * model.period + min(model.delays)
            starts |= {
                p: began + t
                for p, t in zip(move.trajectory.moves, move.trajectory.starts.tolist(), strict=False)
            }
            sample += move.rest_before + len(coded.codes) + move.rest_after
        return starts
