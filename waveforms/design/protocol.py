"""A finished design, confirmed by propagating its curvature."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from waveforms.arrays import Array, Pair
from waveforms.design.extremes import least
from waveforms.design.repulsive import RepulsiveSegment, repulsive_segments
from waveforms.errors import InputError, RefusedError
from waveforms.theory.axes import PrincipalAxes, principal_axes, resolve_turns
from waveforms.theory.ideal import ModeMap, Trap, mode_map, symplectic_map
from waveforms.theory.symmetric import Symmetric

_PERFECT = 1e-12


class Stage(Protocol):
    """A part of a design. Its methods take times (n,) from 0 to its duration."""

    @property
    def duration(self) -> float: ...

    @property
    def knots(self) -> Array:
        """Times between which M(t) is near a parabola."""

    @property
    def breaks(self) -> Array:
        """Times between which M(t) is analytic, with both ends."""

    def curvature(self, time: Array) -> Array:
        """M, (n, 2, 2)."""

    def scaling(self, time: Array) -> Array:
        """R, Ṙ and R̈, (3, n, 2, 2)."""


@dataclass(frozen=True)
class Design:
    """A curvature M(t), in units of w1.

    Mode 1 starts along the first axis with `start_frequencies[0]`, and should end at `angle` (radians) with
    `final_frequencies[0]`. `lambda_` is None unless λ alone picks the design out of the polynomial family.
    """

    duration: float
    start_frequencies: Pair
    final_frequencies: Pair
    angle: float
    lambda_: float | None
    stages: tuple[Stage, ...] = field(repr=False)

    def curvature(self, time: ArrayLike) -> Array:
        """M, (..., 2, 2). The first trap holds before time 0, and the last after the duration."""
        return self._from_stages("curvature", time, ())

    def scaling(self, time: ArrayLike) -> tuple[Array, Array, Array]:
        """The invariant's R, Ṙ and R̈, each (..., 2, 2)."""
        scaling, rate, acceleration = self._from_stages("scaling", time, (3,))
        return scaling, rate, acceleration

    def principal_axes(self, time: ArrayLike) -> PrincipalAxes:
        """The angle and the eigenvalues, followed continuously from the start however few the times are."""
        time = np.clip(np.asarray(time, dtype=float), 0, self.duration)
        grid = np.union1d(self._turning_knots, time)
        index = np.searchsorted(grid, time)
        return PrincipalAxes(*(column[index] for column in principal_axes(self.curvature(grid))))

    @cached_property
    def modes(self) -> ModeMap:
        """What the design does to the two modes, found from M(t) alone."""
        try:
            symplectic = symplectic_map(self.curvature, self.duration, breaks=self.breaks, tolerance=1e-9)
        except RefusedError:
            raise _too_violent(f"its curvature reaches {self.curvature_range[1]:.1e}") from None
        return mode_map(symplectic, Trap(self.start_frequencies), Trap(self.final_frequencies, self.angle))

    @property
    def b(self) -> float:
        """The chance that a quantum ends in the wrong mode."""
        return self.modes.swap_error

    @cached_property
    def curvature_range(self) -> Pair:
        """The least and the greatest eigenvalue at any time."""

        def outermost(time: Array, sign: int) -> Array:
            mean, shape = Symmetric.of(self.curvature(time))
            return sign * mean - np.abs(shape)

        lowest, highest = (sign * least(partial(outermost, sign=sign), self.knots) for sign in (1, -1))
        return lowest, highest

    @cached_property
    def repulsive_segments(self) -> tuple[RepulsiveSegment, ...]:
        return repulsive_segments(self.curvature, self.knots)

    @property
    def knots(self) -> Array:
        """Times between which M(t) is near a parabola."""
        return self._joined([stage.knots for stage in self.stages])

    @property
    def breaks(self) -> Array:
        """The times, with both ends, at which a derivative of M(t) may jump."""
        return self._joined([stage.breaks for stage in self.stages])

    @property
    def _starts(self) -> Array:
        return np.cumsum([0.0, *(stage.duration for stage in self.stages[:-1])])

    @cached_property
    def _turning_knots(self) -> Array:
        return resolve_turns(self.curvature, self.knots)

    def _joined(self, times: list[Array]) -> Array:
        shifted = [start + step_times[:-1] for start, step_times in zip(self._starts, times, strict=True)]
        return np.concatenate([*shifted, [self.duration]])

    def _from_stages(self, quantity: str, time: ArrayLike, leading: tuple[int, ...]) -> Array:
        time = np.asarray(time, dtype=float)
        if np.isnan(time).any():
            raise InputError("A time is NaN. Give times from 0 to the duration.")
        flat, starts = time.ravel(), self._starts
        owner = np.searchsorted(starts[1:], flat)
        values = np.empty((*leading, len(flat), 2, 2))
        for index, (start, stage) in enumerate(zip(starts, self.stages, strict=True)):
            within = owner == index if len(starts) > 1 else slice(None)
            values[..., within, :, :] = getattr(stage, quantity)(
                np.clip(flat[within] - start, 0, stage.duration)
            )
        return values.reshape(*leading, *time.shape, 2, 2)


def confirmed(design: Design) -> Design:
    """The design, once its M(t) alone has been seen to make a perfect transfer."""
    error = design.b + design.modes.squeezing_quanta
    if not error < _PERFECT:
        raise _too_violent(f"its M(t) leaves an error of {error:.1e}")
    return design


def _too_violent(symptom: str) -> RefusedError:
    return RefusedError(
        f"The design is too violent to confirm: {symptom}. "
        "Lengthen the duration, take a smaller |λ|, or bring the frequencies closer together.",
        "unconfirmed",
    )
