"""The voltages through a move, which meet the terms of all its wells at once and end on its two rests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.design.crystal import rising
from waveforms.synthesis.planning.guides import Aim, Guide, Setting
from waveforms.synthesis.planning.terms import MARGIN, solver_of

_SURVEY = np.linspace(0, 1, 49)
_NEWTON_STEPS = 25
# In m. Newton's method leaves far less than its last step.
_SETTLED = 2e-9
# The share of a move in which the voltages of a rest give way to the gentlest.
_LEAVING = 0.4
# The order of the norm that stands for the channel nearest its limit. A maximum would leave kinks.
_NORM = 8
# In tolerances. A free radial splitting that is off by five of them no longer confines.
_ROOM_IN_TERMS = 4.0


@dataclass(frozen=True, eq=False)
class Course:
    """At evenly spaced times: the channel `volts` (n, channels), and the ions' `positions` (n, ions, 3)."""

    volts: Array
    positions: Array


def solve_course(setting: Setting, guides: Sequence[Guide], count: int) -> Course:
    """At `count` moments. Raises if the electrodes cannot hold a well on its way."""
    share = np.linspace(0, 1, count)

    @cache
    def survey() -> list[Aim]:
        return _settled(setting, guides, [guide.aim(setting, _SURVEY, None) for guide in guides], None)[0]

    def surveyed(index: int) -> Aim:
        return survey()[index]

    aims = [guide.aim(setting, share, partial(surveyed, index)) for index, guide in enumerate(guides)]
    aims, volts = _settled(
        setting, guides, aims, 1 - np.array([rising(share, _LEAVING), rising(1 - share, _LEAVING)])
    )
    positions = np.empty((count, len(setting.model.ions), 3))
    for guide, aim in zip(guides, aims, strict=True):
        guide.require_made(setting, aim, volts)
        positions[:, guide.ions] = aim.positions
    volts[[0, -1]] = [rest.volts for rest in setting.rests]
    return Course(volts, positions)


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


def _volts(setting: Setting, aims: Sequence[Aim], nearness: Array | None) -> Array:
    """`nearness` (2, n) is 1 where the voltages are those of the first rest, or of the last."""
    solver, terms = solver_of(setting.model), Terms.joined([aim.terms for aim in aims])
    gentlest = volts = solver.unbounded(terms)
    for aim in aims:
        if aim.stiffness:
            stiffest = solver.unbounded(Terms.joined([terms, aim.stiffness]))
            volts = volts + _affordable(setting, terms, volts, stiffest - gentlest, aim.effort)
    extra = volts - gentlest
    wanted = terms.wanted + (terms.rows[..., :-1] @ extra[..., None])[..., 0]
    # Voltages added to the start, and their terms to what is wanted, are added to the solution.
    for end, near in zip((0, -1), () if nearness is None else nearness, strict=False):
        beyond = setting.rests[end].volts - volts[end]
        extra, wanted = (
            extra + np.outer(near, beyond),
            wanted + np.outer(near, terms.rows[end, :, :-1] @ beyond),
        )
    return solver.shifted(extra).solve(replace(terms, wanted=wanted), margin=MARGIN / 2)


def _affordable(setting: Setting, terms: Terms, volts: Array, change: Array, effort: Array | float) -> Array:
    """All of the `change` (n, channels) where it is small, and else the share `effort` of the room left.

    With few electrodes it spoils the `terms`, which then limit it as the voltages do.
    """
    low, high = setting.model.wiring.channel_bounds
    room = np.maximum(np.where(change > 0, high - volts, volts - low), 1e-3 * np.abs(volts).max())
    spoilt = (terms.rows[..., :-1] @ change[..., None])[..., 0] / (_ROOM_IN_TERMS * terms.tolerances)
    size = ((np.hstack([change / room, spoilt]) ** _NORM).sum(axis=1) + effort**_NORM) ** (1 / _NORM)
    return change * (effort / size.clip(min=1e-300))[:, None]
