"""Shims: the voltages that add a small field at the ions in every sample of a part, and change nothing else.

The ions' path comes from playing the part in the secular model. At each moment the solver gives the least
voltages for the field at every ion, and those are sent through the inverse of the lines' filters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

from calibrations.calibration import Ion
from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.design.crystal import rising
from waveforms.model.dynamics import Dynamics
from waveforms.model.layout import Well
from waveforms.model.motion import Motion
from waveforms.model.path import Path
from waveforms.model.route import Route
from waveforms.model.scoring import Transfer
from waveforms.model.secular import LocalResponse, crystal_curvature
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.optimising.compensation import undone
from waveforms.synthesis.planning.guides import blend, smooth_step
from waveforms.synthesis.planning.sampling import with_ends
from waveforms.synthesis.planning.terms import AXIAL_CURVATURE, AXIS, FORCES, solver_of, term_rows, tolerances
from waveforms.synthesis.planning.trajectory import Trajectory

# The solver runs for about so many moments of each move, and a spline gives the samples between.
_MOMENTS = 300
# The corners of the interpolated stray field are rounded over this length, in units of the ion's height. No
# filter would pass a corner.
_ROUNDED = 0.04
# A shim is some tens of V/m, and so can afford tolerances that are this much tighter than a well's.
_TIGHTER = 10.0


@dataclass(frozen=True, eq=False)
class StrayField:
    """`fields` (n, 3), in V/m, at rising `positions` (n,) along the axis. It is linear between them."""

    positions: Array
    fields: Array

    @classmethod
    def uniform(cls, field: Array) -> StrayField:
        return cls(np.zeros(1), np.array([field], float))

    def at(self, places: Array, width: float) -> tuple[Array, Array]:
        """The field (..., 3) and its slope at `places` (...), with each corner rounded over that `width`."""
        slopes = np.diff(self.fields, axis=0) / np.diff(self.positions)[:, None]
        corners, beyond = (
            np.diff(np.pad(slopes, ((1, 1), (0, 0))), axis=0),
            (places[..., None] - self.positions) / width,
        )
        ramps = width * (beyond * ndtr(beyond) + np.exp(-(beyond**2) / 2) / math.sqrt(2 * math.pi))
        return self.fields[0] + ramps @ corners, ndtr(beyond) @ corners


@dataclass(frozen=True, eq=False)
class Shim:
    """The `volts` (samples, channels) to add. They miss the wanted field by up to `miss` (V/m) at an ion.

    `softest` is the least share that is left of the slowest mode's curvature, at any moment.
    """

    volts: Array
    miss: float
    softest: float


@dataclass(frozen=True, eq=False)
class PartShims:
    """The shims for a part's `volts` (samples, channels), whose moves begin at the times `starts` (s)."""

    model: TrapModel
    trajectory: Trajectory
    volts: Array
    starts: Sequence[float]

    @cached_property
    def transfer(self) -> Transfer:
        """The part's motion in the secular model."""
        target, dynamics = self.trajectory.target, Dynamics(self.model.secular, np.zeros(1))
        return Transfer(Motion(dynamics, self.volts, target.traps, tracked=2), target)

    def cancelling(self, stray: StrayField) -> Shim:
        route, points = self._route, self._points
        field, slope = (
            part[..., [route.axis, *route.across]]
            for part in stray.at(points[..., route.axis], _ROUNDED * self.model.calibration.height)
        )
        wanted = np.zeros((*points.shape[:2], 8))
        wanted[..., FORCES], wanted[..., AXIAL_CURVATURE : AXIS.stop] = field, slope
        return self._shim(wanted)

    def biasing(self, biases: Sequence[float]) -> Shim:
        """An axial field (V/m) for each split in turn, which peaks where its wells are softest."""
        wanted, remaining = np.zeros((*self._points.shape[:2], 8)), iter(biases)
        time, edges = self._samples * self.model.period, [-math.inf, *self.starts[1:], math.inf]
        for index, move in enumerate(self.trajectory.moves):
            within = np.flatnonzero((edges[index] <= time) & (time < edges[index + 1]))
            for split in move.splits:
                places = self._points[within][:, split.ions, self._route.axis]
                logs = np.log(places[:, split.lower :].mean(axis=1) - places[:, : split.lower].mean(axis=1))
                gone = (logs - logs[0]) / (logs[-1] - logs[0])
                soft = np.clip(gone[self._squares[within].argmin()], 0.1, 0.9)
                envelope = rising(gone, 0.8 * soft) * rising(1 - gone, 0.8 * (1 - soft))
                wanted[within[:, None], list(split.ions), 0] = -next(remaining) * envelope[:, None]
        return self._shim(wanted)

    def _shim(self, gradients: Array) -> Shim:
        """The shim that makes those terms (moments, points, 8) of the potential."""
        solver, ratios = solver_of(self.model), np.array([ion.charge_to_mass for ion in self._ions])[:, None]
        terms = self._terms
        terms = replace(
            terms, wanted=terms.made(solver.start) + (ratios * gradients).reshape(len(gradients), -1)
        )
        added = solver.unbounded(terms) - solver.start
        misses = (terms.made(solver.start + added) - terms.wanted).reshape(gradients.shape) / ratios
        count, curvature = len(self.model.ions), self._path.trap_curvature.copy()
        for index, ion in enumerate(self.model.ions):
            local = LocalResponse.at(self.model, self._points[:, index], ion)
            curvature[:, index] += (local.curvature[..., :-1] @ added[:, None, :, None])[..., 0]
        # The stray field's own curvature along the axis is there too.
        curvature[..., self._route.axis, self._route.axis] -= (ratios * gradients)[:, :count, AXIAL_CURVATURE]
        squares = np.linalg.eigvalsh(crystal_curvature(self.model, self._path.positions, curvature))[:, 0]
        confined = self._squares > 0
        spline = make_interp_spline(self._samples, added, k=min(3, len(added) - 1))
        arriving = spline(np.arange(len(self.volts)).clip(*self._samples[[0, -1]]))
        ends = added[[0, -1]]
        volts = (
            with_ends(undone(self.model, arriving), *ends) if np.ptp(self._points, axis=0).any() else arriving
        )
        return Shim(
            volts,
            float(np.abs(misses[..., FORCES]).max()),
            float((squares / self._squares)[confined].min(initial=1)),
        )

    @cached_property
    def _route(self) -> Route:
        return Route(self.model.cells, self.trajectory.moves[0].axis)

    @cached_property
    def _path(self) -> Path:
        """The ions' path, whose first and last moment are at rest."""
        motion, moves = self.transfer.motion, sum(not move.held for move in self.trajectory.moves)
        moving = int(np.count_nonzero(np.diff(self.volts, axis=0).any(axis=1)))
        path = Path.of(motion, motion.model.substeps * (moving // (_MOMENTS * max(moves, 1)) + 1))
        path.positions[[0, -1]] = motion.first.centres[0], motion.last.centres[0]
        return path

    @property
    def _samples(self) -> Array:
        """The moments, as indices of samples. A sample stands for its middle."""
        return self._path.steps / self._path.model.substeps - 0.5

    @cached_property
    def _squares(self) -> Array:
        """The square of the slowest mode's frequency (moments,)."""
        return np.linalg.eigvalsh(self._path.curvature)[:, 0].astype(float)

    @cached_property
    def _empty_wells(self) -> list[tuple[Well, Well]]:
        """The empty wells that are there at both ends."""
        first, last = (
            [well for well in layout.wells if not well.ions] for layout in self.trajectory.target.traps
        )
        return list(zip(first, last, strict=True)) if len(first) == len(last) else []

    @property
    def _ions(self) -> list[Ion]:
        return [*self.model.ions, *[self.model.ions[0]] * len(self._empty_wells)]

    @cached_property
    def _points(self) -> Array:
        """(moments, ions and then empty wells, 3). A lone well that only turns is shimmed at its centre."""
        positions, progress = self._path.positions, smooth_step((self._samples / len(self.volts)).clip(0, 1))
        if self.trajectory.is_exact and len(self.model.ions) == 1:
            positions = np.broadcast_to(self.trajectory.target.start.wells[0].point, positions.shape)
        empty = [blend([first.point, last.point], progress)[:, None] for first, last in self._empty_wells]
        return np.concatenate([positions, *empty], axis=1)

    @cached_property
    def _terms(self) -> Terms:
        like = self.trajectory.target.start.wells[0]
        loose = (
            tolerances(self.model, replace(like, frequencies=(2e6 * np.pi, 0.0), tilt=0.0, splitting=1.0))
            / _TIGHTER
        )
        rows = [
            term_rows(self.model, self._route, self._points[:, k], ion) for k, ion in enumerate(self._ions)
        ]
        return Terms.joined([Terms(part, np.zeros((1, 8)), loose) for part in rows])
