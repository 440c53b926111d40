"""A well that stays where it is, and whose curvature in its plane follows a given M(t), in SI units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.design import Design, principal_axes
from waveforms.design.crystal import CrystalTurn, rising
from waveforms.errors import RefusedError
from waveforms.experiment import Table
from waveforms.model.layout import Well, chain_coupling
from waveforms.synthesis.planning.guides import (
    Aim,
    Guide,
    ModeGroup,
    Setting,
    Style,
    Survey,
    blend,
    smooth_step,
)
from waveforms.synthesis.planning.terms import (
    CURVATURES,
    FORCES,
    curvature_terms,
    in_space,
    secular_trace,
    solver_of,
    term_rows,
    tolerances,
)
from waveforms.theory.axes import resolve_turns
from waveforms.theory.ideal import mode_map, symplectic_map

# The share of a reversal in which the radial frequency comes down, and again in which it goes back.
_PREPARING = 0.2
TURNING_RATIOS = (2.6, 2.25, 1.85, 1.57, 1.3)
"""Of radial to axial frequency. Each keeps the modes of two ions apart."""

# A reversal takes the first ratio that uses no more than this share of the range.
_EASY_USE = 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class Turn(Guide):
    """The `profile` gives M (n, 2, 2) at times (n,) up to the last of the `breaks`.

    It is near a parabola between `knots`, and smooth between `breaks`. A user's table has no `kept` modes.
    """

    profile: Callable[[Array], Array]
    knots: Array
    breaks: Array
    kept: list[ModeGroup] | None
    design: Design | CrystalTurn | None = None

    @property
    def duration(self) -> float:
        return float(self.breaks[-1])

    @property
    def is_free(self) -> bool:
        """One ion's M(t) is itself what was asked for."""
        return len(self.ions) > 1

    @property
    def turned(self) -> float:
        """By how much the well's axes really turn, in radians."""
        (start,), (end,) = self.start, self.end
        if isinstance(self.design, CrystalTurn) or start.degenerate or end.degenerate:
            return end.angle - start.angle
        angle = principal_axes(self.profile(resolve_turns(self.profile, self.knots))).angle
        return float(angle[-1] - angle[0])

    def mode_groups(self, axis: int) -> list[ModeGroup] | None:
        return self.kept

    def push(self, time: Array) -> Array:
        """The push (n, 3), in m/s², that takes the ion from rest at the first centre to rest at the last."""
        (start,), (end,), share = self.start, self.end, time[:, None] / self.duration
        shift = np.subtract(end.centre, start.centre)
        centre = start.centre + shift * smooth_step(share)
        acceleration = shift * smooth_step.deriv(2)(share) / self.duration**2
        push = np.zeros((len(time), 3))
        if centre.any():
            push[:, list(start.plane)] = -np.einsum("nij,nj->ni", self.profile(time), centre) - acceleration
        return push

    def aim(self, setting: Setting, share: Array, survey: Survey | None) -> Aim:
        time = share * self.duration
        ramp = smooth_step(share)
        return _aim(self, setting, share, self.profile(time), self.push(time), np.array([1 - ramp, ramp]))

    def retimed(self, duration: float, style: Style) -> Turn:
        if not isinstance(turn := self.design, CrystalTurn):
            return held_turn(self.start[0], duration) if self.is_free else self
        turn = replace(
            turn,
            duration=duration,
            smoothness=turn.smoothness + style.smoothness,
            detuning=1.0 if turn.fixed_trace else style.detuning,
            spreading=1.0 if turn.fixed_trace else style.spreading,
        )
        return crystal_turn(self.start[0], self.end[0], turn)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reversal(Guide):
    """A crystal's radial frequency comes down, it turns by half a turn, and the frequency goes back."""

    def mode_groups(self, axis: int) -> list[ModeGroup]:
        first, last = (wells[0].axial_indices(axis) for wells in (self.start, self.end))
        return [([one], [two]) for one, two in zip(first, last, strict=True)]

    def aim(self, setting: Setting, share: Array, survey: Survey | None) -> Aim:
        if all(self.start[0].frequencies + self.end[0].frequencies):
            return self._turning(setting, share, max(self.start[0].frequencies), 0.0)
        model, well, uses = setting.model, self.start[0], {}
        ratios = [
            model.ions[ion].charge_to_mass / (well.species or model.ions[0]).charge_to_mass
            for ion in well.ions
        ]
        axial, solver = well.frequencies[well.weak], solver_of(model)
        buckling = np.linalg.eigvalsh(chain_coupling(len(well.ions)))[-1] / 2
        for ratio in TURNING_RATIOS:
            # The RF holds a heavier ion less stiffly, which the static curvature must make up for.
            heavier = secular_trace(model, well) / 2 * (1 - min(*ratios, 1))
            radial = math.sqrt(axial**2 * (ratio**2 - 1 + buckling) + heavier)
            volts = solver.unbounded(self._turning(setting, np.linspace(0, 1, 21), radial, _PREPARING).terms)
            uses[radial] = max(np.abs(solver.shares(volts)).max(), _EASY_USE)
        # The third mode must stay above the one that turns.
        below = [radial for radial in uses if 2.2 * radial**2 + axial**2 < secular_trace(model, well)]
        return self._turning(setting, share, min(below or [min(uses)], key=uses.__getitem__), _PREPARING)

    def _turning(self, setting: Setting, share: Array, radial: float, preparing: float) -> Aim:
        first, last = ((well.frequencies[well.weak], radial) for well in (*self.start, *self.end))
        time, smoothness = (
            setting.duration * (1 - 2 * preparing),
            setting.smoothness + setting.style.smoothness,
        )
        factors = setting.style.detuning, setting.style.spreading
        turn = crystal_turn(
            self.start[0], self.end[0], CrystalTurn(first, last, math.pi, time, smoothness, False, *factors)
        )
        curvature = turn.profile(setting.duration * (share - preparing))
        ends = 1 - np.array([rising(share, 1.2 * preparing or 1), rising(1 - share, 1.2 * preparing or 1)])
        return _aim(self, setting, share, curvature, np.zeros((len(share), 3)), ends)


def _aim(guide: Guide, setting: Setting, share: Array, curvature: Array, push: Array, ends: Array) -> Aim:
    """The terms for the `curvature` (n, 2, 2) and `push` (n, 3).

    What the two rests make beyond those is added in the shares `ends` (2, n).
    """
    model, route, (well,) = setting.model, setting.route, guide.start
    rows, wanted = term_rows(model, route, np.array([well.null]), well.species), np.empty((len(share), 8))
    wanted[:, FORCES] = push[:, [route.axis, *route.across]]
    wanted[:, CURVATURES] = curvature_terms(route, in_space(well, curvature, secular_trace(model, well)))
    beyond = setting.end_values(rows) - wanted[[0, -1]]
    wanted[:, FORCES] += blend(beyond[:, FORCES], smooth_step(share))
    wanted[:, CURVATURES] += ends.T @ beyond[:, CURVATURES]
    # A crystal lies along the weaker axis, which is followed from its first direction.
    angles = principal_axes(curvature).angle
    turned = angles - angles[0] + well.angle + well.weak * math.pi / 2
    along = np.column_stack([np.cos(turned), np.sin(turned)]) @ np.eye(3)[list(well.plane)]
    positions = well.point + well.offsets(model.ions)[:, None] * along[:, None]
    return Aim(Terms(rows, wanted, tolerances(model, well, turning=True)), positions)


def unmixed(well: Well) -> list[ModeGroup]:
    """Every mode keeps its quanta. A lone ion's third mode takes no part."""
    modes = [3 * slot + axis for slot in well.slots for axis in range(3 if len(well.ions) > 1 else 2)]
    return [([mode], [mode]) for mode in modes]


def designed_turn(start: Well, design: Design) -> Turn:
    """A dimensionless design for one ion, scaled and turned to begin in `start`."""
    unit = start.frequencies[0]
    final = (unit * design.final_frequencies[0], unit * design.final_frequencies[1])
    return Turn(
        start=(start,),
        end=(replace(start, frequencies=final, angle=start.angle + design.angle),),
        kept=unmixed(start),
        profile=lambda time: unit**2 * start.axes.T @ design.curvature(unit * time) @ start.axes,
        knots=design.knots / unit,
        breaks=design.breaks / unit,
        design=design,
    )


def crystal_turn(start: Well, end: Well, turn: CrystalTurn) -> Turn:
    axes = (start.relabelled() if start.weak else start).axes
    return Turn(
        start=(start,),
        end=(end,),
        kept=unmixed(start),
        profile=lambda time: axes.T @ turn.curvature(time) @ axes,
        knots=np.linspace(0, turn.duration, 65 + int(16 * abs(turn.angle))),
        breaks=np.array([0, turn.duration]),
        design=turn,
    )


def held_turn(well: Well, duration: float) -> Turn:
    ends, modes = np.array([0.0, duration]), range(3 * len(well.ions))
    return Turn(
        start=(well,),
        end=(well,),
        kept=[([mode], [mode]) for mode in modes],
        profile=lambda time: np.tile(well.curvature, (len(time), 1, 1)),
        knots=ends,
        breaks=ends,
    )


def table_turn(table: Table, start: Well) -> Turn:
    """A cubic spline through the rows. Each final mode is named after the one that gives it most quanta."""
    from scipy.interpolate import CubicSpline

    spline, end = CubicSpline(table.time, table.curvature), principal_well(table.curvature[-1], start, "last")
    symplectic = symplectic_map(spline, table.time[-1], breaks=table.time, tolerance=1e-6)
    if mode_map(symplectic, start, end).swap_error > 0.5:
        end = end.relabelled()
    knots = np.interp(np.arange(4 * len(table.time) - 3) / 4, np.arange(len(table.time)), table.time)
    return Turn(start=(start,), end=(end,), kept=None, profile=spline, knots=knots, breaks=table.time)


def principal_well(curvature: Array, like: Well, which: str) -> Well:
    """The well of a table's row, in the place of another."""
    angle, first, second = (float(column[0]) for column in principal_axes(curvature[None]))
    if min(first, second) <= 0:
        raise RefusedError(
            f"The table's {which} row does not confine the ion, and it would be held for ever. "
            "Both eigenvalues of M must be positive there.",
            "unstable",
        )
    return replace(like, frequencies=(first**0.5, second**0.5), angle=angle)
