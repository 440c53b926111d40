"""A calibration as polynomials, one for each small cell that an ion visits.

About the centre c of a cell, each potential is φ(c + u) = Σ ∂ⁿφ(c) uⁿ / n!, up to the sixth order.
"""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import evidence_of
from calibrations.commissioning.priors import Change, ChipErrors
from calibrations.commissioning.uncertainty import Uncertainty
from calibrations.errors import CalibrationError
from calibrations.taylor import TERMS, shifting
from waveforms.arrays import Array
from waveforms.model.forces import CUBIC_TERMS, Field

# With 24 cells to the ion's height, the polynomials of neighbouring cells agree to about 1e-9 of an
# electrode's field. In a junction the RF field is so large that those seams would add 0.01 quanta, so the
# cells are halved there.
_CELLS_PER_HEIGHT, _FINE_CELLS_PER_HEIGHT = 24, 48
_REACH = 0.45
_POINTS_AT_ONCE = 64
CHIP_MODES = 16
"""So many chips that a fit allows stand for its uncertainty. A rig's chip is a normal mixture of them."""
# In heights of the ion: how far beyond its survey a fitted chip's errors are drawn.
_BEYOND_SURVEY = 8


class Cells:
    """The cells' polynomials, computed when first needed.

    The rows are the electrodes, the stray potential and the RF.
    """

    def __init__(self, calibration: Calibration, ion: Ion, fine: bool = False) -> None:
        self.calibration, self.ion, self._lock = calibration, ion, threading.Lock()
        per_height = _FINE_CELLS_PER_HEIGHT if fine else _CELLS_PER_HEIGHT
        self.spacing = calibration.height / per_height if calibration.potentials else 0.0
        self._places: dict[tuple[int, ...], int] = {}
        self._cells = np.zeros((0, 3), np.int64)
        self._terms = np.zeros((0, len(calibration.electrodes) + 2, len(TERMS)))
        self._modes = np.zeros((0, self._terms.shape[1], CUBIC_TERMS, CHIP_MODES), np.float32)
        self.add(np.zeros((1, 3), np.int64))

    @property
    def drive(self) -> float:
        """The RF's frequency, in rad/s."""
        if self.calibration.rf is None:
            raise CalibrationError("The calibration has no RF drive. Add its `rf` entry.")
        return self.calibration.rf.angular_frequency

    def field(self, anharmonic: bool) -> Field:
        """A parabola holds an ion however far it goes, unless it is made `anharmonic` by errors."""
        count, calibration = len(self._places), self.calibration
        reach = _REACH * calibration.height if anharmonic or self.spacing else 0.1
        terms = len(TERMS) if self.spacing else CUBIC_TERMS
        return Field(self._cells[:count], self._terms[:count], calibration.origin, self.spacing, terms, reach)

    def chip_modes(self) -> NDArray[np.float32]:
        """How the terms (cells, rows, 16, modes) of each drawn chip differ from the fit's."""
        with self._lock:
            (errors, draws), blocks = self._drawn_chips, [self._modes]
            for first in range(len(self._modes), len(self._places), _POINTS_AT_ONCE):
                centres = self.centres(self._cells[first : min(first + _POINTS_AT_ONCE, len(self._places))])
                added = errors.expansions(centres, self.ion).up_to(CUBIC_TERMS).of(draws)
                rows = errors.rows_of(added, self.ion)
                blocks.append(np.moveaxis(rows, 0, -1).astype(np.float32, order="C"))
            if len(blocks) > 1:
                self._modes = np.concatenate(blocks)
            return self._modes

    @cached_property
    def _drawn_chips(self) -> tuple[ChipErrors, Change]:
        evidence = evidence_of(self.calibration)
        assert evidence
        places = np.add(evidence.extent, _BEYOND_SURVEY * self.calibration.height * np.array([-1, 1]))
        known = Uncertainty.of(self.calibration, self.ion, evidence.axis, places)
        return known.errors, known.draws(CHIP_MODES)

    def covers(self, points: Array) -> NDArray[np.bool_]:
        potentials = self.calibration.potentials
        return potentials.covers(points) if potentials else np.ones(len(points), bool)

    def centres(self, cells: NDArray[np.int64]) -> Array:
        return self.calibration.origin + self.spacing * cells

    def add(self, cells: NDArray[np.int64]) -> list[int]:
        """The places of `cells` (n, 3) in the field."""
        keys = list(map(tuple, cells.tolist()))
        with self._lock:
            if new := [key for key in dict.fromkeys(keys) if key not in self._places]:
                first, last = len(self._places), len(self._places) + len(new)
                if last > len(self._cells):
                    self._cells = np.resize(self._cells, (2 * last, 3))
                    self._terms = np.resize(self._terms, (2 * last, *self._terms.shape[1:]))
                self._cells[first:last] = new
                self._terms[first:last] = self.calibration.taylor(self.centres(np.array(new)), self.ion)
                self._places |= dict(zip(new, range(first, last), strict=True))
        return [self._places[key] for key in keys]

    def at(self, points: Array, rows: slice = slice(None), count: int = 9) -> Array:
        """The first terms (..., rows, `count`), by default up to the curvature, at `points` (..., 3)."""
        flat = points.reshape(-1, 3)
        cells = np.rint((flat - self.calibration.origin) / (self.spacing or np.inf)).astype(np.int64)
        places, matrices = np.array(self.add(cells), int), shifting(flat - self.centres(cells), count)
        found = np.empty((len(flat), len(self._terms[0, rows]), count))
        for first in range(0, len(flat), _POINTS_AT_ONCE):
            chosen = slice(first, first + _POINTS_AT_ONCE)
            found[chosen] = self._terms[places[chosen], rows] @ matrices[chosen].mT
        return found.reshape(*points.shape[:-1], *found.shape[1:])
