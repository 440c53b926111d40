"""`calibration plan`: static traps for one ion that teach most about an experiment's layouts and ways.

Many traps are drawn along the ways. Each keeps what it can of the voltages that the experiment has there,
since their errors are what matters. Those that might not hold an ion are dropped, and the rest compete.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import elementary_charge
from scipy.integrate import cumulative_trapezoid
from threadpoolctl import threadpool_limits

from calibrations.commissioning.fitted import SENSED_TERMS
from calibrations.commissioning.planning import most_telling
from calibrations.commissioning.readings import Readings, blank
from calibrations.commissioning.uncertainty import Uncertainty
from calibrations.measurements import Measurements
from calibrations.solver import Terms
from calibrations.taylor import CURVATURE
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.library_moves import move_experiments
from waveforms.files.inputs.wiring import all_electrodes
from waveforms.files.lab.measurement_tables import write_survey
from waveforms.model.layout import Well
from waveforms.model.made_wells import Profile
from waveforms.model.route import Route
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.layouts import named_layouts
from waveforms.synthesis.planning.protocol import model_of, untimed_parts
from waveforms.synthesis.planning.statics import rest_of
from waveforms.synthesis.planning.terms import (
    AXIAL_CURVATURE,
    MARGIN,
    RADIAL,
    secular_trace,
    solver_of,
    term_rows,
    tolerances,
)
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.verdict import refusals

MOST_TRAPS = 200

_OFFERED, _MOMENTS, _MOST_WANTED, _CHIPS, _SEED = 600, 17, 240, 48, 7
# The accuracy that a survey aims for: the axial field and the two radial fields in V/m, and the relative
# axial curvature.
_FIELD_TOLERANCES, _CURVATURE_TOLERANCE = (1.35, 2.3, 2.3), 2.7e-3
_LAYOUT_WEIGHT = 1.4
# In eV: the depth that a trap should keep on the worst chip, and the least that will do.
_DEEP, _SHALLOWEST = 8e-3, 1e-3
# The radial frequencies differ by at least this share, so that they can be told apart.
_SPLIT = 0.03


@dataclass(frozen=True, eq=False)
class SurveyPlan:
    """The `volts` (traps, lines) at the electrodes, with each trap's `places` (m) along the axis.

    `frequencies` (traps, 3) are the model's, in Hz, and `depths` (eV) those on the worst of the chips that
    its uncertainty allows. `before` and `after` are the largest uncertainties at the layouts, in SI units: of
    the axial field, of the field across the axis, and of the axial frequency as a share.
    """

    experiment: Experiment
    volts: Array
    places: Array
    frequencies: Array
    depths: Array
    before: Array
    after: Array

    @property
    def electrodes(self) -> tuple[list[str], Array]:
        """All of the calibration's, fixed ones too, with their voltages (traps, electrodes)."""
        return all_electrodes(self.experiment, self.volts)

    @property
    def figures(self) -> dict[str, Any]:
        names = ("axial_field_v_per_m", "radial_field_v_per_m", "frequency_share")
        rows = zip(
            (1e6 * self.places).tolist(), self.frequencies.tolist(), (1e3 * self.depths).tolist(), strict=True
        )
        return {
            "traps": [
                {"near_um": place, "frequencies_hz": modes, "least_depth_mev": depth}
                for place, modes, depth in rows
            ],
            "uncertainty_before": dict(zip(names, self.before.tolist(), strict=True)),
            "uncertainty_after": dict(zip(names, self.after.tolist(), strict=True)),
        }

    @property
    def remarks(self) -> list[str]:
        lines = [f"{'near, µm':>9}  {'modes in the model, kHz':24}least depth on {_CHIPS} chips, meV"]
        for place, modes, depth in zip(self.places, self.frequencies, self.depths, strict=True):
            lines.append(
                f"{1e6 * place:9.1f}  {', '.join(f'{mode / 1e3:.0f}' for mode in modes):24}{1e3 * depth:.0f}"
            )
        for words, (along, across, share) in (("Now", self.before), ("Afterwards", self.after)):
            lines.append(
                f"{words} the layouts are known to {along:.3g} V/m along the axis, {across:.3g} V/m across "
                f"it, and {100 * share:.2g}% in frequency."
            )
        return lines

    def export(self, path: Path, readings: Measurements | None = None) -> None:
        """The table to fill in, or with its `readings`."""
        names, volts = self.electrodes
        empty = blank(volts, self.experiment.axis)
        unread = replace(empty, values=np.nan * empty.values, uncertainties=np.nan * empty.values)
        write_survey(path, names, self.places, readings or unread)


@threadpool_limits.wrap(1)
def plan_survey(experiment: Experiment, count: int) -> SurveyPlan:
    """The traps to measure with the experiment's first ion, given its present calibration."""
    if not 1 <= count <= MOST_TRAPS:
        raise InputError(f"--count: {count} is out of range. Plan 1 to {MOST_TRAPS} traps.")
    try:
        return _planned(experiment, count)
    except refusals.CAUSES as error:
        raise refusals.as_refusal(error, experiment) from None


def _planned(experiment: Experiment, count: int) -> SurveyPlan:
    whole = model_of(experiment) if experiment.protocol else TrapModel.of(experiment)
    model, axis, random = whole.alone(None), experiment.axis, np.random.default_rng(_SEED)
    route, ion = Route(model.cells, axis), experiment.ion
    if not (model.calibration.potentials and route.is_line) or model.calibration.span is not None:
        raise InputError(
            f"{experiment.origin}: a survey is for a linear trap along its `axis`, with a calibration from "
            "outlines or grids. For any other, move each electrode singly and measure the frequencies."
        )
    used, points, at_rest, frequency = _in_use(experiment, whole, route)
    known = Uncertainty.of(model.calibration, ion, axis, points[:, axis])
    volts, places = _offered(model, route, used, points, frequency, random)
    readings = Readings.near(model.calibration, ion, blank(volts, axis), places)
    frequencies, depths = -readings.misfit[:, 1:4], _worst_depths(known, route, volts, readings.places)
    sound = readings.held & (np.diff(frequencies).min(axis=1) > _SPLIT * frequencies[:, 2])
    sound &= _stay_stable(known, readings)
    enough = np.quantile(depths[sound], 0.6) if sound.any() else 0.0
    if len(safe := np.flatnonzero(sound & (depths > np.clip(enough, _SHALLOWEST, _DEEP)))) < min(count, 10):
        raise RefusedError(
            f"{experiment.origin}: too few traps are sure to hold an ion if the chip differs from its model "
            "as far as it may. Raise the layouts' frequencies or the voltage limits, or fit what you have "
            "measured.",
            "unstable",
        )
    slopes = readings.slopes[safe] / readings.data.uncertainties[safe, :, None, None]
    offered = known.derivatives(volts[safe], readings.points[safe], slopes)
    scales = np.append(_FIELD_TOLERANCES, _CURVATURE_TOLERANCE * frequency**2 / ion.charge_to_mass)
    terms = np.zeros((len(points), 4, 2, SENSED_TERMS))
    terms[:, np.arange(4), 0, [axis, *route.across, CURVATURE[axis, axis]]] = 1 / scales
    wanted = known.derivatives(model.rig.line_inputs(used), points, terms)
    # A split's voltages are many times a well's, and so are its errors. Without this limit it would claim
    # every trap of the survey.
    sizes = np.linalg.norm(used - solver_of(model).start, axis=1)
    weights = np.where(
        np.arange(len(used)) < at_rest, _LAYOUT_WEIGHT, (np.median(sizes[:at_rest]) / sizes).clip(max=1)
    )
    chosen, *spreads = most_telling(known, offered, np.concatenate(wanted * weights[:, None, None]), count)
    worst = np.reshape(spreads, (2, -1, 4))[:, :at_rest].max(axis=1) / _LAYOUT_WEIGHT
    worst *= [*_FIELD_TOLERANCES, _CURVATURE_TOLERANCE / 2]
    before, after = np.column_stack([worst[:, 0], worst[:, 1:3].max(axis=1), worst[:, 3]])
    # In order along the axis, so that one ion can be carried from each trap to the next.
    order = safe[chosen][np.argsort(readings.places[safe[chosen], axis], kind="stable")]
    return SurveyPlan(
        experiment,
        volts[order],
        readings.places[order, axis],
        frequencies[order],
        depths[order],
        before,
        after,
    )


def _in_use(experiment: Experiment, model: TrapModel, route: Route) -> tuple[Array, Array, int, float]:
    """Channel voltages (n, channels) with a point (n, 3) at which each matters, and how many are of layouts.

    Single wells fill the gaps between those. Last comes the usual axial frequency, in rad/s.
    """
    experiments = [experiment] * bool(experiment.protocol) + list(move_experiments(experiment).values())[::2]
    moves = [move for each in experiments for part in untimed_parts(each, model) for move in part.moves]
    layouts = [
        *named_layouts(experiment, model).values(),
        *(end for move in moves for end in (move.start, move.end)),
    ]
    if not layouts:
        raise InputError(f"{experiment.origin}: there is nothing to plan for. Add `layouts` or a `protocol`.")
    rests = [
        (rest_of(model, route.axis, layout).volts, well.point)
        for layout in dict.fromkeys(layouts)
        for well in layout.wells
    ]
    frequency = float(np.median([well.frequencies[well.weak] for layout in layouts for well in layout.wells]))
    ways = []
    for move in (move for move in moves if not move.held):
        time = np.linspace(0, move.duration, _MOMENTS + 2)[1:-1]
        positions = (
            np.array([[move.start.wells[0].point]] * _MOMENTS) if move.exact_turn else move.positions(time)
        )
        ways += [
            (volts, point)
            for volts, points in zip(move.volts(time), positions, strict=True)
            for point in points
        ]
    places, alone = [point[route.axis] for _, point in rests], model.alone(None)
    between = route.points(
        np.linspace(min(places), max(places), 1 + int(6 * np.ptp(places) / model.calibration.height))
    )
    gentle = _wells(
        alone, route, between, np.full(len(between), frequency), np.tile([-0.2, 0], (len(between), 1)), 0.0
    )
    ways = [*zip(gentle, between, strict=True), *ways]
    volts, points = map(np.array, zip(*rests, *ways[:: len(ways) // _MOST_WANTED + 1], strict=True))
    return volts, points, len(rests), frequency


def _offered(
    model: TrapModel, route: Route, used: Array, points: Array, frequency: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Electrode voltages (traps, lines) that the DACs can make, and each trap's point on the RF null."""
    picks, solver = random.integers(len(used), size=_OFFERED), solver_of(model)
    places = route.points(
        points[picks, route.axis] + 0.15 * model.calibration.height * random.standard_normal(_OFFERED)
    )
    places = np.where(np.isnan(places), points[picks], places)
    kept = (used[picks] - solver.start) * random.choice([0, 0, 0.6, 1], (_OFFERED, 1))
    # Voltages that change no term of the well show the electrodes one by one.
    extra = (
        random.standard_normal((_OFFERED, solver.spare.shape[1]))
        @ solver.spare.T
        * random.choice([0, 0, 0.03], (_OFFERED, 1))
    )
    tilts, sizes = (
        random.choice([0, 0, 0, 0.5, -0.5, 2], _OFFERED) * np.pi / 4,
        random.uniform(0.12, 0.45, _OFFERED),
    )
    radials = -sizes[:, None] * np.column_stack([np.cos(2 * tilts), np.sin(2 * tilts) / 2])
    volts = _wells(
        model, route, places, frequency * random.uniform(0.7, 1.6, _OFFERED), radials, kept + extra
    )
    dac = DacLevels(model.levels(volts.min(axis=0), volts.max(axis=0)))
    return model.rig.line_inputs(dac.volts(np.rint(dac.exact_codes(volts)))), places


def _wells(
    model: TrapModel, route: Route, points: Array, frequencies: Array, radials: Array, added: Array | float
) -> Array:
    """The volts (n, channels) nearest to `added`. `radials` (n, 2) are shares of the radial curvature."""
    like = Well((float(np.median(frequencies)), 0.0), null=tuple(points[0]))
    wanted = np.zeros((len(points), 8))
    wanted[:, AXIAL_CURVATURE], wanted[:, RADIAL] = frequencies**2, radials * secular_trace(model, like) / 2
    terms = Terms(
        term_rows(model, route, points, None), wanted, tolerances(model, replace(like, splitting=1.0))
    )
    return solver_of(model).shifted(added + np.zeros((len(points), 1))).solve(terms, margin=MARGIN)


def _stay_stable(known: Uncertainty, readings: Readings) -> np.ndarray:
    """Whether each trap's modes still confine if their curvatures are off by three standard deviations."""
    slopes = known.derivatives(readings.data.volts, readings.points, readings.slopes[:, 1:3])
    spreads = known.deviations(slopes)
    return np.asarray((2 * 3 * spreads < 0.9 * -readings.misfit[:, 1:3]).all(axis=1))


def _worst_depths(known: Uncertainty, route: Route, volts: Array, places: Array) -> Array:
    """The axial depth (traps,) in eV of the well nearest to each place, on the worst of the drawn chips."""
    calibration, ion, along = route.cells.calibration, known.ion, places[:, route.axis]
    reach = np.abs(along - calibration.origin[route.axis]).max() / calibration.height + 3
    profile = Profile.about(route, tuple(calibration.origin), float(np.ceil(reach)))
    near = np.flatnonzero(
        np.abs(profile.positions - along.mean()) < np.abs(along - along.mean()).max() + 3 * calibration.height
    )[::2]
    positions = profile.positions[near]
    points = np.where(np.arange(3) == route.axis, positions[:, None], calibration.origin)
    slopes = known.errors.expansions(points, ion).up_to(3).of(known.draws(_CHIPS))[..., :-1, route.axis]
    rises = cumulative_trapezoid(slopes, positions, axis=1, initial=0) * ion.charge / elementary_charge
    depths = np.zeros(len(volts))
    for trap, (weights, place) in enumerate(zip(known.errors.weights(volts, ion), along, strict=True)):
        energy = profile.energy(ion, volts[trap])[near] + rises @ weights[:-1]
        distance = (positions - place) / calibration.height
        bottom = np.where(np.abs(distance) < 0.5, energy, np.inf).min(axis=1)
        tops = [
            np.where((side * distance >= 0.5) & (side * distance < 3), energy, -np.inf).max(axis=1)
            for side in (-1, 1)
        ]
        depths[trap] = (np.minimum(*tops) - bottom).min()
    return depths
