"""The potential that each electrode and the RF drive make at the ion."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibrations.arrays import Array
from calibrations.errors import CalibrationError
from calibrations.potentials import Potentials
from calibrations.taylor import CURVATURE, pack

_HIGHEST_VOLTAGE = 1e6
_USUAL_HEIGHT, _HEIGHTS = 100e-6, (20e-6, 1e-3)


@dataclass(frozen=True)
class Ion:
    """A species, with its mass in kg and its charge in C."""

    name: str
    mass: float
    charge: float

    @property
    def charge_to_mass(self) -> float:
        return self.charge / self.mass


@dataclass(frozen=True, eq=False)
class RfDrive:
    """The RF drive at `frequency` (Hz).

    Its strength is either `amplitude` (V, zero to peak) with `curvature` (3, 3) per volt in 1/m², or the
    Mathieu matrix `q` (3, 3). `q` holds for `ion` if that is given, and otherwise for whichever ion is used.
    """

    frequency: float
    amplitude: float | None = None
    curvature: Array | None = None
    q: Array | None = None
    ion: Ion | None = None

    @property
    def angular_frequency(self) -> float:
        return 2 * np.pi * self.frequency

    def stiffness(self, ion: Ion) -> Array:
        """The matrix (3, 3), in rad²/s², that multiplies cos(Ωt + φ) in the equation of motion."""
        if self.q is not None:
            species = ion.charge_to_mass / self.ion.charge_to_mass if self.ion else 1.0
            return species * self.q * self.angular_frequency**2 / 2
        if self.amplitude is None or self.curvature is None:
            raise CalibrationError("The RF drive has no strength. Give `amplitude` with `curvature`, or `q`.")
        return ion.charge_to_mass * self.amplitude * self.curvature

    def mathieu_q(self, ion: Ion) -> Array:
        """The Mathieu matrix (3, 3) for this ion."""
        return 2 * self.stiffness(ion) / self.angular_frequency**2

    def scaled(self, factor: float, ion: Ion) -> RfDrive:
        """The drive made stronger by a `factor` that was measured with `ion`."""
        if self.q is None and self.amplitude is not None:
            return replace(self, amplitude=float(factor * self.amplitude))
        return replace(self, q=factor * self.mathieu_q(ion), ion=ion)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What one volt on each electrode makes at the ion, which sits at the RF null.

    `gradient` (electrodes, 3) is in 1/m and `curvature` (electrodes, 3, 3) in 1/m². The stray terms, in V/m
    and V/m², are there with all electrodes at 0 V. `valid_radius` (m) is how far from the null they hold.

    A calibration made from volts per multipole knows only what its own patterns do: `span` (electrodes,
    patterns) holds those, and `unknown` names the terms that it says nothing about.

    With `potentials` it holds away from the null too, and `valid_radius` does not apply. The gradients and
    curvatures still rule at the null, so a fit or an edit of them takes effect. `stray_volts` names those
    of the potentials that are a part of the stray one, such as a fixed electrode's, with their voltages.
    """

    electrodes: tuple[str, ...]
    gradient: Array
    curvature: Array
    rf: RfDrive | None = None
    stray_gradient: Array = field(default_factory=lambda: np.zeros(3))
    stray_curvature: Array = field(default_factory=lambda: np.zeros((3, 3)))
    valid_radius: float | None = None
    span: Array | None = None
    unknown: tuple[str, ...] = ()
    potentials: Potentials | None = None
    stray_volts: Mapping[str, float] = field(default_factory=dict)

    @property
    def origin(self) -> Array:
        """The RF null (3,) in the source's own coordinates, in m."""
        return self.potentials.origin if self.potentials else np.zeros(3)

    @cached_property
    def height(self) -> float:
        """The distance to the electrodes, in m. A gradient over its curvature is about half that."""
        if self.potentials:
            return self.potentials.height
        field, curvature = np.linalg.norm(self.gradient), np.linalg.norm(self.curvature)
        return float(np.clip(2 * field / curvature, *_HEIGHTS)) if field and curvature else _USUAL_HEIGHT

    def taylor(self, points: Array, ion: Ion) -> Array:
        """The terms (n, electrodes + 2, 49) about `points` (n, 3). See `calibrations.taylor`.

        After the electrodes come the stray potential and the amplitude of the RF, for `ion`, both in V.
        """
        return self._terms(points, ion, self.potentials.taylor(points) if self.potentials else None)

    def gradients(self, points: Array, ion: Ion) -> Array:
        """The first three terms of `taylor`, for far less work."""
        return self._terms(points, ion, self.potentials.gradients(points) if self.potentials else None)[
            ..., :3
        ]

    def _terms(self, points: Array, ion: Ion, known: Array | None) -> Array:
        """As many terms as are `known` of the potentials, with what this calibration changes in them."""
        stated = self._stated(ion)
        if known is None:
            terms = np.zeros((len(points), *stated.shape))
        else:
            shares = self._shares(stated)
            at_null = shares @ self._terms_at_origin[:, :9]
            at_null[-1, :3] = 0
            terms = shares @ known
            stated[:, :9] -= at_null
        terms += stated[:, : terms.shape[-1]]
        terms[..., :3] += np.einsum("eij,nj->nei", stated[:, CURVATURE], points - self.origin)
        return terms

    def potential_volts(self, volts: Array) -> dict[str, float]:
        """The `stray_volts` once the electrodes, at `volts`, have become a part of the stray potential."""
        if not self.potentials or not volts.any():
            return dict(self.stray_volts)
        stated = np.pad(pack(self.gradient, self.curvature), ((0, 2), (0, 0)))
        total = np.append(volts, [1, 0]) @ self._shares(stated)[:, :-1]
        return {
            name: volts_here
            for name, volts_here in zip(self.potentials.electrodes, total.tolist(), strict=True)
            if volts_here
        }

    def shares(self, ion: Ion) -> Array:
        """How much of each of the `potentials`, and last of their RF, is in each row of `taylor`."""
        return self._shares(self._stated(ion))

    def _stated(self, ion: Ion) -> Array:
        rf = self.rf.stiffness(ion) / ion.charge_to_mass if self.rf else np.zeros((3, 3))
        gradient = np.vstack([self.gradient, self.stray_gradient, np.zeros(3)])
        return pack(gradient, np.concatenate([self.curvature, [self.stray_curvature, rf]]))

    def _shares(self, stated: Array) -> Array:
        """How much of each potential is in each row of `taylor`, whose terms at the null are `stated`."""
        assert self.potentials
        names = self.potentials.electrodes
        rows = [*map(names.index, self.electrodes), -1, -1]
        terms_here = self._terms_at_origin[rows, :9]
        terms_here[-2], terms_here[-1, :3] = 0, 0
        # What a fit has scaled stays scaled everywhere. Any other change is quadratic.
        weighted = terms_here * np.repeat([self.height**-2, 1], [3, 6])
        sizes = (weighted * terms_here).sum(axis=1)
        floor = 1e-18 * sizes.max() + 1e-300  # an electrode that does nothing at the null is not scaled
        factors = ((weighted * stated[:, :9]).sum(axis=1) + floor) / (sizes + floor)
        shares = factors[:, None] * np.eye(len(names) + 1)[rows]
        shares[-2] = [*(self.stray_volts.get(name, 0.0) for name in names), 0]
        return shares

    @cached_property
    def _terms_at_origin(self) -> Array:
        assert self.potentials
        return self.potentials.taylor(self.origin[None])[0]

    def static_stiffness(self, ion: Ion, volts: Array) -> Array:
        """The static curvature (..., 3, 3), in rad²/s², at `volts` (..., electrodes)."""
        return ion.charge_to_mass * (np.tensordot(volts, self.curvature, axes=1) + self.stray_curvature)

    def require_known(self, volts: Array) -> None:
        """Raise `CalibrationError` unless the curvature at `volts` (rows, electrodes) is known."""
        if unknown := [term for term in self.unknown if term not in ("x", "y", "z")]:
            raise CalibrationError(
                f"The calibration does not know the term {', '.join(unknown)}, so it gives no frequencies. "
                "Import all five quadrupoles, or import it with --missing-are-zero if the voltages make none."
            )
        if np.abs(volts).max() > _HIGHEST_VOLTAGE:
            raise CalibrationError(f"{np.abs(volts).max():g} V is no trap's voltage. Check the unit.")
        if self.span is None:
            return
        outside = np.abs(volts - volts @ self.span @ np.linalg.pinv(self.span)).max(axis=1)
        # Voltages are typed with few digits.
        if len(rows := np.flatnonzero(outside > 5e-3 * np.abs(volts).max(axis=1))):
            raise CalibrationError(
                f"The voltages of row {rows[0] + 1} are {outside[rows[0]]:.3g} V away from any sum of the "
                "patterns that the calibration was made from, so it cannot tell what they do."
            )
