"""How much axial stray field a split or a merge withstands."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from waveforms.model.deviations import Deviation
from waveforms.model.ensemble import Ensemble, lost_rigs

# The weakest and the strongest field that is tried, in V/m, and the factor to which an edge is located.
_WEAKEST, _STRONGEST, _RESOLUTION = 0.1, 1e3, 1.04
QUIET_QUANTA = 1.0
"""A field that adds this many quanta is outside the quiet window."""


@dataclass(frozen=True)
class FieldWindow:
    """The axial fields (V/m), from one to the other, in which the ions end in their wells, and end quiet."""

    kept: tuple[float, float]
    quiet: tuple[float, float]

    def within(self, other: FieldWindow) -> FieldWindow:
        """Where both hold."""
        kept, quiet = (
            (max(one[0], two[0]), min(one[1], two[1]))
            for one, two in ((self.kept, other.kept), (self.quiet, other.quiet))
        )
        return FieldWindow(kept, quiet)


def field_window(ensemble: Ensemble, axis: int) -> FieldWindow:
    """Each field is played alone, since a lane that ends in another well would take the others with it."""
    known: dict[float, float] = {}

    def quanta(field: float) -> float:
        if field not in known:
            played = ensemble.play(
                [Deviation("stray_field", field, axis=axis)], np.ones((1, 1)), linearised=False
            )
            known[field] = math.inf if lost_rigs(played)[0] else float(played.gains.sum())
        return known[field]

    def edge(sign: int, bound: float) -> float:
        """The least field of that sign that leaves `bound` quanta. What is known narrows the search."""
        tried = [(sign * field, left >= bound) for field, left in known.items() if sign * field > 0]
        high = min((field for field, fails in tried if fails), default=_STRONGEST)
        low = max((field for field, fails in tried if not fails and field < high), default=_WEAKEST)
        # Most traps are alike in both directions, so the other edge is a good guess.
        guesses = [-sign * field for field in known if sign * field < 0][::-1]
        while high > (_RESOLUTION if bound == math.inf else 1.2) * low:
            middle = next((field for field in guesses if low < field < high), math.sqrt(low * high))
            low, high = (low, middle) if quanta(sign * middle) >= bound else (middle, high)
        return sign * high

    # A merge has only one well to end in.
    kept = (edge(-1, math.inf), edge(1, math.inf)) if ensemble.target.parts_ions else (-math.inf, math.inf)
    bound = quanta(0.0) + QUIET_QUANTA
    return FieldWindow(kept, (edge(-1, bound), edge(1, bound)))
