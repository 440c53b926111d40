"""Whether a second shot would find the ions as the first one did."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from calibrations.calibration import Ion

PLAYS_ONCE = (
    "the last trap is the first, but unlike ions have changed places, so the program plays once. "
    "To repeat it, end the protocol with a `wait` and a `return`."
)


def same_arrangement(ions: Sequence[Ion], before: ArrayLike, after: ArrayLike) -> bool:
    """Whether each site of one trap holds the same species, given each ion's position (ions, 3) twice.

    Like ions may have changed places.
    """
    distances = np.linalg.norm(np.asarray(after)[:, None] - np.asarray(before), axis=-1)
    sites = distances.argmin(axis=1).tolist()
    species = [(ion.mass, ion.charge) for ion in ions]
    return len(set(sites)) == len(ions) and [species[site] for site in sites] == species
