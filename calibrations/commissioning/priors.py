"""The ways in which a chip may differ from its model, each with a normal prior.

Every potential has a scale. Its shape, and the stray field, are corrected by dipoles in two layers: a near
one where the electrodes are, and a far one all around for whatever else is in the chamber. An electrode's
dipoles are in proportion to its own field: beside them for the near ones, and on the mean along the axis for
the far ones. So outlines and grids are treated alike.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import SENSED_TERMS, Evidence, FittedPotentials, dipole_gradients
from calibrations.geometry import SurfacePotentials
from calibrations.null import newton_null
from calibrations.potentials import taylor_terms
from calibrations.taylor import CURVATURE, TERMS

USUAL = {
    "common": 0.1,
    "scales": 0.025,
    "rf": 0.1,
    "edges": 0.004,
    "rf_edges": 0.0005,
    "surroundings": 0.01,
    "uniform": 100.0,
    "distant": 15.0,
    "patches": 25.0,
}
"""Standard deviations: the first six are shares of an electrode's field, and the others are in V/m."""
STRAY_KINDS = ("uniform", "distant", "patches")

# The near dipoles' spacing along the axis and their distances to its side, then the far dipoles' spacing and
# distance. All are in units of the ion's height.
_SPACING, _SIDEWAYS = 0.28, np.array([-2.4, -1.4, -0.8, -0.38, 0.0, 0.38, 0.8, 1.4, 2.4])
_FAR_SPACING, _FAR_RADIUS = 7.0, 11.0
# An electrode has no dipoles where its field is below this share of its strongest.
_FAINT = 0.03


@dataclass(frozen=True, eq=False)
class Change:
    """A change to a chip.

    It has the `scales` (..., potentials + 1), the `moments` (..., dipoles, potentials + 1) and the stray
    `gradient` (..., 3).
    """

    scales: Array
    moments: Array
    gradient: Array


@dataclass(frozen=True, eq=False)
class Expansions:
    """The Taylor terms at m points, of the `potentials` (m, potentials + 1, terms) and of the `dipoles`."""

    potentials: Array
    dipoles: Array

    def up_to(self, count: int) -> Expansions:
        return Expansions(self.potentials[..., :count], self.dipoles[..., :count])

    def of(self, change: Change) -> Array:
        """What a `change` adds to the potentials' terms: (..., m, potentials + 1, terms)."""
        by_dipoles = np.moveaxis(np.tensordot(change.moments, self.dipoles, (-2, 1)), -3, -2)
        added = change.scales[..., None, :, None] * self.potentials + by_dipoles
        added[..., -2, :3] += change.gradient[..., None, :]
        return added


@dataclass(frozen=True, eq=False)
class ChipErrors:
    """The unknown errors of a `calibration` with `FittedPotentials`, within the `extent` (m) along the
    `axis`.

    Its *unknowns* are in units of their `USUAL` standard deviations.
    """

    calibration: Calibration
    axis: int
    extent: tuple[float, float]

    @property
    def potentials(self) -> FittedPotentials:
        assert isinstance(self.calibration.potentials, FittedPotentials)
        return self.calibration.potentials

    @cached_property
    def kinds(self) -> NDArray[np.str_]:
        """The kind of error that each unknown stands for."""
        dipoles, rows = np.nonzero(self._moments)
        count, near = len(self.potentials.scales) - 2, self._layers[2][dipoles]
        by_row = [
            ["surroundings"] * count + ["distant", "surroundings"],
            ["edges"] * count + ["patches", "rf_edges"],
        ]
        by_dipole = np.array(by_row)[near.astype(int), rows]
        return np.concatenate(
            [["common", *["scales"] * (len(self.potentials.scales) - 2), "rf"], ["uniform"] * 3, by_dipole]
        )

    def sizes(self, priors: Mapping[str, float]) -> Array:
        """The standard deviation of each unknown, with the factors `priors` on some kinds."""
        sizes = np.ones(len(self.kinds))
        for kind, factor in priors.items():
            sizes[self.kinds == kind] = factor
        return sizes

    def change(self, unknowns: Array) -> Change:
        """The change that these `unknowns` (..., unknowns) make."""
        count, shape = len(self.potentials.scales), unknowns.shape[:-1]
        common, each, rf, uniform, dipoles = np.split(unknowns, [1, count - 1, count, count + 3], axis=-1)
        moments = np.zeros((*shape, *self._moments.shape))
        moments[..., self._moments > 0] = dipoles
        scales = [USUAL["common"] * common + USUAL["scales"] * each, 0 * rf, USUAL["rf"] * rf]
        return Change(np.concatenate(scales, axis=-1), moments * self._moments, USUAL["uniform"] * uniform)

    def expansions(self, points: Array, ion: Ion) -> Expansions:
        terms = self.potentials.taylor(points)
        if not self._knows_rf:
            terms[:, -1] = self.calibration.taylor(points, ion)[:, -1]
        return Expansions(
            terms, taylor_terms(partial(dipole_gradients, self.dipoles), points, self.potentials.height)
        )

    def weights(self, volts: Array, ion: Ion) -> Array:
        """The voltage (m, potentials + 1) on each potential at the electrodes' `volts`, and last the RF's."""
        return np.pad(volts, ((0, 0), (0, 2)), constant_values=1) @ self._shares(ion)

    def rows_of(self, terms: Array, ion: Ion) -> Array:
        """Convert terms (..., potentials + 1, terms) to the rows of `Calibration.taylor`."""
        return self._shares(ion) @ terms

    def _shares(self, ion: Ion) -> Array:
        shares = self.calibration.shares(ion)
        shares[-1, -1] = shares[-1, -1] if self._knows_rf else 1
        return shares

    def jacobian(
        self, expansions: Expansions, weights: Array, traps: NDArray[np.intp], slopes: Array
    ) -> Array:
        """(values, unknowns), for values of the `traps` with `slopes` (values, 2, 16) by the terms."""
        weights, is_rf = weights[traps], (np.arange(weights.shape[1]) == weights.shape[1] - 1).astype(int)
        by_potential, by_dipole = (
            np.empty((len(traps), 2, terms.shape[1])) for terms in (expansions.potentials, expansions.dipoles)
        )
        for trap in np.unique(traps):
            by_potential[traps == trap] = (
                slopes[traps == trap] @ expansions.potentials[trap, :, :SENSED_TERMS].T
            )
            by_dipole[traps == trap] = slopes[traps == trap] @ expansions.dipoles[trap, :, :SENSED_TERMS].T
        scales, (dipoles, rows) = (
            weights * by_potential[:, is_rf, np.arange(len(is_rf))],
            np.nonzero(self._moments),
        )
        columns = [
            USUAL["common"] * scales[:, :-2].sum(axis=1, keepdims=True),
            USUAL["scales"] * scales[:, :-2],
            USUAL["rf"] * scales[:, -1:],
            USUAL["uniform"] * slopes[:, 0, :3],
            weights[:, rows] * by_dipole[:, is_rf[rows], dipoles] * self._moments[dipoles, rows],
        ]
        return np.hstack(columns)

    def changed(self, change: Change, ion: Ion, evidence: Evidence | None = None) -> Calibration:
        """The calibration with that change, about the RF null as it then is."""
        old, trap = self.potentials, self.calibration
        assert trap.rf
        dipoles, places = np.unique(
            np.concatenate([old.dipoles, self.dipoles]).round(10) + 0, axis=0, return_inverse=True
        )
        moments = np.zeros((len(dipoles), len(old.scales)))
        np.add.at(
            moments, places.ravel(), np.concatenate([old.moments * (1 + change.scales), change.moments])
        )
        used = moments.any(axis=1)
        new = FittedPotentials(
            old.drawn, old.origin, old.scales * (1 + change.scales), dipoles[used], moments[used], evidence
        )

        def rf_terms(point: Array) -> tuple[Array, Array]:
            terms = new.taylor(point[None])[0, -1] * np.isin(
                np.arange(len(TERMS)), [self.axis, *CURVATURE[self.axis]], invert=True
            )
            return terms[:3], terms[CURVATURE]

        null = newton_null(rf_terms, old.origin, reach=lambda _: old.height) if self._knows_rf else None
        origin = old.origin if null is None else null
        added = new.taylor(origin[None])[0] - old.taylor(origin[None])[0]
        terms = trap.taylor(origin[None], ion)[0] + trap.shares(ion) @ added
        terms[-2, :3] += change.gradient
        rf = trap.rf.scaled(1 + change.scales[-1], ion)
        if self._knows_rf and rf.amplitude and rf.q is None:
            rf = replace(rf, curvature=terms[-1, CURVATURE] / rf.amplitude)
        elif self._knows_rf:
            rf = replace(rf, q=2 * ion.charge_to_mass * terms[-1, CURVATURE] / rf.angular_frequency**2)
        # The drive's amplitude carries the RF's scale, so that its potential stays that of one volt.
        unscaled = np.append(np.ones(len(old.scales) - 1), 1 / (1 + change.scales[-1]))
        return replace(
            trap,
            gradient=terms[:-2, :3],
            curvature=terms[:-2, CURVATURE],
            stray_gradient=terms[-2, :3],
            stray_curvature=terms[-2, CURVATURE],
            rf=rf,
            potentials=replace(
                new, origin=origin, scales=new.scales * unscaled, moments=new.moments * unscaled
            ),
        )

    @property
    def dipoles(self) -> Array:
        return self._layers[0]

    @cached_property
    def _knows_rf(self) -> bool:
        """Otherwise the calibration has only the RF's curvature, and only its scale can change."""
        return bool(self.potentials.taylor(self.potentials.origin[None])[0, -1].any())

    @cached_property
    def _layers(self) -> tuple[Array, Array, NDArray[np.bool_]]:
        """The dipoles, the moment of each with which its layer makes 1 V/m rms, and which are near."""
        drawn, height = self.potentials.drawn, self.potentials.height
        along, side, up = np.eye(3)[[self.axis, *(axis for axis in range(3) if axis != self.axis)]]

        def ring(radius: float, count: int) -> Array:
            angles = 2 * np.pi * np.arange(count) / count
            outwards = np.outer(np.sin(angles), side) - np.outer(np.cos(angles), up)
            return np.hstack([radius * height * outwards, -outwards])

        if isinstance(drawn, SurfacePotentials):
            near = np.hstack([height * (np.outer(_SIDEWAYS, side) - up), np.tile(up, (len(_SIDEWAYS), 1))])
            widths = np.gradient(_SIDEWAYS)
        else:
            near, widths = ring(1.0, 10), np.ones(10)
        layers, moments = [], []
        for section, areas, spacing in (
            (near, widths, _SPACING),
            (ring(_FAR_RADIUS, 6), np.ones(6), _FAR_SPACING),
        ):
            low, high = (np.array(self.extent) - drawn.origin[self.axis]) / (spacing * height)

            def repeated(
                steps: NDArray[np.int64], section: Array = section, spacing: float = spacing
            ) -> Array:
                shifts = np.pad(drawn.origin + np.outer(steps * spacing * height, along), ((0, 0), (0, 3)))
                return (shifts[:, None] + section).reshape(-1, 6)

            fields = dipole_gradients(repeated(np.arange(-12, 13)), drawn.origin[None])[0].reshape(25, -1, 3)
            layers.append(repeated(steps := np.arange(math.floor(low) - 1, math.ceil(high) + 2)))
            moments.append(np.tile(np.sqrt(3 * areas / ((fields**2).sum(axis=(0, 2)) @ areas)), len(steps)))
        return (
            np.concatenate(layers),
            np.concatenate(moments),
            np.repeat([True, False], list(map(len, layers))),
        )

    @cached_property
    def _moments(self) -> Array:
        """The usual standard deviations (dipoles, potentials + 1)."""
        (dipoles, unit, near), drawn = self._layers, self.potentials.drawn
        places, which = np.unique(dipoles[:, self.axis].round(10), return_inverse=True)
        points = np.where(np.arange(3) == self.axis, places[:, None], drawn.origin)
        covered = np.vstack([drawn.origin, points[drawn.covers(points)]])
        points = covered[np.abs(places[:, None] - covered[:, self.axis]).argmin(axis=1)]
        fields = np.linalg.norm(drawn.gradients(points), axis=2)
        # The RF has no field on its null, so its curvature gives the scale.
        fields[:, -1] = np.linalg.norm(drawn.taylor(drawn.origin[None])[0, -1, CURVATURE]) * drawn.height / 3
        fields[fields < _FAINT * np.maximum(fields.max(axis=0), _FAINT * fields[:, :-1].max())] = 0
        # Only a long electrode reaches far enough to feel its surroundings.
        mean = fields[which[near]].mean(axis=0)
        far_reaching = mean * (mean / fields.max(axis=0).clip(min=1e-300)) ** 2
        by_edges = fields[which] * np.append(
            np.full(len(drawn.electrodes), USUAL["edges"]), USUAL["rf_edges"]
        )
        shares = np.where(near[:, None], by_edges, USUAL["surroundings"] * far_reaching)
        return unit[:, None] * np.insert(
            shares, -1, np.where(near, USUAL["patches"], USUAL["distant"]), axis=1
        )
