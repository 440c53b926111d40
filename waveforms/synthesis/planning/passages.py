"""A well's passage through the channels and junctions of a chip.

The static field balances the pseudopotential's force, and the well's weakest axis turns with the way. Where
the RF confines little, the axial frequency falls so that it stays the lowest, which keeps the modes from
mixing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from calibrations.calibration import Ion
from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.design.crystal import DETUNING_TIME, plateau, rising
from waveforms.errors import RefusedError
from waveforms.model.channels import Way, has_channels, way_between
from waveforms.model.layout import Layout, Well
from waveforms.model.micromotion import orbit_means
from waveforms.model.route import Route
from waveforms.model.secular import LocalResponse
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.guides import Aim, Carry, Guide, ModeGroup, Setting, Survey, blend
from waveforms.synthesis.planning.matching import basic_moves
from waveforms.synthesis.planning.terms import (
    AXIAL_CURVATURE,
    AXIAL_FORCE,
    AXIS,
    FORCES,
    RADIAL,
    cannot_hold,
    curvature_terms,
    solver_of,
    term_rows,
    tolerances,
)

# The candidates for a way, as arguments of `way_between`, and the number of places at which each is judged.
_ROUNDINGS, _LEVELLINGS, _STATIONS = (0.1, 0.25), (0.2, 0.6, 1.5), 61
# The axial curvature may be at most this share of the sum of all three, for one ion and for a crystal.
_AXIAL_SHARES = (0.2, 0.12)
# In heights of the ion: how near a passage may come to another well.
_CLEARANCE = 0.9
# In a passage, the tolerance of the axis's direction is `_LEANING` times that of a well at rest. The slowest
# mode must keep the share `_SOFTEST` of the intended curvature.
_LEANING, _SOFTEST = 8.0, 0.1
_ACROSS = np.delete(np.arange(8), [AXIAL_FORCE, AXIAL_CURVATURE])


@dataclass(frozen=True, eq=False, kw_only=True)
class _PassageAim(Aim):
    """The `goal` is what the well should really have at the `centres`. The terms make up for micromotion."""

    goal: Array
    centres: Array
    route: Route
    scales: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Passage(Carry):
    way: Way

    in_junction = True

    def mode_groups(self, axis: int) -> list[ModeGroup]:
        """It promises nothing, since forcing apart modes that nearly meet would take a fragile waveform."""
        return []

    def aim(self, setting: Setting, share: Array, survey: Survey | None) -> Aim:
        model, (first,), (last,) = setting.model, self.start, self.end
        progress = setting.ramp(share) if survey else share
        centres, route = self.way.points(progress), Route(model.cells, 0, self.way.headings(progress))
        rows, most = _rows(model, self.way, first, progress)
        scales, at_ends = _scales(most), replace(route, heading=route.frame[[0, -1], 0])
        ends = _made(
            model, first, at_ends, centres[[0, -1]], np.array([rest.volts for rest in setting.rests])
        )
        goal = blend(ends * scales[[0, -1]], progress)
        if survey and first.ions:
            ions = [model.ions[index] for index in first.ions]
            heaviness = sum(ion.mass for ion in ions) / sum(ion.charge for ion in ions)
            acceleration = (route.frame @ setting.acceleration(centres)[..., None])[..., 0]
            goal[:, FORCES] -= heaviness * self._ion(model).charge_to_mass * scales[:, FORCES] * acceleration
            goal[:, AXIAL_CURVATURE] *= setting.style.detuning ** (2 * plateau(share, DETUNING_TIME))
        goal[:, AXIAL_CURVATURE] = _softened(goal[:, AXIAL_CURVATURE], most, share)
        rests = zip(setting.rests, (first, last), at_ends.frame, strict=True)
        offsets = [(rest.positions[list(first.ions)] - well.point) @ frame.T for rest, well, frame in rests]
        return _PassageAim(
            Terms(rows, goal, _tolerances(model, first)),
            centres[:, None] + blend(offsets, progress) @ route.frame,
            goal=goal,
            centres=centres,
            route=route,
            scales=scales,
        )

    def relaxed(self, setting: Setting, aim: Aim, volts: Array) -> tuple[Aim, float]:
        assert isinstance(aim, _PassageAim)
        beyond = aim.scales * _made(
            setting.model, self.start[0], aim.route, aim.centres, volts
        ) - aim.terms.made(volts)
        change = aim.goal - beyond - aim.terms.wanted
        moved = np.abs(change[:, AXIAL_FORCE] / aim.goal[:, AXIAL_CURVATURE]).max()
        return replace(aim, terms=replace(aim.terms, wanted=aim.terms.wanted + change)), 10 * float(moved)

    def require_made(self, setting: Setting, aim: Aim, volts: Array) -> None:
        assert isinstance(aim, _PassageAim)
        curvature = orbit_means(
            setting.model, self._ion(setting.model), aim.centres, setting.model.rig.line_inputs(volts)
        )[1]
        softest = np.linalg.eigvalsh(curvature)[:, 0] / aim.goal[:, AXIAL_CURVATURE]
        if self.ions and softest.min() < _SOFTEST:
            raise cannot_hold(setting.model, aim.centres[[softest.argmin()], :2], volts[softest.argmin()])

    def _ion(self, model: TrapModel) -> Ion:
        return self.start[0].species or model.ions[0]


def guides_between(
    model: TrapModel, axis: int, start: Layout, end: Layout, bias: float = 0.0
) -> tuple[Guide, ...] | None:
    """The `basic_moves`, but with a passage for each well that leaves the RF null along the `axis`."""
    pairs = [
        (one, two)
        for one, two in product(start.wells, end.wells)
        if _is_same_well(one, two) and _leaves_null(model, axis, one, two)
    ]
    paired = {well for pair in pairs for well in pair}
    if any(well.in_channel for well in {*start.wells, *end.wells} - paired):
        raise RefusedError(
            f"wells are split and merged only on the RF null along {'xyz'[axis]}. Carry the ions there "
            "first.",
            "several_moves",
        )
    first, last = (
        Layout(tuple(well for well in layout.wells if all(well is not pair[side] for pair in pairs)))
        for side, layout in enumerate((start, end))
    )
    if (others := basic_moves(first, last, axis, bias)) is None:
        return None
    guides = (*others, *(_guide(model, *pair) for pair in pairs))
    _require_clear(guides, model.calibration.height)
    return guides


def _is_same_well(one: Well, two: Well) -> bool:
    return set(one.ions) == set(two.ions) and bool(one.ions or one.null == two.null)


def _leaves_null(model: TrapModel, axis: int, one: Well, two: Well) -> bool:
    if one.in_channel or two.in_channel:
        return True
    if one.null == two.null or axis == 2 or not has_channels(model.cells):
        return False
    count = 2 + int(3 * abs(two.null[axis] - one.null[axis]) / model.calibration.height)
    return bool(
        np.isnan(Route(model.cells, axis).points(np.linspace(one.null[axis], two.null[axis], count))).any()
    )


def _guide(model: TrapModel, one: Well, two: Well) -> Carry:
    """A crystal keeps its order along the way, which must be the order that is asked for at the end."""
    way = None if one.null == two.null else _best_way(model, one, two)
    headings = way.headings(np.array([0.0, 1.0])) if way else [one.lab_axes[one.weak]] * 2
    before, after = (
        well.ions[:: 1 if heading @ well.lab_axes[well.weak] > 0 else -1]
        for well, heading in zip((one, two), headings, strict=True)
    )
    if before != after:
        arriving = before if after == two.ions else before[::-1]
        raise RefusedError(
            f"the ions arrive in the order {[ion + 1 for ion in arriving]}. Write that in the layout. To "
            "reverse "
            f"them, go by way of a third arm.",
            "several_moves",
        )
    return Passage(start=(one,), end=(two,), way=way) if way else Carry(start=(one,), end=(two,))


@cached_with_first
def _best_way(model: TrapModel, one: Well, two: Well) -> Way:
    """The one that needs the least voltage and the smallest swings of it, and keeps the well stiffest."""
    # The coarser cells will do, and the first plan of the protocol has already computed them.
    model = replace(model, in_junctions=False)
    progress, solver = np.linspace(0, 1, _STATIONS), solver_of(model)
    squares = blend([well.frequencies[well.weak] ** 2 for well in (one, two)], progress)

    def cost(way: Way) -> float:
        rows, most = _rows(model, way, one, progress)
        route, goal = Route(model.cells, 0, way.headings(progress)), np.zeros((_STATIONS, 8))
        goal[:, AXIAL_CURVATURE] = _softened(squares, most, progress)
        terms = Terms(rows, goal, _tolerances(model, one))
        for _ in range(3):
            volts = solver.unbounded(terms)
            made = _scales(most) * _made(model, one, route, way.points(progress), volts)
            terms = replace(terms, wanted=goal - made + terms.made(volts))
        costs = (solver.shares(volts) ** 2).sum(axis=1) + (terms.misses(volts) ** 2).sum(axis=1)
        swings = (np.diff(solver.shares(volts), axis=0) ** 2).sum(axis=1)
        return float(costs.mean() * swings.max() * (squares / goal[:, AXIAL_CURVATURE]).max() ** 2)

    choices = product(_ROUNDINGS, _LEVELLINGS)
    return min((way_between(model.cells, one.null, two.null, *choice) for choice in choices), key=cost)


def _made(model: TrapModel, well: Well, route: Route, points: Array, volts: Array) -> Array:
    """The eight terms (n, 8), as means over a well's ions. Each species feels its own pseudopotential."""
    first, lines = well.species or model.ions[0], model.rig.line_inputs(volts)
    ions = [model.ions[index] for index in well.ions] or [first]
    felt = {ion: orbit_means(model, ion, points, lines) for ion in set(ions)}
    scale = first.charge_to_mass / sum(ion.charge for ion in ions)
    push, curvature = (
        scale * np.sum([ion.mass * felt[ion][term] for ion in ions], axis=0) for term in (0, 1)
    )
    return np.hstack([(route.frame @ push[..., None])[..., 0], curvature_terms(route, curvature)])


def _rows(model: TrapModel, way: Way, well: Well, progress: Array) -> tuple[Array, Array]:
    """The terms (n, 8, channels + 1) in the way's own axes, and the greatest axial curvature (n,) it allows.

    The terms across the way count as shares of the confinement that is left there.
    """
    points, ions = way.points(progress), [model.ions[index] for index in well.ions] or model.ions[:1]
    rows = term_rows(model, Route(model.cells, 0, way.headings(progress)), points, well.species)
    trace = np.trace(LocalResponse.at(model, points, well.species).curvature[..., -1], axis1=1, axis2=2)
    heaviest = min(abs(ion.charge_to_mass / (well.species or ions[0]).charge_to_mass) for ion in ions)
    axial = _AXIAL_SHARES[len(ions) > 1] * heaviest * trace.clip(min=1e-3 * trace[0])
    return rows * _scales(axial)[..., None], axial


def _tolerances(model: TrapModel, well: Well) -> Array:
    found = tolerances(model, replace(well, frequencies=(well.frequencies[well.weak], 0.0), tilt=None))
    found[AXIS] *= _LEANING
    found[RADIAL] *= 2
    return found


def _scales(axial: Array) -> Array:
    scales = np.ones((len(axial), 8))
    scales[:, _ACROSS] = (axial[0] / axial)[:, None]
    return scales


def _softened(wanted: Array, most: Array, share: Array) -> Array:
    """The `wanted` axial curvature, brought smoothly below the `most` except at the two ends."""
    factor = (1 + (wanted / most) ** 4) ** -0.25
    return wanted * factor / blend(factor[[0, -1]], rising(share, 1.0))


def _require_clear(guides: Sequence[Guide], height: float) -> None:
    """All wells move in step, so each is compared with where the others are at that moment."""
    progress = np.linspace(0, 1, 101)
    places = [
        guide.way.points(progress)
        if isinstance(guide, Passage)
        else blend([guide.start[end].point, guide.end[end].point], progress)
        for guide in guides
        for end in (0, -1)
    ]
    for index, guide in enumerate(guides):
        others = places[: 2 * index] + places[2 * index + 2 :]
        if isinstance(guide, Passage) and others:
            gaps = np.linalg.norm(np.array(others) - places[2 * index], axis=-1).min(axis=0)
            if gaps.min() < min(_CLEARANCE * height, 0.99 * gaps[0], 0.99 * gaps[-1]):
                x, y, _ = 1e6 * places[2 * index][gaps.argmin()]
                raise RefusedError(
                    f"the well of ions {[ion + 1 for ion in guide.ions]} would meet another at [{x:z.0f}, "
                    f"{y:z.0f}] µm. "
                    "Move that out of the way first.",
                    "several_moves",
                )
