"""A split along the axis alone: what rigs with errors leave, for any schedule, in about a millisecond.

Each ion departs from its designed place by u, and

    ü = −(error + c₂ u + c₃ u²/2 + c₄ u³/6) + f f′ / k + the change in the other ions' repulsion.

The term in f is the softening that comes from yielding to a radial force f(u) against the stiffness k. A gain
error's force goes with the voltages, and a cutoff error's with their rate of change. The DAC's steps add that
rate times a sawtooth, as far as the filters pass it. All coefficients come from tables along the way. A merge
is followed backwards.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.constants import hbar
from scipy.interpolate import CubicSpline

from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.model.lanes import kernel
from waveforms.synthesis.planning.course import affordable_share, stiffening
from waveforms.synthesis.planning.guides import Aim, Setting
from waveforms.synthesis.planning.pairs import PairAim, Split
from waveforms.synthesis.planning.terms import AXIAL_CURVATURE, AXIAL_FORCE, AXIS, secular_trace

LOSS = 1e6
"""The quanta that a lost rig counts as. Beside the cube roots of the others, it outweighs any gain."""
NOMINAL_SHARE = 0.03
"""The rig as described is refined afterwards, so only this share of its quanta counts."""

_TABLE, _RIGS, _SEED = 2049, 64, 5
# The number of combinations of lines whose errors are followed. The others exert almost no force on the ions.
_DIRECTIONS = 8
# Frequencies are off by about this share, so kicks that are far apart in time cannot cancel.
_FREQUENCY_ERROR = 0.005
# The design makes up for the ions' inertia, to about this share.
_INERTIA_ERROR = 0.03
_STEPS_PER_PERIOD, _FEWEST_STEPS = 9, 400
# The ions first relax to rest on their rig. That takes `_RESTING_STEPS`, and each keeps the share `_DAMPING`
# of their speed.
_RESTING_STEPS, _DAMPING = 150, 0.6
# Images up to this many times the highest axial frequency can drive a mode.
_IMAGE_REACH = 1.3
_BENDS = slice(AXIAL_CURVATURE, AXIS.stop)
# The entries of the table. The two after c₂ and after c₃ are those of the couplings to the radial axes.
_PLACE, _CHARGE_TO_MASS, _SECOND, _THIRD, _FOURTH, _BY_LINE = 0, 1, 2, 5, 8, 9


@dataclass(frozen=True, eq=False)
class SplitModel:
    """The axial model of a `split` that takes `duration` (s).

    `aims` are the survey of its move, with its own `aim`.
    """

    setting: Setting
    split: Split
    aims: Sequence[Aim]
    aim: PairAim
    duration: float
    tolerances: Tolerances

    @cached_property
    def fastest(self) -> float:
        """The highest axial frequency at the ends, in Hz."""
        wells = self.split.start + self.split.end
        return max(well.axial_modes(self.setting.model.ions)[0].max() for well in wells) / (2 * np.pi)

    @property
    def meets_images(self) -> bool:
        return _IMAGE_REACH * self.fastest > self.setting.model.rig.sample_rate

    @cached_property
    def steps(self) -> int:
        return max(math.ceil(_STEPS_PER_PERIOD * self.fastest * self.duration), _FEWEST_STEPS)

    def quanta(self, gone: Array, detuning: Array, effort: Array) -> Array:
        """Each rig's quanta, for the share `gone` of the way, the `detuning` and the `effort` (steps,)."""
        model, step, (asked, table) = self.setting.model, self.duration / (self.steps - 1), self._tables
        missing, tunable, raising, lowering = (
            np.interp(gone, np.linspace(0, 1, _TABLE), row) for row in asked
        )
        missing += tunable * (detuning**2 - 1)
        taken = np.abs(missing) * np.where(missing > 0, raising, lowering)
        added = missing * affordable_share(taken, effort)
        course = np.column_stack([gone, added, *np.gradient([gone, added], step, axis=1), self._sawtooth])
        masses = model.species.masses[self.split.ions, None]
        repulsion = model.species.coulomb[np.ix_(self.split.ions, self.split.ions)][..., 0] / masses
        shifts, speeds, pulls = state = np.zeros((3, len(masses), _RIGS))
        _follow(course, table, *self._errors, repulsion, step, state, np.empty(table.shape[1:]))
        squares = table[-1, :, _SECOND] @ [[1], [added[-1]]]
        kept = np.asarray((np.abs(shifts) < 0.2 * np.ptp(table[-1, :, _PLACE, 0])).all(axis=0))
        if not kept[0] or squares.min() <= 0:
            return np.full(_RIGS - 1, LOSS)
        speeds, pulls = np.where(kept, [speeds, pulls], 0)
        # The steps leave the speed half a step ahead of the place.
        amplitudes = (speeds - step * pulls / 2 + 1j * pulls / np.sqrt(squares)) * np.sqrt(
            masses / (2 * hbar * np.sqrt(squares))
        )
        spread = (
            np.abs(amplitudes - amplitudes[:, :1]) ** 2 + NOMINAL_SHARE * np.abs(amplitudes[:, :1]) ** 2
        ).sum(axis=0)
        return np.where(kept, spread.clip(max=LOSS), LOSS)[1:]

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The model's coefficients along the way outwards.

        They are for the smallest voltages, and per unit of curvature that is added to them.

        The first (4, way) has the curvature that the ends ask to add, the part that can be detuned, and the
        room that adding or removing one unit takes. The second (way, ions, entries, 2) has the ion's place,
        c₂ to c₄, a uniform field's force, and for each direction the force of a gain error, its slope and its
        curvature.
        """
        setting, split, aim = self.setting, self.split, self.aim
        assert aim.stiffness
        gentlest, unit, taken = stiffening(setting, self.aims, aim)
        wanted, way = aim.stiffness.wanted[:, 0], np.linspace(0, 1, len(unit))
        tunable = wanted - split.harmonic_curvature(setting, np.diff(aim.way.places)[:, 0])
        asked = np.column_stack([wanted - aim.stiffness.made(gentlest)[:, 0], tunable, taken])
        way, places = way if len(split.end) == 2 else 1 - way, aim.positions[..., setting.route.axis]
        volts = np.stack(
            [np.pad(gentlest, ((0, 0), (0, 1)), constant_values=1), np.pad(unit, ((0, 0), (0, 1)))], -1
        )
        shift = setting.model.calibration.height / 12
        below, here, above = (
            split.rows(setting, setting.points(places + side * shift))[:, :, _BENDS] @ volts[:, None]
            for side in (-1, 0, 1)
        )
        ions = [setting.model.ions[ion] for ion in split.ions]
        radial = [secular_trace(setting.model, replace(split.start[0], species=ion)) / 2 for ion in ions]
        for bend in (below, here, above):
            bend[:, :, 1:] /= np.sqrt(radial)[:, None, None]
        pushes, softest = aim.rows[:, :, AXIAL_FORCE, :-1], split.softest(setting, aim)
        used = pushes * (aim.volts / np.sqrt(softest)[:, None])[:, None]
        strongest = np.linalg.svd(used.reshape(-1, used.shape[-1]), full_matrices=False)[2][:_DIRECTIONS]
        directions, order = np.vstack([np.ones(used.shape[-1]), strongest]), np.argsort(way)
        slopes = CubicSpline(way[order], volts[order])(way, 1)
        ratios = np.array([ion.charge_to_mass for ion in ions]) + 0 * places
        entries = [
            np.stack([places, ratios], axis=2)[..., None] * [1, 0],
            here,
            (above - below) / (2 * shift),
        ]
        entries += [(above - 2 * here + below)[:, :, :1] / shift**2]
        bends = aim.rows[:, :, AXIAL_CURVATURE, :-1]
        forces = [
            (rows[:, :, None] * directions) @ values[:, None, :-1]
            for rows, values in ((pushes, volts), (pushes, slopes), (bends, volts))
        ]
        table = np.concatenate([*entries, *forces], axis=2)
        asked, table = (
            CubicSpline(way[order], part[order])(np.linspace(0, 1, _TABLE)) for part in (asked, table)
        )
        return asked.T, table

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        """The drawn errors.

        First come the gains, the delays and the images (3, directions, rigs), and then the stray field and
        the factor on the curvature (2, rigs). The first direction is that of all lines together, and the
        first rig is as described.
        """
        model, stated = self.setting.model, self.tolerances
        count = (self._tables[1].shape[2] - _BY_LINE) // 3
        draws = np.linalg.qr(np.random.default_rng(_SEED).standard_normal((_RIGS, 3 * count + 2)))[0].T
        draws *= math.sqrt(_RIGS) * (np.arange(_RIGS) > 0)
        order = max(len(line.filter.poles) - len(line.filter.zeros) for line in model.rig.lines)
        sizes = [
            math.hypot(stated.gain, stated.field),
            math.hypot(stated.cutoff * model.lag, stated.delay),
            order * stated.cutoff,
        ]
        by_line = draws[2:].reshape(3, count, _RIGS).copy()
        inertia = by_line[1, 0] * _INERTIA_ERROR / (2 * np.pi * self.fastest)
        by_line *= np.array(sizes)[:, None, None]
        by_line[:, 0] = 0 * inertia, inertia, 1 + 0 * inertia
        return by_line, np.array([stated.stray_field * draws[0], 1 + 2 * _FREQUENCY_ERROR * draws[1]])

    @cached_property
    def _sawtooth(self) -> Array:
        """How far (steps,) the filtered staircase is ahead of the smooth voltages, in s."""
        model, time = self.setting.model, np.linspace(0, self.duration, self.steps)
        images = model.rig.sample_rate * np.arange(1, _IMAGE_REACH * self.fastest / model.rig.sample_rate)
        passed = np.mean([np.abs(line_filter.response(images)) for line_filter, _ in set(model.responses)], 0)
        return np.sin(2 * np.pi * np.outer(time, images)) @ (passed / (np.pi * images))


@kernel
def _follow(
    course: Array,
    table: Array,
    by_line: Array,
    common: Array,
    repulsion: Array,
    step: float,
    state: Array,
    now: Array,
) -> None:
    """Integrate by leapfrog steps.

    `course` (steps, 5) has the way gone, the added curvature, their rates and the sawtooth.

    The `state` (3, ions, rigs) holds the departures from the design, their speeds and their accelerations.
    """
    shifts, speeds, pulls = state[0], state[1], state[2]
    ions, rigs, count = len(shifts), shifts.shape[1], by_line.shape[1]
    for tick in range(-_RESTING_STEPS, len(course)):
        index = max(tick, 0)
        place, added, sawtooth = course[index, 0] * (len(table) - 1), course[index, 1], course[index, 4]
        below = min(int(place), len(table) - 2)
        for ion in range(ions):
            for entry in range(table.shape[2]):
                for kind in range(2):
                    lower = table[below, ion, entry, kind]
                    now[ion, entry, kind] = lower + (place - below) * (
                        table[below + 1, ion, entry, kind] - lower
                    )
                now[ion, entry, 0] += added * now[ion, entry, 1]
            second, third, fourth = now[ion, _SECOND, 0], now[ion, _THIRD, 0] / 2, now[ion, _FOURTH, 0] / 6
            for across in range(1, 3):
                coupling, slope = now[ion, _SECOND + across, 0], now[ion, _THIRD + across, 0]
                second, third, fourth = (
                    second - coupling**2,
                    third - 1.5 * coupling * slope,
                    fourth - slope**2 / 2,
                )
            for rig in range(rigs):
                shifts[ion, rig] += step * speeds[ion, rig]
                shift, stray = shifts[ion, rig], now[ion, _CHARGE_TO_MASS, 0] * common[0, rig]
                pulls[ion, rig] = stray - shift * (second + shift * (third + shift * fourth))
            for line in range(count):
                force, bend = now[ion, _BY_LINE + line, 0], now[ion, _BY_LINE + 2 * count + line, 0]
                rate = (
                    course[index, 2] * now[ion, _BY_LINE + count + line, 0]
                    + course[index, 3] * now[ion, _BY_LINE + line, 1]
                )
                for rig in range(rigs):
                    late = by_line[1, line, rig] + sawtooth * by_line[2, line, rig]
                    pulls[ion, rig] -= by_line[0, line, rig] * (force + bend * shifts[ion, rig]) + late * rate
        for ion in range(ions):
            for other in range(ion):
                gap = now[ion, _PLACE, 0] - now[other, _PLACE, 0]
                for rig in range(rigs):
                    change = 1 / (gap + shifts[ion, rig] - shifts[other, rig]) ** 2 - 1 / gap**2
                    pulls[ion, rig] += repulsion[ion, other] * change
                    pulls[other, rig] -= repulsion[other, ion] * change
        kept = _DAMPING if tick < 0 else 1.0
        for ion in range(ions):
            for rig in range(rigs):
                pulls[ion, rig] *= common[1, rig]
                speeds[ion, rig] = kept * speeds[ion, rig] + step * pulls[ion, rig]
