"""The search for the place where the RF field vanishes.

Newton's method solves ∇φ_rf(r) = 0, with steps of −(∇∇φ_rf)⁺ ∇φ_rf.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from calibrations.arrays import Array

# Along a linear trap the null is a line. A curvature this much weaker than the others marks its direction.
_FLAT = 2e-3
UNEVEN = 0.1
"""The same share for a null that is known to be there, and that may have bumps along it."""


def step_to_null(gradient: Array, curvature: Array, flat: float = _FLAT) -> Array:
    return -(np.linalg.pinv(curvature, rtol=flat) @ gradient[..., None])[..., 0]


def newton_null(
    expand: Callable[[Array], tuple[Array, Array]], start: Array, *, reach: Callable[[Array], float]
) -> Array | None:
    """The null that Newton's method finds from `start`, without sliding along a line of them.

    `expand` gives the gradient and the curvature at a point, and `reach` the length over which they change.
    """
    point = start
    for _ in range(40):
        gradient, curvature = expand(point)
        step = step_to_null(gradient, curvature)
        size = np.linalg.norm(step) / reach(point)
        if size < 1e-11:
            left = np.linalg.norm(gradient) / reach(point)
            return point + step if left < 1e-2 * np.linalg.norm(curvature, 2) else None
        point = point + step / max(1.0, size / 0.3)
        if not 0.1 < reach(point) / reach(start) < 10:
            break
    return None
