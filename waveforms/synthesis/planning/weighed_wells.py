"""The voltages of a layout at rest whose terms may conflict, and the shims of its wells.

Place and axial frequency are never given up. Then come the RF null and the tilt, then the depth, and last the
axis and the radial splitting.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from calibrations.errors import LimitError, UnreachableError, UnstableTrapError
from calibrations.solver import Terms
from waveforms.arrays import Array
from waveforms.model.layout import Layout, Well
from waveforms.model.made_wells import MadeWell
from waveforms.model.route import Route
from waveforms.model.target import Indices
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.barriers import Barrier, missing_depth, possible_barriers
from waveforms.synthesis.planning.radials import wanted_curvature
from waveforms.synthesis.planning.terms import (
    AXIAL_CURVATURE,
    AXIAL_FORCE,
    AXIS,
    CURVATURES,
    FORCES,
    MARGIN,
    RADIAL,
    SPLITTING,
    cannot_hold,
    curvature_terms,
    secular_trace,
    solver_of,
    states_radials,
    term_rows,
    tilt_of,
    tilting,
    tolerances,
)

_ROUNDS, _DEEPENINGS, _CONCESSIONS = 8, 6, 60
# The rounds end when no term changes by this share of its tolerance.
_SETTLED = 1e-3
# When a term must give way, a splitting's tolerance is multiplied by `_GIVING_WAY`, and a depth by
# `_SHALLOWER`.
_GIVING_WAY, _SHALLOWER = 8.0, 0.8
# An important term counts as spoilt if it misses by this many tolerances.
_SPOILT = 1.5
# A lesser term is blamed for that if it misses by `_IN_CONFLICT` of its own tolerance. No barrier below
# `_SHALLOWEST` (eV) is kept.
_IN_CONFLICT, _SHALLOWEST = 0.3, 2e-3
# A well is not made if it misses its axial curvature by this share, or its place by this much in m. The
# rounds make up for any smaller miss.
_WRONG_CURVATURE, _WRONG_PLACE = 0.01, 0.25e-6
# Radial fields lower a barrier. Lowering it by this many times its depth costs one tolerance. Unconstrained
# fields need the least voltage, but a barrier that is hard to make is found only with small ones, so these
# are tried in turn.
_LOWERINGS = (1e6, 3.0, 0.2)
# The least difference of the radial curvatures that makes a tilt, in units of the tilt's tolerance.
_LEAST_SPLITTING = 12.0


def weighed_volts(model: TrapModel, route: Route, layout: Layout) -> Array:
    """The channel voltages (channels,), inside the limits."""
    request, wells = _deepest(model, route, layout), layout.wells
    volts = request.volts
    if not any(any(well.field) for well in wells):
        return volts
    # The fields are added to the finished wells, and change none of their other terms.
    terms, fields = request.terms(), np.array([route.of(well).frame @ well.field for well in wells])
    ratios = np.array([(well.species or model.ions[0]).charge_to_mass for well in wells])
    wanted = terms.made(volts[None])
    wanted[0, request.sideways :][: 8 * len(wells)].reshape(-1, 8)[:, FORCES] -= ratios[:, None] * fields
    return replace(solver_of(model), start=volts).solve(replace(terms, wanted=wanted), margin=MARGIN / 2)[0]


def field_shims(model: TrapModel, axis: int, layout: Layout) -> Array:
    """The voltages (wells, 3, channels) per V/m along x, y and z in each well, which change nothing else."""
    route, solver = Route(model.cells, axis), solver_of(model)
    terms = Terms.joined([_first_terms(model, route, well) for well in layout.wells])
    wanted = np.zeros((len(layout.wells), 3, len(layout.wells), 8))
    for index, well in enumerate(layout.wells):
        wanted[index, :, index, FORCES] = (
            -(well.species or model.ions[0]).charge_to_mass * route.of(well).frame.T
        )
    wanted = terms.made(solver.start) + wanted.reshape(-1, terms.wanted.shape[1])
    return (solver.unbounded(replace(terms, wanted=wanted)) - solver.start).reshape(len(layout.wells), 3, -1)


@dataclass(eq=False)
class _Request:
    """The terms of each well, and the barriers that make the wells deep, as the rounds have left them.

    `tilted` has the indices of the wells whose slower radial mode is held along their tilt, and `leaning` of
    those whose axis may turn by a degree or two from the trap's. The barriers are linear about the voltages
    `tangent`.
    """

    model: TrapModel
    route: Route
    layout: Layout
    lowering: float
    parts: list[Terms] = field(init=False)
    barriers: list[Barrier] = field(default_factory=list)
    tilted: list[int] = field(default_factory=list)
    leaning: set[int] = field(default_factory=set)
    volts: Array = field(init=False)
    tangent: Array = field(init=False)

    def __post_init__(self) -> None:
        wells = self.layout.wells
        self.parts = [_first_terms(self.model, self.route, well) for well in wells]
        # Neighbours often share their radial curvature, and the tool's own choice must not pull on a request.
        for index, well in enumerate(wells):
            if not states_radials(well) and any(map(states_radials, wells)):
                self._widen(index, RADIAL)
        self.solve()
        self.tilted = [index for index, well in enumerate(wells) if well.tilt is not None]
        self.solve()
        self.tangent = self.volts
        for index, well in enumerate(wells):
            for side in (-1, 1) if well.depth else ():
                possible = possible_barriers(self.model, self.route, self.layout, index, side)
                self.barriers.append(min(possible, key=self._cost_with))

    def settle(self) -> None:
        """First the barriers, and then the wells' exact modes."""
        for _ in range(_DEEPENINGS if self.barriers else 0):
            self.solve()
            self.correct()
            self.tangent = (self.tangent + 2 * self.volts) / 3
        for _ in range(_ROUNDS):
            self.solve()
            if not self.correct():
                break

    @property
    def sideways(self) -> int:
        """How many terms come before those of the wells."""
        return sum(2 * len(barrier.points) for barrier in self.barriers)

    def terms(self, *more: Barrier) -> Terms:
        """The barriers' sideways fields, then the terms of the wells, of the barriers and of the tilts."""
        barriers = (*self.barriers, *more)
        floors = [barrier.rises(self.tangent) for barrier in barriers]
        # A splitting of the wrong sign would turn a tilt by 90°.
        for part in (self.parts[index] for index in self.tilted):
            least = np.minimum(_LEAST_SPLITTING * part.tolerances[-1], -part.wanted[:, [SPLITTING]] / 2)
            floors.append(Terms(-part.rows[:, [SPLITTING]], least, part.tolerances[-1:]))
        terms = Terms.joined([*(barrier.sideways(self.lowering) for barrier in barriers), *self.parts])
        return solver_of(self.model).with_floors(terms, Terms.joined(floors), MARGIN) if floors else terms

    def solve(self) -> None:
        """Plain least squares would spoil the important terms for a request that is far out of reach."""
        for _ in range(_CONCESSIONS):
            volts = solver_of(self.model).solve(terms := self.terms(), margin=MARGIN)[0]
            if not self._give_way(np.abs(terms.misses(volts)[0, self.sideways :])):
                break
        self.volts = volts
        wells, misses = (
            self.layout.wells,
            np.array([(part.made(volts) - part.wanted)[0] for part in self.parts]),
        )
        allowed = np.outer(
            [well.frequencies[well.weak] ** 2 for well in wells], [_WRONG_PLACE, _WRONG_CURVATURE]
        )
        if (failed := (np.abs(misses[:, [AXIAL_FORCE, AXIAL_CURVATURE]]) > allowed).any(axis=1)).any():
            raise cannot_hold(
                self.model, np.array([well.null[self.route.axis] for well in wells])[failed], volts
            )

    def correct(self) -> bool:
        """Make up for what the wells' exact modes show. Returns whether anything is left to gain."""
        wells, (low, high) = self.layout.wells, self.model.wiring.channel_bounds
        try:
            changes = [_correction(self.model, self.route, well, self.volts) for well in wells]
        except UnstableTrapError:
            # If the limits have cost a well its radial confinement, a stronger RF is not the remedy.
            if (np.abs(2 * self.volts - low - high) > (1 - 2 * MARGIN) * (high - low)).any():
                places = np.array([well.null[self.route.axis] for well in wells])
                raise cannot_hold(self.model, places, self.volts) from None
            raise
        pairs = list(zip(changes, self.parts, strict=True))
        axial = [AXIAL_FORCE, AXIAL_CURVATURE]
        # A term that the electrodes cannot make, such as two wells exactly alike, is not corrected by asking
        # for more of it.
        for change, part in pairs:
            miss = (part.made(self.volts) - part.wanted)[0]
            change[axial] += (miss * (change != 0) * (np.abs(miss) > _IN_CONFLICT * part.tolerances))[axial]
        self.parts = [replace(part, wanted=part.wanted + change) for change, part in pairs]
        return any((np.abs(change) > _SETTLED * part.tolerances).any() for change, part in pairs)

    def _cost_with(self, barrier: Barrier) -> float:
        solver, terms = solver_of(self.model), self.terms(barrier)
        volts = solver.solve(terms, margin=MARGIN)
        return float((solver.shares(volts) ** 2).sum() + (terms.misses(volts) ** 2).sum())

    def _give_way(self, misses: Array) -> bool:
        """Loosen the least important terms that are in a conflict. Returns whether there were any."""
        sizes = np.cumsum([8 * len(self.parts), *(len(barrier.points) for barrier in self.barriers)])
        of_wells, *of_barriers, of_tilts = np.split(misses, sizes)
        of_wells, shallow = of_wells.reshape(-1, 8), [part.max() for part in of_barriers]
        spoilt = max(np.delete(of_wells, SPLITTING, axis=1).max(), of_tilts.max(initial=0))
        if max([spoilt, *shallow]) > 1 and len(
            unsplit := np.flatnonzero(of_wells[:, SPLITTING] > _IN_CONFLICT)
        ):
            for index in unsplit.tolist():
                self._widen(index, slice(SPLITTING, SPLITTING + 1))
            return True
        if max([spoilt, *shallow]) < _SPOILT:
            return False
        if leaning := set(np.flatnonzero(of_wells[:, AXIS].max(axis=1) > 1).tolist()) - self.leaning:
            for index in leaning:
                self._widen(index, AXIS)
            self.leaning |= leaning
            return True
        if spoilt < _SPOILT:
            return False
        if max(shallow, default=0) > _IN_CONFLICT:
            barrier = self.barriers.pop(int(np.argmax(shallow)))
            depth = _SHALLOWER ** (1 + np.log10(spoilt / _SPOILT)) * barrier.depth
            self.barriers += [replace(barrier, depth=depth)] * bool(depth > _SHALLOWEST)
            return True
        if of_tilts.max(initial=0) > 1:
            self.tilted.pop(int(of_tilts.argmax()))
            return True
        lesser = np.delete(np.arange(8), [AXIAL_FORCE, AXIAL_CURVATURE])
        if of_wells[:, [AXIAL_FORCE, AXIAL_CURVATURE]].max() < _SPOILT:
            return False
        yielding = of_wells[:, lesser] > _IN_CONFLICT
        for index, terms in enumerate(yielding):
            self._widen(index, lesser[terms])
        return bool(yielding.any())

    def _widen(self, index: int, terms: slice | Indices) -> None:
        wider = self.parts[index].tolerances.copy()
        wider[terms] *= _GIVING_WAY
        self.parts[index] = replace(self.parts[index], tolerances=wider)


def _deepest(model: TrapModel, route: Route, layout: Layout) -> _Request:
    """The settled request that lacks the least depth. A depth alone never gets a layout refused."""
    shallow = replace(layout, wells=tuple(replace(well, depth=None) for well in layout.wells))
    (plain := _Request(model, route, shallow, 0.0)).settle()
    best, least = plain, missing_depth(model, route, layout, plain.volts)
    for lowering in _LOWERINGS:
        if not least:
            break
        with suppress(LimitError, UnreachableError, UnstableTrapError):
            (request := _Request(model, route, layout, lowering)).settle()
            if (missing := missing_depth(model, route, layout, request.volts)) < least:
                best, least = request, missing
    return best


def _wanted(model: TrapModel, route: Route, well: Well, trace: float) -> Array:
    return np.append(np.zeros(3), curvature_terms(route, wanted_curvature(model, route, well, trace)))


def _first_terms(model: TrapModel, route: Route, well: Well) -> Terms:
    """A well's terms before any correction, in its tilted axes."""
    route = route.of(well)
    wanted = _wanted(model, route, well, secular_trace(model, well))
    turn, rows = tilting(tilt_of(wanted)), term_rows(model, route, well.point[None], well.species)
    return Terms(turn @ rows, (turn @ wanted)[None], tolerances(model, well))


def _correction(model: TrapModel, route: Route, well: Well, volts: Array) -> Array:
    """What to add to a well's wanted terms (8,), since its exact modes differ from the secular series."""
    route = route.of(well)
    try:
        made = MadeWell.near(route, well.species or model.ions[0], model.rig.line_inputs(volts), well.point)
    except UnstableTrapError as error:
        raise UnstableTrapError(f"in the well at {well.null[route.axis] * 1e6:.4g} µm, {error}") from None
    squares, change = made.frequencies**2, np.zeros(8)
    change[AXIAL_FORCE] = made.axial_frequency**2 * (made.point - well.point) @ route.frame[0]
    if states_radials(well):
        wanted = _wanted(model, route, well, squares.sum())
        miss = tilting(tilt_of(wanted)) @ (
            wanted - np.append(np.zeros(3), curvature_terms(route, made.axes.T * squares @ made.axes))
        )
        stated = [all(well.frequencies)] * 3 + [
            bool(all(well.frequencies) or well.splitting or well.radial),
            True,
        ]
        # A larger miss is a term that was given up, and insisting on it would only spoil the others.
        change[CURVATURES] = miss[CURVATURES] * stated * (np.abs(miss[CURVATURES]) < 0.01 * squares.sum())
    if well.in_channel or well.axial(route.axis) == well.weak:
        change[AXIAL_CURVATURE] = well.frequencies[well.weak] ** 2 - made.axial_frequency**2
    return change
