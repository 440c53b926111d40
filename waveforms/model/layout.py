"""A static trap as it is asked for: its wells, the ions in each, and what their modes look like."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import epsilon_0
from scipy.linalg import block_diag

from calibrations.calibration import Ion
from waveforms.arrays import Array
from waveforms.theory.ideal import Trap

Point = tuple[float, float, float]

SAME = 1e-4
"""Frequencies that differ by less than this share are the same."""
DEGENERATE = 1e-3
"""Frequencies so alike that rounding, not the request, would set the modes."""


@dataclass(frozen=True)
class Well(Trap):
    """Two `frequencies` (rad/s) in the `plane` of two lab axes, for one ion of the `species` alone.

    A frequency of 0 is left to the tool, and no species means that of the experiment's first ion. The well
    lies on the RF `null` (m), shifted by `centre` in the plane. Its `ions` (indices from 0) lie along the
    weaker axis, in the order of that axis's direction.

    The rest is None unless it was asked for. `tilt` is the direction of the slower radial mode. `splitting`
    is the difference of the radial frequencies, and `radial` is one of them, in a tilted well. `depth` is in
    eV. The `field` (V/m) is added once the well is made, and so moves the ions.

    A well `in_channel` lies off the trap's axis, in a side arm or a junction. Its `angle` is the channel's.
    """

    plane: tuple[int, int] = (0, 1)
    centre: tuple[float, float] = (0.0, 0.0)
    null: Point = (0.0, 0.0, 0.0)
    ions: tuple[int, ...] = (0,)
    species: Ion | None = None
    tilt: float | None = None
    splitting: float | None = None
    radial: float | None = None
    depth: float | None = None
    field: Point = (0.0, 0.0, 0.0)
    in_channel: bool = False

    @property
    def lab_axes(self) -> Array:
        """The two principal axes and the third, as rows in lab coordinates."""
        axes = np.zeros((3, 3))
        axes[:2, list(self.plane)] = self.axes
        axes[2, 3 - sum(self.plane)] = 1
        return axes

    @property
    def point(self) -> Array:
        """Where a lone ion is to rest (3,), in m, before the `field` is added."""
        return np.array(self.null) + self.centre @ np.eye(3)[list(self.plane)]

    @property
    def weak(self) -> int:
        """The index of the principal axis that the ions lie along."""
        first, second = (frequency or math.inf for frequency in self.frequencies)
        return int(second < first)

    @property
    def degenerate(self) -> bool:
        return math.isclose(*self.frequencies, rel_tol=DEGENERATE)

    @property
    def slots(self) -> list[int]:
        """Where its modes are among the layout's.

        The one with k nodes along principal axis i is mode 3 × `slots`[k] + i.
        """
        return sorted(self.ions)

    def axial(self, axis: int) -> int | None:
        """The index of the principal axis that lies along a lab axis, if one does."""
        along = np.flatnonzero(np.abs(self.lab_axes[:2, axis]) > 1 - 1e-9)
        return int(along[0]) if len(along) else None

    def axial_indices(self, axis: int) -> list[int]:
        """Which of a layout's modes are its axial ones, in a trap along the lab `axis`."""
        along = None if self.in_channel else self.axial(axis)
        return [3 * slot + (self.weak if along is None else along) for slot in self.slots]

    def lineup(self, axis: int) -> tuple[int, ...]:
        """The ions by rising position along a lab axis, or along their channel."""
        return self.ions[::-1] if self.lab_axes[self.weak, axis] < 0 and not self.in_channel else self.ions

    def is_like(self, other: Well) -> bool:
        """Whether the same voltages make both, however their modes and ions are numbered."""
        asked = ("species", "tilt", "splitting", "radial", "depth", "field")
        return (
            self.has_curvature(other.curvature)
            and np.allclose(self.point, other.point, 0, 1e-12)
            and len(self.ions) == len(other.ions)
            and all(getattr(self, name) == getattr(other, name) for name in asked)
        )

    def has_curvature(self, curvature: Array, tolerance: float = SAME) -> bool:
        scales = [frequency or max(self.frequencies) for frequency in self.frequencies]
        relative = self.axes @ (curvature - self.curvature) @ self.axes.T / np.outer(scales, scales)
        return bool(np.abs(relative).max() < tolerance)

    def relabelled(self) -> Well:
        """The same well, with its second mode called the first."""
        return replace(self, frequencies=self.frequencies[::-1], angle=self.angle + np.pi / 2)

    def offsets(self, ions: Sequence[Ion]) -> Array:
        """The approximate distance (its ions,) of each ion from the middle, in m.

        `ions` are those of the experiment.
        """
        if not self.ions:
            return np.empty(0)
        strength = (self.species or ions[0]).charge_to_mass * ions[self.ions[-1]].charge
        length = np.cbrt(strength / (4 * np.pi * epsilon_0) / self.frequencies[self.weak] ** 2)
        return _chain(len(self.ions))[0] * length

    def axial_modes(self, ions: Sequence[Ion]) -> tuple[Array, Array]:
        """The rising axial frequencies in a harmonic well, and mass-weighted patterns (modes, its ions)."""
        ratios = np.array([ions[index].charge_to_mass for index in self.ions])
        lightness = np.sqrt(np.abs(ratios / (self.species or ions[0]).charge_to_mass))
        squares, patterns = np.linalg.eigh(_chain(len(self.ions))[1] * np.outer(lightness, lightness))
        return self.frequencies[self.weak] * np.sqrt(squares), (patterns * np.copysign(1, patterns[-1])).T

    def mode_frequencies(self, ions: Sequence[Ion]) -> Array:
        """The frequencies (its ions, 3) in a harmonic well, or NaN where the request does not settle them."""
        known, axial = np.full((len(self.ions), 3), np.nan), self.axial_modes(ions)[0]
        known[:, self.weak] = axial
        ratios = {ion.charge_to_mass for ion in (self.species or ions[0], *(ions[k] for k in self.ions))}
        if len(ratios) == 1 and (across := self.frequencies[1 - self.weak]):
            squares = across**2 - (axial**2 - axial[0] ** 2) / 2
            known[:, 1 - self.weak] = np.sqrt(np.where(squares > 0, squares, np.nan))
        return known


@dataclass(frozen=True)
class Layout:
    """The `wells` in the order of rising position. Each of the experiment's ions is in one of them."""

    wells: tuple[Well, ...]

    @property
    def occupied(self) -> list[Well]:
        return [well for well in self.wells if well.ions]

    @property
    def exact_well(self) -> Well | None:
        """The only well, if nothing but its whole curvature in the plane is asked for.

        That leaves nothing to trade off, so its terms are made exactly or not at all.
        """
        well = self.wells[0]
        settled = all(well.frequencies) and well.depth is None and not any(well.field)
        return well if len(self.wells) == 1 and settled else None

    @property
    def lowest_frequency(self) -> float:
        """The lowest of the stated frequencies, in rad/s."""
        return min(frequency for well in self.wells for frequency in well.frequencies if frequency)

    def well_of(self, ion: int) -> Well:
        return next(well for well in self.wells if ion in well.ions)

    def with_well(self, old: Well, new: Well) -> Layout:
        return Layout(tuple(new if well == old else well for well in self.wells))

    def is_like(self, other: Layout) -> bool:
        """Whether the same voltages make both."""
        return len(self.wells) == len(other.wells) and all(map(Well.is_like, self.wells, other.wells))

    def positions(self, ions: Sequence[Ion]) -> Array:
        """The approximate place (ions, 3) at which each ion rests, in m."""
        points = np.empty((len(ions), 3))
        for well in self.occupied:
            along = well.lab_axes[well.weak]
            pushed = (well.species or ions[0]).charge_to_mass * (along @ well.field)
            offsets = well.offsets(ions) + pushed / well.frequencies[well.weak] ** 2
            points[list(well.ions)] = well.point + np.outer(offsets, along)
        return points

    def shapes(self, ions: Sequence[Ion]) -> Array:
        """How the modes move the ions, as rows (modes, 3 × ions). They serve to tell the modes apart."""
        wells = self.occupied
        shapes = np.empty((3 * len(ions), 3 * len(ions)))
        rows = coordinates([slot for well in wells for slot in well.slots])
        columns = coordinates([ion for well in wells for ion in well.ions])
        shapes[np.ix_(rows, columns)] = block_diag(
            *(np.kron(well.axial_modes(ions)[1], well.lab_axes) for well in wells)
        )
        return shapes

    def mode_frequencies(self, ions: Sequence[Ion]) -> Array:
        """The frequencies (modes,) in harmonic wells, or NaN where the request does not settle them."""
        known = np.empty((len(ions), 3))
        for well in self.occupied:
            known[well.slots] = well.mode_frequencies(ions)
        return known.ravel()


def ion_text(ions: Sequence[Ion], layout: Layout, index: int) -> str:
    """Names an ion and its well, unless it is the only one or the `index` is negative."""
    if len(ions) == 1 or index < 0:
        return "an ion"
    well = layout.well_of(index)
    place = well.null[int(np.abs(well.lab_axes[well.weak]).argmax())]
    where = f", of the well at {round(place * 1e6, 1) + 0.0:g} µm" * (len(layout.wells) > 1)
    return f"ion {index + 1} ({ions[index].name}{where})"


def coordinates(ions: ArrayLike) -> np.ndarray:
    """The indices of these ions' three coordinates each, which are also those of their modes."""
    return (3 * np.array(ions, int)[:, None] + np.arange(3)).ravel()


def chain_coupling(count: int) -> Array:
    """The Coulomb curvature (ions, ions) along a chain of like charges, in units of the well's."""
    return _chain(count)[1] - np.eye(count)


@cache
def _chain(count: int) -> tuple[Array, Array]:
    """The places of like charges in a harmonic well, in units of (q² / 4πε₀ m ω²)^⅓, and their curvature."""
    places = (np.arange(count) - (count - 1) / 2) * 2 / count**0.56
    for _ in range(12):
        apart = places[:, None] - places + np.diag(np.full(count, np.inf))
        coupling = 2 / np.abs(apart) ** 3
        curvature = np.diag(1 + coupling.sum(axis=1)) - coupling
        places = places - np.linalg.solve(curvature, places - (np.sign(apart) / apart**2).sum(axis=1))
    return places, curvature
