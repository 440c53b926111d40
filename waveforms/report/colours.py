"""The colours of the plots and of the page."""

from __future__ import annotations

import numpy as np

from waveforms.arrays import Array

BLUE, ORANGE, GREEN, RED, GREY, INK = "#1f6fb4", "#e08214", "#2a9d6f", "#c62828", "#8a9099", "#22262b"
PURPLE, GOLD, PALE, PALE_RED = "#7b5ea7", "#f3e7bd", "#e6e9ed", "#f9dada"
AXIS_COLOURS = (BLUE, ORANGE, GREEN)
_IONS = ("#5b2a9d", "#00795c", "#b35900", INK)
_NEGATIVE, _POSITIVE = np.array([96, 160, 220]), np.array([232, 120, 104])


def ion_colour(index: int) -> str:
    return _IONS[index % len(_IONS)]


def voltage_colours(shares: Array) -> list[list[str]]:
    """For `shares` (rows, n) of the peak voltage: blue at −1, white at 0 and red at 1."""
    full = np.where(shares[..., None] < 0, _NEGATIVE, _POSITIVE)
    # The root keeps small voltages visible beside one large one.
    mixed = np.rint(255 + (full - 255) * np.sqrt(np.abs(shares))[..., None]).astype(int)
    return [[f"#{code:06x}" for code in row] for row in (mixed @ [1 << 16, 1 << 8, 1]).tolist()]
