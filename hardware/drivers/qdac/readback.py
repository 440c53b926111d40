"""Compares the voltages that a QDAC-II prints with those that were meant."""

from __future__ import annotations

import numpy as np

from hardware.arrays import Array
from hardware.playlist import Levels

FEWEST_DIGITS = 4
# In steps. A list may come back on the nearest levels of its calibrated grid, whose steps are a little wider.
NEAREST = 0.6
# An output's present level has been seen further off than that, so it may be the next level down.
ADJACENT = 1.1


def same_codes(replies: list[str], volts: Array, levels: Levels, steps: float = ADJACENT) -> bool:
    """Whether they agree to so many `steps`, as far as the digits of the replies can tell."""
    try:
        found = np.array(replies, dtype=float)
    except ValueError:
        return False
    if found.shape != volts.shape:
        return False
    digits = max(len(r.upper().partition("E")[0].strip().replace(".", "").lstrip("+-0")) for r in replies)
    decade = np.floor(np.log10(np.maximum(np.abs(volts), levels.step)))
    rounding = 0.5 * 10 ** (decade + 1 - max(digits, FEWEST_DIGITS))
    return bool(np.all(np.abs(found - volts) <= steps * levels.step + rounding))
