"""The fit of a whole linear trap to places, frequencies and fields that were measured anywhere along it.

Gauss-Newton, solved among the values since those are far fewer than the unknowns. The first rounds trust the
readings only loosely, since the model is not linear over its first, long steps. Each round finds the wrong
values afresh, and then the sizes of the priors and of the noise.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import Evidence
from calibrations.commissioning.priors import STRAY_KINDS, USUAL
from calibrations.commissioning.readings import USUAL_NOISE, Readings, trap_terms
from calibrations.commissioning.regression import (
    Block,
    Part,
    covariance,
    inverse,
    left_out,
    likeliest_factors,
    wrong_blocks,
)
from calibrations.commissioning.uncertainty import DRIFTING, Uncertainty
from calibrations.measurements import Measurements

# In each round, every reading's noise is widened by this share of what the priors allow it.
_LOOSENESS = (0.1, 0.03, 0.008, 0.002, *[0.0] * 8)
# The fit has converged when no predicted reading changes by `_SETTLED` times its noise. It has failed if a
# change of `_UNSETTLED` times the noise is left after the last round.
_SETTLED, _UNSETTLED = 0.3, 3.0
# The data may rescale each prior, each stated or unstated noise, and the drift between two tables. These are
# the bounds of those factors.
_PRIOR, _STATED, _UNSTATED, _DRIFT = (0.03, 10.0), (1.0, 3.0), (0.1, 100.0), (1e-3, 10.0)
# A drift is assumed only if it raises the log-likelihood by `_CLEAR_DRIFT`. A new day's readings always allow
# the `_USUAL_DRIFTS`, as shares of the stray field's priors.
_CLEAR_DRIFT, _USUAL_DRIFTS = 5.0, (0.2, 0.05)
# How far an unknown camera may be from its first guess: in heights of the ion, and as a share of its scale.
_CAMERA = (1.0, 0.1)
_MOST_ASIDE = 0.5
_SINGLE = ("common", "rf", "uniform")


@dataclass(frozen=True, eq=False)
class Survey:
    """The `data`, with the `points` (rows, 3) where its ions rest, and each row's table, oldest first."""

    data: Measurements
    points: Array
    tables: NDArray[np.intp]
    digests: tuple[str, ...]
    axis: int


@dataclass(frozen=True, eq=False)
class ChipFit:
    """The fitted `calibration`, whose ions rest at the `places` (rows, 3).

    The other arrays are laid out like the data's values. `before`, `residuals` and `left_out` are measured
    minus model: the old one, the new one, and one that was fitted without that row. `expected` is the
    standard deviation of the last. Values that are not `used` were set aside. `scales` has the factor on each
    potential, on all electrodes together and on the RF, with their uncertainties. A place reads as
    `camera`[0] + `camera`[1] × the true one, and `camera_chi_square` says how surely that is not so plain.
    """

    calibration: Calibration
    places: Array
    before: Array
    residuals: Array
    left_out: Array
    expected: Array
    used: NDArray[np.bool_]
    scales: Mapping[str, tuple[float, float]]
    factors: Mapping[str, float]
    camera: tuple[float, float]
    camera_chi_square: float
    settled: bool


@dataclass(eq=False)
class ChipFitter:
    """Changes the kinds of error in `vary`. `camera` is the first guess at one that is not known."""

    start: Calibration
    ion: Ion
    survey: Survey
    vary: Collection[str]
    priors: Mapping[str, float]
    camera: tuple[float, float] | None = None
    _factors: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        survey = self.survey
        self._known = Uncertainty.of(self.start, self.ion, survey.axis, survey.points[:, survey.axis])
        self._errors, self._old = self._known.errors, len(self._known.measured)
        self._weights = self._errors.weights(survey.data.volts, self.ion)
        self._varied = np.isin(self._errors.kinds, list(self.vary))
        usual = [USUAL_NOISE[column.quantity] for column in survey.data.columns]
        self._noise = np.where(np.isnan(survey.data.uncertainties), usual, survey.data.uncertainties)

    def fit(self) -> ChipFit:
        unknowns, points, coupling = np.zeros(len(self._varied)), self.survey.points, None
        before = None
        for looseness in _LOOSENESS:
            readings = self._readings(unknowns, points)
            linear = self._linearised(readings, unknowns, looseness, coupling)
            before = linear.misfit if before is None else before
            kept, precision = self._solve(linear, last=not looseness)
            sizes = self._errors.sizes(self._prior_factors)
            found = sizes**2 * (linear.jacobian[kept].T @ (precision @ linear.values[kept])) * self._varied
            step = np.abs(linear.jacobian[kept] @ (found - unknowns))[self._old :].max(initial=0)
            coupling = self._coupling(readings, linear.jacobian[kept] * sizes, precision, sizes)
            unknowns, points = (
                found,
                np.where(readings.held[:, None], readings.next_points, self.survey.points),
            )
            if not looseness and step < _SETTLED:
                break
        assert before is not None
        return self._result(linear, kept, precision, unknowns, readings, before, step < _UNSETTLED)

    @property
    def _prior_factors(self) -> dict[str, float]:
        """What is not varied is taken to be right, unless an earlier fit says how far it may be off."""
        if evidence := self._known.evidence:
            return dict(evidence.priors)
        return {
            kind: self._factors.get(kind, self.priors.get(kind, 1.0)) * (kind in self.vary) for kind in USUAL
        }

    def _readings(self, unknowns: Array, points: Array) -> Readings:
        errors, data, change = self._errors, self.survey.data, self._errors.change(unknowns)
        for _ in range(4):
            self._expansions = errors.expansions(points, self.ion)
            added = self._weights[..., None] * self._expansions.of(change)
            terms = trap_terms(errors.calibration, self.ion, data.volts, points)
            terms += np.stack([added[:, :-1].sum(axis=1), added[:, -1]], axis=1)
            readings = Readings(errors.calibration, self.ion, data, points, terms)
            if np.abs(readings.next_points - points).max() < 0.02 * self.start.height:
                break
            points = readings.next_points
        return readings

    def _through_camera(self, readings: Readings) -> tuple[Array, Array]:
        """The misfit and the noise, with the places as the first guess at the camera makes them."""
        misfit, noise, (origin, scale) = readings.misfit.copy(), self._noise.copy(), self.camera or (0.0, 1.0)
        data = self.survey.data
        if (is_place := data.quantities == "place").any():
            misfit[:, is_place] += (data.values[:, is_place] - origin) / scale - data.values[:, is_place]
            noise[:, is_place] /= np.where(np.isnan(data.uncertainties[:, is_place]), 1, abs(scale))
        return misfit, noise

    def _linearised(
        self, readings: Readings, unknowns: Array, looseness: float, coupling: Array | None
    ) -> _Linear:
        data, old = self.survey.data, self._old
        misfit, noise = self._through_camera(readings)
        rows, columns = np.nonzero(np.isfinite(misfit))
        slopes = readings.slopes[rows, columns] / noise[rows, columns, None, None]
        new = self._errors.jacobian(self._expansions, self._weights, rows, slopes)
        jacobian = np.vstack([self._known.measured, new])
        values = np.append(np.zeros(old), (misfit / noise)[rows, columns] + new @ unknowns)
        loose = looseness**2 * (new**2).sum(axis=1)
        # Two modes that nearly meet push each other apart by a coupling that neither shows in first order.
        gap = readings.radial_coupling[0]
        coupling = (
            np.full(len(gap), 0.005 * np.nanmax(data.frequencies, initial=0))
            if coupling is None
            else coupling
        )
        fast = np.array(
            [
                column.quantity == "f" and column.label not in ("1", "xyz"[self.survey.axis])
                for column in data.columns
            ]
        )
        loose += (np.outer(coupling**2 / np.hypot(gap, coupling + 1), fast) / noise)[rows, columns] ** 2
        places = readings.places[rows, self.survey.axis]
        camera = np.column_stack([np.full(len(rows), self.start.height), places]) * _CAMERA
        camera *= ((data.quantities == "place") / noise)[rows, columns, None] * bool(self.camera)
        return _Linear(rows, columns, misfit, noise, slopes, jacobian, values, loose, camera)

    def _parts(self, linear: _Linear) -> tuple[Array, dict[str, Part], dict[str, Part]]:
        """The fixed covariance of the values, the parts with unknown factors, and the drifts."""
        data, old, evidence = self.survey.data, self._old, self._known.evidence
        grams = {kind: (part := linear.jacobian[:, self._errors.kinds == kind]) @ part.T for kind in USUAL}
        fixed = np.zeros((len(linear.values),) * 2)
        fixed[:old, :old], fixed[old:, old:] = (
            self._known.noise,
            np.diag(linear.loose) + linear.camera @ linear.camera.T,
        )
        parts = {}
        for kind, factor in self._prior_factors.items():
            if evidence or not factor:
                fixed += factor**2 * grams[kind]
            else:
                usual = self.priors.get(kind, 1.0)
                low, high = (1, 4) if kind in _SINGLE[:2] else (1, _PRIOR[1]) if kind in _SINGLE else _PRIOR
                parts[kind] = Part(grams[kind], (low * usual, high * usual), usual, 1.0)
        stated = np.isfinite(data.uncertainties[linear.rows, linear.columns])
        for quantity in USUAL_NOISE:
            for name, chosen, bounds, spread in (
                (quantity, stated, _STATED, 0.3),
                (f"unstated {quantity}", ~stated, _UNSTATED, 1.5),
            ):
                if (chosen := chosen & (data.quantities[linear.columns] == quantity)).any():
                    parts[f"noise of {name}"] = Part(
                        np.diag(np.append(np.zeros(old), chosen)), bounds, 1.0, spread
                    )
        ages = np.append(np.full(old, len(self.survey.digests)), self._ages[linear.rows])
        drifts = {
            f"drift {index}": Part(
                np.minimum.outer(ages, ages) * sum((grams[kind] for kind in kinds), 0 * fixed),
                _DRIFT,
                usual,
                1.5,
            )
            for index, (kinds, usual) in enumerate(zip(DRIFTING, _USUAL_DRIFTS, strict=True))
        }
        return fixed, parts, drifts if ages.any() else {}

    @property
    def _ages(self) -> NDArray[np.intp]:
        """The age of each row: how many tables came after its own."""
        return len(self.survey.digests) - 1 - self.survey.tables

    def _solve(self, linear: _Linear, last: bool) -> tuple[Block, Array]:
        """The values that are kept, and their precision."""
        fixed, steady, drifts = self._parts(linear)
        parts, old, count = steady | drifts, self._old, len(linear.rows)
        factors = {name: self._factors.get(name, part.usual) for name, part in parts.items()}
        keys = (
            np.arange(count),
            linear.rows,
            self.survey.tables[linear.rows] * linear.misfit.shape[1] + linear.columns,
        )
        blocks = [old + np.flatnonzero(key == value) for key in keys for value in np.unique(key)]

        def kept_with(factors: Mapping[str, float]) -> tuple[Block, list[Block]]:
            found = wrong_blocks(
                linear.values, covariance(fixed, parts, factors), blocks, int(_MOST_ASIDE * count)
            )
            wrong = [blocks[index] for index in found]
            return np.setdiff1d(np.arange(len(linear.values)), np.concatenate([[], *wrong])), wrong

        kept, wrong = kept_with(factors)
        strays = {name: part for name, part in parts.items() if name in STRAY_KINDS or name in drifts}
        if strays and (columns := [block for block in wrong if len(block) > linear.misfit.shape[1]]):
            # A whole column may look wrong only because the stray field is stronger than usual.
            others = covariance(
                fixed, {name: part for name, part in parts.items() if name not in strays}, factors
            )
            widest = np.union1d(kept, np.concatenate(columns))
            factors |= likeliest_factors(linear.values, widest, others, strays, factors)[0]
            kept = kept_with(factors)[0]
        self._factors, cost = likeliest_factors(linear.values, kept, fixed, parts, factors)
        if last and drifts and not old:
            without, steady_cost = likeliest_factors(linear.values, kept, fixed, steady, self._factors)
            if steady_cost < cost + _CLEAR_DRIFT:
                self._factors = without | dict.fromkeys(drifts, 0.0)
        return kept, inverse(covariance(fixed, parts, self._factors)[np.ix_(kept, kept)])[0]

    def _coupling(self, readings: Readings, scaled: Array, precision: Array, sizes: Array) -> Array:
        """How far (rows,) that of the two fastest modes is still unknown, in Hz."""
        traps = np.arange(len(readings.points))
        slopes = self._errors.jacobian(self._expansions, self._weights, traps, readings.radial_coupling[1])
        return _deviations(np.nan_to_num(slopes) * sizes, scaled, precision)

    def _result(
        self,
        linear: _Linear,
        kept: Block,
        precision: Array,
        unknowns: Array,
        readings: Readings,
        before: Array,
        settled: bool,
    ) -> ChipFit:
        errors, data, new = self._errors, self.survey.data, kept[self._old :] - self._old
        rows, columns = linear.rows[new], linear.columns[new]
        change, sizes = errors.change(unknowns), errors.sizes(self._prior_factors)
        calibration = errors.changed(change, self.ion, self._evidence(linear, new, readings.points))
        # The misses are computed again from the calibration that will be written, so that they describe that
        # file.
        final = Readings.near(calibration, self.ion, data, readings.next_points)
        residuals, noise = self._through_camera(final)
        camera = np.pad(linear.camera[new], ((self._old, 0), (0, 0)))
        shift, spread = camera.T @ precision @ linear.values[kept], np.eye(2) - camera.T @ precision @ camera
        units, (origin, scale) = np.array([self.start.height, 1]) * _CAMERA, self.camera or (0.0, 1.0)
        places = final.places[:, [self.survey.axis]]
        residuals[:, data.quantities == "place"] -= shift[0] * units[0] + shift[1] * units[1] * places
        plain = shift - np.array([-origin / scale, 1 / scale - 1]) / units
        blocks = [self._old + np.flatnonzero(rows == row) for row in np.unique(rows)]
        table, used = np.full((2, *residuals.shape), np.nan), np.zeros(residuals.shape, bool)
        table[:, rows, columns], used[rows, columns] = (
            np.array(left_out(linear.values[kept], precision, blocks))[:, self._old :],
            True,
        )
        count = len(change.scales)
        picks = errors.change(np.eye(count + 3, len(unknowns))[:count]).scales.T
        picks = np.pad(
            np.vstack([picks[:-2], USUAL["common"] * np.eye(count)[0], picks[-1]]),
            ((0, 0), (0, len(unknowns) - count)),
        )
        estimates = zip(
            1 + picks @ unknowns,
            _deviations(picks * sizes, linear.jacobian[kept] * sizes, precision),
            strict=True,
        )
        return ChipFit(
            calibration=calibration,
            places=final.places,
            before=before,
            residuals=residuals,
            left_out=np.where(used, table[0] * noise, residuals),
            expected=table[1] * noise,
            used=used,
            scales=dict(zip((*errors.potentials.electrodes[:-1], "common", "rf"), estimates, strict=True)),
            factors=self._prior_factors | self._factors,
            camera=(origin + scale * shift[0] * units[0], scale * (1 + shift[1] * units[1])),
            camera_chi_square=float(plain @ np.linalg.solve(spread, plain)),
            settled=settled,
        )

    def _evidence(self, linear: _Linear, new: Block, points: Array) -> Evidence:
        data, (rows, columns) = self.survey.data, (linear.rows[new], linear.columns[new])
        names = np.char.add(
            np.where(np.isnan(data.uncertainties[rows, columns]), "unstated ", ""), data.quantities[columns]
        )
        noise = np.sqrt(np.square([self._factors[f"noise of {name}"] for name in names]) + linear.loose[new])
        drift = np.square([self._factors.get(f"drift {index}", 0.0) for index in range(2)])
        weights = self._weights.copy()
        priors = {kind: factor or 1.0 for kind, factor in self._prior_factors.items()}
        latest = Evidence(
            self.survey.axis,
            points,
            weights,
            np.outer(self._ages, drift).astype(float),
            rows,
            linear.slopes[new] / noise[:, None, None],
            linear.camera[new] / noise[:, None],
            priors,
            self.survey.digests,
        )
        if not (earlier := self._known.evidence):
            return latest
        earlier = replace(earlier, drifts=earlier.drifts + len(latest.digests) * drift)
        latest = replace(latest, traps=latest.traps + len(earlier.points))
        arrays = ("points", "volts", "drifts", "traps", "slopes", "camera")
        joined: dict[str, Any] = {
            name: np.concatenate([vars(earlier)[name], vars(latest)[name]]) for name in arrays
        }
        return replace(latest, **joined, digests=earlier.digests + latest.digests)


@dataclass(frozen=True, eq=False)
class _Linear:
    """The fit linearised about one guess: `values` = `jacobian` @ unknowns, in units of their `noise`.

    They begin with those of earlier fits. Each new one has its place in the `rows` and `columns` of the
    `misfit`, its `slopes` by the terms and by the `camera`, and a variance `loose` for the model's curvature.
    """

    rows: Block
    columns: Block
    misfit: Array
    noise: Array
    slopes: Array
    jacobian: Array
    values: Array
    loose: Array
    camera: Array


def _deviations(slopes: Array, measured: Array, precision: Array) -> Array:
    """The posterior standard deviations of values with those `slopes`, once the `measured` ones are known."""
    shared = slopes @ measured.T
    return np.sqrt(((slopes**2).sum(axis=1) - ((shared @ precision) * shared).sum(axis=1)).clip(min=0))
