"""What a move does to one well: the terms that it needs along the way, and what becomes of its modes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.design.crystal import DETUNING_TIME, plateau, smooth_ramp
from waveforms.errors import RefusedError
from waveforms.model.layout import Well
from waveforms.model.made_wells import Profile
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.schedule import Schedule
from waveforms.synthesis.planning.statics import Rest
from waveforms.synthesis.planning.terms import (
    AXIAL_CURVATURE,
    AXIAL_FORCE,
    DEPTH_TOLERANCE,
    barrier_rows,
    cannot_hold,
    term_rows,
    tilt_of,
    tilting,
    tolerances,
)

smooth_step = smooth_ramp(0)

ModeGroup = tuple[list[int], list[int]]
"""First modes, and the last modes among which their quanta must stay."""

# A well counts as lost on the way if it is `_WRONG_PLACE` (m) from its place, or has lost the share
# `_TOO_SOFT` of its curvature.
_WRONG_PLACE, _TOO_SOFT = 50e-9, 0.7


@dataclass(frozen=True)
class Style:
    """The choices that a request leaves open. The compiler tries several.

    `smoothness` is added to the step's, and the speed is steady for the share `cruise` of the time. On the
    way, the frequencies of a well that travels or turns are `detuning` times what its ends ask, and that
    across a turning crystal `spreading` times more. A split takes the share `effort` of the voltage that is
    left to stay stiff, and slows its clock as the lowest frequency to the power −`caution`. A `schedule`
    replaces its clock and its detuning. Its wells' axes may lean `leaning` times as far as a single well's,
    which saves voltage but softens them.
    """

    smoothness: int = 0
    cruise: float = 0.0
    detuning: float = 1.0
    effort: float = 0.6
    caution: float = 1.0
    spreading: float = 1.0
    leaning: float = 5.0
    schedule: Schedule | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """What all wells of a move share. `rests` are its first and its last layout."""

    model: TrapModel
    route: Route
    rests: tuple[Rest, Rest]
    duration: float
    style: Style
    smoothness: int

    def ramp(self, share: Array) -> Array:
        """The share of the way that is gone at each `share` of the time. It starts and ends at rest."""
        shape, edge = smooth_ramp(self.smoothness + self.style.smoothness), (1 - self.style.cruise) / 2
        if not self.style.cruise:
            return shape(share)
        # The speed follows the shape up and down.
        near = np.minimum(share, 1 - share)
        gone = (edge * shape.integ()(np.minimum(near / edge, 1)) + np.maximum(near - edge, 0)) / (1 - edge)
        return np.where(share < 0.5, gone, 1 - gone)

    def acceleration(self, places: Array) -> Array:
        """The acceleration of `places` at evenly spaced times, which are at rest at both ends."""
        inner = np.diff(places, 2, axis=0) * ((len(places) - 1) / self.duration) ** 2
        return np.concatenate([0 * places[:1], inner, 0 * places[:1]])

    def points(self, places: Array) -> Array:
        """The points (..., 3) of the RF null at those `places`.

        Raises `RefusedError` where the calibration has none.
        """
        points, calibration = self.route.points(places), self.model.calibration
        if not (gaps := np.isnan(points[..., 0])).any():
            return points
        if calibration.potentials:
            raise RefusedError(
                f"the calibration has no RF null at {places[gaps][0] * 1e6:.4g} µm, which an ion must pass. "
                "Move it less far.",
                "beyond_calibration",
            )
        # An ion of a crystal may be a little further out than its well.
        points[gaps] = calibration.origin + np.outer(places[gaps], np.eye(3)[self.route.axis])
        return points

    def end_values(self, rows: Array) -> Array:
        """What the two rests make (2, terms) of the first and the last of `rows` (n, terms, channels + 1)."""
        return np.array([rows[end] @ np.append(self.rests[end].volts, 1) for end in (0, -1)])


@dataclass(frozen=True, eq=False)
class Aim:
    """The `terms` of one guide at each moment, and the `positions` (n, its ions, 3) at which those rest.

    A `stiffness` is a term that is met only as far as the share `effort` (n,) of the voltage left allows.
    """

    terms: Terms
    positions: Array
    stiffness: Terms | None = None
    effort: Array | float = 0.0


Survey = Callable[[], Aim]
"""A guide's aim, once solved with all other wells, at even steps of its progress and infinitely slowly."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Guide(ABC):
    """Leads from the wells `start` to the wells `end`, which hold the same ions."""

    start: tuple[Well, ...]
    end: tuple[Well, ...]

    in_junction: ClassVar[bool] = False

    @property
    def ions(self) -> list[int]:
        return [ion for well in self.start for ion in well.ions]

    @property
    def is_free(self) -> bool:
        """Whether only its ends were asked for, so that the way may be reshaped."""
        return True

    @abstractmethod
    def mode_groups(self, axis: int) -> list[ModeGroup] | None:
        """The groups of modes that keep their quanta, or None if it promises nothing."""

    @abstractmethod
    def aim(self, setting: Setting, share: Array, survey: Survey | None) -> Aim:
        """The terms at even shares (n,) of the duration, from 0 to 1.

        With no `survey`, they are for that survey.
        """

    def relaxed(self, setting: Setting, aim: Aim, volts: Array) -> tuple[Aim, float]:
        """The aim with its ions nearer to their rest at `volts` (n, channels), and how far (m) they moved."""
        return aim, 0.0

    def require_made(self, setting: Setting, aim: Aim, volts: Array) -> None:
        """Raises unless the voltages hold the well on its way."""
        well = self.start[0]
        misses = (aim.terms.made(volts) - aim.terms.wanted) / max(well.frequencies) ** 2
        wrong = np.maximum(
            np.abs(misses[:, AXIAL_FORCE]) / _WRONG_PLACE, -misses[:, AXIAL_CURVATURE] / _TOO_SOFT
        )
        if wrong.max() > 1:
            moment = int(wrong.argmax())
            places = (
                aim.positions[moment, :, setting.route.axis]
                if well.ions
                else np.array([well.null[setting.route.axis]])
            )
            raise cannot_hold(setting.model, places.mean(keepdims=True), volts[moment])

    def retimed(self, duration: float, style: Style) -> Guide:
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class Carry(Guide):
    """One well goes straight to its new place, frequency and tilt, or stays as it is."""

    @property
    def travels(self) -> bool:
        return self.start[0].null != self.end[0].null

    def mode_groups(self, axis: int) -> list[ModeGroup]:
        first, last = (wells[0].axial_indices(axis) for wells in (self.start, self.end))
        return [([one], [two]) for one, two in zip(first, last, strict=True)]

    def aim(self, setting: Setting, share: Array, survey: Survey | None) -> Aim:
        model, route, (first,), (last,) = setting.model, setting.route, self.start, self.end
        progress, ion = setting.ramp(share) if survey else share, first.species or model.ions[0]
        places = blend([first.point[route.axis], last.point[route.axis]], progress)
        centres = setting.points(places) if self.travels else first.point[None]
        rows = term_rows(model, route.of(first), centres, ion)
        ends = setting.end_values(rows)
        # The radial modes turn the shorter way, and keep their splitting as they do.
        tilts = np.unwrap(tilt_of(ends), period=np.pi)
        wanted = blend((tilting(tilts) @ ends[..., None])[..., 0], progress)
        rows = tilting(blend(tilts, progress)) @ rows
        if self.travels and first.ions and survey:
            ions = [model.ions[index] for index in first.ions]
            heaviness = ion.charge_to_mass * sum(one.mass for one in ions) / sum(one.charge for one in ions)
            wanted[:, AXIAL_FORCE] -= heaviness * setting.acceleration(places)
            wanted[:, AXIAL_CURVATURE] *= setting.style.detuning ** (2 * plateau(share, DETUNING_TIME))
        parts = [Terms(rows, wanted, tolerances(model, first, last))]
        if first.depth and last.depth:
            parts.append(self._barriers(setting, places, progress))
        offsets = [
            rest.positions[list(first.ions)] - well.point
            for rest, well in zip(setting.rests, (first, last), strict=True)
        ]
        return Aim(Terms.joined(parts), centres[:, None] + blend(offsets, progress))

    def _barriers(self, setting: Setting, places: Array, progress: Array) -> Terms:
        """The terms for the depth: on each side, the energy at the distance of the end wells' barriers."""
        model, wells, height = setting.model, (self.start[0], self.end[0]), setting.model.calibration.height
        profile = Profile.about(setting.route, wells[0].null, 16 + math.ceil(np.ptp(places) / height))
        ion, distances = wells[0].species or model.ions[0], []
        for well, rest, place in zip(wells, setting.rests, places[[0, -1]], strict=True):
            sides = profile.barriers(ion, model.rig.line_inputs(rest.volts), place)
            deep = 1.03 * (well.depth or 0)
            distances.append([np.interp(deep, rise, positions) - place for positions, rise in sides])
        tops = np.clip(places[:, None] + blend(distances, progress), *profile.positions[[0, -1]])
        rows = barrier_rows(model, profile, ion, places[:, None], tops)
        return Terms(rows, blend(setting.end_values(rows), progress), np.full(2, DEPTH_TOLERANCE * deep))


def blend(ends: Array | list, progress: Array) -> Array:
    """Interpolate from `ends`[0] at a `progress` (n,) of 0 to `ends`[1] at 1."""
    return np.array(ends[0]) + np.multiply.outer(progress, np.subtract(ends[1], ends[0]))
