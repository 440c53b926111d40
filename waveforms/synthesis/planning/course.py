"""The voltages through a move, which meet the terms of all its wells at once and end on its two rests.

At each moment the voltages minimise Σ (miss of a term / its tolerance)² + Σ (voltage / its range)², within
the limits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.design.crystal import rising
from waveforms.synthesis.planning.guides import Aim, Guide, Setting
from waveforms.synthesis.planning.terms import AXIAL_FORCE, MARGIN, solver_of

_STATIONS = 49
# The standard deviation of the time over which a passage is averaged, in periods of the slowest mode.
_SMOOTHED_PERIODS = 0.5
_NEWTON_STEPS = 25
# Newton's method stops after a step shorter than this, in m. The error that is left is far smaller.
_SETTLED = 2e-9
# The share of a move's time over which the voltages blend from those of a static trap to the smallest that
# make its wells.
_LEAVING = 0.4
# A norm of this order stands in for the channel nearest its limit, since a true maximum would leave kinks.
_NORM = 8
# Stiffening a well may spoil another term by this many tolerances. At five, a free radial splitting no longer
# confines.
_ROOM_IN_TERMS = 4.0


@dataclass(frozen=True, eq=False)
class Course:
    """The channel `volts` (n, channels) and the ions' `positions` (n, ions, 3), at evenly spaced times."""

    volts: Array
    positions: Array


def solve_course(setting: Setting, guides: Sequence[Guide], count: int) -> Course:
    """The course at `count` moments. Raises if the electrodes cannot hold a well on its way."""
    share = np.linspace(0, 1, count)

    slowly = cache(partial(survey, setting, guides, _STATIONS))

    def surveyed(index: int) -> Aim:
        return slowly()[index]

    aims = [guide.aim(setting, share, partial(surveyed, index)) for index, guide in enumerate(guides)]
    aims, volts = _settled(
        setting, guides, aims, 1 - np.array([rising(share, _LEAVING), rising(1 - share, _LEAVING)])
    )
    if any(guide.in_junction for guide in guides):
        volts = _smoothed(setting, guides, aims, volts)
    positions = np.empty((count, len(setting.model.ions), 3))
    for guide, aim in zip(guides, aims, strict=True):
        guide.require_made(setting, aim, volts)
        positions[:, guide.ions] = aim.positions
    volts[[0, -1]] = [rest.volts for rest in setting.rests]
    return Course(volts, positions)


def survey(setting: Setting, guides: Sequence[Guide], count: int) -> list[Aim]:
    """The guides' aims at `count` even steps of their progress, for an infinitely slow move."""
    steps = np.linspace(0, 1, count)
    return _settled(setting, guides, [guide.aim(setting, steps, None) for guide in guides], None)[0]


def stiffening(setting: Setting, aims: Sequence[Aim], aim: Aim) -> tuple[Array, Array, Array]:
    """The gentlest voltages (n, channels), and what to add to them for each unit of an aim's `stiffness`.

    Last comes the share (n, 2) of the room that is left which a unit takes, upwards and downwards.
    """
    assert aim.stiffness
    solver, terms = solver_of(setting.model), Terms.joined([other.terms for other in aims])
    gentlest, size = solver.unbounded(terms), aim.stiffness.tolerances[0]
    stiffer = replace(aim.stiffness, wanted=aim.stiffness.made(gentlest) + size)
    unit = (solver.unbounded(Terms.joined([terms, stiffer])) - gentlest) / size
    return (
        gentlest,
        unit,
        np.column_stack([_room_taken(setting, terms, gentlest, sign * unit) for sign in (1, -1)]),
    )


def affordable_share(taken: Array, effort: Array | float) -> Array:
    """How much of a change to make, if all of it would use the share `taken` of the room.

    A small one is made whole, and a large one uses `effort`.
    """
    return effort / ((taken**_NORM + effort**_NORM) ** (1 / _NORM)).clip(min=1e-300)


def _settled(
    setting: Setting, guides: Sequence[Guide], aims: list[Aim], nearness: Array | None
) -> tuple[list[Aim], Array]:
    """The aims with every ion at rest, and their voltages."""
    for _ in range(_NEWTON_STEPS):
        volts = _volts(setting, aims, nearness)
        relaxed = [guide.relaxed(setting, aim, volts) for guide, aim in zip(guides, aims, strict=True)]
        aims = [aim for aim, _ in relaxed]
        if max(moved for _, moved in relaxed) < _SETTLED:
            break
    return aims, volts


def _smoothed(setting: Setting, guides: Sequence[Guide], aims: list[Aim], volts: Array) -> Array:
    """The voltages averaged over about a period, with the axial force of each passage then put right again.

    Few electrodes make the lesser terms only by quick swings, which unequal filters would turn into kicks.
    """
    period = 2 * np.pi / setting.rests[0].trap.frequencies.min()
    width = min(_SMOOTHED_PERIODS * period / setting.duration, 0.03) * len(volts)
    padded = np.pad(volts, ((len(volts) - 1,) * 2, (0, 0)), "reflect", reflect_type="odd")
    volts = gaussian_filter1d(padded, width, axis=0, truncate=6)[len(volts) - 1 : 1 - len(volts)]
    solver = replace(solver_of(setting.model), start=volts)
    for _ in range(_NEWTON_STEPS):
        relaxed = [guide.relaxed(setting, aim, volts) for guide, aim in zip(guides, aims, strict=True)]
        aims = [aim for aim, _ in relaxed]
        parts = [
            _axial_force(aim.terms) if guide.in_junction else aim.terms
            for guide, aim in zip(guides, aims, strict=True)
        ]
        terms = Terms.joined(parts)
        ends = (terms.made(solver.start) - terms.wanted)[[0, -1]]
        volts = solver.solve(
            replace(terms, wanted=terms.wanted + np.linspace(ends[0], ends[1], len(volts))), margin=MARGIN / 4
        )
        if max(moved for _, moved in relaxed) < _SETTLED:
            break
    return volts


def _axial_force(terms: Terms) -> Terms:
    return Terms(
        terms.rows[:, [AXIAL_FORCE]], terms.wanted[:, [AXIAL_FORCE]], terms.tolerances[[AXIAL_FORCE]]
    )


def _volts(setting: Setting, aims: Sequence[Aim], nearness: Array | None) -> Array:
    """`nearness` (2, n) is 1 where the voltages are those of the first rest, or of the last."""
    solver, terms = solver_of(setting.model), Terms.joined([aim.terms for aim in aims])
    gentlest = volts = solver.unbounded(terms)
    for aim in aims:
        if aim.stiffness:
            change = solver.unbounded(Terms.joined([terms, aim.stiffness])) - gentlest
            share = affordable_share(_room_taken(setting, terms, volts, change), aim.effort)
            volts = volts + share[:, None] * change
    extra = volts - gentlest
    wanted = terms.wanted + (terms.rows[..., :-1] @ extra[..., None])[..., 0]
    # The problem is linear, so shifting the start and the wanted terms alike shifts the solution by the same
    # voltages.
    for end, near in zip((0, -1), () if nearness is None else nearness, strict=False):
        beyond = setting.rests[end].volts - volts[end]
        extra, wanted = (
            extra + np.outer(near, beyond),
            wanted + np.outer(near, terms.rows[end, :, :-1] @ beyond),
        )
    return solver.shifted(extra).solve(replace(terms, wanted=wanted), margin=MARGIN / 2)


def _room_taken(setting: Setting, terms: Terms, volts: Array, change: Array) -> Array:
    """The share (n,) of the room that is left at `volts` which a `change` (n, channels) would take.

    With few electrodes it spoils the `terms`, which then limit it as the voltages do.
    """
    low, high = setting.model.wiring.channel_bounds
    room = np.maximum(np.where(change > 0, high - volts, volts - low), 1e-3 * np.abs(volts).max())
    spoilt = (terms.rows[..., :-1] @ change[..., None])[..., 0] / (_ROOM_IN_TERMS * terms.tolerances)
    return np.linalg.norm(np.hstack([change / room, spoilt]), _NORM, axis=1)
