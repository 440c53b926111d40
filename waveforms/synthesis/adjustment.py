"""Small changes to a finished part: a kick at its end, or other DAC levels.

A change is measured from what the part does already, so it keeps whatever a robust refinement, a correction
or a tuning has put there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibrations.errors import LimitError
from hardware.playlist import Codes
from waveforms.arrays import Array, ComplexArray
from waveforms.model.deviations import Deviation
from waveforms.model.path import well_centres
from waveforms.model.scoring import Transfer, as_real
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.optimising.metric import Effects
from waveforms.synthesis.optimising.refinement import Iterate, Objective, descend
from waveforms.synthesis.planning.sampling import SampledMove, with_ends
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.rounding.codes import (
    DacLevels,
    Linearised,
    cancel_rounding,
)
from waveforms.synthesis.rounding.shaping import Shaper

_CODES_KEPT_CLEAR = 4
# The steps are damped, since cancelling the small part that varies with the RF's phase would take large
# voltages.
_DAMPING = 0.1


@dataclass(frozen=True, eq=False)
class _LateObjective(Objective):
    """An objective in which only the `last` samples may change, or by default those of any refinement."""

    last: int = 0

    def window(self, samples: Array) -> slice:
        whole = super().window(samples)
        return slice(max(whole.start, whole.stop - (self.last or len(samples))), whole.stop)


@dataclass(frozen=True, eq=False)
class Adjusted(Iterate):
    """A changed part, whose residuals are counted from the `aim`.

    Any `slopes` stand for its own derivatives.
    """

    aim: Array = field(default_factory=lambda: np.zeros(1))
    slopes: Array | None = None

    @cached_property
    def residuals(self) -> Array:
        return Iterate(self.objective, self.samples, self.transfer).residuals - self.aim

    @cached_property
    def jacobian(self) -> Array:
        if self.slopes is not None:
            return self.slopes
        return Iterate(self.objective, self.samples, self.transfer).jacobian

    def moved_to(self, samples: Array) -> Adjusted:
        return replace(self, samples=samples, transfer=self.transfer.moved_to(samples))

    def kicked(self, kick: ComplexArray) -> Adjusted:
        """Aiming at displacements that are greater by `kick` (modes,)."""
        phases = len(self.transfer.misses)
        padded = np.pad(as_real(kick.astype(complex)), (len(self.aim) // phases - 2 * len(kick), 0))
        return replace(self, aim=self.aim + np.tile(padded, phases) / math.sqrt(phases))


@dataclass(frozen=True, eq=False)
class FinishedPart:
    """The `volts` (samples, channels) that one trigger plays, to be put on the levels of `dac`.

    Only the `last` samples of its move may change, or with 0 as many as in a refinement. The move is taken
    to go on for `extra` samples into the rest that follows it, which the volts must have.
    """

    model: TrapModel
    trajectory: Trajectory
    volts: Array
    dac: DacLevels
    confining: bool
    last: int = 0
    extra: int = 0
    shift_scale: float = Objective.shift_scale

    @cached_property
    def move(self) -> Array:
        """The volts without the rest at their end."""
        changes = np.flatnonzero(np.diff(self.volts, axis=0).any(axis=1))
        return self.volts[: changes[-1] + 2 + self.extra if len(changes) else None]

    @cached_property
    def limits(self) -> Limits:
        """The limits, in codes."""
        return self.dac.code_limits(Limits.of(self.model.wiring, self.model.period))

    @cached_property
    def objective(self) -> Objective:
        target = self.trajectory.target
        motion = Transfer.of(self.model.coarse, self.move, target).motion
        frequencies = np.concatenate([motion.first.frequencies[0], motion.last.frequencies[0]])
        positions = np.array([[target.end.wells[0].null]]) if target.travel is None else well_centres(motion)
        move = SampledMove(self.trajectory, 0, 0, 0, self.move, positions)
        return _LateObjective(
            self.model,
            target,
            self.dac.volt_limits(self.limits).narrowed(_CODES_KEPT_CLEAR * self.dac.steps),
            Effects.of(self.model, move, frequencies.min()),
            frequencies,
            self.confining,
            shift_scale=self.shift_scale,
            last=self.last,
        )

    @cached_property
    def nominal(self) -> Adjusted:
        """The move as it is, on the rig as described."""
        return self.on_rig((), self.move)

    def on_rig(self, deviations: Sequence[Deviation], samples: Array) -> Adjusted:
        """The `samples` of a move, aiming at what they do on a rig with the `deviations`."""
        on_rig = replace(self.objective, deviations=deviations).at(samples)
        return Adjusted(on_rig.objective, on_rig.samples, on_rig.transfer, on_rig.residuals)

    def with_room(self, samples: Array) -> Array:
        """A start for a refinement, whose free samples keep clear of the limits."""
        first = self.objective.window(samples).start - 1
        inside = self.objective.limits.narrowed(self.dac.steps).pressed(samples[first:])
        return np.concatenate([samples[:first], inside])

    @cached_property
    def roomy(self) -> Adjusted:
        """The part with derivatives that serve for every small change."""
        start = self.nominal.moved_to(self.with_room(self.move))
        return replace(start, slopes=start.jacobian)

    def rounded(self, samples: Array, at: Callable[[Array], Linearised], goal: float) -> Codes:
        """The codes of the whole part, for a move whose errors `at` gives. Only its free samples change."""
        first, exact = self.objective.window(samples).start - 1, self.dac.exact_codes(samples)
        if not self.limits.holds(np.concatenate([np.rint(exact[:first]), exact[first:].round(6)])):
            raise LimitError("the change would take a channel beyond its voltage or slew limit.")
        codes = np.concatenate([np.rint(exact[:first]), self.shaped(exact[first:])])
        codes, _ = cancel_rounding(codes, self.dac, self.limits, at, goal)
        return np.pad(codes, ((0, len(self.volts) - len(codes)), (0, 0)), "edge").astype(np.int32)

    def relevelled(self, ends: Array, goal: float) -> Codes:
        """Codes for the levels of `dac` that do what the volts do, between the codes `ends` (2, channels)."""
        limits = self.objective.limits.narrowed(self.dac.steps)
        samples = limits.pressed(with_ends(self.move, *self.dac.volts(ends)))
        state = self.objective.at(samples)
        state = refined(Adjusted(state.objective, samples, state.transfer, self.nominal.aim), goal)
        if head := state.window.start - 1:
            # Rounding errors accumulated before the window exceed what a few codes can cancel, so the window
            # is refined again.
            rounded = self.dac.volts(self.shaped(self.dac.exact_codes(state.samples))[: head + 1])
            state = refined(state.moved_to(np.concatenate([rounded, state.samples[head + 1 :]])), goal)
        return self.rounded(state.samples, state.moved_to, max(goal, 2 * state.error))

    def shaped(self, exact: Array) -> Array:
        """Whole codes for the last samples of the move, whose rounding errors leave the ions quiet."""
        first = len(self.move) - len(exact)
        if first not in self._shapers:
            self._shapers[first] = Shaper.of(self.nominal.transfer, self.dac, first)
        return self._shapers[first].codes(exact, self.limits)

    @cached_property
    def _shapers(self) -> dict[int, Shaper]:
        return {}


def refined(state: Adjusted, goal: float) -> Adjusted:
    found = descend(state, goal, damping=_DAMPING)
    assert isinstance(found, Adjusted)
    return found
