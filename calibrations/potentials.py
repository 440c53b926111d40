"""The electrodes' potentials over a region, whatever they were made from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from calibrations.arrays import Array
from calibrations.taylor import TERMS, sphere_fit

_SPHERE = 1 / 25
_DEGREES = np.sum(TERMS, axis=1)
_POINTS_AT_ONCE = 4


class Potentials(ABC):
    """One volt on each of the `electrodes`, and last on the RF electrode, in the source's own coordinates.

    `origin` (3,) is the RF null about which the calibration's gradients and curvatures are given. `height`
    is the distance from there to the nearest electrode, over which the potentials change. Both are in m.
    Potentials that are `transport_only` tell what a source's own voltage patterns do, and no more.
    """

    electrodes: tuple[str, ...]
    origin: Array
    height: float
    transport_only = False

    @abstractmethod
    def gradients(self, points: Array) -> Array:
        """(n, electrodes + 1, 3) in 1/m, at `points` (n, 3). The RF's is zero if it is not known.

        They must be those of smooth harmonic functions, also a little beyond the region: a seam would kick
        the modelled ion, and the refinement would cancel that kick in the real one.
        """

    @abstractmethod
    def covers(self, points: Array) -> NDArray[np.bool_]:
        """Whether the potentials hold at each of the `points` (n, 3)."""

    def taylor(self, points: Array) -> Array:
        """The terms (n, electrodes + 1, 49) about each of the `points` (n, 3)."""
        return taylor_terms(self.gradients, points, self.height)


def taylor_terms(gradients: Callable[[Array], Array], points: Array, height: float) -> Array:
    """(n, potentials, 49), from `gradients` that take points (m, 3) to (m, potentials, 3)."""
    sphere, inverse = sphere_fit()
    radius, terms = _SPHERE * height, []
    for first in range(0, len(points), _POINTS_AT_ONCE):
        around = points[first : first + _POINTS_AT_ONCE, None] + radius * sphere
        found = gradients(around.reshape(-1, 3)).reshape(*around.shape[:2], -1, 3)
        terms.append(np.tensordot(found, inverse, ((1, 3), (1, 2))))
    return np.concatenate(terms) / radius ** (_DEGREES - 1)
