"""Two groups of ions that part, meet, or come near enough to exchange their quanta.

Each group's mean place follows a smooth path. At each moment, Newton's method finds the voltages and the
places within the groups together, so that every ion feels just the force that its acceleration needs.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import null_space
from scipy.optimize import brentq

from calibrations.solver import Terms
from waveforms.arrays import Array, cubic_between
from waveforms.design.crystal import rising
from waveforms.errors import RefusedError
from waveforms.synthesis.planning.guides import (
    Aim,
    Guide,
    ModeGroup,
    Setting,
    Survey,
    blend,
    smooth_step,
)
from waveforms.synthesis.planning.schedule import retuned
from waveforms.synthesis.planning.terms import (
    AXIAL_CURVATURE,
    AXIAL_FORCE,
    RADIAL,
    cannot_hold,
    term_rows,
    tolerances,
)

# A group is not held if the force on it would shift an end well by this much, in m.
_WRONG_PLACE = 50e-9
# The share of a split's way in which the voltages that stiffen it come on. They do nothing for close ions.
_STIFFENING = 0.4
# The shares of an exchange in which the ions approach, and of the approach in which the wells become alike.
_APPROACH, _TUNING = 0.3, 0.5
# In a split, two tolerances are this many times wider than in one well: the distance from the RF null, and
# the difference between the two wells. That leaves more voltage to keep the wells stiff.
_LEAVING, _UNLIKE = 2.0, 20.0


class _Way(NamedTuple):
    """The way of two groups of ions.

    At each moment it has their mean `places` and `curvatures` (n, 2), and each ion's place in its group.

    `progress` (n,) blends the other terms from the first layout's to the last one's. `field` (n,) is in V/m.
    """

    places: Array
    curvatures: Array
    offsets: Array
    progress: Array
    effort: Array
    field: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PairAim(Aim):
    """`rows` (n, ions, 8, channels + 1) are each ion's own terms. `curvature` (n, ions) is its axial one,
    once the voltages are known.
    """

    way: _Way
    accelerations: Array
    rows: Array
    curvature: Array
    volts: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Pair(Guide):
    """A guide for two groups of ions. By rising position, the first `lower` ions form the lower group."""

    lineup: tuple[int, ...]
    lower: int

    unlike = _UNLIKE

    @property
    def ions(self) -> list[int]:
        return list(self.lineup)

    @abstractmethod
    def way(self, setting: Setting, share: Array, survey: Survey | None) -> _Way:
        """The two groups' way, with the same arguments as `aim`."""

    def aim(self, setting: Setting, share: Array, survey: Survey | None) -> Aim:
        way = self.way(setting, share, survey)
        accelerations = setting.acceleration(way.places) if survey else 0 * way.places
        return self._aim(setting, way, accelerations, np.zeros_like(way.offsets), np.empty(0))

    def relaxed(self, setting: Setting, aim: Aim, volts: Array) -> tuple[Aim, float]:
        assert isinstance(aim, PairAim)
        made = (aim.rows @ np.append(volts, np.ones((len(volts), 1)), 1)[:, None, :, None])[..., 0]
        aim = replace(aim, curvature=made[..., AXIAL_CURVATURE], volts=volts)
        if len(self.lineup) == 2:
            return aim, 0.0
        places, masses = aim.positions[..., setting.route.axis], setting.model.species.masses[self.ions]
        forces = masses * (made[..., AXIAL_FORCE] + aim.accelerations @ self._members.T) - self._repulsion(
            setting, places
        )
        inner = self._inner.T @ self.stiffness(setting, places, aim.curvature) @ self._inner
        step = -np.linalg.solve(inner, (forces @ self._inner)[..., None])[..., 0] @ self._inner.T
        longest = 0.25 * np.diff(places).min(axis=1, keepdims=True)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / longest, 1)
        way = aim.way._replace(offsets=aim.way.offsets + step)
        return self._aim(setting, way, aim.accelerations, aim.curvature, volts), float(np.abs(step).max())

    def require_made(self, setting: Setting, aim: Aim, volts: Array) -> None:
        assert isinstance(aim, PairAim)
        misses = np.abs(aim.terms.made(volts) - aim.terms.wanted)[:, :2].max(axis=1)
        wrong = misses / max(self.start[0].frequencies) ** 2 / _WRONG_PLACE + 2 * (
            self.softest(setting, aim) <= 0
        )
        if wrong.max() > 1:
            raise cannot_hold(setting.model, aim.way.places[wrong.argmax()], volts[wrong.argmax()])

    def softest(self, setting: Setting, aim: PairAim) -> Array:
        """The square (n,) of the lowest axial frequency."""
        roots = np.sqrt(setting.model.species.masses[self.ions])
        stiffness = self.stiffness(setting, aim.positions[..., setting.route.axis], aim.curvature)
        return np.linalg.eigvalsh(stiffness / np.outer(roots, roots))[:, 0]

    @cached_property
    def _members(self) -> Array:
        """(ions, 2), with 1 where an ion is in a group."""
        return np.eye(2)[(np.arange(len(self.lineup)) >= self.lower).astype(int)]

    @cached_property
    def _inner(self) -> Array:
        """The motions (ions, ions − 2) that keep both groups' mean places."""
        return null_space(self._members.T)

    def _end_places(self, setting: Setting) -> tuple[Array, Array]:
        """The groups' mean places (2, 2) in both end layouts, and the ions' offsets from those (2, ions)."""
        places = np.array([rest.positions[self.ions, setting.route.axis] for rest in setting.rests])
        means = places @ self._members / self._members.sum(axis=0)
        return means, places - means @ self._members.T

    def _end_terms(self, setting: Setting) -> Array:
        """Each group's mean terms (2, 2, 8) at the two rests, less the force that holds the ions together."""
        places = np.array([rest.positions[self.ions, setting.route.axis] for rest in setting.rests])
        rows, masses = self.rows(setting, setting.points(places)), setting.model.species.masses[self.ions]
        terms = setting.end_values(rows)
        terms[..., AXIAL_FORCE] -= self._repulsion(setting, places) / masses
        return self._weights(setting).T @ terms

    def _weights(self, setting: Setting) -> Array:
        """(ions, 2): each ion's share of its group's mass."""
        weights = self._members * setting.model.species.masses[self.ions, None]
        return weights / weights.sum(axis=0)

    def rows(self, setting: Setting, points: Array) -> Array:
        model = setting.model
        rows = [
            term_rows(model, setting.route, points[:, k], model.ions[ion]) for k, ion in enumerate(self.ions)
        ]
        return np.stack(rows, axis=1)

    def _gaps(self, setting: Setting, places: Array) -> tuple[Array, Array]:
        """The ions' distances (n, ions, ions), infinite from an ion to itself, and their q q′ / 4πε₀."""
        gaps = places[..., None] - places[:, None] + np.diag(np.full(places.shape[1], np.inf))
        return gaps, setting.model.species.coulomb[np.ix_(self.ions, self.ions)][..., 0]

    def _repulsion(self, setting: Setting, places: Array) -> Array:
        """The force (n, ions) of the other ions on each, in N."""
        gaps, strengths = self._gaps(setting, places)
        return (strengths * np.sign(gaps) / gaps**2).sum(axis=-1)

    def stiffness(self, setting: Setting, places: Array, curvature: Array) -> Array:
        """The energy's second derivatives (n, ions, ions) along the axis, in N/m."""
        gaps, strengths = self._gaps(setting, places)
        coupling = 2 * strengths / np.abs(gaps) ** 3
        diagonal = coupling.sum(axis=-1) + curvature * setting.model.species.masses[self.ions]
        return diagonal[..., None] * np.eye(places.shape[1]) - coupling

    def _aim(
        self, setting: Setting, way: _Way, accelerations: Array, curvature: Array, volts: Array
    ) -> PairAim:
        species, members, weights = setting.model.species, self._members, self._weights(setting)
        places, masses = way.places @ members.T + way.offsets, species.masses[self.ions]
        rows = self.rows(setting, points := setting.points(places))
        # Once the ions have relaxed within their groups, a force on one acts on both groups in these shares.
        stiffness, inner = self.stiffness(setting, places, curvature), self._inner
        shares = members - inner @ np.linalg.solve(inner.T @ stiffness @ inner, inner.T @ stiffness @ members)
        shares = (shares * masses[:, None] / (masses @ members)).mT
        needed = self._repulsion(setting, places) - np.outer(way.field, species.charges[self.ions])
        ends, means = blend(self._end_terms(setting), way.progress), np.einsum("ig,nitc->ngtc", weights, rows)
        forces = (shares @ (needed / masses - accelerations @ members.T)[..., None])[..., 0] + ends[
            ..., AXIAL_FORCE
        ]
        single = tolerances(setting.model, *self.start, *self.end)
        single[RADIAL] = single[RADIAL].max()
        others = np.delete(np.arange(8), [AXIAL_FORCE, AXIAL_CURVATURE])
        loose = (single * [1, _LEAVING, _LEAVING, 1, *[setting.style.leaning] * 2, 1, 1])[others]
        bends, alike = means[:, :, AXIAL_CURVATURE], single[[AXIAL_CURVATURE]]
        parts = [
            Terms(shares @ rows[:, :, AXIAL_FORCE], forces, single[[AXIAL_FORCE] * 2]),
            Terms(
                np.diff(bends, axis=1),
                np.diff(way.curvatures),
                self.unlike * alike,
            ),
            *(Terms(means[:, group, others], ends[:, group, others], loose) for group in (0, 1)),
        ]
        return PairAim(
            terms=Terms.joined(parts),
            positions=points,
            stiffness=Terms(
                bends.mean(axis=1, keepdims=True), way.curvatures.mean(axis=1, keepdims=True), alike / 10
            ),
            effort=way.effort,
            way=way,
            accelerations=accelerations,
            rows=rows,
            curvature=curvature,
            volts=volts,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Split(Pair):
    """One well becomes two, or two become one. `bias` (V/m) is an axial field at the softest point."""

    bias: float = 0.0

    def mode_groups(self, axis: int) -> list[ModeGroup]:
        first, last = (
            [mode for well in wells for mode in well.axial_indices(axis)] for wells in (self.start, self.end)
        )
        return [(first, last)]

    def way(self, setting: Setting, share: Array, survey: Survey | None) -> _Way:
        """The groups' distance grows by equal factors, but slowly where the wells are soft."""
        means, offsets = self._end_places(setting)
        (first, last), field = np.diff(means)[:, 0], 0 * share
        gone, offsets, outward = share, blend(offsets, share), share if last > first else 1 - share
        detuning, finished, schedule = np.ones(len(share)), np.zeros(len(share)), setting.style.schedule
        if survey:
            surveyed = survey()
            assert isinstance(surveyed, PairAim)
            softest = self.softest(setting, surveyed)
            if softest.min() <= 0:
                self.require_made(setting, surveyed, surveyed.volts)
            if schedule:
                gone, detuning = schedule.gone(outward), schedule.detuning(outward)
                gone, finished = gone if last > first else 1 - gone, retuned(outward, schedule.travel)
            else:
                gone = self.usual_progress(setting, share, surveyed)
            offsets = cubic_between(surveyed.way.offsets, np.clip(gone, 0, 1) * (len(softest) - 1))
            soft = np.clip(softest.argmin() / (len(softest) - 1), 0.1, 0.9)
            field = self.bias * rising(gone, 0.8 * soft) * rising(1 - gone, 0.8 * (1 - soft))
        progress = first * ((last / first) ** gone - 1) / (last - first)
        effort = stiffening_effort(setting.style.effort, gone if last > first else 1 - gone, finished)
        curvatures = blend(self._end_terms(setting)[..., AXIAL_CURVATURE], progress)
        least = self.harmonic_curvature(setting, first * (last / first) ** gone)[:, None]
        curvatures += (detuning[:, None] ** 2 - 1) * (curvatures - least)
        return _Way(blend(means, progress), curvatures, offsets, progress, effort, field)

    def harmonic_curvature(self, setting: Setting, distance: Array) -> Array:
        """The curvature of a single well that holds the two groups at that `distance` (n,).

        No detuning goes below it.
        """
        distances = np.diff(self._end_places(setting)[0])[:, 0]
        return (
            self._end_terms(setting)[distances.argmin(), :, AXIAL_CURVATURE].mean()
            * (distances.min() / distance) ** 3
        )

    def usual_progress(self, setting: Setting, share: Array, surveyed: PairAim) -> Array:
        """The share of the way that is gone at each `share` of the time, where no schedule says otherwise."""
        softest = self.softest(setting, surveyed)
        steps, distance = np.linspace(0, 1, len(softest)), np.diff(surveyed.way.places)[:, 0]
        span, sag = abs(math.log(distance[-1] / distance[0])), np.log(softest / softest[[0, -1]].max())
        slew = np.abs(np.gradient(surveyed.volts, steps, axis=0)).max(axis=1) / np.abs(surveyed.volts).max()
        effort = np.exp(-setting.style.caution * sag) * (1 + (np.gradient(sag, steps) / span) ** 2)
        effort += (slew / span) ** 2 + (2 * distance / setting.model.calibration.height) ** 2
        pace = np.exp(Chebyshev.fit(steps, np.log(effort) / 2, 6)(steps))
        elapsed = np.append(0, np.cumsum(pace[1:] + pace[:-1]))
        way = Chebyshev.fit(elapsed / elapsed[-1], steps, 10)
        return (way(setting.ramp(share)) - way(0)) / (way(1) - way(0))


def stiffening_effort(effort: float, gone: Array, finished: Array | float) -> Array:
    """The share of the spare voltage that stiffens a split, at the share `gone` of its way outwards.

    `finished` wells take all that they need.
    """
    return (effort + (1 - effort) * finished) * rising(gone, _STIFFENING)


@dataclass(frozen=True, eq=False, kw_only=True)
class Approach(Pair):
    """Two ions approach in like wells until their two axial modes have parted by half a turn, and go back."""

    unlike = 1.0

    def mode_groups(self, axis: int) -> list[ModeGroup]:
        first, second = (well.axial_indices(axis) for well in self.start)
        return [(first, second), (second, first)]

    def way(self, setting: Setting, share: Array, survey: Survey | None) -> _Way:
        species, ions = setting.model.species, self.ions
        places, stated = self._end_places(setting)[0][0], self._end_terms(setting)[0, :, AXIAL_CURVATURE]
        widest, strength = np.ptp(places), 2 * species.coulomb[*ions, 0] / species.masses[ions]
        span = math.log(widest / np.cbrt(strength.mean() / stated.mean()))

        def way(depth: Array, tuning: Array) -> _Way:
            distance = widest * np.exp(-span * depth)
            # The other ion stiffens each well, and unlike ions by unlike amounts.
            alike = stated.mean() + (strength.mean() - strength) / distance[:, None] ** 3
            closer = places.mean() + np.outer(distance / widest, places - places.mean())
            curvatures = stated + (alike - stated) * tuning[:, None]
            return _Way(
                closer, curvatures, 0 * closer, 0 * depth, setting.style.effort + 0 * depth, 0 * depth
            )

        if not survey:
            return way(share, 1 + 0 * share)
        surveyed = survey()
        assert isinstance(surveyed, PairAim)
        curvatures = surveyed.curvature.mean(axis=1)

        def approach(shares: Array) -> tuple[Array, Array]:
            near = np.minimum(np.minimum(shares, 1 - shares) / _APPROACH, 1)
            return setting.ramp(near), smooth_step(np.minimum(near / _TUNING, 1))

        def phase(depth: float) -> float:
            ramp, tuning = approach(np.linspace(0, 1, 401))
            cube = (widest * np.exp(-span * depth * ramp)) ** 3
            mean = (
                np.interp(depth * ramp, np.linspace(0, 1, len(curvatures)), curvatures)
                + strength.mean() / cube
            )
            coupling = np.sqrt(strength.prod()) / cube
            parting = np.sqrt(mean + coupling) - np.sqrt((mean - coupling).clip(min=0))
            return float((tuning**8 * parting).mean() * setting.duration)

        goal = np.pi * (2 * math.ceil((phase(0) / np.pi - 1) / 2) + 1)
        if phase(1) < goal:
            raise RefusedError(
                "the ions cannot exchange their quanta so quickly. Lengthen the duration.", "no_transfer"
            )
        ramp, tuning = approach(share)
        return way(brentq(lambda depth: phase(depth) - goal, 0, 1) * ramp, tuning)
